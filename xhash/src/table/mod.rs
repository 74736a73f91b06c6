//! [`Table`], a concurrent hash map with a choice of locking, and the types that go with it.

// The private modules have `pub` items only because sealed traits name them.
#![allow(missing_debug_implementations)]

#[cfg(any(feature = "epoch", feature = "seize"))]
mod boxed;
mod buckets;
mod builder;
mod group;
mod lanes;
mod locks;
mod outcome;
mod pinned;
mod reentry;
mod resize;
mod shape;
mod store;
pub mod strategy;
mod walk;

use std::hash::{BuildHasher, Hash};

use xsync::atomic::Ordering::Relaxed;

pub use builder::Builder;
pub use outcome::{Computed, Refused, ReserveError, Stats};
pub use pinned::Pinned;
pub use walk::{IntoIter, Iter};

use crate::{DefaultHashBuilder, Equivalent, Op};
use buckets::{Buckets, Search};
use locks::{Locks, Stripes};
use store::Departed;
use strategy::{Adaptive, Strategy};

/// A hash map that many threads can read and change at once.
///
/// ```
/// use xhash::Table;
///
/// let words = Table::new();
/// std::thread::scope(|scope| {
///     for line in ["to be or", "not to be"] {
///         let words = &words;
///         scope.spawn(move || {
///             for word in line.split(' ') {
///                 words.update_or_insert_with(word.to_owned(), |count| *count += 1, || 1);
///             }
///         });
///     }
/// });
/// assert_eq!(words.get("be"), Some(2));
/// assert_eq!(words.len(), 4);
/// ```
///
/// `S` is the way that it locks, and `H` the hasher: a table with the default locking and the hasher
/// of `std` is a `Table<K, V, Adaptive, RandomState>`. Every [strategy] has the same methods and
/// the same guarantees.
///
/// # Guarantees
///
/// - Each call on one key is atomic: it takes effect at one moment between its start and its end.
/// - No call returns something that holds a lock.
/// - Growing and shrinking move one bucket at a time, beside readers and writers. An insertion
///   splits at most 64 buckets, however large the table is.
/// - A key or value that leaves the table is dropped with no lock held, before the call returns.
///   The [lock-free](strategy::LockFree) strategies drop it later.
/// - If `Hash`, `Eq`, `Clone`, `Drop` or a closure panics, no lock stays held and the table stays
///   usable and consistent.
///
/// # Panics, and code that runs under a lock
///
/// Closures, and the `Hash`, `Eq` and `Clone` of keys and values, run under a lock that other keys
/// share. Keep them short, and do not call the same table from them. From a closure, such a call
/// panics if it needs a lock. From the others, or by way of a second table's closure, it may
/// deadlock.
///
/// # Costs
///
/// A call on one key takes constant time on average, and usually touches two cache lines. A bucket
/// has 32 slots of `(K, V)` and a header of 64 bytes. After growth, buckets hold 12 to 24 entries on
/// average, so a pair of `u64` takes 24 to 48 bytes. An empty table has one bucket, and up to 1 KiB
/// for each core (at least 2 KiB). Box values that are large.
///
/// A table shrinks only when it is [asked to](Self::shrink_to_fit).
///
/// # Threads
///
/// A table can be shared if its keys and values are `Send` and `Sync`:
///
/// ```compile_fail,E0277
/// let table = xhash::Table::<u8, std::cell::Cell<u8>>::new();
/// std::thread::scope(|scope| drop(scope.spawn(|| table.len())));
/// ```
///
/// ```compile_fail,E0277
/// let table = xhash::Table::<u8, std::rc::Rc<u8>>::new();
/// std::thread::spawn(move || drop(table));
/// ```
pub struct Table<K, V, S: Strategy<K, V> = Adaptive, H = DefaultHashBuilder> {
    buckets: Buckets<K, V, S>,
    hasher: H,
}

// SAFETY: a table owns its keys, values and hasher, and nothing else that is tied to a thread.
unsafe impl<K: Send, V: Send, S: Strategy<K, V>, H: Send> Send for Table<K, V, S, H> {}

// SAFETY: threads move entries in and out, and borrow them side by side. The locks order those
// accesses, except with `Unlocked`, which is not `Sync`.
unsafe impl<K, V, S, H> Sync for Table<K, V, S, H>
where
    K: Send + Sync,
    V: Send + Sync,
    S: Strategy<K, V> + Sync,
    H: Sync,
{
}

impl<K, V> Table<K, V> {
    /// Creates an empty table with the default strategy and hasher. For others, use
    /// [`builder`](Self::builder) or [`default`](Self::default).
    pub fn new() -> Self {
        Self::default()
    }

    /// Creates a table with room for `entries`, as [`reserve`](Self::reserve) makes it.
    pub fn with_capacity(entries: usize) -> Self
    where
        K: Hash + Eq,
    {
        Self::builder().capacity(entries).build()
    }

