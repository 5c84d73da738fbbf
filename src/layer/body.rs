use std::{
    fmt, mem,
    pin::Pin,
    task::{Context, Poll},
};

use bytes::{Buf, Bytes};
use http::{
    HeaderMap,
    header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE},
};
use http_body::{Body, Frame, SizeHint};
use pin_project::pin_project;

use super::{
    framing,
    login::{BoxError, Hold, Watch, login_ended},
    stream::{Polled, Step, StreamEnd},
};
use crate::{error::AuthError, host::Instant};

/// The response body of [`Web3Auth`](crate::Web3Auth) and of this crate's other services: the
/// inner service's, or a refusal's. It ends at its trailers, whatever the inner body would still yield.
///
/// It yields `Bytes` whatever the inner body yields, and copies nothing if that is `Bytes` too. Its
/// errors are boxed, and those of the inner body can be had back with `downcast`. The default is
/// empty, for outer layers that make responses of their own.
///
/// # When the login ends
///
/// While the login is good, no byte, frame or trailer is changed. A body of known length is never
/// cut. Any other ends by its content type:
///
/// | Content type | Ends with |
/// |---|---|
/// | gRPC and gRPC-Web | the error's gRPC status |
/// | `application/connect+*` | an end-of-stream message with the error's code |
/// | `multipart/mixed`, for GraphQL | a last part with an error, whose `extensions.code` is ours |
/// | any other `multipart/mixed` | no closing delimiter, which marks it as incomplete |
/// | `text/event-stream` | the end of the body |
/// | anything else, such as NDJSON or a download | an error, which breaks off the transfer; an expiry first gives it five minutes |
///
/// The streams in the first five rows stop between two messages:
///
/// - A message that has begun gets five minutes to finish, after which the body fails. An event begins
///   with its first `data` field, and a part with its content. What a server sends ahead of those, such
///   as `retry:`, `id:` or a part's headers, does not keep the stream open.
/// - So a stream can stop after the `id` of an event that never comes. A browser's `EventSource`
///   ignores that `id`, but `fetch-event-source` keeps it, and would resume after the event that it
///   missed. For such clients, send each event's `id` after its `data`.
/// - A gRPC or Connect reply with fewer than two messages may be unary, and its caller should get
///   the result of work that was done. So it may still send its first message, and ends once it has
///   been silent for a second. That also ends a proxied unary call whose server sends the headers
///   and is then that silent.
/// - Some GraphQL servers send the delimiter that ends a part only when they have the next part. So
///   a part that is silent for a second, after a line break or a `}`, counts as whole. A reply that
///   pauses just before its closing delimiter gets our error after its last part.
/// - If the body fails after the login has ended, as a proxied one does whose request was cut, the
///   client gets the refusal wherever its protocol has room for one. Any other error is passed on.
/// - A stream that is compressed already hides its messages, and so does a multipart reply that names
///   no boundary. Such a body fails at once, or after a second for gRPC and Connect. So put
///   `CompressionLayer` outside these layers, and in a proxy, do not pass `Accept-Encoding` on.
///
/// # Which multipart replies count as GraphQL
///
/// The first row that matches the parameters of the reply's content type decides. If your server
/// matches none, add `subscriptionSpec=1.0` or `deferSpec=20220824` to its content type.
///
/// | Parameter | Sent by | Beside `errors`, the last part has |
/// |---|---|---|
/// | `subscriptionSpec` | Apollo Router | `"payload": null` |
/// | `deferSpec` or `incrementalSpec` | Apollo Router and Apollo Server | `"hasNext": false` |
/// | `boundary=graphql` | async-graphql, for subscriptions | `"payload": null` |
/// | `boundary="-"` | GraphQL Yoga | `"hasNext": false` |
///
/// # Limits
///
/// - Server-sent events have no form for errors. A browser's `EventSource` reconnects and is then
///   refused, but a client that does not reconnect, such as urql, takes the stream for complete. If your
///   stream has a natural end, mark that with a last event of your own.
/// - The client of a multipart reply that is not GraphQL must require the closing delimiter.
/// - HTTP/1.0 cannot mark a reply of unknown length as broken, so have a proxy speak HTTP/1.1.
/// - A stream that your handler ends keeps its own ending. If you stop one with
///   `take_until(claims.ended())`, the client can see a success, so leave that to the layer.
#[pin_project]
pub struct ResponseBody<B> {
    #[pin]
    inner: Option<B>,
    state: State,
}

