//! The public queue: a state that only the inbox's runner touches.

use std::fmt;
use std::marker::PhantomData;

use xsync::cell::UnsafeCell;
use xsync::unwind::FirstPanic;

use crate::inbox::{Batch, Inbox};
use crate::{BoxJob, Job};

/// A state `T` and a first-in, first-out queue of jobs `J` that take turns on it.
///
/// # Guarantees
///
/// - Every job runs once, in the order of arrival, alone, and sees the effects of the jobs before it.
///   It may run on any thread that calls the queue.
/// - A job that was submitted, or enqueued and then signalled, has run by the time every call on the
///   queue has returned.
/// - A job may use its own queue. What it adds runs after it, never nested in it.
/// - Dropping the queue drops its pending jobs without running them.
///
/// # Panics
///
/// When a job panics, the thread that ran it still runs the remaining jobs and frees the queue, and
/// then resumes the first such panic. That thread need not be the one that submitted the job. The
/// state is not poisoned: later jobs see it as the panic left it.
///
/// # Costs
///
/// The queue is one word beside its state. A job submitted to an idle queue costs two atomic
/// exchanges and no allocation. A job that has to be queued costs one allocation, which holds it in
/// place; apart from the allocator, queueing is lock-free.
///
/// A submission that finds the queue busy pauses for a fixed fraction of a microsecond, and tries
/// once more before it queues the job. [`enqueue`](Self::enqueue), [`signal`](Self::signal) and
/// [`try_run`](Self::try_run) never pause, so a job that adds to its own queue should `enqueue`.
///
/// The queue is unbounded, and the thread that runs jobs returns only when none is left. Producers
/// that can outpace the jobs for long need a limit of their own, such as on requests in flight.
///
/// # Examples
///
/// ```
/// use xworkq::WorkQueue;
///
/// let queue = WorkQueue::new(String::new());
/// queue.execute(|text| text.push_str("in "));
/// queue.execute(|text| text.push_str("order"));
/// assert_eq!(queue.try_run(|text| text.clone()).as_deref(), Some("in order"));
/// ```
///
/// The state and the jobs move between threads, so a shared queue needs both to be `Send`:
///
/// ```compile_fail,E0277
/// fn shared(_: &impl Sync) {}
/// shared(&xworkq::WorkQueue::<_, ()>::new(std::rc::Rc::new(0)));
/// ```
///
/// ```compile_fail,E0277
/// fn shared(_: &impl Sync) {}
/// shared(&xworkq::WorkQueue::<_, std::rc::Rc<u8>>::new(0));
/// ```
pub struct WorkQueue<T, J = BoxJob<T>> {
    inbox: Inbox<J>,
    state: UnsafeCell<T>,
    /// The inbox owns its jobs through a pointer, which alone would be `Send` for any `J`.
    jobs: PhantomData<J>,
}

// SAFETY: `&WorkQueue` moves jobs from one thread to another and lends the state to one thread at a
// time, as a mutex does. It never shares either.
unsafe impl<T: Send, J: Send> Sync for WorkQueue<T, J> {}

impl<T, J> WorkQueue<T, J> {
    /// Creates an idle queue around `state`. Allocates nothing.
    pub fn new(state: T) -> Self {
        Self {
            inbox: Inbox::new(),
            state: UnsafeCell::new(state),
            jobs: PhantomData,
        }
    }

    /// Appends a job and runs nothing. The next signal or submission runs it, as does a thread that is
    /// running jobs now.
    pub fn enqueue(&self, job: J) {
        self.inbox.push(job);
    }

    /// Like [`signal`](Self::signal), passing each job to `handler`.
    ///
    /// A job goes to the handler of whichever thread runs it, so all handlers given to one queue
    /// should do the same.
    #[inline]
    pub fn signal_with(&self, mut handler: impl FnMut(&mut T, J)) {
        if let Some(batch) = self.inbox.enter_pending() {
            // SAFETY: `enter_pending` made us the runner.
            unsafe { self.drain(batch, &mut handler, FirstPanic::new()) };
        }
    }

    /// Like [`submit`](Self::submit), passing each job to `handler`.
    ///
    /// The handler may borrow from the caller, so a queue can sit inside the structure that its jobs
    /// work on. A job goes to the handler of whichever thread runs it, so all handlers given to one
    /// queue should do the same.
    ///
    /// ```
    /// use xworkq::WorkQueue;
    ///
    /// struct Meter {
    ///     scale: u64,
    ///     total: WorkQueue<u64, u64>,
    /// }
    ///
    /// impl Meter {
    ///     fn record(&self, reading: u64) {
    ///         self.total.submit_with(reading, |total, reading| *total += reading * self.scale);
    ///     }
    /// }
    ///
    /// let meter = Meter { scale: 10, total: WorkQueue::new(0) };
    /// meter.record(4);
    /// assert_eq!(meter.total.into_inner(), 40);
    /// ```
    #[inline]
    pub fn submit_with(&self, job: J, mut handler: impl FnMut(&mut T, J)) {
        if self.inbox.enter_soon() {
            // SAFETY: `enter_soon` made us the runner.
            unsafe { self.run_first(|state, handler| handler(state, job), &mut handler) };
        } else {
            self.enqueue(job);
            self.signal_with(handler);
        }
    }

