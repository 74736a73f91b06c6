//! Growing and shrinking, one bucket at a time.
//!
//! One thread resizes at a time, under the `sizes` mutex and in short batches. It locks a bucket
//! and its parent together; all other buckets stay open.
//!
//! Plain linear hashing splits at an even pace, which leaves the last buckets of a round twice as
//! full as the first. Here a round starts when buckets hold `ROUND_LOAD` entries on average and
//! runs quickly, so that few buckets ever overflow.

use std::alloc::{Layout, handle_alloc_error};
use std::ptr;

use xsync::MODEL;

use super::buckets::{Buckets, Header, Parts};
use super::group::{Chain, Place, SLOTS, SlotArray, Spare, first_choice, init_slots};
use super::locks::{Locks, Writing};
use super::reentry;
use super::shape::{mask_for, parent};
use super::store::Store;
use crate::raw::Segments;

/// The mean load at which a round of splits starts.
const ROUND_LOAD: usize = if MODEL { 2 } else { 20 };
/// During a round, the entries added for each split.
const PACE: usize = if MODEL { 1 } else { 4 };
/// A thread checks the load after this many insertions, and whenever it adds an overflow group.
pub const CHECK_EVERY: usize = if MODEL { 4 } else { 128 };
/// The most splits or merges in a batch.
const BATCH: usize = if MODEL { 2 } else { 64 };

/// How far the two arrays are in use and built: `in_use <= slots_built <= headers_built`.
#[derive(Default)]
pub struct Sizes {
    pub in_use: usize,
    slots_built: usize,
    headers_built: usize,
}

/// The buckets that `entries` call for.
fn buckets_for(entries: usize) -> usize {
    if entries <= ROUND_LOAD {
        return 1;
    }
    let round = 1 << ((entries - 1) / ROUND_LOAD).ilog2();
    round + (entries - round * ROUND_LOAD).div_ceil(PACE).min(round)
}

/// The most entries that call for no more than `buckets`.
pub fn capacity_of(buckets: usize) -> usize {
    let round = 1 << buckets.ilog2();
    ROUND_LOAD
        .saturating_mul(round)
        .saturating_add((buckets - round) * PACE)
}

/// What a batch needs besides its locks. It is dropped after them, as `spares` must be.
struct Batch<'a, St: Store> {
    /// The entries on the move, each with its first choice of slot.
    moving: Vec<(Place<'a, St>, usize)>,
    spares: Vec<Spare<'a, St>>,
}

impl<'a, St: Store> Batch<'a, St> {
    fn new() -> Self {
        Self {
            moving: Vec::new(),
            spares: Vec::new(),
        }
    }

    /// Lists entries that will keep their slot numbers if they can.
    fn list(&mut self, places: impl Iterator<Item = Place<'a, St>>) {
        let with_slot = |place: Place<'a, St>| (place.slot, place);
        self.moving
            .extend(places.map(with_slot).map(|(slot, place)| (place, slot)));
    }

    /// Moves the listed entries from the chain `from` to the chain `to`. Between the copying and
    /// the emptying, `announce` has to change the shape of `from`.
    ///
    /// # Safety
    ///
    /// Both write locks have been held since the entries were listed, `store` is this table's,
    /// and `announce` does not panic.
    unsafe fn shift(
        &mut self,
        store: &'a St,
        from: Chain<'a, St>,
        to: Chain<'a, St>,
        announce: impl FnOnce(),
    ) {
        // SAFETY: the caller holds the locks, and each copied slot is forgotten before they go.
        unsafe {
            for (place, start) in &self.moving {
                to.copy_in(place, *start);
            }
            announce();
            self.moving.drain(..).for_each(|(place, _)| place.forget());
            while let Some(spare) = from.unlink_empty(store) {
                self.spares.push(spare);
            }
        }
    }
}

