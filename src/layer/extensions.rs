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
struct Guest(AuthError);

/// Takes the claims out, so that whatever needs them refuses with `error`.
pub(super) fn make_guest(extensions: &mut Extensions, error: AuthError) {
    extensions.remove::<IdentityClaims>();
    extensions.insert(Guest(error));
}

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
        Some(Guest(error)) => error.clone(),
        None => telemetry::misused(Cause::MissingLayer.into()),
    })
}
