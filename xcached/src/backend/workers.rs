//! Threads that turn a blocking store into a backend.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use xsync::thread::{self, JoinHandle};
use xsync::{Condvar, Mutex};

use super::Io;
use crate::engine::agenda;

/// A store whose calls block.
pub(super) trait Store: Send + Sync + 'static {
    fn run(&self, io: &mut Io) -> io::Result<u64>;
}

/// Starts threads as they are needed, up to a limit. Dropping it finishes the queued requests.
pub(super) struct Workers<S> {
    shared: Arc<Shared<S>>,
    limit: usize,
}

struct Shared<S> {
    store: S,
    queue: Mutex<Queue>,
    work: Condvar,
}

#[derive(Default)]
struct Queue {
    requests: VecDeque<Io>,
    threads: Vec<JoinHandle<()>>,
    idle: usize,
    closed: bool,
}

impl<S: Store> Workers<S> {
    pub(super) fn new(store: S, limit: usize) -> Self {
        let (queue, work) = (Mutex::new(Queue::default()), Condvar::new());
        Self {
            shared: Arc::new(Shared { store, queue, work }),
            limit,
        }
    }

    pub(super) fn store(&self) -> &S {
        &self.shared.store
    }

    pub(super) fn submit(&self, io: Io) {
        let mut queue = self.shared.queue.lock();
        if queue.requests.len() >= queue.idle && queue.threads.len() < self.limit {
            let shared = self.shared.clone();
            let builder = thread::Builder::new().name("xcached-io".into());
            match builder.spawn(move || shared.work()) {
                Ok(thread) => queue.threads.push(thread),
                Err(error) if queue.threads.is_empty() => {
                    drop(queue);
                    return io.complete(Err(error));
                }
                Err(_) => {}
            }
        }
        queue.requests.push_back(io);
        let wake = queue.idle > 0;
        drop(queue);
        if wake {
            self.shared.work.notify_one();
        }
    }
}

impl<S: Store> Shared<S> {
    fn work(&self) {
        let mut queue = self.queue.lock();
        loop {
            if let Some(mut io) = queue.requests.pop_front() {
                drop(queue);
                agenda::run(|| {
                    let result = self.store.run(&mut io);
                    io.complete(result);
                });
                queue = self.queue.lock();
            } else if queue.closed {
                return;
            } else {
                queue.idle += 1;
                queue = self.work.wait(queue);
                queue.idle -= 1;
            }
        }
    }
}

impl<S> Drop for Workers<S> {
    fn drop(&mut self) {
        let mut queue = self.shared.queue.lock();
        queue.closed = true;
        let threads = std::mem::take(&mut queue.threads);
        drop(queue);
        self.shared.work.notify_all();
        threads.into_iter().for_each(join);
    }
}

/// Waits for a backend's thread, unless it is this one: a completion may drop its backend.
pub(super) fn join(thread: JoinHandle<()>) {
    if thread.thread().id() != thread::current().id() {
        let _ = thread.join();
    }
}
