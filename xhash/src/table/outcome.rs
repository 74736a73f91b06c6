//! What a table tells its callers.

use std::error::Error;
use std::fmt;

/// What [`Table::compute`](super::Table::compute) did.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Computed<V> {
    /// Nothing.
    Unchanged,
    /// The key had no value, and now has.
    Stored,
    /// The key had this value, and now has the new one.
    Replaced(V),
    /// The key had this value, and now has none.
    Removed(V),
}

impl<V> Computed<V> {
    /// The value that was replaced or removed.
    pub fn into_old(self) -> Option<V> {
        match self {
            Self::Replaced(old) | Self::Removed(old) => Some(old),
            Self::Unchanged | Self::Stored => None,
        }
    }
}

/// An entry that [`Table::insert_if_absent`](super::Table::insert_if_absent) did not store, as its
/// key had a value.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Refused<K, V> {
    /// The key that was offered.
    pub key: K,
    /// The value that was offered.
    pub value: V,
}

impl<K, V> fmt::Display for Refused<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the key already has a value")
    }
}

impl<K: fmt::Debug, V: fmt::Debug> Error for Refused<K, V> {}

/// A table's size and contention, from [`Table::stats`](super::Table::stats).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// The buckets in use.
    pub buckets: usize,
    /// The locks that the buckets share, or `None` if each has its own.
    pub stripes: Option<usize>,
    /// How often a bucket was locked. It is 0 unless the strategy is
    /// [`Counted`](super::strategy::Counted), and leaves out lock-free reads.
    pub acquisitions: u64,
    /// How many of those had to wait for another thread.
    pub contended: u64,
}

/// [`Table::try_reserve`](super::Table::try_reserve) could not get the memory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ReserveError {
    pub(super) entries: usize,
}

impl fmt::Display for ReserveError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "no memory for a table of {} entries", self.entries)
    }
}

impl Error for ReserveError {}
