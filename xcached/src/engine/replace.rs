//! Deleting an object, or replacing it with a copy of another.
//!
//! Both hold their objects, ask the backend, and release them. A copy gets both entries before it
//! holds either, so it never waits for a node while others wait for it, and it holds them in order
//! of name, so two copies cannot wait for each other.

use std::sync::Arc;

use super::admission::NodeWaiter;
use super::flush::Join;
use super::{Engine, Handle, Name, agenda};
use crate::backend::{Io, IoKind};
use crate::machine::{HELD, Op, Verdict};
use crate::request::Done;
use crate::{Error, Reply};

pub(super) struct Replacement {
    pub(super) name: Name,
    /// What to copy from, which is not `name`. `None` deletes.
    pub(super) source: Option<Name>,
    pub(super) done: Done,
}

impl Replacement {
    pub(super) fn names(&self) -> impl Iterator<Item = &Name> {
        std::iter::once(&self.name).chain(&self.source)
    }

    pub(super) fn fail(self, error: Error) {
        agenda::defer(move || (self.done)(Reply::bare(Err(error))));
    }

    /// Starts, given the entries for [`names`](Self::names).
    pub(super) fn start(self, engine: &Arc<Engine>, mut handles: Vec<Handle>) {
        handles.sort_by(|a, b| a.key().cmp(b.key()));
        self.hold(engine, handles, 0);
    }

    /// Goes on, the first `held` of `handles` being held.
    fn hold(self, engine: &Arc<Engine>, mut handles: Vec<Handle>, held: usize) {
        let Some(next) = handles.get(held).cloned() else {
            return self.forward(engine, handles);
        };
        let op = Op::Hold {
            replace: *next.key() == self.name,
        };
        let owner = engine.clone();
        let then = move |reply: Reply| {
            if matches!(reply.result, Ok(HELD)) {
                return self.hold(&owner, handles, held + 1);
            }
            handles.truncate(held);
            owner
                .clone()
                .release(handles, Verdict::Untouched, move || match reply.result {
                    Ok(_) => owner.wait_for_node(NodeWaiter::Replacement(self)),
                    Err(error) => self.fail(error),
                });
        };
        engine.submit_task(
            &next,
            engine.new_task(next.key().clone(), op, Box::new(then)),
        );
    }

    fn forward(self, engine: &Arc<Engine>, handles: Vec<Handle>) {
        let object_size = engine.config.object_size as u64;
        let io = |kind| Io::new(kind, self.name, object_size);
        let (io, failed) = match self.source {
            Some(source) => (io(IoKind::Copy).with_source(source), Verdict::InDoubt),
            None => (io(IoKind::Delete), Verdict::Untouched),
        };
        let owner = engine.clone();
        engine.send(io, move |result| {
            let verdict = if result.is_ok() {
                Verdict::Replaced
            } else {
                failed
            };
            owner.release(handles, verdict, move || {
                (self.done)(Reply::bare(result.map(|_| 0).map_err(Error::Backend)));
            });
        });
    }
}

impl Engine {
    /// Ends the holds on `handles`, and calls `then` when they have ended.
    fn release(
        self: &Arc<Self>,
        handles: Vec<Handle>,
        verdict: Verdict,
        then: impl FnOnce() + Send + 'static,
    ) {
        let join = Join::new(|_| then());
        for handle in handles {
            let join = join.clone();
            self.post(&handle, move |object, env| {
                object.machine.release(verdict, env);
                join.leave_after_job();
            });
        }
    }
}
