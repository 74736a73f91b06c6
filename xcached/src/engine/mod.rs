//! Everything around the state machines: finding objects, running their jobs, sharing out frames and
//! backend slots, and carrying out their effects. It has no thread, except to retry failed flushes.
//!
//! ```text
//! request -> gate -> node queue -> object's work queue -> frame queue (and back)
//!                                    |            ^
//!                                    v            |
//!                                  slot queue -> backend
//! ```
//!
//! # Locks
//!
//! The gate, the pool, the ledger and each stripe of [leases](lease) have one. They may be taken in
//! an object's job, never one inside another, and no other code is called under them. A hit takes
//! only its thread's stripe.
//!
//! # Why nothing waits for ever
//!
//! A slot's holder waits only for the backend. A task that has frames waits only for slots, for
//! earlier tasks and for flushes, which need only slots. A hold waits only for those, or for a hold
//! on a later name. A task that waits for frames has none, and one that waits for a node has nothing.
//!
//! Every method that may drop a handle or defer a step is called inside an [`agenda::scope`].

mod admission;
pub(crate) mod agenda;
mod flush;
mod gate;
mod lease;
mod object;
mod pool;
mod replace;
mod roster;
mod transfer;

use std::sync::{Arc, Weak};

use xcache::RefCache;
use xwaitq::WaitQueue;

use self::admission::NodeWaiter;
use self::flush::Ledger;
use self::gate::Gate;
use self::lease::Leases;
use self::object::{Node, ObjectHooks};
use self::pool::Pool;
use self::replace::Replacement;
use self::transfer::{SlotQueue, Slots};
use crate::arena::Arena;
use crate::backend::Backend;
use crate::builder::Config;
use crate::machine::{Op, Task};
use crate::request::{Done, Kind};
use crate::state::RequestState;
use crate::stats::{Counters, Tally};
use crate::{BuildError, Error, MAX_NAME_LEN, Reply, Request, Stats, WritePolicy};

type Name = Arc<str>;
type Handle = xcache::refcache::Handle<Name, Node>;

pub(crate) struct Engine {
    pub(crate) config: Config,
    objects: RefCache<Name, Node>,
    node_waiters: WaitQueue<(), NodeWaiter>,
    leases: Leases,
    arena: Arena,
    pool: Pool,
    ledger: Ledger,
    slots: SlotQueue,
    gate: Gate,
    counters: Counters,
    backend: Box<dyn Backend>,
}

impl Engine {
    pub(crate) fn new(config: Config, backend: Box<dyn Backend>) -> Result<Arc<Self>, BuildError> {
        let arena = Arena::new(config.buckets, config.bucket_size);
        let (arena, frames) = arena.map_err(|_| BuildError::OutOfMemory)?;
        let hooks = Arc::new(ObjectHooks::default());
        let objects = RefCache::builder(config.max_objects)
            .hooks(hooks.clone())
            .build()
            .map_err(|_| BuildError::OutOfMemory)?;
        Ok(Arc::new_cyclic(|engine: &Weak<Self>| {
            hooks.attach(engine.clone());
            Self {
                config,
                objects,
                node_waiters: WaitQueue::new(()),
                leases: Leases::new(),
                arena,
                pool: Pool::new(frames),
                ledger: Ledger::new(),
                slots: SlotQueue::new(Slots::new(config.max_in_flight)),
                gate: Gate::new(config.plugged_in),
                counters: Counters::new(),
                backend,
            }
        }))
    }

    pub(crate) fn stats(&self) -> Stats {
        self.counters
            .snapshot(self.config.buckets, self.is_plugged_in())
    }

    /// Runs `step` once this thread has left the job, hook or waiter that it is in.
    fn later(self: &Arc<Self>, step: impl FnOnce(&Arc<Self>) + 'static) {
        let engine = self.clone();
        agenda::defer(move || step(&engine));
    }

