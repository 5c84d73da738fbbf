//! Calls to KV, D1 and other bindings.

use std::{fmt::Display, pin::pin, time::Duration};

use futures_util::future::{Either, select};
use tower_web3auth::AuthError;
use worker::{Delay, Error, Result, js_sys::Math};

/// What D1 says when a query may be sent again. It gives these errors no type or code.
const TRANSIENT_ERRORS: [&str; 4] = [
    "Network connection lost",
    "storage caused object to be reset",
    "reset because its code was updated",
    "transient issue on remote node",
];
const RETRY_PAUSES: [Duration; 2] = [Duration::from_millis(100), Duration::from_millis(200)];
/// `Delay` counts milliseconds in 31 bits.
const LONGEST_DELAY: Duration = Duration::from_millis(i32::MAX as u64);

/// Gives `work` a time limit, as `tokio::time::timeout` does on a server.
///
/// The binding is not told to stop, so a write that has timed out may still be stored.
///
/// ```no_run,standalone_crate
/// # use std::time::Duration;
/// # use tower_web3auth::AuthError;
/// # use tower_web3auth_worker::{timeout, unavailable};
/// // A rule's or a handler's future must be `Send`, which the attribute makes it.
/// #[worker::send]
/// async fn is_banned(bans: &worker::KvStore, address: &str) -> Result<bool, AuthError> {
///     let found = timeout(Duration::from_secs(2), bans.get(address).text()).await;
///     Ok(found.map_err(unavailable)?.is_some())
/// }
/// ```
///
/// # Errors
///
/// The error of `work`, or one that says that the time has passed.
pub async fn timeout<T, E: Into<Error>>(
    limit: Duration,
    work: impl Future<Output = Result<T, E>>,
) -> Result<T> {
    let outcome = within(limit, work).await;
    let outcome = outcome.ok_or_else(|| format!("no answer in {limit:?}"))?;
    outcome.map_err(E::into)
}

/// Runs a D1 write up to three times, if it fails with an error that D1 calls transient.
///
/// The failed attempt may have been stored, so use this only for a write that does no harm when it is
/// repeated. A read does not need it, since D1 repeats those itself.
///
/// # Errors
///
/// The error of the last attempt.
pub async fn retry_d1<T>(mut write: impl AsyncFnMut() -> Result<T>) -> Result<T> {
    for pause in RETRY_PAUSES {
        match write().await {
            // At random, so that callers which failed together do not return together.
            Err(error) if is_transient(&error) => sleep(pause.mul_f64(0.5 + Math::random())).await,
            outcome => return outcome,
        }
    }
    write().await
}

fn is_transient(error: &Error) -> bool {
    let text = error.to_string();
    TRANSIENT_ERRORS.iter().any(|known| text.contains(known))
}

/// Logs why a query failed, and returns [`AuthError::unavailable`], whose status is 503.
///
/// First handle any error that is the client's fault, such as a violated constraint.
pub fn unavailable(error: impl Display) -> AuthError {
    let error = error.to_string();
    tracing::error!(error, "a query failed");
    AuthError::unavailable(error)
}

pub(crate) async fn within<T>(limit: Duration, work: impl Future<Output = T>) -> Option<T> {
    match select(pin!(work), pin!(sleep(limit))).await {
        Either::Left((output, _)) => Some(output),
        Either::Right(_) => None,
    }
}

pub(crate) fn sleep(time: Duration) -> Delay {
    Delay::from(time.min(LONGEST_DELAY))
}
