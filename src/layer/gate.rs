//! The decision about one request, from its head alone.

use std::sync::Arc;

use bytes::Bytes;
use http::{Response, request::Parts};

use super::{
    future::Admission,
    refusal::{self, RefusalHook},
    search::{self, SourceKind},
};
use crate::{
    claims::IdentityClaims,
    error::{AuthError, Cause},
    telemetry,
    verifier::{Check, PendingVerdict, Verdict, Verifier},
};

type Policy = Arc<dyn Fn(&IdentityClaims, &Parts) -> bool + Send + Sync>;

#[derive(Clone)]
pub(super) struct Gate {
    pub(super) verifier: Verifier,
    pub(super) sources: Vec<SourceKind>,
    pub(super) is_optional: bool,
    pub(super) removes_token: bool,
    pub(super) policies: Vec<Policy>,
    pub(super) on_refusal: Option<RefusalHook>,
}

pub(super) enum Decision {
    Pass,
    Refuse(AuthError),
    Wait(PendingVerdict),
}

/// Marks a request let through without a token, to tell it from one that never met the layer.
#[derive(Clone)]
struct Anonymous;

/// The claims that the layer left, or `None` if it let the request through without a token.
#[cfg(any(feature = "axum", feature = "tonic"))]
pub(crate) fn claims_in(
    extensions: &http::Extensions,
) -> Result<Option<IdentityClaims>, AuthError> {
    match extensions.get::<IdentityClaims>() {
        Some(claims) => Ok(Some(claims.clone())),
        None if extensions.get::<Anonymous>().is_some() => Ok(None),
        None => Err(Cause::MissingLayer.into()),
    }
}

/// As [`claims_in`], for a handler that cannot do without them.
#[cfg(any(feature = "axum", feature = "tonic"))]
pub(crate) fn required_claims_in(
    extensions: &http::Extensions,
) -> Result<IdentityClaims, AuthError> {
    claims_in(extensions)?.ok_or(Cause::MissingToken.into())
}

impl Gate {
    pub(super) fn new(verifier: Verifier) -> Self {
        Self {
            verifier,
            sources: vec![SourceKind::Authorization],
            is_optional: false,
            removes_token: false,
            policies: Vec::new(),
            on_refusal: None,
        }
    }

    pub(super) fn decide(&self, request: &mut Parts) -> Decision {
        let verdict = match search::find_token(&self.sources, request) {
            Ok(Some(token)) => match self.check(&token) {
                Check::Decided(verdict) => verdict,
                Check::Waiting(verdict) => return Decision::Wait(verdict),
            },
            Ok(None) if self.is_optional => {
                self.admit_anonymous(request);
                return Decision::Pass;
            }
            Ok(None) => Err(search::explain_absence(&self.sources, request)),
            Err(error) => Err(error),
        };
        match self.admit(verdict, request) {
            Ok(()) => Decision::Pass,
            Err(error) => Decision::Refuse(error),
        }
    }

    pub(super) async fn admit_later(
        self: Arc<Self>,
        verdict: PendingVerdict,
        mut request: Parts,
    ) -> Admission {
        match self.admit(verdict.await, &mut request) {
            Ok(()) => Ok(request),
            Err(error) => Err(self.refuse(error, &request)),
        }
    }

    fn check(&self, text: &[u8]) -> Check {
        match self.verifier.check(text) {
            Check::Decided(Err(cause)) if cause.is_about_form() => match search::unfold(text) {
                Some(token) if token != text => self.verifier.check(token),
                Some(_) => Check::Decided(Err(cause)),
                None => Check::Decided(Err(Cause::AmbiguousToken)),
            },
            check => check,
        }
    }

    /// Applies the policies, and readies the request for the inner service.
    fn admit(&self, verdict: Verdict, request: &mut Parts) -> Result<(), AuthError> {
        let claims = verdict?;
        if !self.policies.iter().all(|allows| allows(&claims, request)) {
            return Err(Cause::Forbidden.into());
        }
        self.remove_token_if_asked(request);
        request.extensions.insert(claims);
        telemetry::accepted();
        Ok(())
    }

    pub(super) fn refuse(&self, error: AuthError, request: &Parts) -> Response<Bytes> {
        telemetry::refused(&error);
        refusal::respond(error, request, self.on_refusal.as_ref())
    }

    /// A preflight repeats the URL, so it may hold a token. That is hidden as usual, but not checked.
    pub(super) fn admit_preflight(&self, request: &mut Parts) {
        drop(search::find_token(&self.sources, request));
        self.admit_anonymous(request);
    }

    fn admit_anonymous(&self, request: &mut Parts) {
        self.remove_token_if_asked(request);
        // Claims from a layer further out have not met this one's audience or policies.
        request.extensions.remove::<IdentityClaims>();
        request.extensions.insert(Anonymous);
        telemetry::anonymous();
    }

    fn remove_token_if_asked(&self, request: &mut Parts) {
        if self.removes_token {
            for source in &self.sources {
                source.remove_token(request);
            }
        }
    }
}
