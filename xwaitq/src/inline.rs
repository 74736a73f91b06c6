//! Keeps a job that runs inline from having its own queue's jobs nested in it.
//!
//! Inline jobs write nothing to their queue, so the thread itself remembers which queue's job it is
//! in. It has at most one such frame: inside it, other queues' jobs take the queued path, which has
//! its own guard against nesting.

use std::cell::Cell;

#[derive(Clone, Copy)]
struct Frame {
    /// The address of the queue whose job this thread is running inline, or 0.
    queue: usize,
    /// That job has signalled its queue.
    signalled: bool,
}

const NO_FRAME: Frame = Frame {
    queue: 0,
    signalled: false,
};

xsync::thread_local! {
    // The model checkers' macros do not take a `const` block.
    #[allow(clippy::missing_const_for_thread_local)]
    static FRAME: Cell<Frame> = Cell::new(NO_FRAME);
}

/// Opens this thread's frame for `queue`, unless it is open already.
#[inline]
pub(crate) fn enter(queue: usize) -> bool {
    let open = |frame: &Cell<Frame>| {
        let free = frame.get().queue == 0;
        if free {
            frame.set(Frame {
                queue,
                signalled: false,
            });
        }
        free
    };
    FRAME.try_with(open).unwrap_or(false)
}

/// Closes the frame that `enter` opened. Returns whether the caller owes its queue a signal.
#[inline]
pub(crate) fn leave() -> bool {
    FRAME.with(|frame| frame.replace(NO_FRAME).signalled)
}

/// If this thread is in an inline job of `queue`, puts a signal off until that job is over.
#[inline]
pub(crate) fn defer_signal(queue: usize) -> bool {
    let defer = |frame: &Cell<Frame>| {
        let nested = frame.get().queue == queue;
        if nested {
            frame.set(Frame {
                queue,
                signalled: true,
            });
        }
        nested
    };
    FRAME.try_with(defer).unwrap_or(false)
}
