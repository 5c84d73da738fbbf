//! The checks in order. The cheap ones come first, so an expired or foreign token costs no
//! signature check or fetch.

use std::{
    mem,
    ops::Range,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll, Waker},
    time::SystemTime,
};

use super::{Inner, Verifier};
use crate::{
    claims::{IdentityClaims, Provenance, TokenFacts},
    crypto::{self, Signature},
    error::{Cause, Excerpt, SignatureHint},
    issuer::Issuer,
    keys::read::key::{Key, KeySet},
    telemetry,
    token::{Times, Token},
};

pub(crate) type Verdict = Result<IdentityClaims, Cause>;
pub(crate) type PendingVerdict = Pin<Box<dyn Future<Output = Verdict> + Send>>;

pub(crate) enum Check {
    Decided(Verdict),
    Waiting(PendingVerdict),
}

impl Check {
    pub(crate) async fn verdict(self) -> Verdict {
        match self {
            Self::Decided(verdict) => verdict,
            Self::Waiting(verdict) => verdict.await,
        }
    }
}

/// What a token that needs a signature check does while forgeries are flooding in.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum UnderFlood {
    TakeTurns,
    /// For `verify`, which promises to wait for nothing but keys.
    CheckAtOnce,
}

/// A token that has passed every check but that of its signature.
struct Candidate {
    provenance: Arc<Provenance>,
    times: Times,
    wallets: Range<u16>,
    kid: Option<String>,
    /// How much of the token's text the signature covers.
    signed_bytes: usize,
    signature: Signature,
}

impl Verifier {
    /// Decides at once, unless the token must wait for keys, for its turn, or for WebCrypto.
    pub(crate) fn check(&self, text: &[u8], under_flood: UnderFlood) -> Check {
        let inner = &*self.0;
        let now = inner.requirements.clock.now();
        let is_trusted = |facts: &TokenFacts| facts.provenance.keys.trusts(&facts.key, now);
        match inner.recall(text, now, is_trusted) {
            Some(verdict) => Check::Decided(verdict),
            None => {
                let check = self.check_new(text, now, under_flood);
                check.unwrap_or_else(|cause| Check::Decided(Err(cause)))
            }
        }
    }

    #[inline(never)]
    fn check_new(
        &self,
        text: &[u8],
        now: SystemTime,
        under_flood: UnderFlood,
    ) -> Result<Check, Cause> {
        let inner = &*self.0;
        let candidate = inner.check_requirements(text, now)?;
        let source = &candidate.provenance.keys;
        if let Some(keys) = source.at_hand(candidate.kid.as_deref(), now).transpose()?
            && !crypto::CHECK_WAITS
            && !inner.needs_a_turn(under_flood)
            && let Poll::Ready(key) = poll_once(inner.find_signer(&candidate, text, &keys))
        {
            return Ok(Check::Decided(Ok(inner.accept(candidate, text, key?, now))));
        }
        let (inner, text) = (Arc::clone(&self.0), text.to_vec());
        let waiting = async move { inner.check_waiting(candidate, &text, under_flood).await };
        Ok(Check::Waiting(Box::pin(waiting)))
    }
}

impl Inner {
    fn recall(
        &self,
        text: &[u8],
        now: SystemTime,
        is_trusted: impl Fn(&TokenFacts) -> bool,
    ) -> Option<Verdict> {
        let claims = self.cache.as_ref()?.get(text, is_trusted)?;
        let in_time = self.requirements.check_times(&claims.facts().times, now);
        Some(in_time.map(|()| claims))
    }

    /// During each wait, the signature check included, the token may expire, its key may be withdrawn, or another request may
    /// verify it.
    async fn check_waiting(
        &self,
        candidate: Candidate,
        text: &[u8],
        under_flood: UnderFlood,
    ) -> Verdict {
        let source = &candidate.provenance.keys;
        let mut keys = source.wait_for(candidate.kid.as_deref()).await;
        let mut may_take_a_turn = true;
        let held = loop {
            let now = self.time_if_valid(&candidate)?;
            let held = keys?;
            if let Some(verdict) = self.recall(text, now, |facts| held.holds(&facts.key)) {
                return verdict;
            }
            if !(mem::take(&mut may_take_a_turn) && self.needs_a_turn(under_flood)) {
                break held;
            }
            self.turns.wait().await;
            keys = self.keys_after_a_wait(&candidate, &held);
        };
        let key = self.find_signer(&candidate, text, &held).await?;
        let now = self.time_if_valid(&candidate)?;
        if !self.keys_after_a_wait(&candidate, &held)?.holds(key) {
            let kid = Excerpt::new(candidate.kid.as_deref().unwrap_or_default());
            return Err(Cause::UnknownKey { kid });
        }
        Ok(self.accept(candidate, text, key, now))
    }

