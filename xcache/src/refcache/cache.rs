//! [`RefCache`] itself: lookups, removal and eviction. Inserting is in [`super::insert`].

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::ops::Range;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::ptr::NonNull;

use xhash::{DefaultHashBuilder, Equivalent};

use super::admission::Admission;
use super::policy::Policy;
use super::prefetch::Prefetcher;
use super::raw::{Core, Shape, Word};
use super::{BuildError, Builder, Handle, Hooks};

/// A concurrent cache whose entries are reference-counted, for values that must not vanish or be
/// duplicated while in use: files, connections, dirty buffers.
///
/// A lookup gives a [`Handle`]. An entry that is evicted while handles to it exist moves from the
/// *active* table to the *evicted* one, and lives until the last is dropped. If its key is inserted
/// meanwhile, that same entry comes back. [`Hooks`] follow every step, and one global
/// [policy](super::policy) chooses the victims.
///
/// # Guarantees
///
/// - The active entries never exceed the capacity or the weight budget, even for a moment.
/// - A key has at most one entry in the two tables together, and moves between them atomically.
/// - A value is dropped as soon as its last reference is, with no lock held.
/// - On one thread every policy is exact. On several, FIFO and CLOCK keep their order only roughly.
///
/// # Costs
///
/// All nodes are allocated at the start: by default twice the capacity, each 16 bytes plus a key
/// and a value. The index adds 16 bytes for each entry, and the policy its own. There is no
/// background thread, and no allocation in steady state.
///
/// Lookups take no lock under FIFO and CLOCK; other policies take their mutex on a hit. Inserts
/// and removals lock one stripe of the index at a time.
///
/// # Panics
///
/// Only if a user's code does: `Hash`, `Eq`, `Drop`, a hook, a weigher, a filter or a policy. No lock
/// then stays held and no node is lost. `Eq` and the policy may run under a lock, and must not
/// call the cache.
///
/// # Examples
///
/// ```
/// use xcache::RefCache;
/// use xcache::refcache::{Handle, Outcome, Status};
///
/// let cache = RefCache::new(1)?;
/// let first = cache.insert("a", 1)?;
/// cache.insert("b", 2)?;
/// assert_eq!(Handle::status(&first), Status::Evicted);
/// assert!(cache.get(&"a").is_none());
///
/// // The entry is still in use, so it comes back and no second one is made.
/// let again = cache.insert_if_absent("a", 99)?;
/// assert_eq!((again.outcome, *again.handle), (Outcome::Reinserted, 1));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// The cache is shared between threads only if its keys and values can be:
///
/// ```compile_fail,E0277
/// let cache = xcache::RefCache::<u8, std::cell::Cell<u8>>::new(4).unwrap();
/// std::thread::spawn(move || cache.len());
/// ```
pub struct RefCache<K, V, S = DefaultHashBuilder> {
    core: NonNull<Core<K, V>>,
    hasher: S,
    pub(super) advisers: Advisers<K, V>,
}

type Weigher<K, V> = dyn Fn(&K, &V) -> u64 + Send + Sync;

/// The user's code that is asked before an insert, and that handles have no need of.
pub(super) struct Advisers<K, V> {
    pub(super) weigher: Option<Box<Weigher<K, V>>>,
    pub(super) admission: Option<Box<dyn Admission<K>>>,
    pub(super) prefetcher: Option<Box<dyn Prefetcher<K>>>,
}

// SAFETY: handles on other threads share the keys and values, and any of them may drop one. The
// rest of the core is `Send + Sync` by the bounds on hooks and policies.
unsafe impl<K: Send + Sync, V: Send + Sync, S: Send> Send for RefCache<K, V, S> {}
// SAFETY: as above; the hasher is only shared.
unsafe impl<K: Send + Sync, V: Send + Sync, S: Sync> Sync for RefCache<K, V, S> {}

// A panic never leaves the cache in the middle of a change. Handles share the keys and values.
impl<K: RefUnwindSafe, V: RefUnwindSafe, S: UnwindSafe> UnwindSafe for RefCache<K, V, S> {}
impl<K: RefUnwindSafe, V: RefUnwindSafe, S: RefUnwindSafe> RefUnwindSafe for RefCache<K, V, S> {}

