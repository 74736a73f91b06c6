//! Calls that read and write a key in one step.

use std::hash::{BuildHasher, Hash};

use xhash::{Equivalent, Op};

use super::{Cache, Computed, Inserted, Reason, Refused};

/// Each of these is atomic against every other call on the key. Its closure, and the weigher after
/// it, run under the lock of the key's set.
impl<K: Hash + Eq, V, S: BuildHasher> Cache<K, V, S> {
    /// Stores `value` unless `key` has one.
    ///
    /// # Errors
    ///
    /// Gives the key and value back, with [`Reason::Present`] or the reason for which
    /// [`insert`](Self::insert) would have refused them.
    pub fn insert_if_absent(&self, key: K, value: V) -> Result<(), Refused<K, V>> {
        self.store_if_absent(key, value, None)
    }

    pub(super) fn store_if_absent(
        &self,
        key: K,
        value: V,
        lifetime: Option<u64>,
    ) -> Result<(), Refused<K, V>> {
        let (hash, weight) = (self.hash(&key), self.core.weigh(&key, &value));
        let mut access = self.core.access_to_store(hash, self.rehash());
        if access.find(&key).is_some() {
            access.finish();
            return Err(Refused::new((key, value), Reason::Present));
        }
        match access.store(None, (key, value), weight, lifetime) {
            Inserted::Refused(refused) => Err(refused),
            _ => Ok(()),
        }
    }

    /// Changes the value of `key` in place, if it has one, and returns what `change` returns.
    ///
    /// It is a use of the entry, and does not restart its time to live. The listener does not
    /// hear of the change. An entry that grows evicts others, and is itself evicted if it outgrows
    /// the capacity. If `change` panics, the value stays as it was left.
    ///
    /// ```
    /// let cache = xcache::Cache::new(10);
    /// cache.insert("log", vec![1]);
    /// cache.update("log", |log| log.push(2));
    /// assert_eq!(cache.get("log"), Some(vec![1, 2]));
    /// ```
    pub fn update<Q, R>(&self, key: &Q, change: impl FnOnce(&mut V) -> R) -> Option<R>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let mut access = self.core.access(self.hash(key));
        let place = access.find(key)?;
        let result = self.core.locked_call(|| change(access.use_value(place)));
        access.reweigh(place);
        access.finish();
        Some(result)
    }

    /// Shows `decide` the value of `key`, if any, and does what it answers. [`Op::Set`] acts as
    /// [`insert`](Self::insert), and [`Op::Remove`] as [`remove`](Self::remove).
    ///
    /// ```
    /// use xcache::cache::{Cache, Op};
    ///
    /// let visits = Cache::<&str, u32>::new(10);
    /// for _ in 0..3 {
    ///     visits.compute("/", |count| Op::Set(count.map_or(1, |count| count + 1)));
    /// }
    /// assert_eq!(visits.compute("/", |_| Op::Remove).into_old(), Some(3));
    /// ```
    pub fn compute(&self, key: K, decide: impl FnOnce(Option<&V>) -> Op<V>) -> Computed<K, V> {
        let core = &self.core;
        let mut access = core.access_to_store(self.hash(&key), self.rehash());
        let found = access.find(&key);
        let present = found.map(|place| &*access.use_value(place));
        match (core.locked_call(|| decide(present)), found) {
            (Op::Set(value), _) => {
                let weight = core.locked_call(|| core.weigh(&key, &value));
                match access.store(found, (key, value), weight, None) {
                    Inserted::Stored => Computed::Stored,
                    Inserted::Replaced(old) => Computed::Replaced(old),
                    Inserted::Refused(refused) => Computed::Refused(refused),
                }
            }
            (Op::Remove, Some(place)) => {
                let value = access.remove(place);
                drop(key);
                Computed::Removed(value)
            }
            (Op::Remove, None) => {
                access.void_load(&key);
                Computed::Unchanged
            }
            (Op::Keep, _) => Computed::Unchanged,
            _ => unreachable!("this crate is released with the one that defines `Op`"),
        }
    }

    /// Removes `key` and returns its value, if `condition` accepts that. A load of the key that is
    /// running will not be stored.
    #[inline]
    pub fn remove_if<Q>(&self, key: &Q, condition: impl FnOnce(&V) -> bool) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let condition = |value: &V| self.core.locked_call(|| condition(value));
        self.core.remove_if(self.hash(key), key, condition)
    }
}
