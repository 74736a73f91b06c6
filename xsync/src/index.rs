//! A small number for each thread.

use std::cell::Cell;
// The counter orders nothing, so a checker need not schedule around it.
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

const UNSET: usize = usize::MAX;

#[cfg(not(any(loom, shuttle)))]
static NEXT: AtomicUsize = AtomicUsize::new(0);
#[cfg(not(any(loom, shuttle)))]
std::thread_local!(static INDEX: Cell<usize> = const { Cell::new(UNSET) });

// A checker's statics start afresh with each schedule, which keeps models deterministic.
#[cfg(any(loom, shuttle))]
crate::backend::lazy_static! {
    static ref NEXT: AtomicUsize = AtomicUsize::new(0);
}
#[cfg(any(loom, shuttle))]
crate::thread_local!(static INDEX: Cell<usize> = Cell::new(UNSET));

/// The calling thread's number: 0 for the first thread that asks, 1 for the next, and so on.
///
/// Numbers are not reused. Reduce one modulo a stripe count to spread threads over stripes.
#[inline]
pub fn thread_index() -> usize {
    INDEX.with(|index| {
        if index.get() == UNSET {
            std::hint::cold_path();
            index.set(NEXT.fetch_add(1, Relaxed));
        }
        index.get()
    })
}