    /// Starts to set up a table.
    pub fn builder() -> Builder<K, V> {
        Builder::new(DefaultHashBuilder::new())
    }
}

impl<K, V, S: Strategy<K, V>, H: Default> Default for Table<K, V, S, H> {
    fn default() -> Self {
        Self::empty(Stripes::DEFAULT, H::default())
    }
}

impl<K, V, S: Strategy<K, V>, H> Table<K, V, S, H> {
    fn empty(stripes: Stripes, hasher: H) -> Self {
        let buckets = Buckets::new(stripes);
        Self { buckets, hasher }
    }

    #[inline(always)]
    fn hash<Q: Hash + ?Sized>(&self, key: &Q) -> u64
    where
        H: BuildHasher,
    {
        crate::raw::spread(self.hasher.hash_one(key))
    }

    /// One type for every caller, so that the code for growth is compiled once.
    #[inline(always)]
    fn hash_of(&self) -> impl Fn(&K) -> u64
    where
        K: Hash,
        H: BuildHasher,
    {
        |key| self.hash(key)
    }

    /// The number of entries. It is exact if no insertion or removal runs beside it. It takes no
    /// lock, and reads a few cache lines for each core.
    pub fn len(&self) -> usize {
        self.buckets.lanes.entries()
    }

    /// Whether [`len`](Self::len) is 0.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The number of entries that the table holds without adding buckets.
    pub fn capacity(&self) -> usize {
        resize::capacity_of(self.buckets.extent().buckets())
    }

    /// The table's hasher.
    pub fn hasher(&self) -> &H {
        &self.hasher
    }

    /// The table's size and, with a [`Counted`](strategy::Counted) strategy, its contention.
    pub fn stats(&self) -> Stats {
        let lanes = || self.buckets.lanes.iter();
        Stats {
            buckets: self.buckets.extent().buckets(),
            stripes: self.buckets.locks.stripes(),
            contended: lanes().map(|lane| lane.contended.load(Relaxed)).sum(),
            acquisitions: lanes().map(|lane| lane.acquisitions.load(Relaxed)).sum(),
        }
    }
}

