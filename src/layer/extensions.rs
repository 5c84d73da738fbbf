//! What the layer leaves in a request for rules, extractors and handlers to read.

use http::Extensions;

use crate::{
    claims::IdentityClaims,
    error::{AuthError, Cause},
    telemetry,
};

/// Marks a request that was let through without claims, to tell it from one that never met the
/// layer. It holds the refusal for whatever cannot do without them.
#[derive(Clone)]
pub(super) struct Guest(pub(super) Cause);

/// The claims that the layer left, or `None` for a guest.
#[cfg(feature = "axum")]
pub(crate) fn claims_in(extensions: &Extensions) -> Result<Option<IdentityClaims>, AuthError> {
    match required_claims_in(extensions) {
        Err(_) if extensions.get::<Guest>().is_some() => Ok(None),
        claims => claims.map(Some),
    }
}

pub(crate) fn required_claims_in(extensions: &Extensions) -> Result<IdentityClaims, AuthError> {
    if let Some(claims) = extensions.get::<IdentityClaims>() {
        return Ok(claims.clone());
    }
    Err(match extensions.get::<Guest>() {
        Some(Guest(cause)) => cause.clone().into(),
        None => telemetry::misused(Cause::MissingLayer.into()),
    })
}
