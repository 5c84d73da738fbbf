//! The checks in order. The cheap ones come first, so an expired or foreign token costs no
//! signature check or fetch.

use std::{pin::Pin, sync::Arc, time::SystemTime};

use super::{Inner, Verifier, cache::Test, turns};
use crate::{
    claims::{Grant, IdentityClaims, ProfileDraft},
    crypto::Signature,
    error::{Cause, SignatureHint},
    issuer::Issuer,
    keys::{
        read::key::{Key, KeySet},
        source::KeySource,
    },
    telemetry,
    token::Token,
};

pub(crate) type Verdict = Result<IdentityClaims, Cause>;
pub(crate) type PendingVerdict = Pin<Box<dyn Future<Output = Verdict> + Send>>;

pub(crate) enum Check {
    Decided(Verdict),
    Waiting(PendingVerdict),
}

/// What a token that needs a signature check does while forgeries are flooding in.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum UnderFlood {
    TakeTurns,
    /// For `verify`, which may be called from code that blocks the runtime that calls the turns.
    CheckAtOnce,
}

/// A token that has passed every check but that of its signature.
struct Candidate<'a> {
    text: &'a [u8],
    token: &'a Token<'a>,
    signature: &'a Signature,
    profile: ProfileDraft<'a>,
    grant: Grant,
}

impl Verifier {
    /// Decides without waiting whenever the keys are at hand, unless the token must take its turn.
    pub(crate) fn check(&self, text: &[u8], under_flood: UnderFlood) -> Check {
        let inner = &*self.0;
        let now = inner.rules.clock.now();
        let is_trusted = |grant: &_, key: &_| inner.keys_of(grant).trusts(key, now);
        let recalled = inner.recall(text, now, is_trusted);
        match recalled.or_else(|| inner.check_at_once(text, now, under_flood).transpose()) {
            Some(verdict) => Check::Decided(verdict),
            None => {
                let (inner, text) = (Arc::clone(&self.0), text.to_vec());
                let waiting = async move { inner.check_waiting(&text, under_flood).await };
                Check::Waiting(Box::pin(waiting))
            }
        }
    }
}

impl Inner {
    fn recall(&self, text: &[u8], now: SystemTime, is_trusted: impl Test) -> Option<Verdict> {
        let claims = self
            .cache
            .as_ref()?
            .get(text, is_trusted, self.is_dead(now))?;
        let in_time = self.rules.check_times(&claims.grant().times, now);
        Some(in_time.map(|()| claims))
    }

    /// `None` if the token must wait.
    #[inline(never)]
    fn check_at_once(
        &self,
        text: &[u8],
        now: SystemTime,
        under_flood: UnderFlood,
    ) -> Result<Option<IdentityClaims>, Cause> {
        let token = Token::parse(text)?;
        let candidate = self.check_rules(text, &token, now)?;
        match self
            .keys_of(&candidate.grant)
            .at_hand(&token, now)
            .transpose()?
        {
            Some(keys) if !self.needs_a_turn(under_flood) => {
                self.check_signature(candidate, &keys, now).map(Some)
            }
            _ => Ok(None),
        }
    }

    async fn check_waiting(&self, text: &[u8], under_flood: UnderFlood) -> Verdict {
        if self.needs_a_turn(under_flood) {
            turns::wait_for_a_turn().await;
        }
        let token = Token::parse(text)?;
        let candidate = self.check_rules(text, &token, self.rules.clock.now())?;
        let keys = self.keys_of(&candidate.grant).wait_for(&token).await;
        // Meanwhile the token may have expired, or another request may have verified it.
        let now = self.rules.clock.now();
        self.rules.check_times(&candidate.grant.times, now)?;
        let keys = keys?;
        let recalled = self.recall(text, now, |_: &_, key: &_| keys.holds(key));
        recalled.unwrap_or_else(|| self.check_signature(candidate, &keys, now))
    }

    fn needs_a_turn(&self, under_flood: UnderFlood) -> bool {
        under_flood == UnderFlood::TakeTurns && self.forgeries.is_flooded()
    }

    fn check_rules<'a>(
        &self,
        text: &'a [u8],
        token: &'a Token<'a>,
        now: SystemTime,
    ) -> Result<Candidate<'a>, Cause> {
        let mut profile = ProfileDraft::default();
        let registered = token.registered_claims(|name, json| profile.note(name, json))?;
        let grant = self.rules.check(token, registered, now)?;
        // No key can make another length verify, so it must not cost a fetch.
        let signature = token.signature[..].try_into();
        Ok(Candidate {
            text,
            token,
            signature: signature.map_err(|_| Cause::BadSignature(None))?,
            profile,
            grant,
        })
    }

    fn check_signature(&self, candidate: Candidate<'_>, keys: &KeySet, now: SystemTime) -> Verdict {
        let Candidate { token, grant, .. } = candidate;
        let is_fixed = matches!(self.keys_of(&grant), KeySource::Fixed(_));
        let kid = token.kid.as_deref();
        telemetry::signature_checked();
        let mut named = keys.named(kid.filter(|_| !is_fixed));
        let Some(key) = named.find(|key| key.verifies(token.signed_bytes, candidate.signature))
        else {
            self.forgeries.count_one();
            let hint = is_fixed.then(|| hint_for_fixed(keys, kid, grant.scope.issuer));
            return Err(Cause::BadSignature(hint));
        };
        let claims = IdentityClaims::new(grant, &candidate.profile, candidate.text);
        if let Some(cache) = &self.cache {
            cache.insert(&claims, key, self.is_dead(now));
        }
        Ok(claims)
    }

    /// Tells a cached token that would now be refused, and so should make way for another.
    fn is_dead(&self, now: SystemTime) -> impl Test {
        move |grant: &Grant, key: &Arc<Key>| {
            self.rules.check_times(&grant.times, now).is_err()
                || self.keys_of(grant).has_withdrawn(key)
        }
    }

    fn keys_of(&self, grant: &Grant) -> &KeySource {
        &self.rules.issuers[grant.scope.signer].keys
    }
}

/// With fetched keys a bad signature is the token's fault. With pasted ones it may be the key's.
fn hint_for_fixed(keys: &KeySet, kid: Option<&str>, issuer: Issuer) -> SignatureHint {
    match keys.passed_over_as(kid) {
        Some(entry) => SignatureHint::PassedOver(entry.to_string()),
        None if issuer == Issuer::Unified => SignatureHint::KeyIsNotForV11,
        None => SignatureHint::KeyMayBeOutdated,
    }
}
