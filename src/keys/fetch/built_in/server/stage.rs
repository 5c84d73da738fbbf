//! The stages of the built-in client, by which a timeout says where the fetch was.

use std::{
    future::pending,
    pin::Pin,
    task::{Context, Poll},
};

use tokio::time::error::Elapsed;
use tower_service::Service;

use super::advice::find;
use crate::keys::fetch::{Progress, client::BoxError};

// Each follows "timed out after 5s".
pub(super) const ROOTS: &str = "while reading the system's root certificates";
pub(super) const LOOKUP: &str =
    "during the DNS lookup; check the name servers, or raise fetch_timeout if they are only slow";
pub(super) const CONNECTING: &str = "while connecting; a firewall may be dropping the packets";
pub(super) const PROXY_LOOKUP: &str = "during the DNS lookup of the proxy in HTTPS_PROXY; \
    check the name servers, or raise fetch_timeout if they are only slow";
pub(super) const PROXY_CONNECTING: &str =
    "while connecting to the proxy in HTTPS_PROXY; a firewall may be dropping the packets";
pub(super) const TUNNEL: &str = "while waiting for the proxy in HTTPS_PROXY to open a tunnel";
pub(super) const HANDSHAKE: &str = "during the TLS handshake";
pub(super) const ANSWER: &str = "while waiting for the server's answer";

/// A resolver or connector whose work is a stage. Connectors nest, so when this one is done, the
/// stage around it goes on.
#[derive(Clone)]
pub(super) struct Stage<S> {
    name: &'static str,
    progress: Progress,
    inner: S,
}

impl Progress {
    pub(super) fn stage<S>(&self, name: &'static str, inner: S) -> Stage<S> {
        Stage {
            name,
            progress: self.clone(),
            inner,
        }
    }
}

impl<S, Target> Service<Target> for Stage<S>
where
    S: Service<Target, Response: Send, Error: Into<BoxError>, Future: Send + 'static>,
{
    type Response = S::Response;
    type Error = BoxError;
    type Future = Pin<Box<dyn Future<Output = Result<S::Response, BoxError>> + Send>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.inner.poll_ready(cx).map_err(Into::into)
    }

    fn call(&mut self, target: Target) -> Self::Future {
        let progress = self.progress.clone();
        let outer = progress.current().replace(self.name);
        let working = self.inner.call(target);
        Box::pin(async move {
            let outcome = working.await.map_err(Into::into);
            if outcome.as_ref().err().and_then(find::<Elapsed>).is_some() {
                // hyper's timer is there to move on to the next address, and it races the limit on
                // the whole fetch. Leaving the end to that limit gives one fault one error.
                return pending().await;
            }
            *progress.current() = outer;
            outcome
        })
    }
}
