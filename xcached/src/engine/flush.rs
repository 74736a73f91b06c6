//! Which objects have unwritten data, and the three things that flush them all over the cache: a
//! client, the dirty threshold and the retry timer.

use std::sync::{Arc, Weak};
use std::time::Duration;

use xsync::Mutex;
use xsync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::object::Listing;
use super::roster::Roster;
use super::{Engine, Handle, Name, agenda};
use crate::backend::{Io, IoKind};
use crate::machine::{Machine, Op};
use crate::request::Done;
use crate::{Error, Reply};

const FIRST_RETRY: Duration = Duration::from_millis(10);
const SLOWEST_RETRY: Duration = Duration::from_secs(1);

pub(super) struct Ledger {
    lists: Mutex<Lists>,
    /// The DIRTY buckets of all objects.
    dirty: AtomicUsize,
}

struct Lists {
    /// Objects with DIRTY or WRITING buckets. They are listed by name, so that eviction can still
    /// bring their count to 0.
    unwritten: Roster<Name>,
    /// Those of them that could start a flush now.
    flushable: Roster<Name>,
    /// Those whose last flush failed. The handle stops `on_finalize` from retrying with no pause.
    failed: Roster<Handle>,
    /// The retry thread is running.
    retrying: bool,
    closed: bool,
}

impl Ledger {
    pub(super) fn new() -> Self {
        let lists = Lists {
            unwritten: Roster::new(),
            flushable: Roster::new(),
            failed: Roster::new(),
            retrying: false,
            closed: false,
        };
        Self {
            lists: Mutex::new(lists),
            dirty: AtomicUsize::new(0),
        }
    }

    pub(super) fn failed_objects(&self) -> usize {
        self.lists.lock().failed.members.len()
    }

    /// Stops the retries.
    pub(super) fn close(&self) {
        self.lists.lock().closed = true;
    }
}

/// Calls back with the first error reported to it, when its last clone is dropped.
#[derive(Clone)]
pub(super) struct Join(xsync::Arc<Mutex<Joined>>);

struct Joined {
    error: Option<Error>,
    done: Option<Box<dyn FnOnce(Option<Error>) + Send>>,
}

impl Join {
    pub(super) fn new(done: impl FnOnce(Option<Error>) + Send + 'static) -> Self {
        let joined = Joined {
            error: None,
            done: Some(Box::new(done)),
        };
        Self(xsync::Arc::new(Mutex::new(joined)))
    }

    /// Drops this clone once the running job has been settled.
    pub(super) fn leave_after_job(self) {
        agenda::defer(move || drop(self));
    }

    fn report(self, reply: Reply) {
        if let Err(error) = reply.result {
            self.0.lock().error.get_or_insert(error);
        }
    }
}

impl Drop for Joined {
    fn drop(&mut self) {
        if let Some(done) = self.done.take() {
            let error = self.error.take();
            agenda::defer(move || done(error));
        }
    }
}

impl Engine {
    #[cfg(not(any(loom, shuttle)))]
    pub(crate) fn unwritten_objects(&self) -> usize {
        self.ledger.lists.lock().unwritten.members.len()
    }

    /// Brings the ledger in line with an object, at the end of one of its jobs.
    pub(super) fn update_ledger(
        self: &Arc<Self>,
        handle: &Handle,
        machine: &Machine,
        listing: &mut Listing,
    ) {
        let unwritten = machine.unwritten() > 0;
        let flushable = machine.wants_flush();
        let failed = machine.failure().is_some();

        let stuck = if failed { machine.unwritten() } else { 0 };
        if stuck != listing.stuck {
            self.set_stuck(listing.stuck, stuck, machine.failure());
            listing.stuck = stuck;
        }
        let newly_failed = failed && listing.failed.is_none();
        let listed = [listing.unwritten, listing.flushable, listing.failed].map(|p| p.is_some());
        if listed != [unwritten, flushable, failed] {
            let mut lists = self.ledger.lists.lock();
            let name = || handle.key().clone();
            lists.unwritten.set(&mut listing.unwritten, unwritten, name);
            lists.flushable.set(&mut listing.flushable, flushable, name);
            // Dropping this handle runs no hook, as the caller has another.
            lists
                .failed
                .set(&mut listing.failed, failed, || handle.clone());
        }
        if newly_failed {
            self.later(Self::wake_node_waiters);
            self.later(Self::start_retrying);
        }

        let change = machine.dirty().wrapping_sub(listing.dirty);
        listing.dirty = machine.dirty();
        if let Some(limit) = self.config.dirty_limit {
            let dirty = match change {
                0 => self.ledger.dirty.load(Relaxed),
                _ => self
                    .ledger
                    .dirty
                    .fetch_add(change, Relaxed)
                    .wrapping_add(change),
            };
            if dirty > limit {
                self.later(move |engine| engine.flush_oldest(limit));
            }
        }
    }

    /// Flushes the object that has waited longest. The end of that job looks at the threshold again.
    fn flush_oldest(self: &Arc<Self>, limit: usize) {
        while self.ledger.dirty.load(Relaxed) > limit {
            let Some((place, name)) = self.ledger.lists.lock().flushable.members.pop_first() else {
                return;
            };
            if let Some(handle) = self.objects.find(&name) {
                return self.post(&handle, move |object, env| {
                    object.listing.flushable.take_if(|listed| *listed == place);
                    object.machine.flush(env);
                });
            }
        }
    }

    /// Writes what one object, or every object, has not written, and then syncs the backend.
    pub(crate) fn flush(self: &Arc<Self>, name: Option<Name>, done: Done) {
        let names = match name {
            Some(name) => vec![name],
            None => self.ledger.lists.lock().unwritten.to_vec(),
        };
        let engine = self.clone();
        // What could be written is synced even if something else could not.
        let join = Join::new(move |error| {
            let sync = Io::new(IoKind::Sync, "", engine.config.object_size as u64);
            engine.send(sync, move |synced| {
                let result = error.map_or(synced.map(|_| 0).map_err(Error::Backend), Err);
                done(Reply::bare(result));
            });
        });
        for name in names {
            // An object that is in neither table has nothing to write.
            if let Some(handle) = self.objects.find(&name) {
                let join = join.clone();
                let task = self.new_task(name, Op::Flush, Box::new(|reply| join.report(reply)));
                self.submit_task(&handle, task);
            }
        }
    }

    /// Starts the retry thread, unless it is running. Models have no time: there only clients retry.
    fn start_retrying(self: &Arc<Self>) {
        if xsync::MODEL || std::mem::replace(&mut self.ledger.lists.lock().retrying, true) {
            return;
        }
        let engine = Arc::downgrade(self);
        let thread = xsync::thread::Builder::new().name("xcached-retry".into());
        if thread.spawn(move || retry(&engine)).is_err() {
            // A client's flush still retries, and the next object to fail tries for a thread again.
            self.ledger.lists.lock().retrying = false;
        }
    }
}

/// Flushes the failed objects at growing intervals, until there are none.
fn retry(engine: &Weak<Engine>) {
    let mut pause = FIRST_RETRY;
    loop {
        xsync::thread::sleep(pause);
        pause = (pause * 2).min(SLOWEST_RETRY);
        let Some(engine) = engine.upgrade() else {
            return;
        };
        let mut lists = engine.ledger.lists.lock();
        if lists.closed || lists.failed.members.is_empty() {
            lists.retrying = false;
            return;
        }
        let failed = lists.failed.to_vec();
        drop(lists);
        agenda::scope(|| {
            for handle in failed {
                engine.post(&handle, |object, env| object.machine.retry(env));
            }
        });
    }
}
