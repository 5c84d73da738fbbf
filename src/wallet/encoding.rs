//! Hex and base58, as wallets and front ends write them.

/// The longest base58 form of 32 bytes. Decoding is quadratic, so longer text is never tried.
const MAX_BASE58_CHARS: usize = 44;

/// `text` without surrounding space or a `0x` prefix.
pub(super) fn hex_digits(text: &str) -> &str {
    let text = text.trim();
    text.strip_prefix("0x")
        .or_else(|| text.strip_prefix("0X"))
        .unwrap_or(text)
}

pub(super) fn hex_array<const N: usize>(digits: &str) -> Option<[u8; N]> {
    // The decoder would take off a second `0x`.
    (digits.len() == 2 * N).then(|| hex::decode_to_array(digits).ok())?
}

pub(super) fn base58_32(text: &str) -> Option<[u8; 32]> {
    let text = Some(text.trim()).filter(|text| text.len() <= MAX_BASE58_CHARS)?;
    let mut bytes = [0; 32];
    let length = bs58::decode(text).onto(&mut bytes).ok()?;
    (length == bytes.len()).then_some(bytes)
}
