//! Verified tokens, so that a repeat costs no signature check.
//!
//! Every verified token is remembered by its digest, in under a quarter of the token's own size.
//! Hashing is the slowest part of such a hit, so a token that comes back soon after its last request
//! is also kept whole, and is matched by comparison.
//!
//! Nothing is cleared when keys change. Each hit asks whether its key is still trusted, which leaves
//! no window in which a check that began before a swap could put a withdrawn key's token back.

mod recent;
mod table;

use std::{hash::BuildHasher as _, sync::Arc};

use hashbrown::DefaultHashBuilder;
use recent::Recent;
use table::Table;

use crate::{
    claims::{IdentityClaims, TokenFacts},
    crypto::{Digest, digest_of},
};

/// Whole tokens get one part in this many of the memory.
const WHOLE_TOKENS_SHARE: usize = 8;
/// Less than any real token takes, with its claims.
const MIN_WHOLE_BYTES: usize = 1024;
/// Sizes [`Recent`] to note about as many tokens as can be kept whole, so that occasional users are
/// not kept whole only to evict each other.
const WHOLE_BYTES_PER_RECENT_BYTE: usize = 1024;
/// [`Recent`] alone is allocated at once, and `cache_bytes` may be far more than the machine has.
const MAX_RECENT_BYTES: usize = 1024 * 1024;

pub(super) struct TokenCache {
    by_digest: Table<ByDigest>,
    whole: Table<IdentityClaims>,
    /// The tokens that were last verified, or found by their digests.
    recent: Recent,
    hasher: DefaultHashBuilder,
}

struct ByDigest {
    digest: Digest,
    facts: Arc<TokenFacts>,
}

impl TokenCache {
    /// `None` for a size of zero.
    pub(super) fn new(bytes: usize) -> Option<Self> {
        let for_whole = bytes / WHOLE_TOKENS_SHARE;
        let for_recent = (for_whole / WHOLE_BYTES_PER_RECENT_BYTE).min(MAX_RECENT_BYTES);
        (bytes > 0).then(|| Self {
            by_digest: Table::new(bytes - for_whole, TokenFacts::USUAL_HEAP_BYTES),
            whole: Table::new(for_whole - for_recent, MIN_WHOLE_BYTES),
            recent: Recent::new(for_recent),
            hasher: DefaultHashBuilder::default(),
        })
    }

    /// The claims of this very token, if it was verified by a key that `is_trusted` now.
    pub(super) fn get(
        &self,
        token: &[u8],
        is_trusted: impl Fn(&TokenFacts) -> bool,
    ) -> Option<IdentityClaims> {
        let locator = self.locator(token);
        let found = self.whole.get(locator, |claims| {
            (is_trusted(claims.facts()) && claims.token() == token).then(|| claims.clone())
        });
        found.or_else(|| self.get_by_digest(locator, token, is_trusted))
    }

    pub(super) fn insert(&self, claims: &IdentityClaims, is_dead: impl Fn(&TokenFacts) -> bool) {
        let Some(digest) = digest_of(claims.token()) else {
            return;
        };
        let facts = Arc::clone(claims.facts());
        let (locator, bytes) = (self.locator(claims.token()), facts.heap_bytes());
        let entry = ByDigest { digest, facts };
        let is_dead = |entry: &ByDigest| is_dead(&entry.facts);
        self.by_digest.insert(locator, entry, bytes, is_dead);
        self.recent.note(locator);
    }

    #[inline(never)]
    fn get_by_digest(
        &self,
        locator: u64,
        token: &[u8],
        is_trusted: impl Fn(&TokenFacts) -> bool,
    ) -> Option<IdentityClaims> {
        let (facts, is_busy) = self.by_digest.get(locator, |entry| {
            let ByDigest { digest, facts } = entry;
            if !is_trusted(facts) || digest_of(token)? != *digest {
                return None;
            }
            Some((Arc::clone(facts), self.recent.note(locator)))
        })?;
        let claims = IdentityClaims::new(facts, token);
        if is_busy {
            let (claims, bytes) = (claims.clone(), claims.most_heap_bytes());
            // Whatever is no longer used soon makes way here, so looking for dead tokens does not pay.
            self.whole.insert(locator, claims, bytes, |_| false);
            // Counts this request as a hit, or the next busy token would evict this one first.
            self.whole.get(locator, |_| Some(()));
        }
        Some(claims)
    }

    /// A quick hash of the signature's end. Its key is not random on a Worker, and need not be, since
    /// a client cannot choose the signature of a token that gets stored. It only finds an entry: a hit
    /// needs the whole token, or its digest, to be equal.
    fn locator(&self, token: &[u8]) -> u64 {
        let end = token.last_chunk().copied().map(u128::from_ne_bytes);
        self.hasher.hash_one(end)
    }
}
