//! Choosing a table's strategy, hasher and sizes.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::marker::PhantomData;

use super::Table;
use super::locks::Stripes;
use super::strategy::{Adaptive, Strategy};
use crate::DefaultHashBuilder;

/// Sets up a [`Table`]. It comes from [`Table::builder`].
///
/// ```
/// use std::hash::RandomState;
/// use xhash::Table;
/// use xhash::table::strategy::SpinPool;
///
/// let table = Table::builder()
///     .strategy::<SpinPool>()
///     .stripes(1024)
///     .padded(false)
///     .hasher(RandomState::new())
///     .capacity(10_000)
///     .build();
/// table.insert(1, "one");
/// assert!(table.capacity() >= 10_000);
/// ```
#[must_use]
pub struct Builder<K, V, S = Adaptive, H = DefaultHashBuilder> {
    capacity: usize,
    stripes: Stripes,
    hasher: H,
    table: PhantomData<fn(K, V, S)>,
}

impl<K, V, S, H> Builder<K, V, S, H> {
    pub(super) fn new(hasher: H) -> Self {
        Self {
            capacity: 0,
            stripes: Stripes::DEFAULT,
            hasher,
            table: PhantomData,
        }
    }

    /// Chooses the [strategy](super::strategy).
    pub fn strategy<T: Strategy<K, V>>(self) -> Builder<K, V, T, H> {
        Builder {
            capacity: self.capacity,
            stripes: self.stripes,
            ..Builder::new(self.hasher)
        }
    }

    /// Chooses the hasher.
    pub fn hasher<T: BuildHasher>(self, hasher: T) -> Builder<K, V, S, T> {
        Builder {
            capacity: self.capacity,
            stripes: self.stripes,
            ..Builder::new(hasher)
        }
    }

    /// Makes room for `entries` at the start, as [`Table::reserve`] does.
    pub fn capacity(mut self, entries: usize) -> Self {
        self.capacity = entries;
        self
    }

    /// Sets the number of locks in a pool. It is rounded up to a power of two, and is at most
    /// 2<sup>20</sup>. The default is 128 for each core. Strategies without a pool ignore it.
    pub fn stripes(mut self, count: usize) -> Self {
        self.stripes.count = Some(count);
        self
    }

    /// Sets whether each lock in a pool has cache lines of its own, which is the default, or the
    /// locks are packed together. Strategies without a pool ignore it.
    pub fn padded(mut self, padded: bool) -> Self {
        self.stripes.padded = padded;
        self
    }

    /// Creates the table.
    pub fn build(self) -> Table<K, V, S, H>
    where
        K: Hash + Eq,
        S: Strategy<K, V>,
        H: BuildHasher,
    {
        let table = Table::empty(self.stripes, self.hasher);
        if self.capacity > 0 {
            table.reserve(self.capacity);
        }
        table
    }
}

impl<K, V, S, H: Clone> Clone for Builder<K, V, S, H> {
    fn clone(&self) -> Self {
        Self {
            hasher: self.hasher.clone(),
            ..*self
        }
    }
}

impl<K, V, S, H> fmt::Debug for Builder<K, V, S, H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("capacity", &self.capacity)
            .field("stripes", &self.stripes.count)
            .field("padded", &self.stripes.padded)
            .finish_non_exhaustive()
    }
}
