//! Turns a call back into a table, from a closure that runs under its lock, into a panic.
//!
//! Such a call would deadlock only when two keys share a lock, so it could pass every test and
//! hang later. Nothing depends on this check for soundness.

use std::cell::Cell;

// The address of the table whose closure this thread is in: the innermost, if there are several.
#[cfg(not(any(loom, shuttle)))]
xsync::thread_local!(static INSIDE: Cell<usize> = const { Cell::new(0) });
#[cfg(any(loom, shuttle))]
xsync::thread_local!(static INSIDE: Cell<usize> = Cell::new(0));

/// Runs a user's closure while a bucket of `table` is locked.
#[inline]
pub fn inside<T, R>(table: &T, closure: impl FnOnce() -> R) -> R {
    struct Restore(usize);
    impl Drop for Restore {
        #[inline]
        fn drop(&mut self) {
            // A failed model has no thread-locals left.
            if !(xsync::MODEL && std::thread::panicking()) {
                INSIDE.with(|inside| inside.set(self.0));
            }
        }
    }

    let _outer = Restore(INSIDE.with(|inside| inside.replace(address(table))));
    closure()
}

/// Panics if this thread is inside a closure of `table`.
#[inline]
pub fn check<T>(table: &T) {
    if INSIDE.with(Cell::get) == address(table) {
        refuse();
    }
}

#[cold]
pub fn refuse() -> ! {
    panic!("code that runs under a lock of a `Table` called the same table, which could deadlock")
}

#[inline]
fn address<T>(table: &T) -> usize {
    std::ptr::from_ref(table).addr()
}