    fn time_if_valid(&self, candidate: &Candidate) -> Result<SystemTime, Cause> {
        let now = self.requirements.clock.now();
        self.requirements.check_times(&candidate.times, now)?;
        Ok(now)
    }

    /// Starts no second wait: if a fetch is due, what is left of `held` serves.
    fn keys_after_a_wait(&self, candidate: &Candidate, held: &KeySet) -> Result<KeySet, Cause> {
        let (source, now) = (&candidate.provenance.keys, self.requirements.clock.now());
        let at_hand = source.at_hand(candidate.kid.as_deref(), now);
        at_hand.unwrap_or_else(|| {
            let kept = held.keys.iter().filter(|key| !source.has_withdrawn(key));
            let keys = kept.cloned().collect();
            Ok(KeySet {
                keys,
                ..held.clone()
            })
        })
    }

    fn needs_a_turn(&self, under_flood: UnderFlood) -> bool {
        under_flood == UnderFlood::TakeTurns && self.forgeries.is_flooded()
    }

    fn check_requirements(&self, text: &[u8], now: SystemTime) -> Result<Candidate, Cause> {
        let token = Token::parse(text)?;
        let claims = token.claims()?;
        let provenance = self.requirements.check(&token, &claims, now);
        Ok(Candidate {
            provenance: provenance.inspect_err(|cause| self.warn_of_wrong_settings(cause))?,
            times: claims.times,
            wallets: claims.wallets,
            signature: *token.signature()?,
            signed_bytes: token.signed_bytes.len(),
            kid: token.kid,
        })
    }

    async fn find_signer<'k>(
        &self,
        candidate: &Candidate,
        text: &[u8],
        keys: &'k KeySet,
    ) -> Result<&'k Arc<Key>, Cause> {
        let kid = candidate.kid.as_deref();
        let is_fixed = candidate.provenance.keys.fetched().is_none();
        telemetry::signature_checked();
        for key in keys.named(kid.filter(|_| !is_fixed)) {
            let answer = key
                .verifies(&text[..candidate.signed_bytes], &candidate.signature)
                .await;
            let answer = answer.inspect_err(telemetry::cannot_check_signatures);
            if answer.map_err(|fault| Cause::SignatureUnchecked(fault.to_string()))? {
                return Ok(key);
            }
        }
        self.forgeries.count_one();
        let hint = is_fixed.then(|| hint_for_fixed(keys, kid, candidate.provenance.issuer));
        Err(Cause::BadSignature(hint))
    }

    /// For a token whose signature `key` has verified.
    fn accept(
        &self,
        candidate: Candidate,
        text: &[u8],
        key: &Arc<Key>,
        now: SystemTime,
    ) -> IdentityClaims {
        self.has_accepted.get_or_init(|| ());
        let key = Arc::clone(key);
        let facts = TokenFacts::new(
            candidate.provenance,
            candidate.times,
            key,
            candidate.wallets,
        );
        let claims = IdentityClaims::new(Arc::new(facts), text);
        if let Some(cache) = &self.cache {
            cache.insert(&claims, |facts| self.is_dead(facts, now));
        }
        claims
    }

    fn warn_of_wrong_settings(&self, cause: &Cause) {
        let is_for_someone_else = matches!(
            cause,
            Cause::WrongAudience { .. } | Cause::UntrustedIssuer { .. }
        );
        if is_for_someone_else && self.has_accepted.get().is_none() {
            telemetry::nothing_accepted_yet(cause);
        }
    }

    /// Whether a cached token would now be refused, and so should make way for another.
    fn is_dead(&self, facts: &TokenFacts, now: SystemTime) -> bool {
        self.requirements.check_times(&facts.times, now).is_err()
            || facts.provenance.keys.has_withdrawn(&facts.key)
    }
}

fn poll_once<F: Future>(future: F) -> Poll<F::Output> {
    pin!(future).poll(&mut Context::from_waker(Waker::noop()))
}

/// With fetched keys a bad signature is the token's fault. With pasted ones it may be the key's.
fn hint_for_fixed(keys: &KeySet, kid: Option<&str>, issuer: Issuer) -> SignatureHint {
    match keys.passed_over_as(kid) {
        Some(entry) => SignatureHint::PassedOver(entry.to_string()),
        None if issuer == Issuer::Unified => SignatureHint::KeyIsNotForV11,
        None => SignatureHint::KeyMayBeOutdated,
    }
}
