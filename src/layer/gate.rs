//! The decision about one request, from its head alone.

use std::sync::Arc;

use bytes::Bytes;
use http::{Extensions, HeaderValue, Response, request::Parts};

use super::{
    caching::Caching,
    extensions::{Guest, make_guest, take_claims},
    future::{Admission, Duties},
    login::{self, Handshake, Hold, Login, Repeat, Running},
    refusal::{self, RefusalHook},
    search::{self, Place},
};
use crate::{
    claims::IdentityClaims,
    error::{AuthError, Cause},
    telemetry,
    verifier::{Check, PendingVerdict, UnderFlood, Verdict, Verifier},
};

type Policy = Arc<dyn Fn(&IdentityClaims, &Parts) -> bool + Send + Sync>;

#[derive(Clone)]
pub(super) struct Gate {
    pub(super) verifier: Verifier,
    pub(super) places: Vec<Place>,
    pub(super) caching: Caching,
    pub(super) trusted_origins: Vec<HeaderValue>,
    pub(super) guests: Guests,
    pub(super) removes_token: bool,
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

/// What is owed to a request that may go on, or else its refusal.
type Outcome = Result<Duties, Box<Response<Bytes>>>;

pub(super) enum Decision {
    Made(Outcome),
    Wait(PendingVerdict),
}

impl Gate {
    pub(super) fn new(verifier: Verifier) -> Self {
        let places = vec![Place::Authorization];
        Self {
            verifier,
            caching: Caching::of(&places),
            places,
            trusted_origins: Vec::new(),
            guests: Guests::Nobody,
            removes_token: false,
            policies: Vec::new(),
            on_refusal: None,
        }
    }

    pub(super) fn decide(self: &Arc<Self>, request: &mut Parts) -> Decision {
        let foreign = search::foreign_origin(&self.places, &self.trusted_origins, request);
        let check = match search::find_token(&self.places, foreign.is_none(), request) {
            Ok(Some(token)) => self.check(&token),
            Ok(None) => match search::find_last_resort(&self.places, foreign, request) {
                Ok(token) => self.check(&token),
                Err(cause) => Check::Decided(Err(cause)),
            },
            Err(cause) => Check::Decided(Err(cause)),
        };
        match check {
            Check::Decided(verdict) => Decision::Made(self.conclude(verdict, request)),
            Check::Waiting(verdict) => Decision::Wait(verdict),
        }
    }

    pub(super) async fn decide_later(
        self: Arc<Self>,
        verdict: PendingVerdict,
        mut head: Parts,
    ) -> Admission {
        let duties = self.conclude(verdict.await, &mut head)?;
        Ok((head, duties))
    }

    /// For a token that came after the request. No guest gets in this way.
    pub(super) async fn admit(
        self: &Arc<Self>,
        token: &str,
        head: &mut Parts,
    ) -> Result<IdentityClaims, AuthError> {
        let token = token.trim().as_bytes();
        let token = search::bearer_token(token).unwrap_or(token);
        let was_refused = matches!(head.extensions.get(), Some(Guest::Refused(..)));
        let mut earlier = take_claims(&mut head.extensions);
        if let Some(other) = earlier.take_if(|claims| was_refused || claims.token() != token) {
            login::remove_values(&other, &mut head.extensions);
        }
        // An earlier login must not outlast a failed or cancelled attempt at another.
        let waiting = Guest::Unverified(Cause::MissingToken.into(), earlier.clone());
        head.extensions.insert(waiting);
        let verdict = self.check(token).verdict().await;
        take_claims(&mut head.extensions);
        let admitted = verdict.and_then(|mut claims| {
            claims.attach_as(earlier.as_ref());
            Hold::for_good(&mut claims);
            // A socket may admit its token for each of its messages, which must not add a check each time.
            match login::has_passed(&claims, &(self.clone() as _), true) {
                true => self.ask_policies(&claims, head)?,
                false => self.apply_policies(&mut claims, earlier.is_some(), head)?,
            }
            self.let_in(claims.clone(), head);
            Ok(claims)
        });
        admitted.map_err(AuthError::from).inspect_err(|error| {
            telemetry::refused(error);
            earlier.inspect(|claims| login::remove_values(claims, &mut head.extensions));
            make_guest(&mut head.extensions, error.clone());
        })
    }

    /// A preflight repeats the URL, so it may hold a token. That is hidden as usual, but not checked.
    pub(super) fn admit_preflight(&self, request: &mut Parts) {
        drop(search::find_token(&self.places, false, request));
        search::take_out_of_urls(&self.places, request);
        self.let_in_as_guest(Cause::MissingToken.into(), request);
    }

