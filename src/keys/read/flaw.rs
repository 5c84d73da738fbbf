//! Why some text gave no key. No reason quotes the text, which may be a private key.

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum KeyFlaw {
    Empty,
    Private,
    Leaked,
    OtherKind(&'static str),
    UnknownKind,
    /// A member of a JWK, and what is wrong with it.
    Member(&'static str, &'static str),
    CutShort,
    OffCurve,
    /// What the text is instead of a key, and what to do.
    NotAKey(&'static str, &'static str),
    Html,
    BadJson,
    NoKeys,
    Unreadable,
}

/// The kinds that both a JWK and a PEM key can turn out to be.
impl KeyFlaw {
    pub(super) const RSA: Self = Self::OtherKind("an RSA key");
    pub(super) const ED25519: Self = Self::OtherKind("an Ed25519 key");
    pub(super) const SECP256K1: Self = Self::OtherKind("a secp256k1 key");
    pub(super) const P384: Self = Self::OtherKind("a P-384 key");
    pub(super) const P521: Self = Self::OtherKind("a P-521 key");
}

impl fmt::Display for KeyFlaw {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Empty => "the text is empty",
            Self::Private => "this is a private key, which must stay secret; use a public key",
            Self::Leaked => "the private key that belongs to it has been published",
            Self::OtherKind(kind) => {
                return write!(f, "this is {kind}, and ES256 needs a key on curve P-256");
            }
            Self::UnknownKind => "the key's `kty` and `crv` are not exactly EC and P-256",
            Self::Member(name, problem) => return write!(f, "the key's `{name}` {problem}"),
            Self::CutShort => "the text is cut short",
            Self::OffCurve => "the key is damaged: its `x` and `y` are not a point on curve P-256",
            Self::NotAKey(what, cure) => {
                return write!(f, "this is {what}, not a public key; {cure}");
            }
            Self::Html => "this is an HTML page, not JSON",
            Self::BadJson => "the text is not a valid JSON object in UTF-8",
            Self::NoKeys => "the `keys` list is missing or empty",
            Self::Unreadable => {
                "the text is not a public key in PEM, base64, hex, JWK or JWKS form; give the key \
                 alone, in UTF-8, with no name or markup"
            }
        })
    }
}
