//! Claims and owned wallets as extractors, and errors as responses.

use std::str::FromStr;

use axum::{
    body::Body,
    extract::{
        FromRequestParts, OptionalFromRequestParts, RawPathParams,
        rejection::RawPathParamsRejection,
    },
    response::{IntoResponse, Response},
};
use http::request::Parts;

use crate::{
    claims::{IdentityClaims, Ownable, Owned},
    error::{AuthError, Cause, WalletError},
    layer::extensions::{claims_in, required_claims_in},
    telemetry,
};

/// Rejects a guest with 401 `missing_token` or its bad token's error, and rejects with 500
/// `missing_layer` if the route is not behind the layer.
impl<S: Sync> FromRequestParts<S> for IdentityClaims {
    type Rejection = AuthError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, AuthError> {
        required_claims_in(&parts.extensions)
    }
}

/// `None` for a guest. A route that is not behind the layer is still rejected,
/// or every user would silently be a guest there.
impl<S: Sync> OptionalFromRequestParts<S> for IdentityClaims {
    type Rejection = AuthError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Option<Self>, AuthError> {
        claims_in(&parts.extensions)
    }
}

/// Reads the path parameter `address`, among any others, and requires that the caller holds it.
///
/// Rejects as [`IdentityClaims`] does, with 400 `malformed_wallet` for text that is no `A`, and with
/// 403 `wallet_not_owned`. A route that does not have exactly one such parameter gets 500
/// `missing_path_parameter`.
impl<S, A> FromRequestParts<S> for Owned<A>
where
    S: Send + Sync,
    A: Ownable<Address = A> + FromStr<Err = WalletError>,
{
    type Rejection = AuthError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, AuthError> {
        let claims = required_claims_in(&parts.extensions)?;
        let parameters = RawPathParams::from_request_parts(parts, state).await;
        if let Err(RawPathParamsRejection::InvalidUtf8InPathParam(_)) = parameters {
            return Err(WalletError::malformed("the path is not UTF-8").into());
        }
        let mut named = parameters
            .iter()
            .flatten()
            .filter(|(name, _)| *name == "address");
        // With two, as from nested routers, the handler might act on the one that was not checked.
        let (Some((_, text)), None) = (named.next(), named.next()) else {
            return Err(telemetry::misused(Cause::MissingPathParameter.into()));
        };
        Ok(claims.require_owned(text.parse::<A>()?)?)
    }
}

impl IntoResponse for AuthError {
    fn into_response(self) -> Response {
        self.to_response().map(Body::from)
    }
}

impl IntoResponse for WalletError {
    fn into_response(self) -> Response {
        self.to_response().map(Body::from)
    }
}
