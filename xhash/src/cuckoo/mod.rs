//! A bounded cuckoo hash table that many threads can share: see [`CuckooTable`].

#![forbid(unsafe_code)]

mod builder;
mod displace;
mod report;
mod storage;

use std::fmt;
use std::hash::{BuildHasher, Hash};

use crate::{DefaultHashBuilder, Equivalent};
use storage::{Address, Storage};

pub use builder::{BuildError, Builder};
pub use report::{Dump, DumpEntry, Stats};

/// A hash table of fixed size that forgets old entries rather than grow.
///
/// The table has two partitions, each with a power-of-two number of buckets and a fixed number of
/// slots a bucket. A key can live in one bucket of each partition, so a lookup reads two buckets
/// at most, whatever the keys and the hasher.
///
/// An insert takes a free slot in the key's first bucket, else in its second. If both are full it
/// displaces an occupant to that occupant's other bucket, trying the least recently used first,
/// and so on in turn. A displaced entry keeps its age. If no chain of displacements is found
/// within the [loop limit](Builder::loop_limit), the least recently used entry of the key's two
/// buckets is dropped, so an insert never fails.
///
/// ```
/// use xhash::CuckooTable;
/// use xhash::cuckoo::Inserted;
///
/// let offsets = CuckooTable::<String, u64>::new(1000)?;
/// assert_eq!(offsets.insert("root.cell".into(), 4096), Inserted::Stored);
/// assert_eq!(offsets.insert("root.cell".into(), 8192), Inserted::Replaced(4096));
/// assert_eq!(offsets.get("root.cell"), Some(8192));
/// assert_eq!(offsets.remove("root.cell"), Some(8192));
/// # Ok::<(), xhash::cuckoo::BuildError>(())
/// ```
///
/// # Guarantees
///
/// - Every call that takes a key is atomic for that key. An entry moves between its buckets under
///   both their locks, so no lookup, update or removal can miss it.
/// - Whole keys are stored and compared.
/// - An insert drops one entry at most, and hands it back.
/// - Keys and values are dropped with no lock held. `Eq`, `Clone` and the closures passed to the
///   table run under a lock: they must not call the same table, which could deadlock.
///
/// # Panics
///
/// The table does not panic. A panic in a key's or value's own code passes through, and leaves
/// the table consistent and unlocked.
///
/// # Costs
///
/// All slots are allocated and written when the table is built. A slot holds the key, the value
/// and 8 bytes. A call takes one or two of up to 1,024 striped locks. Age is counted in inserts,
/// so entries used between the same two inserts are equally old; a table of more than 4,096 slots
/// counts in coarser steps, each a 4,096th of its capacity at most.
pub struct CuckooTable<K, V, S = DefaultHashBuilder> {
    storage: Storage<K, V>,
    hasher: S,
}

/// What [`CuckooTable::insert`] did. The new entry is in the table in every case.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Inserted<K, V> {
    /// The key was new, and there was room.
    Stored,
    /// The key was present, with this value.
    Replaced(V),
    /// The key was new, and this entry was dropped to make room.
    Evicted(K, V),
}

impl<K, V> CuckooTable<K, V> {
    /// Creates a table with room for at least `entries`, with 4 slots a bucket.
    ///
    /// # Errors
    ///
    /// As [`Builder::build`].
    pub fn new(entries: usize) -> Result<Self, BuildError> {
        Self::builder(entries).build()
    }

    /// Starts to configure a table with room for at least `entries`.
    ///
    /// It gets enough spare slots that, with a sound hasher, that many distinct keys are very
    /// unlikely to cause a drop. With fewer than 3 slots a bucket a rare early drop is normal.
    pub fn builder(entries: usize) -> Builder<K, V> {
        Builder::new(entries)
    }
}

impl<K, V, S> CuckooTable<K, V, S> {
    /// The number of entries. It never exceeds [`capacity`](Self::capacity).
    pub fn len(&self) -> usize {
        self.storage.len()
    }

