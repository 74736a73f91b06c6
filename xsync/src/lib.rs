// Examples run outside a model, where a checker's primitives would panic. This comes first, as it
// removes only the docs that follow it.
#![cfg(not(all(doctest, any(loom, shuttle))))]
#![doc = include_str!("../README.md")]

#[cfg(all(loom, shuttle))]
compile_error!("build with one of `--cfg loom` and `--cfg shuttle`, not both");

mod backoff;
pub mod cell;
mod index;
mod locks;
pub mod model;
mod padded;
mod spin;

#[cfg(loom)]
use loom as backend;
#[cfg(shuttle)]
use shuttle as backend;
#[cfg(not(any(loom, shuttle)))]
use std as backend;

pub use backend::{sync::Arc, thread_local};
pub use locks::{Condvar, Mutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard};

// For the crates of this workspace, which pin this one's version. No stable API.
#[cfg(any(feature = "epoch", feature = "seize"))]
#[doc(hidden)]
pub mod reclaim;
#[doc(hidden)]
pub mod unwind;
#[doc(hidden)]
pub use {backoff::Backoff, index::thread_index, padded::CachePadded, spin::RawSpinLock};

/// Whether this build runs under loom or shuttle. Shrink sizes by it, so that rare paths run.
pub const MODEL: bool = cfg!(any(loom, shuttle));

/// Atomic types and fences.
///
/// Under loom their constructors are not `const`, zeroed memory is not a valid value, and there
/// is no `get_mut`.
pub mod atomic {
    pub use crate::backend::sync::atomic::{
        AtomicBool, AtomicI32, AtomicI64, AtomicIsize, AtomicPtr, AtomicU8, AtomicU16, AtomicU32,
        AtomicU64, AtomicUsize, Ordering, fence,
    };
}

/// Hints to the processor, and to a checker's scheduler.
pub mod hint {
    pub use crate::backend::hint::spin_loop;
}

/// Threads.
///
/// There is no `scope`, which loom lacks: share data by [`Arc`].
pub mod thread {
    pub use crate::backend::thread::{
        Builder, JoinHandle, LocalKey, Thread, ThreadId, current, park, spawn, yield_now,
    };

    /// Sleeps for `duration`. Models have no time, so there it yields.
    pub fn sleep(duration: std::time::Duration) {
        if crate::MODEL {
            yield_now();
        } else {
            std::thread::sleep(duration);
        }
    }

    /// The number of cores to size stripes for: at least 1, and always 2 in a model.
    #[doc(hidden)]
    pub fn parallelism() -> usize {
        // The system is asked once, as the answer can cost several file reads.
        static CORES: std::sync::OnceLock<usize> = std::sync::OnceLock::new();
        if crate::MODEL {
            return 2;
        }
        *CORES.get_or_init(|| std::thread::available_parallelism().map_or(1, usize::from))
    }
}
