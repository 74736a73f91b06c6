//! The table's core: finding and locking the bucket of a hash, and what can be done under the lock.
//!
//! Headers and slots lie in two parallel arrays whose elements never move. A header is one cache
//! line, with a bucket's lock, shape and tags. Once built it lasts as long as the table, so a
//! thread may lock any header it has heard of. Slots are reached only through the header of a
//! bucket in use, which lets shrinking free them.
//!
//! `extent` is only a hint. Each header's [`Shape`] says which hashes it holds, and where to go
//! with the others; it changes only under the bucket's write lock.
//!
//! A reader without a lock trusts a hit, and trusts a miss if the shape did not change meanwhile.
//! So whoever moves an entry copies it, then changes the shape, and only then empties its old slot.
//!
//! Lock order: `sizes`, then buckets. Nothing that leaves the table is dropped under either.

use std::alloc::Layout;

use xsync::Mutex;
use xsync::atomic::AtomicU64;
use xsync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::group::{Chain, Group, Place, SlotArray, Spare, first_choice};
use super::lanes::{Lane, PerThread};
use super::locks::{Locks, Mode, Reading, Stripes, Writing};
use super::reentry;
use super::resize::{CHECK_EVERY, Sizes};
use super::shape::{Cursor, Extent, Shape};
use super::store::{Entry, Store};
use crate::raw::{Segments, prefetch, prefetch_for_write, tag_of};

/// What a strategy consists of.
pub trait Parts<K, V> {
    type Store: Store<Key = K, Value = V>;
    type Locks: Locks;
    /// Whether acquisitions are counted.
    const COUNTED: bool = false;
}

#[repr(align(64))]
pub struct Header<St: Store, L: Locks> {
    pub group: Group<St>,
    shape: AtomicU64,
    lock: L::Local,
}

impl<St: Store, L: Locks> Header<St, L> {
    /// The header of a bucket that is out of use.
    pub fn new() -> Self {
        Self {
            group: Group::new(),
            shape: AtomicU64::new(0),
            lock: L::Local::default(),
        }
    }

    /// For the holder of the lock, which orders this after every change.
    #[inline]
    pub fn shape(&self) -> Shape {
        Shape(self.shape.load(Relaxed))
    }

    /// Changes the shape, even if `mask` is the same. The caller holds the write lock.
    pub fn reshape(&self, mask: usize) {
        // Release: pairs with the loads in `find_unlocked`. It publishes the copies made so far,
        // and the headers that the new shape leads to.
        self.shape.store(self.shape().next(mask).0, Release);
    }
}

/// A bucket's slots, on whole cache lines.
#[repr(C, align(64))]
struct Lines<St: Store>(SlotArray<St>);

pub struct Buckets<K, V, S: Parts<K, V>> {
    extent: AtomicU64,
    pub locks: S::Locks,
    pub lanes: PerThread<Lane>,
    pub headers: Segments,
    pub slots: Segments,
    pub sizes: Mutex<Sizes>,
    pub store: S::Store,
    pub stripes: Stripes,
}

type HeaderOf<K, V, S> = Header<<S as Parts<K, V>>::Store, <S as Parts<K, V>>::Locks>;
type WriteGuard<'a, K, V, S> = <<S as Parts<K, V>>::Locks as Locks>::Write<'a>;
type Replaced<'a, K, V, S> = <<S as Parts<K, V>>::Store as Store>::Replaced<'a>;

/// A hash, and the bucket that is likely to hold it.
pub struct Approach<'a, St: Store, L: Locks> {
    hash: u64,
    bucket: usize,
    header: &'a Header<St, L>,
}

/// A bucket in use, and the guard that keeps it as it is.
struct Locked<'a, St: Store, G> {
    chain: Chain<'a, St>,
    shape: &'a AtomicU64,
    _guard: G,
}

impl<K, V, S: Parts<K, V>> Buckets<K, V, S> {
    pub fn new(stripes: Stripes) -> Self {
        let buckets = Self {
            extent: AtomicU64::new(Extent::new(1).0),
            locks: Locks::new(stripes),
            lanes: PerThread::new(),
            headers: Segments::new(Layout::new::<HeaderOf<K, V, S>>(), 1),
            slots: Segments::new(Layout::new::<Lines<S::Store>>(), 1),
            sizes: Mutex::default(),
            store: S::Store::default(),
            stripes,
        };
        buckets.open_first();
        buckets
    }

