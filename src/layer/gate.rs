//! The decision about one request, from its head alone.

use std::sync::Arc;

use bytes::Bytes;
use http::{Response, request::Parts};

use super::{
    extensions::Guest,
    future::{Admission, Admitted},
    refusal::{self, RefusalHook},
    search::{self, SourceKind},
};
use crate::{
    claims::IdentityClaims,
    error::{Cause, Mistake},
    telemetry,
    verifier::{Check, PendingVerdict, UnderFlood, Verdict, Verifier},
};

type Policy = Arc<dyn Fn(&IdentityClaims, &Parts) -> bool + Send + Sync>;

#[derive(Clone)]
pub(super) struct Gate {
    pub(super) verifier: Verifier,
    pub(super) sources: Vec<SourceKind>,
    pub(super) guests: Guests,
    pub(super) removes_token: bool,
    pub(super) ends_streams: bool,
    pub(super) policies: Vec<Policy>,
    pub(super) on_refusal: Option<RefusalHook>,
}

/// Who is let through without claims. Each lets in more than the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Guests {
    Nobody,
    WithoutToken,
    WithBadToken,
}

pub(super) enum Decision {
    /// With the claims at whose expiry a response stream is to end, if it is.
    Pass(Option<IdentityClaims>),
    Refuse(Box<Response<Bytes>>),
    Wait(PendingVerdict),
}

impl Gate {
    pub(super) fn new(verifier: Verifier) -> Self {
        Self {
            verifier,
            sources: vec![SourceKind::Authorization],
            guests: Guests::Nobody,
            removes_token: false,
            ends_streams: false,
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
            Ok(None) => Err(search::explain_absence(&self.sources, request)),
            Err(cause) => Err(cause),
        };
        match self.admit(verdict, request) {
            Ok(ends_streams) => Decision::Pass(ends_streams),
            Err(response) => Decision::Refuse(response),
        }
    }

    pub(super) async fn admit_later(
        self: Arc<Self>,
        verdict: PendingVerdict,
        mut head: Parts,
    ) -> Admission {
        let ends_streams = self.admit(verdict.await, &mut head)?;
        Ok(Admitted { head, ends_streams })
    }

    /// A preflight repeats the URL, so it may hold a token. That is hidden as usual, but not checked.
    pub(super) fn admit_preflight(&self, request: &mut Parts) {
        drop(search::find_token(&self.sources, request));
        self.admit_guest(Cause::MissingToken, request);
    }

    fn check(&self, text: &[u8]) -> Check {
        let check = |token| self.verifier.check(token, UnderFlood::TakeTurns);
        match check(text) {
            Check::Decided(Err(cause)) if cause.is_about_form() => match search::unfold(text) {
                Some(token) if token != text => check(token),
                Some(_) => Check::Decided(Err(cause)),
                None => Check::Decided(Err(Cause::AmbiguousToken)),
            },
            other => other,
        }
    }

    /// Applies the policies, and readies the request for the inner service.
    fn admit(
        &self,
        verdict: Verdict,
        request: &mut Parts,
    ) -> Result<Option<IdentityClaims>, Box<Response<Bytes>>> {
        let cause = match verdict {
            Ok(claims) if self.policies.iter().all(|allows| allows(&claims, request)) => {
                let ends_streams = self.ends_streams.then(|| claims.clone());
                self.prepare(request);
                request.extensions.insert(claims);
                telemetry::accepted();
                return Ok(ends_streams);
            }
            Ok(_) => Cause::Forbidden,
            Err(cause) if self.takes_for_a_guest(&cause) => {
                self.admit_guest(cause, request);
                return Ok(None);
            }
            Err(cause) => cause,
        };
        Err(refusal::respond(
            cause.into(),
            request,
            self.on_refusal.as_ref(),
        ))
    }

    fn takes_for_a_guest(&self, cause: &Cause) -> bool {
        match cause {
            Cause::MissingToken | Cause::Mistake(Mistake::NoBearer) => {
                self.guests >= Guests::WithoutToken
            }
            // The token may be good, and its user must not be shown a guest's page.
            Cause::KeysUnavailable { .. } => false,
            _ => self.guests == Guests::WithBadToken,
        }
    }

    fn admit_guest(&self, cause: Cause, request: &mut Parts) {
        self.prepare(request);
        // Claims from a layer further out have not met this one's audience or policies.
        request.extensions.remove::<IdentityClaims>();
        telemetry::anonymous(&cause);
        request.extensions.insert(Guest(cause));
    }

    fn prepare(&self, request: &mut Parts) {
        if self.removes_token {
            for source in &self.sources {
                source.remove_token(request);
            }
        }
        if let Some(hook) = &self.on_refusal {
            request.extensions.insert(hook.clone());
        }
    }
}
