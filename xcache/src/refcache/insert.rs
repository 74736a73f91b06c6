//! The calls that make entries.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::ops::{Deref, DerefMut};

use super::cache::Advisers;
use super::raw::{Draft, OnConflict};
use super::{Handle, Reason, RefCache, Refused};

/// Where the entry that an insert returns came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Outcome {
    /// It is the caller's own.
    New,
    /// The key already had it. The caller's was discarded.
    Existing,
    /// The key had it in the evicted table, and it is active again. The caller's was discarded.
    Reinserted,
}

/// The key's entry after an insert that does not replace.
#[derive(Debug)]
#[non_exhaustive]
pub struct Inserted<K, V> {
    /// A reference to the entry.
    pub handle: Handle<K, V>,
    /// Where it came from.
    pub outcome: Outcome,
}

impl<K: Eq, V> Advisers<K, V> {
    /// Weighs the draft, asks the filter, and publishes it.
    #[inline]
    fn publish<'a>(
        &self,
        draft: Draft<'a, K, V>,
        conflict: OnConflict,
    ) -> Result<Inserted<K, V>, (Draft<'a, K, V>, Reason)> {
        let weight = self
            .weigher
            .as_ref()
            .map_or(1, |weigh| weigh(draft.key(), draft.value()));
        let filter = self.admission.as_ref();
        let admitted = filter.is_none_or(|filter| filter.admit(draft.key(), draft.hash(), weight));
        draft.publish(weight, admitted, conflict)
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> RefCache<K, V, S> {
    /// Stores a new entry for `key`, evicting as needed, and invalidates the old one in either
    /// table. Holders of the old entry keep it. A lookup during the call may find neither.
    ///
    /// # Errors
    ///
    /// The key and value come back with the [reason](Reason). The old entry is invalidated even
    /// then, so that it is not served in place of the new.
    pub fn insert(&self, key: K, value: V) -> Result<Handle<K, V>, Refused<K, V>> {
        let hash = self.hash(&key);
        let mut offer = (key, value);
        loop {
            let refused = match self.store(hash, offer.0, offer.1, OnConflict::Replace) {
                Ok(inserted) => return Ok(inserted.handle),
                Err(refused) => refused,
            };
            // These two come before the key's stripe is reached.
            let early = matches!(refused.reason, Reason::Full | Reason::Hook);
            let invalidated = early && self.core().invalidate(hash, &refused.key);
            if !invalidated || refused.reason != Reason::Full {
                return Err(refused);
            }
            // The old entry's node may be free now.
            offer = (refused.key, refused.value);
        }
    }

    /// Stores a new entry for `key`, evicting as needed, unless it has one in either table.
    ///
    /// An active entry counts as hit, and an evicted one is re-inserted with its contents intact.
    /// Neither needs a free node. Of threads that race to insert a key, all get the winner's entry.
    ///
    /// # Errors
    ///
    /// The key and value come back with the [reason](Reason).
    #[inline]
    pub fn insert_if_absent(&self, key: K, value: V) -> Result<Inserted<K, V>, Refused<K, V>> {
        self.store_if_absent(self.hash(&key), key, value)
    }

    /// The entry for `key` from either table, as by [`get_or_reinsert`](Self::get_or_reinsert), or
    /// else a new one whose value comes from `make`.
    ///
    /// `make` runs with no lock held. Threads that miss together each run theirs, and all get the
    /// winner's entry. For work that must be done once, store a `OnceLock` and fill it afterwards.
    ///
    /// # Errors
    ///
    /// The key and the value made come back with the [reason](Reason).
    ///
    /// # Examples
    ///
    /// Where making the value can fail or has to `.await`, take the two steps yourself:
    ///
    /// ```
    /// let ports = xcache::RefCache::<&str, u16>::new(8)?;
    /// assert_eq!(*ports.get_or_insert_with("http", || 80)?, 80);
    ///
    /// let port = match ports.get_or_reinsert(&"https") {
    ///     Some(port) => port,
    ///     None => ports.insert_if_absent("https", "443".parse()?)?.handle,
    /// };
    /// assert_eq!(*port, 443);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[inline]
    pub fn get_or_insert_with(
        &self,
        key: K,
        make: impl FnOnce() -> V,
    ) -> Result<Handle<K, V>, Refused<K, V>> {
        let hash = self.hash(&key);
        match self.core().reinsert(hash, &key) {
            Some(found) => Ok(found.handle),
            None => Ok(self.store_if_absent(hash, key, make())?.handle),
        }
    }

    #[inline]
    fn store_if_absent(
        &self,
        hash: u64,
        key: K,
        value: V,
    ) -> Result<Inserted<K, V>, Refused<K, V>> {
        let stored = self.store(hash, key, value, OnConflict::Keep);
        stored.or_else(|refused| self.core().reinsert(hash, &refused.key).ok_or(refused))
    }

    fn store(
        &self,
        hash: u64,
        key: K,
        value: V,
        conflict: OnConflict,
    ) -> Result<Inserted<K, V>, Refused<K, V>> {
        let (mut draft, payload) = self.core().draft(hash, key, value)?;
        let published = match draft.init() {
            true => self.advisers.publish(draft, conflict),
            false => Err((draft, Reason::Hook)),
        };
        published.map_err(|(draft, reason)| {
            let (key, value) = draft.undo(payload);
            Refused { reason, key, value }
        })
    }

    /// Takes a free node for `key`, with the payload that
    /// [`on_node_init`](super::Hooks::on_node_init) built as its value, and fires `on_init`.
    ///
    /// It never blocks or evicts. Nobody else sees the entry until it is
    /// [published](Reserved::publish).
    ///
    /// # Errors
    ///
    /// If no node is free, the node has no payload, or `on_init` refuses.
    pub fn alloc(&self, key: K) -> Result<Reserved<'_, K, V>, Reason> {
        let mut draft = self.core().draft_reusing(self.hash(&key), key)?;
        if !draft.init() {
            return Err(Reason::Hook);
        }
        Ok(Reserved {
            draft,
            advisers: &self.advisers,
        })
    }

    /// Tells the [prefetcher](super::prefetch) that `key` was requested, and inserts the keys that
    /// it predicts. Gives the number of new entries. Call it after each request, hit or miss.
    ///
    /// `load` is called on this thread, with no lock held, for each predicted key that is in
    /// neither table. It gives `None` for a key that does not exist, or that it loads some other
    /// way. Without a prefetcher nothing happens.
    pub fn prefetch(&self, key: &K, mut load: impl FnMut(&K) -> Option<V>) -> usize {
        let mut stored = 0;
        if let Some(prefetcher) = &self.advisers.prefetcher {
            prefetcher.predict(key, &mut |next| {
                if self.find(&next).is_none()
                    && let Some(value) = load(&next)
                    && let Ok(inserted) = self.insert_if_absent(next, value)
                {
                    stored += usize::from(inserted.outcome == Outcome::New);
                }
            });
        }
        stored
    }
}