    /// Like [`try_run`](Self::try_run), passing the jobs that arrive meanwhile to `handler`.
    #[inline]
    pub fn try_run_with<R>(
        &self,
        f: impl FnOnce(&mut T) -> R,
        mut handler: impl FnMut(&mut T, J),
    ) -> Option<R> {
        // SAFETY: `enter_idle` made us the runner.
        self.inbox
            .enter_idle()
            .then(|| unsafe { self.run_first(|state, _| f(state), &mut handler) })
    }

    /// Whether no job is running or pending. This is a hint: it orders nothing, and another thread can
    /// change the answer at once.
    #[inline]
    pub fn is_idle(&self) -> bool {
        self.inbox.is_idle()
    }

    /// The state, through an exclusive borrow. Pending jobs stay pending.
    pub fn get_mut(&mut self) -> &mut T {
        self.state.get_mut()
    }

    /// Returns the state, and drops the pending jobs without running them.
    pub fn into_inner(self) -> T {
        self.state.into_inner()
    }

    /// Runs `f` on the state, then every job that arrives, and leaves.
    ///
    /// # Safety
    ///
    /// The caller is the runner.
    #[inline]
    unsafe fn run_first<R, H: FnMut(&mut T, J)>(
        &self,
        f: impl FnOnce(&mut T, &mut H) -> R,
        handler: &mut H,
    ) -> R {
        let mut panic = FirstPanic::new();
        // SAFETY: only the runner touches the state, and this borrow ends before it leaves.
        let call = |state: *mut T| f(unsafe { &mut *state }, handler);
        let result = panic.catch(|| self.state.with_mut(call));
        // SAFETY: we are the runner, and stay so if there is a batch.
        unsafe {
            match self.inbox.leave_or_take() {
                Some(batch) => self.drain(batch, handler, panic),
                None => panic.resume(),
            }
        }
        result.expect("a panic would have been resumed")
    }

    /// Runs `batch` and every job that arrives, leaves, and resumes the first panic.
    ///
    /// # Safety
    ///
    /// The caller is the runner.
    #[inline(never)]
    unsafe fn drain(
        &self,
        batch: Batch<J>,
        handler: &mut impl FnMut(&mut T, J),
        mut panic: FirstPanic,
    ) {
        let mut next = Some(batch);
        while let Some(batch) = next {
            for job in batch {
                // SAFETY: only the runner touches the state, and this borrow ends before it leaves.
                let call = |state: *mut T| handler(unsafe { &mut *state }, job);
                panic.catch(|| self.state.with_mut(call));
            }
            // SAFETY: we are the runner until this returns `None`.
            next = unsafe { self.inbox.leave_or_take() };
        }
        panic.resume();
    }
}

impl<T, J: Job<T>> WorkQueue<T, J> {
    /// Runs jobs until none is left. Returns at once if another call is running them.
    #[inline]
    pub fn signal(&self) {
        self.signal_with(run);
    }

    /// Does what [`enqueue`](Self::enqueue) and then [`signal`](Self::signal) do, but runs the job
    /// without allocating if the queue is idle.
    #[inline]
    pub fn submit(&self, job: J) {
        self.submit_with(job, run);
    }

    /// If the queue is idle, runs `f` on the state and then the jobs that arrive meanwhile. Otherwise
    /// returns `None` and runs nothing.
    ///
    /// Since `f` is never queued, it may borrow from the caller and return a value.
    #[inline]
    pub fn try_run<R>(&self, f: impl FnOnce(&mut T) -> R) -> Option<R> {
        self.try_run_with(f, run)
    }
}

impl<T> WorkQueue<T> {
    /// [Submits](Self::submit) a closure, boxing it only if it has to be queued.
    #[inline]
    pub fn execute(&self, job: impl FnOnce(&mut T) + Send + 'static) {
        if self.inbox.enter_soon() {
            // SAFETY: `enter_soon` made us the runner.
            unsafe { self.run_first(|state, _| job(state), &mut run) };
        } else {
            self.enqueue(Box::new(job));
            self.signal();
        }
    }
}

fn run<T, J: Job<T>>(state: &mut T, job: J) {
    job.run(state);
}

impl<T: Default, J> Default for WorkQueue<T, J> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T, J> fmt::Debug for WorkQueue<T, J> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("WorkQueue")
            .field("idle", &self.is_idle())
            .finish_non_exhaustive()
    }
}