    /// Whether the table has no entry.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The number of slots in both partitions together.
    pub fn capacity(&self) -> usize {
        self.storage.shape.capacity()
    }

    /// Removes every entry that was inserted before the call, locking one stripe at a time.
    /// Entries inserted during the call may stay or go.
    pub fn clear(&self) {
        self.storage.clear();
    }

    /// The table's shape and counters. They are exact when no other thread uses the table.
    pub fn stats(&self) -> Stats {
        Stats::gather(&self.storage)
    }

    /// Lists clones of the entries with their places and ages, for diagnosis.
    ///
    /// The iterator holds no lock between items and refreshes no age. An entry that is displaced
    /// while it runs may be listed twice or not at all.
    ///
    /// ```
    /// let table = xhash::CuckooTable::new(10)?;
    /// table.insert("root.cell", 4096);
    /// for entry in table.dump() {
    ///     println!("{entry}"); // partition 0 bucket 2 slot 0 age 1: "root.cell" => 4096
    /// }
    /// # Ok::<(), xhash::cuckoo::BuildError>(())
    /// ```
    pub fn dump(&self) -> Dump<'_, K, V>
    where
        K: Clone,
        V: Clone,
    {
        Dump::new(&self.storage)
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> CuckooTable<K, V, S> {
    #[inline]
    fn address<Q: Hash + ?Sized>(&self, key: &Q) -> Address {
        self.storage.shape.address(self.hasher.hash_one(key))
    }

    /// Returns a clone of the key's value, and marks the entry as just used.
    #[inline]
    pub fn get<Q>(&self, key: &Q) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ?Sized,
        V: Clone,
    {
        self.read(key, V::clone)
    }

    /// Calls `f` on the key's value under its lock, and marks the entry as just used.
    #[inline]
    pub fn read<Q, R>(&self, key: &Q, f: impl FnOnce(&V) -> R) -> Option<R>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        self.update(key, |value| f(value))
    }

    /// Calls `f` to change the key's value atomically, and marks the entry as just used.
    #[inline]
    pub fn update<Q, R>(&self, key: &Q, f: impl FnOnce(&mut V) -> R) -> Option<R>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        match self.storage.find(self.address(key), key) {
            Ok((mut bucket, slot)) => {
                bucket.counters().hits += 1;
                bucket.touch(slot).map(f)
            }
            Err([mut first, _]) => {
                first.counters().misses += 1;
                None
            }
        }
    }

    /// Returns a clone of the key's value, leaving its age and the statistics alone.
    pub fn peek<Q>(&self, key: &Q) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ?Sized,
        V: Clone,
    {
        let (bucket, slot) = self.storage.find(self.address(key), key).ok()?;
        bucket.entry(slot).map(|entry| entry.value.clone())
    }

    /// Whether the key is present. Leaves its age and the statistics alone.
    pub fn contains_key<Q>(&self, key: &Q) -> bool
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        self.storage.find(self.address(key), key).is_ok()
    }

    /// Stores the entry as just used. A key that is present is updated in place.
    pub fn insert(&self, key: K, value: V) -> Inserted<K, V> {
        self.storage.insert(self.address(&key), key, value)
    }

    /// Removes the key, and returns its value.
    pub fn remove<Q>(&self, key: &Q) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        self.remove_if(key, |_| true)
    }

    /// Removes the key if `condition` holds for its value, atomically, and returns that value.
    pub fn remove_if<Q>(&self, key: &Q, condition: impl FnOnce(&V) -> bool) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let (mut bucket, slot) = self.storage.find(self.address(key), key).ok()?;
        if !condition(&bucket.entry(slot)?.value) {
            return None;
        }
        let removed = bucket.remove(slot);
        drop(bucket);
        removed.map(|entry| entry.value)
    }
}

impl<K, V, S> fmt::Debug for CuckooTable<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CuckooTable")
            .field("len", &self.len())
            .field("capacity", &self.capacity())
            .finish_non_exhaustive()
    }
}
