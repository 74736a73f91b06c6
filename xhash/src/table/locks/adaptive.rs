//! A lock in each bucket, which readers stop taking while writes are rare.
//!
//! Taking a lock writes its cache line, so readers of a popular bucket pass that line from core to
//! core. Here a reader can instead *announce* the bucket in a seat of its own, and check that the
//! bucket is not locked. A writer then has to look through the seats after locking, which costs it
//! a cache miss for each busy core. So the table counts reads and writes, and switches:
//!
//! | mode | a reader | a writer, after locking | leads to |
//! |---|---|---|---|
//! | `LOCKING` | locks | goes ahead | `ANNOUNCING` |
//! | `ANNOUNCING` | announces, or locks if its seat is taken | waits for the bucket's readers | `DRAINING` |
//! | `DRAINING` | locks | waits for the bucket's readers | `LOCKING` if the seats empty, else back |
//!
//! Only the thread that began `DRAINING` ends it.
//!
//! Three pairs of threads each store and then load, so that at least one of a pair sees the other.
//! That needs the total order of `SeqCst` on the accesses marked (1), (2) and (3):
//!
//! 1. A reader takes its seat and loads the lock; a writer locks and loads the seats.
//! 2. A reader takes its seat and loads the mode; a drainer stores the mode and loads the seats.
//! 3. A writer locks and loads `LOCKING`; a reader loads a later `ANNOUNCING` and then the lock.

// These counts only steer the choice of mode.
#[allow(clippy::disallowed_types, reason = "no checker need schedule them")]
type Tally = std::sync::atomic::AtomicU32;

use xsync::atomic::AtomicU32;
use xsync::atomic::Ordering::{Relaxed, Release, SeqCst};
use xsync::{Backoff, MODEL};

use super::{Locks, Stripes};
use crate::raw::{prefetch, prefetch_for_write};
use crate::table::lanes::PerThread;

const LOCKING: u32 = 0;
const ANNOUNCING: u32 = 1;
const DRAINING: u32 = 2;

/// An unlocked bucket, or an empty seat.
const FREE: u32 = 0;
const LOCKED: u32 = 1;

/// Announcing pays from this many reads a write, for each busy core.
const READS_A_WRITE: u64 = if MODEL { 1 } else { 6 };
/// A thread reviews `LOCKING` after this many reads, times the number of seats.
const READ_WINDOW: u32 = if MODEL { 1 } else { 512 };
/// A thread reviews `ANNOUNCING` after this many writes, times the number of seats.
const WRITE_WINDOW: u32 = if MODEL { 1 } else { 32 };
/// How often a drainer looks at a taken seat before it gives up.
const DRAIN_POLLS: u32 = if MODEL { 1 } else { 256 };

#[derive(Default)]
struct Seat {
    /// One more than the index of the bucket being read, or `FREE`.
    reading: AtomicU32,
    reads: Tally,
    writes: Tally,
}

pub struct AdaptiveLocks {
    mode: AtomicU32,
    seats: PerThread<Seat>,
    read_window: u32,
    write_window: u32,
}

/// A bucket's lock or a seat: both are given up in the same way.
pub struct Held<'a>(&'a AtomicU32);

impl Drop for Held<'_> {
    #[inline]
    fn drop(&mut self) {
        // Release: pairs with the exchange in `try_lock`, and with `load_in_order` of this word.
        self.0.store(FREE, Release);
    }
}

/// Loads `word` at its place in the total order. This also acquires.
#[inline]
fn load_in_order(word: &AtomicU32) -> u32 {
    // loom gives a total order to `SeqCst` fences only.
    #[cfg(loom)]
    xsync::atomic::fence(SeqCst);
    // SeqCst: the load of (1), (2) and (3).
    word.load(SeqCst)
}

/// Counts a call. Threads that share a seat can lose counts, which does no harm.
#[inline]
fn count(tally: &Tally) -> u32 {
    let count = tally.load(Relaxed).wrapping_add(1);
    tally.store(count, Relaxed);
    count
}

#[inline]
fn try_lock(lock: &AtomicU32) -> Option<Held<'_>> {
    // SeqCst: the writer's store of (1) and (3). It also acquires the Release in `Held::drop`.
    let taken = lock.compare_exchange(FREE, LOCKED, SeqCst, Relaxed);
    taken.ok().map(|_| Held(lock))
}

/// After a failed attempt, repeats it each time that `lock` looks free, until it succeeds.
#[cold]
fn poll<'a>(lock: &AtomicU32, attempt: impl Fn() -> Option<Held<'a>>) -> Held<'a> {
    let mut backoff = Backoff::new();
    loop {
        backoff.snooze();
        if lock.load(Relaxed) == FREE
            && let Some(held) = attempt()
        {
            return held;
        }
    }
}

