//! Chooses a table's shape, and checks it against the limits.

use std::fmt;
use std::marker::PhantomData;

use super::CuckooTable;
use super::storage::{MAX_SLOTS, Shape, Storage};
use crate::DefaultHashBuilder;

const MAX_CAPACITY: usize = 1 << 29;
const MAX_LOOP_LIMIT: usize = 1 << 16;

/// Configures a [`CuckooTable`].
///
/// ```
/// use xhash::CuckooTable;
///
/// // Two partitions of 2^10 buckets, with 8 slots in each bucket.
/// let table = CuckooTable::<u32, u32>::builder(0).bits(10).slots(8).build()?;
/// assert_eq!(table.capacity(), 16_384);
/// # Ok::<(), xhash::cuckoo::BuildError>(())
/// ```
#[must_use]
pub struct Builder<K, V, S = DefaultHashBuilder> {
    entries: usize,
    bits: Option<u32>,
    slots: usize,
    loop_limit: usize,
    hasher: S,
    table: PhantomData<fn() -> (K, V)>,
}

impl<K, V> Builder<K, V> {
    pub(super) fn new(entries: usize) -> Self {
        Self {
            entries,
            bits: None,
            slots: 4,
            loop_limit: 1024,
            hasher: DefaultHashBuilder::new(),
            table: PhantomData,
        }
    }
}

impl<K, V, S> Builder<K, V, S> {
    /// Gives each partition exactly `2^bits` buckets, whatever number of entries was asked for.
    pub fn bits(mut self, bits: u32) -> Self {
        self.bits = Some(bits);
        self
    }

    /// Sets the slots in a bucket, from 1 to 16; the default is 4. With more slots the table
    /// fills further before it drops an entry, and a lookup reads more memory.
    pub fn slots(mut self, slots: usize) -> Self {
        self.slots = slots;
        self
    }

    /// Sets how many displacements an insert considers before it drops an entry, from 0 to
    /// 65,536; the default is 1,024.
    ///
    /// A table that is as full as its slots allow (97% with 4) considers one only, since a longer
    /// search would mostly fail.
    pub fn loop_limit(mut self, loop_limit: usize) -> Self {
        self.loop_limit = loop_limit;
        self
    }

    /// Sets the hasher. Its 64 bits are mixed and split into one hash for each partition.
    pub fn hasher<T>(self, hasher: T) -> Builder<K, V, T> {
        Builder {
            entries: self.entries,
            bits: self.bits,
            slots: self.slots,
            loop_limit: self.loop_limit,
            hasher,
            table: PhantomData,
        }
    }

    /// Allocates the table.
    ///
    /// # Errors
    ///
    /// If a setting is out of range, the table would have no slot or more than 2^29, or the
    /// allocator refuses the memory.
    pub fn build(self) -> Result<CuckooTable<K, V, S>, BuildError> {
        Ok(CuckooTable {
            storage: Storage::new(self.shape()?)?,
            hasher: self.hasher,
        })
    }

    fn shape(&self) -> Result<Shape, BuildError> {
        if !(1..=MAX_SLOTS).contains(&self.slots) {
            let rule = format!("a bucket has 1 to {MAX_SLOTS} slots, not {}", self.slots);
            return Err(BuildError::Parameter(rule));
        }
        if self.loop_limit > MAX_LOOP_LIMIT {
            let limit = self.loop_limit;
            let rule = format!("the loop limit is {MAX_LOOP_LIMIT} at most, not {limit}");
            return Err(BuildError::Parameter(rule));
        }
        let bits = match self.bits {
            Some(bits) => bits,
            None => self.bits_for_entries()?,
        };
        let most = (MAX_CAPACITY / (2 * self.slots)).ilog2();
        if bits > most {
            return Err(BuildError::TooLarge);
        }
        Ok(Shape::new(bits, self.slots, self.loop_limit))
    }

    fn bits_for_entries(&self) -> Result<u32, BuildError> {
        // Below the fill at which drops begin. Small tables stray furthest from that average,
        // hence a constant margin as well.
        const MARGIN: u64 = 16;
        let percent = match self.slots {
            1 => 35,
            2 => 80,
            3 => 88,
            _ => 92,
        };
        match self.entries {
            0 => Err(BuildError::NoCapacity),
            1..=MAX_CAPACITY => {
                let capacity = self.entries as u64 * 100 / percent + MARGIN;
                let buckets = capacity.div_ceil(2 * self.slots as u64);
                Ok(buckets.next_power_of_two().ilog2())
            }
            _ => Err(BuildError::TooLarge),
        }
    }
}

impl<K, V, S: Clone> Clone for Builder<K, V, S> {
    fn clone(&self) -> Self {
        Self {
            hasher: self.hasher.clone(),
            ..*self
        }
    }
}

impl<K, V, S> fmt::Debug for Builder<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("entries", &self.entries)
            .field("bits", &self.bits)
            .field("slots", &self.slots)
            .field("loop_limit", &self.loop_limit)
            .finish_non_exhaustive()
    }
}

/// Why a cuckoo table could not be built.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BuildError {
    /// Room for no entry was asked for.
    NoCapacity,
    /// A setting is out of range. The text names it and gives the range.
    Parameter(String),
    /// The table would have more than 2^29 slots.
    TooLarge,
    /// The allocator refused the memory.
    #[non_exhaustive]
    OutOfMemory {
        /// The size of the table's slots.
        bytes: u64,
    },
}

impl fmt::Display for BuildError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoCapacity => write!(f, "a cuckoo table needs room for at least one entry"),
            Self::Parameter(rule) => f.write_str(rule),
            Self::TooLarge => write!(
                f,
                "the cuckoo table would need more than its limit of {MAX_CAPACITY} slots"
            ),
            Self::OutOfMemory { bytes } => {
                write!(f, "could not allocate {bytes} bytes for the cuckoo table")
            }
        }
    }
}

impl std::error::Error for BuildError {}
