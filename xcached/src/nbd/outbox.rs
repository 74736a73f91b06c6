//! A connection's finished replies, and the budget that bounds its unfinished ones.
//!
//! Requests complete on threads that must not wait for a socket, so they leave their replies here.
//! While the connection's reader is at work it collects them itself, and otherwise the connection's
//! writer thread is woken. A request keeps its share of the budget until its reply has been sent.

use std::mem;
use std::sync::Arc;

use xsync::{Condvar, Mutex};

use super::wire::{SimpleReply, errno_of};
use crate::Reply;

/// A connection takes no request that would bring it over this many bytes, unless it has no other.
const BUDGET: usize = 8 << 20;
/// What a request takes of the budget besides its data.
pub(super) const REQUEST_COST: usize = 4096;

pub(super) struct Answer {
    pub(super) header: [u8; SimpleReply::SIZE],
    pub(super) data: Vec<Vec<u8>>,
    pub(super) cost: usize,
}

#[derive(Default)]
pub(super) struct Outbox {
    state: Mutex<State>,
    for_writer: Condvar,
    for_reader: Condvar,
}

#[derive(Default)]
struct State {
    ready: Vec<Answer>,
    spent: usize,
    /// The reader will look at `ready` before it next blocks.
    collecting: bool,
    reader_waits: bool,
    closed: bool,
}

impl Outbox {
    pub(super) fn start_collecting(&self) {
        self.state.lock().collecting = true;
    }

    pub(super) fn stop_collecting(&self) -> Vec<Answer> {
        let mut state = self.state.lock();
        state.collecting = false;
        mem::take(&mut state.ready)
    }

    /// Takes `cost` from the budget. It fails only if there is no room and it may not `wait`.
    pub(super) fn reserve(&self, cost: usize, wait: bool) -> bool {
        let mut state = self.state.lock();
        while state.spent > 0 && state.spent + cost > BUDGET {
            if !wait {
                return false;
            }
            state.reader_waits = true;
            state = self.for_reader.wait(state);
        }
        state.spent += cost;
        true
    }

    pub(super) fn refund(&self, cost: usize) {
        let mut state = self.state.lock();
        state.spent -= cost;
        if mem::take(&mut state.reader_waits) {
            self.for_reader.notify_one();
        }
        if state.closed {
            self.for_writer.notify_one();
        }
    }

    fn push(&self, answer: Answer) {
        let mut state = self.state.lock();
        state.ready.push(answer);
        let wake = !state.collecting && state.ready.len() == 1;
        drop(state);
        if wake {
            self.for_writer.notify_one();
        }
    }

    /// Says that no more requests will be read.
    pub(super) fn close(&self) {
        let mut state = self.state.lock();
        (state.closed, state.collecting) = (true, false);
        self.for_writer.notify_one();
    }

    /// Waits for replies to send. `None` means that the last has been sent.
    pub(super) fn next_batch(&self) -> Option<Vec<Answer>> {
        let mut state = self.state.lock();
        while state.ready.is_empty() {
            if state.closed && state.spent == 0 {
                return None;
            }
            state = self.for_writer.wait(state);
        }
        Some(mem::take(&mut state.ready))
    }
}

/// A request that the cache serves in pieces. Each piece holds a clone of the `Arc` around it, and
/// the last to let go sends the reply.
pub(super) struct Pending {
    outbox: Arc<Outbox>,
    cookie: u64,
    cost: usize,
    /// The first error, and for a read the data of each piece.
    progress: Mutex<(u32, Vec<Vec<u8>>)>,
}

impl Pending {
    pub(super) fn new(outbox: &Arc<Outbox>, cookie: u64, cost: usize) -> Arc<Self> {
        let (outbox, progress) = (outbox.clone(), Mutex::new((0, Vec::new())));
        Arc::new(Self {
            outbox,
            cookie,
            cost,
            progress,
        })
    }

    /// Notes the reply to a piece. `place` is given for a piece of a read.
    pub(super) fn record(&self, reply: Reply, place: Option<usize>) {
        let (error, data) = &mut *self.progress.lock();
        match (reply.result, place) {
            (Err(cause), _) if *error == 0 => *error = errno_of(cause.kind()),
            (Ok(_), Some(place)) => {
                data.resize_with(data.len().max(place + 1), Vec::new);
                data[place] = reply.buffer;
            }
            _ => {}
        }
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        let (error, data) = mem::take(self.progress.get_mut());
        self.outbox.push(Answer {
            header: SimpleReply {
                error,
                cookie: self.cookie,
            }
            .to_bytes(),
            data: if error == 0 { data } else { Vec::new() },
            cost: self.cost,
        });
    }
}