impl<K, V, S: Parts<K, V>> Buckets<K, V, S> {
    /// Puts bucket 0 of a new table in use.
    pub fn open_first(&self) {
        let mut sizes = self.sizes.lock();
        if !self.allocate(&sizes, 1) {
            handle_alloc_error(Layout::new::<SlotArray<S::Store>>());
        }
        // SAFETY: the memory is allocated, and nobody else can reach the table yet.
        unsafe {
            self.build_next(&mut sizes)
                .group
                .set_slots(self.addresses(0).1)
        };
        sizes.in_use = 1;
    }

    /// Allocates the memory for `buckets`, all or nothing, without touching it.
    fn allocate(&self, sizes: &Sizes, buckets: usize) -> bool {
        let allocated = self.slots.reserve(buckets - 1) && self.headers.reserve(buckets - 1);
        if !allocated {
            self.slots.release_after(sizes.slots_built);
            self.headers.release_after(sizes.headers_built);
        }
        allocated
    }

    /// Builds what is missing of the first bucket that is out of use. What was built before is
    /// empty, and is left alone because a late reader may be looking at it.
    ///
    /// # Safety
    ///
    /// Its memory is allocated.
    unsafe fn build_next(&self, sizes: &mut Sizes) -> &Header<S::Store, S::Locks> {
        let bucket = sizes.in_use;
        // SAFETY: the memory is allocated, and nobody has heard of what is not built yet.
        unsafe {
            if bucket == sizes.headers_built {
                self.addresses(bucket).0.write(Header::new());
                sizes.headers_built += 1;
            }
            if bucket == sizes.slots_built {
                init_slots::<S::Store>(self.addresses(bucket).1);
                sizes.slots_built += 1;
            }
            self.header(bucket)
        }
    }

    /// Takes the write locks of `child` and its parent, which may be one lock.
    ///
    /// # Safety
    ///
    /// The caller holds `sizes`, and the header of `child` is built.
    unsafe fn lock_family(&self, child: usize) -> impl Sized {
        let apart = |stripes| !(child - parent(child)).is_multiple_of(stripes);
        // SAFETY: headers are built in order, so the parent's is too.
        let lock = |bucket| self.acquire::<Writing>(unsafe { self.header(bucket) }, bucket);
        let two_locks = self.locks.stripes().is_none_or(apart);
        (lock(parent(child)), two_locks.then(|| lock(child)))
    }

