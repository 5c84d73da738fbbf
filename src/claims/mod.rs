//! What a verified token says.

mod authorization;
mod binding;
mod expiry;
mod facts;
mod listing;
mod owned;
mod profile;
mod serialize;

use std::{
    any::Any,
    fmt,
    panic::RefUnwindSafe,
    sync::{Arc, OnceLock},
    time::{SystemTime, UNIX_EPOCH},
};

use serde::de::DeserializeOwned;

pub(crate) use facts::{Provenance, TokenFacts};
use listing::Listing;
pub use owned::Owned;
#[cfg(any(feature = "alloy", feature = "axum"))]
pub(crate) use owned::sealed::Ownable;
use profile::{Field, Profile};

use crate::{
    issuer::Issuer,
    json,
    token::{self, Times},
    wallet::Wallet,
};

/// The claims of a verified identity token.
///
/// The layer puts one in each accepted request's extensions, and
/// [`Verifier::verify`](crate::Verifier::verify) returns one. Nothing else can make one, so holding
/// it is proof that the token passed every check. Cloning is cheap.
///
/// An accessor for text returns `None` if the claim is missing, null, empty or not a string. It
/// also returns `None` if the token's [`Issuer`] vouches for addresses only. If a token repeats
/// such a claim, the last value counts.
///
/// `Debug` shows no personal claim. `Serialize` writes what the accessors return, personal claims
/// included, and is meant for a reply to the user.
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
pub struct IdentityClaims {
    /// The cache may share these with other requests.
    shared: Arc<Claims>,
    login: Option<Attachment>,
}

/// What a layer knows of the one request that has these claims.
type Attachment = Arc<dyn Any + Send + Sync + RefUnwindSafe>;

/// Most handlers ask for little, so each part is read from the token when it is first needed.
struct Claims {
    facts: Arc<TokenFacts>,
    /// It leaves the crate only through `authorization`.
    token: Box<[u8]>,
    profile: OnceLock<Profile>,
    listing: OnceLock<Listing>,
    wallets: OnceLock<Box<[Wallet]>>,
}

impl IdentityClaims {
    /// Which issuer vouches for the token.
    pub fn issuer(&self) -> Issuer {
        self.provenance().issuer
    }

    /// `iss`. For an [`Issuer::WalletLogin`] this is a wallet's name, which the browser chose.
    pub fn issuer_name(&self) -> &str {
        &self.provenance().issuer_name
    }

    /// The client id that `aud` matched. For an [`Issuer::WalletLogin`], the host name.
    pub fn audience(&self) -> &str {
        &self.provenance().audience
    }

    /// When the token was issued: `iat`, which the vendor gives in whole seconds.
    pub fn issued_at(&self) -> SystemTime {
        UNIX_EPOCH + self.times().issued_at()
    }

    /// When the token expires: `exp`. To end a stream, use [`valid_until`](Self::valid_until),
    /// which may be sooner.
    pub fn expires_at(&self) -> SystemTime {
        UNIX_EPOCH + self.times().expires_at()
    }

    /// When the token becomes valid, if it says so: `nbf`.
    pub fn not_before(&self) -> Option<SystemTime> {
        self.times().not_before().map(|time| UNIX_EPOCH + time)
    }

    /// `sub`, which SDK v11 sends.
    pub fn subject(&self) -> Option<&str> {
        self.profile().get(Field::Subject)
    }

    /// `userId`, formerly `verifierId`. Logins with different wallets can share it, so key users by
    /// [`account`](Self::account) instead.
    pub fn user_id(&self) -> Option<&str> {
        self.profile().get(Field::UserId)
    }

    /// `authConnection`: in SDK v11, the login method, such as `google`.
    pub fn auth_connection(&self) -> Option<&str> {
        self.profile().get(Field::AuthConnection)
    }

    /// `authConnectionId`, formerly `verifier`.
    pub fn auth_connection_id(&self) -> Option<&str> {
        self.profile().get(Field::AuthConnectionId)
    }

