use std::{
    fmt,
    sync::Arc,
    time::{Duration, SystemTime},
};

use serde::Serialize;
use serde_json::{Map, Value, json};
use sha3::{Digest as _, Keccak256};

use super::{
    CLIENT_ID,
    keyring::SigningKey,
    wallets::{APP_KEY, THRESHOLD_KEY, TestWallet},
};
use crate::{
    claims::{EvmAddress, SolanaAddress},
    issuer::Issuer,
};

const DAY: Duration = Duration::from_secs(24 * 3600);

/// A token in the making, from [`LocalIssuer::token`](super::LocalIssuer::token). It keeps the key
/// that was current when it was made.
///
/// Each user has wallets of their own, the same in every run. Anyone can work out their secrets, so
/// never send funds to one.
#[derive(Clone)]
#[must_use]
pub struct TestToken {
    issuer: Issuer,
    key: Arc<SigningKey>,
    user: String,
    lifetime: Duration,
    is_expired: bool,
    /// `None` removes the claim.
    changes: Vec<(String, Option<Value>)>,
}

impl TestToken {
    pub(super) fn new(issuer: Issuer, key: Arc<SigningKey>) -> Self {
        Self {
            issuer,
            key,
            user: "user@example.com".into(),
            lifetime: DAY,
            is_expired: false,
            changes: Vec::new(),
        }
    }

    /// Whose token it is. This is the `email`, and the `userId` where the issuer sends one, and it
    /// decides the wallets.
    pub fn user(mut self, user: impl AsRef<str>) -> Self {
        self.user = user.as_ref().to_owned();
        self
    }

    /// How long after signing it expires: 24 hours by default.
    pub fn expires_in(mut self, lifetime: Duration) -> Self {
        self.lifetime = lifetime;
        self
    }

    /// Makes it a token that expired an hour ago.
    pub fn expired(mut self) -> Self {
        self.is_expired = true;
        self
    }

    /// Makes it another project's token: well signed, for another client id.
    pub fn foreign(self) -> Self {
        self.claim("aud", "another-projects-client-id")
    }

    /// Sets or replaces any claim.
    ///
    /// # Panics
    ///
    /// If `value` cannot be written as JSON.
    pub fn claim(mut self, name: impl AsRef<str>, value: impl Serialize) -> Self {
        let value = serde_json::to_value(value).expect("a claim must be JSON");
        self.changes.push((name.as_ref().to_owned(), Some(value)));
        self
    }

    /// Leaves a claim out.
    pub fn without_claim(mut self, name: impl AsRef<str>) -> Self {
        self.changes.push((name.as_ref().to_owned(), None));
        self
    }

    /// The token's text, to send after `Bearer `.
    #[must_use]
    pub fn sign(&self) -> String {
        let groups = [self.registered_claims(), self.user_claims()];
        let objects = groups.iter().filter_map(|group| group.as_object().cloned());
        let mut claims: Map<_, _> = objects.flatten().collect();
        for (name, value) in self.changes.iter().cloned() {
            match value {
                Some(value) => claims.insert(name, value),
                None => claims.remove(&name),
            };
        }
        self.key.sign(&claims.into())
    }

    /// The user's EVM address, which every kind of token binds.
    pub fn evm_address(&self) -> EvmAddress {
        self.wallet(APP_KEY).evm_address()
    }

    /// The user's Solana address, which social and v11 tokens bind.
    pub fn solana_address(&self) -> SolanaAddress {
        self.wallet(APP_KEY).solana_address()
    }

    /// The user's secp256k1 app key in hex, as a front end sends it for `appPubKey`.
    pub fn public_key(&self) -> String {
        format!("0x{}", hex::encode(self.wallet(APP_KEY).secp256k1_key()))
    }

    fn wallet(&self, kind: &'static str) -> TestWallet {
        TestWallet::new(&self.user, kind)
    }

    fn registered_claims(&self) -> Value {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let (issued, expires) = if self.is_expired {
            let expires = now.saturating_sub(DAY / 24);
            (expires.saturating_sub(DAY), expires)
        } else {
            (now, now.saturating_add(self.lifetime))
        };
        let (iss, aud) = match self.issuer.vendor() {
            Some(vendor) => (vendor.name, CLIENT_ID),
            None if self.issuer == Issuer::WalletLogin => ("metamask", "localhost"),
            None => ("https://issuer.test", CLIENT_ID),
        };
        // Rounded up, so that a short-lived token is not born expired.
        let exp = expires.as_secs().saturating_add(1);
        json!({ "iss": iss, "aud": aud, "iat": issued.as_secs(), "exp": exp })
    }

    fn user_claims(&self) -> Value {
        let (user, app) = (&self.user, self.wallet(APP_KEY));
        if !self.issuer.vouches_for_identity() {
            return json!({ "wallets": [app.address_entry()] });
        }
        let threshold = self.wallet(THRESHOLD_KEY);
        let wallets = [
            app.ed25519_entry(),
            threshold.ed25519_entry(),
            app.secp256k1_entry(),
            threshold.secp256k1_entry(),
        ];
        let (name, image) = ("Test User", "https://example.com/avatar.png");
        if self.issuer == Issuer::Unified {
            return json!({
                "sub": hex::encode(&Keccak256::digest(user)[..16]),
                "authConnection": "google",
                "email": user, "name": name, "profileImage": image, "wallets": wallets,
            });
        }
        let (connection, group) = ("web3auth", "web3auth-google-sapphire-devnet");
        let nonce: [u8; 33] = std::array::from_fn(|_| fastrand::u8(..));
        json!({
            "nonce": hex::encode(nonce),
            "userId": user, "authConnectionId": connection, "groupedAuthConnectionId": group,
            "verifierId": user, "verifier": connection, "aggregateVerifier": group,
            "email": user, "name": name, "profileImage": image, "wallets": wallets,
        })
    }
}

impl fmt::Debug for TestToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TestToken")
            .field("issuer", &self.issuer)
            .finish_non_exhaustive()
    }
}
