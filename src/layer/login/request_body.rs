//! A request's body, which fails when its login ends.

use std::{
    any::Any,
    fmt, mem,
    panic::AssertUnwindSafe,
    pin::Pin,
    sync::{Arc, OnceLock, Weak, atomic::Ordering},
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Buf as _;
use http::{
    Extensions, HeaderMap,
    header::{CONTENT_LENGTH, CONTENT_TYPE},
};
use http_body::{Body, Frame, SizeHint};
use pin_project::pin_project;

use super::{BoxError, Hold, TIME_TO_FINISH, Watch, login_ended};
use crate::{
    clock::TEN_YEARS,
    error::AuthError,
    host::{Budget, Instant},
    layer::{
        framing::{self, Framing, Position, SILENCE},
        grpc,
    },
};

/// Leads from a guest's extensions to the body that `EndRequestBodyLayer` has wrapped.
#[derive(Clone)]
struct GuestsBody(Weak<OnceLock<Hold>>);

impl Hold {
    /// For a request that was a guest's until now.
    pub(in crate::layer) fn watch_guests_body(&self, head: &mut Extensions) {
        if let Some(later) = head.remove().and_then(|GuestsBody(later)| later.upgrade()) {
            later.get_or_init(|| self.clone());
        }
    }

    /// Makes Axum's or Tonic's body end with the login, unless a layer further out has. Any other
    /// type cannot be wrapped without changing it.
    #[inline]
    pub(in crate::layer) fn watch_request<B: 'static>(&self, headers: &HeaderMap, body: &mut B) {
        let body: &mut dyn Any = body;
        if let Some(body) = body.downcast_mut::<axum_core::body::Body>() {
            // A Worker's body does not hint at its length.
            let is_of_known_length =
                headers.contains_key(CONTENT_LENGTH) || body.size_hint().exact().is_some();
            self.wrap(
                headers,
                body,
                is_of_known_length,
                axum_core::body::Body::new,
            );
        } else if let Some(body) = body.downcast_mut::<tonic::body::Body>() {
            // Tonic reads messages whatever the headers say, so a client's word must spare nothing.
            self.wrap(headers, body, false, tonic::body::Body::new);
        }
    }

    fn wrap<B: Body + Default>(
        &self,
        headers: &HeaderMap,
        body: &mut B,
        is_of_known_length: bool,
        erase: impl FnOnce(RequestBody<B>) -> B,
    ) {
        if body.is_end_stream() || self.0.is_body_watched.swap(true, Ordering::Relaxed) {
            return;
        }
        let mut watch = Watch::new(self.clone(), Some(Instant::now()));
        let content_type = headers.get(CONTENT_TYPE);
        let call = content_type.and_then(framing::of_request);
        // Tonic would read binary messages that pass for one long message in gRPC-Web's text form.
        let is_text = || {
            content_type
                .and_then(grpc::known_type)
                .is_some_and(|name| name.contains("-text"))
        };
        let is_spared = if call.is_some() {
            !is_text()
        } else {
            is_of_known_length
        };
        let grace = if is_spared { TEN_YEARS } else { TIME_TO_FINISH };
        watch.set_grace(grace);
        let mut watched = RequestBody::new(mem::take(body), State::Open(watch));
        watched.unary = call.map(|framing| Unary {
            framing: AssertUnwindSafe(framing),
            grace,
            silent_since: None,
        });
        *body = erase(watched);
    }
}

/// A client's request body, until its login ends. A handler gets it inside Axum's or Tonic's `Body`, or
/// by this name behind [`EndRequestBodyLayer`](crate::EndRequestBodyLayer).
///
/// - While the login is good, the body keeps its frames, trailers and size hint. Its errors are boxed,
///   and can be had back with `downcast`. Axum's `Error` is replaced by the error inside it.
/// - Once the login has ended, the body fails at every read, and a reader that is waiting is woken.
///   It never ends cleanly, so half an upload cannot pass for the whole. A body that had been read
///   to its end stays whole.
/// - The error has the [`AuthError`] among its [sources](std::error::Error::source), and its text is
///   safe to send to the client. Tonic makes the refusal's `Status` of it.
/// - The handler is not cancelled, and its reply stands. So pass the error on, as `?` does. Axum's
///   `Bytes` and `Json` answer 400, with a text that names the error's code, and the client's next
///   request gets the usual refusal. A handler that takes `Multipart` is called, and gets an error
///   whose status is 500. The manual's page of recipes turns that into the usual refusal.
///
/// # Limits
///
/// - **Stop reading at the first error.** A handler that skips errors and reads on never ends. Tonic's
///   `Streaming` instead reports the end of the stream after an error, and a loop such as
///   `while let Some(Ok(message))` takes the error for the end. The client then sees a success.
/// - Nothing can take back what has been read. Tonic hands out every message of one read before it
///   reads again, which is up to 16 KiB over HTTP/2, and about 400 KiB over HTTP/1. If a message takes
///   your handler long, wait for [`ended`](crate::IdentityClaims::ended) beside the work.
/// - The client's headers say what kind of body it sends, and so whether an expiry spares it. It can
///   declare a great length and send slowly, even to a gRPC service that an Axum router serves. Where no
///   client may outlast its token, add `EndRequestBodyLayer`. A refusal spares no body.
/// - `GrpcWebLayer` turns any error of a body into `INTERNAL`, so keep it outside these layers.
#[pin_project]
pub struct RequestBody<B> {
    #[pin]
    inner: B,
    state: State,
    /// While the body may be that of a unary call, which an expiry spares.
    unary: Option<Unary>,
    /// Whether the inner body said, while the login was still good, that nothing was left.
    seemed_over: bool,
}

