//! Configuration.

use xhash::DefaultHashBuilder;
use xhash::cuckoo::{self, CuckooTable};

use super::gate::Gates;
use super::{BuildError, LookupCache};

/// Configures a [`LookupCache`].
///
/// ```
/// use xcache::LookupCache;
///
/// let cache = LookupCache::<u32, u64>::builder(0).bits(12).slots(4).negative(500).build()?;
/// assert_eq!(cache.capacity(), 32_768);
/// # Ok::<(), xcache::lookup::BuildError>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder<K, L, S = DefaultHashBuilder> {
    positive: cuckoo::Builder<K, L>,
    negative: Option<cuckoo::Builder<K, ()>>,
    hasher: S,
}

impl<K, L> Builder<K, L> {
    pub(super) fn new(entries: usize) -> Self {
        Self {
            positive: CuckooTable::builder(entries),
            negative: None,
            hasher: DefaultHashBuilder::new(),
        }
    }
}

impl<K, L, S> Builder<K, L, S> {
    /// Gives each partition of the table of locations exactly `2^bits` buckets, whatever number
    /// of entries was asked for.
    pub fn bits(mut self, bits: u32) -> Self {
        self.positive = self.positive.bits(bits);
        self
    }

    /// Sets the slots in a bucket of the table of locations, from 1 to 16; the default is 4.
    pub fn slots(mut self, slots: usize) -> Self {
        self.positive = self.positive.slots(slots);
        self
    }

    /// Sets the [loop limit](cuckoo::Builder::loop_limit) of the table of locations.
    pub fn loop_limit(mut self, loop_limit: usize) -> Self {
        self.positive = self.positive.loop_limit(loop_limit);
        self
    }

    /// Adds a negative cache with room for at least `entries` absent keys; 0, the default, means
    /// none. With one, commits that create keys must go through [`LookupCache::write`].
    pub fn negative(mut self, entries: usize) -> Self {
        self.negative = (entries > 0).then(|| CuckooTable::builder(entries));
        self
    }

    /// Adds a negative cache of exactly the shape of `table`, whose hasher is not used.
    ///
    /// ```
    /// use xcache::LookupCache;
    /// use xhash::CuckooTable;
    ///
    /// let shape = CuckooTable::builder(0).bits(4).slots(8);
    /// let cache = LookupCache::<u32, u64>::builder(1000).negative_table(shape).build()?;
    /// assert_eq!(cache.stats().negative.unwrap().capacity, 256);
    /// # Ok::<(), xcache::lookup::BuildError>(())
    /// ```
    pub fn negative_table(mut self, table: cuckoo::Builder<K, ()>) -> Self {
        self.negative = Some(table);
        self
    }

    /// Sets the hasher. Its clones must hash alike.
    pub fn hasher<T>(self, hasher: T) -> Builder<K, L, T> {
        Builder {
            positive: self.positive,
            negative: self.negative,
            hasher,
        }
    }

    /// Allocates the cache.
    ///
    /// # Errors
    ///
    /// If a setting is out of range, the table of locations would have no slot, either table
    /// would have more than 2^29, or the allocator refuses the memory.
    pub fn build(self) -> Result<LookupCache<K, L, S>, BuildError>
    where
        S: Clone,
    {
        let hasher = self.hasher;
        let negative = self
            .negative
            .map(|table| table.hasher(hasher.clone()).build());
        Ok(LookupCache {
            negative: negative.transpose()?,
            positive: self.positive.hasher(hasher.clone()).build()?,
            gates: Gates::new(),
            hasher,
        })
    }
}
