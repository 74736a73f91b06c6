//! Finding room for an entry. No user code runs here, so nothing unwinds.
//!
//! Room comes, in this order, from what the budget has free, from expired entries anywhere, and
//! from the entry's own set (see `policy`). Other sets are asked if that has too little to give.
//! With weights there are more rules, in `weights`.
//!
//! The inserting thread keeps its set locked throughout, which makes the call atomic, and only
//! tries the locks of others. Two threads could still each hold what the other needs. So one of
//! them waits, and any other gives up: its entry counts as stored and at once evicted.

use xhash::raw::tag_of;
use xsync::Backoff;
use xsync::atomic::Ordering::Relaxed;

use super::Core;
use super::access::Access;
use super::budget::Claim;
use super::page::{Extra, Item, home};
use super::policy::{Way, lot};
use super::ranks::Rank;
use super::reentry;
use super::set::{Place, Set};
use crate::cache::outcome::Cause;

/// The usual ways into a cache without weights, which touch only a first page.
impl<K, V> Core<K, V> {
    /// The used slots of the first page, if a new key with `hash` has its victim there. The key is
    /// then in no other page either.
    #[inline(always)]
    pub(super) fn swappable(&self, set: &mut Set<'_, K, V>, hash: u64) -> Option<u32> {
        let used = set.first_page().used();
        (used != 0 && !set.may_overflow(tag_of(hash)) && self.budget.is_full()).then_some(used)
    }

    /// Stores `entry`, and returns its slot and its victim. The caller sets the slot's columns.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn swap_in(
        &self,
        set: &mut Set<'_, K, V>,
        used: u32,
        hash: u64,
        entry: (K, V),
    ) -> (usize, (K, V)) {
        let tag = tag_of(hash);
        match self.make_way(set, (0, used), hash) {
            Way::Window(slot) => (slot, set.first_page().exchange(slot, tag, entry)),
            Way::Settled(rank, victim) => {
                let mut page = set.first_page();
                let slot = page.free_from(home::<K, V>(tag));
                let slot = slot.expect("a way ends at a free slot");
                page.put(slot, Item::new(tag, entry, rank, Extra::PLAIN));
                (slot, victim.entry)
            }
        }
    }

    /// Counts one more entry and returns its slot, if both the cache and the first page have room
    /// and a key with `hash` can be in no other page. The caller must [`fill`](Self::fill) it.
    #[inline(always)]
    pub(super) fn claim_free_slot(&self, set: &mut Set<'_, K, V>, hash: u64) -> Option<usize> {
        let tag = tag_of(hash);
        let slot = set.first_page().free_from(home::<K, V>(tag))?;
        (!set.may_overflow(tag) && self.budget.take_room(1)).then_some(slot)
    }

    /// Stores `entry` in a free slot of the first page. The caller sets the slot's columns.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn fill(set: &mut Set<'_, K, V>, slot: usize, hash: u64, entry: (K, V)) {
        let mut page = set.first_page();
        let rank = page.rank_for_free_room();
        page.put(slot, Item::new(tag_of(hash), entry, rank, Extra::PLAIN));
    }
}

