//! The queue's one atomic word, and the list of jobs that hangs from it.
//!
//! The word points to the newest pending job, each job points to the one before it, and the low bit
//! says that a thread is the *runner*.
//!
//! | word | meaning | next |
//! |---|---|---|
//! | null | idle | `push`, `enter_idle` |
//! | job | jobs pending, nobody has signalled | `push`, `enter_pending` |
//! | null + `RUNNING` | a runner, which has taken every job | `push`, `leave_or_take` leaves |
//! | job + `RUNNING` | a runner, and jobs that it has not seen | `push`, `leave_or_take` takes |
//!
//! The runner leaves only by changing "null + `RUNNING`" to null. A job pushed before that makes the
//! change fail, and one pushed after it finds the queue idle, so no wake-up is lost.
//!
//! Jobs are taken all at once, never one by one. A pusher therefore never reads through the pointer
//! that it loaded. That address may be freed and reused before its exchange, which leaves a link with
//! the right address and a dead node's provenance. So each node's provenance is exposed, and links
//! are followed by address.
//!
//! Every write to the word is a read-modify-write, so each Release heads a release sequence that
//! reaches every later Acquire.

use std::ptr;

use xsync::atomic::AtomicPtr;
use xsync::atomic::Ordering::{Acquire, Relaxed, Release};
use xsync::cell::UnsafeCell;

const RUNNING: usize = 1;
/// Spin hints before a second try at a busy queue: about the time that queueing a job would take.
const PAUSES: u32 = 8;

/// Holds a pointer, so its address leaves the `RUNNING` bit free.
struct Node<J> {
    /// The next older job while in the inbox; the next newer one in a [`Batch`].
    next: UnsafeCell<*mut Node<J>>,
    job: J,
}

fn is_running<J>(word: *mut Node<J>) -> bool {
    word.addr() & RUNNING != 0
}

fn newest<J>(word: *mut Node<J>) -> *mut Node<J> {
    word.map_addr(|addr| addr & !RUNNING)
}

fn running_and_empty<J>() -> *mut Node<J> {
    ptr::without_provenance_mut(RUNNING)
}

/// Pending jobs, and the right to run them.
///
/// `AtomicPtr` makes this invariant in `J`, but also `Send` and `Sync` for every `J`: the public type
/// has to supply those bounds.
pub(crate) struct Inbox<J> {
    word: AtomicPtr<Node<J>>,
}

impl<J> Inbox<J> {
    pub(crate) fn new() -> Self {
        Self {
            word: AtomicPtr::new(ptr::null_mut()),
        }
    }

    /// Whether there is neither a runner nor a pending job.
    #[inline]
    pub(crate) fn is_idle(&self) -> bool {
        self.word.load(Relaxed).is_null()
    }

    /// Appends a job.
    pub(crate) fn push(&self, job: J) {
        let node = Box::into_raw(Box::new(Node {
            next: UnsafeCell::new(ptr::null_mut()),
            job,
        }));
        node.expose_provenance();
        let mut word = self.word.load(Relaxed);
        loop {
            // SAFETY: the node is ours alone until the exchange below succeeds.
            unsafe { (*node).next.with_mut(|next| *next = newest(word)) };
            let new = node.map_addr(|addr| addr | (word.addr() & RUNNING));
            // Release: pairs with the Acquire that takes the node, in `enter_pending` or
            // `leave_or_take`.
            match self.word.compare_exchange_weak(word, new, Release, Relaxed) {
                Ok(_) => return,
                Err(now) => word = now,
            }
        }
    }

    /// Makes the caller the runner if the queue is idle.
    #[inline]
    pub(crate) fn enter_idle(&self) -> bool {
        // Acquire: pairs with the Release by which the last runner left.
        self.word
            .compare_exchange(ptr::null_mut(), running_and_empty(), Acquire, Relaxed)
            .is_ok()
    }

