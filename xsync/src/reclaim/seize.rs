//! Reclamation by seize.

use seize::{Collector, Guard as _, LocalGuard};

use super::sealed::Sealed;
use super::{Guard, Reclaim, contain};
use crate::atomic::AtomicPtr;
use crate::atomic::Ordering::Acquire;

/// Boxes in a batch. Handing one over interrupts every core that runs this process, which is
/// the price of seize's cheap guards, so batches are larger than its default of 32.
const BATCH: usize = 512;

/// Reclamation by a [seize](https://docs.rs/seize) collector of its own.
///
/// A thread keeps up to 512 boxes to itself until it retires more or flushes. Dropping this value
/// frees all garbage.
#[derive(Debug)]
pub struct Seize(Collector);

#[derive(Debug)]
pub struct SeizeGuard<'a>(LocalGuard<'a>);

impl Sealed for Seize {}
impl Sealed for SeizeGuard<'_> {}

impl Default for Seize {
    fn default() -> Self {
        Self(Collector::new().batch_size(BATCH))
    }
}

impl Reclaim for Seize {
    type Guard<'a> = SeizeGuard<'a>;

    #[inline]
    fn pin(&self) -> SeizeGuard<'_> {
        SeizeGuard(self.0.enter())
    }

    #[inline]
    unsafe fn retire<T: Send + 'static>(&self, unlinked: *mut T) {
        unsafe fn destroy<T>(unlinked: *mut T, _: &Collector) {
            // SAFETY: seize calls this once, with the pointer to a box that nobody can reach.
            contain(|| drop(unsafe { Box::from_raw(unlinked) }));
        }
        // SAFETY: the caller gives up the box, which later guards cannot reach. Retiring through
        // a guard makes seize wait for this thread's own guards as well.
        unsafe { self.0.enter().defer_retire(unlinked, destroy::<T>) }
    }

    fn flush(&self) {
        self.0.enter().flush();
    }
}

impl Guard for SeizeGuard<'_> {
    #[inline]
    fn protect<T>(&self, shared: &AtomicPtr<T>) -> *mut T {
        // Acquire: pairs with the user's Release store of the pointer.
        self.0.protect(shared, Acquire)
    }
}