    /// Puts one more bucket in use. If `hash_of` panics, nothing has moved.
    ///
    /// # Safety
    ///
    /// The bucket's memory is allocated.
    unsafe fn split<'a>(
        &'a self,
        sizes: &mut Sizes,
        batch: &mut Batch<'a, S::Store>,
        hash_of: &impl Fn(&K) -> u64,
    ) {
        let bucket = sizes.in_use;
        let mask = mask_for(bucket);
        // SAFETY: the memory is allocated, and the parent is in use. Both write locks are held
        // from before the chains are made until the end.
        unsafe {
            let (new, old) = (self.build_next(sizes), self.header(parent(bucket)));
            let _locks = self.lock_family(bucket);
            let from = Chain::new(&old.group);
            reentry::inside(self, || {
                for place in from.places() {
                    let hash = hash_of(&S::Store::entry(place.cell()).0);
                    if hash as usize & mask == bucket {
                        batch.moving.push((place, first_choice::<S::Store>(hash)));
                    }
                }
            });

            new.group.set_slots(self.addresses(bucket).1);
            batch.shift(&self.store, from, Chain::new(&new.group), || {
                new.reshape(mask);
                old.reshape(mask);
            });
            sizes.in_use += 1;

            // The holes that this left take in the overflow.
            if let Some(overflow) = from.rest() {
                batch.list(overflow.places().take(from.room()));
                batch.shift(&self.store, from, from, || old.reshape(mask));
            }
        }
    }

    /// Takes the last bucket out of use, unless it is the only one.
    fn merge<'a>(&'a self, sizes: &mut Sizes, batch: &mut Batch<'a, S::Store>) {
        let bucket = sizes.in_use - 1;
        assert!(bucket > 0);
        // SAFETY: the bucket and its parent are in use. Both write locks are held from before the
        // chains are made until the end.
        unsafe {
            let (last, heir) = (self.header(bucket), self.header(parent(bucket)));
            let _locks = self.lock_family(bucket);
            let from = Chain::new(&last.group);
            batch.list(from.places());
            batch.shift(&self.store, from, Chain::new(&heir.group), || {
                heir.reshape(mask_for(bucket) >> 1);
                last.reshape(0);
            });
            last.group.set_slots(ptr::null_mut());
        }
        sizes.in_use -= 1;
    }

    /// Makes a batch of splits towards `wanted` buckets. Returns `false` if memory is refused.
    fn grow_batch<'a>(
        &'a self,
        sizes: &mut Sizes,
        batch: &mut Batch<'a, S::Store>,
        wanted: usize,
        hash_of: &impl Fn(&K) -> u64,
    ) -> bool {
        let end = wanted.min(sizes.in_use + BATCH);
        let allocated = self.allocate(sizes, end);
        while allocated && sizes.in_use < end {
            // SAFETY: the memory up to `end` is allocated.
            unsafe { self.split(sizes, batch, hash_of) };
        }
        self.set_extent(sizes.in_use);
        allocated
    }

    /// Makes a batch of splits if the table is too full. Without memory, its chains lengthen.
    #[cold]
    pub fn grow_if_due(&self, hash_of: &impl Fn(&K) -> u64) {
        let (entries, buckets) = (self.lanes.entries(), self.extent().buckets());
        let wanted = buckets_for(entries).min(Segments::MAX_ROWS);
        if wanted <= buckets {
            return;
        }
        let mut batch = Batch::new();
        // Inserters wait only once they have outrun the thread that splits.
        let outrun = entries / SLOTS > buckets;
        let sizes = self.sizes.try_lock();
        if let Some(mut sizes) = sizes.or_else(|| outrun.then(|| self.sizes.lock())) {
            self.grow_batch(&mut sizes, &mut batch, wanted, hash_of);
        }
    }

    /// Grows until there is room for `entries`. Returns `false` if memory is refused.
    pub fn grow_for(&self, entries: usize, hash_of: &impl Fn(&K) -> u64) -> bool {
        reentry::check(self);
        let wanted = buckets_for(entries);
        if !self.allocate(&self.sizes.lock(), wanted) {
            return false;
        }
        loop {
            let mut batch = Batch::new();
            let mut sizes = self.sizes.lock();
            let allocated = self.grow_batch(&mut sizes, &mut batch, wanted, hash_of);
            if !allocated || sizes.in_use >= wanted {
                return allocated;
            }
        }
    }

    /// Shrinks as far as leaves room for the entries, and for at least `floor`.
    pub fn shrink_to(&self, floor: usize) {
        reentry::check(self);
        // The bound ends the call even if another thread keeps growing the table.
        let mut batches = self.sizes.lock().in_use.div_ceil(BATCH);
        while batches > 0 {
            let wanted = buckets_for(self.lanes.entries().max(floor));
            let mut batch = Batch::new();
            let mut sizes = self.sizes.lock();
            let end = wanted.max(sizes.in_use.saturating_sub(BATCH));
            while sizes.in_use > end {
                self.merge(&mut sizes, &mut batch);
            }
            self.set_extent(sizes.in_use);
            batches = if end == wanted { 0 } else { batches - 1 };
        }

        let mut sizes = self.sizes.lock();
        let blocks = self.slots.detach_after(sizes.in_use);
        sizes.slots_built = sizes.slots_built.min(sizes.in_use.next_power_of_two());
        drop(sizes);
        if !blocks.is_empty() {
            self.store.discard_blocks(blocks);
        }
    }
}

#[cfg(all(test, not(any(loom, shuttle))))]
mod tests {
    use super::*;

    #[test]
    fn capacity_is_the_inverse_of_the_growth_rule() {
        for buckets in 1..5000 {
            assert_eq!(buckets_for(capacity_of(buckets)), buckets);
            assert_eq!(buckets_for(capacity_of(buckets) + 1), buckets + 1);
        }
        assert!(buckets_for(usize::MAX) > Segments::MAX_ROWS || usize::BITS < 64);
    }
}
