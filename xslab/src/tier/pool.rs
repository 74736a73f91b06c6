//! Who has which slab, piece of memory and place on the device, and who waits for one.
//!
//! Nobody waits unless a slab is `moving` or a drainer has work, and every move ends by waking the
//! waiters. Memory always exceeds the open slabs by the reserve, and promoted slabs hold at most
//! half the places, so a waiter's need is always met in the end. Nobody waits for what a clean slab
//! holds: whoever needs it releases the slab.

use std::collections::VecDeque;

use xsync::MutexGuard;

use super::{Settings, Tier};
use crate::Stats;
use crate::buffer::Buffer;

pub(super) type Guard<'a> = MutexGuard<'a, Pool>;

pub(super) struct Pool {
    pub(super) free_ids: Vec<u32>,
    pub(super) free_memory: Vec<Buffer>,
    /// The longest unused first, which spreads the wear and retries a bad place last.
    pub(super) free_places: VecDeque<u32>,
    /// Closed slabs in memory, the next to drain first.
    pub(super) full: VecDeque<u32>,
    /// Drained slabs that serve reads from memory until it is needed, the oldest first.
    pub(super) clean: VecDeque<u32>,
    /// Slabs that are only on the device, the oldest first.
    pub(super) on_disk: VecDeque<u32>,
    /// Slabs that readers found popular.
    pub(super) candidates: VecDeque<u32>,
    /// Slab-sized pieces of memory that exist, and that may.
    pub(super) allocated: usize,
    pub(super) limit: usize,
    pub(super) places: usize,
    /// The least that `limit` may be: the reserve and one for each class in use.
    floor: usize,
    reserve: usize,
    generation: u64,
    /// Slabs that a thread has taken off a list, and those of them that will give up their memory.
    pub(super) moving: usize,
    pub(super) draining: usize,
    /// Slabs that are being promoted, or were and have not been drained since.
    pub(super) promoted: usize,
    pub(super) promoter_busy: bool,
    pub(super) index: IndexState,
    pub(super) stopping: bool,
    /// Holds the counts of slabs and stalls.
    pub(super) stats: Stats,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum IndexState {
    Roomy,
    /// A shard is nearly full, and a drainer should evict a slab.
    Crowded,
    Relieving,
}

impl Pool {
    pub(super) fn new(settings: &Settings, slabs: usize, places: usize) -> Self {
        Self {
            free_ids: (0..slabs as u32).rev().collect(),
            free_memory: Vec::new(),
            free_places: (0..places as u32).collect(),
            full: VecDeque::new(),
            clean: VecDeque::new(),
            on_disk: VecDeque::new(),
            candidates: VecDeque::new(),
            allocated: 0,
            limit: settings.memory_slabs.max(settings.reserve),
            places,
            floor: settings.reserve,
            reserve: settings.reserve,
            generation: 0,
            moving: 0,
            draining: 0,
            promoted: 0,
            promoter_busy: false,
            index: IndexState::Roomy,
            stopping: false,
            stats: Stats::default(),
        }
    }

    pub(super) fn admit_class(&mut self) {
        self.floor += 1;
        self.limit = self.limit.max(self.floor);
    }

    /// An id and a generation for a slab whose memory was just taken. There is an id for each
    /// piece of memory and each place.
    pub(super) fn new_slab(&mut self) -> (u32, u64) {
        self.generation += 1;
        let id = self
            .free_ids
            .pop()
            .expect("a slab in use has memory or a place");
        (id, self.generation)
    }

    fn unused_memory(&self) -> usize {
        self.free_memory.len() + self.limit - self.allocated
    }

    /// What can be had without waiting for the device.
    pub(super) fn spare_memory(&self) -> usize {
        self.unused_memory() + self.clean.len()
    }

    pub(super) fn wants_drain(&self) -> bool {
        self.spare_memory() + self.draining < self.reserve && !self.full.is_empty()
    }
}

impl Tier {
    /// Tells the waiters and the drainers that the pool has changed.
    pub(super) fn announce(&self, pool: &Pool) {
        self.moved.notify_all();
        if pool.wants_drain() {
            self.work.notify_one();
        }
    }

