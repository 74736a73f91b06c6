//! A request on one object, as the state machine sees it.

use std::ops::Range;
use std::sync::Arc;

use crate::arena::Frame;
use crate::request::Done;
use crate::state::RequestState::{self, Accepted, Failed, Reading, Served, Writing};
use crate::stats::{Event, Tally};
use crate::{Error, Reply};

/// What a hold answers when the object is now the caller's alone. It answers 0 if the object has
/// been invalidated, and the caller must look the name up again.
pub(crate) const HELD: u64 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Op {
    Read,
    Write,
    Zero {
        release: bool,
    },
    Flush,
    Size,
    /// Takes the object for a delete or a copy. If it is not to be replaced it is flushed first.
    Hold {
        replace: bool,
    },
}

pub(crate) struct Task {
    pub(crate) name: Arc<str>,
    pub(crate) op: Op,
    /// Empty if the operation has no range.
    pub(crate) bytes: Range<usize>,
    pub(crate) buffer: Vec<u8>,
    /// It claims and pins the buckets of its range.
    pub(crate) cached: bool,
    /// It goes to the backend as it is. A write-through write is both cached and forwarded.
    pub(crate) forwarded: bool,
    /// Frames that it has waited for, and carries to its object.
    pub(crate) grant: Vec<Frame>,
    pub(crate) error: Option<Error>,
    pub(super) id: u64,
    pub(super) state: RequestState,
    /// Its own transfers in flight.
    pub(super) pending: usize,
    /// It has been forwarded, or the flush that it waited for has ended.
    pub(super) sent: bool,
    /// The number of the flush that it is waiting for.
    pub(super) flush: Option<u64>,
    pub(super) value: u64,
    done: Done,
}

impl Task {
    /// A task with no range.
    pub(crate) fn new(name: Arc<str>, op: Op, done: Done) -> Box<Self> {
        Box::new(Self {
            name,
            op,
            bytes: 0..0,
            buffer: Vec::new(),
            cached: false,
            forwarded: op == Op::Size,
            grant: Vec::new(),
            error: None,
            id: 0,
            state: Accepted,
            pending: 0,
            sent: false,
            flush: None,
            value: 0,
            done,
        })
    }

    pub(super) fn writes(&self) -> bool {
        matches!(self.op, Op::Write | Op::Zero { .. })
    }

    pub(super) fn is_hold(&self) -> bool {
        matches!(self.op, Op::Hold { .. })
    }

    /// Notes that it has started backend I/O.
    pub(super) fn begin_io(&mut self, tally: &mut Tally) {
        let reads = matches!(self.op, Op::Read | Op::Size);
        tally.change(&mut self.state, if reads { Reading } else { Writing });
    }

    /// Notes that it is waiting for backend I/O that is not its own.
    pub(super) fn wait(&mut self, tally: &mut Tally) {
        if self.state == Accepted {
            self.begin_io(tally);
        }
    }

    /// Ends the task. What this returns sends the reply.
    pub(crate) fn finish(mut self, tally: &mut Tally) -> (Done, Reply) {
        let result = match self.error {
            Some(error) => Err(error),
            None => Ok(self.value + self.bytes.len() as u64),
        };
        match (&result, self.op, self.state) {
            (Ok(_), Op::Read, Accepted) => tally.event(Event::ReadHit),
            (Ok(_), Op::Read, _) => tally.event(Event::ReadMiss),
            (Ok(_), Op::Write, Accepted) => tally.event(Event::WriteHit),
            (Ok(_), Op::Write, _) => tally.event(Event::WriteMiss),
            _ => {}
        }
        tally.change(
            &mut self.state,
            if result.is_ok() { Served } else { Failed },
        );
        (
            self.done,
            Reply {
                result,
                buffer: self.buffer,
            },
        )
    }
}
