//! An object as an entry of the `RefCache`: its work queue, its hooks, and the end of each job.
//!
//! Whoever posts a job holds a handle until the post returns, and every transfer and hold owns one.
//! So an object whose count reaches 0 has no job, no task and no I/O.

use std::sync::{Arc, Weak};

use xcache::refcache::{Entry, Hooks};
use xsync::atomic::{AtomicBool, Ordering::Relaxed};
use xworkq::WorkQueue;

use super::lease::Tenant;
use super::pool::Waiter;
use super::roster::Place;
use super::{Engine, Handle, Name, agenda};
use crate::WritePolicy;
use crate::machine::{Effect, Env, Machine, Task};
use crate::stats::{Event, Tally};

/// How often a hit looks at a busy object before it queues. It covers a copy of about 256 KiB.
const HIT_SPINS: usize = if xsync::MODEL { 0 } else { 1024 };

type Job = Box<dyn FnOnce(&mut Object, &mut Env<'_>) + Send>;

/// A hit on the queue writes the entry's reference count, the queue's word and its state. The count
/// lies just before this, so the three share a cache line.
#[repr(C)]
pub(crate) struct Node {
    queue: WorkQueue<Tenant, Job>,
    /// Whether a bucket is unwritten, for `on_finalize`. It is written by the holder of a handle,
    /// and the reference count orders that before the hook.
    unwritten: AtomicBool,
    /// Whether the buckets are lent, likewise.
    pub(super) lent: AtomicBool,
    /// Brings an entry to 128 bytes, which keeps the next one off this one's line.
    _padding: [u64; 8],
}

pub(super) struct Object {
    pub(super) machine: Machine,
    pub(super) listing: Listing,
}

/// What the rest of the cache was last told about an object.
#[derive(Default)]
pub(super) struct Listing {
    pub(super) resident: Place,
    pub(super) unwritten: Place,
    pub(super) flushable: Place,
    pub(super) failed: Place,
    pub(super) dirty: usize,
    pub(super) stuck: usize,
}

impl Node {
    pub(super) fn new(machine: Machine) -> Self {
        let listing = Listing::default();
        Self {
            queue: WorkQueue::new(Tenant::new(Object { machine, listing })),
            unwritten: AtomicBool::new(false),
            lent: AtomicBool::new(false),
            _padding: [0; 8],
        }
    }
}

/// The hooks do nothing once the engine is being dropped.
#[derive(Default)]
#[allow(clippy::disallowed_types, reason = "set before the cache is shared")]
pub(super) struct ObjectHooks(std::sync::OnceLock<Weak<Engine>>);

impl ObjectHooks {
    pub(super) fn attach(&self, engine: Weak<Engine>) {
        self.0.get_or_init(|| engine);
    }

    fn engine(&self) -> Option<Arc<Engine>> {
        self.0.get()?.upgrade()
    }
}

impl Hooks<Name, Node> for ObjectHooks {
    fn post_evict(&self, _: Entry<'_, Name, Node>) -> bool {
        true
    }

    /// Keeps an evicted object findable until its leases are back and its data is written. The
    /// flush's transfers own handles, and dropping the last of them brings us back here.
    fn on_finalize(&self, entry: Entry<'_, Name, Node>) {
        if entry.value().lent.load(Relaxed)
            && let Some(engine) = self.engine()
        {
            let handle = entry.handle();
            agenda::defer(move || {
                // Any job recalls the leases. The eviction policy saw none of their hits, so the
                // object gets another lap in which to show that it is in use.
                engine.post(&handle, |_, _| ());
                engine.objects.get_or_reinsert(handle.key());
            });
        } else if entry.value().unwritten.load(Relaxed)
            && let Some(engine) = self.engine()
        {
            let handle = entry.handle();
            agenda::defer(move || engine.post(&handle, |object, env| object.machine.flush(env)));
        }
    }

    fn on_put(&self, name: &Name, node: &mut Node) {
        let Some(engine) = self.engine() else {
            return;
        };
        let Object { machine, listing } = node.queue.get_mut().departed();
        assert_eq!(machine.unwritten(), 0, "an object left with unwritten data");
        let mut env = engine.env();
        machine.shed(true, &mut env);
        env.tally.transition(Some(machine.state().into()), None);
        engine.counters.absorb(&env.tally);
        engine.pool.set_resident(&mut listing.resident, false, name);
        engine.free_frames(&mut env.freed);
    }

    fn on_free(&self) {
        if let Some(engine) = self.engine() {
            engine.later(Engine::wake_node_waiters);
        }
    }
}

impl Engine {
    #[inline]
    fn env(&self) -> Env<'_> {
        Env {
            config: &self.config,
            arena: &self.arena,
            frames: &self.pool,
            tally: Tally::new(),
            freed: Vec::new(),
            effects: Vec::new(),
        }
    }

    /// Runs `job` on the object's queue: now, or on the thread that is running the queue.
    pub(super) fn post(
        self: &Arc<Self>,
        handle: &Handle,
        job: impl FnOnce(&mut Object, &mut Env<'_>) + Send + 'static,
    ) {
        let job: Job = Box::new(job);
        handle
            .queue
            .submit_with(job, |tenant, job| self.run_job(handle, tenant, job));
    }

    pub(super) fn submit_task(self: &Arc<Self>, handle: &Handle, task: Box<Task>) {
        self.post(handle, |object, env| object.machine.submit(task, env));
    }

    fn run_job(self: &Arc<Self>, handle: &Handle, tenant: &mut Tenant, job: Job) {
        let (object, mut env) = (tenant.object(self, handle), self.env());
        job(object, &mut env);
        self.settle(handle, object, &mut env);
    }

    /// Tells the rest of the cache what a job has changed, and only then lets its replies go: a
    /// flush must be able to find every write that has been acknowledged.
    fn settle(self: &Arc<Self>, handle: &Handle, object: &mut Object, env: &mut Env<'_>) {
        let Object { machine, listing } = object;
        let list = |machine: &Machine, place: &mut Place| {
            self.pool
                .set_resident(place, machine.claimed() > 0, handle.key());
        };
        list(machine, &mut listing.resident);
        if self.pool.is_under_pressure() {
            machine.shed(true, env);
            machine.flush(env);
            list(machine, &mut listing.resident);
        }
        let unwritten = machine.unwritten() > 0;
        if unwritten != listing.unwritten.is_some() {
            handle.unwritten.store(unwritten, Relaxed);
        }
        self.counters.absorb(&env.tally);
        self.update_ledger(handle, machine, listing);
        self.free_frames(&mut env.freed);
        for effect in env.effects.drain(..) {
            match effect {
                Effect::Reply(done, reply) => agenda::defer(move || done(reply)),
                Effect::Transfer(transfer) => self.transfer(handle.clone(), transfer),
                Effect::Starved(task, frames) => {
                    let object = handle.clone();
                    self.wait_for_frames(Waiter {
                        object,
                        task,
                        frames,
                    });
                }
                Effect::Invalidate => _ = self.objects.invalidate_entry(handle),
                Effect::Restart(task) => self.later(|engine| engine.admit(task)),
            }
        }
    }

    /// Whether a range has bytes, and lies in an object.
    #[inline]
    fn may_hit(&self, offset: u64, len: usize) -> bool {
        len > 0 && offset.saturating_add(len as u64) <= self.config.object_size as u64
    }

    /// Runs `serve` on a cached object as soon as its queue is idle, unless that takes too long.
    #[inline]
    fn try_hit(
        self: &Arc<Self>,
        name: &str,
        mut serve: impl FnMut(&Handle, &mut Tenant) -> bool,
    ) -> bool {
        agenda::scope(|| {
            let Some(handle) = &self.objects.get(name) else {
                return false;
            };
            let mut spins = 0;
            loop {
                let others = |tenant: &mut Tenant, job| self.run_job(handle, tenant, job);
                if let Some(hit) = handle
                    .queue
                    .try_run_with(|tenant| serve(handle, tenant), others)
                {
                    return hit;
                }
                loop {
                    if spins == HIT_SPINS {
                        return false;
                    }
                    spins += 1;
                    xsync::hint::spin_loop();
                    if handle.queue.is_idle() {
                        break;
                    }
                }
            }
        })
    }

    /// Serves a read that needs no task. It need not pass the gate, because plugging out empties
    /// the cache before it lets any write through.
    pub(crate) fn try_read(self: &Arc<Self>, name: &str, offset: u64, out: &mut [u8]) -> bool {
        if !self.may_hit(offset, out.len()) {
            return false;
        }
        let offset = offset as usize;
        let hit = self.leases.read(&self.arena, name, offset, out)
            || self.try_hit(name, |handle, tenant| {
                tenant.read(self, handle, offset, out)
            });
        if hit {
            self.counters.add(Event::InlineRead, 1);
        }
        hit
    }

    /// Serves a write-back write that needs no task.
    ///
    /// It is not counted at the gate, so it takes only an object that is already listed as
    /// unwritten. The last flush of plugging out visits each of those after shutting the gate: this
    /// write either comes before that visit, or sees the gate shut.
    pub(crate) fn try_write(self: &Arc<Self>, name: &str, offset: u64, data: &[u8]) -> bool {
        if self.config.policy != WritePolicy::WriteBack || !self.may_hit(offset, data.len()) {
            return false;
        }
        self.try_hit(name, |handle, tenant| {
            let object = tenant.object(self, handle);
            if object.listing.unwritten.is_none() || !self.gate.is_open() {
                return false;
            }
            let mut env = self.env();
            if !object.machine.write_hit(offset as usize, data, &mut env) {
                return false;
            }
            env.tally.event(Event::InlineWrite);
            if object.machine.dirty() == object.listing.dirty {
                self.counters.absorb(&env.tally);
            } else {
                self.settle(handle, object, &mut env);
            }
            true
        })
    }
}
