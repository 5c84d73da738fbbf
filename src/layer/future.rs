use std::{
    fmt,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use http::{Request, Response, header, request::Parts};
use pin_project::pin_project;
use tower_service::Service;

use super::{body::ResponseBody, stream::StreamEnd};
use crate::claims::IdentityClaims;

/// A request that may go on, or its refusal.
pub(super) type Admission = Result<Admitted, Box<Response<Bytes>>>;
pub(super) type PendingAdmission = Pin<Box<dyn Future<Output = Admission> + Send>>;

pub(super) struct Admitted {
    pub(super) head: Parts,
    /// The claims at whose expiry a response stream is to end.
    pub(super) ends_streams: Option<IdentityClaims>,
}

/// The response future of [`Web3Auth`](crate::Web3Auth) and [`Authorize`](crate::Authorize).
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
    Passed(#[pin] F, Option<IdentityClaims>),
    Preflight(#[pin] F),
    // The other arms are boxed, so that they do not make every future larger to move.
    Refused(Box<Response<Bytes>>),
    Deciding(PendingAdmission, Box<(S, B)>),
    Readying(Box<(S, B, Admitted)>),
    Done,
}

/// Gives back what `poll_ready` reserved, which belongs to that very instance and to no clone.
pub(super) fn release_slot<S: Clone>(service: &mut S) {
    *service = service.clone();
}

impl<S: Service<Request<B>>, B> ResponseFuture<S, B> {
    pub(super) fn passed(future: S::Future, ends_streams: Option<IdentityClaims>) -> Self {
        let state = State::Passed(future, ends_streams);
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

    /// Holds no slot of `inner` while it waits, and waits for one anew once it is admitted.
    pub(super) fn waiting(admission: PendingAdmission, inner: &mut S, body: B) -> Self
    where
        S: Clone,
    {
        release_slot(inner);
        let state = State::Deciding(admission, Box::new((inner.clone(), body)));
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
                StateProjection::Passed(future, ends_streams) => {
                    let response = ready!(future.poll(cx))?;
                    #[cfg(feature = "tonic")]
                    let response = with_error_of_status(response);
                    return Poll::Ready(Ok(match ends_streams.take() {
                        Some(claims) => ending_at_expiry(response, claims),
                        None => response.map(ResponseBody::inner),
                    }));
                }
                StateProjection::Preflight(future) => return future.poll(cx).map_ok(without_body),
                StateProjection::Deciding(admission, _) => {
                    Some(ready!(admission.as_mut().poll(cx)))
                }
                StateProjection::Readying(waiting) => {
                    ready!(waiting.0.poll_ready(cx))?;
                    None
                }
                StateProjection::Refused(_) | StateProjection::Done => None,
            };
            let next = match (state.as_mut().project_replace(State::Done), admission) {
                (OwnedState::Refused(response), _) => {
                    return Poll::Ready(Ok(response.map(ResponseBody::refusal)));
                }
                (_, Some(Err(response))) => State::Refused(response),
                (OwnedState::Deciding(_, waiting), Some(Ok(admitted))) => {
                    let (inner, body) = *waiting;
                    State::Readying(Box::new((inner, body, admitted)))
                }
                (OwnedState::Readying(waiting), _) => {
                    let (mut inner, body, Admitted { head, ends_streams }) = *waiting;
                    State::Passed(inner.call(Request::from_parts(head, body)), ends_streams)
                }
                _ => panic!("ResponseFuture polled after completion"),
            };
            state.set(next);
        }
    }
}

#[inline(never)]
fn ending_at_expiry<B>(response: Response<B>, claims: IdentityClaims) -> Response<ResponseBody<B>> {
    match StreamEnd::new(response.headers(), &claims) {
        Some(end) => response.map(|body| ResponseBody::ending(body, end)),
        None => response.map(ResponseBody::inner),
    }
}

/// Tonic builds the response to a handler's error, and keeps only the `Status` in it.
#[cfg(feature = "tonic")]
fn with_error_of_status<B>(mut response: Response<B>) -> Response<B> {
    use std::error::Error;

    let source = response
        .extensions()
        .get::<tonic::Status>()
        .and_then(Error::source);
    if let Some(error) = source.and_then(|s| s.downcast_ref::<crate::error::AuthError>().cloned()) {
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
