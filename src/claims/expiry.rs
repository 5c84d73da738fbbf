//! When a login ends, for work that outlasts its request.

use std::{
    future::poll_fn,
    task::{Poll, ready},
    time::{Duration, SystemTime},
};

use super::IdentityClaims;

/// Timers miss a suspend or a clock that is set, so a wait looks at the clock now and then: soon at
/// first, and rarely on a long stream, of which a server may hold many thousands.
const FIRST_LOOK: Duration = Duration::from_millis(250);
const RAREST_LOOK: Duration = Duration::from_secs(30);

/// # Streams
impl IdentityClaims {
    /// When the verifier stops accepting this token: at `exp`, or at the end of
    /// [`max_token_age`](crate::VerifierBuilder::max_token_age) if that is sooner.
    pub fn valid_until(&self) -> SystemTime {
        let max_age = self.scope().max_token_age;
        let too_old_at = max_age.and_then(|age| self.issued_at().checked_add(age));
        too_old_at.map_or(self.expires_at(), |at| at.min(self.expires_at()))
    }

    /// Completes at [`valid_until`](Self::valid_until), by the verifier's clock.
    ///
    /// The layer checks only the request that opens a WebSocket or a request stream, so end those
    /// with this. The future borrows nothing, and reads the clock whenever it is polled.
    ///
    /// ```
    /// # use tower_web3auth::IdentityClaims;
    /// # async fn serve_socket() {}
    /// async fn session(claims: IdentityClaims) {
    ///     tokio::select! {
    ///         biased;
    ///         () = claims.expired() => { /* say goodbye */ }
    ///         () = serve_socket() => {}
    ///     }
    /// }
    /// ```
    ///
    /// # Panics
    ///
    /// As Tokio does, if it must wait outside a runtime with timers.
    pub fn expired(&self) -> impl Future<Output = ()> + Send + Sync + Unpin + use<> {
        let (claims, mut timer, mut look) = (self.clone(), None, FIRST_LOOK);
        poll_fn(move |cx| {
            loop {
                let left = claims.time_left();
                if left.is_zero() {
                    return Poll::Ready(());
                }
                let start = || Box::pin(tokio::time::sleep(left.min(look)));
                ready!(timer.get_or_insert_with(start).as_mut().poll(cx));
                (timer, look) = (None, RAREST_LOOK.min(look * 2));
            }
        })
    }

    pub(crate) fn time_left(&self) -> Duration {
        let left = self.valid_until().duration_since(self.scope().clock.now());
        left.unwrap_or_default()
    }
}
