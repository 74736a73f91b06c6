//! [`Cache`], the fast cache of values, and the types that go with it.

mod atomic;
mod builder;
mod iter;
mod load;
mod outcome;
mod raw;
#[cfg(feature = "serde")]
mod snapshot;
mod stats;

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::time::Duration;

use xhash::{DefaultHashBuilder, Equivalent};

pub use builder::Builder;
pub use iter::{Drain, Iter};
pub use outcome::{Cause, Computed, Inserted, Reason, Refused, Removal};
#[cfg(feature = "serde")]
pub use snapshot::Snapshot;
pub use stats::Stats;
pub use xhash::Op;

use raw::{Core, Expiry};

/// A concurrent cache that stores values inline and hands out clones.
///
/// ```
/// use xcache::Cache;
///
/// let cache = Cache::<String, u32>::new(10_000);
/// std::thread::scope(|scope| {
///     scope.spawn(|| cache.insert("one".to_owned(), 1));
///     scope.spawn(|| cache.get_or_insert_with("two".to_owned(), || 2));
/// });
/// assert_eq!(cache.get("one"), Some(1));
/// assert_eq!(cache.remove("two"), Some(2));
/// ```
///
/// Share it by reference or in an [`Arc`](std::sync::Arc). Put values that are large, or dear to
/// clone, in an `Arc` too. [`Cache::builder`] adds weights, expiry, a listener and statistics; a
/// cache without them has no memory or work for them.
///
/// # Guarantees
///
/// - Each call on a key is atomic. The cache may forget an entry, but it never returns a value
///   that was replaced, removed or has expired.
/// - The capacity holds for the whole cache at every moment, and nothing is evicted while there is
///   room. Only a cache with weights that has been full may leave up to 1/256 of it unused.
/// - There is no background thread. A value is dropped, with no lock held, by the call that takes
///   it out.
/// - No call returns anything that holds a lock.
///
/// # Locks and panics
///
/// Keys are spread over sets of about 24, each with a lock. A key's `Hash`, `Eq` and `Clone`, a
/// value's `Clone`, and the closures of [`read`](Self::read), [`update`](Self::update),
/// [`compute`](Self::compute), [`remove_if`](Self::remove_if) and [`retain`](Self::retain) run
/// under it. Keep them short, and do not call the same cache from them: from a closure, that
/// panics where it could deadlock. Nor drop a future there that is loading into it. Loaders and
/// the listener run with no lock held.
///
/// A set that is only being read, by threads that nearly always hit, is read by many at once and
/// without writing to it, so popular keys scale. A time to idle rules that out.
///
/// If any code of yours panics, the panic reaches the caller and the cache stays usable, with its
/// counts right. A value that had not been stored yet may then be dropped under the lock.
///
/// # Costs
///
/// A call on one key takes constant time, apart from the entries that it evicts. Memory is
/// allocated as the cache fills, a few sets at a time. A full cache takes about
/// `1.4 * size_of::<(K, V)>() + 9` bytes an entry, and 11 more for each of weights, expiry and a
/// time to idle. With weights, or a capacity that was changed, it can be up to twice that.
/// Once full, it allocates only for a load, or when one call takes out more than
/// four entries that need a `Drop` or a listener.
///
/// # Threads
///
/// A cache is shared between threads only if its keys and values are `Send` and `Sync`:
///
/// ```compile_fail,E0277
/// let cache = xcache::Cache::<u8, std::cell::Cell<u8>>::new(1);
/// std::thread::scope(|scope| drop(scope.spawn(|| cache.len())));
/// ```
///
/// ```compile_fail,E0277
/// let cache = xcache::Cache::<u8, std::rc::Rc<u8>>::new(1);
/// std::thread::spawn(move || cache.len());
/// ```
///
/// It cannot be made to hold something that dies before it is read:
///
/// ```compile_fail
/// fn shorten<'a>(cache: &'a xcache::Cache<u8, &'static str>) -> &'a xcache::Cache<u8, &'a str> {
///     cache
/// }
/// ```
pub struct Cache<K, V, S = DefaultHashBuilder> {
    core: Core<K, V>,
    hasher: S,
}

impl<K, V> Cache<K, V> {
    /// Creates a cache of at most `capacity` entries. It starts small, whatever the capacity.
    pub fn new(capacity: usize) -> Self {
        Self::builder(capacity).build()
    }

