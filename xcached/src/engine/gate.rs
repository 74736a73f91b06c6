//! The gate that every task passes, and plugging the cache in and out behind it.

use std::collections::VecDeque;
use std::mem;
use std::sync::Arc;

use xsync::atomic::{AtomicBool, Ordering::Relaxed};
use xsync::{Mutex, MutexGuard};

use super::flush::Join;
use super::{Engine, agenda};
use crate::request::Done;
use crate::{Error, Reply};

/// A request that starts when it is told whether the cache is plugged in.
type Start = Box<dyn FnOnce(bool) + Send>;

pub(super) struct Gate {
    state: Mutex<State>,
    /// The opposite of `shut`, for writes that are served inline. Written under the lock.
    open: AtomicBool,
    /// Lets one caller at a time shut the gate. Taken before any other lock.
    operator: Mutex<()>,
}

struct State {
    plugged_in: bool,
    shut: bool,
    /// Requests that have passed and not been answered.
    admitted: usize,
    held: VecDeque<Start>,
    /// Runs when `admitted` next reaches 0.
    when_drained: Option<Box<dyn FnOnce(()) + Send>>,
}

impl Gate {
    pub(super) fn new(plugged_in: bool) -> Self {
        let state = State {
            plugged_in,
            shut: false,
            admitted: 0,
            held: VecDeque::new(),
            when_drained: None,
        };
        Self {
            state: Mutex::new(state),
            open: AtomicBool::new(true),
            operator: Mutex::new(()),
        }
    }

    #[inline]
    pub(super) fn is_open(&self) -> bool {
        self.open.load(Relaxed)
    }

    pub(super) fn is_plugged_in(&self) -> bool {
        self.state.lock().plugged_in
    }

    /// Calls `start` now, or when the gate opens. The request must [`leave`](Self::leave).
    pub(super) fn pass(&self, start: impl FnOnce(bool) + Send + 'static) {
        let mut state = self.state.lock();
        if state.shut {
            return state.held.push_back(Box::new(start));
        }
        state.admitted += 1;
        let plugged_in = state.plugged_in;
        drop(state);
        start(plugged_in);
    }

    pub(super) fn leave(&self) {
        let mut state = self.state.lock();
        state.admitted -= 1;
        Self::check_drained(state);
    }

    fn check_drained(mut state: MutexGuard<'_, State>) {
        if state.admitted == 0
            && let Some(drained) = state.when_drained.take()
        {
            drop(state);
            agenda::defer(move || drained(()));
        }
    }

    /// Holds new requests, and calls `drained` when those that have passed have left.
    fn shut(&self, drained: Box<dyn FnOnce(()) + Send>) {
        let mut state = self.state.lock();
        state.shut = true;
        self.open.store(false, Relaxed);
        state.when_drained = Some(drained);
        Self::check_drained(state);
    }

    /// Opens the gate. What this returns starts the requests that were held.
    fn reopen(&self, plugged_in: bool) -> impl FnOnce() + use<> {
        let mut state = self.state.lock();
        state.plugged_in = plugged_in;
        state.shut = false;
        self.open.store(true, Relaxed);
        state.admitted += state.held.len();
        let held = mem::take(&mut state.held);
        move || held.into_iter().for_each(|start| start(plugged_in))
    }
}

impl Engine {
    pub(crate) fn is_plugged_in(&self) -> bool {
        self.gate.is_plugged_in()
    }

    pub(crate) fn plug_in(&self) {
        let operator = self.gate.operator.lock();
        if self.is_plugged_in() {
            return;
        }
        agenda::block_on(|drained| self.gate.shut(drained));
        let release = self.gate.reopen(true);
        drop(operator);
        agenda::defer(release);
    }

    pub(crate) fn plug_out(self: &Arc<Self>) -> Result<(), Error> {
        let operator = self.gate.operator.lock();
        if !self.is_plugged_in() {
            return Ok(());
        }
        // Most of the data is written while requests are still served.
        self.flush_and_wait()?;
        agenda::block_on(|drained| self.gate.shut(drained));
        let flushed = self.flush_and_wait();
        if flushed.is_ok() {
            self.discard();
        }
        let release = self.gate.reopen(flushed.is_err());
        drop(operator);
        agenda::defer(release);
        flushed
    }

    /// Lets every request end, flushes, and stops retrying. Nobody can submit any more.
    pub(crate) fn close(self: &Arc<Self>, done: Done) {
        let engine = self.clone();
        self.ledger.close();
        self.gate.shut(Box::new(move |()| engine.flush(None, done)));
    }

    fn flush_and_wait(self: &Arc<Self>) -> Result<(), Error> {
        let reply: Reply = agenda::block_on(|done| self.flush(None, done));
        reply.result.map(drop)
    }

    /// Empties a cache that is clean and has no task.
    fn discard(self: &Arc<Self>) {
        agenda::block_on(|done| {
            let join = Join::new(done);
            let residents = self.pool.residents();
            for handle in residents.iter().filter_map(|name| self.objects.find(name)) {
                let join = join.clone();
                self.post(&handle, move |object, env| {
                    object.machine.shed(true, env);
                    join.leave_after_job();
                });
            }
        });
        agenda::scope(|| while self.objects.evict() {});
    }
}
