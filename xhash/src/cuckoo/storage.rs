//! The buckets, and the striped locks that own them.
//!
//! Buckets are numbered through both partitions, so the top bit of a number is its partition. A
//! stripe is a mutex around a run of buckets of one partition.
//!
//! Invariants:
//! - A key is in at most one slot, in one of its two buckets.
//! - A key enters the table, or moves, only under the locks of both its buckets. So one lock is
//!   enough to use a key that is found, and both show that it is absent.
//! - `len` changes under the lock of the slot that is filled or emptied.
//!
//! Lock order: at most two stripes, that of partition 0 first. A key's two buckets are in
//! different partitions, so they never share a stripe.
//!
//! The two atomics are counters that publish nothing, hence `Relaxed` throughout.

use std::num::NonZeroU32;
use std::ops::Range;

use xsync::atomic::Ordering::Relaxed;
use xsync::atomic::{AtomicU32, AtomicUsize};
use xsync::{CachePadded, MODEL, Mutex, MutexGuard};

use super::{BuildError, Stats};
use crate::Equivalent;

pub(super) const MAX_SLOTS: usize = 16;
/// A partition has at most 2^this stripes.
const MAX_STRIPE_BITS: u32 = if MODEL { 1 } else { 9 };
/// The clock ticks at least this often while as many keys are inserted as the table has slots.
const TICKS_PER_TURNOVER: usize = 4096;

/// A table's fixed dimensions.
#[derive(Clone, Copy)]
pub(super) struct Shape {
    /// A partition has 2^this buckets.
    pub bits: u32,
    pub slots: usize,
    pub loop_limit: usize,
    /// A stripe has 2^this buckets.
    run_bits: u32,
}

/// Where a key may live.
#[derive(Clone, Copy)]
pub(super) struct Address {
    /// One of its two buckets.
    pub bucket: u32,
    pub link: Link,
}

/// The exclusive or of a key's two hashes. It leads from either bucket to the other, so moving
/// an entry calls no user code, and it filters keys before they are compared. The top bit is set.
pub(super) type Link = NonZeroU32;

impl Shape {
    pub fn new(bits: u32, slots: usize, loop_limit: usize) -> Self {
        Self {
            bits,
            slots,
            loop_limit,
            run_bits: bits.saturating_sub(MAX_STRIPE_BITS),
        }
    }

    /// The buckets in one partition.
    #[inline]
    pub fn buckets(&self) -> u32 {
        1 << self.bits
    }

    #[inline]
    pub fn capacity(&self) -> usize {
        (2 * self.slots) << self.bits
    }

    /// Splits a hash into a bucket of partition 0 and a link.
    #[inline]
    pub fn address(&self, hash: u64) -> Address {
        const TOP: Link = Link::new(1 << 31).unwrap();
        // Two rounds make the halves independent, even when the hash is a small integer key.
        let mix = |x: u64| (x ^ (x >> 32)).wrapping_mul(0xd6e8_feb8_6659_fd93);
        let mixed = mix(mix(hash));
        let high = (mixed >> 32) as u32;
        Address {
            bucket: (mixed as u32 ^ high) & (self.buckets() - 1),
            link: TOP | high,
        }
    }

    /// The key's bucket in the other partition.
    #[inline]
    pub fn other(&self, address: Address) -> u32 {
        address.bucket ^ self.buckets() ^ (address.link.get() & (self.buckets() - 1))
    }
}

pub(super) struct Entry<K, V> {
    pub link: Link,
    /// The clock at the entry's last use.
    used: u32,
    pub key: K,
    pub value: V,
}

struct Stripe<K, V> {
    slots: Box<[Option<Entry<K, V>>]>,
    /// How many calls of `clear` have swept this stripe.
    sweeps: u64,
    /// This stripe's share of the counts, so that counting needs no shared write of its own.
    counters: Stats,
}

type StripeLock<K, V> = CachePadded<Mutex<Stripe<K, V>>>;

pub(super) struct Storage<K, V> {
    pub shape: Shape,
    stripes: Box<[StripeLock<K, V>]>,
    len: CachePadded<AtomicUsize>,
    /// Advanced by inserts and only read by hits. It wraps: an entry that outlives 2^31 ticks
    /// unused looks young again, which only makes the choice of a victim worse.
    clock: CachePadded<AtomicU32>,
}

