//! Claims as an extractor, and errors as responses.

use axum::{
    body::Body,
    extract::{FromRequestParts, OptionalFromRequestParts},
    response::{IntoResponse, Response},
};
use http::request::Parts;

use crate::{
    claims::IdentityClaims,
    error::{AuthError, WalletError},
    layer::{claims_in, required_claims_in},
};

/// Rejects with 401 `missing_token` if an optional layer let the request through without one, and
/// with 500 `missing_layer` if the route is not behind the layer.
impl<S: Sync> FromRequestParts<S> for IdentityClaims {
    type Rejection = AuthError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, AuthError> {
        required_claims_in(&parts.extensions)
    }
}

/// `None` for a request without a token. A route that is not behind the layer is still rejected,
/// or every user would silently be a guest there.
impl<S: Sync> OptionalFromRequestParts<S> for IdentityClaims {
    type Rejection = AuthError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Option<Self>, AuthError> {
        claims_in(&parts.extensions)
    }
}

impl IntoResponse for AuthError {
    fn into_response(self) -> Response {
        let mut response = self.to_response().map(Body::from);
        response.extensions_mut().insert(self);
        response
    }
}

impl IntoResponse for WalletError {
    fn into_response(self) -> Response {
        self.to_response().map(Body::from)
    }
}
