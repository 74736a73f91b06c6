//! Least frequently used, in constant time.

use super::lists::Lists;
use super::{Candidate, Limits, Policy, filled};
use crate::refcache::BuildError;

/// Evicts the entry with the fewest hits, and among equals the least recently used.
///
/// Counts never age, and are forgotten on eviction. Every step takes constant time. It takes 12
/// bytes a node and 20 an entry.
#[derive(Debug, Default)]
pub struct Lfu {
    /// Every entry in eviction order, so that those of one count are neighbours: a group.
    order: Lists,
    group_of: Vec<u32>,
    groups: Vec<Group>,
    unused_groups: Vec<u32>,
}

#[derive(Clone, Copy, Debug, Default)]
struct Group {
    count: u64,
    newest: usize,
}

impl Lfu {
    /// Creates the policy.
    pub fn new() -> Self {
        Self::default()
    }

    fn group(&self, slot: usize) -> Group {
        self.groups[self.group_of[slot] as usize]
    }

    /// Makes `slot` the newest entry with `count`. `below` is the last entry with a lower count.
    fn join(&mut self, slot: usize, count: u64, below: Option<usize>) {
        let above = below.map_or_else(|| self.order.oldest(0), |below| self.order.newer(below));
        let (group, after) = match above.filter(|&above| self.group(above).count == count) {
            Some(peer) => (self.group_of[peer], Some(self.group(peer).newest)),
            None => (
                self.unused_groups
                    .pop()
                    .expect("there is a group for each entry"),
                below,
            ),
        };
        self.order.insert_after(0, after, slot);
        self.group_of[slot] = group;
        self.groups[group as usize] = Group {
            count,
            newest: slot,
        };
    }
}

impl Policy for Lfu {
    fn init(&mut self, limits: Limits) -> Result<(), BuildError> {
        self.order = Lists::new(1, limits.slots)?;
        self.group_of = filled(limits.slots, 0)?;
        self.groups = filled(limits.capacity, Group::default())?;
        self.unused_groups.try_reserve_exact(limits.capacity)?;
        self.unused_groups.extend(0..limits.capacity as u32);
        Ok(())
    }

    fn evict(&mut self, _: Option<&Candidate>) -> Option<usize> {
        self.order.oldest(0).inspect(|&slot| self.remove(slot))
    }

    fn insert(&mut self, new: &Candidate) -> bool {
        self.join(new.slot, 1, None);
        true
    }

    fn access(&mut self, slot: usize) {
        let Group { count, newest } = self.group(slot);
        let below = if newest == slot {
            self.order.older(slot)
        } else {
            Some(newest)
        };
        self.remove(slot);
        self.join(slot, count + 1, below);
    }

    fn remove(&mut self, slot: usize) {
        let group = self.group_of[slot];
        if self.group(slot).newest == slot {
            match self
                .order
                .older(slot)
                .filter(|&older| self.group_of[older] == group)
            {
                Some(older) => self.groups[group as usize].newest = older,
                None => self.unused_groups.push(group),
            }
        }
        self.order.remove(slot);
    }

    fn victims(&self, visit: &mut dyn FnMut(usize) -> bool) {
        self.order.iter(0).all(visit);
    }
}
