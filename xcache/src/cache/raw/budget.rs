//! The one count that all sets share.
//!
//! Every access is Relaxed: the count orders nothing, it only must not pass the capacity. A full
//! cache without weights replaces entries one for one, and then only reads it.

use xsync::CachePadded;
use xsync::atomic::Ordering::Relaxed;
use xsync::atomic::{AtomicU64, AtomicUsize};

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
}

impl Budget {
    pub(super) fn new(capacity: u64, weighted: bool) -> Self {
        Self {
            capacity: AtomicU64::new(capacity),
            weighted,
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

    #[inline(always)]
    pub fn weight(&self) -> u64 {
        self.totals.weight.load(Relaxed)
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

    /// Turns `claim` into the room for one entry of `weight`, if the capacity allows.
    #[inline]
    pub(super) fn settle(&self, claim: &mut Claim, weight: u64) -> bool {
        // The length falls before the weight and rises after it, so it stays the smaller.
        if self.weighted && claim.entries > 1 {
            self.totals.len.fetch_sub(claim.entries - 1, Relaxed);
            claim.entries = 1;
        }
        if weight < claim.weight {
            self.totals.weight.fetch_sub(claim.weight - weight, Relaxed);
        } else if weight > claim.weight {
            let capacity = self.capacity();
            let more = |used: u64| {
                let total = used.checked_add(weight - claim.weight)?;
                (total <= capacity).then_some(total)
            };
            if self
                .totals
                .weight
                .try_update(Relaxed, Relaxed, more)
                .is_err()
            {
                return false;
            }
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