    /// `groupedAuthConnectionId`, formerly `aggregateVerifier`.
    pub fn grouped_auth_connection_id(&self) -> Option<&str> {
        self.profile().get(Field::GroupedAuthConnectionId)
    }

    /// `email`. The token does not say whether anyone verified it, and logins with different
    /// wallets can share it, so key users by [`account`](Self::account) instead.
    pub fn email(&self) -> Option<&str> {
        self.profile().get(Field::Email)
    }

    /// `name`.
    pub fn name(&self) -> Option<&str> {
        self.profile().get(Field::Name)
    }

    /// `profileImage`, a URL.
    pub fn profile_image(&self) -> Option<&str> {
        self.profile().get(Field::ProfileImage)
    }

    /// `nonce`. A server cannot check it, so it is no guard against replay.
    pub fn nonce(&self) -> Option<&str> {
        self.profile().get(Field::Nonce)
    }

    /// Any claim by its name in the token, as a type of yours.
    ///
    /// `None` if it is missing, null or does not fit `T`, and always for an issuer that vouches for
    /// addresses only.
    pub fn claim<T: DeserializeOwned>(&self, name: &str) -> Option<T> {
        let payload = self.identity_payload()?;
        let [member] = json::members(&payload, [name])?;
        serde_json::from_str::<Option<T>>(member.json?).ok()?
    }

    /// For the verifier alone, once `token` has passed every check, or the cache has found it to be
    /// the token that `facts` was made for.
    pub(crate) fn new(facts: Arc<TokenFacts>, token: &[u8]) -> Self {
        let shared = Arc::new(Claims {
            facts,
            token: token.into(),
            profile: OnceLock::new(),
            listing: OnceLock::new(),
            wallets: OnceLock::new(),
        });
        Self {
            shared,
            login: None,
        }
    }

    /// Ties these claims, and their later clones, to one request's login.
    pub(crate) fn attach(&mut self, login: Attachment) {
        self.login = Some(login);
    }

    /// Ties them to the login of `earlier`, which the same request had before.
    pub(crate) fn attach_as(&mut self, earlier: Option<&Self>) {
        self.login = earlier.and_then(|claims| claims.login.clone());
    }

    pub(crate) fn attachment<T: Any + Send + Sync>(&self) -> Option<Arc<T>> {
        let login = self
            .login
            .as_ref()
            .filter(|login| (&***login as &dyn Any).is::<T>())?;
        (Arc::clone(login) as Arc<dyn Any + Send + Sync>)
            .downcast()
            .ok()
    }

    pub(crate) fn detached(&self) -> Self {
        let shared = Arc::clone(&self.shared);
        Self {
            shared,
            login: None,
        }
    }

    pub(crate) fn token(&self) -> &[u8] {
        &self.shared.token
    }

    pub(crate) fn facts(&self) -> &Arc<TokenFacts> {
        &self.shared.facts
    }

    /// The most heap that these claims can hold, once every part has been read.
    pub(crate) fn most_heap_bytes(&self) -> usize {
        let entries = &*self.listing().entries;
        let most_profile_bytes = self.token().len() * 3 / 4 - self.facts().wallets.claim_bytes();
        let blocks = [
            size_of::<Claims>(),
            self.token().len(),
            most_profile_bytes,
            size_of_val(entries),
            entries.len() * size_of::<Wallet>(),
        ];
        self.facts().heap_bytes() + blocks.map(facts::allocated).iter().sum::<usize>()
    }

    fn provenance(&self) -> &Provenance {
        &self.shared.facts.provenance
    }

    fn times(&self) -> &Times {
        &self.shared.facts.times
    }

    fn profile(&self) -> &Profile {
        let read = || Profile::read(&self.identity_payload()?);
        self.shared
            .profile
            .get_or_init(|| read().unwrap_or_default())
    }

    /// The payload's JSON, unless the issuer vouches for addresses only.
    fn identity_payload(&self) -> Option<String> {
        if !self.issuer().vouches_for_identity() {
            return None;
        }
        token::payload(self.token())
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
