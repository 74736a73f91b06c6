//! Calls that visit every entry.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::iter::FusedIterator;

use xhash::DefaultHashBuilder;
use xsync::unwind::FirstPanic;

use super::raw::{Core, Cursor};
use super::{Cache, Cause};

/// These lock one set at a time, and other threads carry on. They meet each key at most once, and
/// every key that is in the cache throughout; a key that comes or goes meanwhile may or may not be
/// met. They skip expired entries, are no use of an entry, and go in no particular order.
impl<K: Hash + Eq, V, S: BuildHasher> Cache<K, V, S> {
    /// Iterates over clones of the entries. It holds no lock between items, so the loop may use
    /// the cache, and an item may have been replaced by the time it is yielded.
    ///
    /// ```
    /// let cache = xcache::Cache::new(10);
    /// cache.insert("a", 1);
    /// cache.insert("b", 2);
    /// assert_eq!(cache.iter().map(|(_, n)| n).sum::<i32>(), 3);
    /// ```
    pub fn iter(&self) -> Iter<'_, K, V, S>
    where
        K: Clone,
        V: Clone,
    {
        Iter {
            cache: self,
            cursor: Cursor::default(),
            batch: Vec::new(),
        }
    }

    /// Removes the entries that `keep` rejects. It runs under the lock of the entry's set. Loads
    /// that were running at the call will not be stored, as `keep` has not seen their values.
    pub fn retain(&self, mut keep: impl FnMut(&K, &V) -> bool) {
        let mut cursor = Cursor::default();
        while let Some(step) = self.core.step(&mut cursor) {
            step.retain(self.rehash(), &mut keep);
        }
    }
}

impl<K, V, S> Cache<K, V, S> {
    /// Like [`clear`](Self::clear), but yields the entries, a set at a time. Dropping the iterator
    /// removes the rest.
    pub fn drain(&self) -> Drain<'_, K, V> {
        Drain {
            core: &self.core,
            cursor: Cursor::default(),
            batch: Vec::new(),
        }
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> Extend<(K, V)> for &Cache<K, V, S> {
    /// Inserts each entry in turn.
    fn extend<I: IntoIterator<Item = (K, V)>>(&mut self, entries: I) {
        for (key, value) in entries {
            self.insert(key, value);
        }
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> Extend<(K, V)> for Cache<K, V, S> {
    /// Inserts each entry in turn.
    fn extend<I: IntoIterator<Item = (K, V)>>(&mut self, entries: I) {
        (&*self).extend(entries);
    }
}

/// The iterator of [`Cache::iter`].
#[must_use]
pub struct Iter<'a, K, V, S = DefaultHashBuilder> {
    cache: &'a Cache<K, V, S>,
    cursor: Cursor,
    batch: Vec<(K, V)>,
}

impl<K: Hash + Eq + Clone, V: Clone, S: BuildHasher> Iterator for Iter<'_, K, V, S> {
    type Item = (K, V);

    fn next(&mut self) -> Option<(K, V)> {
        while self.batch.is_empty() {
            self.cache
                .core
                .step(&mut self.cursor)?
                .visit(self.cache.rehash(), |key, value, _| {
                    self.batch.push((key.clone(), value.clone()))
                });
        }
        self.batch.pop()
    }
}

impl<K: Hash + Eq + Clone, V: Clone, S: BuildHasher> FusedIterator for Iter<'_, K, V, S> {}

impl<'a, K: Hash + Eq + Clone, V: Clone, S: BuildHasher> IntoIterator for &'a Cache<K, V, S> {
    type Item = (K, V);
    type IntoIter = Iter<'a, K, V, S>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl<K, V, S> fmt::Debug for Iter<'_, K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Iter").finish_non_exhaustive()
    }
}

/// The iterator of [`Cache::drain`]. The listener hears of each entry as [`Cause::Removed`].
pub struct Drain<'a, K, V> {
    core: &'a Core<K, V>,
    cursor: Cursor,
    batch: Vec<(K, V)>,
}

impl<K, V> Iterator for Drain<'_, K, V> {
    type Item = (K, V);

    fn next(&mut self) -> Option<(K, V)> {
        while self.batch.is_empty() {
            let step = self.core.step(&mut self.cursor)?;
            step.empty(Cause::Removed, Some(&mut self.batch));
        }
        let (key, value) = self.batch.pop()?;
        self.core.announce(&key, &value, Cause::Removed);
        Some((key, value))
    }
}

impl<K, V> FusedIterator for Drain<'_, K, V> {}

impl<K, V> Drop for Drain<'_, K, V> {
    fn drop(&mut self) {
        let mut panic = FirstPanic::new();
        for entry in self.batch.drain(..) {
            panic.catch(|| self.core.hand_over(entry, Cause::Removed));
        }
        panic.catch(|| self.core.empty_from(&mut self.cursor, Cause::Removed));
        panic.resume_unless_unwinding();
    }
}

impl<K, V> fmt::Debug for Drain<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Drain").finish_non_exhaustive()
    }
}
