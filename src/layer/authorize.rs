//! Access rules: what a verified caller may do.

use std::{
    fmt,
    sync::Arc,
    task::{Context, Poll},
};

use http::{Request, Response, request::Parts};
use tower_layer::Layer;
use tower_service::Service;

use super::{
    body::ResponseBody,
    extensions::required_claims_in,
    future::{Admission, Admitted, PendingAdmission, ResponseFuture},
    refusal::{self, RefusalHook},
};
use crate::{claims::IdentityClaims, error::AuthError};

/// Lets a request go on only if an async rule of yours allows it, and puts what the rule returns in
/// the request's extensions.
///
/// One [`Web3AuthLayer`](crate::Web3AuthLayer) verifies the token, and any number of these go inside
/// it. The rule runs on every request, and may ask a database. It refuses with
/// [`AuthError::forbidden`], [`AuthError::revoked`] or [`AuthError::unavailable`].
///
/// ```
/// use std::time::SystemTime;
/// use axum::{Extension, Router, http::request::Parts, routing::get};
/// use tower_web3auth::{AuthError, AuthorizeLayer, IdentityClaims, Web3AuthLayer};
///
/// #[derive(Clone)]
/// struct User {
///     name: String,
///     logged_out_at: SystemTime,
/// }
/// # #[derive(Clone)] struct Database;
/// # impl Database {
/// #     async fn find_or_create(&self, _: tower_web3auth::Address) -> std::io::Result<User> {
/// #         Ok(User { name: String::new(), logged_out_at: SystemTime::UNIX_EPOCH })
/// #     }
/// # }
/// # let db = Database;
///
/// let members = AuthorizeLayer::new(async move |claims: IdentityClaims, _request: &Parts| {
///     let account = claims.account().ok_or_else(AuthError::forbidden)?;
///     let user = db.find_or_create(account).await.map_err(AuthError::unavailable)?;
///     if claims.issued_at() < user.logged_out_at {
///         return Err(AuthError::revoked());
///     }
///     Ok(user)
/// });
/// let app: Router = Router::new()
///     .route("/me", get(async |Extension(user): Extension<User>| user.name))
///     .route_layer(members)
///     .layer(Web3AuthLayer::new("your-client-id")?);
/// # Ok::<(), tower_web3auth::ConfigError>(())
/// ```
///
/// Without claims the rule does not run. A guest is refused with `missing_token`, or with its bad
/// token's error, and a request that never met `Web3AuthLayer` with `missing_layer`. Refusals take
/// the same HTTP or gRPC form as that layer's, and pass through its
/// [`on_refusal`](crate::Web3AuthLayer::on_refusal).
///
/// While the rule runs, the request holds no slot of an inner `ConcurrencyLimit` or `Buffer`. If the
/// caller leaves, the rule is dropped. If it panics, the request fails as when a handler panics.
#[derive(Clone)]
#[must_use]
pub struct AuthorizeLayer(Arc<dyn Fn(Parts) -> PendingAdmission + Send + Sync>);

impl AuthorizeLayer {
    /// A layer for `rule`: an async closure or function that takes `(IdentityClaims, &Parts)` and
    /// returns `Result<T, AuthError>`.
    ///
    /// Write a closure as `async move |claims: IdentityClaims, _: &Parts|`, with both types and with
    /// `async` before the bars. Otherwise the compiler says that an implementation "is not general
    /// enough", or that a "lifetime may not live long enough".
    ///
    /// The rule is cloned for each request, as an Axum handler is, so it can use what it captures.
    pub fn new<R, T>(rule: R) -> Self
    where
        R: for<'a> sealed::Rule<'a, T> + Clone + Send + Sync + 'static,
        T: Clone + Send + Sync + 'static,
    {
        Self(Arc::new(move |request| {
            Box::pin(admit(rule.clone(), request))
        }))
    }
}

async fn admit<T>(rule: impl for<'a> sealed::Rule<'a, T>, mut head: Parts) -> Admission
where
    T: Clone + Send + Sync + 'static,
{
    let allowed = match required_claims_in(&head.extensions) {
        Ok(claims) => rule(claims, &head).await,
        Err(error) => Err(error),
    };
    match allowed {
        Ok(value) => {
            head.extensions.insert(value);
            let ends_streams = None;
            Ok(Admitted { head, ends_streams })
        }
        Err(error) => {
            let hook = head.extensions.get::<RefusalHook>();
            Err(refusal::respond(error, &head, hook))
        }
    }
}

mod sealed {
    use super::{AuthError, IdentityClaims, Parts};

    /// Names the future of an async closure, which `AsyncFnOnce` cannot yet require to be `Send`.
    pub trait Rule<'a, T>: FnOnce(IdentityClaims, &'a Parts) -> Self::Future {
        type Future: Future<Output = Result<T, AuthError>> + Send;
    }

    impl<'a, T, R, F> Rule<'a, T> for R
    where
        R: FnOnce(IdentityClaims, &'a Parts) -> F,
        F: Future<Output = Result<T, AuthError>> + Send,
    {
        type Future = F;
    }
}

impl<S> Layer<S> for AuthorizeLayer {
    type Service = Authorize<S>;

    fn layer(&self, inner: S) -> Authorize<S> {
        let layer = self.clone();
        Authorize { inner, layer }
    }
}

impl fmt::Debug for AuthorizeLayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AuthorizeLayer").finish_non_exhaustive()
    }
}

/// The service that [`AuthorizeLayer`] makes. The inner service must be `Clone`.
#[derive(Clone, Debug)]
pub struct Authorize<S> {
    inner: S,
    layer: AuthorizeLayer,
}

impl<S, ReqBody, ResBody> Service<Request<ReqBody>> for Authorize<S>
where
    S: Service<Request<ReqBody>, Response = Response<ResBody>> + Clone,
{
    type Response = Response<ResponseBody<ResBody>>;
    type Error = S::Error;
    type Future = ResponseFuture<S, ReqBody>;

    /// Passes back pressure on, though the slot is given back while the rule runs.
    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request<ReqBody>) -> Self::Future {
        let (head, body) = request.into_parts();
        ResponseFuture::waiting((self.layer.0)(head), &mut self.inner, body)
    }
}
