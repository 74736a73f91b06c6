//! S3-FIFO (Yang, Zhang, Qiu, Yue and Rashmi, SOSP 2023).

use super::ghosts::Ghosts;
use super::lists::{Member, Queues};
use super::{Candidate, Limits, Policy, is_ghost_ratio, is_share, portion};
use crate::refcache::BuildError;

const SMALL: usize = 0;
const MAIN: usize = 1;
const MAX_COUNT: u32 = 3;

/// Tries newcomers in a small FIFO, and keeps those that are hit there in a main one.
///
/// A newcomer that fails leaves a ghost, and goes straight to the main queue if it returns. An entry
/// that would fill the small queue by itself is refused, unless its weight is 1, so that a small
/// cache works too. It takes 32 bytes a node and 40 a ghost.
#[derive(Debug)]
pub struct S3Fifo {
    small_ratio: f64,
    ghost_ratio: f64,
    promote_after: u32,
    small_share: u64,
    main_share: u64,
    ghost_limit: u64,
    queues: Queues,
    ghosts: Ghosts,
    /// Whether the entry being inserted was a ghost.
    returning: bool,
    has_evicted: bool,
}

impl S3Fifo {
    /// Creates the policy with the default parameters.
    pub fn new() -> Self {
        Self {
            small_ratio: 0.1,
            ghost_ratio: 0.9,
            promote_after: 2,
            small_share: 0,
            main_share: 0,
            ghost_limit: 0,
            queues: Queues::default(),
            ghosts: Ghosts::default(),
            returning: false,
            has_evicted: false,
        }
    }

    /// Sets the small queue's share of the capacity: between 0 and 1, by default 0.1.
    #[must_use]
    pub fn small_ratio(self, small_ratio: f64) -> Self {
        Self {
            small_ratio,
            ..self
        }
    }

    /// Sets the ghosts' weight against the capacity: from 0 to 16, by default 0.9.
    #[must_use]
    pub fn ghost_ratio(self, ghost_ratio: f64) -> Self {
        Self {
            ghost_ratio,
            ..self
        }
    }

    /// Sets the hits that move a newcomer to the main queue: from 1 to 3, by default 2.
    #[must_use]
    pub fn promote_after(self, promote_after: u32) -> Self {
        Self {
            promote_after,
            ..self
        }
    }

    fn main_is_next(&self) -> bool {
        self.queues.weight(MAIN) > self.main_share.into() || self.queues.is_empty(SMALL)
    }

    fn evict_small(&mut self) -> Option<usize> {
        loop {
            let slot = self.queues.pop(SMALL)?;
            let member = self.queues[slot];
            if member.count < self.promote_after {
                self.ghosts.push_within(self.ghost_limit, member);
                return Some(slot);
            }
            self.queues
                .push(MAIN, slot, Member::new(member.hash, member.weight, 0));
        }
    }

    fn evict_main(&mut self) -> Option<usize> {
        loop {
            let slot = self.queues.pop(MAIN)?;
            let member = self.queues[slot];
            let Some(count) = member.count.checked_sub(1) else {
                return Some(slot);
            };
            self.queues
                .push(MAIN, slot, Member::new(member.hash, member.weight, count));
        }
    }
}

impl Default for S3Fifo {
    fn default() -> Self {
        Self::new()
    }
}

impl Policy for S3Fifo {
    fn init(&mut self, limits: Limits) -> Result<(), BuildError> {
        let require = BuildError::require;
        require(
            is_share(self.small_ratio),
            "S3-FIFO's small ratio must be between 0 and 1",
        )?;
        require(
            is_ghost_ratio(self.ghost_ratio),
            "S3-FIFO's ghost ratio must be from 0 to 16",
        )?;
        let reachable = (1..=MAX_COUNT).contains(&self.promote_after);
        require(reachable, "S3-FIFO must promote after 1, 2 or 3 hits")?;
        self.small_share = portion(limits.max_weight, self.small_ratio).max(1);
        self.main_share = limits.max_weight.saturating_sub(self.small_share);
        self.ghost_limit = portion(limits.max_weight, self.ghost_ratio);
        self.queues = Queues::new(2, limits.slots)?;
        self.ghosts = Ghosts::new(1, limits, self.ghost_ratio)?;
        Ok(())
    }

    fn prepare(&mut self, new: &Candidate) -> bool {
        self.returning = self.ghosts.take(new.hash).is_some();
        new.weight <= self.small_share
    }

    fn evict(&mut self, _: Option<&Candidate>) -> Option<usize> {
        self.has_evicted = true;
        let from_small = (!self.main_is_next()).then(|| self.evict_small());
        from_small.flatten().or_else(|| self.evict_main())
    }

    fn insert(&mut self, new: &Candidate) -> bool {
        if !self.returning && new.weight == self.small_share && new.weight > 1 {
            return false;
        }
        let filling = !self.has_evicted && self.queues.weight(SMALL) >= self.small_share.into();
        let queue = if self.returning || filling {
            MAIN
        } else {
            SMALL
        };
        self.queues
            .push(queue, new.slot, Member::new(new.hash, new.weight, 0));
        true
    }

    fn access(&mut self, slot: usize) {
        let count = self.queues.count_mut(slot);
        *count = MAX_COUNT.min(*count + 1);
    }

    fn remove(&mut self, slot: usize) {
        self.queues.remove(slot);
    }

    fn victims(&self, visit: &mut dyn FnMut(usize) -> bool) {
        let main = |count| (MAIN, count..count + 1);
        let (cold, hot) = (
            (SMALL, 0..self.promote_after),
            (SMALL, self.promote_after..u32::MAX),
        );
        // Promoted entries join the main queue with a count of 0, behind those that have it already.
        let stages = match self.main_is_next() {
            true => [main(0), main(1), main(2), main(3), cold, hot],
            false => [cold, main(0), hot, main(1), main(2), main(3)],
        };
        let mut slots = stages.into_iter().flat_map(|(queue, counts)| {
            self.queues
                .iter(queue)
                .filter(move |&slot| counts.contains(&self.queues[slot].count))
        });
        slots.all(visit);
    }
}
