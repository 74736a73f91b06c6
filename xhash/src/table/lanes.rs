//! Counters that threads keep apart, so that counting writes no shared cache line.

use xsync::atomic::AtomicU64;
use xsync::atomic::AtomicUsize;
use xsync::atomic::Ordering::Relaxed;
use xsync::{CachePadded, MODEL};

/// A padded `T` for each thread. When there are very many threads, some share one.
pub struct PerThread<T> {
    all: Box<[CachePadded<T>]>,
    /// The length less 1.
    mask: usize,
}

impl<T: Default> PerThread<T> {
    pub fn new() -> Self {
        let cores = xsync::thread::parallelism();
        let count: usize = if MODEL { 2 } else { (4 * cores).clamp(8, 256) };
        let padded = |_| CachePadded::default();
        let mask = count.next_power_of_two() - 1;
        let all = (0..=mask).map(padded).collect();
        Self { all, mask }
    }

    #[inline]
    pub fn mine(&self) -> &T {
        let index = xsync::thread_index() & self.mask;
        // SAFETY: the index is at most `mask`.
        unsafe { self.all.get_unchecked(index) }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.all.len()
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.all.iter().map(|padded| &**padded)
    }
}

/// One thread's share of a table's counts. They only rise, and may wrap.
#[derive(Default)]
pub struct Lane {
    pub inserted: AtomicUsize,
    pub removed: AtomicUsize,
    pub acquisitions: AtomicU64,
    pub contended: AtomicU64,
}

impl PerThread<Lane> {
    /// The number of entries. Insertions are summed first, so that a caller who is preempted
    /// beside a busy writer gets too few, and does not grow the table for nothing.
    pub fn entries(&self) -> usize {
        let sum = |count: fn(&Lane) -> &AtomicUsize| {
            let counts = self.iter().map(|lane| count(lane).load(Relaxed));
            counts.fold(0, usize::wrapping_add)
        };
        let inserted = sum(|lane| &lane.inserted);
        let entries = inserted.wrapping_sub(sum(|lane| &lane.removed));
        entries.cast_signed().max(0).cast_unsigned()
    }
}
