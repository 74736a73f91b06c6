//! Calls that load a missing value, once for all who ask.

use std::convert::Infallible;
use std::future::poll_fn;
use std::hash::{BuildHasher, Hash};
use std::pin::pin;

use super::Cache;
use super::raw::{Begun, Lead};

impl<K: Hash + Eq, V: Clone, S: BuildHasher> Cache<K, V, S> {
    /// Returns the value of `key`, calling `load` for it if there is none.
    ///
    /// Of the callers that miss one key, one loads and the others block for its result. No lock is
    /// held meanwhile, so other keys do not wait, and `load` may use the cache. If it panics, one
    /// of the waiters loads instead.
    ///
    /// An insert, removal or clear during the load wins: the result goes to the callers that were
    /// already waiting, and is not stored. Nor is one that [`insert`](Self::insert) would refuse.
    ///
    /// ```
    /// let cache = xcache::Cache::new(10);
    /// assert_eq!(cache.get_or_insert_with(7, || "loaded"), "loaded");
    /// assert_eq!(cache.get_or_insert_with(7, || unreachable!()), "loaded");
    /// ```
    ///
    /// # Panics
    ///
    /// If `load` asks this cache, on the same thread, to load the same key. Loaders on two threads
    /// that ask for each other's keys deadlock, as two locks would.
    #[inline]
    pub fn get_or_insert_with(&self, key: K, load: impl FnOnce() -> V) -> V {
        let Ok(value) = self.try_get_or_insert_with(key, || Ok::<_, Infallible>(load()));
        value
    }

    /// Like [`get_or_insert_with`](Self::get_or_insert_with), for a loader that can fail.
    ///
    /// # Errors
    ///
    /// The error of this caller's own `load`. Nothing is stored then, and one of the waiters loads
    /// instead.
    #[inline]
    pub fn try_get_or_insert_with<E>(
        &self,
        key: K,
        load: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, E> {
        let hash = self.hash(&key);
        match self.core.read(hash, &key, V::clone) {
            Some(value) => {
                drop(key);
                Ok(value)
            }
            None => self.load(hash, key, load),
        }
    }

    #[inline(never)]
    fn load<E>(&self, hash: u64, mut key: K, load: impl FnOnce() -> Result<V, E>) -> Result<V, E> {
        loop {
            match self.core.begin_load(hash, key) {
                Begun::Hit(value) => return Ok(value),
                Begun::Lead(lead) => return lead.run(load).map(|value| self.complete(lead, value)),
                Begun::Wait(returned, flight) => match flight.wait() {
                    Some(value) => return Ok(value),
                    None => key = returned,
                },
            }
        }
    }

    fn complete(&self, lead: Lead<'_, K, V>, value: V) -> V {
        lead.complete(value, self.rehash())
    }

    /// Like [`get_or_insert_with`](Self::get_or_insert_with), for tasks of any runtime.
    ///
    /// The future is `Send` if the cache is `Sync` and the loader and its future are `Send`.
    /// Blocking and async callers share their loads, so a blocking call must not run on the only
    /// thread that can poll an async load of its key.
    ///
    /// # Cancel safety
    ///
    /// The future can be dropped at any point. If it was loading, one of the waiters loads instead.
    ///
    /// ```
    /// async fn greeting(cache: &xcache::Cache<u32, String>, user: u32) -> String {
    ///     let load = || async move { format!("Hello, user {user}") };
    ///     cache.get_or_insert_with_async(user, load).await
    /// }
    /// ```
    pub async fn get_or_insert_with_async<F>(&self, key: K, load: impl FnOnce() -> F) -> V
    where
        F: Future<Output = V>,
    {
        let load = move || async move { Ok::<_, Infallible>(load().await) };
        let Ok(value) = self.try_get_or_insert_with_async(key, load).await;
        value
    }

    /// Like [`get_or_insert_with_async`](Self::get_or_insert_with_async), for a loader that can
    /// fail.
    ///
    /// # Errors
    ///
    /// As for [`try_get_or_insert_with`](Self::try_get_or_insert_with).
    pub async fn try_get_or_insert_with_async<F, E>(
        &self,
        mut key: K,
        load: impl FnOnce() -> F,
    ) -> Result<V, E>
    where
        F: Future<Output = Result<V, E>>,
    {
        let hash = self.hash(&key);
        if let Some(value) = self.core.read(hash, &key, V::clone) {
            return Ok(value);
        }
        let lead = loop {
            match self.core.begin_load(hash, key) {
                Begun::Hit(value) => return Ok(value),
                Begun::Lead(lead) => break lead,
                Begun::Wait(returned, flight) => match flight.arrival().await {
                    Some(value) => return Ok(value),
                    None => key = returned,
                },
            }
        };
        let mut loading = pin!(lead.run(load));
        let value = poll_fn(|context| lead.run(|| loading.as_mut().poll(context))).await?;
        Ok(self.complete(lead, value))
    }
}
