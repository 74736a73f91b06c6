//! Insertion, and the displacements that make room for it.
//!
//! Nothing moves until a whole chain of displacements that ends at a free slot is known. The
//! chain is then carried out from its far end, each move under the two locks of the entry that
//! moves, so no entry is ever outside the table. The search holds one lock at a time and may be
//! out of date: each move checks its own premises, and a broken chain is searched for again.
//!
//! The search is breadth first, and takes each bucket's occupants from the least recently used.
//! Following the oldest occupant alone never moves the young ones, and with 4 slots starts to
//! drop entries at about 90%.

use std::cmp::Reverse;

use xsync::MODEL;

use super::Inserted;
use super::storage::{Address, Bucket, MAX_SLOTS, Storage};

/// How many chains an insert may lose to other threads before it drops an entry instead.
const ATTEMPTS: usize = if MODEL { 2 } else { 8 };

/// A displacement that the search considers.
#[derive(Clone, Copy)]
struct Move {
    from: Address,
    slot: u8,
    age: u32,
    /// The move that needs this one's slot, as an index; none if the new key needs it.
    then: Option<u32>,
}

impl<K: Eq, V> Storage<K, V> {
    pub fn insert(&self, address: Address, key: K, value: V) -> Inserted<K, V> {
        let mut attempts = ATTEMPTS;
        loop {
            let mut buckets = match self.find(address, &key) {
                Ok((mut bucket, slot)) => {
                    bucket.counters().replacements += 1;
                    let current = bucket.touch(slot).expect("the key was found in this slot");
                    return Inserted::Replaced(std::mem::replace(current, value));
                }
                Err(buckets) => buckets,
            };
            for bucket in &mut buckets {
                if let Some(slot) = bucket.free_slot() {
                    bucket.put(slot, address.link, key, value);
                    return Inserted::Stored;
                }
            }

            let oldest = oldest_move(&buckets);
            let limit = if attempts == 0 { 0 } else { self.loop_limit() };
            let progress = match limit {
                0 => {
                    let bucket = &mut buckets[usize::from(oldest.from.bucket != address.bucket)];
                    let evicted = bucket.put(oldest.slot.into(), address.link, key, value);
                    return evicted.map_or(Inserted::Stored, |e| Inserted::Evicted(e.key, e.value));
                }
                // The steady state of a full table: it needs no list, and so no allocation.
                1 => {
                    drop(buckets);
                    self.displace(oldest)
                }
                _ => {
                    let mut moves = Vec::with_capacity(4 * MAX_SLOTS);
                    moves.extend(buckets.iter().flat_map(|bucket| moves_from(bucket, None)));
                    drop(buckets);
                    self.make_room(moves, limit)
                }
            };
            attempts = if progress { attempts - 1 } else { 0 };
        }
    }

    /// The loop limit, cut to 1 from the fill at which a search would mostly fail.
    fn loop_limit(&self) -> usize {
        let percent = match self.shape.slots {
            1 => 50,
            2 => 89,
            3 => 95,
            4 => 97,
            _ => 99,
        };
        if self.len() as u64 * 100 > self.shape.capacity() as u64 * percent {
            self.shape.loop_limit.min(1)
        } else {
            self.shape.loop_limit
        }
    }

    /// Extends `moves` until one ends at a free slot, and carries out its chain as far as other
    /// threads allow. Returns whether there was such a chain.
    fn make_room(&self, mut moves: Vec<Move>, limit: usize) -> bool {
        moves.sort_unstable_by_key(Move::rank);
        for index in 0..limit {
            let Some(&last) = moves.get(index) else { break };
            let target = self.lock(self.shape.other(last.from));
            if target.free_slot().is_some() {
                drop(target);
                let mut next = Some(last);
                while let Some(step) = next.filter(|&step| self.displace(step)) {
                    next = step.then.map(|then| moves[then as usize]);
                }
                return true;
            }
            let known = moves.len();
            if known < limit {
                let leads_on = |step: &Move| self.shape.other(step.from) != last.from.bucket;
                moves.extend(moves_from(&target, Some(index as u32)).filter(leads_on));
                drop(target);
                moves[known..].sort_unstable_by_key(Move::rank);
            }
        }
        false
    }

    /// Makes one move if it is still possible, and returns whether its slot is now free.
    fn displace(&self, step: Move) -> bool {
        let [mut source, mut target] = self.lock_both(step.from);
        let slot = usize::from(step.slot);
        match source.entry(slot) {
            None => return true,
            // A newcomer, whose other bucket is not the one that we locked.
            Some(entry) if entry.link != step.from.link => return false,
            Some(_) => {}
        }
        let Some(free) = target.free_slot().filter(|_| source.may_move_to(&target)) else {
            return false;
        };
        *target.slot(free) = source.slot(slot).take();
        source.counters().displacements += 1;
        true
    }
}

impl Move {
    /// Sorts the least recently used first.
    fn rank(&self) -> Reverse<u32> {
        Reverse(self.age)
    }
}

/// The moves that would each free a slot of `bucket`.
fn moves_from<K, V>(bucket: &Bucket<K, V>, then: Option<u32>) -> impl Iterator<Item = Move> {
    bucket.occupants().map(move |(slot, entry, age)| Move {
        from: Address {
            bucket: bucket.number,
            link: entry.link,
        },
        slot: slot as u8,
        age,
        then,
    })
}

/// The move of the least recently used occupant of two full buckets.
fn oldest_move<K, V>(buckets: &[Bucket<K, V>; 2]) -> Move {
    let moves = buckets.iter().flat_map(|bucket| moves_from(bucket, None));
    moves.min_by_key(Move::rank).expect("the buckets are full")
}
