//! Reclamation by crossbeam-epoch.

use super::sealed::Sealed;
use super::{Guard, Reclaim, contain, protection};
use crate::atomic::AtomicPtr;

/// Reclamation by the process-wide collector of [crossbeam-epoch](https://docs.rs/crossbeam-epoch).
///
/// Garbage can outlive this value. A thread keeps up to 64 boxes to itself until it retires more,
/// flushes or exits.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Epoch;

#[derive(Debug)]
pub struct EpochGuard(crossbeam_epoch::Guard);

impl Sealed for Epoch {}
impl Sealed for EpochGuard {}

impl Reclaim for Epoch {
    type Guard<'a> = EpochGuard;

    #[inline]
    fn pin(&self) -> EpochGuard {
        EpochGuard(crossbeam_epoch::pin())
    }

    #[inline]
    unsafe fn retire<T: Send + 'static>(&self, unlinked: *mut T) {
        // SAFETY: the caller gives up the box, which later guards cannot reach. It is `Send` and
        // `'static`, so any thread may drop it at any later time.
        unsafe {
            let destroy = move || contain(|| drop(Box::from_raw(unlinked)));
            self.pin().0.defer_unchecked(destroy);
        }
    }

    fn flush(&self) {
        // A batch is freed two epochs after it is handed over, and a pin advances one at most.
        for _ in 0..3 {
            self.pin().0.flush();
        }
    }
}

impl Guard for EpochGuard {
    #[inline]
    fn protect<T>(&self, shared: &AtomicPtr<T>) -> *mut T {
        shared.load(protection())
    }
}
