//! The queue, and the two protocols that keep it from losing a wake-up.
//!
//! **A signal against a pass.** One thread at a time, the *waker*, runs waiting jobs. A signal that
//! finds a waker sets `again` and returns. The waker clears `again` before it tests the condition, and
//! may stop at a job that cannot go ahead only if `again` is still clear. Both happen under the lock.
//!
//! **A signal against an append.** A signaller changes the condition and then reads `waiting`; an
//! appender changes `waiting` and then has the condition read. Each has the fence of `signal_with`
//! between its two steps, so at least one of them sees the other's change.
//!
//! `waiting` includes the job in the waker's hands. So while that job may yet come back, signals reach
//! `again` and newcomers line up behind it.
//!
//! The lock is never held while a job or the condition runs, or while a job is dropped.

use std::collections::VecDeque;
use std::{fmt, mem, ptr};

use xsync::Mutex;
use xsync::atomic::Ordering::{Relaxed, SeqCst};
use xsync::atomic::{AtomicUsize, fence};
use xsync::unwind::FirstPanic;

use crate::{BoxJob, Condition, Job, Outcome, inline};

/// A condition `C` and a first-in, first-out queue of jobs `J` that wait for it.
///
/// Whoever makes the condition true, or frees what a job asked to [retry](Outcome::Retry) for, must
/// [`signal`](Self::signal) afterwards.
///
/// # Guarantees
///
/// - No wake-up is lost: once every call on the queue has returned, either no job is waiting or the
///   first one was unable to go ahead after the last signal. The condition may be read and written
///   with `Relaxed` atomics.
/// - Waiting jobs run in order, one at a time, on any thread that signals or submits. A job that
///   blocks holds up those behind it.
/// - A newcomer runs inline only if it finds nobody waiting, so newcomers cannot starve a waiter.
///   Inline jobs run beside one another and beside a woken job.
/// - A job may use its own queue. What it adds or wakes is never nested in it.
/// - Dropping the queue drops its waiting jobs without running them.
///
/// # Panics
///
/// When a job panics it counts as done. When the condition panics it counts as false. Either way the
/// calling thread finishes its pass over the queue, and then resumes the first such panic.
///
/// # Costs
///
/// With nobody waiting, a job that runs at once writes nothing shared and allocates nothing, and a
/// signal is a fence and a load. Otherwise each takes a short lock. Waiting jobs lie in place in one
/// ring buffer, which is unbounded and keeps its largest size.
///
/// # Examples
///
/// ```
/// use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
///
/// let open = AtomicBool::new(false);
/// let queue = xwaitq::WaitQueue::new(|| open.load(Relaxed));
/// queue.execute(|_| println!("through"));
/// assert_eq!(queue.len(), 1);
///
/// open.store(true, Relaxed);
/// queue.signal(); // runs the job, on this thread
/// assert!(queue.is_empty());
/// ```
///
/// See [`Job`] for a resource that jobs compete for.
pub struct WaitQueue<C, J = BoxJob<C>> {
    condition: C,
    /// The jobs in `line`, and the one in the waker's hands. Written only under the lock.
    waiting: AtomicUsize,
    line: Mutex<Line<J>>,
}

struct Line<J> {
    jobs: VecDeque<J>,
    /// A thread is the waker.
    waking: bool,
    /// A signal has come since the waker took its job.
    again: bool,
}

impl<C, J> WaitQueue<C, J> {
    /// Creates an empty queue for `condition`. Allocates nothing.
    pub fn new(condition: C) -> Self {
        let line = Line {
            jobs: VecDeque::new(),
            waking: false,
            again: false,
        };
        Self {
            condition,
            waiting: AtomicUsize::new(0),
            line: Mutex::new(line),
        }
    }

    /// The condition that the queue was created with.
    pub fn condition(&self) -> &C {
        &self.condition
    }

    /// The number of waiting jobs, counting one that has been woken and has not finished.
    #[inline]
    pub fn len(&self) -> usize {
        self.waiting.load(Relaxed)
    }

    /// Whether no job is waiting. This orders nothing, so it is no reason to leave out a signal.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Removes the waiting jobs and returns them, oldest first: to fail them at shutdown, say. A job
    /// that another call is trying at this moment is left to that call, and may go on waiting.
    pub fn take_waiting(&self) -> Vec<J> {
        let mut line = self.line.lock();
        self.waiting.store(usize::from(line.waking), Relaxed);
        mem::take(&mut line.jobs).into()
    }

    /// Tells this queue from every other, even from one inside its own condition.
    fn id(&self) -> usize {
        ptr::from_ref(&self.waiting).addr()
    }

    /// Appends a job. The caller signals afterwards.
    fn append(&self, job: J) {
        let mut line = self.line.lock();
        line.jobs.push_back(job);
        self.waiting
            .store(line.jobs.len() + usize::from(line.waking), Relaxed);
    }
}