enum State {
    Unwatched,
    /// Since this time. Whether its length is known can be asked only once it is read.
    Unread(Hold, Instant),
    Watched(Box<StreamEnd>),
    /// There is no inner body, and only this is left to send.
    Last(Bytes),
    Failed(Box<AuthError>),
}

impl<B> ResponseBody<B> {
    /// A body with these headers, which ends with the login of `hold`.
    #[inline]
    pub(super) fn new(inner: B, headers: &HeaderMap, mut hold: Option<Hold>) -> Self {
        // A response has few headers, so one pass takes less time than a lookup for each name.
        let (mut content_type, mut is_plain) = (None, true);
        for (name, value) in headers {
            match *name {
                CONTENT_TYPE => content_type = content_type.or(Some(value)),
                CONTENT_ENCODING => is_plain &= value.as_bytes().eq_ignore_ascii_case(b"identity"),
                // A gRPC status among the headers is the whole reply.
                _ if name == CONTENT_LENGTH || name.as_str() == "grpc-status" => hold = None,
                _ => {}
            }
        }
        let state = match hold {
            None => State::Unwatched,
            Some(hold) => {
                match content_type.and_then(|name| framing::of_response(name, is_plain)) {
                    None => State::Unread(hold, Instant::now()),
                    Some(framing) => {
                        let watch = Watch::new(hold, Some(Instant::now()));
                        State::Watched(StreamEnd::of_messages(framing, watch))
                    }
                }
            }
        };
        let inner = Some(inner);
        Self { inner, state }
    }

    pub(super) fn refusal(bytes: Bytes) -> Self {
        let state = State::Last(bytes);
        Self { inner: None, state }
    }

    /// The inner body, while its hints hold.
    fn uncut(&self) -> Option<&B> {
        let has_cut = matches!(&self.state, State::Watched(end) if end.has_cut());
        self.inner.as_ref().filter(|_| !has_cut)
    }
}

impl<B: Body<Error: Into<BoxError>>> Body for ResponseBody<B> {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled<BoxError> {
        let mut this = self.project();
        let Some(body) = this.inner.as_mut().as_pin_mut() else {
            return Poll::Ready(match this.state {
                State::Failed(why) => Some(Err(login_ended(AuthError::clone(why)))),
                State::Last(bytes) if !bytes.is_empty() => Some(Ok(Frame::data(mem::take(bytes)))),
                _ => None,
            });
        };
        if let State::Unread(..) = this.state
            && let State::Unread(hold, since) = mem::replace(this.state, State::Unwatched)
            && body.size_hint().exact().is_none()
        {
            *this.state = State::Watched(StreamEnd::of_transfer(Watch::new(hold, Some(since))));
        }
        let step = match this.state {
            State::Watched(end) => end.step(body.size_hint(), cx, |cx| poll_bytes(body, cx)),
            _ => Step::Inner(poll_bytes(body, cx)),
        };
        let over = State::Last(Bytes::new());
        let (last, state) = match step {
            // Tonic turns a stream's error into trailers, and then goes on with its later messages.
            Step::Inner(Poll::Ready(Some(Ok(frame)))) if frame.is_trailers() => {
                (Some(Ok(frame)), over)
            }
            Step::Inner(Poll::Ready(None)) => (None, over),
            Step::Inner(polled) => return polled.map_err(Into::into),
            Step::End(last) => (last.map(Ok), over),
            Step::Fail(why) => (
                Some(Err(login_ended(why.clone()))),
                State::Failed(Box::new(why)),
            ),
        };
        this.inner.set(None);
        *this.state = state;
        Poll::Ready(last)
    }

    fn is_end_stream(&self) -> bool {
        match &self.state {
            State::Last(bytes) => bytes.is_empty(),
            _ => self.uncut().is_some_and(B::is_end_stream),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.state {
            State::Last(bytes) => SizeHint::with_exact(bytes.len() as u64),
            _ => self.uncut().map(B::size_hint).unwrap_or_default(),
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
