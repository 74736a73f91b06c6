//! Drains, releases, evictions and promotions.
//!
//! Each takes the pool's guard, makes itself the owner of a slab, does the slow part with the pool
//! unlocked, and returns the pool locked again.

use xsync::atomic::Ordering::Relaxed;

use super::pool::Guard;
use super::{CHUNK_BITS, Home, Tier, bump};
use crate::buffer::{Buffer, PAGE};
use crate::chunk::View;

impl Tier {
    /// Makes the memory of the oldest full slab spare. There must be one.
    pub(super) fn drain_oldest<'a>(&'a self, mut pool: Guard<'a>) -> Guard<'a> {
        let id = pool.full.pop_front().expect("the caller saw a full slab");
        let slab = self.slab(id);
        if slab.live.load(Relaxed) == 0 {
            return self.evict(pool, id, true);
        }
        pool.moving += 1;
        pool.draining += 1;
        if pool.wants_drain() {
            self.work.notify_one();
        }
        drop(pool);

        // A promoted slab still has its copy on the device.
        let kept = slab.home.read().place;
        let place = kept.unwrap_or_else(|| self.take_place());
        if kept.is_none() {
            let home = slab.home.read();
            let memory = home.memory.as_ref().expect("a full slab is in memory");
            let written = self
                .device
                .write(&memory[..self.used_bytes(&home)], self.offset(place));
            drop(home);
            if written.is_err() {
                let mut pool = self.pool.lock();
                pool.stats.write_errors += 1;
                pool.free_places.push_back(place);
                pool.moving -= 1;
                pool.draining -= 1;
                return self.evict(pool, id, true);
            }
        }
        slab.home.write().place = Some(place);

        let mut pool = self.pool.lock();
        pool.clean.push_back(id);
        pool.moving -= 1;
        pool.draining -= 1;
        pool.promoted -= usize::from(kept.is_some());
        pool.stats.drained_slabs += u64::from(kept.is_none());
        self.announce(&pool);
        pool
    }

    /// Frees the memory of the oldest clean slab, of which there must be one.
    pub(super) fn release_oldest<'a>(&'a self, mut pool: Guard<'a>) -> Guard<'a> {
        let id = pool.clean.pop_front().expect("the caller saw a clean slab");
        pool.moving += 1;
        drop(pool);

        let slab = self.slab(id);
        slab.device_reads.store(0, Relaxed);
        let memory = slab.home.write().memory.take();

        let mut pool = self.pool.lock();
        pool.free_memory.extend(memory);
        pool.on_disk.push_back(id);
        pool.moving -= 1;
        // As much memory is spare as before, so the drainers have nothing new to do.
        self.moved.notify_all();
        pool
    }

    fn used_bytes(&self, home: &Home) -> usize {
        (home.chunks * self.settings.chunk_sizes[home.class]).next_multiple_of(PAGE)
    }

    /// A place on the device, by eviction if need be.
    fn take_place(&self) -> u32 {
        let mut pool = self.pool.lock();
        loop {
            if let Some(place) = pool.free_places.pop_front() {
                return place;
            }
            pool = match self.choose_victim(&mut pool.on_disk) {
                Some(id) => self.evict(pool, id, false),
                None if !pool.clean.is_empty() => self.release_oldest(pool),
                None => self.moved.wait(pool),
            };
        }
    }

    /// Forgets the items of a slab that is on no list, and frees all that it holds.
    pub(super) fn evict<'a>(&'a self, mut pool: Guard<'a>, id: u32, in_memory: bool) -> Guard<'a> {
        pool.moving += 1;
        pool.draining += usize::from(in_memory);
        drop(pool);

        let slab = self.slab(id);
        let hints = std::mem::take(&mut *slab.hints.lock());
        self.hints.fetch_sub(hints.len(), Relaxed);
        let mut forgotten = 0;
        for hint in hints {
            // A closed slab gains no entries, so a count of zero is final.
            if slab.live.load(Relaxed) == 0 {
                break;
            }
            let mut shard = self.index.lock(hint);
            while let Some(slot) = shard.search(hint, |entry| entry.slab == id) {
                self.unindex(&mut shard, slot);
                forgotten += 1;
            }
        }
        self.counters.evictions.fetch_add(forgotten, Relaxed);
        let home = std::mem::take(&mut *slab.home.write());
        self.count_freed_slab(id, home.class);

        let mut pool = self.pool.lock();
        pool.promoted -= usize::from(home.memory.is_some() && home.place.is_some());
        pool.free_memory.extend(home.memory);
        pool.free_places.extend(home.place);
        pool.free_ids.push(id);
        pool.moving -= 1;
        pool.draining -= usize::from(in_memory);
        pool.stats.evicted_slabs += 1;
        self.announce(&pool);
        pool
    }

    /// Reads a slab back into memory, if it is still only on the device and writers can spare it.
    pub(super) fn promote<'a>(&'a self, mut pool: Guard<'a>, id: u32) -> Guard<'a> {
        let reserve = self.settings.reserve;
        if pool.promoted >= pool.places / 2 || !pool.on_disk.contains(&id) {
            return pool;
        }
        if reserve == 0 && pool.spare_memory() == 0 && !pool.full.is_empty() {
            pool = self.drain_oldest(pool);
        }
        if pool.spare_memory() <= reserve / 2 {
            return pool;
        }
        pool = self.reclaim(pool);
        let position = pool.on_disk.iter().position(|&other| other == id);
        let Some(position) = position else {
            return pool;
        };
        let Some(recycled) = self.take_memory(&mut pool) else {
            return pool;
        };
        pool.on_disk.remove(position);
        pool.moving += 1;
        pool.promoted += 1;
        drop(pool);

        let memory = recycled.or_else(|| Buffer::new(self.settings.slab_size, PAGE).ok());
        let Some(mut memory) = memory else {
            self.allocation_failed(None);
            return self.abandon_promotion(id, None);
        };
        if !self.load(id, &mut memory) {
            return self.abandon_promotion(id, Some(memory));
        }
        self.slab(id).home.write().memory = Some(memory);
        let mut pool = self.pool.lock();
        pool.full.push_back(id);
        pool.moving -= 1;
        pool.stats.promoted_slabs += 1;
        self.announce(&pool);
        pool
    }

    /// Leaves the slab on the device, where each of its items is checked when it is read.
    fn abandon_promotion(&self, id: u32, memory: Option<Buffer>) -> Guard<'_> {
        let mut pool = self.pool.lock();
        pool.free_memory.extend(memory);
        pool.on_disk.push_front(id);
        pool.moving -= 1;
        pool.promoted -= 1;
        self.announce(&pool);
        pool
    }

    /// Reads a slab and checks every chunk, as reads from memory check none.
    fn load(&self, id: u32, memory: &mut [u8]) -> bool {
        let home = self.slab(id).home.read();
        let place = home.place.expect("the slab is on the device");
        let bytes = &mut memory[..self.used_bytes(&home)];
        let (first, count) = (home.generation << CHUNK_BITS, home.chunks);
        let chunk_size = self.settings.chunk_sizes[home.class];
        drop(home);
        if self.device.read(bytes, self.offset(place)).is_err() {
            bump(&self.counters.read_errors);
            return false;
        }
        let mut chunks = bytes.chunks(chunk_size).take(count).zip(first..);
        let salt = self.settings.salt;
        let intact = chunks.all(|(chunk, version)| View::verify(chunk, version, salt).is_some());
        if !intact {
            bump(&self.counters.checksum_errors);
        }
        intact
    }
}
