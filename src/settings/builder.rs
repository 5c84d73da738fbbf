//! The settings as they are given, before they are checked.

use std::{
    error::Error,
    fmt,
    sync::Arc,
    time::{Duration, SystemTime},
};

use http::{Request, Response};
use http_body::Body;
use tower_service::Service;

use crate::{
    clock::Clock,
    error::ConfigError,
    host,
    issuer::Issuer,
    keys::{fetch::client::HttpClient, read::key::KeySet},
    padding::unpadded,
    verifier::Verifier,
};

/// The settings of a [`Verifier`]. Mistakes are reported by [`build`](Self::build).
///
/// ```
/// use std::time::Duration;
/// use tower_web3auth::Verifier;
///
/// let verifier = Verifier::builder("your-client-id")
///     .max_token_age(Duration::from_secs(3600))
///     .build()?;
/// # Ok::<(), tower_web3auth::ConfigError>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct VerifierBuilder {
    pub(super) client_ids: Vec<String>,
    pub(super) jwks_urls: Vec<(Issuer, Setting)>,
    pub(super) custom_issuers: Vec<(String, Setting)>,
    pub(super) left_out: Vec<Issuer>,
    pub(super) verification_keys: Vec<Setting>,
    /// Takes the place of every fetch, for a test token that is verified on the spot.
    pub(crate) keys_of_every_issuer: Option<KeySet>,
    pub(super) wallet_login_hosts: Vec<Setting>,
    pub(super) threshold_keys: bool,
    pub(super) clock: Clock,
    pub(super) clock_skew: Duration,
    pub(super) max_token_age: Option<Duration>,
    pub(super) refresh_interval: Option<Duration>,
    pub(super) refetch_cooldown: Option<Duration>,
    pub(super) fetch_timeout: Option<Duration>,
    pub(super) max_stale: Option<Duration>,
    pub(super) cache_bytes: usize,
    pub(super) insecure_http: bool,
    pub(super) root_certificates: Vec<String>,
    pub(super) http_client: Option<HttpClient>,
    /// Something that must live as long as the verifier, such as the server of its keys.
    pub(crate) companion: Option<Arc<dyn Send + Sync>>,
}

/// Text that `build` checks, with the name of the method or variable that it came from.
#[derive(Clone)]
pub(super) struct Setting {
    pub(super) name: &'static str,
    pub(super) text: String,
}

impl Setting {
    pub(super) fn new(name: &'static str, text: impl AsRef<str>) -> Self {
        let text = unpadded(text.as_ref()).to_owned();
        Self { name, text }
    }

    pub(super) fn error(&self, problem: impl fmt::Display) -> ConfigError {
        ConfigError::new(self.name, problem)
    }
}

impl Verifier {
    /// Starts a verifier for the project with this client id, from the Web3Auth dashboard.
    ///
    /// The client id is required because all Web3Auth projects share the same signing keys. It is
    /// all that keeps another project's tokens out.
    pub fn builder(client_id: impl AsRef<str>) -> VerifierBuilder {
        VerifierBuilder::new(client_id.as_ref())
    }
}

impl VerifierBuilder {
    pub(super) fn new(client_id: &str) -> Self {
        Self {
            client_ids: vec![client_id.to_owned()],
            jwks_urls: Vec::new(),
            custom_issuers: Vec::new(),
            left_out: Vec::new(),
            verification_keys: Vec::new(),
            keys_of_every_issuer: None,
            wallet_login_hosts: Vec::new(),
            threshold_keys: false,
            clock: Clock::new(host::wall_time),
            clock_skew: Duration::from_secs(30),
            max_token_age: None,
            refresh_interval: None,
            refetch_cooldown: None,
            fetch_timeout: None,
            max_stale: None,
            cache_bytes: 32 * 1024 * 1024,
            insecure_http: false,
            root_certificates: Vec::new(),
            http_client: None,
            companion: None,
        }
    }

