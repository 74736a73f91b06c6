//! The core of [`Cache`](super::Cache). All of its unsafe code is in `page`, `latch`, `set`,
//! `sets` and `address`.
//!
//! A hash picks a **set**, which has a lock, one **page** of inline slots, and more pages if that
//! overflows. A full cache evicts from the set that it inserts into, so a miss touches one place.
//!
//! Functions that move an entry are forced inline only in optimised builds. Elsewhere each copy
//! would have its own place in one frame, and large entries would overflow the stack.
//!
//! # Invariants
//!
//! - A key is in the one live set that owns its hash, at most once.
//! - A set's pages, ghosts and loads are written only under its lock. Its first page may also
//!   be read from a seat (see `latch`).
//! - The budget counts every stored entry, and what an insert in progress has claimed. Both are
//!   changed under a set's lock, and no user code runs between a claim and its use.
//! - A load that is not void has no entry for its key.
//! - What leaves the cache is dropped, and told to the listener, after the unlock.
//!
//! # Lock order
//!
//! The restructuring mutex, a set, the dormant set that is being split from it, and last the
//! expiry schedule or the spare pages. The holder of a set's lock only ever *tries* a live set.

mod access;
mod address;
mod admit;
mod budget;
mod departures;
mod ghosts;
mod latch;
mod loads;
mod lookup;
mod mood;
mod page;
mod policy;
mod ranks;
mod reentry;
mod schedule;
mod set;
mod sets;
mod sweep;
mod time;
mod weights;

use std::hash::Hash;
use std::mem;

use xhash::Equivalent;
use xhash::raw::tag_of;
use xsync::CachePadded;
use xsync::atomic::{AtomicBool, AtomicUsize};

pub(super) use loads::{Begun, Lead};
pub(super) use sweep::Cursor;
pub(super) use time::Expiry;

use self::budget::Budget;
use self::page::Columns;
use self::set::Set;
use self::sets::Sets;
use super::outcome::{Cause, Inserted, Removal};
use super::stats::{Counters, Event};

