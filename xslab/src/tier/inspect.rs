//! Statistics, and the levers and checks that tests use.

use std::time::Duration;

use xsync::atomic::Ordering::Relaxed;

use super::pool::{Guard, IndexState};
use super::{CHUNK_BITS, Tier};
use crate::{ClassStats, Stats};

impl Tier {
    pub(crate) fn len(&self) -> usize {
        self.index.shards().map(|shard| shard.len()).sum()
    }

    pub(crate) fn capacity(&self) -> usize {
        self.index.capacity()
    }

    pub(crate) fn stats(&self) -> Stats {
        let pool = self.pool.lock();
        let mut stats = Stats {
            memory_slabs: (pool.allocated - pool.free_memory.len()) as u64,
            device_slabs: (pool.places - pool.free_places.len()) as u64,
            max_device_slabs: pool.places as u64,
            ..pool.stats
        };
        drop(pool);
        for shard in self.index.shards() {
            stats.hits += shard.counts.found;
            stats.misses += shard.counts.missed;
            stats.inserts += shard.counts.inserts;
            stats.expirations += shard.counts.expirations;
        }
        let counters = &self.counters;
        Stats {
            hits: stats.hits.saturating_sub(counters.unreadable.load(Relaxed)),
            misses: stats.misses + counters.failed.load(Relaxed),
            evictions: counters.evictions.load(Relaxed),
            device_reads: counters.device_reads.load(Relaxed),
            read_errors: counters.read_errors.load(Relaxed),
            checksum_errors: counters.checksum_errors.load(Relaxed),
            index_bytes: (self.index.bytes() + self.hints.load(Relaxed) * size_of::<u32>()) as u64,
            ..stats
        }
    }

    pub(crate) fn class_stats(&self) -> Vec<ClassStats> {
        let empty = |&chunk_size| ClassStats {
            chunk_size,
            chunks_per_slab: self.settings.slab_size / chunk_size,
            ..ClassStats::default()
        };
        let mut classes: Vec<_> = self.settings.chunk_sizes.iter().map(empty).collect();
        for slab in &self.slabs {
            let home = slab.home.read();
            if home.generation != 0 {
                let class = &mut classes[home.class];
                class.memory_slabs += u64::from(home.memory.is_some());
                class.device_slabs += u64::from(home.memory.is_none());
                class.items += u64::from(slab.live.load(Relaxed));
            }
        }
        classes
    }

    /// Waits until the background threads have nothing to do.
    fn settled(&self) -> Guard<'_> {
        let mut pool = self.pool.lock();
        while pool.moving > 0
            || pool.wants_drain()
            || pool.promoter_busy
            || !pool.candidates.is_empty()
            || pool.index != IndexState::Roomy
        {
            pool = self.moved.wait(pool);
        }
        pool
    }

    pub(crate) fn settle(&self) {
        drop(self.settled());
    }

    pub(crate) fn drain_all(&self) {
        for class in &self.classes {
            self.close(&mut class.lock());
        }
        let mut pool = self.pool.lock();
        while !pool.full.is_empty() {
            pool = self.drain_oldest(pool);
        }
        while !pool.clean.is_empty() {
            pool = self.release_oldest(pool);
        }
    }

    pub(crate) fn evict_one(&self) {
        let mut pool = self.pool.lock();
        if let Some(id) = self.choose_victim(&mut pool.on_disk) {
            drop(self.evict(pool, id, false));
        }
    }

    pub(crate) fn promote_oldest(&self) {
        let pool = self.pool.lock();
        if let Some(&id) = pool.on_disk.front() {
            drop(self.promote(pool, id));
        }
    }

    pub(crate) fn advance_clock(&self, by: Duration) {
        self.skew.fetch_add(by.as_millis() as u64, Relaxed);
    }

    pub(crate) fn mask_digests(&self, mask: u64) {
        self.digest_mask.store(mask, Relaxed);
    }

    /// Checks the books of a cache that no other thread is using.
    pub(crate) fn validate(&self) {
        let open = self
            .classes
            .iter()
            .filter(|class| class.lock().open.is_some())
            .count();
        let pool = self.settled();
        let in_memory = open + pool.full.len() + pool.clean.len();
        let on_disk = pool.on_disk.len();
        assert_eq!(
            in_memory + on_disk + pool.free_ids.len(),
            self.slabs.len(),
            "lost a slab"
        );
        assert_eq!(
            in_memory + pool.free_memory.len(),
            pool.allocated,
            "lost memory"
        );
        assert_eq!(
            on_disk + pool.clean.len() + pool.promoted + pool.free_places.len(),
            pool.places,
            "lost a place"
        );
        assert!(pool.allocated <= pool.limit, "over the memory limit");
        assert_eq!(pool.draining, 0);
        drop(pool);

        let mut entries = Vec::new();
        self.index
            .shards()
            .for_each(|shard| entries.extend(shard.entries()));
        assert_eq!(entries.len(), self.len());
        let mut live = vec![0; self.slabs.len()];
        for entry in entries {
            live[entry.slab as usize] += 1;
            let generation = self.slab(entry.slab).home.read().generation;
            assert_eq!(
                entry.version >> CHUNK_BITS,
                generation,
                "an entry outlived its slab"
            );
            let found = self.index.lock(entry.digest.hint).find(entry.digest);
            assert!(found.is_some(), "an entry cannot be found");
        }
        let counted: Vec<_> = self
            .slabs
            .iter()
            .map(|slab| slab.live.load(Relaxed))
            .collect();
        assert_eq!(counted, live, "the counts of live items are off");
        let hints: usize = self.slabs.iter().map(|slab| slab.hints.lock().len()).sum();
        assert_eq!(hints, self.hints.load(Relaxed));
    }
}
