//! A cache of record locations in front of a store with a slow index: see [`LookupCache`].

#![forbid(unsafe_code)]

mod builder;
mod gate;
mod store;

use std::fmt;
use std::hash::{BuildHasher, Hash};

use xhash::cuckoo::CuckooTable;
use xhash::{DefaultHashBuilder, Equivalent};

use gate::{Gate, Gates, Scope};

pub use builder::Builder;
pub use gate::WriteGuard;
pub use store::Store;
#[doc(inline)]
pub use xhash::cuckoo::{BuildError, DumpEntry, Stats as TableStats};

/// Remembers where a [`Store`] keeps each key's record, and optionally which keys it lacks.
///
/// A lookup that hits reads the record at the cached location and checks that it is live and has
/// the key. So the cache holds no copy that could go stale, and updating, moving or deleting a
/// record needs no call to it. It fills on demand, and when full forgets keys not used lately.
///
/// The optional negative cache answers "absent" without touching the store. Nothing can check
/// such an answer, so **every commit that creates a key must run inside [`write`](Self::write)**
/// or under a [`WriteGuard`], on every replica that has a cache.
///
/// One cache serves one index. For records with a name and ids, put one cache on the names and
/// one on the ids of the same store, as the `volumes` example does.
///
/// # Examples
///
/// ```
/// use std::convert::Infallible;
/// use xcache::LookupCache;
/// use xcache::lookup::Store;
///
/// struct Rows(Vec<(String, u32)>);
///
/// impl Store<str> for Rows {
///     type Location = usize;
///     type Record = (String, u32);
///     type Error = Infallible;
///
///     fn search(&self, name: &str) -> Result<Option<(usize, Self::Record)>, Infallible> {
///         let found = self.0.iter().position(|row| row.0 == name);
///         Ok(found.map(|index| (index, self.0[index].clone())))
///     }
///
///     fn read(&self, index: &usize) -> Result<Option<Self::Record>, Infallible> {
///         Ok(self.0.get(*index).cloned())
///     }
///
///     fn has_key(&self, row: &Self::Record, name: &str) -> bool {
///         row.0 == name
///     }
/// }
///
/// let mut rows = Rows(Vec::new());
/// let cache = LookupCache::<String, usize>::builder(1000).negative(100).build()?;
/// assert_eq!(cache.get(&rows, "home")?, None); // searches
/// assert_eq!(cache.get(&rows, "home")?, None); // does not touch the store
///
/// cache.write(["home"], || rows.0.push(("home".into(), 7)));
/// assert_eq!(cache.get(&rows, "home")?, Some(("home".into(), 7))); // searches
/// assert_eq!(cache.get(&rows, "home")?, Some(("home".into(), 7))); // reads one row
/// assert_eq!(cache.stats().searches, 2);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Guarantees
///
/// - A record that is returned was read from the store during the call, and has the key.
/// - "Absent" is never answered for a key whose creation was committed before the call, and which
///   has not been deleted since.
/// - An error from the store is returned and never cached.
/// - The store and the closures run with no lock held. They may be slow, panic, or call the
///   cache, and they delay no other call. Threads that miss the same key each search for it.
///   The `Hash`, `Eq`, `Clone` and `Drop` of keys and locations may run under a lock, and must
///   not call the cache.
///
/// # Panics
///
/// The cache does not panic. A panic in the user's code passes through and leaves it usable.
///
/// # Costs
///
/// Both tables are [`CuckooTable`]s, allocated in full when the cache is built; a slot holds the
/// key, the location and 8 bytes. A hit costs one table lookup and one [`Store::read`], and
/// allocates nothing of its own. A negative hit costs two table lookups.
pub struct LookupCache<K, L, S = DefaultHashBuilder> {
    positive: CuckooTable<K, L, S>,
    negative: Option<CuckooTable<K, (), S>>,
    gates: Gates,
    hasher: S,
}

