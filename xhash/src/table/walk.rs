//! The calls that go through a whole table, a bucket at a time.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::iter::FusedIterator;

use super::Table;
use super::shape::Cursor;
use super::store::Departed;
use super::strategy::{Adaptive, Strategy};
use crate::DefaultHashBuilder;

impl<K: Hash + Eq, V, S: Strategy<K, V>, H: BuildHasher> Table<K, V, S, H> {
    /// Returns clones of the entries, in no particular order.
    ///
    /// The iterator holds no lock between its steps, so the loop's body may change the table.
    /// Whatever other calls do meanwhile, growing and shrinking included:
    ///
    /// - a key that is present throughout appears exactly once;
    /// - no key appears twice;
    /// - each entry that appears was in the table at some moment since this call.
    ///
    /// It is not a snapshot: a key that is added or removed meanwhile may or may not appear.
    pub fn iter(&self) -> Iter<'_, K, V, S, H>
    where
        K: Clone,
        V: Clone,
    {
        Iter {
            table: self,
            cursor: Cursor::default(),
            ready: Vec::new(),
        }
    }

    /// Calls `visit` on each entry, under its bucket's lock, with the guarantees of
    /// [`iter`](Self::iter).
    pub fn for_each(&self, mut visit: impl FnMut(&K, &V)) {
        let mut cursor = Cursor::default();
        while self.visit_next(&mut cursor, &mut visit) {}
    }

    /// Removes the entries for which `keep` is false. It is called under the bucket's lock, on the
    /// entries that [`iter`](Self::iter) would give.
    ///
    /// ```
    /// let table: xhash::Table<u32, u32> = (0..10).map(|n| (n, n * n)).collect();
    /// table.retain(|_, &square| square < 10);
    /// assert_eq!(table.len(), 4);
    /// ```
    pub fn retain(&self, mut keep: impl FnMut(&K, &V) -> bool) {
        let (mut cursor, mut taken) = (Cursor::default(), Vec::new());
        let mut select = |(key, value): &(K, V)| !keep(key, value);
        let hash_of = self.hash_of();
        while (self.buckets).take_next(&mut cursor, &hash_of, &mut select, &mut taken) {
            taken.clear();
        }
    }

    /// Removes every entry that was inserted before this call. One that is inserted during it may
    /// stay. The buckets are kept; [`shrink_to_fit`](Self::shrink_to_fit) frees them.
    pub fn clear(&self) {
        self.retain(|_, _| false);
    }

    fn visit_next(&self, cursor: &mut Cursor, mut visit: impl FnMut(&K, &V)) -> bool {
        let visit = |(key, value): &(K, V)| visit(key, value);
        self.buckets.visit_next(cursor, self.hash_of(), visit)
    }
}

/// Clones of a table's entries, from [`Table::iter`].
#[must_use = "an iterator does nothing until it is used"]
pub struct Iter<'a, K, V, S: Strategy<K, V> = Adaptive, H = DefaultHashBuilder> {
    table: &'a Table<K, V, S, H>,
    cursor: Cursor,
    ready: Vec<(K, V)>,
}

impl<K, V, S, H> Iterator for Iter<'_, K, V, S, H>
where
    K: Hash + Eq + Clone,
    V: Clone,
    S: Strategy<K, V>,
    H: BuildHasher,
{
    type Item = (K, V);

    fn next(&mut self) -> Option<(K, V)> {
        while self.ready.is_empty() {
            let clone = |key: &K, value: &V| self.ready.push((key.clone(), value.clone()));
            self.table
                .visit_next(&mut self.cursor, clone)
                .then_some(())?;
        }
        self.ready.pop()
    }
}

impl<K, V, S: Strategy<K, V>, H> FusedIterator for Iter<'_, K, V, S, H> where Self: Iterator {}

impl<K, V, S: Strategy<K, V>, H> fmt::Debug for Iter<'_, K, V, S, H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Iter").finish_non_exhaustive()
    }
}