/// What a cache's nodes are being used for; given by [`RefCache::stats`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Entries in the active table.
    pub active: usize,
    /// Entries in the evicted table.
    pub evicted: usize,
    /// Entries in neither: not yet inserted, or taken out and still in use.
    pub detached: usize,
    /// Nodes with no entry.
    pub free: usize,
    /// As [`RefCache::weight`].
    pub weight: u64,
}

impl<K, V> RefCache<K, V> {
    /// Creates a cache of exactly `capacity` entries, with the CLOCK policy and no hooks.
    ///
    /// # Errors
    ///
    /// If the capacity is 2^30 or more, or the nodes cannot be allocated.
    pub fn new(capacity: usize) -> Result<Self, BuildError> {
        Self::builder(capacity).build()
    }

    /// Starts configuring a cache of exactly `capacity` entries.
    pub fn builder(capacity: usize) -> Builder<K, V> {
        Builder::new(capacity)
    }
}

impl<K, V, S> RefCache<K, V, S> {
    pub(super) fn open(
        shape: &Shape,
        policy: Box<dyn Policy>,
        hooks: Option<Box<dyn Hooks<K, V>>>,
        advisers: Advisers<K, V>,
        hasher: S,
    ) -> Result<Self, BuildError> {
        Ok(Self {
            core: Core::open(shape, policy, hooks)?,
            hasher,
            advisers,
        })
    }

    #[inline]
    pub(super) fn core(&self) -> &Core<K, V> {
        // SAFETY: the cache pins its core until it is dropped.
        unsafe { self.core.as_ref() }
    }

    /// The number of active entries, counting those that other threads are in the middle of
    /// inserting. Never more than the capacity.
    pub fn len(&self) -> usize {
        self.core().len()
    }

    /// Whether there is no active entry.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The most entries that can be active.
    pub fn capacity(&self) -> usize {
        self.core().limits().capacity
    }

    /// The total weight of the entries that [`len`](Self::len) counts. Without a weigher each
    /// weighs 1.
    pub fn weight(&self) -> u64 {
        self.core().weight()
    }

    /// Counts the nodes by use. It reads every node, and is exact if no other thread is at work.
    pub fn stats(&self) -> Stats {
        self.core().stats()
    }

    /// Takes this very entry out of the active table, with no eviction hooks, and says whether it
    /// was there. Its holders keep it, and its key is free for a new entry. A handle from another
    /// cache changes nothing.
    pub fn remove_entry(&self, entry: &Handle<K, V>) -> bool {
        self.core().remove(entry)
    }

    /// As [`remove_entry`](Self::remove_entry), but from either table.
    pub fn invalidate_entry(&self, entry: &Handle<K, V>) -> bool {
        self.core().invalidate_entry(entry)
    }

    /// Invalidates every entry of both tables. Entries inserted during the call may stay.
    pub fn clear(&self) {
        self.core().clear();
    }

    /// Invalidates the entries of both tables for which `keep` gives `false`.
    ///
    /// It visits the entries that [`iter`](Self::iter) would, and `keep` runs with no lock held.
    pub fn retain(&self, mut keep: impl FnMut(&K, &V) -> bool) {
        for entry in self {
            if !keep(entry.key(), entry.value()) {
                self.invalidate_entry(&entry);
            }
        }
    }

    /// Evicts the policy's next victim, even if it is in use, and says whether there was one.
    pub fn evict(&self) -> bool {
        self.core().evict()
    }

    /// Evicts this very entry, and says whether it was active. The policy takes it for a removal.
    pub fn evict_entry(&self, entry: &Handle<K, V>) -> bool {
        self.core().evict_entry(entry)
    }

    /// The entry that [`evict`](Self::evict) would take now. Its place does not change.
    pub fn peek_victim(&self) -> Option<Handle<K, V>> {
        self.victims(1).pop()
    }

    /// Up to `limit` active entries, those nearest to eviction first. Their places do not change.
    ///
    /// Use it to move past victims that are busy. Under a policy that gives second chances it may
    /// have to look at every entry. Beside other threads, FIFO and CLOCK may miss or repeat one.
    pub fn victims(&self, limit: usize) -> Vec<Handle<K, V>> {
        self.core().victims(limit)
    }

    /// Handles to the entries of both tables, in no particular order.
    ///
    /// An entry that is in either table from start to finish is given exactly once, however often
    /// it moves between them. The iterator holds no lock, and reads every node.
    pub fn iter(&self) -> Iter<'_, K, V> {
        let core = self.core();
        Iter {
            core,
            nodes: 0..core.node_count(),
        }
    }
}