/// What a seat holds while `bucket` is read. A table has at most 2^31 buckets.
#[inline]
fn ticket(bucket: usize) -> u32 {
    bucket as u32 + 1
}

impl AdaptiveLocks {
    /// Whether some reader has announced `bucket`, which the caller has locked.
    #[inline]
    fn has_readers(&self, bucket: usize) -> bool {
        load_in_order(&self.mode) != LOCKING && self.is_announced(bucket)
    }

    #[inline(never)]
    fn is_announced(&self, bucket: usize) -> bool {
        let reads_it = |seat: &Seat| load_in_order(&seat.reading) == ticket(bucket);
        self.seats.iter().any(reads_it)
    }

    #[inline]
    fn count_write(&self) {
        if count(&self.seats.mine().writes) >= self.write_window
            && self.mode.load(Relaxed) == ANNOUNCING
        {
            self.review();
        }
    }

    /// Chooses the mode that suits the calls since the last review. It never blocks.
    #[cold]
    fn review(&self) {
        let (mut reads, mut writes, mut busy) = (0, 0, 0);
        for seat in self.seats.iter() {
            let calls = [&seat.reads, &seat.writes].map(|tally| tally.swap(0, Relaxed));
            reads += u64::from(calls[0]);
            writes += u64::from(calls[1]);
            busy += usize::from(calls != [0, 0]);
        }
        let busy = busy.min(xsync::thread::parallelism()).max(2) as u64;
        if reads >= READS_A_WRITE * busy * writes {
            self.switch(LOCKING, ANNOUNCING);
        } else if self.switch(ANNOUNCING, DRAINING) {
            let empties =
                |seat: &Seat| (0..DRAIN_POLLS).any(|_| load_in_order(&seat.reading) == FREE);
            let drained = self.seats.iter().all(empties);
            self.switch(DRAINING, if drained { LOCKING } else { ANNOUNCING });
        }
    }

    fn switch(&self, from: u32, to: u32) -> bool {
        // SeqCst: the store of (2) and (3). It also releases, to the writers that load `LOCKING`,
        // the end of the reads that a drainer waited for.
        self.mode.load(Relaxed) == from
            && self
                .mode
                .compare_exchange(from, to, SeqCst, Relaxed)
                .is_ok()
    }
}

// SAFETY: a `Write` guard holds the bucket's lock, which excludes other writers and the readers
// that lock. By (1) to (3) in the module's comment it also excludes the readers that announce.
unsafe impl Locks for AdaptiveLocks {
    type Local = AtomicU32;
    type Read<'a> = Held<'a>;
    type Write<'a> = Held<'a>;

    fn new(_: Stripes) -> Self {
        let seats = PerThread::new();
        Self {
            mode: AtomicU32::new(LOCKING),
            read_window: READ_WINDOW * seats.len() as u32,
            write_window: WRITE_WINDOW * seats.len() as u32,
            seats,
        }
    }

    #[inline(always)]
    fn prefetch(&self, lock: &AtomicU32, _: usize, to_write: bool) {
        if !MODEL && !to_write && self.mode.load(Relaxed) == ANNOUNCING {
            prefetch(lock);
        } else {
            prefetch_for_write(lock);
        }
    }

    #[inline]
    fn read<'a>(&'a self, lock: &'a AtomicU32, bucket: usize) -> Held<'a> {
        poll(lock, || self.try_read(lock, bucket))
    }

    #[inline]
    fn write<'a>(&'a self, lock: &'a AtomicU32, bucket: usize) -> Held<'a> {
        let held = poll(lock, || try_lock(lock));
        let mut backoff = Backoff::new();
        while self.has_readers(bucket) {
            backoff.snooze();
        }
        held
    }

    #[inline(always)]
    fn try_read<'a>(&'a self, lock: &'a AtomicU32, bucket: usize) -> Option<Held<'a>> {
        if self.mode.load(Relaxed) == ANNOUNCING {
            let Seat { reading, reads, .. } = self.seats.mine();
            count(reads);
            // SeqCst: the reader's store of (1) and (2).
            let seated = reading.compare_exchange(FREE, ticket(bucket), SeqCst, Relaxed);
            if seated.is_ok() {
                let seat = Held(reading);
                let clear = load_in_order(&self.mode) == ANNOUNCING && load_in_order(lock) == FREE;
                return clear.then_some(seat);
            }
        } else if count(&self.seats.mine().reads) >= self.read_window {
            self.review();
        }
        try_lock(lock)
    }

    #[inline(always)]
    fn try_write<'a>(&'a self, lock: &'a AtomicU32, bucket: usize) -> Option<Held<'a>> {
        self.count_write();
        try_lock(lock).filter(|_| !self.has_readers(bucket))
    }
}
