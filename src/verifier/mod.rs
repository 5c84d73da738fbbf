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
/// refresh, which stops when the last is dropped. Fetching keys needs a Tokio runtime with its I/O
/// and time drivers; building does not.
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
    /// It waits only if the token's key is not at hand, or its refresh is overdue. Cancelling it
    /// cancels no fetch.
    ///
    /// # Errors
    ///
    /// The first check that fails, in this order: size, form, algorithm, issuer, audience, times,
    /// key, signature.
    ///
    /// # Panics
    ///
    /// As Tokio does, if it must wait on a runtime that was built without timers.
    pub async fn verify(&self, token: &str) -> Result<IdentityClaims, AuthError> {
        let check = self.check(token.as_bytes(), UnderFlood::CheckAtOnce);
        let verdict = check.verdict().await;
        verdict
            .map_err(AuthError::from)
            .inspect(|_| telemetry::accepted())
            .inspect_err(telemetry::refused)
    }

    /// Fetches the keys of every trusted issuer that has none at hand, side by side.
    ///
    /// With keys at hand it returns at once, and during an outage it keeps to the cooldown, so a
    /// readiness probe may call it as often as it likes.
    ///
    /// # Errors
    ///
    /// The first issuer that has no usable keys. The others are warm all the same.
    pub async fn warm_up(&self) -> Result<(), FetchError> {
        let fetches = first_error(self.fetched_keys().map(FreshKeys::warm_up));
        fetches.await
    }

    /// Fetches anew, whatever the cooldown, the keys of every issuer that a token or
    /// [`warm_up`](Self::warm_up) has brought into use. Caches on the way are asked to revalidate.
    ///
    /// # Errors
    ///
    /// The first fetch that fails. That issuer's last good keys stay.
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