    #[inline]
    pub fn extent(&self) -> Extent {
        // Acquire: pairs with the store in `set_extent`.
        Extent(self.extent.load(Acquire))
    }

    pub fn set_extent(&self, buckets: usize) {
        // Release: pairs with the load in `extent`, and publishes the headers that it covers.
        self.extent.store(Extent::new(buckets).0, Release);
    }

    /// The addresses of a bucket's header and slots. They are valid once those are allocated.
    #[inline(always)]
    pub fn addresses(&self, bucket: usize) -> (*mut HeaderOf<K, V, S>, *mut SlotArray<S::Store>) {
        // Indexing by type, from the segments' origins, makes the strides constants.
        let segment = Segments::segment_of(bucket);
        let headers = self.headers.address(segment, 0).cast::<HeaderOf<K, V, S>>();
        let slots = self.slots.address(segment, 0).cast::<Lines<S::Store>>();
        (
            headers.wrapping_add(bucket),
            slots.wrapping_add(bucket).cast(),
        )
    }

    /// # Safety
    ///
    /// The header was built, and that happened before this call.
    #[inline]
    pub unsafe fn header(&self, bucket: usize) -> &HeaderOf<K, V, S> {
        // SAFETY: a header that was built lasts as long as the table.
        unsafe { &*self.addresses(bucket).0 }
    }

    /// The likely bucket of `hash`, its header, and the address of the likely slot.
    #[inline(always)]
    fn approach(&self, hash: u64) -> (usize, &HeaderOf<K, V, S>, *const u8) {
        let bucket = self.extent().bucket_of(hash);
        let (header, slots) = self.addresses(bucket);
        let slots = slots.cast::<<S::Store as Store>::Slot>();
        let slot = slots.wrapping_add(first_choice::<S::Store>(hash));
        // SAFETY: the extent covers only headers that were built before it was stored.
        (bucket, unsafe { &*header }, slot.cast())
    }

    #[inline(always)]
    fn count_lock(&self, count: impl FnOnce(&Lane) -> &AtomicU64) {
        if S::COUNTED {
            count(self.lanes.mine()).fetch_add(1, Relaxed);
        }
    }

