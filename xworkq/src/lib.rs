// Examples run outside a model, where a checker's primitives would panic. This comes first, as it
// removes only the docs that follow it.
#![cfg(not(all(doctest, any(loom, shuttle))))]
#![doc = include_str!("../README.md")]
//!
//! # Three kinds of job
//!
//! | the job is | hand it over with |
//! |---|---|
//! | a closure | [`execute`](WorkQueue::execute), which boxes it only if it has to be queued |
//! | your own type that implements [`Job`] | [`submit`](WorkQueue::submit) |
//! | a plain message, for a handler that borrows from the caller | [`submit_with`](WorkQueue::submit_with) |

mod inbox;
mod queue;

pub use queue::WorkQueue;

/// Work for a [`WorkQueue`] whose state is a `T`.
///
/// Closures are jobs. An enum of your own saves their box:
///
/// ```
/// use xworkq::{Job, WorkQueue};
///
/// enum Change {
///     Add(u64),
///     Reset,
/// }
///
/// impl Job<u64> for Change {
///     fn run(self, total: &mut u64) {
///         match self {
///             Change::Add(n) => *total += n,
///             Change::Reset => *total = 0,
///         }
///     }
/// }
///
/// let total = WorkQueue::new(7);
/// total.submit(Change::Reset);
/// total.submit(Change::Add(2));
/// assert_eq!(total.into_inner(), 2);
/// ```
pub trait Job<T> {
    /// Does the work, with the queue's state to itself.
    fn run(self, state: &mut T);
}

impl<T, F: FnOnce(&mut T)> Job<T> for F {
    #[inline]
    fn run(self, state: &mut T) {
        self(state);
    }
}

/// Any closure as a job: the default job type of a [`WorkQueue`].
pub type BoxJob<T> = Box<dyn FnOnce(&mut T) + Send>;