/// The bucket and slot that hold a key, or else both its buckets.
pub(super) type Found<'a, K, V> = Result<(Bucket<'a, K, V>, usize), [Bucket<'a, K, V>; 2]>;

impl<K, V> Storage<K, V> {
    pub fn new(shape: Shape) -> Result<Self, BuildError> {
        let bytes = (shape.capacity() as u64).saturating_mul(size_of::<Option<Entry<K, V>>>() as _);
        let reserve = |count| {
            let mut slots = Vec::new();
            match slots.try_reserve_exact(count) {
                Ok(()) => Ok(slots),
                Err(_) => Err(BuildError::OutOfMemory { bytes }),
            }
        };
        // Ask for the whole once: a system that overcommits would grant an impossible size piece
        // by piece, and then kill the process.
        drop(std::hint::black_box(reserve(shape.capacity())?));

        let run = shape.slots << shape.run_bits;
        let stripes = (0..shape.capacity() / run).map(|_| {
            let mut slots = reserve(run)?;
            slots.resize_with(run, || None);
            Ok(CachePadded::new(Mutex::new(Stripe {
                slots: slots.into_boxed_slice(),
                sweeps: 0,
                counters: Stats::default(),
            })))
        });
        Ok(Self {
            shape,
            stripes: stripes.collect::<Result<_, _>>()?,
            len: CachePadded::new(AtomicUsize::new(0)),
            clock: CachePadded::new(AtomicU32::new(0)),
        })
    }

    pub fn len(&self) -> usize {
        self.len.load(Relaxed)
    }

    #[inline]
    pub fn lock(&self, bucket: u32) -> Bucket<'_, K, V> {
        let stripe = (bucket >> self.shape.run_bits) as usize;
        let start = (bucket as usize - (stripe << self.shape.run_bits)) * self.shape.slots;
        Bucket {
            storage: self,
            stripe: self.stripes[stripe].lock(),
            range: start..start + self.shape.slots,
            number: bucket,
        }
    }

    /// Locks a key's two buckets, and returns the one that `address` names first.
    pub fn lock_both(&self, address: Address) -> [Bucket<'_, K, V>; 2] {
        let other = self.shape.other(address);
        if address.bucket < other {
            [self.lock(address.bucket), self.lock(other)]
        } else {
            let other = self.lock(other);
            [self.lock(address.bucket), other]
        }
    }

    /// Looks for `key`, whose `address` names its bucket in partition 0.
    #[inline]
    pub fn find<Q: Equivalent<K> + ?Sized>(&self, address: Address, key: &Q) -> Found<'_, K, V> {
        let first = self.lock(address.bucket);
        if let Some(slot) = first.position(address.link, key) {
            return Ok((first, slot));
        }
        // `first` stays locked, or the key could move there behind our back.
        let second = self.lock(self.shape.other(address));
        match second.position(address.link, key) {
            Some(slot) => Ok((second, slot)),
            None => Err([first, second]),
        }
    }

    /// Sweeps the stripes in order. [`Bucket::may_move_to`] stops entries escaping the sweep.
    pub fn clear(&self) {
        let mut sweep = Sweep {
            stripes: self.stripes.iter(),
            len: &self.len,
        };
        sweep.finish();
    }

    pub fn counters(&self) -> impl Iterator<Item = Stats> {
        self.stripes.iter().map(|stripe| stripe.lock().counters)
    }
}

/// A `clear` in progress. It goes on if an entry's `Drop` panics, as stripes left with unequal
/// counts of sweeps would refuse moves for ever.
struct Sweep<'a, K, V> {
    stripes: std::slice::Iter<'a, StripeLock<K, V>>,
    len: &'a AtomicUsize,
}

impl<K, V> Sweep<'_, K, V> {
    fn finish(&mut self) {
        let mut removed = Vec::new();
        for stripe in &mut self.stripes {
            let mut stripe = stripe.lock();
            stripe.sweeps += 1;
            removed.extend(stripe.slots.iter_mut().filter_map(Option::take));
            self.len.fetch_sub(removed.len(), Relaxed);
            drop(stripe);
            removed.clear();
        }
    }
}

