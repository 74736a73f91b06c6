//! Finding room for an entry. No user code runs here, so nothing unwinds.
//!
//! Room comes, in this order, from what the budget has free, from expired entries anywhere, and
//! from the entry's own set. Other sets are asked, by a rover that circles all of them, in two
//! cases: a key that keeps coming back finds nothing cold at home, or the set has too little to
//! give. With weights there are more, in `weights`.
//!
//! The inserting thread keeps its set locked throughout, which makes the call atomic, and only
//! tries the locks of others. Two threads could still each hold what the other needs. So one of
//! them waits, and any other gives up: its entry counts as stored and at once evicted.

use xsync::Backoff;
use xsync::atomic::Ordering::Relaxed;

use super::access::Access;
use super::budget::Claim;
use super::ghosts::Ghost;
use super::page::{Item, home};
use super::ranks::Rank;
use super::reentry;
use super::set::{Place, Set};
use crate::cache::outcome::Cause;

/// A ghost below this age settles even in place of an entry with a higher count.
const YOUNG: u8 = 3;

/// Bits of a hash that choose neither the set nor the tag, for breaking ties.
#[inline(always)]
fn lot(hash: u64) -> usize {
    usize::from((hash >> 35) as u16) % 4096
}

impl Ghost {
    /// The rank with which the key would settle.
    pub(super) fn rank(self) -> Rank {
        Rank {
            count: self.misses + 2,
            idle: 0,
        }
    }

    /// The ticks for which an entry must have been idle to make way for this key.
    fn absence(self) -> u8 {
        self.age + 1
    }
}

impl<K, V> Set<'_, K, V> {
    /// The slot of the first page that a key without a ghost takes, in a full cache. If the key
    /// has a ghost or the page is empty, it changes nothing and returns `None`.
    #[inline(always)]
    pub fn displace_for_stranger(&mut self, hash: u64) -> Option<usize> {
        let used = self.first_page().used();
        if used == 0 || self.ghosts().recall(hash).is_some() {
            return None;
        }
        self.ghosts().remember(hash, None);
        let mut page = self.first_page();
        page.ranks().advance(used);
        Some(page.ranks().displace(used, lot(hash)))
    }

    /// The entry that the set gives up when it has to give one, for no stranger of its own.
    pub fn victim(&mut self, lot: usize) -> Option<Place> {
        let page = self.pick_page(lot)?;
        let mut held = self.page(page);
        let used = held.used();
        let slot = held.ranks().victim(used, lot);
        Some(Place { page, slot })
    }
}

impl<'a, K, V> Access<'a, K, V> {
    /// Stores `item`, which is no heavier than the capacity, using `claim` and whatever more room
    /// it takes. Its rank is `rank`, or else is decided here.
    #[inline(always)]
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
            if let Some(page) = self.set.pick_page(lot(self.hash)) {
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
        item.rank = rank.unwrap_or_else(|| self.rank_for_free_room());
        if weighted && is_new {
            item.rank = self.rank_by_weight(item.rank, weight);
        }
        self.set.put(item, start);
    }

    #[inline]
    fn rank_for_free_room(&mut self) -> Rank {
        let mut page = self.set.first_page();
        let used = page.used();
        page.ranks().for_free_room(used)
    }

    /// Evicts one entry, from `page` as a rule. Returns the rank of the entry that needs the room,
    /// and the slot that it should have, if that matters.
    #[inline(always)]
    fn evict(
        &mut self,
        page: usize,
        rank: Option<Rank>,
        claim: &mut Claim,
    ) -> (Rank, Option<usize>) {
        let (hash, lot) = (self.hash, lot(self.hash));
        let mut held = self.set.page(page);
        let used = held.used();
        if rank.is_none() {
            held.ranks().advance(used);
            let known = self.set.ghosts().recall(hash);
            if let Some(ghost) = known
                && self.settle_ghost(page, ghost, claim)
            {
                self.set.ghosts().forget(hash, ghost);
                return (ghost.rank(), None);
            }
            self.set.ghosts().remember(hash, known);
        }
        let rank = rank.unwrap_or(Rank::NEW);
        let mut held = self.set.page(page);
        let slot = match rank.count {
            0 => held.ranks().displace(used, lot),
            _ => held.ranks().victim(used, lot),
        };
        let victim = self.set.take(Place { page, slot });
        self.evicted(victim, claim);
        (rank, (rank.count == 0).then_some(slot))
    }

    #[inline(always)]
    pub(super) fn evicted(&mut self, victim: Item<K, V>, claim: &mut Claim) {
        claim.add(victim.extra.weight);
        self.gone.push(victim.entry, Cause::Evicted);
    }

    /// Evicts a settled entry for a key that has come back, if one is less deserving.
    fn settle_ghost(&mut self, page: usize, ghost: Ghost, claim: &mut Claim) -> bool {
        let mut held = self.set.page(page);
        let (used, lot) = (held.used(), lot(self.hash));
        if ghost.age == 0 {
            held.ranks().widen_window();
        }
        let cold = held.ranks().coldest(used, ghost.absence(), lot);
        let count = cold.map_or(u8::MAX, |slot| held.ranks().get(slot).count);
        let young = ghost.age < YOUNG;
        if young && count > Rank::FILLER.count && self.borrow_room(ghost, count, claim) {
            return true;
        }
        let Some(slot) = cold.filter(|_| young || ghost.rank().count > count) else {
            return false;
        };
        let victim = self.set.take(Place { page, slot });
        self.evicted(victim, claim);
        true
    }

    /// Evicts from the rover's set, if that has an idle entry with less than `count`. The rover
    /// stays for as long as it has.
    fn borrow_room(&mut self, ghost: Ghost, count: u8, claim: &mut Claim) -> bool {
        let (sets, rover) = (&self.core.sets, &self.core.rover);
        let number = rover.load(Relaxed);
        let has_slot = self.set.first_page().free_from(0).is_some();
        let mut other = sets.try_lock_number(number);
        if let Some(other) = &mut other {
            let mut page = other.first_page();
            let used = page.used();
            if let Some(slot) = page.ranks().coldest(used, ghost.absence(), lot(self.hash))
                && page.ranks().get(slot).count < count
                && used.count_ones() > 4
            {
                if has_slot {
                    self.evicted(page.take(slot), claim);
                }
                return has_slot;
            }
            page.ranks().visit(used);
        } else if number == self.set.number() {
            let mut page = self.set.first_page();
            let used = page.used();
            page.ranks().visit(used);
        }
        self.advance_rover(number);
        false
    }

    pub(super) fn advance_rover(&self, from: usize) {
        let next = Some(from + 1).filter(|&next| next < self.core.sets.count());
        // A hint: threads that race here only ask some set twice.
        self.core.rover.store(next.unwrap_or(0), Relaxed);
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
        self.advance_rover(last);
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
