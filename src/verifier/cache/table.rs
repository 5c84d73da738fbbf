//! A concurrent table that is bounded in bytes, and in which dead entries make way first.

use std::sync::{
    PoisonError,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use crossbeam_utils::sync::ShardedLock;
use hashbrown::HashTable;

const MAX_SHARDS: usize = 16;
const MIN_SHARD_BYTES: usize = 256 * 1024;
/// Keeps a position within `u32`.
const MAX_SHARD_ENTRIES: usize = 1 << 30;
/// The index takes five bytes a bucket, and removals can make it grow to 4.6 buckets an entry.
const INDEX_BYTES_PER_ENTRY: usize = 23;
/// How many entries are looked at to choose one to evict.
const SAMPLE: usize = 8;

/// Keys are not hashed again, so they must be evenly spread.
pub(super) struct Table<V> {
    /// Their number is a power of two. Readers of a `ShardedLock` write to no memory that other
    /// threads read, unlike those of an `RwLock`.
    shards: Box<[ShardedLock<Shard<V>>]>,
}

struct Shard<V> {
    slots: Vec<Slot<V>>,
    /// Positions in `slots`.
    index: HashTable<u32>,
    max_entries: usize,
    min_value_bytes: usize,
    /// The room for all values together.
    max_value_bytes: usize,
    free_bytes: usize,
}

struct Slot<V> {
    key: u64,
    value: V,
    bytes: u32,
    was_hit: AtomicBool,
}

impl<V> Table<V> {
    /// The slots and the index never shrink, so each value counts as at least `min_value_bytes`.
    /// That bounds their number, and their room is set aside from `bytes`.
    pub(super) fn new(bytes: usize, min_value_bytes: usize) -> Self {
        let count = 1 << (bytes / MIN_SHARD_BYTES).clamp(1, MAX_SHARDS).ilog2();
        let (bytes, overhead) = (bytes / count, size_of::<Slot<V>>() + INDEX_BYTES_PER_ENTRY);
        let max_entries = (bytes / (min_value_bytes + overhead)).min(MAX_SHARD_ENTRIES);
        let max_value_bytes = bytes - max_entries * overhead;
        let shard = |_| {
            ShardedLock::new(Shard {
                slots: Vec::new(),
                index: HashTable::new(),
                max_entries,
                min_value_bytes,
                max_value_bytes,
                free_bytes: max_value_bytes,
            })
        };
        let shards = (0..count).map(shard).collect();
        Self { shards }
    }

    /// It counts as a hit only if `read` returns something.
    pub(super) fn get<T>(&self, key: u64, read: impl FnOnce(&V) -> Option<T>) -> Option<T> {
        let shard = self.shard(key).read();
        let shard = shard.unwrap_or_else(PoisonError::into_inner);
        let slot = &shard.slots[shard.position(key)?];
        let found = read(&slot.value)?;
        // Checked first, so that threads that share a hot entry do not write to it.
        if !slot.was_hit.load(Relaxed) {
            slot.was_hit.store(true, Relaxed);
        }
        Some(found)
    }

    /// `bytes` is what `value` holds on the heap.
    pub(super) fn insert(&self, key: u64, value: V, bytes: usize, is_dead: impl Fn(&V) -> bool) {
        let shard = self.shard(key).write();
        let shard = &mut *shard.unwrap_or_else(PoisonError::into_inner);
        if let Some(position) = shard.position(key) {
            shard.remove(position);
        }
        if bytes > shard.max_value_bytes || shard.max_entries == 0 {
            return;
        }
        while !shard.fits(bytes) {
            shard.remove(shard.victim(&is_dead));
        }
        shard.push(key, value, bytes);
    }

    /// The index uses a key's lowest and highest bits, so middle ones choose the shard.
    fn shard(&self, key: u64) -> &ShardedLock<Shard<V>> {
        &self.shards[(key >> 40) as usize & (self.shards.len() - 1)]
    }
}

impl<V> Shard<V> {
    fn position(&self, key: u64) -> Option<usize> {
        let found = self
            .index
            .find(key, |&at| self.slots[at as usize].key == key);
        found.map(|&at| at as usize)
    }

    fn fits(&self, bytes: usize) -> bool {
        self.slots.len() < self.max_entries && bytes.max(self.min_value_bytes) <= self.free_bytes
    }

    /// Of a random sample, a dead entry, or else one that has had no hit. So a scan evicts its own
    /// entries, and a cycle that is too long for the table still hits in part.
    fn victim(&self, is_dead: impl Fn(&V) -> bool) -> usize {
        let sample: [usize; SAMPLE] = std::array::from_fn(|_| fastrand::usize(..self.slots.len()));
        let find =
            |test: &dyn Fn(&Slot<V>) -> bool| sample.into_iter().find(|&at| test(&self.slots[at]));
        let found = find(&|slot| is_dead(&slot.value));
        let found = found.or_else(|| find(&|slot| !slot.was_hit.load(Relaxed)));
        found.unwrap_or_else(|| {
            // Forgets these hits, so that entries that are no longer used can be evicted later.
            for at in sample {
                self.slots[at].was_hit.store(false, Relaxed);
            }
            sample[0]
        })
    }

    fn push(&mut self, key: u64, value: V, bytes: usize) {
        let (bytes, position) = (bytes.max(self.min_value_bytes), self.slots.len());
        if position == self.slots.capacity() {
            // Doubles as usual, but not past the limit.
            let growth = position.clamp(1, self.max_entries - position);
            self.slots.reserve_exact(growth);
        }
        self.free_bytes -= bytes;
        self.slots.push(Slot {
            key,
            value,
            bytes: bytes as u32,
            was_hit: AtomicBool::new(false),
        });
        let key_at = |&at: &u32| self.slots[at as usize].key;
        self.index.insert_unique(key, position as u32, key_at);
    }

    fn remove(&mut self, position: usize) {
        let removed = self.slots.swap_remove(position);
        self.free_bytes += removed.bytes as usize;
        if let Ok(entry) = self
            .index
            .find_entry(removed.key, |&at| at as usize == position)
        {
            entry.remove();
        }
        let last = self.slots.len();
        if let Some(moved) = self.slots.get(position)
            && let Some(at) = self.index.find_mut(moved.key, |&at| at as usize == last)
        {
            *at = position as u32;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const VALUE_BYTES: usize = 100;

    /// A value says whether it is dead.
    fn table_for(entries: usize) -> Table<bool> {
        fastrand::seed(7);
        let entry = size_of::<Slot<bool>>() + INDEX_BYTES_PER_ENTRY + VALUE_BYTES;
        Table::new(entries * entry, VALUE_BYTES)
    }

    /// Adds each key that it misses, and returns how many those were.
    fn visit(table: &Table<bool>, keys: std::ops::Range<u64>, is_dead: bool) -> usize {
        let keys = keys.map(|n| fastrand::Rng::with_seed(n).u64(..));
        let misses = keys.filter(|&key| table.get(key, |_| Some(())).is_none());
        misses
            .map(|key| table.insert(key, is_dead, 0, |dead| *dead))
            .count()
    }

    #[test]
    fn it_holds_what_its_size_allows_across_its_shards_and_no_more() {
        let table = table_for(40_000);
        visit(&table, 0..100_000, false);
        let shards = table.shards.iter().map(|shard| shard.read().unwrap());
        let sizes: Vec<_> = shards
            .map(|s| (s.slots.capacity(), s.index.len()))
            .collect();
        assert_eq!(sizes, [(2500, 2500); 16]);
    }

    #[test]
    fn a_scan_spares_entries_that_have_had_a_hit() {
        let table = table_for(1000);
        assert_eq!([(); 2].map(|()| visit(&table, 0..100, false)), [100, 0]);
        visit(&table, 100..20_000, false);
        assert_eq!(visit(&table, 0..100, false), 0);
    }

    #[test]
    fn dead_entries_make_way_though_they_have_had_hits() {
        let table = table_for(1000);
        assert_eq!([(); 2].map(|()| visit(&table, 0..1000, true)), [1000, 0]);
        let rounds = [(); 2].map(|()| visit(&table, 1000..1500, false));
        assert!(rounds[1] < 5, "{rounds:?}");
    }

    #[test]
    fn entries_that_are_no_longer_hit_give_way_in_time() {
        let table = table_for(1000);
        assert_eq!([(); 2].map(|()| visit(&table, 0..1000, false)), [1000, 0]);
        let rounds = [(); 12].map(|()| visit(&table, 1000..1300, false));
        assert!(rounds[11] < 15, "{rounds:?}");
    }

    #[test]
    fn a_value_replaces_its_keys_last_and_one_that_cannot_fit_is_dropped() {
        let table = table_for(2);
        for value in [false, true, false, true] {
            table.insert(1, value, 0, |_| false);
        }
        assert_eq!(table.get(1, |value| Some(*value)), Some(true));
        assert_eq!(table.shard(1).read().unwrap().free_bytes, VALUE_BYTES);
        table.insert(2, true, 3 * VALUE_BYTES, |_| false);
        assert_eq!(table.get(2, |_| Some(())), None);
        assert_eq!(table.get(1, |_| Some(())), Some(()), "it evicted nothing");
    }
}
