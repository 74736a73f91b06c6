//! 2Q (Johnson and Shasha, VLDB 1994).

use super::ghosts::Ghosts;
use super::lists::{Member, Queues};
use super::{Candidate, Limits, Policy, is_ghost_ratio, is_share, portion};
use crate::refcache::BuildError;

/// The paper's A1in.
const IN: usize = 0;
/// The paper's Am.
const MAIN: usize = 1;

/// Passes newcomers through a FIFO, and keeps in an LRU queue only those that return as ghosts.
///
/// An entry heavier than the FIFO's share, which is at least 1, is refused. It takes 32 bytes a node
/// and 40 a ghost.
#[derive(Debug)]
pub struct TwoQ {
    in_ratio: f64,
    out_ratio: f64,
    in_share: u64,
    main_limit: u64,
    ghost_limit: u64,
    queues: Queues,
    ghosts: Ghosts,
    /// Whether the entry being inserted was a ghost.
    returning: bool,
}

impl TwoQ {
    /// Creates the policy with the default parameters.
    pub fn new() -> Self {
        Self {
            in_ratio: 0.25,
            out_ratio: 0.5,
            in_share: 0,
            main_limit: 0,
            ghost_limit: 0,
            queues: Queues::default(),
            ghosts: Ghosts::default(),
            returning: false,
        }
    }

    /// Sets the FIFO's share of the capacity: between 0 and 1, by default 0.25.
    #[must_use]
    pub fn in_ratio(self, in_ratio: f64) -> Self {
        Self { in_ratio, ..self }
    }

    /// Sets the ghosts' weight against the capacity: from 0 to 16, by default 0.5.
    #[must_use]
    pub fn out_ratio(self, out_ratio: f64) -> Self {
        Self { out_ratio, ..self }
    }

    /// The queue that gives the next victim.
    fn donor(&self) -> usize {
        match !self.queues.is_empty(MAIN) && self.queues.weight(IN) <= self.in_share.into() {
            true => MAIN,
            false => IN,
        }
    }
}

impl Default for TwoQ {
    fn default() -> Self {
        Self::new()
    }
}

impl Policy for TwoQ {
    fn init(&mut self, limits: Limits) -> Result<(), BuildError> {
        BuildError::require(
            is_share(self.in_ratio),
            "2Q's in ratio must be between 0 and 1",
        )?;
        BuildError::require(
            is_ghost_ratio(self.out_ratio),
            "2Q's out ratio must be from 0 to 16",
        )?;
        self.in_share = portion(limits.max_weight, self.in_ratio).max(1);
        self.main_limit = limits.max_weight.saturating_sub(self.in_share);
        self.ghost_limit = portion(limits.max_weight, self.out_ratio);
        self.queues = Queues::new(2, limits.slots)?;
        self.ghosts = Ghosts::new(1, limits, self.out_ratio)?;
        Ok(())
    }

    fn prepare(&mut self, new: &Candidate) -> bool {
        self.returning = self.ghosts.take(new.hash).is_some();
        new.weight <= self.in_share
    }

    fn evict(&mut self, _: Option<&Candidate>) -> Option<usize> {
        let donor = self.donor();
        let slot = self.queues.pop(donor)?;
        if donor == IN {
            self.ghosts.push_within(self.ghost_limit, self.queues[slot]);
        }
        Some(slot)
    }

    fn overflow(&mut self, new: &Candidate) -> Option<usize> {
        let over = self.queues.weight(MAIN) + u128::from(new.weight) > self.main_limit.into();
        (self.returning && over).then(|| self.queues.pop(MAIN))?
    }

    fn insert(&mut self, new: &Candidate) -> bool {
        let queue = if self.returning { MAIN } else { IN };
        self.queues
            .push(queue, new.slot, Member::new(new.hash, new.weight, 0));
        true
    }

    fn access(&mut self, slot: usize) {
        if self.queues[slot].queue() == MAIN {
            self.queues.requeue(MAIN, slot);
        }
    }

    fn remove(&mut self, slot: usize) {
        self.queues.remove(slot);
    }

    fn victims(&self, visit: &mut dyn FnMut(usize) -> bool) {
        let first = self.donor();
        self.queues
            .iter(first)
            .chain(self.queues.iter(1 - first))
            .all(visit);
    }
}
