//! Doubly linked lists of slots, linked by number in one array.

use super::filled;
use crate::refcache::BuildError;

#[derive(Clone, Copy, Debug, Default)]
struct Link {
    older: u32,
    newer: u32,
}

/// Some lists, each slot being in one at most. Every operation takes constant time.
///
/// Each list is a circle through an anchor. The anchors come first in the array, then the slots.
#[derive(Debug, Default)]
pub(super) struct Lists {
    links: Vec<Link>,
    anchors: usize,
}

impl Lists {
    pub(super) fn new(lists: usize, slots: usize) -> Result<Self, BuildError> {
        let mut links = filled(lists + slots, Link::default())?;
        for (link, at) in links[..lists].iter_mut().zip(0..) {
            *link = Link {
                older: at,
                newer: at,
            };
        }
        Ok(Self {
            links,
            anchors: lists,
        })
    }

    /// Makes the number of slots `slots`, which is no fewer than before.
    pub(super) fn grow(&mut self, slots: usize) {
        self.links.resize(self.anchors + slots, Link::default());
    }

    #[inline]
    fn slot_at(&self, at: u32) -> Option<usize> {
        (at as usize).checked_sub(self.anchors)
    }

    #[inline]
    pub(super) fn oldest(&self, list: usize) -> Option<usize> {
        self.slot_at(self.links[list].newer)
    }

    #[inline]
    pub(super) fn newer(&self, slot: usize) -> Option<usize> {
        self.slot_at(self.links[self.anchors + slot].newer)
    }

    #[inline]
    pub(super) fn older(&self, slot: usize) -> Option<usize> {
        self.slot_at(self.links[self.anchors + slot].older)
    }

    #[inline]
    fn link(&mut self, older: u32, slot: usize, newer: u32) {
        let at = self.anchors + slot;
        self.links[at] = Link { older, newer };
        self.links[older as usize].newer = at as u32;
        self.links[newer as usize].older = at as u32;
    }

    /// Adds `slot` at the new end of `list`.
    #[inline]
    pub(super) fn push(&mut self, list: usize, slot: usize) {
        self.link(self.links[list].older, slot, list as u32);
    }

    /// Adds `slot` to `list` just after `older`, or else at the old end.
    #[inline]
    pub(super) fn insert_after(&mut self, list: usize, older: Option<usize>, slot: usize) {
        let at = older.map_or(list, |older| self.anchors + older);
        self.link(at as u32, slot, self.links[at].newer);
    }

    #[inline]
    pub(super) fn remove(&mut self, slot: usize) {
        let Link { older, newer } = self.links[self.anchors + slot];
        self.links[older as usize].newer = newer;
        self.links[newer as usize].older = older;
    }

    #[inline]
    pub(super) fn pop(&mut self, list: usize) -> Option<usize> {
        self.oldest(list).inspect(|&slot| self.remove(slot))
    }

    /// The slots of `list`, oldest first.
    pub(super) fn iter(&self, list: usize) -> impl Iterator<Item = usize> + Clone {
        std::iter::successors(self.oldest(list), |&slot| self.newer(slot))
    }
}

/// What [`Queues`] knows of a slot.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Member {
    pub(super) hash: u64,
    pub(super) weight: u64,
    /// The policy's own count of hits.
    pub(super) count: u32,
    queue: u8,
}

impl Member {
    pub(super) fn new(hash: u64, weight: u64, count: u32) -> Self {
        Self {
            hash,
            weight,
            count,
            queue: 0,
        }
    }

    pub(super) fn queue(&self) -> usize {
        self.queue.into()
    }
}

/// Up to 256 lists that know their members and their weights.
#[derive(Debug, Default)]
pub(super) struct Queues {
    lists: Lists,
    members: Vec<Member>,
    /// Wide, because ghosts can weigh several times a budget of `u64::MAX`.
    weights: Vec<u128>,
}

impl Queues {
    pub(super) fn new(queues: usize, slots: usize) -> Result<Self, BuildError> {
        Ok(Self {
            members: filled(slots, Member::default())?,
            lists: Lists::new(queues, slots)?,
            weights: vec![0; queues],
        })
    }

    pub(super) fn grow(&mut self, slots: usize) {
        self.lists.grow(slots);
        self.members.resize(slots, Member::default());
    }

    pub(super) fn weight(&self, queue: usize) -> u128 {
        self.weights[queue]
    }

    pub(super) fn oldest(&self, queue: usize) -> Option<usize> {
        self.lists.oldest(queue)
    }

    pub(super) fn is_empty(&self, queue: usize) -> bool {
        self.oldest(queue).is_none()
    }

    pub(super) fn iter(&self, queue: usize) -> impl Iterator<Item = usize> + Clone {
        self.lists.iter(queue)
    }

    pub(super) fn push(&mut self, queue: usize, slot: usize, member: Member) {
        self.members[slot] = Member {
            queue: queue as u8,
            ..member
        };
        self.weights[queue] += u128::from(member.weight);
        self.lists.push(queue, slot);
    }

    /// Takes `slot` out. Its member can still be read until the slot is pushed again.
    pub(super) fn remove(&mut self, slot: usize) {
        let member = self.members[slot];
        self.weights[member.queue()] -= u128::from(member.weight);
        self.lists.remove(slot);
    }

    pub(super) fn pop(&mut self, queue: usize) -> Option<usize> {
        self.oldest(queue).inspect(|&slot| self.remove(slot))
    }

    /// Moves `slot` to the new end of `queue`, which may be its own.
    pub(super) fn requeue(&mut self, queue: usize, slot: usize) {
        self.remove(slot);
        self.push(queue, slot, self.members[slot]);
    }

    pub(super) fn count_mut(&mut self, slot: usize) -> &mut u32 {
        &mut self.members[slot].count
    }
}

impl std::ops::Index<usize> for Queues {
    type Output = Member;

    fn index(&self, slot: usize) -> &Member {
        &self.members[slot]
    }
}
