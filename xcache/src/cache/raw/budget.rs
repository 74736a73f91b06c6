//! The one count that all sets share.
//!
//! Every access is Relaxed: the count orders nothing, it only must not pass the capacity. A full
//! cache without weights replaces entries one for one, and then only reads it.
//!
//! With weights, a newcomer and its victim differ, and the count would change with every miss. So
//! in a full cache each thread has a small **purse** of room, counted as used, that takes up the
//! differences. It fills before it is spent, so that one victim nearly always suffices.

use xsync::CachePadded;
use xsync::atomic::Ordering::Relaxed;
use xsync::atomic::{AtomicU64, AtomicUsize};

/// All purses together hold at most the capacity divided by this.
const PURSES_SHARE: u64 = if xsync::MODEL { 1 } else { 256 };

/// Room that is still counted as used, but that no stored entry has: what an insert has freed.
#[derive(Default)]
#[must_use]
pub struct Claim {
    weight: u64,
    entries: usize,
}

impl Claim {
    /// The room of one entry.
    #[inline(always)]
    pub fn of(weight: u64) -> Self {
        Self { weight, entries: 1 }
    }

    #[inline(always)]
    pub fn add(&mut self, weight: u64) {
        self.weight += weight;
        self.entries += 1;
    }
}

struct Totals {
    weight: AtomicU64,
    /// Kept only with a weigher; without one it is the weight.
    len: AtomicUsize,
}

pub struct Budget {
    capacity: AtomicU64,
    weighted: bool,
    totals: CachePadded<Totals>,
    /// A power of two of them with weights, and else none.
    purses: Box<[CachePadded<AtomicU64>]>,
}

impl Budget {
    pub(super) fn new(capacity: u64, weighted: bool) -> Self {
        let purses = match (weighted, xsync::MODEL) {
            (false, _) => 0,
            (true, true) => 2,
            (true, false) => (2 * xsync::thread::parallelism()).next_power_of_two(),
        };
        Self {
            capacity: AtomicU64::new(capacity),
            weighted,
            purses: (0..purses).map(|_| CachePadded::default()).collect(),
            totals: CachePadded::new(Totals {
                weight: AtomicU64::new(0),
                len: AtomicUsize::new(0),
            }),
        }
    }

    #[inline(always)]
    pub fn capacity(&self) -> u64 {
        self.capacity.load(Relaxed)
    }

    /// Returns the old capacity. An insert that holds its lock already may still go by that.
    pub(super) fn set_capacity(&self, capacity: u64) -> u64 {
        self.capacity.swap(capacity, Relaxed)
    }

    /// The room that is counted as used, with claims and purses.
    #[inline(always)]
    pub fn weight(&self) -> u64 {
        self.totals.weight.load(Relaxed)
    }

    /// The weight of the entries.
    pub fn stored_weight(&self) -> u64 {
        let purses = self.purses.iter().map(|purse| purse.load(Relaxed));
        purses.fold(self.weight(), u64::saturating_sub)
    }

    /// Whether a purse holds the weight of so many entries that a second victim is rare.
    pub(super) fn is_cushioned(&self) -> bool {
        self.len() as u64 >= 16 * PURSES_SHARE * self.purses.len() as u64
    }

    /// Gives the room in all purses back to all sets.
    pub(super) fn empty_purses(&self) {
        for purse in self.purses.iter().filter(|purse| purse.load(Relaxed) > 0) {
            self.totals
                .weight
                .fetch_sub(purse.swap(0, Relaxed), Relaxed);
        }
    }

    /// Lets this thread's purse make up the difference between `freed` and `needed`, if it should.
    #[inline]
    fn settle_by_purse(&self, freed: u64, needed: u64) -> bool {
        let (count, capacity) = (self.purses.len(), self.capacity());
        let most = (capacity / PURSES_SHARE) >> count.trailing_zeros();
        let is_full = capacity
            .checked_sub(self.weight())
            .is_some_and(|room| room < most);
        let change = |held: u64| {
            let after = held.checked_add(freed)?.checked_sub(needed)?;
            let allowed = match freed {
                0 => held > most / 4 * 3,
                _ => needed > freed || (is_full && after <= most),
            };
            allowed.then_some(after)
        };
        let purse = &self.purses[xsync::thread_index() & (count - 1)];
        purse.try_update(Relaxed, Relaxed, change).is_ok()
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        if self.weighted {
            self.totals.len.load(Relaxed)
        } else {
            self.weight() as usize
        }
    }

    /// Whether the cache is exactly full.
    #[inline(always)]
    pub(super) fn is_full(&self) -> bool {
        self.weight() == self.capacity()
    }

    /// Counts `weight` more as used, if the capacity allows.
    #[inline(always)]
    pub(super) fn take_room(&self, weight: u64) -> bool {
        let capacity = self.capacity();
        let more = |used: u64| used.checked_add(weight).filter(|&total| total <= capacity);
        self.totals
            .weight
            .try_update(Relaxed, Relaxed, more)
            .is_ok()
    }

    /// Turns `claim` into the room for one entry of `weight`, if the capacity allows.
    #[inline]
    pub(super) fn settle(&self, claim: &mut Claim, weight: u64) -> bool {
        // The length falls before the weight and rises after it, so it stays the smaller.
        if self.weighted && claim.entries > 1 {
            self.totals.len.fetch_sub(claim.entries - 1, Relaxed);
            claim.entries = 1;
        }
        if weight == claim.weight || (self.weighted && self.settle_by_purse(claim.weight, weight)) {
            // The count stays as it is.
        } else if weight < claim.weight {
            self.totals.weight.fetch_sub(claim.weight - weight, Relaxed);
        } else if !self.take_room(weight - claim.weight) {
            return false;
        }
        if self.weighted && claim.entries == 0 {
            self.totals.len.fetch_add(1, Relaxed);
        }
        *claim = Claim::default();
        true
    }

    /// Gives `claim` back to all sets.
    #[inline]
    pub(super) fn release(&self, claim: Claim) {
        if claim.entries > 0 {
            if self.weighted {
                self.totals.len.fetch_sub(claim.entries, Relaxed);
            }
            self.totals.weight.fetch_sub(claim.weight, Relaxed);
        }
    }
}
