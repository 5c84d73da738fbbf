//! JSON Web Keys and key sets (RFC 7517).

use base64::{
    Engine as _, alphabet,
    engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig},
};
use jsonwebtoken::jwk::{KeyAlgorithm, KeyOperations, PublicKeyUse};
use p256::elliptic_curve::sec1::ToSec1Point as _;
use serde::de::DeserializeOwned;

use super::{
    flaw::KeyFlaw,
    key::{Key, PassedOver},
};
use crate::{
    crypto::Point,
    json::{self, Member},
};

/// Bounds what a broken key set can put in the logs and in `status()`.
const MAX_PASSED_OVER: usize = 32;
const INTEGER_BYTES: usize = 32;

/// What the entries of a key set gave. Each is read alone, so that one cannot spoil the rest.
#[derive(Default)]
pub(crate) struct Entries {
    pub(crate) keys: Vec<Key>,
    pub(crate) passed_over: Vec<PassedOver>,
    /// The public halves of the private keys among them.
    pub(crate) leaked: Vec<Point>,
}

impl Entries {
    /// Why there is no key, if there is none.
    pub(crate) fn complaint(&self) -> Option<KeyFlaw> {
        let first = self.passed_over.first().map(|entry| entry.flaw);
        self.keys
            .is_empty()
            .then_some(first.unwrap_or(KeyFlaw::NoKeys))
    }

    pub(super) fn add(&mut self, entry: &str) {
        let flaw = match read_key(entry) {
            Ok(key) => return self.keys.push(key),
            Err(flaw) => flaw,
        };
        let [kid, d] = json::members(entry, ["kid", "d"]).unwrap_or_default();
        self.leaked.extend(public_half(d));
        if self.passed_over.len() < MAX_PASSED_OVER {
            let kid = kid.string().map(Into::into);
            self.passed_over.push(PassedOver { kid, flaw });
        }
    }
}

pub(crate) fn read_set(document: &str) -> Result<Entries, KeyFlaw> {
    let [keys] = json::members(document, ["keys"]).ok_or_else(|| explain_json(document))?;
    let mut entries = Entries::default();
    for entry in keys.json.and_then(json::items).ok_or(KeyFlaw::NoKeys)? {
        entries.add(entry);
    }
    Ok(entries)
}

/// Reads only the members that matter, so that no other can spoil a key.
fn read_key(entry: &str) -> Result<Key, KeyFlaw> {
    let names = ["kty", "crv", "d", "x", "y", "kid", "use", "key_ops", "alg"];
    let [kty, crv, d, x, y, kid, usage, operations, algorithm] =
        json::members(entry, names).ok_or_else(|| explain_json(entry))?;
    // Anyone can sign with a key whose private half is published.
    if d.string().is_some_and(|d| !d.is_empty()) {
        return Err(KeyFlaw::Private);
    }
    check_kind(kty, crv)?;
    allow("use", usage, |usage| {
        matches!(usage, PublicKeyUse::Signature)
    })?;
    allow("alg", algorithm, |alg| matches!(alg, KeyAlgorithm::ES256))?;
    allow("key_ops", operations, |all: Vec<KeyOperations>| {
        all.contains(&KeyOperations::Verify)
    })?;
    let kid = optional("kid", kid)?;
    let (x, y) = (integer("x", x)?, integer("y", y)?);
    Key::new(kid, &[&[4], &padded(&x)[..], &padded(&y)[..]].concat()).ok_or(
        // A short coordinate that is off the curve lost more than its leading zeros.
        match [("x", x), ("y", y)].iter().min_by_key(|(_, v)| v.len()) {
            Some((name, value)) if value.len() < INTEGER_BYTES => {
                KeyFlaw::Member(name, "is cut short")
            }
            _ => KeyFlaw::OffCurve,
        },
    )
}