    /// Starts to build a cache of at most `capacity` entries or, with a
    /// [weigher](Builder::weigher), of that much weight.
    pub fn builder(capacity: usize) -> Builder<K, V> {
        Builder::new(capacity as u64)
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> Cache<K, V, S> {
    #[inline(always)]
    fn hash<Q: Hash + ?Sized>(&self, key: &Q) -> u64 {
        xhash::raw::spread(self.hasher.hash_one(key))
    }

    /// One type for all callers, so that what takes it is compiled once.
    #[inline(always)]
    fn rehash(&self) -> impl Fn(&K) -> u64 {
        |key| self.hash(key)
    }

    /// Returns a clone of the value of `key`. That counts as a use of the entry.
    #[inline]
    pub fn get<Q>(&self, key: &Q) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ?Sized,
        V: Clone,
    {
        self.core.read(self.hash(key), key, V::clone)
    }

    /// Like [`get`](Self::get), but lends the value to `read`. Writers to its set wait meanwhile,
    /// and other readers may or may not.
    ///
    /// ```
    /// let cache = xcache::Cache::new(10);
    /// cache.insert(1, vec![0u8; 4096]);
    /// assert_eq!(cache.read(&1, Vec::len), Some(4096));
    /// ```
    ///
    /// The reference cannot be kept:
    ///
    /// ```compile_fail
    /// let cache = xcache::Cache::<u8, String>::new(10);
    /// let kept: Option<&String> = cache.read(&1, |value| value);
    /// ```
    #[inline]
    pub fn read<Q, R>(&self, key: &Q, read: impl FnOnce(&V) -> R) -> Option<R>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let read = |value: &V| self.core.locked_call(|| read(value));
        self.core.read(self.hash(key), key, read)
    }

    /// Like [`get`](Self::get), but is no use of the entry: eviction, the time to idle and the
    /// statistics ignore it.
    pub fn peek<Q>(&self, key: &Q) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ?Sized,
        V: Clone,
    {
        self.core.peek(self.hash(key), key, V::clone)
    }

    /// Whether `key` has a value. Like [`peek`](Self::peek), it is no use of the entry.
    pub fn contains_key<Q>(&self, key: &Q) -> bool
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        self.core.peek(self.hash(key), key, |_| ()).is_some()
    }

    /// Stores `value` for `key`, evicting if the cache is full, and says what became of it.
    ///
    /// The key's old value is gone afterwards, even if the new one is refused.
    ///
    /// ```
    /// use xcache::cache::{Cache, Inserted};
    ///
    /// let cache = Cache::new(10);
    /// assert_eq!(cache.insert("a", 1), Inserted::Stored);
    /// assert_eq!(cache.insert("a", 2), Inserted::Replaced(1));
    /// assert!(!Cache::new(0).insert("a", 1).is_stored());
    /// ```
    #[inline]
    pub fn insert(&self, key: K, value: V) -> Inserted<K, V> {
        let hash = self.hash(&key);
        self.core.insert(hash, key, value, None, self.rehash())
    }

    /// Like [`insert`](Self::insert), with a lifetime that replaces the cache's time to live. A
    /// time to idle still applies. [`Duration::MAX`] never ends.
    ///
    /// The entry is refused if the lifetime is zero, or if the cache was not built with
    /// [`expiring`](Builder::expiring) or another of the builder's expiry options.
    pub fn insert_with_ttl(&self, key: K, value: V, lifetime: Duration) -> Inserted<K, V> {
        let (hash, lifetime) = (self.hash(&key), Some(Expiry::nanos(lifetime)));
        self.core.insert(hash, key, value, lifetime, self.rehash())
    }

    /// Removes `key` and returns its value. A load of the key that is running will not be stored.
    pub fn remove<Q>(&self, key: &Q) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        self.core.remove_if(self.hash(key), key, |_| true)
    }
}

impl<K, V, S> Cache<K, V, S> {
    /// The number of entries, with those that have expired and are not yet
    /// [purged](Self::purge_expired).
    pub fn len(&self) -> usize {
        self.core.budget.len()
    }

    /// Whether [`len`](Self::len) is 0.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The weight of all entries. Without a weigher it is their number.
    pub fn weight(&self) -> u64 {
        self.core.budget.stored_weight()
    }

    /// The most that [`weight`](Self::weight) can be. It is a `u64` because weights are.
    pub fn capacity(&self) -> u64 {
        self.core.budget.capacity()
    }

    /// Changes the capacity, while other threads carry on.
    ///
    /// Lowering it evicts down to the new capacity before the call returns, and then does
    /// [`shrink_to_fit`](Self::shrink_to_fit). That takes time in proportion to the cache's size.
    pub fn set_capacity(&self, capacity: u64) {
        self.core.set_capacity(capacity);
    }

    /// Gives back the memory that the present entries do not need. From 3 to 6 bytes are kept for
    /// each entry that the cache once held.
    pub fn shrink_to_fit(&self) {
        self.core.shrink_to_fit();
    }

    /// Removes every entry that was inserted before the call, and keeps the memory. Loads that
    /// were running at the call will not be stored.
    pub fn clear(&self) {
        self.core.clear();
    }

    /// Drops every entry that has expired.
    ///
    /// Calls on any key do that too, a set at a time, so only a cache that has fallen out of use
    /// needs this.
    pub fn purge_expired(&self) {
        self.core.purge_expired();
    }

    /// The hasher.
    pub fn hasher(&self) -> &S {
        &self.hasher
    }

    /// What has happened so far, if the cache was built with [`record_stats`](Builder::record_stats).
    pub fn stats(&self) -> Option<Stats> {
        self.core.features.counters.as_ref().map(|c| c.sum())
    }
}

impl<K, V, S> fmt::Debug for Cache<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache")
            .field("len", &self.len())
            .field("weight", &self.weight())
            .field("capacity", &self.capacity())
            .finish_non_exhaustive()
    }
}

// A panic leaves the cache's own state whole.
impl<K: UnwindSafe, V: UnwindSafe, S: UnwindSafe> UnwindSafe for Cache<K, V, S> {}
impl<K: RefUnwindSafe, V: RefUnwindSafe, S: RefUnwindSafe> RefUnwindSafe for Cache<K, V, S> {}