pub(super) type Weigher<K, V> = Box<dyn Fn(&K, &V) -> u64 + Send + Sync>;
pub(super) type Listener<K, V> = Box<dyn Fn(Removal<'_, K, V>) + Send + Sync>;

/// What a cache does beyond holding entries.
pub(super) struct Features<K, V> {
    pub weigher: Option<Weigher<K, V>>,
    pub listener: Option<Listener<K, V>>,
    pub expiry: Option<Expiry>,
    pub counters: Option<Counters>,
}

/// A cache that takes its hashes from the caller.
pub(super) struct Core<K, V> {
    sets: Sets<K, V>,
    pub budget: Budget,
    pub features: Features<K, V>,
    /// A lookup has nothing to count and no lifetime to check.
    plain_reads: bool,
    /// No feature is on.
    plain_writes: bool,
    /// The next set to be asked for room by another.
    rover: CachePadded<AtomicUsize>,
    /// Held by the one insert that may wait for room that other threads have locked.
    starving: AtomicBool,
}

impl<K, V> Core<K, V> {
    pub fn new(capacity: u64, features: Features<K, V>) -> Self {
        let weighted = features.weigher.is_some();
        let expiry = features.expiry.as_ref();
        let columns = Columns::new::<K, V>(
            weighted,
            expiry.is_some(),
            expiry.is_some_and(Expiry::idles),
        );
        let plain_reads = expiry.is_none() && features.counters.is_none();
        Self {
            sets: Sets::new(capacity, weighted, columns),
            budget: Budget::new(capacity, weighted),
            plain_reads,
            plain_writes: plain_reads && !weighted && features.listener.is_none(),
            features,
            rover: CachePadded::new(AtomicUsize::new(0)),
            starving: AtomicBool::new(false),
        }
    }

    /// Stores an entry for `lifetime` nanoseconds, or for the cache's own time to live.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn insert(
        &self,
        hash: u64,
        key: K,
        value: V,
        lifetime: Option<u64>,
        rehash: impl Fn(&K) -> u64,
    ) -> Inserted<K, V>
    where
        K: Hash + Eq,
    {
        // The usual cases of a plain cache: a new value for a key, and a new key that takes the
        // place of another or a free one.
        if self.plain_writes
            && lifetime.is_none()
            && let Some(mut set) = self.try_lock(hash)
        {
            set.end_run_of_hits();

            let mut page = set.first_page();
            if let Some((slot, old)) = page.find(tag_of(hash), &key) {
                let old = mem::replace(old, value);
                page.ranks().touch(slot);
                drop(set);
                // Before the return, as Rust leaks a result if a later `Drop` panics.
                drop(key);
                return Inserted::Replaced(old);
            }
            if !set.is_loading() && !self.sets.are_crowded(self.budget.weight() as usize) {
                if let Some(used) = self.swappable(&mut set, hash) {
                    let (_, victim) = self.swap_in(&mut set, used, hash, (key, value));
                    drop(set);
                    drop(victim);
                    return Inserted::Stored;
                }
                if let Some(slot) = self.claim_free_slot(&mut set, hash) {
                    Self::fill(&mut set, slot, hash, (key, value));
                    return Inserted::Stored;
                }
            }
        }
        self.insert_in_full(hash, key, value, lifetime, rehash)
    }

    #[inline(always)]
    fn try_lock(&self, hash: u64) -> Option<Set<'_, K, V>> {
        let address = self.sets.address(hash);
        address.prefetch(true);
        address.try_lock()
    }

    #[inline(never)]
    fn insert_in_full(
        &self,
        hash: u64,
        key: K,
        value: V,
        lifetime: Option<u64>,
        rehash: impl Fn(&K) -> u64,
    ) -> Inserted<K, V>
    where
        K: Hash + Eq,
    {
        let weight = self.weigh(&key, &value);
        let mut access = self.access_to_store(hash, rehash);
        let found = access.find(&key);
        access.store(found, (key, value), weight, lifetime)
    }

    /// Takes out the value of `key` if `condition` accepts it. Without one, it voids the key's load.
    #[inline]
    pub fn remove_if<Q>(&self, hash: u64, key: &Q, condition: impl FnOnce(&V) -> bool) -> Option<V>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let mut access = self.access(hash);
        let Some(place) = access.find(key) else {
            access.void_load(key);
            return None;
        };
        condition(access.value(place)).then(|| access.remove(place))
    }

    /// The weight of an entry, which is never 0.
    #[inline]
    pub fn weigh(&self, key: &K, value: &V) -> u64 {
        match &self.features.weigher {
            Some(weigher) => weigher(key, value).max(1),
            None => 1,
        }
    }

    /// Tells the listener of a value that a caller takes. No lock may be held.
    #[inline]
    pub fn announce(&self, key: &K, value: &V, cause: Cause) {
        if let Some(listener) = &self.features.listener {
            listener(Removal::borrowed(key, value, cause));
        }
    }

    /// Gives the listener an entry that no caller takes, or drops it. No lock may be held.
    #[inline]
    pub fn hand_over(&self, entry: (K, V), cause: Cause) {
        if let Some(listener) = &self.features.listener {
            listener(Removal::owned(entry, cause));
        }
    }

    #[inline]
    fn count(&self, event: Event) {
        if let Some(counters) = &self.features.counters {
            counters.add(event);
        }
    }

    /// Runs a user's closure that is called under a set's lock.
    #[inline]
    pub fn locked_call<R>(&self, call: impl FnOnce() -> R) -> R {
        reentry::in_closure(self.sets.id(), call)
    }
}

impl<K, V> Drop for Core<K, V> {
    fn drop(&mut self) {
        if mem::needs_drop::<(K, V)>() || self.features.listener.is_some() {
            self.clear();
        }
    }
}
