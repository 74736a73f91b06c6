//! Finishing a run of users' callbacks although one of them panics.

use std::any::Any;
use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

/// Drops a panic's payload, and never unwinds.
///
/// A payload can panic when dropped, and so can the payload of that panic. A third one is leaked.
#[cold]
pub(crate) fn discard(payload: Box<dyn Any + Send>) {
    let try_drop = |payload| catch_unwind(AssertUnwindSafe(|| drop(payload)));
    mem::forget(try_drop(payload).or_else(try_drop));
}

/// Holds back the first panic of a run of callbacks until the run is over.
#[derive(Debug, Default)]
pub struct FirstPanic(Option<Box<dyn Any + Send>>);

impl FirstPanic {
    /// Starts a run.
    #[inline]
    pub fn new() -> Self {
        Self(None)
    }

    /// Calls `f`, and returns `None` if it panics. Never unwinds.
    #[inline]
    pub fn catch<R>(&mut self, f: impl FnOnce() -> R) -> Option<R> {
        catch_unwind(AssertUnwindSafe(f))
            .map_err(|payload| self.keep(payload))
            .ok()
    }

    /// Notes a panic that the caller has caught. Never unwinds.
    #[cold]
    pub fn keep(&mut self, payload: Box<dyn Any + Send>) {
        if self.0.is_none() {
            self.0 = Some(payload);
        } else {
            discard(payload);
        }
    }

    /// Ends the run, and resumes its first panic if there was one.
    #[inline]
    pub fn resume(self) {
        if let Some(payload) = self.0 {
            resume_unwind(payload);
        }
    }

    /// As [`resume`](Self::resume), for code that a `Drop` may run. If the thread is unwinding
    /// already, a second panic would abort the process, so the held one is dropped.
    #[inline]
    pub fn resume_unless_unwinding(&mut self) {
        match self.0.take() {
            Some(payload) if std::thread::panicking() => discard(payload),
            Some(payload) => resume_unwind(payload),
            None => {}
        }
    }
}
