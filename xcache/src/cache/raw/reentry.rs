//! What a thread is in the middle of, for when a user's code calls back into a cache: a wait for
//! itself becomes a panic, and sweeps do not nest.

use std::cell::{Cell, RefCell};

xsync::thread_local!(
    // The cache under whose lock this thread is running a user's closure, or 0.
    static IN_CLOSURE: Cell<usize> = Cell::default()
);
xsync::thread_local!(
    // The caches whose closures that one is nested in.
    static OUTER: RefCell<Vec<usize>> = RefCell::default()
);
xsync::thread_local!(
    // The loads whose loaders this thread is inside of.
    static LOADING: RefCell<Vec<usize>> = RefCell::default()
);
xsync::thread_local!(
    // The chances to sweep that this thread has let pass, or `SWEEPING`.
    static PASSED: Cell<u8> = Cell::default()
);

/// While entries are due, each thread sweeps one set in this many calls.
const CALLS_PER_SWEEP: u8 = 4;
const SWEEPING: u8 = u8::MAX;

struct OnExit<F: FnMut()>(F);

impl<F: FnMut()> Drop for OnExit<F> {
    #[inline]
    fn drop(&mut self) {
        (self.0)();
    }
}

type Stack = xsync::thread::LocalKey<RefCell<Vec<usize>>>;

/// Runs `call` with `id` on `stack`. A thread that is ending has none, and goes unchecked.
fn with_pushed<R>(stack: &'static Stack, id: usize, call: impl FnOnce() -> R) -> R {
    let _ = stack.try_with(|ids| ids.borrow_mut().push(id));
    let _exit = OnExit(|| _ = stack.try_with(|ids| ids.borrow_mut().pop()));
    call()
}

fn is_on(stack: &'static Stack, id: usize) -> bool {
    stack
        .try_with(|ids| ids.borrow().contains(&id))
        .unwrap_or(false)
}

/// Runs `call`, a user's closure, while a set of `cache` is locked.
#[inline]
pub fn in_closure<R>(cache: usize, call: impl FnOnce() -> R) -> R {
    let swap = |id| IN_CLOSURE.try_with(|current| current.replace(id));
    let outer = swap(cache).unwrap_or(0);
    let _exit = OnExit(|| _ = swap(outer));
    match outer {
        0 => call(),
        _ => with_pushed(&OUTER, outer, call),
    }
}

pub fn is_in_closure(cache: usize) -> bool {
    let innermost = IN_CLOSURE.try_with(Cell::get).unwrap_or(0);
    innermost == cache || (innermost != 0 && is_on(&OUTER, cache))
}

/// Panics if waiting for a lock of `cache` could deadlock.
pub fn before_waiting(cache: usize) {
    assert!(
        !is_in_closure(cache),
        "a closure that runs under a cache's lock called the same cache"
    );
}

/// Runs `call`, which is all or part of the loader of `load`.
pub fn in_loader<R>(load: usize, call: impl FnOnce() -> R) -> R {
    with_pushed(&LOADING, load, call)
}

/// Panics if this thread would wait for its own loader.
pub fn before_joining(load: usize) {
    assert!(
        !is_on(&LOADING, load),
        "a loader asked the cache to load the key that it is loading"
    );
}

/// Runs `sweep` in one call of a few. It never does inside another sweep, or a listener that calls
/// the cache would go one level deeper for each set.
pub fn sometimes(sweep: impl FnOnce()) {
    let set = |value| _ = PASSED.try_with(|passed| passed.set(value));
    match PASSED.try_with(Cell::get) {
        Ok(SWEEPING) | Err(_) => {}
        Ok(passed) if passed + 1 < CALLS_PER_SWEEP => set(passed + 1),
        Ok(_) => {
            set(SWEEPING);
            let _exit = OnExit(|| set(0));
            sweep();
        }
    }
}
