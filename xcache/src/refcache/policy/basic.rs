//! The policies that are one queue: FIFO, CLOCK and LRU.

use super::lists::Lists;
use super::{Candidate, Limits, LockFree, Policy, filled};
use crate::refcache::BuildError;

/// Evicts the oldest entry. A hit changes nothing.
///
/// A cache runs it by compare-and-swap on a ring of 12 to 24 bytes an entry, with no lock. Wrapped
/// inside a policy of your own, it is a list under the cache's mutex, with the same order.
#[derive(Debug, Default)]
pub struct Fifo {
    queue: Lists,
}

impl Fifo {
    /// Creates the policy.
    pub fn new() -> Self {
        Self::default()
    }
}

impl Policy for Fifo {
    fn init(&mut self, limits: Limits) -> Result<(), BuildError> {
        self.queue = Lists::new(1, limits.slots)?;
        Ok(())
    }

    fn evict(&mut self, _: Option<&Candidate>) -> Option<usize> {
        self.queue.pop(0)
    }

    fn insert(&mut self, new: &Candidate) -> bool {
        self.queue.push(0, new.slot);
        true
    }

    fn access(&mut self, _: usize) {}

    fn remove(&mut self, slot: usize) {
        self.queue.remove(slot);
    }

    fn victims(&self, visit: &mut dyn FnMut(usize) -> bool) {
        self.queue.iter(0).all(visit);
    }

    fn lock_free(&self) -> Option<LockFree> {
        Some(LockFree::Fifo)
    }
}

/// FIFO with a second chance: an entry that was hit goes round again in place of being evicted.
///
/// A cache runs it with no lock, as it does [`Fifo`].
#[derive(Debug, Default)]
pub struct Clock {
    fifo: Fifo,
    hit: Vec<bool>,
}

impl Clock {
    /// Creates the policy.
    pub fn new() -> Self {
        Self::default()
    }
}

impl Policy for Clock {
    fn init(&mut self, limits: Limits) -> Result<(), BuildError> {
        self.hit = filled(limits.slots, false)?;
        self.fifo.init(limits)
    }

    fn evict(&mut self, new: Option<&Candidate>) -> Option<usize> {
        loop {
            let slot = self.fifo.evict(new)?;
            if !std::mem::take(&mut self.hit[slot]) {
                return Some(slot);
            }
            self.fifo.queue.push(0, slot);
        }
    }

    fn insert(&mut self, new: &Candidate) -> bool {
        self.hit[new.slot] = false;
        self.fifo.insert(new)
    }

    fn access(&mut self, slot: usize) {
        self.hit[slot] = true;
    }

    fn remove(&mut self, slot: usize) {
        self.fifo.remove(slot);
    }

    fn victims(&self, visit: &mut dyn FnMut(usize) -> bool) {
        unmarked_first(self.fifo.queue.iter(0), &self.hit).all(visit);
    }

    fn lock_free(&self) -> Option<LockFree> {
        Some(LockFree::Clock)
    }
}

/// `slots` without a mark, and then those with one.
pub(super) fn unmarked_first(
    slots: impl Iterator<Item = usize> + Clone,
    marks: &[bool],
) -> impl Iterator<Item = usize> {
    let unmarked = slots.clone().filter(|&slot| !marks[slot]);
    unmarked.chain(slots.filter(|&slot| marks[slot]))
}

/// Evicts the least recently used entry. A list of 8 bytes a node; every step takes constant time.
#[derive(Debug, Default)]
pub struct Lru {
    fifo: Fifo,
}

impl Lru {
    /// Creates the policy.
    pub fn new() -> Self {
        Self::default()
    }
}

impl Policy for Lru {
    fn init(&mut self, limits: Limits) -> Result<(), BuildError> {
        self.fifo.init(limits)
    }

    fn evict(&mut self, new: Option<&Candidate>) -> Option<usize> {
        self.fifo.evict(new)
    }

    fn insert(&mut self, new: &Candidate) -> bool {
        self.fifo.insert(new)
    }

    fn access(&mut self, slot: usize) {
        self.fifo.queue.remove(slot);
        self.fifo.queue.push(0, slot);
    }

    fn remove(&mut self, slot: usize) {
        self.fifo.remove(slot);
    }

    fn victims(&self, visit: &mut dyn FnMut(usize) -> bool) {
        self.fifo.victims(visit);
    }
}
