//! What the layer leaves in a request for rules, extractors and handlers to read.

use http::Extensions;

use crate::{
    claims::IdentityClaims,
    error::{AuthError, Cause},
    telemetry,
};

/// Marks a request that was let through without claims, to tell it from one that never met the
/// layer. Its error is the refusal for whatever cannot do without them. Any claims that it had before
/// are kept for their login.
#[derive(Clone)]
pub(super) enum Guest {
    /// It has no good token.
    Unverified(AuthError, Option<IdentityClaims>),
    /// A rule refused it, so no later layer may give it claims.
    Refused(AuthError, Option<IdentityClaims>),
}

/// Takes the claims out, so that whatever needs them refuses with `error`. A rule's refusal stays.
pub(super) fn make_guest(extensions: &mut Extensions, error: AuthError) {
    if !matches!(extensions.get(), Some(Guest::Refused(..))) {
        let former = take_claims(extensions);
        extensions.insert(Guest::Unverified(error, former));
    }
}

/// As [`make_guest`], for a rule's refusal.
pub(super) fn make_refused(extensions: &mut Extensions, error: AuthError) {
    let former = take_claims(extensions);
    extensions.insert(Guest::Refused(error, former));
}

/// Removes what the layers have left, and returns the last claims that they gave.
#[inline]
pub(super) fn take_claims(extensions: &mut Extensions) -> Option<IdentityClaims> {
    let former = extensions.remove().and_then(|guest| match guest {
        Guest::Unverified(_, former) | Guest::Refused(_, former) => former,
    });
    extensions.remove().or(former)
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
    Err(match extensions.get() {
        Some(Guest::Unverified(error, _) | Guest::Refused(error, _)) => error.clone(),
        None => telemetry::misused(Cause::MissingLayer.into()),
    })
}
