//! A pool of permits for jobs to compete for. Its atomics are all `Relaxed`, so any ordering that a
//! test relies on has to come from the queue.

use xsync::atomic::AtomicUsize;
use xsync::atomic::Ordering::Relaxed;
use xwaitq::{Condition, Job, Outcome, WaitQueue};

pub type Queue = WaitQueue<Permits, Take>;

#[derive(Default)]
pub struct Permits {
    pub free: AtomicUsize,
    pub taken: AtomicUsize,
}

impl Condition for Permits {
    fn holds(&self) -> bool {
        self.free.load(Relaxed) > 0
    }
}

/// Takes this many permits, all or none.
#[derive(Debug, PartialEq)]
pub struct Take(pub usize);

impl Job<Permits> for Take {
    fn run(self, permits: &Permits) -> Outcome<Self> {
        if permits
            .free
            .fetch_update(Relaxed, Relaxed, |free| free.checked_sub(self.0))
            .is_err()
        {
            return Outcome::Retry(self);
        }
        permits.taken.fetch_add(self.0, Relaxed);
        Outcome::Done
    }
}

pub fn give(queue: &Queue, permits: usize) {
    queue.condition().free.fetch_add(permits, Relaxed);
    queue.signal();
}

/// The permits taken and the jobs still waiting.
pub fn taken_and_waiting(queue: &Queue) -> (usize, usize) {
    (queue.condition().taken.load(Relaxed), queue.len())
}
