//! Statistics and the dump.

use std::collections::VecDeque;
use std::fmt;
use std::iter::FusedIterator;
use std::ops::Range;

use super::storage::Storage;

/// A cuckoo table's shape, and what has happened to it since it was built.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Calls of `get`, `read` and `update` that found their key.
    pub hits: u64,
    /// Calls of `get`, `read` and `update` that did not.
    pub misses: u64,
    /// Inserts of a key that was absent.
    pub inserts: u64,
    /// Inserts of a key that was present.
    pub replacements: u64,
    /// Entries taken out by `remove` and `remove_if`.
    pub removals: u64,
    /// Moves of an entry to its other partition.
    pub displacements: u64,
    /// Entries dropped to make room.
    pub evictions: u64,
    /// Buckets in each of the two partitions.
    pub buckets: usize,
    /// Slots in each bucket.
    pub slots: usize,
    /// Slots in the whole table.
    pub capacity: usize,
    /// Slots in use.
    pub len: usize,
}

impl Stats {
    pub(super) fn gather<K, V>(storage: &Storage<K, V>) -> Self {
        let mut stats = Self {
            buckets: storage.shape.buckets() as usize,
            slots: storage.shape.slots,
            capacity: storage.shape.capacity(),
            len: storage.len(),
            ..Self::default()
        };
        for counters in storage.counters() {
            stats.hits += counters.hits;
            stats.misses += counters.misses;
            stats.inserts += counters.inserts;
            stats.replacements += counters.replacements;
            stats.removals += counters.removals;
            stats.displacements += counters.displacements;
            stats.evictions += counters.evictions;
        }
        stats
    }
}

/// One occupied slot, as [`CuckooTable::dump`](super::CuckooTable::dump) saw it. It displays as
/// one line.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DumpEntry<K, V> {
    /// The partition, 0 or 1.
    pub partition: usize,
    /// The bucket within the partition.
    pub bucket: usize,
    /// The slot within the bucket.
    pub slot: usize,
    /// How long the entry has gone unused, on a clock that inserts advance. Only the order of
    /// ages has a meaning.
    pub age: u64,
    /// A clone of the key.
    pub key: K,
    /// A clone of the value.
    pub value: V,
}

impl<K: fmt::Debug, V: fmt::Debug> fmt::Display for DumpEntry<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "partition {} bucket {} slot {} age {}: {:?} => {:?}",
            self.partition, self.bucket, self.slot, self.age, self.key, self.value
        )
    }
}

/// The iterator of [`CuckooTable::dump`](super::CuckooTable::dump), in order of place.
#[must_use]
pub struct Dump<'a, K, V> {
    storage: &'a Storage<K, V>,
    unread: Range<u32>,
    /// The rest of the bucket that was read last.
    ready: VecDeque<DumpEntry<K, V>>,
}

impl<'a, K, V> Dump<'a, K, V> {
    pub(super) fn new(storage: &'a Storage<K, V>) -> Self {
        Self {
            storage,
            unread: 0..2 * storage.shape.buckets(),
            ready: VecDeque::new(),
        }
    }
}

impl<K: Clone, V: Clone> Iterator for Dump<'_, K, V> {
    type Item = DumpEntry<K, V>;

    fn next(&mut self) -> Option<Self::Item> {
        let buckets = self.storage.shape.buckets();
        while self.ready.is_empty() {
            let number = self.unread.next()?;
            let bucket = self.storage.lock(number);
            let entries = bucket.occupants().map(|(slot, entry, age)| DumpEntry {
                partition: (number / buckets) as usize,
                bucket: (number % buckets) as usize,
                slot,
                age: age.into(),
                key: entry.key.clone(),
                value: entry.value.clone(),
            });
            self.ready.extend(entries);
        }
        self.ready.pop_front()
    }
}

impl<K: Clone, V: Clone> FusedIterator for Dump<'_, K, V> {}

impl<K, V> fmt::Debug for Dump<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Dump").finish_non_exhaustive()
    }
}
