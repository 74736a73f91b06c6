//! A set's lock, which lets a set that is only being read be read without writing to it.
//!
//! Taking a lock writes its cache line, so the line of a popular set would move from core to core
//! with every hit. After a run of hits with no write, a set is therefore left **shared**. A reader
//! of a shared set says so in a **seat**, a line of its own thread's, and then looks at the state
//! again. Whoever locks a shared set has to find every seat clear of it.
//!
//! | state | who may enter | to lock it |
//! |---|---|---|
//! | `FREE` | nobody | exchange the state |
//! | `LOCKED` | the holder | wait |
//! | `SHARED` | any reader with a seat | exchange the state, and inspect the seats |
//! | `DRAINING` | no new reader | the same; a seat was taken at the last try |
//!
//! A reader writes its seat and then reads the state, and a locker does the reverse, which
//! Release and Acquire alone do not order. So the locker inspects a seat by a read-modify-write.
//! That either comes after the reader's claim and sees it, or before it and shows the new state.
//! A plain store to that word would end the inspection's release sequence, and hide the new state
//! from the next claim. So a reader leaves by copying its claim to a second word.

use xsync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use xsync::atomic::{AtomicU8, AtomicU64};
use xsync::{CachePadded, MODEL};

const FREE: u8 = 0;
const LOCKED: u8 = 1;
const SHARED: u8 = 2;
const DRAINING: u8 = 3;

/// The bits of a claim that name the set. Sets that agree in them wait for each other's readers.
const SET_BITS: u64 = 0xff_ffff;

pub struct Latch(AtomicU8);

impl Latch {
    pub fn new() -> Self {
        Self(AtomicU8::new(FREE))
    }

    /// Takes the lock if the set is free, and not shared.
    #[inline(always)]
    pub fn try_lock_free(&self) -> bool {
        self.exchange(FREE).is_ok()
    }

    #[inline(always)]
    fn exchange(&self, from: u8) -> Result<u8, u8> {
        // Acquire: pairs with the Release in `leave`.
        self.0.compare_exchange(from, LOCKED, Acquire, Relaxed)
    }

    /// Whether it is no use to try yet. A waiter polls this, which leaves the holder its line.
    pub fn is_locked(&self) -> bool {
        self.0.load(Relaxed) == LOCKED
    }

    /// Takes the lock of set `number`, unless another thread holds it or is reading.
    pub fn try_lock(&self, readers: &Readers, number: usize) -> bool {
        let Err(state) = self.exchange(FREE) else {
            return true;
        };
        if state == LOCKED || self.exchange(state).is_err() {
            return false;
        }
        readers.hint(number, false);
        let locked = readers.are_clear_of(number);
        if !locked {
            self.leave(DRAINING);
        }
        locked
    }

    #[inline(always)]
    fn leave(&self, state: u8) {
        // Release: pairs with the Acquire in `exchange` and in `Readers::enter`.
        self.0.store(state, Release);
    }

    /// # Safety
    ///
    /// The caller holds the lock, and has finished with the set.
    #[inline(always)]
    pub unsafe fn unlock(&self) {
        self.leave(FREE);
    }

    /// Unlocks set `number`, and leaves it shared.
    ///
    /// # Safety
    ///
    /// As for [`unlock`](Self::unlock), and the set is live.
    #[cold]
    pub unsafe fn share(&self, readers: &Readers, number: usize) {
        readers.hint(number, true);
        self.leave(SHARED);
    }
}

/// The seats of one cache.
pub struct Readers {
    /// A thread that finds its seat taken by another locks the set instead. A preempted reader
    /// keeps its seat, so there are many more seats than cores on a small machine.
    seats: Box<[CachePadded<Words>]>,
    /// A bit for each set that is probably shared. It is kept apart from the set, because looking
    /// at a line before locking it would fetch the line twice. It orders nothing.
    hints: Box<[AtomicU64]>,
    /// The hits in a row after which a set is shared. They pay for the later inspection.
    pub patience: u8,
}

/// A seat is taken while its two words differ.
#[derive(Default)]
struct Words {
    /// The latest claim: a serial number, above the low bits of the set's number.
    claimed: AtomicU64,
    /// The latest claim that was given up.
    left: AtomicU64,
}

/// A reader's claim on its seat.
pub struct Seat<'a> {
    left: &'a AtomicU64,
    claim: u64,
}

impl Drop for Seat<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        // Release: pairs with the Acquire loads in `are_clear_of` and `enter`.
        self.left.store(self.claim, Release);
    }
}

impl Readers {
    /// The greatest patience.
    pub const MAX_PATIENCE: u8 = 127;

    pub fn new(expected_sets: u64) -> Self {
        let cores = xsync::thread::parallelism();
        let (seats, words) = match MODEL {
            true => (2, 1),
            false => (
                (2 * cores).clamp(32, 256),
                (expected_sets / 64).clamp(1, 1024),
            ),
        };
        let seat = |_| CachePadded::default();
        let word = |_| AtomicU64::new(0);
        Self {
            seats: (0..seats.next_power_of_two()).map(seat).collect(),
            hints: (0..words.next_power_of_two()).map(word).collect(),
            patience: match MODEL {
                true => 2,
                false => (2 * seats).min(Self::MAX_PATIENCE.into()) as u8,
            },
        }
    }

    #[inline(always)]
    fn hints_of(&self, number: usize) -> &AtomicU64 {
        // SAFETY: the length is a power of two, so the mask keeps the index below it.
        unsafe {
            self.hints
                .get_unchecked((number / 64) & (self.hints.len() - 1))
        }
    }

    /// Whether set `number` is probably shared.
    #[inline(always)]
    pub fn may_share(&self, number: usize) -> bool {
        self.hints_of(number).load(Relaxed) >> (number % 64) & 1 != 0
    }

    fn hint(&self, number: usize, shared: bool) {
        if self.may_share(number) != shared {
            let (hints, bit) = (self.hints_of(number), 1 << (number % 64));
            match shared {
                true => hints.fetch_or(bit, Relaxed),
                false => hints.fetch_and(!bit, Relaxed),
            };
        }
    }

    /// Starts to read set `number`, whose lock is `latch`, if it is shared. It is live then, and
    /// nobody can lock it until the seat is dropped.
    #[inline(always)]
    pub fn enter(&self, latch: &Latch, number: usize) -> Option<Seat<'_>> {
        let index = xsync::thread_index() & (self.seats.len() - 1);
        // SAFETY: the length is a power of two, so the mask keeps the index below it.
        let seat = unsafe { self.seats.get_unchecked(index) };
        // Acquire: pairs with the Release of a `Seat`, if another thread had this one last.
        let last = seat.left.load(Acquire);
        let claim = (last | SET_BITS).wrapping_add(1) | number as u64 & SET_BITS;
        // AcqRel: pairs with the AcqRel in `are_clear_of`. It shows us a new state, and shows the
        // locker that the seat's earlier reads are over.
        seat.claimed
            .compare_exchange(last, claim, AcqRel, Relaxed)
            .ok()?;
        let seat = Seat {
            left: &seat.left,
            claim,
        };
        // Acquire: pairs with the Release in `Latch::leave`.
        (latch.0.load(Acquire) == SHARED).then_some(seat)
    }

    fn are_clear_of(&self, number: usize) -> bool {
        self.seats.iter().all(|seat| {
            // AcqRel: pairs with the claim in `enter`.
            let claim = seat.claimed.fetch_add(0, AcqRel);
            // Acquire: pairs with the Release of a `Seat`.
            (claim ^ number as u64) & SET_BITS != 0 || seat.left.load(Acquire) == claim
        })
    }
}
