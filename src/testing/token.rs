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
    wallets::{APP_KEY, THRESHOLD_KEY, TestWallet, address_entry},
};
use crate::{
    claims::IdentityClaims,
    error::AuthError,
    issuer::Issuer,
    verifier::{Check, UnderFlood, Verifier},
    wallet::{Address, EvmAddress, SolanaAddress},
};

const DAY: Duration = Duration::from_secs(24 * 3600);

/// A token that is not signed yet, from [`LocalIssuer::token`](super::LocalIssuer::token). It is
/// signed with the key that was current when it was made, even if the keys have rotated since.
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
    is_wallet_login: bool,
    linked_wallets: Vec<Address>,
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
            is_wallet_login: !issuer.vouches_for_identity(),
            linked_wallets: Vec::new(),
            changes: Vec::new(),
        }
    }

    /// Sets whose token it is. The user's wallets are derived from this name. In a social login it
    /// is also the `email` and the `userId`.
    pub fn user(mut self, user: impl AsRef<str>) -> Self {
        self.user = user.as_ref().to_owned();
        self
    }

    /// Makes it a login with an external wallet. The token then lists that wallet's address, and has
    /// no public keys and no profile. With [`Issuer::Unified`], that is a wallet login from SDK v11.
    pub fn external_wallet(mut self) -> Self {
        self.is_wallet_login = true;
        self
    }

    /// Lists one more address, as for a wallet that the user has linked in SDK v11. No real token
    /// with a linked wallet has been seen, so the entry's shape is a guess.
    pub fn linked_wallet(mut self, address: impl Into<Address>) -> Self {
        self.linked_wallets.push(address.into());
        self
    }

    /// Sets how long the token lasts from the moment it is signed. The default is 24 hours.
    pub fn expires_in(mut self, lifetime: Duration) -> Self {
        self.lifetime = lifetime;
        self
    }

    /// Makes it a token that expired an hour ago.
    pub fn expired(mut self) -> Self {
        self.is_expired = true;
        self
    }

    /// Makes it another project's token, which has a good signature but another client id.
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
        self.key.sign(&self.payload())
    }

    /// Verifies this token and returns its claims, so that a unit test can call a handler or a rule
    /// with them. It needs no runtime. The token's issuer is trusted, whichever it is, and every
    /// other setting has its default.
    ///
    /// ```
    /// # use tower_web3auth::{Issuer, testing::LocalIssuer};
    /// let alice = LocalIssuer::start()?.token(Issuer::Unified).user("alice@example.com");
    /// assert_eq!(alice.claims().account(), Some(alice.evm_address().into()));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Panics
    ///
    /// If the token is refused, as an expired or a foreign one is.
    #[must_use]
    pub fn claims(&self) -> IdentityClaims {
        let payload = self.payload();
        let text = |name: &str| payload[name].as_str().unwrap_or_default();
        let settings = Verifier::builder(CLIENT_ID).cache_bytes(0);
        let mut settings = match self.issuer {
            Issuer::WalletLogin => settings.allow_wallet_logins(text("aud")),
            Issuer::Custom => settings.trust_issuer(text("iss"), "http://localhost/never-fetched"),
            _ => settings,
        };
        settings.keys_of_every_issuer = Some(self.key.key_set());
        let verifier = settings.build().unwrap_or_else(|error| panic!("{error}"));
        match verifier.check(self.key.sign(&payload).as_bytes(), UnderFlood::CheckAtOnce) {
            Check::Decided(verdict) => verdict
                .unwrap_or_else(|cause| panic!("the token is refused: {}", AuthError::from(cause))),
            Check::Waiting(_) => unreachable!("the key is at hand"),
        }
    }

    fn payload(&self) -> Value {
        let groups = [self.registered_claims(), self.user_claims()];
        let objects = groups.iter().filter_map(|group| group.as_object().cloned());
        let mut claims: Map<_, _> = objects.flatten().collect();
        for (name, value) in self.changes.iter().cloned() {
            match value {
                Some(value) => claims.insert(name, value),
                None => claims.remove(&name),
            };
        }
        claims.into()
    }

    /// The user's EVM address, which every kind of token proves to be theirs.
    pub fn evm_address(&self) -> EvmAddress {
        self.wallet(APP_KEY).evm_address()
    }

    /// The user's Solana address. Only the token of a social login proves it to be theirs.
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
        let mut claims = if self.is_wallet_login {
            json!({})
        } else {
            self.profile()
        };
        if self.issuer == Issuer::Unified {
            claims["sub"] = hex::encode(&Keccak256::digest(&self.user)[..16]).into();
        }
        let (app, threshold) = (self.wallet(APP_KEY), self.wallet(THRESHOLD_KEY));
        let own = if self.is_wallet_login {
            vec![address_entry(app.evm_address().into())]
        } else {
            let ed25519 = [&app, &threshold].map(TestWallet::ed25519_entry);
            [ed25519, [&app, &threshold].map(TestWallet::secp256k1_entry)].concat()
        };
        let linked = self.linked_wallets.iter().copied().map(address_entry);
        claims["wallets"] = own.into_iter().chain(linked).collect();
        claims
    }

    fn profile(&self) -> Value {
        let (user, connection, group) = (&self.user, "web3auth", "web3auth-google-sapphire-devnet");
        let mut claims = json!({
            "userId": user, "authConnectionId": connection, "groupedAuthConnectionId": group,
            "email": user, "name": "Test User", "profileImage": "https://example.com/avatar.png",
        });
        if self.issuer == Issuer::Unified {
            claims["authConnection"] = "google".into();
            return claims;
        }
        let nonce: [u8; 33] = std::array::from_fn(|_| fastrand::u8(..));
        claims["nonce"] = hex::encode(nonce).into();
        claims["verifierId"] = user.as_str().into();
        claims["verifier"] = connection.into();
        claims["aggregateVerifier"] = group.into();
        claims
    }
}

impl fmt::Debug for TestToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TestToken")
            .field("issuer", &self.issuer)
            .finish_non_exhaustive()
    }
}
