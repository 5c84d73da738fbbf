//! Public keys as PEM blocks or as bare DER (RFC 7468 and 5480).

use spki::{
    ObjectIdentifier, SubjectPublicKeyInfoRef,
    der::{AnyRef, ErrorKind},
};

use super::{flaw::KeyFlaw, jwk::decode_base64, key::Key};

const EC_PUBLIC_KEY: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.2.1");
const P256: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.3.1.7");
const OTHER_KINDS: [(&str, KeyFlaw); 5] = [
    ("1.2.840.113549.1.1.1", KeyFlaw::RSA),
    ("1.3.101.112", KeyFlaw::ED25519),
    ("1.3.132.0.10", KeyFlaw::SECP256K1),
    ("1.3.132.0.34", KeyFlaw::P384),
    ("1.3.132.0.35", KeyFlaw::P521),
];

/// Every block must be a usable key. Text between blocks is ignored, as RFC 7468 asks.
pub(super) fn read_blocks(text: &str) -> Result<Vec<Key>, KeyFlaw> {
    if text.contains("PRIVATE KEY") {
        return Err(KeyFlaw::Private);
    }
    let read_block = |block: &str| {
        let (label, rest) = block.split_once('-').ok_or(KeyFlaw::CutShort)?;
        match label.trim() {
            "PUBLIC KEY" => {}
            "RSA PUBLIC KEY" => return Err(KeyFlaw::RSA),
            "CERTIFICATE" => {
                return Err(KeyFlaw::NotAKey(
                    "a certificate",
                    "give the key that it holds",
                ));
            }
            _ => return Err(KeyFlaw::Unreadable),
        }
        let (body, _) = rest.split_once("-END ").ok_or(KeyFlaw::CutShort)?;
        read_der(&decode_base64(body.trim_matches('-')).ok_or(KeyFlaw::Unreadable)?)
    };
    text.split("BEGIN ").skip(1).map(read_block).collect()
}

pub(super) fn read_der(der: &[u8]) -> Result<Key, KeyFlaw> {
    let info = SubjectPublicKeyInfoRef::try_from(der).map_err(|_| explain_der(der))?;
    let curve = info.algorithm.parameters_oid().ok();
    if (info.algorithm.oid, curve) != (EC_PUBLIC_KEY, Some(P256)) {
        let oid = curve.unwrap_or(info.algorithm.oid).to_string();
        let known = OTHER_KINDS.iter().find(|(known, _)| *known == oid);
        let unknown = KeyFlaw::OtherKind("a key of another kind or curve");
        return Err(known.map_or(unknown, |(_, flaw)| *flaw));
    }
    let point = info.subject_public_key.as_bytes();
    point
        .and_then(|point| Key::new(None, point))
        .ok_or(KeyFlaw::OffCurve)
}

/// What some DER is, when it is not a whole public key.
fn explain_der(der: &[u8]) -> KeyFlaw {
    const SEQUENCE: u8 = 0x30;
    const INTEGER: u8 = 0x02;
    match (
        der,
        AnyRef::try_from(der)
            .map(AnyRef::value)
            .map_err(|e| e.kind()),
    ) {
        // PKCS #1, PKCS #8 and SEC1 private keys all open with a version number.
        ([SEQUENCE, ..], Ok([INTEGER, 1, 0 | 1, ..])) => KeyFlaw::Private,
        ([] | [SEQUENCE, ..], Err(ErrorKind::Incomplete { .. })) => KeyFlaw::CutShort,
        _ => KeyFlaw::Unreadable,
    }
}