/// An entry that only its maker can see; made by [`RefCache::alloc`].
///
/// It gives exclusive access to the node's payload. Dropping it gives the node back.
///
/// # Examples
///
/// Buffers that are allocated once, and reused for every block:
///
/// ```
/// use xcache::RefCache;
/// use xcache::refcache::{HookError, Hooks};
///
/// struct Buffers;
///
/// impl Hooks<u64, Vec<u8>> for Buffers {
///     fn on_node_init(&self, _node: usize) -> Result<Option<Vec<u8>>, HookError> {
///         Ok(Some(vec![0; 4096]))
///     }
/// }
///
/// let blocks = RefCache::builder(16).hooks(Buffers).build()?;
/// let mut block = blocks.alloc(7)?;
/// block.fill(0xab);
/// block.publish()?;
/// assert_eq!(blocks.get(&7).unwrap()[4095], 0xab);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use = "the entry is discarded unless it is published"]
pub struct Reserved<'a, K, V> {
    draft: Draft<'a, K, V>,
    advisers: &'a Advisers<K, V>,
}

// SAFETY: it is a shared borrow of the cache, less the hasher, and owns one key and value.
unsafe impl<K: Send + Sync, V: Send + Sync> Send for Reserved<'_, K, V> {}
// SAFETY: shared, it gives only shared access to that key and value.
unsafe impl<K: Send + Sync, V: Send + Sync> Sync for Reserved<'_, K, V> {}

impl<K, V> Reserved<'_, K, V> {
    /// The entry's key.
    pub fn key(&self) -> &K {
        self.draft.key()
    }

    /// Inserts the entry as [`RefCache::insert_if_absent`] does.
    ///
    /// # Errors
    ///
    /// If the filter, the budget or the policy refuses it. The node is then given back.
    pub fn publish(self) -> Result<Inserted<K, V>, Reason>
    where
        K: Eq,
    {
        let published = self.advisers.publish(self.draft, OnConflict::Keep);
        published.map_err(|(_, reason)| reason)
    }
}

impl<K, V> Deref for Reserved<'_, K, V> {
    type Target = V;

    fn deref(&self) -> &V {
        self.draft.value()
    }
}

impl<K, V> DerefMut for Reserved<'_, K, V> {
    fn deref_mut(&mut self) -> &mut V {
        self.draft.value_mut()
    }
}

impl<K: fmt::Debug, V: fmt::Debug> fmt::Debug for Reserved<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reserved")
            .field("key", self.key())
            .field("value", &**self)
            .finish()
    }
}