    fn new_task(&self, name: Name, op: Op, done: Done) -> Box<Task> {
        self.counters
            .transition(None, Some(RequestState::Accepted.into()));
        Task::new(name, op, done)
    }

    /// Ends a task that is not with an object.
    fn finish(&self, task: Task) {
        let mut tally = Tally::new();
        let (done, reply) = task.finish(&mut tally);
        self.counters.absorb(&tally);
        agenda::defer(move || done(reply));
    }

    fn fail(&self, mut task: Task, error: Error) {
        task.error = Some(error);
        self.finish(task);
    }

    /// Takes a request that was not served inline.
    pub(crate) fn submit(self: &Arc<Self>, request: Request<'_>, done: Done) {
        let Request {
            kind,
            buffer,
            durable,
        } = request;
        let kind = kind.try_map(|name| match name.len() {
            1..=MAX_NAME_LEN => Ok(Name::from(name)),
            len => Err(Error::NameLength { len }),
        });
        let kind = match kind {
            Ok(kind) => kind,
            Err(error) => {
                return agenda::defer(|| {
                    done(Reply {
                        result: Err(error),
                        buffer,
                    })
                });
            }
        };
        let engine = self.clone();
        let mut done: Done = Box::new(move |reply| {
            engine.gate.leave();
            drop(engine);
            done(reply);
        });
        if let Kind::Write { name, .. } | Kind::Zero { name, .. } | Kind::Replace { name, .. } =
            &kind
            && durable
        {
            done = self.flush_before(name.clone(), done);
        }
        let engine = self.clone();
        agenda::scope(|| {
            self.gate
                .pass(move |plugged_in| engine.dispatch(kind, buffer, plugged_in, done));
        });
    }

    /// Holds back a successful reply until `name` has been flushed.
    fn flush_before(self: &Arc<Self>, name: Name, done: Done) -> Done {
        let engine = self.clone();
        Box::new(move |mut reply| {
            if reply.result.is_err() {
                return done(reply);
            }
            let then = move |flushed: Reply| {
                reply.result = flushed.result.and(reply.result);
                done(reply);
            };
            engine.flush(Some(name), Box::new(then));
        })
    }

    fn dispatch(self: &Arc<Self>, kind: Kind<Name>, buffer: Vec<u8>, plugged_in: bool, done: Done) {
        let (name, op, offset, len) = match kind {
            Kind::Read { name, offset } => (name, Op::Read, offset, buffer.len() as u64),
            Kind::Write { name, offset } => (name, Op::Write, offset, buffer.len() as u64),
            Kind::Zero {
                name,
                offset,
                len,
                release,
            } => (name, Op::Zero { release }, offset, len),
            Kind::Size(name) => return self.admit(self.new_task(name, Op::Size, done)),
            Kind::Flush(name) => return self.flush(name, done),
            Kind::Replace { name, source } if source.as_ref() == Some(&name) => {
                return agenda::defer(|| done(Reply::bare(Ok(0))));
            }
            Kind::Replace { name, source } => {
                let replacement = Replacement { name, source, done };
                return self.wait_for_node(NodeWaiter::Replacement(replacement));
            }
        };
        let config = &self.config;
        let mut task = self.new_task(name, op, done);
        task.buffer = buffer;
        let (end, limit) = (offset.saturating_add(len), config.object_size as u64);
        if end > limit {
            return self.fail(*task, Error::OutOfRange { end, limit });
        }
        if len == 0 {
            return self.finish(*task);
        }
        task.bytes = offset as usize..end as usize;
        // A request that is larger than the pool goes past it whole, which keeps it atomic.
        let buckets =
            task.bytes.end.div_ceil(config.bucket_size) - task.bytes.start / config.bucket_size;
        task.cached = plugged_in && matches!(op, Op::Read | Op::Write) && buckets <= config.buckets;
        task.forwarded =
            !task.cached || (op == Op::Write && config.policy == WritePolicy::WriteThrough);
        self.admit(task);
    }
}
