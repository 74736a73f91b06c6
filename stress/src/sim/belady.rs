//! Belady's offline policy: evict the object whose next request is farthest away.
//!
//! Every object is admitted, as in libCacheSim. With sizes of 1, no cache that admits every object
//! has fewer misses. With other sizes this is a guide and not an optimum.

use std::collections::{BTreeMap, HashMap};

use xhash::DefaultHashBuilder;

use super::replay::Tally;
use super::source::Chunk;

/// A request, and when its object is wanted again.
struct Step {
    size: u64,
    /// A position in the trace. For an object's last request it lies past the end, and is unique.
    next: usize,
}

/// A whole trace with its future: 16 bytes a request, and a map entry for each distinct id.
#[derive(Default)]
pub(super) struct Future {
    steps: Vec<Step>,
    latest: HashMap<u64, usize, DefaultHashBuilder>,
    /// How many requests at the start are not counted.
    warm_up: usize,
}

impl Future {
    pub fn extend(&mut self, chunk: Chunk<'_>) {
        for access in chunk.accesses {
            let now = self.steps.len();
            if let Some(before) = self.latest.insert(access.id, now) {
                self.steps[before].next = now;
            }
            self.steps.push(Step {
                size: access.size,
                next: usize::MAX - now,
            });
        }
        if !chunk.counted {
            self.warm_up = self.steps.len();
        }
    }

    pub fn replay(&self, capacity: u64) -> Tally {
        // The sizes of the resident objects by their next request. So the request at `now` is a hit
        // if the first key is `now`, and the victim is the last.
        let mut resident = BTreeMap::new();
        let mut room = capacity;
        let mut tally = Tally::default();
        for (now, step) in self.steps.iter().enumerate() {
            let hit = resident
                .first_entry()
                .filter(|first| *first.key() == now)
                .map(|e| e.remove());
            if let Some(size) = hit {
                resident.insert(step.next, size);
            } else if step.size <= capacity {
                while room < step.size {
                    room += resident.pop_last().map_or(0, |(_, size)| size);
                }
                room -= step.size;
                resident.insert(step.next, step.size);
            }
            if now >= self.warm_up {
                tally.count(step.size, hit.is_some());
            }
        }
        tally
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::source::Access;

    /// The definition, searched afresh at each eviction.
    fn missed_bytes(trace: &[Access], capacity: u64) -> u128 {
        let (mut resident, mut missed) = (Vec::<Access>::new(), 0);
        for (now, access) in trace.iter().enumerate() {
            if resident.iter().any(|held| held.id == access.id) {
                continue;
            }
            missed += u128::from(access.size);
            if access.size <= capacity {
                let next = |held: &Access| trace[now..].iter().position(|a| a.id == held.id);
                resident.sort_by_key(|held| next(held).unwrap_or(usize::MAX));
                while resident.iter().map(|held| held.size).sum::<u64>() + access.size > capacity {
                    resident.pop();
                }
                resident.push(*access);
            }
        }
        missed
    }

    #[test]
    fn it_equals_the_definition() {
        for seed in 0..60 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (largest, capacity) = (if seed % 2 == 0 { 1 } else { 12 }, rng.u64(1..30));
            let mut access = |_| Access {
                id: rng.u64(..40),
                size: rng.u64(1..=largest),
            };
            let trace: Vec<_> = (0..300).map(&mut access).collect();
            let mut future = Future::default();
            trace.chunks(7).for_each(|accesses| {
                future.extend(Chunk {
                    accesses,
                    counted: true,
                })
            });
            assert_eq!(
                future.replay(capacity).missed_bytes,
                missed_bytes(&trace, capacity)
            );
        }
    }
}
