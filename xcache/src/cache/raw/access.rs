//! One call's hold on one set: the steps that every operation on a key is made of.

use std::mem;

use xhash::Equivalent;
use xhash::raw::tag_of;

use super::Core;
use super::budget::Claim;
use super::departures::Departures;
use super::page::{Extra, Item};

use super::set::{Place, Set};
use crate::cache::outcome::{Cause, Inserted, Reason, Refused};

/// A weighted cache merges sets once it is at least half full with this many times too many.
const SPARSE: usize = 8;

/// A locked set, and what has left it. Dropping this unlocks and then delivers, by field order.
pub struct Access<'a, K, V> {
    pub(super) set: Set<'a, K, V>,
    pub(super) gone: Departures<'a, K, V>,
    pub(super) core: &'a Core<K, V>,
    pub(super) hash: u64,
    /// The time just before the lock was taken, or 0 in a cache without expiry.
    pub(super) now: u64,
}

impl<K, V> Core<K, V> {
    #[inline(always)]
    pub(super) fn now(&self) -> u64 {
        self.features.expiry.as_ref().map_or(0, |e| e.now())
    }

    /// Locks the set of `hash`.
    #[inline(always)]
    pub fn access(&self, hash: u64) -> Access<'_, K, V> {
        let (address, mut now) = (self.sets.address(hash), 0);
        address.prefetch(true);
        if let Some(expiry) = &self.features.expiry {
            address.prefetch_deadline();
            now = expiry.now();
            if self.sets.schedule.is_due(now) {
                now = self.sweep_a_little(now);
            }
        }
        Access::new(self, address.lock(), hash, now)
    }

    /// Locks the set of `hash`, after fitting the number of sets to the entries.
    #[inline(always)]
    pub fn access_to_store(&self, hash: u64, rehash: impl Fn(&K) -> u64) -> Access<'_, K, V> {
        let len = self.budget.len();
        if self.sets.are_crowded(len) {
            self.sets.grow(len, rehash);
        } else if self.features.weigher.is_some()
            && self.sets.are_sparse(len, SPARSE)
            && self.budget.weight() > self.budget.capacity() / 2
        {
            // Heavy entries have replaced light ones, and finding a victim would take long.
            let sparse = || self.sets.are_sparse(self.budget.len(), SPARSE);
            self.sets.shrink_a_little(sparse);
        }
        let mut access = self.access(hash);
        access.set.end_run_of_hits();
        access
    }
}

impl<'a, K, V> Access<'a, K, V> {
    #[inline(always)]
    pub(super) fn new(core: &'a Core<K, V>, set: Set<'a, K, V>, hash: u64, now: u64) -> Self {
        Self {
            set,
            gone: Departures::new(core),
            core,
            hash,
            now,
        }
    }

    /// Unlocks, and delivers what has left.
    #[inline(always)]
    pub fn finish(self) {}

    /// Unlocks, runs `then`, and delivers what has left.
    #[inline(always)]
    pub(super) fn finish_with(self, then: impl FnOnce()) {
        drop(self.set);
        then();
    }

    /// Finds the entry of `key`. One that has expired leaves instead.
    #[inline(always)]
    pub fn find<Q: Equivalent<K> + ?Sized>(&mut self, key: &Q) -> Option<Place> {
        let place = self.set.find(tag_of(self.hash), key)?;
        if self.core.features.expiry.is_some() && self.set.extra(place).deadline <= self.now {
            self.discard(place, Cause::Expired);
            return None;
        }
        Some(place)
    }

    #[inline(always)]
    pub fn value(&mut self, place: Place) -> &mut V {
        &mut self.set.entry(place).1
    }

