//! The core: slabs, their way between memory and the device, and the index over them.
//!
//! ```text
//!          it fills       drain        release
//!   open -----------> full -----> clean -------> on disk
//!     ^               |  ^                        |   |
//!     |               |  +-------- promote -------+   |
//!   free <------------+-------------------------------+
//!               evict, or a failed write
//! ```
//!
//! A clean slab is both on the device and in memory, until something else needs that memory.
//!
//! # Invariants
//!
//! - The index alone says what a key holds. Every operation takes effect under the lock of its
//!   key's shard, and a miss is reported only when the index has no entry.
//! - A chunk is written once, before its entry is. Drains and promotions move bytes and never
//!   touch the index, so they cannot bring an item back.
//! - A slab has one owner at a time: its class while it is open, then a list of the pool, or the
//!   thread that took it off that list. Only the owner changes its `Home`.
//! - Each use of a slab has a new generation, which is part of its items' versions. A reader
//!   compares the two under the slab's lock, and again after reading from the device. A slab keeps
//!   its place on the device until its generation ends, so that check rules out a reused place.
//! - A slab's entries leave the index before its generation ends.
//!
//! # Lock order
//!
//! A class, or a slab's hints; then one of the pool, a shard, or a slab's home. The last three are
//! never nested. No lock is held during I/O, except a home's shared lock while its owner drains it.
//! The atomics are counts and estimates that publish nothing, so all are `Relaxed`.

mod heat;
mod inspect;
mod moves;
mod pool;
mod read;
mod write;

use std::time::{Duration, Instant};

use siphasher::sip128::SipHasher13;
use xsync::atomic::Ordering::Relaxed;
use xsync::atomic::{AtomicU32, AtomicU64, AtomicUsize};
use xsync::{CachePadded, Condvar, Mutex, RwLock};

use crate::buffer::Buffer;
use crate::chunk::HEADER;
use crate::device::Device;
use crate::index::{Digest, Entry, Index, NEVER, Shard};
use crate::{BuildError, Eviction, MAX_KEY_LEN};

#[cfg(all(feature = "server", unix, not(any(loom, shuttle))))]
pub(crate) use read::{DiskRead, Finished, Lookup};
pub(crate) use write::Patience;

/// The most slabs in memory, and the most on the device.
pub(crate) const MAX_SLABS: u64 = 1 << 24;
/// The low bits of a version, which number the chunk. The largest slab has 2^23 of the smallest.
const CHUNK_BITS: u32 = 23;

/// The builder's settings, checked.
pub(crate) struct Settings {
    pub(crate) slab_size: usize,
    pub(crate) chunk_sizes: Vec<usize>,
    pub(crate) memory_slabs: usize,
    /// Slabs that background drains keep free or in flight; 0 when writers do the draining.
    pub(crate) reserve: usize,
    pub(crate) index_capacity: usize,
    pub(crate) eviction: Eviction,
    pub(crate) promotion: bool,
    pub(crate) hash_key: [u64; 2],
    pub(crate) salt: u32,
}

/// Where a slab's bytes are.
#[derive(Default)]
struct Home {
    /// 0 while the slab is free.
    generation: u64,
    class: usize,
    /// The chunks in use, once the slab is no longer open.
    chunks: usize,
    memory: Option<Buffer>,
    /// Its place on the device, counted in slabs.
    place: Option<u32>,
}

#[derive(Default)]
struct Slab {
    home: RwLock<Home>,
    /// Once the slab is no longer open, a hint for each of its entries, and some for dead ones.
    hints: Mutex<Vec<u32>>,
    /// The entries that point here. It changes under their shards' locks.
    live: AtomicU32,
    device_reads: AtomicU32,
    /// Hits, and items hit, as the module `heat` keeps them.
    heat: AtomicU64,
    reach: AtomicU64,
}

#[derive(Default)]
struct Counters {
    /// Lookups that found an entry, and then no item for their key.
    unreadable: AtomicU64,
    /// Those of them that were not tried again.
    failed: AtomicU64,
    evictions: AtomicU64,
    device_reads: AtomicU64,
    read_errors: AtomicU64,
    checksum_errors: AtomicU64,
}