impl<C: Condition, J> WaitQueue<C, J> {
    /// Like [`submit`](Self::submit), passing each job to `handler`.
    ///
    /// The handler may borrow from the caller, so a queue can sit inside the structure that its jobs
    /// work on. A job goes to the handler of whichever thread runs it, so all handlers given to one
    /// queue should do the same.
    ///
    /// ```
    /// use std::sync::Mutex;
    /// use xwaitq::{Outcome, WaitQueue};
    ///
    /// let free_desks = Mutex::new(Vec::new());
    /// let seated = Mutex::new(Vec::new());
    /// let seat = |_: &(), guest| match free_desks.lock().unwrap().pop() {
    ///     Some(desk) => {
    ///         seated.lock().unwrap().push((guest, desk));
    ///         Outcome::Done
    ///     }
    ///     None => Outcome::Retry(guest),
    /// };
    ///
    /// let queue = WaitQueue::new(());
    /// queue.submit_with('a', seat);
    /// free_desks.lock().unwrap().push(7);
    /// queue.signal_with(seat);
    /// assert_eq!(*seated.lock().unwrap(), [('a', 7)]);
    /// ```
    #[inline]
    pub fn submit_with(&self, job: J, mut handler: impl FnMut(&C, J) -> Outcome<J>) {
        self.admit(
            job,
            |job| job,
            |handler, job| handler(&self.condition, job),
            &mut handler,
        );
    }

    /// Like [`signal`](Self::signal), passing each job to `handler`.
    ///
    /// A job goes to the handler of whichever thread runs it, so all handlers given to one queue
    /// should do the same.
    #[inline]
    pub fn signal_with(&self, mut handler: impl FnMut(&C, J) -> Outcome<J>) {
        // SeqCst: pairs with this same fence on another thread, one of the two having changed the
        // condition and the other `waiting`.
        fence(SeqCst);
        if !self.is_empty() && !inline::defer_signal(self.id()) {
            self.wake(&mut handler);
        }
    }

    /// Runs a newcomer inline with `run` if it may, and otherwise queues what `keep` makes of it.
    #[inline]
    fn admit<N, H: FnMut(&C, J) -> Outcome<J>>(
        &self,
        newcomer: N,
        keep: impl FnOnce(N) -> J,
        run: impl FnOnce(&mut H, N) -> Outcome<J>,
        handler: &mut H,
    ) {
        let mut panic = FirstPanic::new();
        let may_run = self.is_empty() && panic.catch(|| self.condition.holds()) == Some(true);
        let (outcome, signalled) = if may_run && inline::enter(self.id()) {
            (panic.catch(|| run(handler, newcomer)), inline::leave())
        } else {
            (Some(Outcome::Retry(keep(newcomer))), false)
        };
        let must_signal = match outcome {
            Some(Outcome::Retry(job)) => {
                self.append(job);
                // The condition may have changed, and been signalled, since it was tested.
                true
            }
            Some(Outcome::Done) | None => signalled,
        };
        if must_signal {
            panic.catch(|| self.signal_with(handler));
        }
        panic.resume();
    }

    /// Becomes the waker and runs jobs until one cannot go ahead, or tells the waker to look again.
    #[inline(never)]
    fn wake(&self, handler: &mut impl FnMut(&C, J) -> Outcome<J>) {
        let mut line = self.line.lock();
        if line.waking {
            line.again = true;
            return;
        }
        line.waking = true;
        let mut panic = FirstPanic::new();
        while let Some(job) = line.jobs.pop_front() {
            line.again = false;
            drop(line);
            let outcome = match panic.catch(|| self.condition.holds()) {
                Some(true) => panic
                    .catch(|| handler(&self.condition, job))
                    .unwrap_or(Outcome::Done),
                Some(false) | None => Outcome::Retry(job),
            };
            line = self.line.lock();
            let stuck = match outcome {
                Outcome::Done => false,
                Outcome::Retry(job) => {
                    line.jobs.push_front(job);
                    !line.again
                }
            };
            self.waiting.store(line.jobs.len(), Relaxed);
            if stuck {
                break;
            }
        }
        line.waking = false;
        drop(line);
        panic.resume();
    }
}

impl<C: Condition, J: Job<C>> WaitQueue<C, J> {
    /// Runs `job` now if the condition holds and nobody is waiting. Otherwise appends it and signals,
    /// in case the condition has changed meanwhile.
    #[inline]
    #[doc(alias = "enqueue")]
    pub fn submit(&self, job: J) {
        self.submit_with(job, run);
    }

    /// Runs waiting jobs, in order, while the condition holds. If another call is doing so, makes that
    /// call test the condition again, and returns at once.
    #[inline]
    pub fn signal(&self) {
        self.signal_with(run);
    }
}

impl<C: Condition> WaitQueue<C> {
    /// [Submits](Self::submit) a closure, boxing it only if it has to wait.
    #[inline]
    pub fn execute<F: FnOnce(&C) + Send + 'static>(&self, job: F) {
        let inline = |_: &mut _, job: F| {
            job(&self.condition);
            Outcome::Done
        };
        self.admit(job, |job| Box::new(job), inline, &mut run);
    }
}

fn run<C, J: Job<C>>(condition: &C, job: J) -> Outcome<J> {
    job.run(condition)
}

impl<C: Default, J> Default for WaitQueue<C, J> {
    fn default() -> Self {
        Self::new(C::default())
    }
}

impl<C, J> fmt::Debug for WaitQueue<C, J> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("WaitQueue")
            .field("waiting", &self.len())
            .finish_non_exhaustive()
    }
}
