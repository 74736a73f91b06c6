// Examples run outside a model, where a checker's primitives would panic. This comes first, as it
// removes only the docs that follow it.
#![cfg(not(all(doctest, any(loom, shuttle))))]
#![doc = include_str!("../README.md")]
//!
//! # Three kinds of job
//!
//! | the job is | hand it over with |
//! |---|---|
//! | a closure | [`execute`](WaitQueue::execute), which boxes it only if it has to wait |
//! | your own type that implements [`Job`], and can keep its place if it loses a race | [`submit`](WaitQueue::submit) |
//! | a plain message, for a handler that borrows from the caller | [`submit_with`](WaitQueue::submit_with) |

#![forbid(unsafe_code)]

mod inline;
mod queue;

pub use queue::WaitQueue;

/// What the jobs of a [`WaitQueue`] wait for. Jobs are given a reference to it, so it can be the
/// resource itself.
///
/// A closure `Fn() -> bool` is a condition. So is `()`, which always holds: it suits jobs that each
/// need something different, and say [`Outcome::Retry`] when it is not there.
pub trait Condition {
    /// Whether a job is worth running now. Reserves nothing, and is called with no lock held.
    fn holds(&self) -> bool;
}

impl<F: Fn() -> bool> Condition for F {
    #[inline]
    fn holds(&self) -> bool {
        self()
    }
}

impl Condition for () {
    #[inline]
    fn holds(&self) -> bool {
        true
    }
}

/// Whether a job got what it was waiting for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[must_use = "a job in `Retry` is lost unless it is returned to its queue"]
#[non_exhaustive]
pub enum Outcome<J> {
    /// The job is over.
    Done,
    /// The job could not go ahead. It keeps its place, holding up those behind it, and is tried again
    /// after the next signal.
    Retry(J),
}

/// Work for a [`WaitQueue`] whose condition is a `C`.
///
/// Closures are jobs that are always [`Done`](Outcome::Done). A type of your own needs no box, and can
/// ask to be tried again:
///
/// ```
/// use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
/// use xwaitq::{Condition, Job, Outcome, WaitQueue};
///
/// struct Credit(AtomicU32);
///
/// impl Condition for Credit {
///     fn holds(&self) -> bool {
///         self.0.load(Relaxed) > 0
///     }
/// }
///
/// struct Spend(u32);
///
/// impl Job<Credit> for Spend {
///     fn run(self, credit: &Credit) -> Outcome<Self> {
///         match credit.0.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(self.0)) {
///             Ok(_) => Outcome::Done,
///             Err(_) => Outcome::Retry(self),
///         }
///     }
/// }
///
/// let queue = WaitQueue::new(Credit(AtomicU32::new(2)));
/// queue.submit(Spend(5));
/// queue.submit(Spend(1)); // could be paid, but waits its turn
/// assert_eq!(queue.len(), 2);
///
/// queue.condition().0.fetch_add(4, Relaxed);
/// queue.signal();
/// assert!(queue.is_empty());
/// ```
pub trait Job<C>: Sized {
    /// Tries to do the work. The condition held a moment ago, but another thread may have been faster.
    fn run(self, condition: &C) -> Outcome<Self>;
}

impl<C, F: FnOnce(&C)> Job<C> for F {
    #[inline]
    fn run(self, condition: &C) -> Outcome<Self> {
        self(condition);
        Outcome::Done
    }
}

/// Any closure as a job: the default job type of a [`WaitQueue`].
pub type BoxJob<C> = Box<dyn FnOnce(&C) + Send>;
