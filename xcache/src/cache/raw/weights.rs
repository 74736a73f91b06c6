//! What the policy does differently when entries have weights.
//!
//! Entries then no longer replace one another one for one. Left alone, a heavy stranger would
//! evict settled entries and light ones would fill what it left over, until strangers had washed
//! out the settled part; and sets would gain and lose entries without bound. Hence these rules:
//!
//! - Room beyond the first victim's comes from the windows, here or in other sets. So does the
//!   first victim of a stranger whose own window is short of entries.
//! - A key that has come back first takes that room from idle entries, here or in other sets, so
//!   that a new working set displaces an abandoned one and not its own strangers.
//! - A stranger that fits into left-over room still enters the window.
//! - A very light stranger settles at once, as keeping it costs next to nothing.
//! - A set with far fewer entries than the mean takes from others, and one with far more from itself.

use xsync::atomic::Ordering::Relaxed;

use super::access::Access;
use super::budget::Claim;
use super::page::Item;
use super::ranks::Rank;
use super::set::Set;

/// The other sets that are asked for one victim.
const ASKED: usize = 8;
/// The ticks without a use after which an entry makes way for one that has proved itself.
const IDLE: u8 = 2;
/// A stranger is very light below the mean weight divided by this.
const LIGHT: u64 = 4;
/// A cache counts as full with less than its capacity divided by this to spare.
const LEFT_OVER: u64 = 64;
/// A set is poor below this many quarters of the mean number of entries,
const POOR: u64 = 1;
/// and rich above this many.
const RICH: u64 = 6;

impl<K, V> Set<'_, K, V> {
    /// Whether `hash` is a stranger's, and the window has no victim for it.
    fn has_vacancy_for(&mut self, hash: u64) -> bool {
        let mut page = self.first_page();
        let used = page.used();
        page.ranks().is_window_short(used) && self.ghosts().recall(hash).is_none()
    }

    fn idle_slot(&mut self) -> Option<usize> {
        let mut page = self.first_page();
        let used = page.used();
        let cold = page.ranks().coldest(used, IDLE);
        cold.exist().then(|| cold.pick(0))
    }

    /// Takes the coldest idle entry. A set that has none is made to age, so that it has one later.
    fn take_idle(&mut self) -> Option<Item<K, V>> {
        let slot = self.idle_slot();
        let mut page = self.first_page();
        if slot.is_none() {
            page.visit();
        }
        slot.map(|slot| page.take(slot))
    }

    fn take_stranger(&mut self) -> Option<Item<K, V>> {
        let mut page = self.first_page();
        let used = page.used();
        let slot = page.ranks().spare_stranger(used)?;
        Some(page.take(slot))
    }
}

impl<'a, K, V> Access<'a, K, V> {
    /// Evicts one entry if these rules choose it. `rank` is that of the entry in need of room, once
    /// that is decided.
    pub(super) fn evict_by_weight(&mut self, rank: &mut Option<Rank>, claim: &mut Claim) -> bool {
        let core = self.core;
        let quarters = (self.set.len() as u64 * 4).saturating_mul(core.sets.count() as u64);
        let len = core.budget.len() as u64;
        if quarters < len * POOR && self.ask_around(claim, ASKED, true) {
            return true;
        }
        if rank.is_some_and(|rank| rank.count > Rank::FILLER.count) {
            if self.set.idle_slot().is_some() {
                return false;
            }
            if let Some(idle) = self.take_elsewhere(Set::take_idle) {
                self.evicted(idle, claim);
                return true;
            }
        }
        if quarters > len * RICH
            || (rank.is_none()
                && (core.budget.is_cushioned() || !self.set.has_vacancy_for(self.hash)))
        {
            return false;
        }
        let stranger = self.set.take_stranger();
        let Some(stranger) = stranger.or_else(|| self.take_elsewhere(Set::take_stranger)) else {
            return false;
        };
        self.evicted(stranger, claim);
        if rank.is_none() {
            *rank = Some(Rank::NEW);
            self.set.ghosts().remember(self.hash, 1);
            let mut page = self.set.first_page();
            let used = page.used();
            page.ranks().advance(used);
        }
        true
    }

    /// What `take` finds in one of the rover's next sets.
    fn take_elsewhere(
        &self,
        take: impl Fn(&mut Set<'a, K, V>) -> Option<Item<K, V>>,
    ) -> Option<Item<K, V>> {
        let core = self.core;
        (0..ASKED).find_map(|_| {
            let number = core.rover.load(Relaxed);
            core.advance_rover(number);
            take(&mut core.sets.try_lock_number(number)?)
        })
    }

    /// The rank of an entry that needed no victim, if the cache is full all the same.
    pub(super) fn rank_for_left_over_room(&mut self) -> Option<Rank> {
        let (budget, hash) = (&self.core.budget, self.hash);
        if budget.weight() < budget.capacity() - budget.capacity() / LEFT_OVER {
            return None;
        }
        let ghosts = self.set.ghosts();
        let known = ghosts.recall(hash);
        match known {
            Some(ghost) => ghosts.forget(hash, ghost),
            None => ghosts.remember(hash, 1),
        }
        Some(known.map_or(Rank::NEW, |ghost| ghost.rank()))
    }

    /// `rank`, or a better one for a very light stranger.
    pub(super) fn rank_by_weight(&self, rank: Rank, weight: u64) -> Rank {
        let budget = &self.core.budget;
        let light = weight.saturating_mul(budget.len() as u64) < budget.weight() / LIGHT;
        if light && rank.count <= Rank::FILLER.count {
            Rank::PROMOTED
        } else {
            rank
        }
    }
}