    /// As [`enter_idle`](Self::enter_idle), with a second try after a short pause.
    ///
    /// Most jobs are over sooner than a node can be sent from one core to another. The pause also
    /// leaves the word's line to the runner, so that producers do not outpace it so easily.
    #[inline]
    pub(crate) fn enter_soon(&self) -> bool {
        self.enter_idle() || self.enter_after_pause()
    }

    #[cold]
    fn enter_after_pause(&self) -> bool {
        // In a model a hint is a yield, which would hide the schedules where the runner stays.
        if !xsync::MODEL {
            (0..PAUSES).for_each(|_| xsync::hint::spin_loop());
        }
        self.is_idle() && self.enter_idle()
    }

    /// Makes the caller the runner if there are jobs and no runner, and hands it those jobs.
    #[inline]
    pub(crate) fn enter_pending(&self) -> Option<Batch<J>> {
        // Relaxed: this sees every push that happened before the call, or a later value. In a later
        // value those jobs are either taken or in the way of a runner that has yet to leave.
        let mut word = self.word.load(Relaxed);
        while !word.is_null() && !is_running(word) {
            // Acquire: pairs with the Release in `push` and the one by which the last runner left.
            match self
                .word
                .compare_exchange_weak(word, running_and_empty(), Acquire, Relaxed)
            {
                // SAFETY: the exchange unlinked the whole list, so it is ours.
                Ok(_) => return Some(unsafe { Batch::reverse(word) }),
                Err(now) => word = now,
            }
        }
        None
    }

    /// Gives up the runner's role, or keeps it and returns the jobs that have arrived.
    ///
    /// # Safety
    ///
    /// The caller is the runner.
    #[inline]
    pub(crate) unsafe fn leave_or_take(&self) -> Option<Batch<J>> {
        let empty = running_and_empty();
        // Release: pairs with the next runner's Acquire in `enter_idle` or `enter_pending`.
        if self
            .word
            .compare_exchange(empty, ptr::null_mut(), Release, Relaxed)
            .is_ok()
        {
            return None;
        }
        // Acquire: pairs with the Release in `push`.
        let word = self.word.swap(empty, Acquire);
        // SAFETY: the swap unlinked the whole list, so it is ours.
        Some(unsafe { Batch::reverse(newest(word)) })
    }
}

impl<J> Drop for Inbox<J> {
    fn drop(&mut self) {
        // SAFETY: `&mut self` shows that every push is over and that nobody else can take the list.
        drop(unsafe { Batch::reverse(newest(self.word.load(Relaxed))) });
    }
}

/// Jobs taken from the inbox, oldest first. Owns its nodes.
pub(crate) struct Batch<J> {
    oldest: *mut Node<J>,
}

impl<J> Batch<J> {
    /// # Safety
    ///
    /// `node` is null or heads a list built by `push`, which the caller now owns.
    unsafe fn reverse(mut node: *mut Node<J>) -> Self {
        let mut oldest = ptr::null_mut();
        while !node.is_null() {
            // SAFETY: the caller owns every node of the list.
            let older = unsafe { (*node).next.with_mut(|next| next.replace(oldest)) };
            (oldest, node) = (node, ptr::with_exposed_provenance_mut(older.addr()));
        }
        Self { oldest }
    }
}

impl<J> Iterator for Batch<J> {
    type Item = J;

    fn next(&mut self) -> Option<J> {
        if self.oldest.is_null() {
            return None;
        }
        // SAFETY: the node came from `Box::into_raw`; the batch owns it and forgets it just below.
        let node = unsafe { Box::from_raw(self.oldest) };
        // SAFETY: nobody else can reach the node.
        self.oldest = node.next.with(|next| unsafe { *next });
        Some(node.job)
    }
}

impl<J> Drop for Batch<J> {
    fn drop(&mut self) {
        /// Drops the remaining jobs if the `Drop` of one of them panics.
        struct Rest<'a, J>(&'a mut Batch<J>);

        impl<J> Drop for Rest<'_, J> {
            fn drop(&mut self) {
                self.0.for_each(drop);
            }
        }

        let rest = Rest(self);
        rest.0.for_each(drop);
    }
}