    #[inline(always)]
    fn try_acquire<'a, M: Mode<S::Locks>>(
        &'a self,
        header: &'a HeaderOf<K, V, S>,
        bucket: usize,
    ) -> Option<M::Guard<'a>> {
        self.count_lock(|lane| &lane.acquisitions);
        let guard = M::attempt(&self.locks, &header.lock, bucket);
        if guard.is_none() {
            self.count_lock(|lane| &lane.contended);
        }
        guard
    }

    pub fn acquire<'a, M: Mode<S::Locks>>(
        &'a self,
        header: &'a HeaderOf<K, V, S>,
        bucket: usize,
    ) -> M::Guard<'a> {
        let guard = self.try_acquire::<M>(header, bucket);
        guard.unwrap_or_else(|| M::wait(&self.locks, &header.lock, bucket))
    }

    /// Locks the bucket that holds `hash`.
    #[inline(always)]
    fn lock<M: Mode<S::Locks>>(&self, hash: u64) -> Locked<'_, S::Store, M::Guard<'_>> {
        let (bucket, header, slot) = self.approach(hash);
        self.locks.prefetch(&header.lock, bucket, M::WRITES);
        if M::WRITES {
            prefetch_for_write(slot);
        } else {
            prefetch(slot);
        }
        reentry::check(self);
        let (header, guard) = match self.try_acquire::<M>(header, bucket) {
            Some(guard) if header.shape().holds(bucket, hash) => (header, guard),
            guard => self.lock_slowly::<M>(hash, bucket, header, guard),
        };
        Locked {
            // SAFETY: the bucket holds a hash, so it is in use, and the guard stays beside it.
            chain: unsafe { Chain::new(&header.group) },
            shape: &header.shape,
            _guard: guard,
        }
    }

    /// Carries on from a bucket that was busy, or that does not hold `hash`.
    #[cold]
    #[inline(never)]
    fn lock_slowly<'a, M: Mode<S::Locks>>(
        &'a self,
        hash: u64,
        mut bucket: usize,
        mut header: &'a HeaderOf<K, V, S>,
        guard: Option<M::Guard<'a>>,
    ) -> (&'a HeaderOf<K, V, S>, M::Guard<'a>) {
        let mut guard = guard.unwrap_or_else(|| M::wait(&self.locks, &header.lock, bucket));
        while !header.shape().holds(bucket, hash) {
            bucket = header.shape().redirect(bucket, hash);
            drop(guard);
            // SAFETY: a shape leads only to headers that were built before it was stored.
            header = unsafe { self.header(bucket) };
            guard = self.acquire::<M>(header, bucket);
        }
        (header, guard)
    }

    /// Calls `read` on the entry of a key: under a guard if the store has them, or else the lock.
    #[inline(always)]
    pub fn read<R>(
        &self,
        hash: u64,
        is_key: impl Fn(&K) -> bool,
        read: impl FnOnce(&(K, V)) -> R,
    ) -> Option<R> {
        if S::Store::GUARDED {
            // The lines travel while the guard is taken, or the last one is given up.
            let at = self.approach_unlocked(hash);
            prefetch(at.header);
            return self.store.guarded(
                #[inline(always)]
                // SAFETY: the guard is from this table's store, and `at` from these buckets.
                |guard| unsafe { self.find_unlocked(guard, at, is_key) }.map(read),
            );
        }
        let locked = self.lock::<Reading>(hash);
        let place = locked.chain.find(hash, is_key)?;
        // SAFETY: the slot is filled, and `locked` outlives the call.
        Some(read(unsafe { S::Store::entry(place.cell()) }))
    }

    /// Starts a search without a lock. It touches no slot, and so needs no guard.
    #[inline(always)]
    pub fn approach_unlocked(&self, hash: u64) -> Approach<'_, S::Store, S::Locks> {
        let (bucket, header, slot) = self.approach(hash);
        prefetch(slot);
        Approach {
            hash,
            bucket,
            header,
        }
    }

    /// Finds an entry without waiting: it looks again only when a resize has made a step.
    ///
    /// # Safety
    ///
    /// `guard` comes from this table's store, and `at` from these buckets.
    #[inline(always)]
    pub unsafe fn find_unlocked<'g>(
        &self,
        guard: &'g <S::Store as Store>::Guard<'_>,
        at: Approach<'_, S::Store, S::Locks>,
        is_key: impl Fn(&K) -> bool,
    ) -> Option<&'g (K, V)> {
        // SAFETY: the caller vouches for the guard, and the header is that of the bucket.
        unsafe {
            let guess = at.header.group.guess(guard, at.hash);
            (guess.filter(|entry| is_key(&entry.0)))
                .or_else(|| self.search_unlocked(guard, at.hash, is_key, at.bucket, at.header))
        }
    }

    /// # Safety
    ///
    /// `guard` comes from this table's store, and `header` is that of `bucket`.
    #[inline(never)]
    unsafe fn search_unlocked<'a, 'g>(
        &'a self,
        guard: &'g <S::Store as Store>::Guard<'_>,
        hash: u64,
        is_key: impl Fn(&K) -> bool,
        mut bucket: usize,
        mut header: &'a HeaderOf<K, V, S>,
    ) -> Option<&'g (K, V)> {
        loop {
            // Acquire: pairs with the store in `reshape`.
            let shape = Shape(header.shape.load(Acquire));
            if !shape.holds(bucket, hash) {
                bucket = shape.redirect(bucket, hash);
                // SAFETY: a shape leads only to headers that were built before it was stored.
                header = unsafe { self.header(bucket) };
                continue;
            }
            // SAFETY: the caller vouches for the guard.
            let found = unsafe { header.group.find_unlocked(guard, hash, &is_key) };
            // The search acquired whatever it read, so if it met an emptied slot, this load
            // meets the shape that came before.
            if found.is_some() || header.shape() == shape {
                return found;
            }
        }
    }

    /// Takes the write lock for a key.
    #[inline(always)]
    pub fn search(&self, hash: u64, is_key: impl Fn(&K) -> bool) -> Search<'_, K, V, S> {
        let locked = self.lock::<Writing>(hash);
        match locked.chain.find(hash, is_key) {
            Some(place) => Search::Occupied(Occupied {
                buckets: self,
                locked,
                place,
            }),
            None => Search::Vacant(Vacant {
                buckets: self,
                locked,
                hash,
            }),
        }
    }

    /// Adds one to a count of this thread's lane, and returns the sum.
    #[inline]
    fn count(&self, count: impl FnOnce(&Lane) -> &xsync::atomic::AtomicUsize) -> usize {
        let count = count(self.lanes.mine());
        if !S::Locks::ONE_THREAD {
            return count.fetch_add(1, Relaxed).wrapping_add(1);
        }
        let sum = count.load(Relaxed).wrapping_add(1);
        count.store(sum, Relaxed);
        sum
    }

    /// # Safety
    ///
    /// `place` is a filled slot of `chain`, whose write lock is held.
    #[inline(always)]
    unsafe fn take<'a>(
        &'a self,
        chain: Chain<'a, S::Store>,
        place: &Place<'a, S::Store>,
    ) -> Taken<'a, S::Store> {
        self.count(|lane| &lane.removed);
        // SAFETY: the caller vouches for the lock and the slot, and the store is this table's.
        unsafe {
            let entry = self.store.take(place.cell());
            place.set_tag(0);
            let spare = chain.is_left_empty(place);
            Taken {
                entry,
                _spare: spare.then(|| chain.unlink_empty(&self.store)).flatten(),
            }
        }
    }

    /// Calls `visit` on the entries of the next bucket. Returns `false` if there is none.
    pub fn visit_next(
        &self,
        cursor: &mut Cursor,
        hash_of: impl Fn(&K) -> u64,
        mut visit: impl FnMut(&(K, V)),
    ) -> bool {
        let Some(hash) = cursor.hash() else {
            return false;
        };
        let locked = self.lock::<Reading>(hash);
        for place in locked.unmet(cursor, hash_of) {
            // SAFETY: the slot is filled, and `locked` outlives the call.
            reentry::inside(self, || visit(unsafe { S::Store::entry(place.cell()) }));
        }
        true
    }

    /// Moves the entries of the next bucket that `select` picks to `taken`. Returns `false` if
    /// there is no bucket left.
    pub fn take_next<'a>(
        &'a self,
        cursor: &mut Cursor,
        hash_of: impl Fn(&K) -> u64,
        mut select: impl FnMut(&(K, V)) -> bool,
        taken: &mut Vec<Taken<'a, S::Store>>,
    ) -> bool {
        let Some(hash) = cursor.hash() else {
            return false;
        };
        let locked = self.lock::<Writing>(hash);
        for place in locked.unmet(cursor, hash_of) {
            // SAFETY: the slot is filled and the write lock held. A group that this unlinks is
            // kept by `taken`, so the walk can go on through it.
            unsafe {
                if reentry::inside(self, || select(S::Store::entry(place.cell()))) {
                    taken.push(self.take(locked.chain, &place));
                }
            }
        }
        true
    }
}