#[allow(
    clippy::large_enum_variant,
    reason = "most are watched, and must not allocate"
)]
enum State {
    /// A layer further in may yet give the request a login, and leaves that here.
    Guest(Arc<OnceLock<Hold>>),
    Open(Watch),
    Whole,
    Cut(AuthError, Budget),
}

struct Unary {
    framing: AssertUnwindSafe<Box<dyn Framing>>,
    grace: Duration,
    /// Since when the reader has waited between two messages.
    silent_since: Option<Instant>,
}

impl<B: Body> RequestBody<B> {
    /// A body that an expiry does not spare.
    pub(in crate::layer) fn strict(inner: B, hold: Option<Hold>, head: &mut Extensions) -> Self {
        let Some(hold) = hold else {
            let later = Arc::default();
            head.insert(GuestsBody(Arc::downgrade(&later)));
            return Self::new(inner, State::Guest(later));
        };
        Self::new(inner, State::Open(Watch::new(hold, Some(Instant::now()))))
    }

    fn new(inner: B, state: State) -> Self {
        Self {
            seemed_over: inner.is_end_stream(),
            inner,
            state,
            unary: None,
        }
    }
}

impl<B> Body for RequestBody<B>
where
    B: Body,
    B::Error: Into<BoxError>,
{
    type Data = B::Data;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<B::Data>, BoxError>>> {
        let mut this = self.project();
        if let State::Guest(later) = this.state
            && let Some(hold) = later.get()
        {
            *this.state = State::Open(Watch::new(hold.clone(), Some(Instant::now())));
        }
        let mut read = |cx: &mut Context<'_>| this.inner.as_mut().poll_frame(cx);
        let polled = match this.state {
            State::Whole => return Poll::Ready(None),
            // Without the budget, a reader that skips errors would never give its thread back.
            State::Cut(why, budget) => {
                let fail = |_: &mut Context<'_>| Poll::Ready(Some(Err(login_ended(why.clone()))));
                return ready!(budget.spend(cx, fail));
            }
            State::Guest(_) => read(cx),
            State::Open(watch) => {
                let polled = ready!(watch.read(*this.seemed_over, cx, read));
                if let Some(unary) = this.unary {
                    let may_be_unary = unary.follow(&polled, watch, cx);
                    watch.set_grace(if may_be_unary {
                        unary.grace
                    } else {
                        Duration::ZERO
                    });
                    this.unary.take_if(|_| !may_be_unary && polled.is_ready());
                }
                let why = match polled {
                    Poll::Ready(None) if *this.seemed_over => None,
                    Poll::Ready(_) => watch.why_ended(),
                    Poll::Pending => watch.why_ended_or_wake(cx),
                };
                if let Some(why) = why {
                    *this.state = State::Cut(why.clone(), Budget::default());
                    return Poll::Ready(Some(Err(login_ended(why))));
                }
                polled
            }
        };
        *this.seemed_over = this.inner.is_end_stream();
        match &polled {
            Poll::Ready(None) => *this.state = State::Whole,
            Poll::Ready(Some(Ok(frame))) if frame.is_trailers() => *this.state = State::Whole,
            _ => {}
        }
        // Axum finds a size limit's error only if it is not wrapped too often.
        polled.map_err(|error| match error.into().downcast::<axum_core::Error>() {
            Ok(wrapped) => wrapped.into_inner(),
            Err(error) => error,
        })
    }

    fn is_end_stream(&self) -> bool {
        match &self.state {
            State::Guest(_) => self.inner.is_end_stream(),
            State::Open(watch) => {
                self.inner.is_end_stream() && (self.seemed_over || watch.why_ended().is_none())
            }
            State::Whole => true,
            State::Cut(..) => false,
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self.state {
            State::Guest(_) | State::Open(_) => self.inner.size_hint(),
            State::Whole => SizeHint::with_exact(0),
            State::Cut(..) => SizeHint::default(),
        }
    }
}

impl Unary {
    /// On the wire, a unary call is a stream of one message. So this is false once a second message
    /// begins, and while the client is silent before or after its first.
    fn follow<D: bytes::Buf, E>(
        &mut self,
        polled: &Poll<Option<Result<Frame<D>, E>>>,
        watch: &mut Watch,
        cx: &mut Context<'_>,
    ) -> bool {
        let Self {
            framing,
            silent_since,
            ..
        } = self;
        let frame = match polled {
            Poll::Pending if framing.position() != Position::InMessage => {
                let silent_since = *silent_since.get_or_insert_with(Instant::now);
                return !watch.has_come(silent_since + SILENCE, cx);
            }
            Poll::Ready(Some(Ok(frame))) => frame,
            _ => return true,
        };
        let mut data = frame.data_ref().map_or(&[][..], |data| data.chunk());
        while let Some(&next) = data.first() {
            if framing.begins_message(next) {
                return false;
            }
            *silent_since = None;
            data.advance(framing.advance(data));
        }
        true
    }
}

impl<B> fmt::Debug for RequestBody<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RequestBody").finish_non_exhaustive()
    }
}
