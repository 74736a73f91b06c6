//! Deferred freeing, for structures that are read without a lock.
//!
//! A reader [pins](Reclaim::pin) and loads pointers through the [`Guard`]. A writer unlinks a box
//! and [retires](Reclaim::retire) it. The box is dropped once every guard that could have seen it
//! is gone, so a guard that is never dropped holds back all later garbage, without a bound.
//!
//! | back end | Cargo feature | garbage is shared with | all of it is freed by |
//! |---|---|---|---|
//! | `Epoch` | `epoch` | every user of crossbeam-epoch in the process | later pins, on any thread |
//! | `Seize` | `seize` | nothing | dropping the back end, at the latest |
//!
//! Under loom and shuttle both names stand for a model back end. It frees a box at the first
//! moment that this contract allows and overwrites it with `0xDD` bytes, so a model fails if the
//! code under test relies on more. The insides of crossbeam-epoch and seize are not modelled.

use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::atomic::{AtomicPtr, Ordering};

#[cfg(all(feature = "epoch", not(any(loom, shuttle))))]
mod epoch;
#[cfg(any(loom, shuttle))]
mod model;
#[cfg(all(feature = "seize", not(any(loom, shuttle))))]
mod seize;

#[cfg(all(feature = "epoch", not(any(loom, shuttle))))]
pub use epoch::Epoch;
#[cfg(all(feature = "epoch", any(loom, shuttle)))]
pub use model::Eager as Epoch;
#[cfg(all(feature = "seize", any(loom, shuttle)))]
pub use model::Eager as Seize;
#[cfg(all(feature = "seize", not(any(loom, shuttle))))]
pub use seize::Seize;

mod sealed {
    pub trait Sealed {}
}

/// A way to put off freeing until no reader is left. This trait is sealed.
///
/// ```
/// use xsync::atomic::{AtomicPtr, Ordering::AcqRel};
/// use xsync::reclaim::{Guard, Reclaim};
///
/// fn read_while_replacing<R: Reclaim>() {
///     let reclaim = R::default();
///     let shared = AtomicPtr::new(Box::into_raw(Box::new(1)));
///
///     let guard = reclaim.pin();
///     let seen = guard.protect(&shared);
///     // SAFETY: the swap unlinks the box, and only this call retires it.
///     unsafe { reclaim.retire(shared.swap(std::ptr::null_mut(), AcqRel)) };
///     // SAFETY: the guard that loaded the pointer is alive.
///     assert_eq!(unsafe { *seen }, 1);
/// }
/// # #[cfg(feature = "epoch")]
/// read_while_replacing::<xsync::reclaim::Epoch>();
/// ```
pub trait Reclaim: sealed::Sealed + Default + Send + Sync + 'static {
    /// What [`pin`](Self::pin) returns. It stays on its thread.
    type Guard<'a>: Guard;

    /// Starts a read. Guards may nest. Taking or dropping one may drop retired boxes.
    fn pin(&self) -> Self::Guard<'_>;

    /// Runs `read` under a guard. With some back ends that is much cheaper than [`pin`](Self::pin).
    #[inline(always)]
    fn guarded<'a, R>(&'a self, read: impl FnOnce(&Self::Guard<'a>) -> R) -> R {
        read(&self.pin())
    }

    /// Drops the box behind `unlinked` once every guard that exists now is gone.
    ///
    /// The destructor may run on any thread, and this call may run those of earlier boxes, so
    /// hold no lock that they need. If one panics, the panic goes no further than the panic hook:
    /// it would otherwise surface in a call that has nothing to do with the box.
    ///
    /// # Safety
    ///
    /// `unlinked` came from [`Box::into_raw`] and is retired once. A guard that is taken after
    /// this call cannot reach it, and all other users hold a guard from `self`.
    unsafe fn retire<T: Send + 'static>(&self, unlinked: *mut T);

    /// Frees what it can of the boxes that this thread retired, without waiting for a full batch.
    fn flush(&self);
}

/// Keeps alive whatever is loaded through it. This trait is sealed.
pub trait Guard: sealed::Sealed {
    /// Loads `shared`, with at least `Acquire` ordering. The box that it points to, if retired to
    /// the back end that this guard came from, outlives the guard.
    fn protect<T>(&self, shared: &AtomicPtr<T>) -> *mut T;
}

/// Runs a retired box's destructor, and stops a panic from it.
fn contain(destroy: impl FnOnce()) {
    catch_unwind(AssertUnwindSafe(destroy)).unwrap_or_else(crate::unwind::discard);
}

/// The ordering of [`Guard::protect`], which the real back ends share with the modelled one.
#[inline(always)]
fn protection() -> Ordering {
    // Acquire: pairs with the user's Release store of the pointer.
    Ordering::Acquire
}