impl<'a, K, V> Access<'a, K, V> {
    /// Stores the entry of a key that has none.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn admit_new(&mut self, entry: (K, V), extra: Extra) {
        let (core, hash) = (self.core, self.hash);
        if core.features.weigher.is_none() && !core.sets.schedule.is_due(self.now) {
            if let Some(used) = core.swappable(&mut self.set, hash) {
                let (slot, victim) = core.swap_in(&mut self.set, used, hash, entry);
                self.set.set_extra(Place { page: 0, slot }, extra);
                return self.gone.push(victim, Cause::Evicted);
            }
            if let Some(slot) = core.claim_free_slot(&mut self.set, hash) {
                Core::fill(&mut self.set, slot, hash, entry);
                return self.set.set_extra(Place { page: 0, slot }, extra);
            }
        }
        let item = Item::new(tag_of(hash), entry, Rank::NEW, extra);
        self.admit(item, None, Claim::default());
    }

    /// Stores `item`, which is no heavier than the capacity, using `claim` and whatever more room
    /// it takes. Its rank is `rank`, or else is decided here.
    #[inline(never)]
    pub(super) fn admit(&mut self, mut item: Item<K, V>, mut rank: Option<Rank>, mut claim: Claim) {
        let (budget, weight) = (&self.core.budget, item.extra.weight);
        let (weighted, is_new) = (self.core.features.weigher.is_some(), rank.is_none());
        let mut start = home::<K, V>(item.tag);
        while !budget.settle(&mut claim, weight) {
            if self.core.features.expiry.is_some() && self.reap(&mut claim) {
                continue;
            }
            if weighted && self.evict_by_weight(&mut rank, &mut claim) {
                continue;
            }
            if let Some(page) = self.set.page_for(item.tag, lot(self.hash)) {
                let (decided, slot) = self.evict(page, rank, &mut claim);
                rank = Some(decided);
                start = slot.unwrap_or(start);
            } else if self.starve(&mut claim, weight) {
                break;
            } else {
                budget.release(claim);
                return self.gone.push(item.entry, Cause::Evicted);
            }
        }
        if weighted && rank.is_none() {
            rank = self.rank_for_left_over_room();
        }
        item.rank = rank.unwrap_or_else(|| self.set.first_page().rank_for_free_room());
        if weighted && is_new {
            item.rank = self.rank_by_weight(item.rank, weight);
        }
        self.set.put(item, start);
    }

    /// Evicts one entry, from `page` as a rule. Returns the rank of the entry that needs the room,
    /// and the slot that it should have, if that matters.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn evict(
        &mut self,
        page: usize,
        rank: Option<Rank>,
        claim: &mut Claim,
    ) -> (Rank, Option<usize>) {
        let lot = lot(self.hash);
        let mut held = self.set.page(page);
        let used = held.used();
        let slot = match rank {
            Some(Rank { count: 0, .. }) => held.ranks().displace(used, lot),
            Some(_) => held.ranks().victim(used, lot),
            None => match self.core.make_way(&mut self.set, (page, used), self.hash) {
                Way::Window(slot) => slot,
                Way::Settled(rank, victim) => {
                    self.evicted(victim, claim);
                    return (rank, None);
                }
            },
        };
        let rank = rank.unwrap_or(Rank::NEW);
        let victim = self.set.take(Place { page, slot });
        self.evicted(victim, claim);
        (rank, (rank.count == 0).then_some(slot))
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn evicted(&mut self, victim: Item<K, V>, claim: &mut Claim) {
        claim.add(victim.extra.weight);
        self.gone.push(victim.entry, Cause::Evicted);
    }

    /// Evicts one entry from another set, asking at most `tries`; with `rich`, only from a set
    /// that has its share or more.
    pub(super) fn ask_around(&mut self, claim: &mut Claim, tries: usize, rich: bool) -> bool {
        let core = self.core;
        let (count, start) = (core.sets.count(), core.rover.load(Relaxed));
        let share = if rich { core.budget.len() } else { 0 };
        let mut last = start;
        let victim = (0..tries.min(count)).find_map(|step| {
            last = (start + step) % count;
            let mut other = core.sets.try_lock_number(last)?;
            let place = other.victim(lot(self.hash))?;
            (other.len().saturating_mul(count) >= share).then(|| other.take(place))
        });
        core.advance_rover(last);
        victim.map(|victim| self.evicted(victim, claim)).is_some()
    }

    /// Takes all of `weight` from other sets, as this one is empty. `false` if it gave up.
    #[cold]
    fn starve(&mut self, claim: &mut Claim, weight: u64) -> bool {
        let core = self.core;
        let (mut waiting, mut backoff) = (false, Backoff::new());
        let settled = loop {
            core.budget.empty_purses();
            if core.budget.settle(claim, weight) {
                break true;
            }
            if (core.features.expiry.is_some() && self.reap(claim))
                || self.ask_around(claim, usize::MAX, false)
            {
                continue;
            }
            // Relaxed: the flag guards no data. A thread inside a closure may itself hold the
            // lock that it would wait for.
            waiting = waiting
                || !(reentry::is_in_closure(core.sets.id()) || core.starving.swap(true, Relaxed));
            if !waiting || weight > core.budget.capacity() {
                break false;
            }
            backoff.snooze();
        };
        if waiting {
            core.starving.store(false, Relaxed);
        }
        settled
    }

    /// Sweeps a set that is due: this one, or else the first. `false` if none can be had.
    #[inline]
    fn reap(&mut self, claim: &mut Claim) -> bool {
        let sets = &self.core.sets;
        if !sets.schedule.is_due(self.now) {
            return false;
        }
        if self.set.is_due(self.now) {
            self.set.sweep(self.now, claim, &mut self.gone);
            return true;
        }
        let due = sets.schedule.first_due(self.now);
        let Some(mut other) = due.and_then(|number| sets.try_lock_number(number)) else {
            return false;
        };
        other.sweep(self.now, claim, &mut self.gone);
        true
    }
}
