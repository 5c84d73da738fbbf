use std::{
    fmt, mem,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use http::{Request, Response, header, request::Parts};
use pin_project::pin_project;
use tower_service::Service;

use super::{body::ResponseBody, caching::Caching, stream::StreamEnd};
use crate::claims::IdentityClaims;

/// A request that may go on, or its refusal.
pub(super) type Admission = Result<(Parts, ResponseDuties), Box<Response<Bytes>>>;
type PendingAdmission = Pin<Box<dyn Future<Output = Admission> + Send>>;

/// What is to be done to the response of a request that was let in.
#[derive(Default)]
pub(super) struct ResponseDuties {
    /// The login whose end is to end a response stream.
    pub(super) end_stream_with: Option<IdentityClaims>,
    pub(super) caching: Caching,
}

impl ResponseDuties {
    #[inline(never)]
    fn carry_out<B>(self, mut response: Response<B>) -> Response<ResponseBody<B>> {
        self.caching.mark(response.headers_mut());
        let (claims, headers) = (self.end_stream_with, response.headers());
        if let Some(end) = claims.clone().and_then(|c| StreamEnd::new(headers, c)) {
            return response.map(|body| ResponseBody::ending(body, end));
        }
        // A body may wait on an outer rule's claims, which do not keep an inner rule's extensions.
        let kept = claims.filter(|claims| claims.rechecks().is_some_and(|r| r.is_nested()));
        response.map(|body| ResponseBody::inner(body, kept))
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
    Passed(#[pin] F, ResponseDuties),
    Preflight(#[pin] F),
    // The other arms are boxed, so that they do not make every future larger to move.
    Refused(Box<Response<Bytes>>),
    Deciding(PendingAdmission, Box<(S, B)>),
    Done,
}

impl<S: Service<Request<B>>, B> ResponseFuture<S, B> {
    pub(super) fn passed(future: S::Future, duties: ResponseDuties) -> Self {
        let state = State::Passed(future, duties);
        Self { state }
    }

    pub(super) fn preflight(future: S::Future) -> Self {
        let state = State::Preflight(future);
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
{
    type Output = Result<Response<ResponseBody<ResBody>>, S::Error>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut state = self.project().state;
        loop {
            let admission = match state.as_mut().project() {
                StateProjection::Passed(future, duties) => {
                    let response = ready!(future.poll(cx))?;
                    #[cfg(feature = "tonic")]
                    let response = with_error_of_status(response);
                    if duties.end_stream_with.is_none() && duties.caching == Caching::default() {
                        return Poll::Ready(Ok(response.map(|b| ResponseBody::inner(b, None))));
                    }
                    return Poll::Ready(Ok(mem::take(duties).carry_out(response)));
                }
                StateProjection::Preflight(future) => return future.poll(cx).map_ok(without_body),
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
                        inner.call(Request::from_parts(head, body)),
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
fn with_error_of_status<B>(mut response: Response<B>) -> Response<B> {
    use std::error::Error;

    let Some(status) = response.extensions().get::<tonic::Status>() else {
        return response;
    };
    // A request body's error is wrapped by each body type that it has passed through.
    let mut sources = std::iter::successors(status.source(), |&error| error.source());
    if let Some(error) = sources.find_map(|s| s.downcast_ref::<crate::error::AuthError>().cloned())
    {
        response.extensions_mut().insert(error);
    }
    response
}

/// Anyone can send a preflight, and a handler that ignores the method would answer it in full.
fn without_body<B>(mut response: Response<B>) -> Response<ResponseBody<B>> {
    response.headers_mut().remove(header::CONTENT_LENGTH);
    response.map(|_| ResponseBody::default())
}

impl<S: Service<Request<B>>, B> fmt::Debug for ResponseFuture<S, B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}
