//! Popularity: two counts of hits for each slab, halved as hits and writes go by.
//!
//! *Heat* counts every hit. It decides promotion, which saves a disk read for each. *Reach* counts
//! an item once between two halvings. It decides eviction, which costs one miss for each item that
//! is wanted again, however often. A new slab starts with half the mean reach: with none, old slabs
//! that were popular once would outlast every new one.
//!
//! These are estimates. A race may lose a hit, which changes a choice and never a result.

use std::collections::VecDeque;

use xsync::atomic::AtomicU64;
use xsync::atomic::Ordering::Relaxed;

use super::{Tier, bump};
use crate::Eviction;
use crate::index::MAX_SEEN;

/// A shard reports its hits in batches of this many.
const BATCH: u64 = 32;
/// What one hit adds, so that small counts survive a few halvings.
const HIT: u64 = 16;
/// The counts halve after one hit for every two chunks in use, counting at least this many hits
/// for a slab; or after a quarter of the slabs is new; or after a mix of the two.
const MIN_HALF_LIFE: u64 = 16;
const NEW_SLAB: u64 = 4;
/// A slab is offered for promotion once it has cost one disk read for every so many of its bytes.
/// By then the reads have cost more than reading it whole, so a bad guess is cheap.
const BYTES_PER_READ: usize = 32 << 10;
const MIN_READS: usize = 4;
const MAX_CANDIDATES: usize = 64;
/// How many slabs a choice looks at.
const SAMPLE: usize = 1024;

#[derive(Default)]
pub(super) struct Climate {
    /// Hits, and their equal in writes, since the last halving.
    clock: AtomicU64,
    /// The hits between two halvings.
    period: AtomicU64,
    halvings: AtomicU64,
    /// About the sum of all heat.
    heat: AtomicU64,
    /// The reach of a new slab.
    head_start: AtomicU64,
    slabs: AtomicU64,
}

impl Tier {
    /// Names the time between two halvings, for [`Entry::seen`](crate::index::Entry::seen).
    pub(super) fn period(&self) -> u8 {
        (self.climate.halvings.load(Relaxed) % u64::from(MAX_SEEN)) as u8 + 1
    }

    /// `nth` numbers the hits of one shard. `first` says that the item had none in this period.
    pub(super) fn count_hit(&self, id: u32, nth: u64, first: bool) {
        self.slab(id).heat.fetch_add(HIT, Relaxed);
        if first {
            self.slab(id).reach.fetch_add(HIT, Relaxed);
        }
        if nth.is_multiple_of(BATCH) {
            self.climate.heat.fetch_add(BATCH * HIT, Relaxed);
            self.age(BATCH);
        }
    }

    fn half_life(&self, class: usize) -> u64 {
        let chunks = self.settings.slab_size / self.settings.chunk_sizes[class];
        (chunks as u64 / 2).max(MIN_HALF_LIFE)
    }

    pub(super) fn count_new_slab(&self, id: u32, class: usize) {
        let climate = &self.climate;
        self.slab(id).heat.store(0, Relaxed);
        self.slab(id)
            .reach
            .store(climate.head_start.load(Relaxed), Relaxed);
        bump(&climate.slabs);
        climate.period.fetch_add(self.half_life(class), Relaxed);
        self.age(NEW_SLAB * self.half_life(class));
    }

    pub(super) fn count_freed_slab(&self, id: u32, class: usize) {
        self.slab(id).heat.store(0, Relaxed);
        self.slab(id).reach.store(0, Relaxed);
        self.climate.slabs.fetch_sub(1, Relaxed);
        self.climate
            .period
            .fetch_sub(self.half_life(class), Relaxed);
    }

    fn age(&self, ticks: u64) {
        let climate = &self.climate;
        // The second term pays for the pass over all slabs while few are in use.
        let period = climate.period.load(Relaxed) + self.slabs.len() as u64;
        if climate.clock.fetch_add(ticks, Relaxed) + ticks < period
            || climate.clock.swap(0, Relaxed) < period
        {
            return;
        }
        let halve = |count: &AtomicU64| {
            let before = count.load(Relaxed);
            if before > 0 {
                count.store(before / 2, Relaxed);
            }
            before / 2
        };
        let (mut heat, mut reach) = (0, 0);
        for slab in &self.slabs {
            heat += halve(&slab.heat);
            reach += halve(&slab.reach);
        }
        bump(&climate.halvings);
        climate.heat.store(heat, Relaxed);
        // Over the next period the mean will be about one and a half times what it is now.
        let mean = reach / climate.slabs.load(Relaxed).max(1);
        climate.head_start.store(mean * 3 / 4, Relaxed);
    }

    /// Offers the slab for promotion if it is read often, and twice as popular as the average.
    /// When all slabs are alike, to swap one for another would gain nothing.
    pub(super) fn count_disk_read(&self, id: u32) {
        bump(&self.counters.device_reads);
        if !self.settings.promotion {
            return;
        }
        let slab = self.slab(id);
        let every = (self.settings.slab_size / BYTES_PER_READ).max(MIN_READS) as u32;
        if slab.device_reads.fetch_add(1, Relaxed) % every != every - 1 {
            return;
        }
        let mean = self.climate.heat.load(Relaxed) / self.climate.slabs.load(Relaxed).max(1);
        if slab.heat.load(Relaxed) > 2 * mean {
            let mut pool = self.pool.lock();
            if pool.candidates.len() < MAX_CANDIDATES && !pool.candidates.contains(&id) {
                pool.candidates.push_back(id);
                self.wanted.notify_one();
            }
        }
    }

    /// Whether the slab is among the most popular ones that memory could hold.
    pub(super) fn ranks_for_memory(&self, id: u32) -> bool {
        let heat = self.slab(id).heat.load(Relaxed);
        let stride = self.slabs.len().div_ceil(SAMPLE);
        let sample = self.slabs.iter().step_by(stride);
        let hotter = sample.filter(|slab| slab.heat.load(Relaxed) > heat).count();
        hotter * stride < self.settings.memory_slabs.max(1)
    }

    /// Takes the next slab to evict off `list`.
    pub(super) fn choose_victim(&self, list: &mut VecDeque<u32>) -> Option<u32> {
        if self.settings.eviction == Eviction::Oldest {
            return list.pop_front();
        }
        // Of equals, this picks the oldest.
        let (position, _) = list
            .iter()
            .take(SAMPLE)
            .enumerate()
            .min_by_key(|&(_, &id)| {
                let slab = self.slab(id);
                (slab.live.load(Relaxed) > 0, slab.reach.load(Relaxed))
            })?;
        let victim = list.remove(position);
        if list.len() > SAMPLE && position > 0 {
            // Move the window on, or the popular slabs that it spares would come to fill it.
            list.rotate_left(position.min(4));
        }
        victim
    }
}
