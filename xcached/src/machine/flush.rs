//! Writing an object's dirty buckets, one flush at a time.

use super::{Effect, Env, Failure, Object, Task, Transfer};
use crate::Error;
use crate::backend::IoKind;
use crate::state::BucketState::{Dirty, Valid, Writing};
use crate::state::ObjectState::{self, Failed, Flushing, Ready};

#[derive(Default)]
pub(super) struct Flushes {
    /// The number of the flush in flight, or of the last one.
    started: u64,
    /// Its writes that have not returned.
    pending: usize,
    /// The first of its writes to fail.
    error: Option<Failure>,
    /// Why the last flush to end failed, if it did.
    pub(super) failure: Option<Failure>,
}

impl Object {
    /// The state when no flush or delete is in flight.
    pub(super) fn resting_state(&self) -> ObjectState {
        if self.flushes.failure.is_some() {
            Failed
        } else {
            Ready
        }
    }

    /// Sends one write for each run of dirty buckets. There must be some, and no flush in flight.
    pub(super) fn start_flush(&mut self, env: &mut Env<'_>) {
        env.tally.change(&mut self.state, Flushing);
        self.flushes.started += 1;
        let mut rest = self.buckets.all();
        while self.buckets.count(Dirty) > 0 {
            let run = self.buckets.run(rest.clone(), Dirty, env.longest_run());
            let run = run.expect("the count is that of the table");
            rest.start = run.end;
            let bytes = self.stored_bytes(&run);
            self.buckets.shift(run, Dirty, Writing, env);
            self.flushes.pending += 1;
            let (kind, task) = (IoKind::Write, None);
            env.effects
                .push(Effect::Transfer(Transfer { kind, bytes, task }));
        }
    }

    /// Has `task` wait for a flush that covers every write so far. Some bucket must be unwritten.
    pub(super) fn await_flush(&mut self, task: &mut Task, env: &mut Env<'_>) {
        if task.flush.is_none() {
            // What is DIRTY now is not part of the flush in flight.
            task.flush = Some(self.flushes.started + u64::from(self.buckets.count(Dirty) > 0));
            task.wait(&mut env.tally);
        }
        if self.state != Flushing {
            self.start_flush(env);
        }
    }

    /// Settles the buckets of one of the flush's writes. Returns whether it was the last.
    pub(super) fn flushed(
        &mut self,
        transfer: &Transfer,
        error: Option<Failure>,
        parked: &mut [Box<Task>],
        env: &mut Env<'_>,
    ) -> bool {
        // A bucket that was written to meanwhile is DIRTY again, and stays so.
        let to = if error.is_none() { Valid } else { Dirty };
        self.buckets
            .shift(self.buckets.covering(&transfer.bytes), Writing, to, env);
        self.flushes.error = self.flushes.error.take().or(error);
        self.flushes.pending -= 1;
        if self.flushes.pending > 0 {
            return false;
        }
        self.flushes.failure = self.flushes.error.take();
        let resting = self.resting_state();
        env.tally.change(&mut self.state, resting);
        for task in parked {
            if task
                .flush
                .take_if(|number| *number == self.flushes.started)
                .is_some()
            {
                task.error = self.flushes.failure.clone().map(Error::Backend);
                task.sent = !task.forwarded;
            }
        }
        true
    }
}