/// The entries of a table that has been given up.
#[must_use = "an iterator does nothing until it is used"]
pub struct IntoIter<K, V, S: Strategy<K, V> = Adaptive, H = DefaultHashBuilder> {
    table: Table<K, V, S, H>,
    cursor: Cursor,
    ready: Vec<(K, V)>,
}

impl<K, V, S: Strategy<K, V>, H> Iterator for IntoIter<K, V, S, H> {
    type Item = (K, V);

    fn next(&mut self) -> Option<(K, V)> {
        while self.ready.is_empty() {
            let (buckets, mut taken) = (&self.table.buckets, Vec::new());
            let hash_of = |_: &K| unreachable!("only a merge calls for a hash");
            let more = buckets.take_next(&mut self.cursor, hash_of, |_| true, &mut taken);
            more.then_some(())?;
            let entries = taken.into_iter().map(|taken| taken.entry);
            self.ready
                .extend(entries.map(Departed::<(K, V)>::into_inner));
        }
        self.ready.pop()
    }
}

impl<K, V, S: Strategy<K, V>, H> FusedIterator for IntoIter<K, V, S, H> {}

impl<K, V, S: Strategy<K, V>, H> fmt::Debug for IntoIter<K, V, S, H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("IntoIter").finish_non_exhaustive()
    }
}

impl<K, V, S: Strategy<K, V>, H> IntoIterator for Table<K, V, S, H> {
    type Item = (K, V);
    type IntoIter = IntoIter<K, V, S, H>;

    fn into_iter(self) -> Self::IntoIter {
        IntoIter {
            table: self,
            cursor: Cursor::default(),
            ready: Vec::new(),
        }
    }
}

impl<'a, K, V, S, H> IntoIterator for &'a Table<K, V, S, H>
where
    K: Hash + Eq + Clone,
    V: Clone,
    S: Strategy<K, V>,
    H: BuildHasher,
{
    type Item = (K, V);
    type IntoIter = Iter<'a, K, V, S, H>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl<K: Hash + Eq, V, S: Strategy<K, V>, H: BuildHasher> Extend<(K, V)> for &Table<K, V, S, H> {
    fn extend<I: IntoIterator<Item = (K, V)>>(&mut self, entries: I) {
        for (key, value) in entries {
            self.insert(key, value);
        }
    }
}

impl<K: Hash + Eq, V, S: Strategy<K, V>, H: BuildHasher> Extend<(K, V)> for Table<K, V, S, H> {
    fn extend<I: IntoIterator<Item = (K, V)>>(&mut self, entries: I) {
        (&*self).extend(entries);
    }
}

impl<K, V, S, H> FromIterator<(K, V)> for Table<K, V, S, H>
where
    K: Hash + Eq,
    S: Strategy<K, V>,
    H: BuildHasher + Default,
{
    fn from_iter<I: IntoIterator<Item = (K, V)>>(entries: I) -> Self {
        let (mut table, entries) = (Self::default(), entries.into_iter());
        table.reserve(entries.size_hint().0);
        table.extend(entries);
        table
    }
}

/// The clone has the entries that [`Table::iter`] gives, and the same settings.
impl<K, V, S, H> Clone for Table<K, V, S, H>
where
    K: Hash + Eq + Clone,
    V: Clone,
    S: Strategy<K, V>,
    H: BuildHasher + Clone,
{
    fn clone(&self) -> Self {
        let mut table = Self::empty(self.buckets.stripes, self.hasher.clone());
        // A walk fills the buckets one after another, so they all have to be there first.
        table.reserve(self.len());
        table.extend(self);
        table
    }
}

impl<K, V, S, H> fmt::Debug for Table<K, V, S, H>
where
    K: Hash + Eq + fmt::Debug,
    V: fmt::Debug,
    S: Strategy<K, V>,
    H: BuildHasher,
{
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut map = f.debug_map();
        self.for_each(|key, value| _ = map.entry(key, value));
        map.finish()
    }
}
