//! Multi-queue (Zhou, Philbin and Li, USENIX 2001).

use super::ghosts::Ghosts;
use super::lists::{Member, Queues};
use super::{Candidate, Limits, Policy, filled, is_ghost_ratio, portion};
use crate::refcache::BuildError;

/// Several LRU queues, ranked by the logarithm of an entry's hits. The lowest gives the victim.
///
/// An entry that goes unused for its lifetime sinks by one queue, and a ghost keeps its count. It
/// takes 40 bytes a node and 40 a ghost.
#[derive(Debug)]
pub struct Mq {
    levels: usize,
    lifetime: u64,
    ghost_ratio: f64,
    ghost_limit: u64,
    /// The number of hits and insertions so far.
    clock: u64,
    deadlines: Vec<u64>,
    queues: Queues,
    ghosts: Ghosts,
    /// The count that the entry being inserted had as a ghost.
    kept_count: u32,
}

impl Mq {
    /// Creates the policy with the default parameters.
    pub fn new() -> Self {
        Self {
            levels: 8,
            lifetime: 10_000,
            ghost_ratio: 4.0,
            ghost_limit: 0,
            clock: 0,
            deadlines: Vec::new(),
            queues: Queues::default(),
            ghosts: Ghosts::default(),
            kept_count: 0,
        }
    }

    /// Sets the number of queues: from 1 to 32, by default 8.
    #[must_use]
    pub fn queues(self, queues: usize) -> Self {
        Self {
            levels: queues,
            ..self
        }
    }

    /// Sets how many requests an unused entry stays in its queue for. The default is 10,000.
    #[must_use]
    pub fn lifetime(self, lifetime: u64) -> Self {
        Self { lifetime, ..self }
    }

    /// Sets the ghosts' weight against the capacity: from 0 to 16, by default 4.
    #[must_use]
    pub fn ghost_ratio(self, ghost_ratio: f64) -> Self {
        Self {
            ghost_ratio,
            ..self
        }
    }

    /// Counts a request for `member`, queues it by its new count, and ages the others.
    fn request(&mut self, slot: usize, mut member: Member) {
        member.count = member.count.saturating_add(1);
        let level = (member.count.ilog2() as usize).min(self.levels - 1);
        self.queues.push(level, slot, member);
        self.deadlines[slot] = self.clock.saturating_add(self.lifetime);
        self.clock += 1;
        for level in 1..self.levels {
            if let Some(oldest) = self.queues.oldest(level)
                && self.deadlines[oldest] < self.clock
            {
                self.queues.requeue(level - 1, oldest);
                self.deadlines[oldest] = self.clock.saturating_add(self.lifetime);
            }
        }
    }
}

impl Default for Mq {
    fn default() -> Self {
        Self::new()
    }
}

impl Policy for Mq {
    fn init(&mut self, limits: Limits) -> Result<(), BuildError> {
        BuildError::require(
            (1..=32).contains(&self.levels),
            "MQ must have from 1 to 32 queues",
        )?;
        BuildError::require(
            is_ghost_ratio(self.ghost_ratio),
            "MQ's ghost ratio must be from 0 to 16",
        )?;
        self.ghost_limit = portion(limits.max_weight, self.ghost_ratio);
        self.queues = Queues::new(self.levels, limits.slots)?;
        self.deadlines = filled(limits.slots, 0)?;
        self.ghosts = Ghosts::new(1, limits, self.ghost_ratio)?;
        Ok(())
    }

    fn prepare(&mut self, new: &Candidate) -> bool {
        self.kept_count = self.ghosts.take(new.hash).map_or(0, |ghost| ghost.count);
        true
    }

    fn evict(&mut self, _: Option<&Candidate>) -> Option<usize> {
        let slot = (0..self.levels).find_map(|level| self.queues.pop(level))?;
        self.ghosts.push_within(self.ghost_limit, self.queues[slot]);
        Some(slot)
    }

    fn insert(&mut self, new: &Candidate) -> bool {
        self.request(new.slot, Member::new(new.hash, new.weight, self.kept_count));
        true
    }

    fn access(&mut self, slot: usize) {
        self.queues.remove(slot);
        self.request(slot, self.queues[slot]);
    }

    fn remove(&mut self, slot: usize) {
        self.queues.remove(slot);
    }

    fn victims(&self, visit: &mut dyn FnMut(usize) -> bool) {
        (0..self.levels)
            .flat_map(|level| self.queues.iter(level))
            .all(visit);
    }
}