    /// Accepts one more project's tokens. [`audience`](crate::IdentityClaims::audience) tells which
    /// client id a token is for.
    ///
    /// Before you use it, read "Accounts" in the manual's `docs/wallets.md`, which says what a second
    /// client id does to a person's [account](crate::IdentityClaims::account) and bans.
    ///
    /// A project's owner controls the user ids and emails in its tokens, so keep accounts apart by
    /// audience unless both projects are yours.
    pub fn also_client_id(mut self, client_id: impl AsRef<str>) -> Self {
        self.client_ids.push(client_id.as_ref().to_owned());
        self
    }

    /// Fetches this issuer's keys from another URL, such as a mirror or a test server. `issuer`
    /// must be [`Issuer::Social`], [`Issuer::External`] or [`Issuer::Unified`].
    pub fn jwks_url(mut self, issuer: Issuer, url: impl AsRef<str>) -> Self {
        self.jwks_urls.retain(|(earlier, _)| *earlier != issuer);
        self.jwks_urls.push((issuer, Setting::new("jwks_url", url)));
        self
    }

    /// Trusts one more issuer, which is reported as [`Issuer::Custom`]. Its tokens must have
    /// exactly this `iss`, be signed by a key from `jwks_url`, and have your client id as their
    /// audience. Whoever holds its signing keys can log in as any user, with any wallet.
    pub fn trust_issuer(mut self, iss: impl AsRef<str>, jwks_url: impl AsRef<str>) -> Self {
        let issuer = (
            iss.as_ref().to_owned(),
            Setting::new("trust_issuer", jwks_url),
        );
        self.custom_issuers.push(issuer);
        self
    }

    /// Stops trusting one of Web3Auth's three issuers. It is then never contacted, not even by
    /// [`warm_up`](Verifier::warm_up).
    pub fn without_issuer(mut self, issuer: Issuer) -> Self {
        self.left_out.push(issuer);
        self
    }

    /// Verifies offline with the dashboard's verification key. Repeat it to hold several.
    ///
    /// The key is tried on [`Issuer::Social`] and [`Issuer::Unified`] tokens, whatever key id
    /// (`kid`) they name. But **the dashboard's key is known to sign only `Social` tokens**, so do
    /// not use it with SDK v11.
    ///
    /// With a verification key, nothing is fetched. So no runtime is needed, and the settings for
    /// fetching have no effect. Other issuers and wallet logins cannot be trusted. When the vendor
    /// changes its key, logins fail until you build a verifier with the new one.
    ///
    /// The text may be PEM, base64, hex, a JWK or a JWKS. It is still understood if it has been
    /// quoted, escaped, percent-encoded or wrapped in base64 on its way to you.
    pub fn verification_key(mut self, text: impl AsRef<str>) -> Self {
        let key = Setting::new("verification_key", text);
        self.verification_keys.push(key);
        self
    }

    /// Accepts wallet logins from SDK v1 to v10 that were made for this host name, such as
    /// `app.example.com`. Repeat it for each host.
    ///
    /// Such a token has a wallet's name as `iss` and the page's host name as `aud`. **The browser
    /// chooses both**, so it probably proves only that *some* site got the wallet's signature. It
    /// is reported as an [`Issuer::WalletLogin`], and vouches for addresses only.
    pub fn allow_wallet_logins(mut self, host: impl AsRef<str>) -> Self {
        let host = Setting::new("allow_wallet_logins", host);
        self.wallet_login_hosts.push(host);
        self
    }

    /// Counts [threshold keys](crate::WalletKind::ThresholdKey) among a user's wallets. Use it if
    /// the front end sets `useSFAKey` (formerly `useCoreKitKey`).
    ///
    /// [`evm_address`](crate::IdentityClaims::evm_address) and `solana_address` then prefer them to
    /// the app keys. A threshold key seems not to be limited to one project, so other applications
    /// may hold the same one.
    pub fn allow_threshold_keys(mut self) -> Self {
        self.threshold_keys = true;
        self
    }

    /// The clock that a token's times are compared with: the system's by default.
    ///
    /// The age of fetched keys is measured by a monotonic clock instead, which on a server is
    /// Tokio's. But if this clock jumps ahead, the verifier assumes that the machine was suspended,
    /// and counts the jump towards the next refresh.
    pub fn clock(mut self, now: impl Fn() -> SystemTime + Send + Sync + 'static) -> Self {
        self.clock = Clock::new(now);
        self
    }

