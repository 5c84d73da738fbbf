//! Verified tokens, so that a repeat costs a comparison and not a signature check.

use std::{
    hash::BuildHasher as _,
    sync::{Arc, PoisonError},
};

use crossbeam_utils::sync::ShardedLock;
use quick_cache::{DefaultHashBuilder, Weighter, unsync::Cache};

use crate::{claims::IdentityClaims, keys::read::key::Key};

const MAX_SHARDS: usize = 16;
const MIN_SHARD_BYTES: usize = 256 * 1024;
/// A shard's tables never shrink. Counting each entry as at least this bounds their number, and so
/// keeps the tables within the eighth of the memory that is set aside for them.
const MIN_ENTRY_BYTES: usize = 2048;
/// An allocator's header and rounding, or an `Arc`'s counts.
const BYTES_PER_ALLOCATION: usize = 24;

/// Entries are found by a randomly keyed hash of the signature's end, which is quick and cannot be
/// aimed at from outside. The hash proves nothing: a hit needs the whole token to be equal.
pub(super) struct TokenCache {
    /// Their number is a power of two.
    shards: Box<[Shard]>,
    hasher: DefaultHashBuilder,
}

/// Readers of a `ShardedLock` write to no memory that other threads read, unlike those of the
/// `RwLock` in `quick_cache::sync`. That crate's own `sharded-lock` feature would clash with a host
/// that uses its defaults.
type Shard = ShardedLock<Cache<u64, Entry, ByBytes>>;

struct Entry {
    claims: IdentityClaims,
    /// The claims hold it too. Here it can be read while they are still on their way from memory.
    token: Arc<[u8]>,
    key: Arc<Key>,
    signer: usize,
    bytes: u64,
}

impl TokenCache {
    /// `None` for a size of zero.
    pub(super) fn new(bytes: usize) -> Option<Self> {
        let count = 1 << (bytes / MIN_SHARD_BYTES).clamp(1, MAX_SHARDS).ilog2();
        let for_entries = bytes / count / 8 * 7;
        let most_entries = for_entries / MIN_ENTRY_BYTES + 1;
        let shard = |_| {
            ShardedLock::new(Cache::with_weighter(
                most_entries,
                for_entries as u64,
                ByBytes,
            ))
        };
        (bytes > 0).then(|| Self {
            shards: (0..count).map(shard).collect(),
            hasher: DefaultHashBuilder::default(),
        })
    }

    /// The claims of this very token, if the key that verified it is trusted at this moment.
    ///
    /// Asking on each hit, and not clearing at each swap, leaves no window in which a verification
    /// that began before the swap could put a withdrawn key's token back. Such an entry can never
    /// hit, and is evicted in its turn.
    pub(super) fn get(
        &self,
        token: &[u8],
        trusts: impl Fn(usize, &Arc<Key>) -> bool,
    ) -> Option<IdentityClaims> {
        let (shard, locator) = self.locate(token);
        let entries = shard.read().unwrap_or_else(PoisonError::into_inner);
        let entry = entries.get(&locator)?;
        (trusts(entry.signer, &entry.key) && *entry.token == *token).then(|| entry.claims.clone())
    }

    pub(super) fn insert(&self, claims: &IdentityClaims, key: Arc<Key>, signer: usize) {
        let blocks = claims.allocations().into_iter();
        let bytes: usize = blocks.map(|bytes| bytes + BYTES_PER_ALLOCATION).sum();
        let entry = Entry {
            token: Arc::clone(claims.token()),
            claims: claims.clone(),
            key,
            signer,
            bytes: bytes.max(MIN_ENTRY_BYTES) as u64,
        };
        let (shard, locator) = self.locate(claims.token());
        let mut entries = shard.write().unwrap_or_else(PoisonError::into_inner);
        entries.insert(locator, entry);
    }

    fn locate(&self, token: &[u8]) -> (&Shard, u64) {
        let end = token.last_chunk().copied().map(u128::from_ne_bytes);
        let locator = self.hasher.hash_one(end);
        (
            &self.shards[locator as usize & (self.shards.len() - 1)],
            locator,
        )
    }
}

#[derive(Clone)]
struct ByBytes;

impl Weighter<u64, Entry> for ByBytes {
    fn weight(&self, _: &u64, entry: &Entry) -> u64 {
        entry.bytes
    }
}
