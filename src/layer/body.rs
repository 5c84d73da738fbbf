use std::{
    fmt,
    panic::AssertUnwindSafe,
    pin::Pin,
    task::{Context, Poll},
};

use bytes::{Buf, Bytes};
use http_body::{Body, Frame, SizeHint};
use pin_project::pin_project;

use super::stream::{Polled, Step, StreamEnd};
use crate::claims::IdentityClaims;

/// The response body of [`Web3Auth`](crate::Web3Auth) and of this crate's other services: the
/// inner service's, or a refusal's. It ends at its trailers, whatever the inner body would still yield.
///
/// It yields `Bytes` whatever the inner body yields, and copies nothing if that is `Bytes` too. The
/// default is empty, for outer layers that make responses of their own.
#[pin_project]
pub struct ResponseBody<B> {
    #[pin]
    kind: Kind<B>,
}

#[pin_project(project = KindProjection)]
enum Kind<B> {
    /// The claims keep what a recheck needs, for a handler that ends the body by itself.
    Inner(#[pin] B, Option<IdentityClaims>),
    /// A stream that ends with its login. A panic cannot leave its timers half updated.
    Ending(#[pin] B, Box<AssertUnwindSafe<StreamEnd>>),
    Refusal(Bytes),
}

impl<B> ResponseBody<B> {
    pub(super) fn inner(body: B, claims: Option<IdentityClaims>) -> Self {
        let kind = Kind::Inner(body, claims);
        Self { kind }
    }

    pub(super) fn ending(body: B, end: Box<AssertUnwindSafe<StreamEnd>>) -> Self {
        let kind = Kind::Ending(body, end);
        Self { kind }
    }

    pub(super) fn refusal(bytes: Bytes) -> Self {
        let kind = Kind::Refusal(bytes);
        Self { kind }
    }
}

impl<B: Body> Body for ResponseBody<B> {
    type Data = Bytes;
    type Error = B::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, B::Error>>> {
        let mut kind = self.project().kind;
        let polled = match kind.as_mut().project() {
            KindProjection::Inner(body, _) => poll_bytes(body, cx),
            KindProjection::Ending(body, end) => {
                match end.step(body.size_hint(), cx, |cx| poll_bytes(body, cx)) {
                    Step::Inner(polled) => polled,
                    Step::End(last) => {
                        kind.set(Kind::Refusal(Bytes::new()));
                        Poll::Ready(last.map(Ok))
                    }
                }
            }
            KindProjection::Refusal(bytes) if bytes.is_empty() => Poll::Ready(None),
            KindProjection::Refusal(bytes) => {
                Poll::Ready(Some(Ok(Frame::data(std::mem::take(bytes)))))
            }
        };
        // Tonic turns a stream's error into trailers, and then goes on with its later messages.
        if matches!(&polled, Poll::Ready(Some(Ok(frame))) if frame.is_trailers()) {
            kind.set(Kind::Refusal(Bytes::new()));
        }
        polled
    }

    fn is_end_stream(&self) -> bool {
        match &self.kind {
            Kind::Ending(_, end) if end.has_cut() => false,
            Kind::Inner(body, _) | Kind::Ending(body, _) => body.is_end_stream(),
            Kind::Refusal(bytes) => bytes.is_empty(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.kind {
            Kind::Ending(_, end) if end.has_cut() => SizeHint::default(),
            Kind::Inner(body, _) | Kind::Ending(body, _) => body.size_hint(),
            Kind::Refusal(bytes) => SizeHint::with_exact(bytes.len() as u64),
        }
    }
}

fn poll_bytes<B: Body>(body: Pin<&mut B>, cx: &mut Context<'_>) -> Polled<B::Error> {
    let polled = body.poll_frame(cx);
    polled.map_ok(|frame| frame.map_data(|mut data| data.copy_to_bytes(data.remaining())))
}

impl<B> Default for ResponseBody<B> {
    fn default() -> Self {
        Self::refusal(Bytes::new())
    }
}

impl<B> fmt::Debug for ResponseBody<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseBody").finish_non_exhaustive()
    }
}
