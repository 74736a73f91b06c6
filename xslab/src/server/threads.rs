//! Threads for work that may block.

use std::collections::VecDeque;
use std::io;

use xsync::{Arc, Condvar, Mutex, thread};

type Job = Box<dyn FnOnce() + Send>;

/// Runs jobs, oldest first, until the process ends. The connections' limits bound its queue.
pub(super) struct Threads(Arc<(Mutex<VecDeque<Job>>, Condvar)>);

impl Threads {
    pub(super) fn start(name: &str, count: usize) -> io::Result<Self> {
        let threads = Self(Arc::default());
        for _ in 0..count {
            let own = Self(threads.0.clone());
            thread::Builder::new().name(name.into()).spawn(move || {
                loop {
                    own.take()();
                }
            })?;
        }
        Ok(threads)
    }

    fn take(&self) -> Job {
        let (queue, filled) = &*self.0;
        let mut queue = queue.lock();
        loop {
            match queue.pop_front() {
                Some(job) => return job,
                None => queue = filled.wait(queue),
            }
        }
    }

    pub(super) fn run(&self, job: impl FnOnce() + Send + 'static) {
        let (queue, filled) = &*self.0;
        queue.lock().push_back(Box::new(job));
        filled.notify_one();
    }
}
