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
    /// `None` for a stream that simply stops, as events may: a browser drops one that is cut short.
    grpc: Option<GrpcStream>,
}

struct GrpcStream {
    framing: Framing,
    /// Runs from when the inner body fell silent, for as long as it may be a unary reply.
    grace: Option<Pin<Box<Sleep>>>,
}

impl StreamEnd {
    /// `None` unless a response with these headers may be a stream of events or gRPC messages.
    pub(super) fn new(headers: &HeaderMap, claims: &IdentityClaims) -> Option<Self> {
        let grpc_type = grpc::content_type(headers);
        if (grpc_type.is_none() && !is_event_stream(headers))
            || headers.contains_key(header::CONTENT_LENGTH)
        {
            return None;
        }
        let expired = claims.expired();
        let coding = headers.get(header::CONTENT_ENCODING);
        let (expired, grpc): (Pin<Box<dyn Future<Output = ()> + Send + Sync>>, _) = match grpc_type
        {
            None => (Box::pin(expired), None),
            // Compression hides the messages, so a status cannot be added nor a unary reply told.
            Some(_) if coding.is_some_and(|coding| coding != "identity") => {
                let after_grace = async {
                    expired.await;
                    sleep(UNARY_GRACE).await;
                };
                (Box::pin(after_grace), None)
            }
            Some(content_type) => {
                let (framing, grace) = (Framing::new(content_type), None);
                (Box::pin(expired), Some(GrpcStream { framing, grace }))
            }
        };
        Some(Self {
            expired,
            has_begun: false,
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
        let is_a_stream = self.framing.messages() > 1;
        if self.framing.has_stopped() || (may_end && (is_a_stream || self.is_out_of_grace(cx))) {
            return Step::End(Some(self.framing.farewell()));
        }
        match poll_inner(cx) {
            Poll::Ready(Some(Ok(frame))) if frame.is_trailers() => Step::End(Some(frame)),
            Poll::Ready(Some(Ok(frame))) => {
                self.grace = None;
                let frame = frame.map_data(|data| self.framing.pass(data, has_expired));
                Step::Inner(Poll::Ready(Some(Ok(frame))))
            }
            Poll::Pending if !is_a_stream && self.grace.is_none() => {
                self.grace = Some(Box::pin(sleep(UNARY_GRACE)));
                // Only a timer that has been polled wakes its task.
                self.is_out_of_grace(cx);
                Step::Inner(Poll::Pending)
            }
            polled => Step::Inner(polled),
        }
    }

    fn is_out_of_grace(&mut self, cx: &mut Context<'_>) -> bool {
        let timer = self.grace.as_mut();
        timer.is_some_and(|timer| timer.as_mut().poll(cx).is_ready())
    }
}

fn is_event_stream(headers: &HeaderMap) -> bool {
    let value = headers.get(header::CONTENT_TYPE).map(|v| v.as_bytes());
    let essence = value.and_then(|value| value.split(|&byte| byte == b';').next());
    essence.is_some_and(|name| name.trim_ascii().eq_ignore_ascii_case(b"text/event-stream"))
}
