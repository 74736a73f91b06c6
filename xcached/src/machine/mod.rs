//! The state machine of one object. It does no I/O, takes no lock and calls no user code: it is fed
//! tasks and completions, one at a time, and leaves [`Effect`]s for the engine to carry out.
//!
//! # Where a task is
//!
//! - **Blocked**, in order of arrival, behind a hold. It pins nothing.
//! - **Parked**, with its buckets pinned, until the transfers that it waits for return.
//!
//! Either means that a transfer or a hold is outstanding, which keeps the object alive and will run
//! the machine again.
//!
//! # Invariants
//!
//! 1. A cached read or write-back write takes effect in one step, once every bucket is ready. A
//!    forwarded write takes effect when its last transfer returns.
//! 2. Of two parked tasks that share a bucket, the later waits if one of them is forwarded and one
//!    of them writes. Only a read that finds all its bytes cached goes ahead.
//! 3. A task is forwarded only when its range has no DIRTY or WRITING bucket.
//! 4. One flush at most is in flight, and a bucket stays DIRTY or WRITING, and so keeps its frame,
//!    until a write of its latest bytes has succeeded.
//!
//! So the backend never has two transfers in flight for one byte unless both are reads, and may
//! complete them in any order.

mod buckets;
mod flush;
mod serve;
mod task;

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use self::buckets::Buckets;
pub(crate) use self::buckets::HOT;
use self::flush::Flushes;
pub(crate) use self::task::{HELD, Op, Task};
use crate::arena::{Arena, Frame};
use crate::backend::IoKind;
use crate::builder::Config;
use crate::request::Done;
use crate::state::BucketState::{Dirty, Valid, Writing};
use crate::state::ObjectState::{self, Deleting, Failed, Flushing, Invalidated, Ready};
use crate::stats::Tally;
use crate::{Error, Reply};

/// The most tasks parked on one object. It bounds pin counts, and the work of a completion.
const MAX_PARKED: usize = if xsync::MODEL { 3 } else { 256 };

/// A backend's failure, shared by all who are told of it.
pub(crate) type Failure = Arc<io::Error>;

/// Where frames come from.
pub(crate) trait FrameSource {
    /// Takes `count` frames, or none.
    fn claim(&self, count: usize) -> Option<Vec<Frame>>;
}

/// What a machine works with during one job, and what it leaves behind.
pub(crate) struct Env<'a> {
    pub(crate) config: &'a Config,
    pub(crate) arena: &'a Arena,
    pub(crate) frames: &'a dyn FrameSource,
    pub(crate) tally: Tally,
    pub(crate) freed: Vec<Frame>,
    pub(crate) effects: Vec<Effect>,
}

pub(crate) enum Effect {
    Reply(Done, Reply),
    /// Send this to the backend, and report back with [`Machine::complete`].
    Transfer(Transfer),
    /// Submit the task again with this many frames in its grant.
    Starved(Box<Task>, usize),
    /// Take the object out of the tables, before any later effect.
    Invalidate,
    /// The object is gone: look the task's name up again.
    Restart(Box<Task>),
}

/// What became of an object that was held to be replaced.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Verdict {
    Replaced,
    Untouched,
    /// A copy onto it failed, perhaps half way, so its clean buckets may not match the backend.
    InDoubt,
}

/// One backend request.
pub(crate) struct Transfer {
    pub(crate) kind: IoKind,
    pub(crate) bytes: Range<usize>,
    /// The task that it belongs to, or `None` for a flush's write.
    task: Option<u64>,
}

pub(crate) struct Machine {
    object: Object,
    #[expect(clippy::vec_box, reason = "tasks arrive and leave boxed")]
    parked: Vec<Box<Task>>,
    blocked: VecDeque<Box<Task>>,
    /// A hold is parked, or has been granted and not released.
    held: bool,
    next_task: u64,
}

/// What tasks work on.
struct Object {
    state: ObjectState,
    buckets: Buckets,
    /// The most bytes that the backend lets it hold.
    limit: usize,
    /// No byte past this is dirty, or has been since a parked size request was sent.
    dirty_end: usize,
    flushes: Flushes,
}

/// An object's buckets while they are lent to readers.
pub(crate) struct Lent {
    buckets: Buckets,
    limit: usize,
}

impl Lent {
    /// Serves a read if all its bytes are cached, and marked as used already.
    #[inline]
    pub(crate) fn read(&self, arena: &Arena, offset: usize, out: &mut [u8]) -> bool {
        let bytes = offset..offset + out.len();
        let hit = bytes.end <= self.limit && self.buckets.are_hot(self.buckets.covering(&bytes));
        if hit {
            self.buckets.read(arena, offset, out);
        }
        hit
    }
}