/// What a [`LookupCache`] has done since it was built.
///
/// Each lookup counts as a hit, a negative hit or a search, unless the read of a cached location
/// failed. The figures are exact when no other thread uses the cache.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Lookups answered by one read at a cached location.
    pub hits: u64,
    /// Lookups answered "absent" by the negative cache.
    pub negative_hits: u64,
    /// Lookups that searched the store.
    pub searches: u64,
    /// Cached locations that turned out not to hold their key any more.
    pub stale: u64,
    /// Reads and searches that returned an error.
    pub errors: u64,
    /// Search results that were not cached, because a write or a clear overlapped the search.
    pub voided_fills: u64,
    /// The table of locations.
    pub positive: TableStats,
    /// The table of absent keys, if there is one.
    pub negative: Option<TableStats>,
}

impl<K, L> LookupCache<K, L> {
    /// Creates a cache with room for at least `capacity` locations, and no negative cache.
    ///
    /// # Errors
    ///
    /// As [`Builder::build`].
    pub fn new(capacity: usize) -> Result<Self, BuildError> {
        Self::builder(capacity).build()
    }

    /// Starts to configure a cache with room for at least `capacity` locations.
    pub fn builder(capacity: usize) -> Builder<K, L> {
        Builder::new(capacity)
    }
}

impl<K: Hash + Eq, L, S: BuildHasher> LookupCache<K, L, S> {
    /// Returns the record that has `key`, or `None` if the store has none.
    ///
    /// The store is lent for each call, so that it can be a connection or a lock guard. Every
    /// call on one cache must be given a view of the same data.
    ///
    /// # Errors
    ///
    /// Whatever the store returns. A location that could not be read is forgotten, so the next
    /// lookup of the key searches.
    #[inline]
    pub fn get<Q, T>(&self, store: &T, key: &Q) -> Result<Option<T::Record>, T::Error>
    where
        Q: Hash + Equivalent<K> + ToOwned + ?Sized,
        Q::Owned: Into<K>,
        T: Store<Q, Location = L> + ?Sized,
        L: Clone,
    {
        if let Some(location) = self.positive.get(key) {
            match store.read(&location) {
                Ok(Some(record)) if store.has_key(&record, key) => return Ok(Some(record)),
                Ok(_) => self.forget(key, |counters| counters.stale += 1),
                Err(error) => {
                    self.forget(key, |counters| counters.read_errors += 1);
                    return Err(error);
                }
            }
        }
        if let Some(negative) = &self.negative
            && negative.get(key).is_some()
        {
            return Ok(None);
        }
        self.search(store, key)
    }

    /// Drops a location that failed its check. If another thread has just replaced it, that good
    /// one is lost, at the cost of a search.
    #[cold]
    fn forget<Q>(&self, key: &Q, count: fn(&mut gate::Counters))
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        self.positive.remove(key);
        self.gate(key).count(count);
    }

    /// Searches the store, and caches the outcome unless a write has overtaken it.
    fn search<Q, T>(&self, store: &T, key: &Q) -> Result<Option<T::Record>, T::Error>
    where
        Q: Hash + ToOwned + ?Sized,
        Q::Owned: Into<K>,
        T: Store<Q, Location = L> + ?Sized,
    {
        let gate = self.gate(key);
        let ticket = gate.begin_search();
        let found = store.search(key);
        match found.inspect_err(|_| gate.count(|counters| counters.search_errors += 1))? {
            Some((location, record)) => {
                ticket.fill(
                    Scope::Store,
                    &self.positive,
                    key.to_owned().into(),
                    location,
                );
                Ok(Some(record))
            }
            None => {
                if let Some(negative) = &self.negative {
                    ticket.fill(Scope::Keys, negative, key.to_owned().into(), ());
                }
                Ok(None)
            }
        }
    }

    /// Runs `commit`, which may create `keys` in the store, and returns its result.
    ///
    /// The keys leave the negative cache before `commit` starts, and no search that overlaps it
    /// can put them back. It does not matter whether `commit` succeeds, fails or panics. Cached
    /// locations are left alone, as each is checked when it is next read.
    pub fn write<'k, Q, R>(
        &self,
        keys: impl IntoIterator<Item = &'k Q>,
        commit: impl FnOnce() -> R,
    ) -> R
    where
        Q: Hash + Equivalent<K> + ?Sized + 'k,
    {
        let _guards: Vec<_> = keys.into_iter().map(|key| self.begin_write(key)).collect();
        commit()
    }

    /// Starts a write that may create `key`, for commits that do not fit in the closure of
    /// [`write`](Self::write). Call it before the commit, and drop the guard after it.
    ///
    /// ```
    /// # let cache = xcache::LookupCache::<u32, u64>::builder(8).negative(8).build()?;
    /// # let commit = || {};
    /// let guard = cache.begin_write(&7);
    /// commit(); // may await, or move the guard to another thread
    /// drop(guard);
    /// # Ok::<(), xcache::lookup::BuildError>(())
    /// ```
    pub fn begin_write<Q>(&self, key: &Q) -> WriteGuard<'_>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        // First shut out fills, then remove: the other way round, one could slip in between.
        let guard = self.gate(key).begin_write();
        if let Some(negative) = &self.negative {
            negative.remove(key);
        }
        guard
    }

    #[inline]
    fn gate<Q: Hash + ?Sized>(&self, key: &Q) -> &Gate {
        self.gates.of(self.hasher.hash_one(key))
    }
}