    /// Like [`value`](Self::value), and counts as a use of the entry.
    #[inline(always)]
    pub fn use_value(&mut self, place: Place) -> &mut V {
        let mut page = self.set.page(place.page);
        page.ranks().touch(place.slot);
        if let Some(expiry) = &self.core.features.expiry
            && expiry.idles()
        {
            page.set_extra(place.slot, expiry.used(self.now, page.extra(place.slot)));
        }
        &mut page.into_entry(place.slot).1
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn take(&mut self, place: Place) -> (K, V) {
        let item = self.set.take(place);
        self.core.budget.release(Claim::of(item.extra.weight));
        item.entry
    }

    #[inline(never)]
    fn discard(&mut self, place: Place, cause: Cause) {
        let entry = self.take(place);
        self.gone.push(entry, cause);
    }

    /// Makes sure that no load of `key` which is running now stores its result.
    #[inline(always)]
    pub fn void_load<Q: Equivalent<K> + ?Sized>(&mut self, key: &Q) {
        if self.set.is_loading() {
            let hash = self.hash;
            self.set.with_loads(|loads| loads.void(hash, key));
        }
    }

    /// Removes the entry, for the caller to have.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn remove(mut self, place: Place) -> V {
        let (core, (key, value)) = (self.core, self.take(place));
        self.finish_with(|| core.announce(&key, &value, Cause::Removed));
        // Before the return, as Rust leaks a result if a later `Drop` panics.
        drop(key);
        value
    }

    /// Stores `entry`, whose key [`find`](Self::find) has just looked for.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn store(
        mut self,
        found: Option<Place>,
        entry: (K, V),
        weight: u64,
        lifetime: Option<u64>,
    ) -> Inserted<K, V>
    where
        K: Eq,
    {
        if found.is_none() {
            self.void_load(&entry.0);
        }
        let extra = match self.terms(weight, lifetime) {
            Ok(extra) => extra,
            Err(reason) => {
                if let Some(place) = found {
                    self.discard(place, Cause::Replaced);
                }
                self.finish();
                return Inserted::Refused(Refused::new(entry, reason));
            }
        };
        let Some(place) = found else {
            self.admit_new(entry, extra);
            self.finish();
            return Inserted::Stored;
        };
        let (core, (key, value)) = (self.core, entry);
        let old = mem::replace(self.use_value(place), value);
        self.amend(place, extra);
        self.finish_with(|| core.announce(&key, &old, Cause::Replaced));
        drop(key);
        Inserted::Replaced(old)
    }

    /// The record of an entry that is written now, or why it cannot be stored.
    #[inline(always)]
    pub(super) fn terms(&self, weight: u64, lifetime: Option<u64>) -> Result<Extra, Reason> {
        let capacity = self.core.budget.capacity();
        if weight > capacity {
            return Err(match capacity {
                0 => Reason::NoCapacity,
                _ => Reason::TooHeavy { weight, capacity },
            });
        }
        match &self.core.features.expiry {
            Some(expiry) => Some(expiry.written(self.now, weight, lifetime))
                .filter(|extra| extra.deadline > self.now)
                .ok_or(Reason::Expired),
            None if lifetime.is_some() => Err(Reason::NotExpiring),
            None => Ok(Extra {
                weight,
                ..Extra::PLAIN
            }),
        }
    }

    /// Gives a stored entry a new record, and finds it room if it has grown.
    #[inline]
    fn amend(&mut self, place: Place, extra: Extra) {
        let old = self.set.extra(place).weight;
        if old == extra.weight {
            self.set.set_extra(place, extra);
        } else {
            let item = self.set.take(place);
            let rank = item.rank;
            self.admit(Item { extra, ..item }, Some(rank), Claim::of(old));
        }
    }

    /// Weighs an entry again after its value was changed in place.
    #[inline]
    pub fn reweigh(&mut self, place: Place) {
        let core = self.core;
        if core.features.weigher.is_some() {
            let (key, value) = &*self.set.entry(place);
            let weight = core.locked_call(|| core.weigh(key, value));
            let extra = self.set.extra(place);
            if weight > core.budget.capacity() {
                self.discard(place, Cause::Evicted);
            } else {
                self.amend(place, Extra { weight, ..extra });
            }
        }
    }
}
