//! ARC (Megiddo and Modha, FAST 2003).

use super::ghosts::Ghosts;
use super::lists::{Member, Queues};
use super::{Candidate, Limits, Policy};
use crate::refcache::BuildError;

/// The paper's T1 and B1.
const ONCE: usize = 0;
/// The paper's T2 and B2.
const OFTEN: usize = 1;

/// ARC: an LRU queue of entries seen once, and one of those seen again.
///
/// Each queue has ghosts, and a request for a ghost gives its queue more of the capacity. It takes
/// 32 bytes a node and 40 a ghost.
#[derive(Debug, Default)]
#[doc(alias = "ARC")]
pub struct AdaptiveReplacement {
    capacity: u128,
    /// The weight that the queue of entries seen once should have: the paper's p.
    target: f64,
    queues: Queues,
    ghosts: Ghosts,
    /// The ghost queue in which the entry being inserted was found.
    came_from: Option<usize>,
}

impl AdaptiveReplacement {
    /// Creates the policy.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether `weight` more would take the entries seen once, with their ghosts, past the capacity.
    fn once_is_full(&self, weight: u64) -> bool {
        self.queues.weight(ONCE) + self.ghosts.weight(ONCE) + u128::from(weight) > self.capacity
    }

    /// The queue that is over its target.
    fn donor(&self, came_from: Option<usize>) -> usize {
        let once = self.queues.weight(ONCE) as f64;
        let over = once > self.target || (once == self.target && came_from == Some(OFTEN));
        match self.queues.is_empty(OFTEN) || (over && !self.queues.is_empty(ONCE)) {
            true => ONCE,
            false => OFTEN,
        }
    }

    /// Whether a stranger of `weight` evicts the oldest entry seen once and leaves no ghost.
    fn evicts_outright(&self, weight: u64) -> bool {
        self.once_is_full(weight) && self.ghosts.is_empty(ONCE) && !self.queues.is_empty(ONCE)
    }
}

impl Policy for AdaptiveReplacement {
    fn init(&mut self, limits: Limits) -> Result<(), BuildError> {
        self.capacity = limits.max_weight.into();
        self.queues = Queues::new(2, limits.slots)?;
        self.ghosts = Ghosts::new(2, limits, 1.0)?;
        Ok(())
    }

    fn prepare(&mut self, new: &Candidate) -> bool {
        let (once, often) = (
            self.ghosts.weight(ONCE) as f64,
            self.ghosts.weight(OFTEN) as f64,
        );
        self.came_from = self.ghosts.take(new.hash).map(|ghost| ghost.queue());
        self.target = match self.came_from {
            Some(ONCE) => (self.target + (often / once).max(1.0)).min(self.capacity as f64),
            Some(_) => (self.target - (once / often).max(1.0)).max(0.0),
            None => self.target,
        };
        true
    }

    fn evict(&mut self, new: Option<&Candidate>) -> Option<usize> {
        let came_from = new.and(self.came_from);
        if came_from.is_none() {
            let weight = new.map_or(1, |new| new.weight);
            let known = |queue| self.queues.weight(queue) + self.ghosts.weight(queue);
            if self.evicts_outright(weight) {
                return self.queues.pop(ONCE);
            } else if self.once_is_full(weight) {
                self.ghosts.drop_oldest(ONCE);
            } else if known(ONCE) + known(OFTEN) >= 2 * self.capacity {
                self.ghosts.drop_oldest(OFTEN);
            }
        }
        let donor = self.donor(came_from);
        let slot = self.queues.pop(donor)?;
        self.ghosts.push(donor, self.queues[slot]);
        Some(slot)
    }

    fn insert(&mut self, new: &Candidate) -> bool {
        let queue = if self.came_from.is_some() {
            OFTEN
        } else {
            ONCE
        };
        self.queues
            .push(queue, new.slot, Member::new(new.hash, new.weight, 0));
        true
    }

    fn access(&mut self, slot: usize) {
        self.queues.requeue(OFTEN, slot);
    }

    fn remove(&mut self, slot: usize) {
        self.queues.remove(slot);
    }

    fn victims(&self, visit: &mut dyn FnMut(usize) -> bool) {
        let first = if self.evicts_outright(1) {
            ONCE
        } else {
            self.donor(None)
        };
        self.queues
            .iter(first)
            .chain(self.queues.iter(1 - first))
            .all(visit);
    }
}
