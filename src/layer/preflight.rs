//! The opt-in for CORS preflights. It has types of its own because it must ask whether a request
//! has a body, which the layer otherwise need not know to be one.

use std::task::{Context, Poll};

use http::{Method, Request, Response, header};
use http_body::Body;
use tower_layer::Layer;
use tower_service::Service;

use super::{body::ResponseBody, future::ResponseFuture, layer::Web3AuthLayer, service::Web3Auth};

/// # CORS preflights
impl Web3AuthLayer {
    /// Lets CORS preflights through, without claims, for a `CorsLayer` that must sit further in.
    /// Call it last. Prefer `CorsLayer` outermost, where pages can read refusals too.
    ///
    /// A preflight is an `OPTIONS` request with `Origin` and `Access-Control-Request-Method`, and
    /// with no `Authorization`, `Upgrade` or body. Only the status and headers of its response are
    /// sent. Keep this layer outside any that wraps request bodies, which can hide an empty one.
    ///
    /// **Anyone can send one.** Unless a CORS layer answers it before any rule, it runs any handler that
    /// ignores the method and takes no claims, such as a proxy, a fallback or a gRPC stream.
    pub fn allow_preflight(self) -> AllowPreflightLayer {
        AllowPreflightLayer(self)
    }
}

/// A [`Web3AuthLayer`] that lets CORS preflights through, from
/// [`allow_preflight`](Web3AuthLayer::allow_preflight).
#[derive(Clone, Debug)]
#[must_use]
pub struct AllowPreflightLayer(Web3AuthLayer);

/// The service that [`AllowPreflightLayer`] makes.
#[derive(Clone, Debug)]
pub struct AllowPreflight<S>(Web3Auth<S>);

impl<S> Layer<S> for AllowPreflightLayer {
    type Service = AllowPreflight<S>;

    fn layer(&self, inner: S) -> AllowPreflight<S> {
        AllowPreflight(self.0.layer(inner))
    }
}

impl<S, ReqBody, ResBody> Service<Request<ReqBody>> for AllowPreflight<S>
where
    S: Service<Request<ReqBody>, Response = Response<ResBody>> + Clone,
    ReqBody: Body + 'static,
{
    type Response = Response<ResponseBody<ResBody>>;
    type Error = S::Error;
    type Future = ResponseFuture<S, ReqBody>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.0.poll_ready(cx)
    }

    fn call(&mut self, request: Request<ReqBody>) -> Self::Future {
        if !is_preflight(&request) {
            return self.0.call(request);
        }
        let (mut head, body) = request.into_parts();
        self.0.gate.admit_preflight(&mut head);
        let future = self.0.inner.call(Request::from_parts(head, body));
        ResponseFuture::preflight(future, self.0.gate.caching.clone())
    }
}

fn is_preflight(request: &Request<impl Body>) -> bool {
    let headers = request.headers();
    request.method() == Method::OPTIONS
        && headers.contains_key(header::ORIGIN)
        && headers.contains_key(header::ACCESS_CONTROL_REQUEST_METHOD)
        && !headers.contains_key(header::AUTHORIZATION)
        && !headers.contains_key(header::UPGRADE)
        // HTTP/2 need not declare a body, and Tonic runs a call whatever its method.
        && request.body().is_end_stream()
}
