//! The local issuer's signing keys.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use base64::{Engine as _, engine::general_purpose::URL_SAFE_NO_PAD};
use p256::{
    ecdsa::{self, signature::Signer as _},
    elliptic_curve::Generate as _,
    pkcs8::{EncodePublicKey as _, LineEnding},
};
use serde_json::{Value, json};

use crate::{
    issuer::Issuer,
    keys::read::key::{Key, KeySet},
};

/// Social and v11 tokens share a key, so that one verification key serves a test of either. External
/// wallets have their own.
#[derive(Clone, Copy)]
pub(super) enum KeyFamily {
    Identity,
    Wallet,
}

impl From<Issuer> for KeyFamily {
    fn from(issuer: Issuer) -> Self {
        if issuer.vouches_for_identity() {
            Self::Identity
        } else {
            Self::Wallet
        }
    }
}

pub(super) struct Keyring(Mutex<Vec<Generation>>);

/// One key for each family.
type Generation = [Arc<SigningKey>; 2];

impl Keyring {
    pub(super) fn new() -> Self {
        Self(Mutex::new(vec![generate()]))
    }

    pub(super) fn signing_key(&self, issuer: Issuer) -> Arc<SigningKey> {
        Arc::clone(&self.newest_first()[0][KeyFamily::from(issuer) as usize])
    }

    pub(super) fn jwks(&self, family: KeyFamily) -> String {
        let generations = self.newest_first();
        let keys = generations.iter().map(|keys| keys[family as usize].jwk());
        json!({ "keys": keys.collect::<Vec<_>>() }).to_string()
    }

    pub(super) fn rotate(&self) {
        self.newest_first().insert(0, generate());
    }

    pub(super) fn withdraw_old(&self) {
        self.newest_first().truncate(1);
    }

    fn newest_first(&self) -> MutexGuard<'_, Vec<Generation>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn generate() -> Generation {
    std::array::from_fn(|_| {
        let kid = (0..43).map(|_| fastrand::alphanumeric()).collect();
        let key = ecdsa::SigningKey::generate();
        Arc::new(SigningKey { kid, key })
    })
}

pub(super) struct SigningKey {
    kid: String,
    key: ecdsa::SigningKey,
}

impl SigningKey {
    pub(super) fn sign(&self, payload: &Value) -> String {
        let header = json!({ "alg": "ES256", "typ": "JWT", "kid": self.kid });
        let [header, payload] = [&header, payload].map(|j| URL_SAFE_NO_PAD.encode(j.to_string()));
        let signed = format!("{header}.{payload}");
        let signature: ecdsa::Signature = self.key.sign(signed.as_bytes());
        format!("{signed}.{}", URL_SAFE_NO_PAD.encode(signature.to_bytes()))
    }

    pub(super) fn key_set(&self) -> KeySet {
        let point = self.key.verifying_key().to_sec1_point(false);
        let key = Key::new(Some(self.kid.clone()), point.as_bytes());
        KeySet::new(key.into_iter().collect(), Vec::new())
    }

    pub(super) fn pem(&self) -> String {
        p256::PublicKey::from(self.key.verifying_key())
            .to_public_key_pem(LineEnding::LF)
            .expect("a P-256 key always encodes")
    }

    fn jwk(&self) -> Value {
        let point = self.key.verifying_key().to_sec1_point(false);
        let (x, y) = point.as_bytes()[1..].split_at(32);
        json!({
            "kty": "EC",
            "crv": "P-256",
            "x": URL_SAFE_NO_PAD.encode(x),
            "y": URL_SAFE_NO_PAD.encode(y),
            "kid": self.kid,
            "use": "sig",
            "alg": "ES256",
        })
    }
}