impl<'a, St: Store, G> Locked<'a, St, G> {
    /// The filled slots whose hashes `cursor` has not met yet. Moves it past this bucket.
    fn unmet(
        &self,
        cursor: &mut Cursor,
        hash_of: impl Fn(&St::Key) -> u64,
    ) -> impl Iterator<Item = Place<'a, St>> {
        let was_met = cursor.advance(Shape(self.shape.load(Relaxed)));
        self.chain.places().filter(move |place| {
            // SAFETY: the slot is filled, and the iterator borrows the guard.
            let hash = || hash_of(unsafe { &St::entry(place.cell()).0 });
            !was_met.as_ref().is_some_and(|was_met| was_met(hash()))
        })
    }
}

/// A removed entry, and the group that it left empty.
pub struct Taken<'a, St: Store> {
    pub entry: St::Removed<'a>,
    _spare: Option<Spare<'a, St>>,
}

/// A key's bucket under its write lock. Each method that changes it also releases the lock.
pub enum Search<'a, K, V, S: Parts<K, V>> {
    Occupied(Occupied<'a, K, V, S>),
    Vacant(Vacant<'a, K, V, S>),
}

pub struct Occupied<'a, K, V, S: Parts<K, V>> {
    buckets: &'a Buckets<K, V, S>,
    locked: Locked<'a, S::Store, WriteGuard<'a, K, V, S>>,
    /// A filled slot of the locked bucket.
    place: Place<'a, S::Store>,
}

