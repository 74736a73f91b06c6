//! Each thread's list of work that it has put off.
//!
//! A job on an object's queue, or a hook, must not call a backend, a user's callback or a waiter:
//! any of them may come straight back. It [`defer`]s the call instead, and the thread's outermost
//! [`scope`] makes it once everything has been let go. So a backend that completes at once, under a
//! callback that submits the next request, runs in constant stack.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::panic::{self, AssertUnwindSafe};

use xsync::{Arc, Condvar, Mutex};

type Step = Box<dyn FnOnce()>;

#[derive(Default)]
struct Agenda {
    open: Cell<bool>,
    steps: RefCell<VecDeque<Step>>,
}

xsync::thread_local!(static AGENDA: Agenda = Agenda::default());

/// Whether this thread is inside a scope, as it is in a callback.
#[inline]
pub(crate) fn is_open() -> bool {
    AGENDA.try_with(|agenda| agenda.open.get()).unwrap_or(false)
}

/// Runs `f`. If this is the thread's outermost scope, then runs all that has been deferred.
#[inline]
pub(crate) fn scope<R>(f: impl FnOnce() -> R) -> R {
    struct Close;
    impl Drop for Close {
        #[inline]
        fn drop(&mut self) {
            let _ = AGENDA.try_with(|agenda| agenda.open.set(false));
        }
    }

    let nested = AGENDA.try_with(|agenda| agenda.open.replace(true));
    let close = (!nested.unwrap_or(true)).then(|| Close);
    let result = f();
    if close.is_some() {
        drain();
    }
    result
}

#[inline]
fn drain() {
    while let Ok(Some(step)) = AGENDA.try_with(|agenda| agenda.steps.borrow_mut().pop_front()) {
        run(step);
    }
}

/// Runs `step` at the end of the outermost scope, or now if there is none.
pub(crate) fn defer(step: impl FnOnce() + 'static) {
    let mut step: Option<Step> = Some(Box::new(step));
    scope(|| {
        AGENDA
            .try_with(|agenda| agenda.steps.borrow_mut().extend(step.take()))
            .ok()
    });
    // The thread is ending, and its agenda is gone.
    if let Some(step) = step {
        run(step);
    }
}

/// Runs `step`, which may be user code, and stops a panic in it from going further.
///
/// The panic hook has reported it. The thread may be a backend's or another client's, and the steps
/// behind this one carry other requests' replies.
#[inline]
pub(crate) fn run(step: impl FnOnce()) {
    if xsync::MODEL {
        step();
    } else {
        let _ = panic::catch_unwind(AssertUnwindSafe(step));
    }
}

/// Calls `start` with a callback, and blocks until that has been called.
pub(crate) fn block_on<T: Send + 'static>(start: impl FnOnce(Box<dyn FnOnce(T) + Send>)) -> T {
    let slot = Arc::new((Mutex::new(None), Condvar::new()));
    let sender = slot.clone();
    scope(|| {
        start(Box::new(move |value| {
            *sender.0.lock() = Some(value);
            sender.1.notify_one();
        }));
        // In a callback, the scope that would do this is one that we are holding up.
        drain();
    });
    let mut value = slot.0.lock();
    loop {
        match value.take() {
            Some(value) => return value,
            None => value = slot.1.wait(value),
        }
    }
}
