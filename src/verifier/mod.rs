//! From a token's text to its claims.

mod cache;
mod check;
mod forgeries;
pub(crate) mod requirements;
mod turns;

use std::{
    fmt,
    future::poll_fn,
    sync::{Arc, OnceLock},
    task::Poll,
};

use cache::TokenCache;
pub(crate) use check::{Check, PendingVerdict, UnderFlood, Verdict};
use forgeries::ForgeryMeter;
use requirements::Requirements;
use turns::Turns;

use crate::{
    claims::IdentityClaims,
    error::{AuthError, FetchError},
    keys::{fresh::FreshKeys, status::KeyStatus},
    telemetry,
};

/// Verifies identity tokens, with or without the layer.
///
/// Build one for the process and clone it: clones share the keys, the cache and the background
/// refresh, which stops once they and their claims have all been dropped. On a server, fetching keys
/// needs a Tokio runtime with its I/O and time drivers; building does not. On a Cloudflare Worker, the
/// call that finds the keys due starts a fetch, which the runtime's `waitUntil` keeps alive after that
/// call's request.
///
/// ```no_run
/// use tower_web3auth::{Verifier, Web3AuthLayer};
///
/// # async fn run(client_id: &str, token: &str) -> Result<(), Box<dyn std::error::Error>> {
/// let verifier = Verifier::builder(client_id).build()?;
/// let claims = verifier.verify(token).await?;
/// let layer = Web3AuthLayer::from(verifier.clone());
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Verifier(Arc<Inner>);

struct Inner {
    requirements: Requirements,
    cache: Option<TokenCache>,
    forgeries: ForgeryMeter,
    turns: Turns,
    /// Until a token is accepted, a wrong audience or issuer suggests wrong settings.
    has_accepted: OnceLock<()>,
    _companion: Option<Arc<dyn Send + Sync>>,
}

impl Verifier {
    /// Checks a token, given without its `Bearer ` prefix, and returns its claims.
    ///
    /// It waits for a fetch only if the token's key is not held, or if the keys are overdue, which
    /// means that no fetch has finished for two [refresh
    /// periods](crate::VerifierBuilder::refresh_interval). Dropping the future does not cancel the
    /// fetch.
    ///
    /// # Errors
    ///
    /// The first check that fails, in this order: size, form, algorithm, issuer, audience, times,
    /// key, signature.
    ///
    /// # Panics
    ///
    /// On a server, as Tokio does, if it has to wait on a runtime that was built without timers.
    pub async fn verify(&self, token: &str) -> Result<IdentityClaims, AuthError> {
        let check = self.check(token.as_bytes(), UnderFlood::CheckAtOnce);
        let verdict = check.verdict().await;
        verdict
            .map_err(AuthError::from)
            .inspect(|_| telemetry::accepted())
            .inspect_err(telemetry::refused)
    }

    /// Fetches the keys of every trusted issuer whose keys are missing or overdue. The fetches run
    /// concurrently.
    ///
    /// A readiness probe may call it as often as it likes. It returns at once if the keys are
    /// fresh, and during an outage it fetches no more often than the usual retries do.
    ///
    /// # Errors
    ///
    /// The error of the first issuer that has no usable keys. The other issuers' keys are fetched
    /// all the same.
    pub async fn warm_up(&self) -> Result<(), FetchError> {
        let fetches = first_error(self.fetched_keys().map(FreshKeys::warm_up));
        fetches.await
    }

    /// Fetches keys again at once, without waiting for the next refresh or retry. It covers every
    /// issuer whose keys a token or [`warm_up`](Self::warm_up) has needed so far. Any HTTP cache on
    /// the way is asked to check with the key server.
    ///
    /// # Errors
    ///
    /// The error of the first fetch that fails. That issuer's last good keys stay in use.
    pub async fn refresh(&self) -> Result<(), FetchError> {
        let fetches = first_error(self.fetched_keys().map(FreshKeys::refresh));
        fetches.await
    }

    /// The state of each trusted issuer's keys. It fetches nothing.
    pub fn status(&self) -> Vec<KeyStatus> {
        let issuers = self.0.requirements.issuers.iter();
        issuers
            .map(|trusted| {
                KeyStatus::new(
                    trusted.audiences.issuer,
                    Arc::clone(&trusted.name),
                    &trusted.keys,
                )
            })
            .collect()
    }

    /// `companion` is kept alive for as long as the verifier.
    pub(crate) fn new(
        requirements: Requirements,
        cache_bytes: usize,
        companion: Option<Arc<dyn Send + Sync>>,
    ) -> Self {
        Self(Arc::new(Inner {
            requirements,
            cache: TokenCache::new(cache_bytes),
            forgeries: ForgeryMeter::new(),
            turns: Turns::default(),
            has_accepted: OnceLock::new(),
            _companion: companion,
        }))
    }

    fn fetched_keys(&self) -> impl Iterator<Item = &FreshKeys> {
        let issuers = self.0.requirements.issuers.iter();
        issuers.filter_map(|trusted| trusted.keys.fetched())
    }
}

/// Runs all of `fetches` side by side.
fn first_error(
    fetches: impl Iterator<Item = impl Future<Output = Result<(), FetchError>>>,
) -> impl Future<Output = Result<(), FetchError>> {
    let mut fetches: Vec<_> = fetches.map(|f| (Box::pin(f), Poll::Pending)).collect();
    poll_fn(move |cx| {
        for (fetch, outcome) in fetches.iter_mut().filter(|(_, o)| o.is_pending()) {
            *outcome = fetch.as_mut().poll(cx);
        }
        let mut first = Ok(());
        for (_, outcome) in &fetches {
            first = first.and(std::task::ready!(outcome.clone()));
        }
        Poll::Ready(first)
    })
}

impl fmt::Debug for Verifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Verifier")
            .field("keys", &self.status())
            .finish_non_exhaustive()
    }
}
