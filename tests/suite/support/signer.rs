//! Signs any text at all, with a library other than the one that verifies by default.

use base64::{Engine as _, engine::general_purpose::URL_SAFE_NO_PAD};
use ring::{
    rand::SystemRandom,
    signature::{ECDSA_P256_SHA256_FIXED_SIGNING as ES256, EcdsaKeyPair, KeyPair as _},
};
use serde_json::{Value, json};

pub struct Signer {
    kid: String,
    key: EcdsaKeyPair,
    pkcs8: Vec<u8>,
}

impl Signer {
    pub fn new(kid: &str) -> Self {
        let random = SystemRandom::new();
        let pkcs8 = EcdsaKeyPair::generate_pkcs8(&ES256, &random).unwrap();
        Self {
            kid: kid.to_owned(),
            pkcs8: pkcs8.as_ref().to_vec(),
            key: EcdsaKeyPair::from_pkcs8(&ES256, pkcs8.as_ref(), &random).unwrap(),
        }
    }

    /// The private scalar, which ring's PKCS #8 has at a fixed place.
    pub fn secret(&self) -> &[u8] {
        &self.pkcs8[36..68]
    }

    pub fn jwk(&self) -> Value {
        let (x, y) = self.key.public_key().as_ref()[1..].split_at(32);
        json!({ "kty": "EC", "crv": "P-256", "x": b64(x), "y": b64(y), "kid": self.kid })
    }

    /// A valid social token.
    pub fn valid(&self) -> String {
        self.token(json!({}))
    }

    pub fn token(&self, changes: Value) -> String {
        self.sign_payload(super::payload(changes).to_string())
    }

    pub fn sign_payload(&self, payload: impl AsRef<[u8]>) -> String {
        self.sign(
            json!({ "alg": "ES256", "kid": self.kid }).to_string(),
            payload,
        )
    }

    /// A valid social token that names another `kid`, or none.
    pub fn naming(&self, kid: Option<&str>) -> String {
        let header = kid.map_or(
            json!({ "alg": "ES256" }),
            |kid| json!({ "alg": "ES256", "kid": kid }),
        );
        self.sign(header.to_string(), super::payload(json!({})).to_string())
    }

    pub fn sign(&self, header: impl AsRef<[u8]>, payload: impl AsRef<[u8]>) -> String {
        let signed = format!("{}.{}", b64(header), b64(payload));
        let signature = self.key.sign(&SystemRandom::new(), signed.as_bytes());
        format!("{signed}.{}", b64(signature.unwrap()))
    }
}

pub fn jwks(signers: &[&Signer]) -> String {
    json!({ "keys": signers.iter().map(|signer| signer.jwk()).collect::<Vec<_>>() }).to_string()
}

pub fn b64(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}
