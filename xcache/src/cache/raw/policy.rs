//! Who makes way for a new key in a full cache: its set's ghosts and ranks decide that together.
//!
//! A key that keeps coming back and finds nothing cold at home also asks one other set, picked by
//! a **rover** that circles all of them. It only tries that set's lock. No user code runs here.

use xsync::atomic::Ordering::Relaxed;

use super::Core;
use super::ghosts::Ghost;
use super::page::Item;
use super::ranks::Rank;
use super::set::{Place, Set};

/// A ghost below this age settles even in place of an entry with a higher count.
const YOUNG: u8 = 3;
/// A set with no more entries than this lends no room.
const FEW: u32 = 4;

/// Bits of a hash that choose neither the set nor the tag, for breaking ties.
#[inline(always)]
pub fn lot(hash: u64) -> usize {
    usize::from((hash >> 35) as u16) % 4096
}

impl Ghost {
    /// The rank with which the key would settle.
    #[inline(always)]
    pub(super) fn rank(self) -> Rank {
        Rank {
            count: self.misses + 2,
            idle: 0,
        }
    }

    /// The ticks for which an entry must have been idle to make way for this key.
    #[inline(always)]
    fn absence(self) -> u8 {
        self.age + 1
    }
}

/// How a new key gets in.
pub enum Way<K, V> {
    /// As a stranger, in place of the entry in this slot, which has its rank already.
    Window(usize),
    /// With this rank, in place of an entry that has been taken out. That page, or the first, has
    /// a free slot.
    Settled(Rank, Item<K, V>),
}

impl<K, V> Set<'_, K, V> {
    /// The entry that the set gives up when it has to give one, for no stranger of its own.
    pub fn victim(&mut self, lot: usize) -> Option<Place> {
        let page = self.pick_page(lot)?;
        let mut held = self.page(page);
        let used = held.used();
        let slot = held.ranks().victim(used, lot);
        Some(Place { page, slot })
    }
}

impl<K, V> Core<K, V> {
    /// Makes way for `hash` in `page` of its set. `used` are that page's slots, and not empty.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn make_way(
        &self,
        set: &mut Set<'_, K, V>,
        (page, used): (usize, u32),
        hash: u64,
    ) -> Way<K, V> {
        set.page(page).ranks().advance(used);
        let mut misses = 1;
        if let Some(ghost) = set.ghosts().recall(hash) {
            set.ghosts().forget(hash, ghost);
            if let Some(victim) = self.evict_for_ghost(set, (page, used), ghost, lot(hash)) {
                return Way::Settled(ghost.rank(), victim);
            }
            misses += ghost.misses;
        } else {
            set.page(page).ranks().note_stranger();
        }
        set.ghosts().remember(hash, misses);
        Way::Window(set.page(page).ranks().displace(used, lot(hash)))
    }

    /// Takes out a settled entry for a key that has come back, if one is less deserving.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn evict_for_ghost(
        &self,
        set: &mut Set<'_, K, V>,
        (page, used): (usize, u32),
        ghost: Ghost,
        lot: usize,
    ) -> Option<Item<K, V>> {
        let mut held = set.page(page);
        held.ranks().note_return(used, ghost.age);
        let cold = held.ranks().coldest(used, ghost.absence());
        let young = ghost.age < YOUNG;
        let needy = young & (cold.count > Rank::FILLER.count);
        if needy | ((ghost.misses > 1) & !cold.exist()) {
            if young && self.rover.load(Relaxed) == set.number() {
                set.first_page().visit();
            }
            let count = if young { cold.count } else { Rank::FADED + 1 };
            let has_slot = set.first_page().free_from(0).is_some();
            if let Some(victim) = self.borrow_room(ghost, count, has_slot, lot) {
                return Some(victim);
            }
        }
        let limit = if young { u8::MAX } else { ghost.rank().count };
        (cold.count < limit).then(|| {
            let slot = cold.pick(lot);
            set.take(Place { page, slot })
        })
    }

    /// Takes an idle entry with less than `count` from the rover's set, if the asking set has a
    /// slot for it. The rover stays for as long as its set has such an entry.
    #[inline(never)]
    fn borrow_room(
        &self,
        ghost: Ghost,
        count: u8,
        has_slot: bool,
        lot: usize,
    ) -> Option<Item<K, V>> {
        let number = self.rover.load(Relaxed);
        if let Some(mut other) = self.sets.try_lock_number(number) {
            let mut page = other.first_page();
            let used = page.used();
            let cold = page.ranks().coldest(used, ghost.absence());
            if cold.count < count && used.count_ones() > FEW {
                return has_slot.then(|| page.take(cold.pick(lot)));
            }
            // An old ghost may be of a long loop, which must not make the part that stays look idle.
            if ghost.age < YOUNG {
                page.visit();
            }
        }
        self.advance_rover(number);
        None
    }

    pub(super) fn advance_rover(&self, from: usize) {
        let next = Some(from + 1).filter(|&next| next < self.sets.count());
        // A hint: threads that race here only ask some set twice.
        self.rover.store(next.unwrap_or(0), Relaxed);
    }
}
