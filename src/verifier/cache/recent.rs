//! Tells the tokens that come back soon from those that come back now and then.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// Roughly the last so many hashes that were noted. A wrong answer costs only time.
pub(super) struct Recent(Box<[Bucket]>);

/// With a single cell, two tokens that take turns would overwrite each other for ever.
type Bucket = [AtomicU32; 2];

impl Recent {
    pub(super) fn new(bytes: usize) -> Self {
        let buckets = 0..bytes / size_of::<Bucket>();
        Self(buckets.map(|_| Bucket::default()).collect())
    }

    /// Notes `hash`, and returns whether it was there already.
    pub(super) fn note(&self, hash: u64) -> bool {
        let Some(index) = ((hash >> 32) as usize).checked_rem(self.0.len()) else {
            return false;
        };
        let (bucket, mark) = (&self.0[index], hash as u32);
        let was_there = bucket.iter().any(|cell| cell.load(Relaxed) == mark);
        if !was_there {
            bucket[fastrand::usize(..bucket.len())].store(mark, Relaxed);
        }
        was_there
    }
}
