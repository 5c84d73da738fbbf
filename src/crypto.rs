//! The only calls to AWS-LC or *ring* outside TLS: SHA-256, and ES256 signature checks.

pub(crate) use provider::{VerifyingKey, sha256};

/// `r` and `s`, as RFC 7518 section 3.4 lays them out.
pub(crate) type Signature = [u8; 64];

/// An uncompressed SEC1 point on P-256.
pub(crate) type Point = [u8; 65];

pub(crate) type Digest = [u8; 32];

pub(crate) const HAS_PROVIDER: bool = cfg!(any(feature = "aws-lc-rs", feature = "ring"));

#[cfg(feature = "aws-lc-rs")]
mod provider {
    use aws_lc_rs::{
        digest::{SHA256, digest},
        signature::{ECDSA_P256_SHA256_ASN1, ParsedPublicKey},
    };
    use spki::der::{Encode as _, asn1::UintRef};

    /// A sequence of two integers, each of 32 bytes and a sign byte.
    const MAX_DER_BYTES: usize = 72;

    pub(crate) fn sha256(bytes: &[u8]) -> Option<super::Digest> {
        digest(&SHA256, bytes).as_ref().try_into().ok()
    }

    pub(crate) struct VerifyingKey(ParsedPublicKey);

    impl VerifyingKey {
        pub(crate) fn new(point: super::Point) -> Option<Self> {
            ParsedPublicKey::new(&ECDSA_P256_SHA256_ASN1, point)
                .ok()
                .map(Self)
        }

        /// AWS-LC verifies a digest and a DER signature. Making those here, on the stack, takes 2%
        /// off the whole check.
        pub(crate) fn verifies(&self, message: &[u8], signature: &super::Signature) -> bool {
            let (r, s) = signature.split_at(signature.len() / 2);
            let (Ok(r), Ok(s)) = (UintRef::new(r), UintRef::new(s)) else {
                return false;
            };
            let digest = digest(&SHA256, message);
            [r, s]
                .encode_to_slice(&mut [0; MAX_DER_BYTES])
                .is_ok_and(|der| self.0.verify_digest_sig(&digest, der).is_ok())
        }
    }
}

#[cfg(all(feature = "ring", not(feature = "aws-lc-rs")))]
mod provider {
    use ring::{
        digest::{SHA256, digest},
        signature::{ECDSA_P256_SHA256_FIXED, UnparsedPublicKey},
    };

    pub(crate) fn sha256(bytes: &[u8]) -> Option<super::Digest> {
        digest(&SHA256, bytes).as_ref().try_into().ok()
    }

    pub(crate) struct VerifyingKey(UnparsedPublicKey<super::Point>);

    impl VerifyingKey {
        pub(crate) fn new(point: super::Point) -> Option<Self> {
            let key = UnparsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, point);
            Some(Self(key))
        }

        pub(crate) fn verifies(&self, message: &[u8], signature: &super::Signature) -> bool {
            self.0.verify(message, signature).is_ok()
        }
    }
}

/// Lets a library depend on this crate and leave the provider to the application. Until one is
/// chosen, no key can exist and no verifier can be built.
#[cfg(not(any(feature = "aws-lc-rs", feature = "ring")))]
mod provider {
    pub(crate) fn sha256(_: &[u8]) -> Option<super::Digest> {
        None
    }

    pub(crate) enum VerifyingKey {}

    impl VerifyingKey {
        pub(crate) fn new(_: super::Point) -> Option<Self> {
            None
        }

        pub(crate) fn verifies(&self, _: &[u8], _: &super::Signature) -> bool {
            match *self {}
        }
    }
}