fn check_kind(kty: Member<'_>, crv: Member<'_>) -> Result<(), KeyFlaw> {
    Err(match (kty.string().as_deref(), crv.string().as_deref()) {
        (Some("EC"), Some("P-256")) => return Ok(()),
        (Some("EC"), Some("secp256k1")) => KeyFlaw::SECP256K1,
        (Some("EC"), Some("P-384")) => KeyFlaw::P384,
        (Some("EC"), Some("P-521")) => KeyFlaw::P521,
        (Some("OKP"), Some("Ed25519")) => KeyFlaw::ED25519,
        (Some("RSA"), _) => KeyFlaw::RSA,
        (Some("oct"), _) => KeyFlaw::OtherKind("a shared secret"),
        _ => KeyFlaw::UnknownKind,
    })
}

/// A member that limits what the key is for may be absent, and otherwise must allow ES256.
fn allow<T: DeserializeOwned>(
    name: &'static str,
    member: Member<'_>,
    allows_es256: impl FnOnce(T) -> bool,
) -> Result<(), KeyFlaw> {
    if optional(name, member)?.is_none_or(allows_es256) {
        return Ok(());
    }
    Err(KeyFlaw::Member(name, "is not for ES256 signatures"))
}

fn optional<T: DeserializeOwned>(
    name: &'static str,
    member: Member<'_>,
) -> Result<Option<T>, KeyFlaw> {
    serde_json::from_str(member.json.unwrap_or("null"))
        .map_err(|_| KeyFlaw::Member(name, "has the wrong type"))
}

/// A big-endian integer of up to 32 bytes. Libraries drop its leading zeros, or add one for a sign.
fn integer(name: &'static str, member: Member<'_>) -> Result<Vec<u8>, KeyFlaw> {
    let flaw = |problem| KeyFlaw::Member(name, problem);
    let text: String = optional(name, member)?.ok_or(flaw("is missing"))?;
    let mut bytes = decode_base64(&text).ok_or(flaw("is not base64"))?;
    let excess = bytes.len().saturating_sub(INTEGER_BYTES);
    if bytes.drain(..excess).any(|byte| byte != 0) {
        return Err(flaw("is longer than 32 bytes"));
    }
    Ok(bytes)
}

fn padded(integer: &[u8]) -> [u8; INTEGER_BYTES] {
    let mut bytes = [0; INTEGER_BYTES];
    bytes[INTEGER_BYTES - integer.len()..].copy_from_slice(integer);
    bytes
}

fn public_half(d: Member<'_>) -> Option<Point> {
    let secret = p256::SecretKey::from_slice(&padded(&integer("d", d).ok()?)).ok()?;
    Some(secret.public_key().to_uncompressed_point().into())
}

/// Takes either alphabet, with any padding and spacing. Text that is cut short still decodes, so
/// that the caller can recognise it as such.
pub(super) fn decode_base64(text: &str) -> Option<Vec<u8>> {
    const LENIENT: GeneralPurpose = GeneralPurpose::new(
        &alphabet::STANDARD,
        GeneralPurposeConfig::new()
            .with_decode_padding_mode(DecodePaddingMode::Indifferent)
            .with_decode_allow_trailing_bits(true),
    );
    let digits = text.bytes().filter_map(|byte| match byte {
        b'-' => Some(b'+'),
        b'_' => Some(b'/'),
        b'=' => None,
        _ => (!byte.is_ascii_whitespace()).then_some(byte),
    });
    let mut digits: Vec<u8> = digits.collect();
    if digits.len() % 4 == 1 {
        digits.pop();
    }
    LENIENT.decode(digits).ok()
}

fn explain_json(text: &str) -> KeyFlaw {
    if text.is_empty() {
        KeyFlaw::Empty
    } else if text.starts_with('<') {
        KeyFlaw::Html
    } else if serde_json::from_str::<serde::de::IgnoredAny>(text).is_err_and(|e| e.is_eof()) {
        KeyFlaw::CutShort
    } else {
        KeyFlaw::BadJson
    }
}
