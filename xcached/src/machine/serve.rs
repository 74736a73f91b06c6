//! What each kind of task does when it runs, and when one of its transfers returns.

use std::ops::Range;

use super::buckets::is_readable;
use super::{Effect, Env, Failure, HELD, Object, Op, Task, Transfer};
use crate::Error;
use crate::backend::IoKind;
use crate::state::BucketState::{Dirty, Invalid, Loading, Valid, Writing};
use crate::state::ObjectState::Deleting;
use crate::state::RequestState::Accepted;

impl Env<'_> {
    /// The most buckets in one transfer.
    pub(super) fn longest_run(&self) -> usize {
        self.config.max_request_size / self.config.bucket_size
    }

    fn send(&mut self, task: &mut Task, kind: IoKind, bytes: Range<usize>) {
        if task.pending == 0 {
            task.begin_io(&mut self.tally);
        }
        task.pending += 1;
        let task = Some(task.id);
        self.effects
            .push(Effect::Transfer(Transfer { kind, bytes, task }));
    }
}

impl Object {
    /// The bytes of some buckets that the backend has: the last bucket may reach past its end.
    pub(super) fn stored_bytes(&self, buckets: &Range<usize>) -> Range<usize> {
        let bytes = self.buckets.bytes(buckets);
        bytes.start..bytes.end.min(self.limit)
    }

    /// Takes a parked task as far as it can go. Returns whether it has ended.
    pub(super) fn run(
        &mut self,
        task: &mut Task,
        earlier: &[Box<Task>],
        env: &mut Env<'_>,
    ) -> bool {
        if task.pending > 0 {
            return false;
        }
        if task.forwarded && task.sent {
            self.end_forwarded(task, env);
            return true;
        }
        if task.error.is_some() {
            return true;
        }
        match task.op {
            Op::Flush => self.run_flush(task, env),
            Op::Hold { replace } => self.run_hold(task, replace, env),
            Op::Read if task.cached => self.run_read(task, earlier, env),
            Op::Write if !task.forwarded => self.run_write(task, earlier, env),
            Op::Read => self.forward(task, IoKind::Read, earlier, env),
            Op::Write => self.forward(task, IoKind::Write, earlier, env),
            Op::Zero { release: false } => self.forward(task, IoKind::WriteZeros, earlier, env),
            Op::Zero { release: true } => self.forward(task, IoKind::Trim, earlier, env),
            Op::Size => self.forward(task, IoKind::Size, earlier, env),
        }
    }

    /// Whether `task` has to wait for one that was parked before it.
    fn is_behind(&self, task: &Task, earlier: &[Box<Task>]) -> bool {
        let ours = self.buckets.covering(&task.bytes);
        earlier.iter().any(|other| {
            (task.forwarded || other.forwarded) && (task.writes() || other.writes()) && {
                let theirs = self.buckets.covering(&other.bytes);
                ours.start < theirs.end && theirs.start < ours.end
            }
        })
    }

    fn run_flush(&mut self, task: &mut Task, env: &mut Env<'_>) -> bool {
        let done = task.sent || self.buckets.count(Dirty) + self.buckets.count(Writing) == 0;
        if !done {
            self.await_flush(task, env);
        }
        done
    }

    fn run_hold(&mut self, task: &mut Task, replace: bool, env: &mut Env<'_>) -> bool {
        if replace {
            env.tally.change(&mut self.state, Deleting);
        } else if !self.run_flush(task, env) {
            return false;
        }
        task.value = HELD;
        true
    }

    fn run_read(&mut self, task: &mut Task, earlier: &[Box<Task>], env: &mut Env<'_>) -> bool {
        let range = self.buckets.covering(&task.bytes);
        if !self.buckets.any(range.clone(), |state| !is_readable(state)) {
            if task.state == Accepted {
                self.buckets.touch(range);
            }
            self.buckets
                .read(env.arena, task.bytes.start, &mut task.buffer);
            return true;
        }
        if !self.is_behind(task, earlier) {
            self.load(task, range, env);
        }
        task.wait(&mut env.tally);
        false
    }

    fn run_write(&mut self, task: &mut Task, earlier: &[Box<Task>], env: &mut Env<'_>) -> bool {
        let range = self.buckets.covering(&task.bytes);
        if !self.is_behind(task, earlier) {
            // A bucket is never half valid: an edge that the write covers in part is loaded first.
            let whole = self.buckets.bytes(&range);
            if whole.start < task.bytes.start {
                self.load(task, range.start..range.start + 1, env);
            }
            if whole.end > task.bytes.end {
                self.load(task, range.end - 1..range.end, env);
            }
            if !self.buckets.any(range, |state| state == Loading) {
                self.write_back(task.bytes.start, &task.buffer, env);
                return true;
            }
        }
        task.wait(&mut env.tally);
        false
    }

