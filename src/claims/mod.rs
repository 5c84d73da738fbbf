//! What a verified token says.

mod address;
mod binding;
mod encoding;
mod expiry;
mod grant;
mod owned;
mod profile;
mod public_key;
mod serialize;
mod wallet;

use std::{
    fmt,
    sync::{Arc, OnceLock},
    time::SystemTime,
};

use serde::de::DeserializeOwned;

pub use address::{Address, EvmAddress, SolanaAddress, StarknetAddress};
pub(crate) use grant::{Grant, Scope};
pub use owned::Owned;
#[cfg(any(feature = "alloy", feature = "axum"))]
pub(crate) use owned::sealed::Ownable;
pub(crate) use profile::ProfileDraft;
use profile::{Field, Profile};
pub use public_key::Curve;
#[cfg(feature = "testing")]
pub(crate) use public_key::PublicKey;
pub use wallet::{Wallet, WalletKind};

use crate::{
    issuer::Issuer,
    json,
    token::{Times, Token},
};

/// The claims of a verified identity token.
///
/// The layer puts one in each accepted request's extensions, and
/// [`Verifier::verify`](crate::Verifier::verify) returns one. Nothing else can make one, so holding
/// it is proof that the token passed every check. Cloning is cheap.
///
/// A text claim that is missing, null, empty or not a string is `None`. So is every identity claim
/// from an issuer that vouches for addresses only. `Debug` shows no personal claim; `Serialize`
/// writes what the accessors return, for a reply to the user.
///
/// ```
/// # use tower_web3auth::{Issuer, testing::LocalIssuer};
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let issuer = LocalIssuer::start()?;
/// # let verifier = issuer.verifier();
/// # let login = issuer.token(Issuer::Social).claim("plan", "pro");
/// # let (token, address) = (login.sign(), login.evm_address().to_string());
/// let claims = verifier.verify(&token).await?;
/// claims.require_address(&address)?;
/// assert_eq!(claims.email(), Some("user@example.com"));
/// assert_eq!(claims.claim::<String>("plan").as_deref(), Some("pro"));
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct IdentityClaims(Arc<Claims>);

struct Claims {
    grant: Grant,
    profile: Profile,
    /// Shared with the cache, which needs it anyway. Decoding it again for the rare claim saves a
    /// third of an entry's memory. It never leaves the crate.
    token: Arc<[u8]>,
    most_wallets: usize,
    wallets: OnceLock<Box<[Wallet]>>,
}

impl IdentityClaims {
    /// Which issuer vouches for the token.
    pub fn issuer(&self) -> Issuer {
        self.scope().issuer
    }

    /// `iss`. For an [`Issuer::WalletLogin`] this is a wallet's name, which the browser chose.
    pub fn issuer_name(&self) -> &str {
        &self.scope().issuer_name
    }

    /// The client id that `aud` matched. For an [`Issuer::WalletLogin`], the host name.
    pub fn audience(&self) -> &str {
        &self.scope().audience
    }

    /// `iat`, which the vendor gives in whole seconds.
    pub fn issued_at(&self) -> SystemTime {
        self.times().issued_at
    }

    /// `exp`. To end a stream, use [`valid_until`](Self::valid_until), which may be sooner.
    pub fn expires_at(&self) -> SystemTime {
        self.times().expires_at
    }

    /// `nbf`.
    pub fn not_before(&self) -> Option<SystemTime> {
        self.times().not_before
    }

    /// `sub`, which SDK v11 sends.
    pub fn subject(&self) -> Option<&str> {
        self.0.profile.get(Field::Subject)
    }

    /// `userId`, formerly `verifierId`. Logins with different wallets can share it, so key users by
    /// [`account`](Self::account) instead.
    pub fn user_id(&self) -> Option<&str> {
        self.0.profile.get(Field::UserId)
    }

    /// `authConnection`: in SDK v11, the login method, such as `google`.
    pub fn auth_connection(&self) -> Option<&str> {
        self.0.profile.get(Field::AuthConnection)
    }

    /// `authConnectionId`, formerly `verifier`.
    pub fn auth_connection_id(&self) -> Option<&str> {
        self.0.profile.get(Field::AuthConnectionId)
    }

    /// `groupedAuthConnectionId`, formerly `aggregateVerifier`.
    pub fn grouped_auth_connection_id(&self) -> Option<&str> {
        self.0.profile.get(Field::GroupedAuthConnectionId)
    }

    /// `email`. The token does not say whether anyone verified it, so it is no key for a user.
    pub fn email(&self) -> Option<&str> {
        self.0.profile.get(Field::Email)
    }

    /// `name`.
    pub fn name(&self) -> Option<&str> {
        self.0.profile.get(Field::Name)
    }

    /// `profileImage`, a URL.
    pub fn profile_image(&self) -> Option<&str> {
        self.0.profile.get(Field::ProfileImage)
    }

    /// `nonce`. A server cannot check it, so it is no guard against replay.
    pub fn nonce(&self) -> Option<&str> {
        self.0.profile.get(Field::Nonce)
    }

    /// Any claim by its name in the token, as a type of yours.
    ///
    /// `None` if it is missing, null or does not fit `T`, and always for an issuer that vouches for
    /// addresses only.
    pub fn claim<T: DeserializeOwned>(&self, name: &str) -> Option<T> {
        if !self.issuer().vouches_for_identity() {
            return None;
        }
        self.read_raw(name, |json| serde_json::from_str::<Option<T>>(json).ok()?)
    }

    /// For the verifier alone, once `token` has passed every check.
    pub(crate) fn new(grant: Grant, draft: &ProfileDraft<'_>, token: &[u8]) -> Self {
        let profile = if grant.scope.issuer.vouches_for_identity() {
            draft.read()
        } else {
            Profile::default()
        };
        Self(Arc::new(Claims {
            grant,
            profile,
            token: token.into(),
            most_wallets: draft.most_wallets(),
            wallets: OnceLock::new(),
        }))
    }

    pub(crate) fn token(&self) -> &Arc<[u8]> {
        &self.0.token
    }

    pub(crate) fn scope(&self) -> &Scope {
        &self.0.grant.scope
    }

    pub(crate) fn times(&self) -> &Times {
        &self.0.grant.times
    }

    /// The size of each heap block held, counting the wallets before they are read.
    pub(crate) fn allocations(&self) -> [usize; 5] {
        let claims = &*self.0;
        [
            size_of::<Claims>(),
            claims.token.len(),
            claims.grant.scope.issuer_name.len(),
            claims.profile.heap_bytes(),
            claims.most_wallets * size_of::<Wallet>(),
        ]
    }

    /// Reads a claim's JSON text, whether or not the issuer vouches for it.
    fn read_raw<T>(&self, name: &str, read: impl FnOnce(&str) -> Option<T>) -> Option<T> {
        let token = Token::parse(&self.0.token).ok()?;
        let [member] = json::members(&token.payload, [name])?;
        read(member.json?)
    }
}

impl fmt::Debug for IdentityClaims {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("IdentityClaims")
            .field("issuer", &self.issuer())
            .field("audience", &self.audience())
            .field("expires_at", &self.expires_at())
            .finish_non_exhaustive()
    }
}
