//! Many lock-free reads under one guard.

use std::fmt;
use std::hash::{BuildHasher, Hash};

use super::Table;
use super::store::Store;
use super::strategy::LockFree;
use crate::{DefaultHashBuilder, Equivalent};

impl<K, V, S: LockFree<K, V>, H> Table<K, V, S, H> {
    /// Returns a view that lends out values, and pays for its guard once over many reads.
    ///
    /// For a single lookup, [`get`](Self::get) and [`read`](Self::read) are cheaper. With `Seize`,
    /// making and dropping a view each hold a process-wide mutex for a moment.
    pub fn pin(&self) -> Pinned<'_, K, V, S, H> {
        Pinned {
            table: self,
            guard: self.buckets.store.pin(),
        }
    }

    /// Drops the values that this thread has removed or replaced, without waiting for a full
    /// batch. Those that a reader may still be using are dropped later.
    pub fn flush(&self) {
        self.buckets.store.flush();
    }
}

/// A view of a [`LockFree`] table, from [`Table::pin`].
///
/// While it lasts it holds no lock. It is not a snapshot: any thread, this one too, may change the table, and
/// each lookup sees the latest value. A value that it has lent stays valid until it is dropped.
/// No garbage is freed in that time, so keep it short-lived. It cannot leave its thread.
///
/// ```
/// # #[cfg(feature = "seize")] {
/// use xhash::{Table, table::strategy::Seize};
///
/// let table = Table::<u32, String, Seize>::default();
/// table.insert(1, "old".into());
/// let view = table.pin();
/// let old = view.get(&1).unwrap();
/// table.insert(1, "new".into());
/// assert_eq!([old, view.get(&1).unwrap()], ["old", "new"]);
/// # }
/// ```
///
/// A reference cannot outlive the view:
///
/// ```compile_fail,E0515
/// use xhash::{Table, table::strategy::LockFree};
///
/// fn escape<S: LockFree<u32, String>>(table: &Table<u32, String, S>) -> Option<&String> {
///     table.pin().get(&1)
/// }
/// ```
pub struct Pinned<'a, K, V, S: LockFree<K, V>, H = DefaultHashBuilder> {
    table: &'a Table<K, V, S, H>,
    guard: <S::Store as Store>::Guard<'a>,
}

impl<K, V, S: LockFree<K, V>, H: BuildHasher> Pinned<'_, K, V, S, H> {
    /// Borrows the value of `key`.
    #[inline(always)]
    pub fn get<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<&V> {
        self.get_key_value(key).map(|(_, value)| value)
    }

    /// Borrows the stored key that matches `key`, and its value.
    #[inline(always)]
    pub fn get_key_value<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<(&K, &V)> {
        let buckets = &self.table.buckets;
        let at = buckets.approach_unlocked(self.table.hash(key));
        // SAFETY: `pin` took the guard from this table's store, and `at` is from its buckets.
        let entry = unsafe { buckets.find_unlocked(&self.guard, at, |k| key.equivalent(k)) };
        entry.map(|(key, value)| (key, value))
    }

    /// Whether `key` has a value.
    #[inline(always)]
    pub fn contains_key<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> bool {
        self.get_key_value(key).is_some()
    }
}

impl<K, V, S: LockFree<K, V>, H> fmt::Debug for Pinned<'_, K, V, S, H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pinned").finish_non_exhaustive()
    }
}
