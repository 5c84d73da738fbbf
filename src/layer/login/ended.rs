//! The end of a login as a future, for work that the layers cannot see.

use std::{future::poll_fn, task::Poll};

use super::{Hold, Watch};
use crate::{claims::IdentityClaims, error::AuthError};

/// # The end of a login
impl IdentityClaims {
    /// Completes when this login ends: with `expired_token` at [`valid_until`](Self::valid_until),
    /// or with the refusal of a [recheck](crate::AuthorizeLayer::recheck_every).
    ///
    /// The layers end a request's bodies and its socket by themselves. Use this for what they cannot
    /// see: long work in a handler, a task that it starts, or a socket whose token came in its first
    /// message. Every copy of a request's claims gives the same answer. Claims that came straight
    /// from a [`Verifier`](crate::Verifier) have no rules, so only an expiry or their key can end them.
    ///
    /// ```
    /// # use tower_web3auth::IdentityClaims;
    /// # async fn export_orders() {}
    /// async fn start_export(claims: IdentityClaims) {
    ///     let ended = claims.ended();
    ///     tokio::spawn(async move {
    ///         tokio::select! {
    ///             biased;
    ///             _why = ended => {}
    ///             () = export_orders() => {}
    ///         }
    ///     });
    /// }
    /// ```
    ///
    /// The future borrows nothing, and keeps the request's extensions for the rechecks. So call this
    /// before you reply, as above. Once the reply is over and nothing else is open, those extensions
    /// are gone, and a rule is rechecked with only the claims, the method, the URI, the headers and
    /// the values of the rechecked rules before it.
    ///
    /// Without a Tokio runtime nothing wakes the future, and it looks at the clock whenever it is
    /// polled. On a Cloudflare Worker, wait for it only in the request that received the claims. If
    /// the Worker has no timer left, it completes with `authorization_unavailable`.
    ///
    /// # Panics
    ///
    /// As Tokio does, on a runtime that was built without timers.
    pub fn ended(&self) -> impl Future<Output = AuthError> + Send + Sync + Unpin + use<> {
        let mut watch = Watch::new(Hold::on(&mut self.clone()), None);
        poll_fn(move |cx| {
            watch
                .why_ended_or_wake(cx)
                .map_or(Poll::Pending, Poll::Ready)
        })
    }
}
