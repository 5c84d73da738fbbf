use std::{
    fmt, mem,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use http::{Request, Response, header, request::Parts};
use pin_project::pin_project;
use tower_service::Service;

use super::{
    body::ResponseBody,
    caching::Caching,
    login::{Handshake, Hold},
};

/// A request that may go on, or its refusal.
pub(super) type Admission = Result<(Parts, Duties), Box<Response<Bytes>>>;
type PendingAdmission = Pin<Box<dyn Future<Output = Admission> + Send>>;

/// What is to be done about a request that was let in.
#[derive(Default)]
pub(super) struct Duties {
    /// The login with which its bodies end.
    pub(super) hold: Option<Hold>,
    pub(super) handshake: Option<Box<Handshake>>,
    pub(super) caching: Option<Caching>,
}

impl Duties {
    #[inline]
    pub(super) fn request<B: 'static>(&self, head: Parts, mut body: B) -> Request<B> {
        if let Some(hold) = &self.hold {
            hold.watch_request(&head.headers, &mut body);
        }
        Request::from_parts(head, body)
    }

    #[inline]
    fn response<B>(self, response: Response<B>) -> Response<ResponseBody<B>> {
        let (mut head, body) = response.into_parts();
        #[cfg(feature = "tonic")]
        add_error_of_status(&mut head.extensions);
        if let Some(handshake) = self.handshake {
            handshake.finish(head.status);
        }
        let body = ResponseBody::new(body, &head.headers, self.hold);
        if let Some(caching) = self.caching {
            caching.mark(&mut head.headers);
        }
        Response::from_parts(head, body)
    }
}

/// The response future of [`Web3Auth`](crate::Web3Auth) and of this crate's other services.
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct ResponseFuture<S, B>
where
    S: Service<Request<B>>,
{
    #[pin]
    state: State<S::Future, S, B>,
}

#[pin_project(project = StateProjection, project_replace = OwnedState)]
enum State<F, S, B> {
    Passed(#[pin] F, Duties),
    Preflight(#[pin] F, Caching),
    // The other arms are boxed, so that they do not make every future larger to move.
    Refused(Box<Response<Bytes>>),
    Deciding(PendingAdmission, Box<(S, B)>),
    Done,
}

impl<S: Service<Request<B>>, B> ResponseFuture<S, B> {
    pub(super) fn passed(future: S::Future, duties: Duties) -> Self {
        let state = State::Passed(future, duties);
        Self { state }
    }

    pub(super) fn preflight(future: S::Future, caching: Caching) -> Self {
        let state = State::Preflight(future, caching);
        Self { state }
    }

    pub(super) fn refused(response: Box<Response<Bytes>>) -> Self {
        let state = State::Refused(response);
        Self { state }
    }

    /// Takes `inner` itself along, since what `poll_ready` reserved belongs to it and to no clone.
    pub(super) fn waiting(admission: PendingAdmission, inner: &mut S, body: B) -> Self
    where
        S: Clone,
    {
        let ready = mem::replace(inner, inner.clone());
        let state = State::Deciding(admission, Box::new((ready, body)));
        Self { state }
    }
}

impl<S, B, ResBody> Future for ResponseFuture<S, B>
where
    S: Service<Request<B>, Response = Response<ResBody>>,
    B: 'static,
{
    type Output = Result<Response<ResponseBody<ResBody>>, S::Error>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut state = self.project().state;
        loop {
            let admission = match state.as_mut().project() {
                StateProjection::Passed(future, duties) => {
                    let response = ready!(future.poll(cx))?;
                    return Poll::Ready(Ok(mem::take(duties).response(response)));
                }
                StateProjection::Preflight(future, caching) => {
                    return future
                        .poll(cx)
                        .map_ok(|response| without_body(response, caching));
                }
                StateProjection::Deciding(admission, _) => {
                    Some(ready!(admission.as_mut().poll(cx)))
                }
                StateProjection::Refused(_) | StateProjection::Done => None,
            };
            match (state.as_mut().project_replace(State::Done), admission) {
                (OwnedState::Refused(response), _) | (_, Some(Err(response))) => {
                    return Poll::Ready(Ok(response.map(ResponseBody::refusal)));
                }
                (OwnedState::Deciding(_, waiting), Some(Ok((head, duties)))) => {
                    let (mut inner, body) = *waiting;
                    state.set(State::Passed(
                        inner.call(duties.request(head, body)),
                        duties,
                    ));
                }
                _ => panic!("ResponseFuture polled after completion"),
            }
        }
    }
}

/// Tonic builds the response to a handler's error, and keeps only the `Status` in it.
#[cfg(feature = "tonic")]
fn add_error_of_status(extensions: &mut http::Extensions) {
    use std::error::Error;

    let source = extensions.get().and_then(tonic::Status::source);
    // A request body's error is wrapped by each body type that it has passed through.
    let mut sources = std::iter::successors(source, |&error| error.source());
    if let Some(error) = sources.find_map(|s| s.downcast_ref::<crate::error::AuthError>().cloned())
    {
        extensions.insert(error);
    }
}

/// Anyone can send a preflight, and a handler that ignores the method would answer it in full.
fn without_body<B>(mut response: Response<B>, caching: &Caching) -> Response<ResponseBody<B>> {
    caching.mark(response.headers_mut());
    response.headers_mut().remove(header::CONTENT_LENGTH);
    response.map(|_| ResponseBody::default())
}

impl<S: Service<Request<B>>, B> fmt::Debug for ResponseFuture<S, B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}
