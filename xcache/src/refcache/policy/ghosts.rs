//! Queues of evicted keys, found by hash.

use super::lists::{Member, Queues};
use super::{Limits, filled, portion};
use crate::refcache::BuildError;

/// Bounds the ghosts by number too, as a limit on their weight does not if they weigh nothing.
pub(super) const MAX_FOR_EACH_ENTRY: usize = 16;
const NONE: u32 = u32::MAX;

/// Ghosts in a chained hash table.
///
/// Where entries have weights, the number of ghosts is not known in advance. The table then doubles
/// until it is large enough, and stays so.
#[derive(Debug, Default)]
pub(super) struct Ghosts {
    queues: Queues,
    /// The first ghost of each chain. There are as many chains as places.
    heads: Vec<u32>,
    /// The next ghost in the same chain, or the next free place.
    next: Vec<u32>,
    free: u32,
    most: usize,
}

impl Ghosts {
    /// Creates `queues` queues, whose ghosts will weigh about `ratio` of the capacity together.
    pub(super) fn new(queues: usize, limits: Limits, ratio: f64) -> Result<Self, BuildError> {
        let most = limits
            .capacity
            .saturating_mul(MAX_FOR_EACH_ENTRY)
            .clamp(1024, 1 << 30);
        let weighted = limits.max_weight != limits.capacity as u64;
        let expected = if weighted {
            0
        } else {
            portion(limits.max_weight, ratio)
        };
        let places = (expected + 1).min(most as u64) as usize;
        let mut ghosts = Self {
            queues: Queues::new(queues, places)?,
            heads: filled(places, NONE)?,
            next: filled(places, NONE)?,
            free: NONE,
            most,
        };
        (0..places).rev().for_each(|place| ghosts.vacate(place));
        Ok(ghosts)
    }

    pub(super) fn weight(&self, queue: usize) -> u128 {
        self.queues.weight(queue)
    }

    pub(super) fn is_empty(&self, queue: usize) -> bool {
        self.queues.is_empty(queue)
    }

    fn chain(&self, hash: u64) -> usize {
        (((hash >> 32) * self.heads.len() as u64) >> 32) as usize
    }

    fn vacate(&mut self, place: usize) {
        self.next[place] = std::mem::replace(&mut self.free, place as u32);
    }

    /// Forgets the ghost with `hash`, and returns it.
    pub(super) fn take(&mut self, hash: u64) -> Option<Member> {
        let chain = self.chain(hash);
        let (mut before, mut place) = (None, self.heads[chain] as usize);
        loop {
            let next = *self.next.get(place)?;
            if self.queues[place].hash == hash {
                break;
            }
            (before, place) = (Some(place), next as usize);
        }
        let after = self.next[place];
        match before {
            Some(before) => self.next[before] = after,
            None => self.heads[chain] = after,
        }
        self.vacate(place);
        self.queues.remove(place);
        Some(self.queues[place])
    }

    pub(super) fn drop_oldest(&mut self, queue: usize) -> Option<Member> {
        self.take(self.queues[self.queues.oldest(queue)?].hash)
    }

    /// Adds a ghost at the new end of `queue`, in place of any other with its hash.
    pub(super) fn push(&mut self, queue: usize, ghost: Member) {
        self.take(ghost.hash);
        if self.free == NONE {
            if self.next.len() < self.most {
                self.double();
            } else if self.drop_oldest(queue).is_none() {
                return;
            }
        }
        let place = self.free as usize;
        self.free = self.next[place];
        self.queues.push(queue, place, ghost);
        self.enchain(place);
    }

    /// Adds a ghost to queue 0, dropping the oldest until that weighs `limit` at most.
    pub(super) fn push_within(&mut self, limit: u64, ghost: Member) {
        if let Some(room) = limit.checked_sub(ghost.weight) {
            while self.weight(0) > room.into() {
                self.drop_oldest(0);
            }
            self.push(0, ghost);
        }
    }

    fn enchain(&mut self, place: usize) {
        let chain = self.chain(self.queues[place].hash);
        self.next[place] = std::mem::replace(&mut self.heads[chain], place as u32);
    }

    /// Doubles the places, all of which are taken.
    fn double(&mut self) {
        let taken = self.next.len();
        let places = self.most.min(2 * taken);
        self.queues.grow(places);
        self.next.resize(places, NONE);
        self.heads = vec![NONE; places];
        (0..taken).for_each(|place| self.enchain(place));
        (taken..places).rev().for_each(|place| self.vacate(place));
    }
}
