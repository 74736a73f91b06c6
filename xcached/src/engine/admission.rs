//! Finding or making the entry for a name, and waiting when there is no node for it.
//!
//! A waiter holds no handle. When no node is free, at least half of them hold objects that have
//! left the active table, and each of those is freed in the end unless its flush fails. So a waiter
//! gives up only when half the nodes hold failed objects and evicting the rest frees none.

use std::io;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;

use xcache::refcache::Outcome as Inserted;
use xwaitq::Outcome;

use super::object::Node;
use super::replace::Replacement;
use super::{Engine, Handle, Name};
use crate::Error;
use crate::machine::{Machine, Task};
use crate::state::ObjectState;

pub(super) enum NodeWaiter {
    Task(Box<Task>),
    Replacement(Replacement),
}

impl Engine {
    /// Takes a task to its object.
    pub(super) fn admit(self: &Arc<Self>, task: Box<Task>) {
        match self.objects.get_or_reinsert(&task.name) {
            Some(handle) => self.submit_task(&handle, task),
            None => self.wait_for_node(NodeWaiter::Task(task)),
        }
    }

    pub(super) fn wait_for_node(self: &Arc<Self>, waiter: NodeWaiter) {
        self.node_waiters
            .submit_with(waiter, |(), waiter| self.place(waiter));
    }

    pub(super) fn wake_node_waiters(self: &Arc<Self>) {
        self.node_waiters
            .signal_with(|(), waiter| self.place(waiter));
    }

    fn place(self: &Arc<Self>, waiter: NodeWaiter) -> Outcome<NodeWaiter> {
        match waiter {
            NodeWaiter::Task(task) => match self.open(&task.name) {
                Ok(Some(handle)) => self.later(move |engine| engine.submit_task(&handle, task)),
                Ok(None) => return Outcome::Retry(NodeWaiter::Task(task)),
                Err(error) => self.fail(*task, error),
            },
            NodeWaiter::Replacement(replacement) => {
                let opened = replacement.names().map(|name| self.open(name)).collect();
                match opened {
                    Ok(Some(handles)) => self.later(|engine| replacement.start(engine, handles)),
                    Ok(None) => return Outcome::Retry(NodeWaiter::Replacement(replacement)),
                    Err(error) => replacement.fail(error),
                }
            }
        }
        Outcome::Done
    }

    /// The entry for `name`, or `None` if it needs a node and one will be freed.
    fn open(self: &Arc<Self>, name: &Name) -> Result<Option<Handle>, Error> {
        // A panic would drop the waiter, whose request would never be answered.
        let ask = || self.backend.limit(name, self.config.object_size as u64);
        let limit = panic::catch_unwind(AssertUnwindSafe(ask))
            .unwrap_or_else(|_| Err(io::Error::other("the backend panicked")));
        let limit = limit.map_err(|cause| Error::NameRefused(Arc::new(cause)))?;
        let limit = limit.min(self.config.object_size as u64) as usize;
        let insert = || {
            let node = Node::new(Machine::new(&self.config, limit));
            let inserted = self.objects.insert_if_absent(name.clone(), node).ok()?;
            if inserted.outcome == Inserted::New {
                self.counters
                    .transition(None, Some(ObjectState::Ready.into()));
            }
            Some(inserted.handle)
        };
        if let Some(handle) = insert() {
            return Ok(Some(handle));
        }
        if self.ledger.failed_objects() < self.config.max_objects {
            return Ok(None);
        }
        for _ in 0..self.config.max_objects {
            // Any job recalls its leases, with which it would not leave.
            if let Some(victim) = self.objects.peek_victim() {
                self.post(&victim, |_, _| ());
            }
            if !self.objects.evict() {
                break;
            }
            if let Some(handle) = insert() {
                return Ok(Some(handle));
            }
        }
        Err(self.full())
    }
}
