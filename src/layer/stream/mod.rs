//! Ends a response stream when the token that opened it expires.

mod framing;

use std::{
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use framing::Framing;
use http::{HeaderMap, header};
use http_body::{Body, Frame};
use tokio::time::{Sleep, sleep};

use super::grpc;
use crate::claims::IdentityClaims;

/// On the wire a unary reply is a stream of one message. Through a proxy its parts may come apart,
/// so a reply that can still be one is given this long for its next part.
const UNARY_GRACE: Duration = Duration::from_secs(1);

pub(super) type Polled<E> = Poll<Option<Result<Frame<Bytes>, E>>>;

pub(super) enum Step<E> {
    Inner(Polled<E>),
    /// The stream is over, after this last frame if there is one.
    End(Option<Frame<Bytes>>),
}

pub(super) struct StreamEnd {
    expired: Pin<Box<dyn Future<Output = ()> + Send + Sync>>,
    has_begun: bool,
    /// `None` for a stream that simply stops. A browser drops an event that it has only in part.
    grpc: Option<GrpcStream>,
}

struct GrpcStream {
    claims: IdentityClaims,
    framing: Framing,
    /// Whether the inner body had nothing when it was last asked.
    is_idle: bool,
    grace: Option<Pin<Box<Sleep>>>,
}

impl StreamEnd {
    /// `None` unless a response with these headers may be a stream of events or gRPC messages.
    pub(super) fn new(headers: &HeaderMap, claims: IdentityClaims) -> Option<Self> {
        let grpc_type = grpc::content_type(headers);
        if (grpc_type.is_none() && !is_event_stream(headers))
            || headers.contains_key(header::CONTENT_LENGTH)
        {
            return None;
        }
        // A compressed body hides where its messages end, so no status can be added to it.
        let coding = headers.get(header::CONTENT_ENCODING);
        let is_plain = coding.is_none_or(|coding| coding == "identity");
        let expired = Box::pin(claims.expired());
        let grpc = grpc_type.filter(|_| is_plain).map(|content_type| {
            let mut stream = GrpcStream {
                claims,
                framing: Framing::new(content_type),
                is_idle: false,
                grace: None,
            };
            stream.renew_grace();
            stream
        });
        let has_begun = false;
        Some(Self {
            expired,
            has_begun,
            grpc,
        })
    }

    /// A body that knows its length from the start is no stream, whatever its type says.
    pub(super) fn applies_to(&self, body: &impl Body) -> bool {
        self.has_begun || body.size_hint().exact().is_none()
    }

    pub(super) fn step<E>(
        &mut self,
        cx: &mut Context<'_>,
        poll_inner: impl FnOnce(&mut Context<'_>) -> Polled<E>,
    ) -> Step<E> {
        self.has_begun = true;
        let has_expired = self.expired.as_mut().poll(cx).is_ready();
        match &mut self.grpc {
            Some(stream) => stream.step(cx, has_expired, poll_inner),
            None if has_expired => Step::End(None),
            None => Step::Inner(poll_inner(cx)),
        }
    }
}

impl GrpcStream {
    fn step<E>(
        &mut self,
        cx: &mut Context<'_>,
        has_expired: bool,
        poll_inner: impl FnOnce(&mut Context<'_>) -> Polled<E>,
    ) -> Step<E> {
        // A client would report half a message as a fault of the server's, and not as status 16.
        let may_end = has_expired && self.framing.is_between_messages();
        let mut is_in_grace = || {
            let grace = self.grace.as_mut();
            grace.is_some_and(|timer| timer.as_mut().poll(cx).is_pending())
        };
        let ends_if_idle = may_end && !is_in_grace();
        let is_a_stream = self.framing.messages() > 1;
        if self.framing.has_stopped() || (may_end && is_a_stream) || (ends_if_idle && self.is_idle)
        {
            return Step::End(Some(self.framing.farewell()));
        }
        let polled = poll_inner(cx);
        self.is_idle = polled.is_pending();
        match polled {
            Poll::Pending if ends_if_idle => Step::End(Some(self.framing.farewell())),
            Poll::Ready(Some(Ok(frame))) if frame.is_data() => {
                let frame = frame.map_data(|data| self.framing.pass(data, has_expired));
                self.renew_grace();
                Step::Inner(Poll::Ready(Some(Ok(frame))))
            }
            polled => Step::Inner(polled),
        }
    }

    fn renew_grace(&mut self) {
        let is_needed = self.framing.messages() <= 1 && self.claims.time_left() < UNARY_GRACE;
        self.grace = is_needed.then(|| Box::pin(sleep(UNARY_GRACE)));
    }
}

fn is_event_stream(headers: &HeaderMap) -> bool {
    let value = headers.get(header::CONTENT_TYPE).map(|v| v.as_bytes());
    let essence = value.and_then(|value| value.split(|&byte| byte == b';').next());
    essence.is_some_and(|name| name.trim_ascii().eq_ignore_ascii_case(b"text/event-stream"))
}