impl<K, L, S> LookupCache<K, L, S> {
    /// Runs `replace`, which may change the whole store, and returns its result.
    ///
    /// Both tables are emptied before `replace` starts, and no search that overlaps it is cached.
    /// Lookups go on meanwhile, straight to the store.
    pub fn write_all<R>(&self, replace: impl FnOnce() -> R) -> R {
        let _guard = self.gates.begin_write_all();
        if let Some(negative) = &self.negative {
            negative.clear();
        }
        self.positive.clear();
        replace()
    }

    /// Empties both tables, and voids the searches in flight, so that their results are not
    /// cached.
    ///
    /// To replace the store while lookups run, use [`write_all`](Self::write_all): between a
    /// replacement and a later `clear`, the negative cache would still answer for the old store.
    pub fn clear(&self) {
        self.write_all(|| ());
    }

    /// The number of cached locations. Absent keys are counted in [`Stats::negative`].
    pub fn len(&self) -> usize {
        self.positive.len()
    }

    /// Whether no location is cached.
    pub fn is_empty(&self) -> bool {
        self.positive.is_empty()
    }

    /// The number of slots for locations, which [`len`](Self::len) never exceeds.
    pub fn capacity(&self) -> usize {
        self.positive.capacity()
    }

    /// The counters of the cache and of its tables.
    pub fn stats(&self) -> Stats {
        let mut stats = Stats::default();
        let mut read_errors = 0;
        for counters in self.gates.counters() {
            stats.searches += counters.searches;
            stats.stale += counters.stale;
            stats.errors += counters.read_errors + counters.search_errors;
            stats.voided_fills += counters.voided_fills;
            read_errors += counters.read_errors;
        }
        // Read after the failed checks, each of which followed a hit in the table.
        stats.positive = self.positive.stats();
        stats.hits = stats.positive.hits - stats.stale - read_errors;
        stats.negative = self.negative.as_ref().map(CuckooTable::stats);
        stats.negative_hits = stats.negative.map_or(0, |table| table.hits);
        stats
    }

    /// Lists the cached locations, as [`CuckooTable::dump`] does.
    pub fn dump(&self) -> impl Iterator<Item = DumpEntry<K, L>>
    where
        K: Clone,
        L: Clone,
    {
        self.positive.dump()
    }

    /// Lists the keys cached as absent, as [`CuckooTable::dump`] does.
    pub fn dump_negative(&self) -> impl Iterator<Item = DumpEntry<K, ()>>
    where
        K: Clone,
    {
        self.negative.iter().flat_map(CuckooTable::dump)
    }
}

impl<K, L, S> fmt::Debug for LookupCache<K, L, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LookupCache")
            .field("positive", &self.positive)
            .field("negative", &self.negative)
            .finish_non_exhaustive()
    }
}
