//! Popularity: a count of hits for each slab, halved as hits and writes go by.
//!
//! These are estimates. A race may lose a hit, which changes a choice and never a result.

use std::collections::VecDeque;

use xsync::atomic::AtomicU64;
use xsync::atomic::Ordering::Relaxed;

use super::{Tier, bump};
use crate::Eviction;

/// A shard reports its hits in batches of this many.
const BATCH: u64 = 32;
/// Heat halves after this many hits for each slab in use. A new slab counts as that many too.
const HALF_LIFE: u64 = 512;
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
    /// About the sum of all heat.
    total: AtomicU64,
    slabs: AtomicU64,
}

impl Tier {
    /// `nth` numbers the hits of one shard.
    pub(super) fn count_hit(&self, id: u32, nth: u64) {
        bump(&self.slab(id).heat);
        if nth.is_multiple_of(BATCH) {
            self.climate.total.fetch_add(BATCH, Relaxed);
            self.age(BATCH);
        }
    }

    pub(super) fn count_new_slab(&self, id: u32) {
        self.slab(id).heat.store(0, Relaxed);
        bump(&self.climate.slabs);
        self.age(HALF_LIFE);
    }

    pub(super) fn count_freed_slab(&self, id: u32) {
        self.slab(id).heat.store(0, Relaxed);
        self.climate.slabs.fetch_sub(1, Relaxed);
    }

    fn age(&self, ticks: u64) {
        let climate = &self.climate;
        // The second term pays for the pass over all slabs while few are in use.
        let period = HALF_LIFE * climate.slabs.load(Relaxed) + 16 * self.slabs.len() as u64;
        if climate.clock.fetch_add(ticks, Relaxed) + ticks < period
            || climate.clock.swap(0, Relaxed) < period
        {
            return;
        }
        let mut total = 0;
        for slab in &self.slabs {
            let heat = slab.heat.load(Relaxed);
            if heat > 0 {
                slab.heat.store(heat / 2, Relaxed);
                total += heat / 2;
            }
        }
        climate.total.store(total, Relaxed);
    }

    /// Offers the slab for promotion if it is read often, and twice as popular as the average.
    /// When all slabs are alike, to swap one for another would gain nothing.
    pub(super) fn count_disk_read(&self, id: u32) {
        bump(&self.counters.disk_reads);
        if !self.settings.promotion {
            return;
        }
        let slab = self.slab(id);
        let every = (self.settings.slab_size / BYTES_PER_READ).max(MIN_READS) as u32;
        if slab.disk_reads.fetch_add(1, Relaxed) % every != every - 1 {
            return;
        }
        let mean = self.climate.total.load(Relaxed) / self.climate.slabs.load(Relaxed).max(1);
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
                (slab.live.load(Relaxed) > 0, slab.heat.load(Relaxed))
            })?;
        let victim = list.remove(position);
        if list.len() > SAMPLE && position > 0 {
            // Move the window on, or the popular slabs that it spares would come to fill it.
            list.rotate_left(position.min(4));
        }
        victim
    }
}
