use std::{
    fmt,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use http::{Request, Response, header, request::Parts};
use pin_project::pin_project;
use tower_service::Service;

use super::body::ResponseBody;

/// The request's head, ready for the inner service, or its refusal.
pub(super) type Admission = Result<Parts, Response<Bytes>>;

/// The response future of [`Web3Auth`](crate::Web3Auth).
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
    Passed(#[pin] F),
    Preflight(#[pin] F),
    // The other arms are boxed, so that they do not make every future larger to move.
    Refused(Box<Response<Bytes>>),
    Deciding(Pin<Box<dyn Future<Output = Admission> + Send>>, Box<(S, B)>),
    Readying(Box<(S, Request<B>)>),
    Done,
}

/// Gives back what `poll_ready` reserved, which belongs to that very instance and to no clone.
pub(super) fn release_slot<S: Clone>(service: &mut S) {
    *service = service.clone();
}

impl<S: Service<Request<B>>, B> ResponseFuture<S, B> {
    pub(super) fn passed(future: S::Future) -> Self {
        let state = State::Passed(future);
        Self { state }
    }

    pub(super) fn preflight(future: S::Future) -> Self {
        let state = State::Preflight(future);
        Self { state }
    }

    pub(super) fn refused(response: Response<Bytes>) -> Self {
        let state = State::Refused(Box::new(response));
        Self { state }
    }

    /// Holds no slot of `inner` while it waits, and waits for one anew once it is admitted.
    pub(super) fn waiting(
        admission: impl Future<Output = Admission> + Send + 'static,
        inner: &mut S,
        body: B,
    ) -> Self
    where
        S: Clone,
    {
        release_slot(inner);
        let state = State::Deciding(Box::pin(admission), Box::new((inner.clone(), body)));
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
                StateProjection::Passed(future) => {
                    return future.poll(cx).map_ok(|r| r.map(ResponseBody::inner));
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
                (_, Some(Err(response))) => State::Refused(Box::new(response)),
                (OwnedState::Deciding(_, waiting), Some(Ok(head))) => {
                    let (inner, body) = *waiting;
                    State::Readying(Box::new((inner, Request::from_parts(head, body))))
                }
                (OwnedState::Readying(waiting), _) => {
                    let (mut inner, request) = *waiting;
                    State::Passed(inner.call(request))
                }
                _ => panic!("ResponseFuture polled after completion"),
            };
            state.set(next);
        }
    }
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