impl<K, V, S: BuildHasher> RefCache<K, V, S> {
    #[inline]
    pub(super) fn hash<Q: Hash + ?Sized>(&self, key: &Q) -> u64 {
        xhash::raw::spread(self.hasher.hash_one(key))
    }

    /// The active entry for `key`. The policy counts it as a hit.
    #[inline]
    pub fn get<Q>(&self, key: &Q) -> Option<Handle<K, V>>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let (handle, seen) = self.core().lookup(self.hash(key), key, Word::is_active)?;
        self.core().touch(&handle, seen);
        Some(handle)
    }

    /// As [`get`](Self::get), but an evicted entry is found too, and made active again.
    ///
    /// That needs no free node, and evicts as an insert does. Should the policy refuse the entry,
    /// it is returned all the same, still evicted.
    #[inline]
    pub fn get_or_reinsert<Q>(&self, key: &Q) -> Option<Handle<K, V>>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        Some(self.core().reinsert(self.hash(key), key)?.handle)
    }

    /// The active entry for `key`, without telling the policy.
    #[inline]
    pub fn peek<Q>(&self, key: &Q) -> Option<Handle<K, V>>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        Some(self.core().lookup(self.hash(key), key, Word::is_active)?.0)
    }

    /// The entry for `key` in either table, without moving it or telling the policy.
    #[inline]
    pub fn find<Q>(&self, key: &Q) -> Option<Handle<K, V>>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        Some(self.core().lookup(self.hash(key), key, Word::is_tracked)?.0)
    }

    /// Whether `key` has an active entry. The policy is not told.
    #[inline]
    pub fn contains_key<Q>(&self, key: &Q) -> bool
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        self.peek(key).is_some()
    }

    /// Takes the active entry for `key` out, as [`remove_entry`](Self::remove_entry) does, and
    /// returns it. An evicted entry stays; [`invalidate`](Self::invalidate) reaches that too.
    pub fn remove<Q>(&self, key: &Q) -> Option<Handle<K, V>>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        self.core().remove_key(self.hash(key), key)
    }

    /// Takes the entry for `key` out of either table, with no eviction hooks, and says whether
    /// there was one. Its holders keep it, but it can never be re-inserted.
    pub fn invalidate<Q>(&self, key: &Q) -> bool
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        self.core().invalidate(self.hash(key), key)
    }
}

/// Invalidates every entry. Those in use live on until their handles are dropped, and so do the
/// hooks and the memory of all nodes.
impl<K, V, S> Drop for RefCache<K, V, S> {
    fn drop(&mut self) {
        // A failed model may unwind outside the checker, where atomics cannot be used.
        if xsync::MODEL && std::thread::panicking() {
            return;
        }
        // SAFETY: the core came from `open`, and the cache is not used again.
        unsafe { Core::close(self.core) }
    }
}

impl<K, V, S> fmt::Debug for RefCache<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RefCache")
            .field("len", &self.len())
            .field("capacity", &self.capacity())
            .finish_non_exhaustive()
    }
}

impl<'a, K, V, S> IntoIterator for &'a RefCache<K, V, S> {
    type Item = Handle<K, V>;
    type IntoIter = Iter<'a, K, V>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

/// Handles to a cache's entries; made by [`RefCache::iter`].
pub struct Iter<'a, K, V> {
    core: &'a Core<K, V>,
    nodes: Range<usize>,
}

// SAFETY: it is a shared borrow of the cache, less the hasher.
unsafe impl<K: Send + Sync, V: Send + Sync> Send for Iter<'_, K, V> {}
// SAFETY: as above.
unsafe impl<K: Send + Sync, V: Send + Sync> Sync for Iter<'_, K, V> {}

impl<K, V> Iterator for Iter<'_, K, V> {
    type Item = Handle<K, V>;

    fn next(&mut self) -> Option<Self::Item> {
        self.nodes.find_map(|number| self.core.tracked(number))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (0, Some(self.nodes.len()))
    }
}

impl<K, V> std::iter::FusedIterator for Iter<'_, K, V> {}

impl<K, V> fmt::Debug for Iter<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Iter").finish_non_exhaustive()
    }
}
