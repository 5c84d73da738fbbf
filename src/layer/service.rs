use std::{
    fmt,
    sync::Arc,
    task::{Context, Poll},
};

use http::{Request, Response};
use tower_service::Service;

use super::{
    body::ResponseBody,
    future::ResponseFuture,
    gate::{Decision, Gate},
};

/// The service that [`Web3AuthLayer`](crate::Web3AuthLayer) makes.
///
/// It is ready when the inner service is, and a request keeps what `poll_ready` reserved for it
/// until the inner service is called. The inner service must be `Clone`, so that a request that
/// waits can take it along; put one that is not behind `tower::buffer::Buffer`.
#[derive(Clone)]
pub struct Web3Auth<S> {
    pub(super) inner: S,
    pub(super) gate: Arc<Gate>,
}

impl<S> Web3Auth<S> {
    pub(super) fn new(inner: S, gate: Arc<Gate>) -> Self {
        Self { inner, gate }
    }
}

impl<S, ReqBody, ResBody> Service<Request<ReqBody>> for Web3Auth<S>
where
    S: Service<Request<ReqBody>, Response = Response<ResBody>> + Clone,
    ReqBody: 'static,
{
    type Response = Response<ResponseBody<ResBody>>;
    type Error = S::Error;
    type Future = ResponseFuture<S, ReqBody>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request<ReqBody>) -> Self::Future {
        let (mut head, body) = request.into_parts();
        match self.gate.decide(&mut head) {
            Decision::Made(Ok(duties)) => {
                ResponseFuture::passed(self.inner.call(duties.request(head, body)), duties)
            }
            Decision::Made(Err(response)) => {
                // Otherwise an idle connection would keep the slot that its refused request reserved.
                self.inner = self.inner.clone();
                ResponseFuture::refused(response)
            }
            Decision::Wait(verdict) => {
                let admission = Arc::clone(&self.gate).decide_later(verdict, head);
                ResponseFuture::waiting(Box::pin(admission), &mut self.inner, body)
            }
        }
    }
}

impl<S: fmt::Debug> fmt::Debug for Web3Auth<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Web3Auth")
            .field("inner", &self.inner)
            .finish_non_exhaustive()
    }
}
