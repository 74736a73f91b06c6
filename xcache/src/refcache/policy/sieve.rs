//! SIEVE (Zhang, Yang, Yue, Vigfusson and Rashmi, NSDI 2024).

use super::basic::unmarked_first;
use super::lists::Lists;
use super::{Candidate, Limits, Policy, filled};
use crate::refcache::BuildError;

/// One queue whose entries never move. A hand goes from old to new and round again, clearing the
/// mark of each entry that was hit, and evicts the first that was not. It takes 9 bytes a node.
#[derive(Debug, Default)]
pub struct Sieve {
    queue: Lists,
    hit: Vec<bool>,
    /// `None` stands for the oldest entry.
    hand: Option<usize>,
}

impl Sieve {
    /// Creates the policy.
    pub fn new() -> Self {
        Self::default()
    }
}

impl Policy for Sieve {
    fn init(&mut self, limits: Limits) -> Result<(), BuildError> {
        self.queue = Lists::new(1, limits.slots)?;
        self.hit = filled(limits.slots, false)?;
        Ok(())
    }

    fn evict(&mut self, _: Option<&Candidate>) -> Option<usize> {
        loop {
            let slot = self.hand.or_else(|| self.queue.oldest(0))?;
            self.hand = self.queue.newer(slot);
            if !std::mem::take(&mut self.hit[slot]) {
                self.queue.remove(slot);
                return Some(slot);
            }
        }
    }

    fn insert(&mut self, new: &Candidate) -> bool {
        self.hit[new.slot] = false;
        self.queue.push(0, new.slot);
        true
    }

    fn access(&mut self, slot: usize) {
        self.hit[slot] = true;
    }

    fn remove(&mut self, slot: usize) {
        if self.hand == Some(slot) {
            self.hand = self.queue.newer(slot);
        }
        self.queue.remove(slot);
    }

    fn victims(&self, visit: &mut dyn FnMut(usize) -> bool) {
        let ahead = std::iter::successors(self.hand, |&slot| self.queue.newer(slot));
        let behind = self
            .queue
            .iter(0)
            .take_while(|&slot| Some(slot) != self.hand);
        unmarked_first(ahead.chain(behind), &self.hit).all(visit);
    }
}