impl Machine {
    pub(crate) fn new(config: &Config, limit: usize) -> Self {
        let object = Object {
            state: Ready,
            buckets: Buckets::new(config.bucket_size),
            limit,
            dirty_end: 0,
            flushes: Flushes::default(),
        };
        Self {
            object,
            parked: Vec::new(),
            blocked: VecDeque::new(),
            held: false,
            next_task: 0,
        }
    }

    pub(crate) fn state(&self) -> ObjectState {
        self.object.state
    }

    /// The buckets that have a frame.
    pub(crate) fn claimed(&self) -> usize {
        self.object.buckets.claimed()
    }

    #[inline]
    pub(crate) fn dirty(&self) -> usize {
        self.object.buckets.count(Dirty)
    }

    /// The buckets that are newer than the backend.
    pub(crate) fn unwritten(&self) -> usize {
        self.dirty() + self.object.buckets.count(Writing)
    }

    /// Why the last flush to end failed, if it did.
    pub(crate) fn failure(&self) -> Option<&Failure> {
        self.object.flushes.failure.as_ref()
    }

    /// Whether [`flush`](Self::flush) would start one.
    pub(crate) fn wants_flush(&self) -> bool {
        self.object.state == Ready && self.may_flush()
    }

    /// A hold that is waiting for quiet stops new flushes, or it might wait for ever.
    fn may_flush(&self) -> bool {
        let hold_is_next = self.blocked.front().is_some_and(|task| task.is_hold());
        self.dirty() > 0 && !self.held && !hold_is_next
    }

    /// Starts to write the dirty buckets, if the object is READY.
    pub(crate) fn flush(&mut self, env: &mut Env<'_>) {
        if self.wants_flush() {
            self.object.start_flush(env);
        }
    }

    /// Starts to write the dirty buckets, if the object is FAILED.
    pub(crate) fn retry(&mut self, env: &mut Env<'_>) {
        if self.object.state == Failed && self.may_flush() {
            self.object.start_flush(env);
        }
    }

    /// Frees clean buckets: the cold ones, or with `force` all that are not pinned.
    pub(crate) fn shed(&mut self, force: bool, env: &mut Env<'_>) {
        self.object.buckets.shed(force, env);
    }

    /// Serves a read if all its bytes are cached.
    #[inline]
    pub(crate) fn read_hit(&mut self, arena: &Arena, offset: usize, out: &mut [u8]) -> bool {
        let hit = self.is_hit(&(offset..offset + out.len()));
        if hit {
            self.object.buckets.read(arena, offset, out);
        }
        hit
    }

    /// Gives up the buckets, straight after a [hit](Self::read_hit). The next call must be
    /// [`take_back`](Self::take_back).
    pub(crate) fn lend(&mut self) -> Lent {
        let (buckets, limit) = (self.object.buckets.take(), self.object.limit);
        Lent { buckets, limit }
    }

    pub(crate) fn take_back(&mut self, lent: Lent) {
        self.object.buckets = lent.buckets;
    }

    /// Serves a write-back write if all its buckets are cached and no task could be in its way.
    #[inline]
    pub(crate) fn write_hit(&mut self, offset: usize, data: &[u8], env: &mut Env<'_>) -> bool {
        let forwarding = self.parked.iter().any(|task| task.forwarded);
        let hit = !forwarding && self.is_hit(&(offset..offset + data.len()));
        if hit {
            self.object.write_back(offset, data, env);
        }
        hit
    }

    #[inline]
    fn is_hit(&mut self, bytes: &Range<usize>) -> bool {
        let buckets = &mut self.object.buckets;
        !self.held
            && self.blocked.is_empty()
            && bytes.end <= self.object.limit
            && buckets.touch(buckets.covering(bytes))
    }

    /// Takes a task, new or back from waiting for frames.
    pub(crate) fn submit(&mut self, mut task: Box<Task>, env: &mut Env<'_>) {
        if self.blocked.is_empty() && self.may_enter(&task) {
            self.enter(task, env);
        } else {
            env.freed.append(&mut task.grant);
            self.blocked.push_back(task);
        }
    }

    fn may_enter(&self, task: &Task) -> bool {
        if self.held {
            false
        } else if task.is_hold() {
            self.parked.is_empty() && self.object.state != Flushing
        } else {
            self.parked.len() < MAX_PARKED
        }
    }