    /// Copies a write into buckets that are readable or that it covers whole.
    #[inline]
    pub(super) fn write_back(&mut self, offset: usize, data: &[u8], env: &mut Env<'_>) {
        let bytes = offset..offset + data.len();
        let range = self.buckets.covering(&bytes);
        self.buckets.write(env.arena, bytes, Some(data));
        let end = self.stored_bytes(&range).end;
        // Here and below, writing only on a change keeps the lines shared between cores.
        if end > self.dirty_end {
            self.dirty_end = end;
        }
        for index in range {
            if self.buckets.state(index) == Dirty {
                env.tally.transition(Some(Dirty.into()), Some(Dirty.into()));
            } else {
                self.buckets.set(index, Dirty, env);
            }
        }
    }

    /// Sends one read for each run of INVALID buckets in `range`.
    fn load(&mut self, task: &mut Task, mut range: Range<usize>, env: &mut Env<'_>) {
        while let Some(run) = self.buckets.run(range.clone(), Invalid, env.longest_run()) {
            range.start = run.end;
            env.send(task, IoKind::Read, self.stored_bytes(&run));
            self.buckets.shift(run, Invalid, Loading, env);
        }
    }

    /// Sends the task to the backend once nothing is in its way. It never ends here.
    fn forward(
        &mut self,
        task: &mut Task,
        kind: IoKind,
        earlier: &[Box<Task>],
        env: &mut Env<'_>,
    ) -> bool {
        let range = self.buckets.covering(&task.bytes);
        if self.is_behind(task, earlier) {
            task.wait(&mut env.tally);
        } else if self
            .buckets
            .any(range, |state| matches!(state, Dirty | Writing))
        {
            self.await_flush(task, env);
        } else {
            task.flush = None;
            task.sent = true;
            let (bytes, longest) = (task.bytes.clone(), env.config.max_request_size);
            if matches!(kind, IoKind::Read | IoKind::Write) {
                for start in bytes.clone().step_by(longest) {
                    env.send(task, kind, start..bytes.end.min(start + longest));
                }
            } else {
                env.send(task, kind, bytes);
            }
        }
        false
    }

    /// Settles what one of a task's transfers was for, whatever became of its siblings.
    pub(super) fn transferred(
        &mut self,
        task: &mut Task,
        transfer: &Transfer,
        result: Result<u64, Failure>,
        buffer: &[u8],
        env: &mut Env<'_>,
    ) {
        task.pending -= 1;
        let bytes = transfer.bytes.clone();
        if !task.forwarded {
            let range = self.buckets.covering(&bytes);
            if result.is_ok() {
                self.buckets.write(env.arena, bytes, Some(buffer));
            }
            let to = if result.is_ok() { Valid } else { Invalid };
            self.buckets.shift(range, Loading, to, env);
        } else if result.is_ok() && task.op == Op::Read {
            task.buffer[bytes.start - task.bytes.start..][..bytes.len()].copy_from_slice(buffer);
        }
        match result {
            Ok(size) if task.op == Op::Size => task.value = size.max(self.dirty_end as u64),
            Ok(_) => {}
            Err(failure) => _ = task.error.get_or_insert(Error::Backend(failure)),
        }
    }

    /// Brings the buckets in line with a forwarded write that has returned.
    fn end_forwarded(&mut self, task: &Task, env: &mut Env<'_>) {
        if !task.writes() {
            return;
        }
        for index in self.buckets.covering(&task.bytes) {
            let state = self.buckets.state(index);
            let whole = self.stored_bytes(&(index..index + 1));
            let part = whole.start.max(task.bytes.start)..whole.end.min(task.bytes.end);
            if task.error.is_some() {
                // The backend may have the old bytes, the new ones or a mixture.
                if state == Valid {
                    self.buckets.invalidate(index, env);
                }
            } else if state == Valid || (task.cached && part == whole) {
                let data =
                    (task.op == Op::Write).then(|| &task.buffer[part.start - task.bytes.start..]);
                self.buckets.write(env.arena, part, data);
                self.buckets.set(index, Valid, env);
            }
        }
    }
}
