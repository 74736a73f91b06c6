//! Configuration.

use xhash::DefaultHashBuilder;
use xhash::cuckoo::{self, CuckooTable};

use super::gate::Gates;
use super::{BuildError, LookupCache};

/// Configures a [`LookupCache`]; made by [`LookupCache::builder`].
///
/// # Examples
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
    slots: Option<usize>,
    loop_limit: Option<usize>,
    hasher: S,
}

impl<K, L> Builder<K, L> {
    pub(super) fn new(capacity: usize) -> Self {
        Self {
            positive: CuckooTable::builder(capacity),
            negative: None,
            slots: None,
            loop_limit: None,
            hasher: DefaultHashBuilder::new(),
        }
    }
}

impl<K, L, S> Builder<K, L, S> {
    /// Gives each of the two partitions of the table of locations exactly `2^bits` buckets,
    /// whatever capacity was asked for.
    pub fn bits(mut self, bits: u32) -> Self {
        self.positive = self.positive.bits(bits);
        self
    }

    /// Adds a negative cache with room for at least `capacity` absent keys; 0, the default, means
    /// none. With one, commits that create keys must go through [`LookupCache::write`].
    pub fn negative(mut self, capacity: usize) -> Self {
        self.negative = (capacity > 0).then(|| CuckooTable::builder(capacity));
        self
    }

    /// As [`negative`](Self::negative), sized as by [`bits`](Self::bits).
    ///
    /// ```
    /// let builder = xcache::LookupCache::<u32, u64>::builder(1000);
    /// let cache = builder.slots(8).negative_bits(4).build()?;
    /// assert_eq!(cache.stats().negative.unwrap().capacity, 2 * 16 * 8);
    /// # Ok::<(), xcache::lookup::BuildError>(())
    /// ```
    pub fn negative_bits(mut self, bits: u32) -> Self {
        self.negative = Some(CuckooTable::builder(0).bits(bits));
        self
    }

    /// Sets the slots in a bucket of both tables, from 1 to 16; the default is 4.
    pub fn slots(mut self, slots: usize) -> Self {
        self.slots = Some(slots);
        self
    }

    /// Sets the [loop limit](cuckoo::Builder::loop_limit) of both tables.
    pub fn loop_limit(mut self, loop_limit: usize) -> Self {
        self.loop_limit = Some(loop_limit);
        self
    }

    /// Sets the hasher. Its clones must hash alike.
    pub fn hasher<T>(self, hasher: T) -> Builder<K, L, T> {
        Builder {
            positive: self.positive,
            negative: self.negative,
            slots: self.slots,
            loop_limit: self.loop_limit,
            hasher,
        }
    }
}

impl<K, L, S: Clone> Builder<K, L, S> {
    /// Allocates the cache.
    ///
    /// # Errors
    ///
    /// If a setting is out of range, the table of locations would have no slot, either table
    /// would have more than 2^29, or the allocator refuses the memory.
    pub fn build(self) -> Result<LookupCache<K, L, S>, BuildError> {
        let negative = self.negative.as_ref().map(|size| self.table(size));
        Ok(LookupCache {
            negative: negative.transpose()?,
            positive: self.table(&self.positive)?,
            gates: Gates::new(),
            hasher: self.hasher,
        })
    }

    fn table<V>(&self, size: &cuckoo::Builder<K, V>) -> Result<CuckooTable<K, V, S>, BuildError> {
        let mut table = size.clone().hasher(self.hasher.clone());
        if let Some(slots) = self.slots {
            table = table.slots(slots);
        }
        if let Some(loop_limit) = self.loop_limit {
            table = table.loop_limit(loop_limit);
        }
        table.build()
    }
}