    /// Claims the task's buckets and parks it, unless it can end or has to leave at once.
    fn enter(&mut self, mut task: Box<Task>, env: &mut Env<'_>) {
        if self.object.state == Invalidated {
            env.freed.append(&mut task.grant);
            return match task.op {
                Op::Flush | Op::Hold { .. } => reply(*task, env),
                _ => env.effects.push(Effect::Restart(task)),
            };
        }
        if task.bytes.end > self.object.limit {
            env.freed.append(&mut task.grant);
            let (end, limit) = (task.bytes.end as u64, self.object.limit as u64);
            task.error = Some(Error::OutOfRange { end, limit });
            return reply(*task, env);
        }
        if task.cached {
            let range = self.object.buckets.covering(&task.bytes);
            let missing = self.object.buckets.missing(range.clone());
            if missing > task.grant.len() {
                if !task.grant.is_empty() {
                    // It lost buckets while it waited. Enough for the whole range cannot fall short.
                    env.freed.append(&mut task.grant);
                    return env.effects.push(Effect::Starved(task, range.len()));
                }
                match env.frames.claim(missing) {
                    Some(frames) => task.grant = frames,
                    None => return env.effects.push(Effect::Starved(task, missing)),
                }
            }
            self.object.buckets.pin(range, &mut task.grant, env);
            env.freed.append(&mut task.grant);
        }
        self.held = task.is_hold();
        task.id = self.next_task;
        self.next_task += 1;
        self.parked.push(task);
        self.run_parked(self.parked.len() - 1, env);
    }

    /// Runs the parked tasks from `index` on, oldest first, and replies to those that end.
    fn run_parked(&mut self, mut index: usize, env: &mut Env<'_>) {
        while index < self.parked.len() {
            let (earlier, rest) = self.parked.split_at_mut(index);
            if !self.object.run(&mut rest[0], earlier, env) {
                index += 1;
                continue;
            }
            let task = self.parked.remove(index);
            if task.cached {
                let range = self.object.buckets.covering(&task.bytes);
                self.object.buckets.unpin(range, env);
            }
            self.held &= task.error.is_none();
            reply(*task, env);
        }
    }

    /// Lets every task go as far as it now can.
    fn advance(&mut self, env: &mut Env<'_>) {
        self.run_parked(0, env);
        while self
            .blocked
            .front()
            .is_some_and(|task| self.may_enter(task))
        {
            let task = self.blocked.pop_front().expect("it was just seen");
            self.enter(task, env);
        }
        if self.parked.is_empty() && self.unwritten() == 0 {
            self.object.dirty_end = 0;
        }
    }

    fn owner(parked: &mut [Box<Task>], id: u64) -> &mut Task {
        let found = parked.binary_search_by_key(&id, |task| task.id);
        &mut parked[found.expect("a task stays parked until its transfers return")]
    }

    /// A copy of the bytes for a write to the backend.
    ///
    /// A flush's copy may include writes that came after the flush began. They have left their
    /// buckets DIRTY, and will be written again.
    pub(crate) fn gather(&mut self, transfer: &Transfer, arena: &Arena) -> Vec<u8> {
        let bytes = &transfer.bytes;
        if let Some(id) = transfer.task {
            let task = Self::owner(&mut self.parked, id);
            return task.buffer[bytes.start - task.bytes.start..][..bytes.len()].to_vec();
        }
        let mut data = vec![0; bytes.len()];
        self.object.buckets.read(arena, bytes.start, &mut data);
        data
    }

    /// Takes the backend's answer to a transfer, with the buffer that it was given.
    pub(crate) fn complete(
        &mut self,
        transfer: &Transfer,
        result: Result<u64, Failure>,
        buffer: &[u8],
        env: &mut Env<'_>,
    ) {
        if let Some(id) = transfer.task {
            let task = Self::owner(&mut self.parked, id);
            self.object.transferred(task, transfer, result, buffer, env);
        } else if !self
            .object
            .flushed(transfer, result.err(), &mut self.parked, env)
        {
            return;
        }
        self.advance(env);
    }

    /// Ends a hold. The verdict matters only to an object that was to be replaced.
    pub(crate) fn release(&mut self, verdict: Verdict, env: &mut Env<'_>) {
        let object = &mut self.object;
        if object.state == Deleting && verdict == Verdict::Replaced {
            for index in object.buckets.all().rev() {
                if matches!(object.buckets.state(index), Valid | Dirty) {
                    object.buckets.invalidate(index, env);
                }
            }
            object.flushes.failure = None;
            env.tally.change(&mut object.state, Invalidated);
            env.effects.push(Effect::Invalidate);
        } else if object.state == Deleting {
            if verdict == Verdict::InDoubt {
                object.buckets.shed(true, env);
            }
            let prior = object.resting_state();
            env.tally.change(&mut object.state, prior);
        }
        self.held = false;
        self.advance(env);
    }
}

fn reply(task: Task, env: &mut Env<'_>) {
    let (done, reply) = task.finish(&mut env.tally);
    env.effects.push(Effect::Reply(done, reply));
}