impl<'a, K, V, S: Parts<K, V>> Occupied<'a, K, V, S> {
    #[inline]
    pub fn entry(&self) -> &Entry<S::Store> {
        // SAFETY: the slot is filled, and the result borrows the guard.
        unsafe { S::Store::entry(self.place.cell()) }
    }

    #[inline]
    pub fn replace(self, value: V) -> Replaced<'a, K, V, S> {
        // SAFETY: the slot is filled and the write lock held.
        unsafe { self.buckets.store.replace(self.place.cell(), value) }
    }

    #[inline]
    pub fn modify<R>(self, change: impl FnOnce(&mut V) -> R) -> R {
        let change = |value: &mut V| reentry::inside(self.buckets, || change(value));
        // SAFETY: the slot is filled and the write lock held.
        let (result, _replaced) = unsafe { self.buckets.store.modify(self.place.cell(), change) };
        drop(self);
        result
    }

    #[inline(always)]
    pub fn remove(self) -> <S::Store as Store>::Removed<'a> {
        // SAFETY: the slot is filled and the write lock held.
        let taken = unsafe { self.buckets.take(self.locked.chain, &self.place) };
        drop(self);
        taken.entry
    }
}

pub struct Vacant<'a, K, V, S: Parts<K, V>> {
    buckets: &'a Buckets<K, V, S>,
    locked: Locked<'a, S::Store, WriteGuard<'a, K, V, S>>,
    hash: u64,
}

impl<K, V, S: Parts<K, V>> Vacant<'_, K, V, S> {
    /// Stores the entry, and then grows the table if that is due.
    #[inline(always)]
    pub fn insert(self, entry: (K, V), hash_of: impl Fn(&K) -> u64) {
        let (buckets, hash) = (self.buckets, self.hash);
        // Counted first, as the atomic addition would wait for the store to the slot.
        let inserted = buckets.count(|lane| &lane.inserted);
        let start = first_choice::<S::Store>(hash);
        // SAFETY: the write lock is held, and the claimed slot is filled at once.
        let extended = unsafe {
            let (place, extended) = self.locked.chain.claim(tag_of(hash), start);
            S::Store::put(place.cell(), entry);
            extended
        };
        drop(self);
        if extended || inserted.is_multiple_of(CHECK_EVERY) {
            buckets.grow_if_due(&hash_of);
        }
    }
}

impl<K, V, S: Parts<K, V>> Drop for Buckets<K, V, S> {
    fn drop(&mut self) {
        /// Carries on if a destructor panics, as the collections of `std` do.
        struct Rest<'a, K, V, S: Parts<K, V>>(&'a Buckets<K, V, S>, std::ops::Range<usize>);
        impl<K, V, S: Parts<K, V>> Drop for Rest<'_, K, V, S> {
            fn drop(&mut self) {
                while let Some(bucket) = self.1.clone().next() {
                    let on_panic = Rest(self.0, self.1.clone());
                    // SAFETY: the bucket is in use and nobody else can reach it, which is as
                    // good as its lock. A slot loses its tag first, so it is destroyed once.
                    unsafe {
                        let chain = Chain::new(&self.0.header(bucket).group);
                        for place in chain.places() {
                            place.set_tag(0);
                            S::Store::destroy(place.cell());
                        }
                        while chain.unlink_empty(&self.0.store).is_some() {}
                    }
                    std::mem::forget(on_panic);
                    self.1.start += 1;
                }
            }
        }

        // A failed model may not touch the checker's primitives again.
        if !(xsync::MODEL && std::thread::panicking()) {
            let in_use = self.sizes.get_mut().in_use;
            drop(Rest(self, 0..in_use));
        }
    }
}
