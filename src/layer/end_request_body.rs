use std::task::{Context, Poll};

use http::{Request, Response};
use http_body::Body;
use tower_layer::Layer;
use tower_service::Service;

use super::{
    body::ResponseBody,
    extensions::Guest,
    future::{Duties, ResponseFuture},
    login::{Hold, RequestBody},
    refusal,
};
use crate::{
    claims::IdentityClaims,
    error::{Cause, wire},
    telemetry,
};

/// Makes a request's body of any type fail as soon as its login has ended, even at an expiry.
///
/// The other layers [end Axum's and Tonic's request bodies](crate::Web3AuthLayer#when-the-login-ends)
/// by themselves, and let an upload outlast its token. Add this one inside them for an upload that must
/// stop at expiry too, or for a body that they cannot wrap, such as Hyper's `Incoming`:
///
/// ```
/// use http::{Request, Response};
/// use http_body_util::BodyExt as _;
/// use hyper::body::Incoming;
/// use tower::{BoxError, ServiceBuilder};
/// use tower_web3auth::{EndRequestBodyLayer, RequestBody, Web3AuthLayer};
///
/// async fn store(request: Request<RequestBody<Incoming>>) -> Result<Response<String>, BoxError> {
///     let file = request.into_body().collect().await?.to_bytes();
///     Ok(Response::new(format!("{} bytes", file.len())))
/// }
///
/// let service = ServiceBuilder::new()
///     .layer((Web3AuthLayer::new("your-client-id")?, EndRequestBodyLayer::new()))
///     .service_fn(store);
/// # Ok::<(), tower_web3auth::ConfigError>(())
/// ```
///
/// [`RequestBody`] says what the handler then gets. Outside a `Web3AuthLayer`, this layer refuses every
/// request with `missing_layer`, and logs the mistake.
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
#[non_exhaustive]
pub struct EndRequestBodyLayer {}

impl EndRequestBodyLayer {
    /// The layer, which has no settings.
    pub const fn new() -> Self {
        Self {}
    }
}

impl<S> Layer<S> for EndRequestBodyLayer {
    type Service = EndRequestBody<S>;

    fn layer(&self, inner: S) -> EndRequestBody<S> {
        EndRequestBody { inner }
    }
}

/// The service that [`EndRequestBodyLayer`] makes. The inner service must be `Clone`, and take a
/// [`RequestBody`].
#[derive(Clone, Debug)]
pub struct EndRequestBody<S> {
    inner: S,
}

impl<S, ReqBody, ResBody> Service<Request<ReqBody>> for EndRequestBody<S>
where
    S: Service<Request<RequestBody<ReqBody>>, Response = Response<ResBody>> + Clone,
    ReqBody: Body + 'static,
{
    type Response = Response<ResponseBody<ResBody>>;
    type Error = S::Error;
    type Future = ResponseFuture<S, RequestBody<ReqBody>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request<ReqBody>) -> Self::Future {
        let (mut head, body) = request.into_parts();
        let claims = match (
            head.extensions.get::<IdentityClaims>(),
            head.extensions.get(),
        ) {
            (Some(claims), _) => Some(claims.clone()),
            // A layer that let the request in still ends it, as it ends the response.
            (None, Some(Guest::Unverified(_, former) | Guest::Refused(_, former))) => {
                former.clone()
            }
            (None, None) => {
                // Frees the slot that `poll_ready` reserved.
                self.inner = self.inner.clone();
                let error = telemetry::misused(Cause::Mistake(&wire::BODY_LAYER_OUTSIDE).into());
                return ResponseFuture::refused(refusal::respond(error, &head, None));
            }
        };
        let hold = claims.map(|mut claims| Hold::on(&mut claims));
        let body = RequestBody::strict(body, hold, &mut head.extensions);
        let future = self.inner.call(Request::from_parts(head, body));
        ResponseFuture::passed(future, Duties::default())
    }
}
