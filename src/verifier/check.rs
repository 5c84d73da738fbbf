//! The checks in order. The cheap ones come first, so an expired or foreign token costs no
//! signature check or fetch.

use std::{pin::Pin, sync::Arc, time::SystemTime};

use super::{Inner, Verifier};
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

/// A token that has passed every check but that of its signature.
struct Candidate<'a> {
    text: &'a [u8],
    token: &'a Token<'a>,
    signature: &'a Signature,
    profile: ProfileDraft<'a>,
    grant: Grant,
}

impl Verifier {
    /// Decides without waiting whenever the keys are at hand.
    pub(crate) fn check(&self, text: &[u8]) -> Check {
        let inner = &*self.0;
        let now = inner.rules.clock.now();
        let trusts = |signer, key: &_| inner.keys_of(signer).trusts(key, now);
        let at_once = inner.recall(text, now, trusts);
        match at_once.or_else(|| inner.check_at_once(text, now).transpose()) {
            Some(verdict) => Check::Decided(verdict),
            None => {
                let (inner, text) = (Arc::clone(&self.0), text.to_vec());
                Check::Waiting(Box::pin(async move { inner.check_waiting(&text).await }))
            }
        }
    }
}

impl Inner {
    fn recall(
        &self,
        text: &[u8],
        now: SystemTime,
        trusts: impl Fn(usize, &Arc<Key>) -> bool,
    ) -> Option<Verdict> {
        let claims = self.cache.as_ref()?.get(text, trusts)?;
        Some(self.rules.check_times(claims.times(), now).map(|()| claims))
    }

    /// `None` if the token must wait.
    #[inline(never)]
    fn check_at_once(&self, text: &[u8], now: SystemTime) -> Result<Option<IdentityClaims>, Cause> {
        let token = Token::parse(text)?;
        let candidate = self.check_rules(text, &token, now)?;
        match self
            .keys_of(candidate.grant.scope.signer)
            .at_hand(&token, now)
        {
            Some(keys) => self.check_signature(candidate, &keys?).map(Some),
            None => Ok(None),
        }
    }

    async fn check_waiting(&self, text: &[u8]) -> Verdict {
        let token = Token::parse(text)?;
        let candidate = self.check_rules(text, &token, self.rules.clock.now())?;
        let keys = self
            .keys_of(candidate.grant.scope.signer)
            .wait_for(&token)
            .await;
        // Meanwhile the token may have expired, or another request may have verified it.
        let now = self.rules.clock.now();
        self.rules.check_times(&candidate.grant.times, now)?;
        let keys = keys?;
        let recalled = self.recall(text, now, |_, key| keys.holds(key));
        recalled.unwrap_or_else(|| self.check_signature(candidate, &keys))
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

    fn check_signature(&self, candidate: Candidate<'_>, keys: &KeySet) -> Verdict {
        let (token, signer) = (candidate.token, candidate.grant.scope.signer);
        let is_fixed = matches!(self.keys_of(signer), KeySource::Fixed(_));
        let kid = token.kid.as_deref();
        telemetry::signature_checked();
        let mut named = keys.named(kid.filter(|_| !is_fixed));
        let Some(key) = named.find(|key| key.verifies(token.signed_bytes, candidate.signature))
        else {
            let hint = is_fixed.then(|| hint_for_fixed(keys, kid, candidate.grant.scope.issuer));
            return Err(Cause::BadSignature(hint));
        };
        let claims = IdentityClaims::new(candidate.grant, &candidate.profile, candidate.text);
        if let Some(cache) = &self.cache {
            cache.insert(&claims, Arc::clone(key), signer);
        }
        Ok(claims)
    }

    fn keys_of(&self, signer: usize) -> &KeySource {
        &self.rules.issuers[signer].keys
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
