//! Reclamation by seize.
//!
//! seize's cheap guards use a number that their thread gives back while it ends, in a thread-local
//! destructor. A guard that may outlive that, or is taken after it, needs a number of its own.

use std::cell::Cell;

use seize::{Collector, Guard as _, LocalGuard, OwnedGuard};

use super::sealed::Sealed;
use super::{Guard, Reclaim, contain, protection};
use crate::atomic::AtomicPtr;

/// Boxes in a batch. Handing one over interrupts every core that runs this process, which is
/// the price of seize's cheap guards, so batches are larger than its default of 32.
const BATCH: usize = 512;

/// Reclamation by a [seize](https://docs.rs/seize) collector of its own.
///
/// A thread keeps up to 512 boxes to itself until it retires more or flushes. Dropping this value
/// frees all garbage.
#[derive(Debug)]
pub struct Seize(Collector);

pub struct SeizeGuard<'a>(Kind<'a>);

impl std::fmt::Debug for SeizeGuard<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("SeizeGuard").finish_non_exhaustive()
    }
}

enum Kind<'a> {
    Local(LocalGuard<'a>),
    Owned(OwnedGuard<'a>),
}

#[derive(Clone, Copy, PartialEq)]
enum Thread {
    New,
    Numbered,
    Ending,
}

struct Sentinel;

impl Drop for Sentinel {
    fn drop(&mut self) {
        THREAD.set(Thread::Ending);
    }
}

thread_local! {
    static THREAD: Cell<Thread> = const { Cell::new(Thread::New) };
    static SENTINEL: Sentinel = const { Sentinel };
}

impl Seize {
    /// A guard for no longer than the current call, on a thread that has no number.
    #[cold]
    fn enter_rarely(&self) -> SeizeGuard<'_> {
        if THREAD.get() == Thread::Ending {
            return self.pin();
        }
        let guard = self.0.enter();
        // Destructors run in reverse order, so this one runs before seize's.
        THREAD.set(
            SENTINEL
                .try_with(|_| Thread::Numbered)
                .unwrap_or(Thread::Ending),
        );
        SeizeGuard(Kind::Local(guard))
    }
}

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
        SeizeGuard(Kind::Owned(self.0.enter_owned()))
    }

    #[inline(always)]
    fn guarded<'a, R>(&'a self, read: impl FnOnce(&SeizeGuard<'a>) -> R) -> R {
        // Two variables, so that the usual guard is built in place: moving one costs as much as
        // a lookup.
        let (usual, rare);
        read(if THREAD.get() == Thread::Numbered {
            usual = SeizeGuard(Kind::Local(self.0.enter()));
            &usual
        } else {
            rare = self.enter_rarely();
            &rare
        })
    }

    #[inline]
    unsafe fn retire<T: Send + 'static>(&self, unlinked: *mut T) {
        unsafe fn destroy<T>(unlinked: *mut T, _: &Collector) {
            // SAFETY: seize calls this once, with the pointer to a box that nobody can reach.
            contain(|| drop(unsafe { Box::from_raw(unlinked) }));
        }
        // SAFETY: the caller gives up the box, which later guards cannot reach. Retiring through
        // a guard makes seize wait for this thread's own guards as well.
        self.guarded(|guard| unsafe {
            match &guard.0 {
                Kind::Local(guard) => guard.defer_retire(unlinked, destroy::<T>),
                Kind::Owned(guard) => guard.defer_retire(unlinked, destroy::<T>),
            }
        });
    }

    fn flush(&self) {
        self.guarded(|guard| match &guard.0 {
            Kind::Local(guard) => guard.flush(),
            Kind::Owned(guard) => guard.flush(),
        });
    }
}

impl Guard for SeizeGuard<'_> {
    #[inline]
    fn protect<T>(&self, shared: &AtomicPtr<T>) -> *mut T {
        match &self.0 {
            Kind::Local(guard) => guard.protect(shared, protection()),
            Kind::Owned(guard) => guard.protect(shared, protection()),
        }
    }
}