impl<K, V> Drop for Sweep<'_, K, V> {
    fn drop(&mut self) {
        self.finish();
    }
}

/// A bucket whose stripe is locked.
pub(super) struct Bucket<'a, K, V> {
    storage: &'a Storage<K, V>,
    stripe: MutexGuard<'a, Stripe<K, V>>,
    range: Range<usize>,
    pub number: u32,
}

impl<K, V> Bucket<'_, K, V> {
    #[inline]
    fn slots(&self) -> &[Option<Entry<K, V>>] {
        &self.stripe.slots[self.range.clone()]
    }

    #[inline]
    pub fn slot(&mut self, slot: usize) -> &mut Option<Entry<K, V>> {
        &mut self.stripe.slots[self.range.start + slot]
    }

    #[inline]
    pub fn entry(&self, slot: usize) -> Option<&Entry<K, V>> {
        self.slots()[slot].as_ref()
    }

    #[inline]
    pub fn counters(&mut self) -> &mut Stats {
        &mut self.stripe.counters
    }

    #[inline]
    fn position<Q: Equivalent<K> + ?Sized>(&self, link: Link, key: &Q) -> Option<usize> {
        let holds_key = |entry: &Entry<K, V>| entry.link == link && key.equivalent(&entry.key);
        let mut slots = self.slots().iter();
        slots.position(|slot| slot.as_ref().is_some_and(holds_key))
    }

    pub fn free_slot(&self) -> Option<usize> {
        self.slots().iter().position(Option::is_none)
    }

    /// Each occupied slot with its entry and that entry's age.
    pub fn occupants(&self) -> impl Iterator<Item = (usize, &Entry<K, V>, u32)> {
        // Read under the lock, so that it is not behind any stamp in this bucket.
        let now = self.storage.clock.load(Relaxed);
        let slots = self.slots().iter().enumerate();
        slots.filter_map(move |(slot, entry)| {
            let entry = entry.as_ref()?;
            Some((slot, entry, now.wrapping_sub(entry.used)))
        })
    }

    /// Marks the slot's entry as just used, and returns its value.
    #[inline]
    pub fn touch(&mut self, slot: usize) -> Option<&mut V> {
        let now = self.storage.clock.load(Relaxed);
        let entry = self.slot(slot).as_mut()?;
        // Leaves the cache line clean, and so shared among readers, while nothing is inserted.
        if entry.used != now {
            entry.used = now;
        }
        Some(&mut entry.value)
    }

    /// Puts a new key in `slot`, and returns the entry that was there. The caller also holds the
    /// key's other bucket.
    pub fn put(&mut self, slot: usize, link: Link, key: K, value: V) -> Option<Entry<K, V>> {
        self.counters().inserts += 1;
        let used = self.stamp_insert();
        let evicted = self.slot(slot).replace(Entry {
            link,
            used,
            key,
            value,
        });
        if evicted.is_some() {
            self.counters().evictions += 1;
        } else {
            self.storage.len.fetch_add(1, Relaxed);
        }
        evicted
    }

    /// The time of an insert. Large tables tick on a sample of inserts, as every hit reads the
    /// clock's cache line.
    fn stamp_insert(&self) -> u32 {
        let Storage { shape, clock, .. } = self.storage;
        let period = 1 << (shape.capacity() / TICKS_PER_TURNOVER).max(1).ilog2();
        // The stripe's number spreads the stripes' ticks over the period.
        let turn = self.stripe.counters.inserts + u64::from(self.number >> shape.run_bits);
        if turn & (period - 1) == 0 {
            // The odd time lies after the hits before this insert, and before those after it.
            clock.fetch_add(2, Relaxed).wrapping_add(1)
        } else {
            clock.load(Relaxed)
        }
    }

    pub fn remove(&mut self, slot: usize) -> Option<Entry<K, V>> {
        let entry = self.slot(slot).take()?;
        self.counters().removals += 1;
        self.storage.len.fetch_sub(1, Relaxed);
        Some(entry)
    }

    /// False if a `clear` has swept `target` and has yet to sweep this bucket: an entry that moved
    /// there would survive it.
    pub fn may_move_to(&self, target: &Self) -> bool {
        self.stripe.sweeps >= target.stripe.sweeps
    }
}
