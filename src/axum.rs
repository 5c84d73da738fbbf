//! Claims and owned wallets as extractors, and errors as responses.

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
    wallet::AnyCase,
};

/// Rejects a guest with 401 `missing_token`, or with the error of the bad token that the guest
/// sent. If the route is not behind the layer, it rejects with 500 `missing_layer`.
impl<S: Sync> FromRequestParts<S> for IdentityClaims {
    type Rejection = AuthError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, AuthError> {
        required_claims_in(&parts.extensions)
    }
}

/// Gives `None` for a guest. If the route is not behind the layer, it still rejects with 500
/// `missing_layer`, since otherwise every user would silently be a guest there.
impl<S: Sync> OptionalFromRequestParts<S> for IdentityClaims {
    type Rejection = AuthError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Option<Self>, AuthError> {
        claims_in(&parts.extensions)
    }
}

/// Reads the path parameter named `address`, and requires that the caller holds that address. The
/// route may have other parameters too, and they are not checked. The token proves the address, so
/// hex in any case passes, even if that is not its checksum.
///
/// It first rejects whatever the [`IdentityClaims`] extractor rejects. Then text that does not
/// parse as `A` gets 400 `malformed_wallet`, and someone else's address gets 403
/// `wallet_not_owned`. A route that does not have exactly one `address` parameter gets 500
/// `missing_path_parameter`.
impl<S, A> FromRequestParts<S> for Owned<A>
where
    S: Send + Sync,
    A: Ownable<Address = A> + AnyCase,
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
        let text = match (named.next(), named.count()) {
            (Some((_, text)), 0) => text,
            (first, others) => {
                let found = usize::from(first.is_some()) + others;
                return Err(telemetry::misused(
                    Cause::MissingPathParameter { found }.into(),
                ));
            }
        };
        Ok(claims.require_owned(A::parse_any_case(text)?)?)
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