pub(crate) struct Tier {
    pub(crate) settings: Settings,
    pub(crate) device: Box<dyn Device>,
    index: Index,
    slabs: Box<[Slab]>,
    classes: Box<[CachePadded<Mutex<write::Class>>]>,
    pool: Mutex<pool::Pool>,
    /// Wakes the drainers.
    work: Condvar,
    /// Wakes the promoter.
    wanted: Condvar,
    /// Wakes whoever waits for a slab to change hands.
    moved: Condvar,
    /// The hints of all slabs, and the next slab to look at when they are too many.
    hints: AtomicUsize,
    prune_hand: AtomicUsize,
    climate: CachePadded<heat::Climate>,
    counters: CachePadded<Counters>,
    started: Instant,
    /// Milliseconds that tests have added to the clock.
    skew: AtomicU64,
    /// All ones, unless a test wants keys to collide.
    digest_mask: AtomicU64,
}

fn bump(counter: &AtomicU64) {
    counter.fetch_add(1, Relaxed);
}

impl Tier {
    pub(crate) fn new(
        settings: Settings,
        open: impl FnOnce() -> Result<Box<dyn Device>, BuildError>,
    ) -> Result<Self, BuildError> {
        let index = Index::new(settings.index_capacity)?;
        let device = open()?;
        let places = (device.size() / settings.slab_size as u64) as usize;
        let classes = settings.chunk_sizes.len();
        let count = places + settings.memory_slabs.max(classes + settings.reserve);
        let mut slabs = Vec::new();
        slabs
            .try_reserve_exact(count)
            .map_err(|_| BuildError::OutOfMemory)?;
        slabs.resize_with(count, Slab::default);
        Ok(Self {
            index,
            device,
            slabs: slabs.into(),
            classes: (0..classes).map(|_| CachePadded::default()).collect(),
            pool: Mutex::new(pool::Pool::new(&settings, count, places)),
            work: Condvar::new(),
            wanted: Condvar::new(),
            moved: Condvar::new(),
            hints: AtomicUsize::new(0),
            prune_hand: AtomicUsize::new(0),
            climate: CachePadded::default(),
            counters: CachePadded::default(),
            started: Instant::now(),
            skew: AtomicU64::new(0),
            digest_mask: AtomicU64::new(u64::MAX),
            settings,
        })
    }

    fn slab(&self, id: u32) -> &Slab {
        &self.slabs[id as usize]
    }

    fn offset(&self, place: u32) -> u64 {
        u64::from(place) * self.settings.slab_size as u64
    }

    fn digest(&self, key: &[u8]) -> Digest {
        let [k0, k1] = self.settings.hash_key;
        let hash = SipHasher13::new_with_keys(k0, k1).hash(key);
        let mask = self.digest_mask.load(Relaxed);
        Digest {
            hint: (hash.h1 & mask) as u32,
            check: hash.h2 & mask,
        }
    }

    /// The longest value that goes with a key of `key_len` bytes, or 0 if none does.
    pub(crate) fn max_value_len(&self, key_len: usize) -> usize {
        let largest = self.settings.chunk_sizes.last().copied().unwrap_or(0);
        largest.saturating_sub(HEADER + key_len.min(MAX_KEY_LEN))
    }

    /// Milliseconds since the cache started.
    pub(crate) fn now(&self) -> u64 {
        self.started.elapsed().as_millis() as u64 + self.skew.load(Relaxed)
    }

    fn expiry_after(&self, ttl: Duration) -> u64 {
        match ttl.as_millis() {
            0 => 0,
            ms if ms >= NEVER.into() => NEVER,
            ms => (self.now() + ms as u64).min(NEVER),
        }
    }

    /// The slot and entry of `digest`. An expired entry is removed instead.
    fn find(&self, shard: &mut Shard, digest: Digest) -> Option<(usize, Entry)> {
        let slot = shard.find(digest)?;
        let entry = shard.get(slot);
        if entry.expiry != NEVER && entry.expiry <= self.now() {
            self.unindex(shard, slot);
            shard.counts.expirations += 1;
            return None;
        }
        Some((slot, entry))
    }

    fn unindex(&self, shard: &mut Shard, slot: usize) {
        let entry = shard.remove(slot);
        self.slab(entry.slab).live.fetch_sub(1, Relaxed);
    }
}