    /// If the only spare memory is that of clean slabs, frees one piece for `take_memory`.
    pub(super) fn reclaim<'a>(&'a self, pool: Guard<'a>) -> Guard<'a> {
        if pool.unused_memory() == 0 && !pool.clean.is_empty() {
            return self.release_oldest(pool);
        }
        pool
    }

    /// Memory for one slab: recycled, or leave to allocate it.
    pub(super) fn take_memory(&self, pool: &mut Pool) -> Option<Option<Buffer>> {
        if pool.unused_memory() == 0 {
            return None;
        }
        let recycled = pool.free_memory.pop();
        pool.allocated += usize::from(recycled.is_none());
        if pool.wants_drain() {
            self.work.notify_one();
        }
        Some(recycled)
    }

    /// Returns the leave to allocate, and the id that was taken with it.
    pub(super) fn allocation_failed(&self, id: Option<u32>) {
        let mut pool = self.pool.lock();
        pool.allocated -= 1;
        pool.free_ids.extend(id);
        self.announce(&pool);
    }

    /// Takes one step towards free memory. The writer then tries again.
    pub(super) fn stall_for_memory(&self) {
        let mut pool = self.pool.lock();
        if pool.spare_memory() > 0 {
            return;
        }
        pool.stats.write_stalls += 1;
        if pool.reserve == 0 && !pool.full.is_empty() {
            drop(self.drain_oldest(pool));
        } else if pool.moving > 0 || !pool.full.is_empty() {
            drop(self.moved.wait(pool));
        } else {
            // Every slab is open, so ours is too, or is in the hands of a thread that opens it.
            drop(pool);
            xsync::thread::yield_now();
        }
    }

    /// Takes one step towards a free index entry. The writer then tries again.
    pub(super) fn stall_for_index(&self) {
        let mut pool = self.pool.lock();
        pool.stats.write_stalls += 1;
        if let Some(id) = self.choose_victim(&mut pool.on_disk) {
            drop(self.evict(pool, id, false));
        } else if !pool.clean.is_empty() {
            drop(self.release_oldest(pool));
        } else if pool.moving > 0 {
            drop(self.moved.wait(pool));
        } else if let Some(id) = self.choose_victim(&mut pool.full) {
            drop(self.evict(pool, id, true));
        } else {
            drop(pool);
            // Every entry points into an open slab.
            for class in &self.classes {
                self.close(&mut class.lock());
            }
        }
    }

    pub(super) fn report_crowded_index(&self) {
        if self.settings.reserve > 0 {
            let mut pool = self.pool.lock();
            if pool.index == IndexState::Roomy && !pool.on_disk.is_empty() {
                pool.index = IndexState::Crowded;
                self.work.notify_one();
            }
        }
    }

    /// The life of a thread that drains and evicts in the background.
    pub(crate) fn run_drainer(&self) {
        let mut pool = self.pool.lock();
        while !pool.stopping {
            if pool.index == IndexState::Crowded {
                pool.index = IndexState::Relieving;
                if let Some(id) = self.choose_victim(&mut pool.on_disk) {
                    pool = self.evict(pool, id, false);
                }
                pool.index = IndexState::Roomy;
                self.announce(&pool);
            } else if pool.wants_drain() {
                pool = self.drain_oldest(pool);
            } else {
                pool = self.work.wait(pool);
            }
        }
    }

    /// The life of the thread that promotes.
    pub(crate) fn run_promoter(&self) {
        let mut pool = self.pool.lock();
        while !pool.stopping {
            let Some(id) = pool.candidates.pop_front() else {
                pool = self.wanted.wait(pool);
                continue;
            };
            pool.promoter_busy = true;
            drop(pool);
            let deserving = self.ranks_for_memory(id);
            pool = self.pool.lock();
            if deserving {
                pool = self.promote(pool, id);
            }
            pool.promoter_busy = false;
            self.announce(&pool);
        }
    }

    /// Makes the background threads return once their current moves are done.
    pub(crate) fn stop(&self) {
        self.pool.lock().stopping = true;
        self.work.notify_all();
        self.wanted.notify_all();
    }
}