    #[inline]
    fn check(&self, text: &[u8]) -> Check {
        // Changed in place, since moving it out of a `match` costs every request a copy.
        let mut check = self.verifier.check(text, UnderFlood::TakeTurns);
        if matches!(&check, Check::Decided(Err(cause)) if cause.is_about_form()) {
            match search::unfold(text) {
                Some(token) if token == text => {}
                Some(token) => check = self.verifier.check(token, UnderFlood::TakeTurns),
                None => check = Check::Decided(Err(Cause::AmbiguousToken)),
            }
        }
        check
    }

    #[inline]
    fn conclude(self: &Arc<Self>, verdict: Verdict, request: &mut Parts) -> Outcome {
        search::take_out_of_urls(&self.places, request);
        let earlier = match request.extensions.get() {
            None => request.extensions.get(),
            Some(Guest::Unverified(_, former)) => request.extensions.get().or(former.as_ref()),
            Some(Guest::Refused(error, _)) => {
                return self.turn_away(error.clone(), self.guests > Guests::Nobody, request);
            }
        };
        let error = AuthError::from(match verdict {
            Ok(mut claims) => {
                // Verifying a request a second time must not shed the checks that it has passed.
                claims.attach_as(earlier);
                let is_second = earlier.is_some();
                let hold = Hold::on(&mut claims);
                match self.apply_policies(&mut claims, is_second, request) {
                    Ok(()) => {
                        if request.extensions.remove::<Guest>().is_some() {
                            hold.watch_guests_body(&mut request.extensions);
                        }
                        self.let_in(claims, request);
                        return Ok(Duties {
                            handshake: Handshake::intercept(request, &hold),
                            hold: Some(hold),
                            caching: Some(self.caching.clone()),
                        });
                    }
                    Err(cause) => cause,
                }
            }
            Err(cause) => cause,
        });
        let is_guest = self.takes_for_a_guest(&error);
        self.turn_away(error, is_guest, request)
    }

    /// Also has them rechecked, and with them the key of a request's second token.
    #[inline]
    fn apply_policies(
        self: &Arc<Self>,
        claims: &mut IdentityClaims,
        is_second: bool,
        request: &Parts,
    ) -> Result<(), Cause> {
        let is_first = |login: Arc<Login>| login.began_with(claims);
        if self.policies.is_empty() && (!is_second || Login::of(claims).is_some_and(is_first)) {
            return Ok(());
        }
        self.ask_policies(claims, request)?;
        let repeat = Repeat::on(request, claims);
        login::note_pass(claims, self.clone(), repeat, None);
        Ok(())
    }

    fn ask_policies(&self, claims: &IdentityClaims, request: &Parts) -> Result<(), Cause> {
        let is_allowed = self.policies.iter().all(|allows| allows(claims, request));
        is_allowed.then_some(()).ok_or(Cause::Forbidden)
    }

    /// Refuses the request, unless it may go on as a guest's.
    fn turn_away(&self, error: AuthError, is_guest: bool, request: &mut Parts) -> Outcome {
        if !is_guest {
            let mut response = refusal::respond(error, request, self.on_refusal.as_ref());
            self.caching.vary(response.headers_mut(), false);
            return Err(response);
        }
        self.let_in_as_guest(error, request);
        Ok(Duties {
            caching: Some(self.caching.clone()),
            ..Duties::default()
        })
    }

    fn takes_for_a_guest(&self, error: &AuthError) -> bool {
        match error.cause() {
            Cause::Forbidden => false,
            // The token may be good, and its user must not be shown a guest's page.
            _ if error.is_servers_fault() => false,
            _ if error.code() == "missing_token" => self.guests >= Guests::WithoutToken,
            _ => self.guests == Guests::WithBadToken,
        }
    }

    #[inline]
    fn let_in(&self, claims: IdentityClaims, request: &mut Parts) {
        self.prepare(Some(&claims), request);
        telemetry::accepted();
        request.extensions.insert(claims);
    }

    fn let_in_as_guest(&self, error: AuthError, request: &mut Parts) {
        self.prepare(None, request);
        telemetry::anonymous(&error);
        // Claims from a layer further out have not met this one's audience or policies.
        make_guest(&mut request.extensions, error);
    }

    #[inline]
    fn prepare(&self, claims: Option<&IdentityClaims>, request: &mut Parts) {
        if self.removes_token {
            search::remove_token(&self.places, claims.map(IdentityClaims::token), request);
        }
        if let Some(hook) = &self.on_refusal {
            request.extensions.insert(hook.clone());
        }
    }
}

impl login::Check for Gate {
    fn run<'a>(
        &'a self,
        claims: IdentityClaims,
        head: &'a mut Parts,
        _: Option<&'a mut Extensions>,
    ) -> Running<'a> {
        Box::pin(async move {
            claims.facts().check_key_again().await?;
            Ok(self.ask_policies(&claims, head)?)
        })
    }
}