    /// How far in the future a token's `iat` and `nbf` may be: 30 seconds by default. Its expiry,
    /// `exp`, gets no such allowance.
    pub fn clock_skew(mut self, skew: Duration) -> Self {
        self.clock_skew = skew;
        self
    }

    /// Refuses, as `expired_token`, a token issued longer ago than this. Off by default.
    pub fn max_token_age(mut self, age: Duration) -> Self {
        self.max_token_age = Some(age);
        self
    }

    /// The longest time between fetches: 10 minutes by default. A Cloudflare Worker fetches only
    /// when a request comes after that time.
    ///
    /// The period is shorter if the key server's `max-age` is, though that cannot bring it below a
    /// minute. It is also never more than half of [`max_stale`](Self::max_stale). If no fetch has
    /// finished for two periods, requests wait for one.
    pub fn refresh_interval(mut self, interval: Duration) -> Self {
        self.refresh_interval = Some(interval);
        self
    }

    /// The shortest time between two fetches for tokens that name an unknown key: 10 seconds by
    /// default. It is also the longest wait before a failed fetch is tried again.
    pub fn refetch_cooldown(mut self, cooldown: Duration) -> Self {
        self.refetch_cooldown = Some(cooldown);
        self
    }

    /// The time limit on a whole fetch, from name lookup to the last byte: 5 seconds by default.
    ///
    /// If the process is frozen during a fetch, as on a serverless host, the frozen time uses up at
    /// most a tenth of the limit. After a freeze that is longer than the whole limit, the fetch is
    /// tried again.
    ///
    /// On a Cloudflare Worker, keep it at 12 seconds or less. A request may wait through two fetches,
    /// Cloudflare stops them 30 seconds after its client has left, and a fetch that stops is not
    /// counted as an outage.
    pub fn fetch_timeout(mut self, timeout: Duration) -> Self {
        self.fetch_timeout = Some(timeout);
        self
    }

    /// How long keys are still used after the last good fetch: 24 hours by default. If you also set
    /// [`refresh_interval`](Self::refresh_interval), this must be at least as long.
    pub fn max_stale(mut self, age: Duration) -> Self {
        self.max_stale = Some(age);
        self
    }

    /// The size of the cache of verified tokens: 32 MiB by default, which holds about 120,000. Zero
    /// turns the cache off. Every request then costs a signature check, but gets the same answer.
    pub fn cache_bytes(mut self, bytes: usize) -> Self {
        self.cache_bytes = bytes;
        self
    }

    /// Allows `http://` key URLs on any host, where by default only loopback may use them.
    /// **Whoever can alter that traffic can log in as anyone.**
    pub fn allow_insecure_http(mut self) -> Self {
        self.insecure_http = true;
        self
    }

    /// Trusts the root certificates in this PEM text beside the system's, for key fetches only.
    /// A Cloudflare Worker cannot, so there [`build`](Self::build) then fails.
    #[cfg(feature = "fetch")]
    pub fn root_certificates(mut self, pem: impl AsRef<str>) -> Self {
        self.root_certificates.push(unpadded(pem.as_ref()).into());
        self
    }

    /// Makes every fetch through this Tower HTTP client, in place of the built-in one.
    ///
    /// TLS and proxies are then the client's business, and it should not follow redirects. The
    /// timeout, the size limit and the rule on plain HTTP still apply.
    pub fn http_client<S, ReqBody, ResBody>(mut self, client: S) -> Self
    where
        S: Service<Request<ReqBody>, Response = Response<ResBody>> + Clone + Send + Sync + 'static,
        S::Future: Send,
        S::Error: Into<Box<dyn Error + Send + Sync>>,
        ReqBody: Default + 'static,
        ResBody: Body + Send + 'static,
        ResBody::Data: Send,
        ResBody::Error: Into<Box<dyn Error + Send + Sync>>,
    {
        self.http_client = Some(HttpClient::new(client));
        self
    }
}

/// Leaves out keys and URLs: a private key may have been pasted by mistake.
impl fmt::Debug for VerifierBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("VerifierBuilder")
            .field("client_ids", &self.client_ids)
            .finish_non_exhaustive()
    }
}
