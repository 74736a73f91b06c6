//! What a cache tells its callers and its listener.

use std::error::Error;
use std::fmt;

/// What became of an insert.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Inserted<K, V> {
    /// The key had no value, and now has.
    Stored,
    /// The key had this value, and now has the new one.
    Replaced(V),
    /// The entry was not stored. If the key had a value, that is gone.
    Refused(Refused<K, V>),
}

impl<K, V> Inserted<K, V> {
    /// Whether the new value went in, in place of another or not.
    pub fn is_stored(&self) -> bool {
        !matches!(self, Self::Refused(_))
    }

    /// The value that was replaced.
    ///
    /// ```
    /// let cache = xcache::Cache::new(10);
    /// assert_eq!(cache.insert("a", 1).into_old(), None);
    /// assert_eq!(cache.insert("a", 2).into_old(), Some(1));
    /// ```
    pub fn into_old(self) -> Option<V> {
        match self {
            Self::Replaced(old) => Some(old),
            Self::Stored | Self::Refused(_) => None,
        }
    }
}

/// What [`Cache::compute`](super::Cache::compute) did.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Computed<K, V> {
    /// Nothing.
    Unchanged,
    /// As [`Inserted::Stored`].
    Stored,
    /// As [`Inserted::Replaced`].
    Replaced(V),
    /// As [`Inserted::Refused`].
    Refused(Refused<K, V>),
    /// The key had this value, and now has none.
    Removed(V),
}

impl<K, V> Computed<K, V> {
    /// The value that was replaced or removed.
    pub fn into_old(self) -> Option<V> {
        match self {
            Self::Replaced(old) | Self::Removed(old) => Some(old),
            Self::Unchanged | Self::Stored | Self::Refused(_) => None,
        }
    }
}

/// An entry that a cache did not store, and why.
///
/// It prints the reason alone, so it is an [`Error`] for any key and value.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Refused<K, V> {
    /// The key that was offered.
    pub key: K,
    /// The value that was offered.
    pub value: V,
    /// Why they were not stored.
    pub reason: Reason,
}

impl<K, V> Refused<K, V> {
    pub(super) fn new((key, value): (K, V), reason: Reason) -> Self {
        Self { key, value, reason }
    }
}

impl<K, V> fmt::Display for Refused<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.reason.fmt(f)
    }
}

impl<K, V> fmt::Debug for Refused<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Refused")
            .field("reason", &self.reason)
            .finish_non_exhaustive()
    }
}

impl<K, V> Error for Refused<K, V> {}

/// Why an entry was not stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Reason {
    /// The cache's capacity is 0.
    NoCapacity,
    /// The entry is heavier than the whole capacity.
    #[non_exhaustive]
    TooHeavy {
        /// The entry's weight.
        weight: u64,
        /// The cache's capacity.
        capacity: u64,
    },
    /// The entry's lifetime is zero.
    Expired,
    /// The entry has a lifetime, and the cache was built without
    /// [`expiring`](super::Builder::expiring).
    NotExpiring,
    /// The key has a value, which [`insert_if_absent`](super::Cache::insert_if_absent) leaves.
    Present,
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoCapacity => f.write_str("the cache's capacity is 0"),
            Self::TooHeavy { weight, capacity } => {
                write!(
                    f,
                    "the entry weighs {weight}, and the capacity is {capacity}"
                )
            }
            Self::Expired => f.write_str("the entry's lifetime is zero"),
            Self::NotExpiring => f.write_str("a lifetime needs a cache built with `expiring()`"),
            Self::Present => f.write_str("the key already has a value"),
        }
    }
}

impl Error for Reason {}

/// Why a value left the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Cause {
    /// The cache needed its room.
    Evicted,
    /// Its lifetime was over, whichever call found that out.
    Expired,
    /// A new value was offered for its key.
    Replaced,
    /// By `remove`, `remove_if`, `compute`, `retain` or `drain`.
    Removed,
    /// By `clear`, or as the cache was dropped.
    Cleared,
}

/// A value that has left the cache, as its [listener](super::Builder::listener) gets it.
#[derive(Debug)]
pub struct Removal<'a, K, V> {
    entry: Entry<'a, K, V>,
    cause: Cause,
}

#[derive(Debug)]
enum Entry<'a, K, V> {
    Owned(K, V),
    Borrowed(&'a K, &'a V),
}

impl<'a, K, V> Removal<'a, K, V> {
    pub(super) fn owned((key, value): (K, V), cause: Cause) -> Self {
        let entry = Entry::Owned(key, value);
        Self { entry, cause }
    }

    pub(super) fn borrowed(key: &'a K, value: &'a V, cause: Cause) -> Self {
        let entry = Entry::Borrowed(key, value);
        Self { entry, cause }
    }

    /// The key.
    pub fn key(&self) -> &K {
        match &self.entry {
            Entry::Owned(key, _) => key,
            Entry::Borrowed(key, _) => key,
        }
    }

    /// The value.
    pub fn value(&self) -> &V {
        match &self.entry {
            Entry::Owned(_, value) => value,
            Entry::Borrowed(_, value) => value,
        }
    }

    /// Why it left.
    pub fn cause(&self) -> Cause {
        self.cause
    }

    /// Takes the key and value. It is `None` if the call that took the value out returns it, as
    /// `remove` and a replacing `insert` do.
    pub fn into_owned(self) -> Option<(K, V)> {
        match self.entry {
            Entry::Owned(key, value) => Some((key, value)),
            Entry::Borrowed(..) => None,
        }
    }
}
