//! Sending requests to the backend, within a limit on their number and on their buffers.

use std::io;
use std::sync::Arc;

use xsync::atomic::{AtomicU64, Ordering::Relaxed};
use xwaitq::{Condition, Job, Outcome, WaitQueue};

use super::{Engine, Handle, agenda};
use crate::backend::{Io, IoKind};
use crate::machine::{Failure, Transfer};
use crate::stats::Event;

/// No transfer starts while those in flight have this many bytes of buffers.
const BUFFER_BUDGET: u64 = 8 << 20;
/// The count of slots lies above the count of bytes, in one word.
const SLOT: u64 = 1 << 32;

pub(super) type SlotQueue = WaitQueue<Slots, SlotWaiter>;

pub(super) struct Slots {
    used: AtomicU64,
    limit: u64,
}

impl Slots {
    pub(super) fn new(limit: usize) -> Self {
        Self {
            used: AtomicU64::new(0),
            limit: limit as u64,
        }
    }

    fn has_room(&self, used: u64) -> bool {
        used / SLOT < self.limit && used % SLOT < BUFFER_BUDGET
    }
}

impl Condition for Slots {
    fn holds(&self) -> bool {
        self.has_room(self.used.load(Relaxed))
    }
}

pub(super) struct SlotWaiter {
    cost: u64,
    start: Box<dyn FnOnce() + Send>,
}

impl Job<Slots> for SlotWaiter {
    fn run(self, slots: &Slots) -> Outcome<Self> {
        let take = |used| slots.has_room(used).then_some(used + self.cost);
        if slots.used.fetch_update(Relaxed, Relaxed, take).is_err() {
            return Outcome::Retry(self);
        }
        agenda::defer(self.start);
        Outcome::Done
    }
}

/// What a request with this much buffer takes of the slots.
fn cost(buffer: usize) -> u64 {
    SLOT + buffer as u64
}

impl Engine {
    /// Calls `start` once there is a slot. Buffers are made only then, which bounds them.
    fn with_slot(self: &Arc<Self>, buffer: usize, start: impl FnOnce(Arc<Self>) + Send + 'static) {
        let engine = self.clone();
        let start = Box::new(move || start(engine));
        self.slots.submit(SlotWaiter {
            cost: cost(buffer),
            start,
        });
    }

    /// Sends a request that has no buffer and belongs to no machine.
    pub(super) fn send(
        self: &Arc<Self>,
        io: Io,
        done: impl FnOnce(Result<u64, Failure>) + Send + 'static,
    ) {
        self.with_slot(0, |engine| {
            engine.start(io, |_, result, _| agenda::defer(|| done(result)));
        });
    }

    /// Sends a machine's transfer, and gives the machine the answer.
    pub(super) fn transfer(self: &Arc<Self>, handle: Handle, transfer: Transfer) {
        let len = transfer.bytes.len();
        match transfer.kind {
            IoKind::Write => self.with_slot(len, |engine| {
                engine.clone().post(&handle.clone(), move |object, env| {
                    let data = object.machine.gather(&transfer, env.arena);
                    agenda::defer(move || engine.start_transfer(handle, transfer, data));
                });
            }),
            IoKind::Read => {
                self.with_slot(len, move |engine| {
                    engine.start_transfer(handle, transfer, vec![0; len])
                });
            }
            _ => self.with_slot(0, |engine| {
                engine.start_transfer(handle, transfer, Vec::new())
            }),
        }
    }

    fn start_transfer(self: &Arc<Self>, handle: Handle, transfer: Transfer, buffer: Vec<u8>) {
        let io = Io::new(
            transfer.kind,
            handle.key().clone(),
            self.config.object_size as u64,
        )
        .with_buffer(buffer)
        .with_offset(transfer.bytes.start as u64)
        .with_len(transfer.bytes.len() as u64);
        self.start(io, move |engine, result, buffer| {
            engine.post(&handle, move |object, env| {
                object.machine.complete(&transfer, result, &buffer, env);
            });
        });
    }

    /// Hands `io` to the backend. The caller has taken its slot, which the completion gives back.
    fn start(
        self: &Arc<Self>,
        io: Io,
        done: impl FnOnce(&Arc<Self>, Result<u64, Failure>, Vec<u8>) + Send + 'static,
    ) {
        let (engine, kind, len) = (self.clone(), io.kind(), io.data().len());
        self.backend.submit(io.on_completion(move |result, buffer| {
            agenda::scope(move || {
                let result = engine.check(kind, len as u64, result);
                done(&engine, result, buffer);
                engine.slots.condition().used.fetch_sub(cost(len), Relaxed);
                engine.slots.signal();
            });
        }));
    }

    /// Counts a completion, and turns a short one into a failure.
    fn check(&self, kind: IoKind, len: u64, result: io::Result<u64>) -> Result<u64, Failure> {
        let result = result.and_then(|moved| match kind {
            IoKind::Read | IoKind::Write if moved != len => Err(io::Error::other(format!(
                "a short transfer: {moved} of {len} bytes"
            ))),
            _ => Ok(moved),
        });
        match (&result, kind) {
            (Err(_), _) => self.counters.add(Event::BackendError, 1),
            (Ok(_), IoKind::Read) => {
                self.counters.add(Event::BackendRead, 1);
                self.counters.add(Event::BackendBytesRead, len);
            }
            (Ok(_), IoKind::Write) => {
                self.counters.add(Event::BackendWrite, 1);
                self.counters.add(Event::BackendBytesWritten, len);
            }
            (Ok(_), IoKind::Sync) => self.counters.add(Event::BackendSync, 1),
            (Ok(_), _) => {}
        }
        result.map_err(Arc::new)
    }
}