impl<K: Hash + Eq, V, S: Strategy<K, V>, H: BuildHasher> Table<K, V, S, H> {
    #[inline(always)]
    fn look<Q, R>(&self, key: &Q, read: impl FnOnce(&V) -> R) -> Option<R>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let is_key = |stored: &K| key.equivalent(stored);
        (self.buckets).read(self.hash(key), is_key, |entry| read(&entry.1))
    }

    #[inline(always)]
    fn search<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Search<'_, K, V, S> {
        (self.buckets).search(self.hash(key), |stored| key.equivalent(stored))
    }

    /// Runs a user's closure under a lock.
    #[inline(always)]
    fn call<R>(&self, closure: impl FnOnce() -> R) -> R {
        reentry::inside(&self.buckets, closure)
    }

    /// Returns a clone of the value of `key`.
    #[inline(always)]
    pub fn get<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<V>
    where
        V: Clone,
    {
        self.look(key, V::clone)
    }

    /// Calls `read` on the value of `key`, without cloning it.
    ///
    /// ```
    /// let table = xhash::Table::new();
    /// table.insert(1, vec![0u8; 4096]);
    /// assert_eq!(table.read(&1, Vec::len), Some(4096));
    /// ```
    ///
    /// The reference cannot leave the closure:
    ///
    /// ```compile_fail
    /// let table = xhash::Table::<u8, String>::new();
    /// let escaped = table.read(&1, |value| value);
    /// ```
    #[inline(always)]
    pub fn read<Q, R>(&self, key: &Q, read: impl FnOnce(&V) -> R) -> Option<R>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        self.look(key, |value| self.call(|| read(value)))
    }

    /// Whether `key` has a value.
    #[inline(always)]
    pub fn contains_key<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> bool {
        self.look(key, |_| ()).is_some()
    }

    /// Stores `value`, and returns the one that it replaced. A key that is present is kept.
    #[inline]
    pub fn insert(&self, key: K, value: V) -> Option<V> {
        match self.search(&key) {
            Search::Occupied(found) => return Some(found.replace(value).into_inner()),
            Search::Vacant(gap) => gap.insert((key, value), self.hash_of()),
        }
        None
    }

    /// Stores `value` unless `key` has one.
    ///
    /// # Errors
    ///
    /// If it has, the key and value come back.
    #[inline]
    pub fn insert_if_absent(&self, key: K, value: V) -> Result<(), Refused<K, V>> {
        let Search::Vacant(gap) = self.search(&key) else {
            return Err(Refused { key, value });
        };
        gap.insert((key, value), self.hash_of());
        Ok(())
    }

    /// Returns a clone of the value of `key`, after storing the result of `make` if it has none.
    ///
    /// `make` runs under the bucket's lock, so of several threads that miss, one calls it.
    #[inline]
    pub fn get_or_insert_with(&self, key: K, make: impl FnOnce() -> V) -> V
    where
        V: Clone,
    {
        if let Some(value) = self.get(&key) {
            return value;
        }
        match self.search(&key) {
            Search::Occupied(found) => found.entry().1.clone(),
            Search::Vacant(gap) => {
                let value = self.call(make);
                gap.insert((key, value.clone()), self.hash_of());
                value
            }
        }
    }

    /// Changes the value of `key` atomically, and returns what `change` returns.
    ///
    /// `change` is called at most once. If it panics, what it has done so far stays, except with a
    /// [lock-free](strategy::LockFree) strategy, where it works on a clone.
    ///
    /// ```
    /// let table = xhash::Table::new();
    /// table.insert("queue", vec![1, 2]);
    /// assert_eq!(table.update("queue", Vec::pop), Some(Some(2)));
    /// assert_eq!(table.update("other", Vec::pop), None);
    /// ```
    #[inline]
    pub fn update<Q, R>(&self, key: &Q, change: impl FnOnce(&mut V) -> R) -> Option<R>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        match self.search(key) {
            Search::Occupied(found) => Some(found.modify(change)),
            Search::Vacant(_) => None,
        }
    }

    /// Atomically [updates](Self::update) the value of `key`, or, if it has none, stores the result
    /// of `make` and returns `None`.
    #[inline]
    pub fn update_or_insert_with<R>(
        &self,
        key: K,
        change: impl FnOnce(&mut V) -> R,
        make: impl FnOnce() -> V,
    ) -> Option<R> {
        match self.search(&key) {
            Search::Occupied(found) => return Some(found.modify(change)),
            Search::Vacant(gap) => gap.insert((key, self.call(make)), self.hash_of()),
        }
        None
    }

    /// Shows `decide` the value of `key`, if any, and atomically does what it says. `decide` is
    /// called exactly once.
    ///
    /// ```
    /// use xhash::{Op, Table, table::Computed};
    ///
    /// let users = Table::new();
    /// users.insert("file", 2);
    /// let release = |count: Option<&u32>| match count {
    ///     None => Op::Keep,
    ///     Some(1) => Op::Remove,
    ///     Some(count) => Op::Set(count - 1),
    /// };
    /// assert_eq!(users.compute("file", release), Computed::Replaced(2));
    /// assert_eq!(users.compute("file", release), Computed::Removed(1));
    /// assert!(users.is_empty());
    /// ```
    #[inline]
    pub fn compute(&self, key: K, decide: impl FnOnce(Option<&V>) -> Op<V>) -> Computed<V> {
        match self.search(&key) {
            Search::Occupied(found) => match self.call(|| decide(Some(&found.entry().1))) {
                Op::Keep => Computed::Unchanged,
                Op::Set(value) => Computed::Replaced(found.replace(value).into_inner()),
                Op::Remove => Computed::Removed(found.remove().into_inner()),
            },
            Search::Vacant(gap) => match self.call(|| decide(None)) {
                Op::Keep | Op::Remove => Computed::Unchanged,
                Op::Set(value) => {
                    gap.insert((key, value), self.hash_of());
                    Computed::Stored
                }
            },
        }
    }

    /// Removes `key`, and returns its value.
    #[inline]
    pub fn remove<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<V> {
        self.remove_if(key, |_| true)
    }

    /// Atomically removes `key` if `condition` holds for its value, and returns that value.
    #[inline]
    pub fn remove_if<Q>(&self, key: &Q, condition: impl FnOnce(&V) -> bool) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let Search::Occupied(found) = self.search(key) else {
            return None;
        };
        let remove = self.call(|| condition(&found.entry().1));
        remove.then(|| Departed::<V>::into_inner(found.remove()))
    }

    /// Makes room for `additional` more entries, if the memory can be had. If not, the table stays
    /// as it is and grows as it fills; [`try_reserve`](Self::try_reserve) tells which.
    pub fn reserve(&self, additional: usize) {
        let _ = self.try_reserve(additional);
    }

    /// Makes room for `additional` more entries. It writes the header of each new bucket, and
    /// other calls go on meanwhile.
    ///
    /// # Errors
    ///
    /// If the allocator refuses, or the table would pass its limit of 2<sup>30</sup> buckets.
    pub fn try_reserve(&self, additional: usize) -> Result<(), ReserveError> {
        let entries = self.len().saturating_add(additional);
        let grown = self.buckets.grow_for(entries, &self.hash_of());
        grown.then_some(()).ok_or(ReserveError { entries })
    }

    /// Merges the buckets that the entries do not need, and frees their slots. Other calls go on
    /// meanwhile. The buckets' headers, 64 bytes each, stay until the table is dropped.
    pub fn shrink_to_fit(&self) {
        self.shrink_to(0);
    }

    /// Like [`shrink_to_fit`](Self::shrink_to_fit), but keeps room for `capacity` entries.
    pub fn shrink_to(&self, capacity: usize) {
        self.buckets.shrink_to(capacity);
    }
}
