//! What a first pass over a trace finds out: the working set, for sizes that are shares of it, and
//! how many objects can be resident at once, since a `RefCache` allocates its nodes beforehand.

use std::collections::HashSet;

use xhash::DefaultHashBuilder;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::source::Access;

/// The distinct ids of a trace, and the sum of the size that each has first.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct WorkingSet {
    pub ids: u64,
    pub weight: u128,
}

/// Counts distinct ids in bounded memory, by keeping those whose hashes end in enough zeros.
/// The count is exact up to `KEPT`, and past that has a standard error of about 2%.
#[derive(Default)]
struct Distinct {
    hashes: HashSet<u64, DefaultHashBuilder>,
    zeros: u32,
}

impl Distinct {
    const KEPT: usize = 4096;

    fn add(&mut self, id: u64) {
        // The seed makes this independent of the sample of `-s`.
        let hash = xxh3_64_with_seed(&id.to_le_bytes(), 1);
        if hash.trailing_zeros() >= self.zeros && self.hashes.insert(hash) {
            while self.hashes.len() > Self::KEPT {
                self.zeros += 1;
                self.hashes
                    .retain(|hash| hash.trailing_zeros() >= self.zeros);
            }
        }
    }

    /// The estimate with a quarter added, which is over ten standard errors.
    fn at_most(&self) -> u64 {
        let estimate = (self.hashes.len() as u64) << self.zeros;
        estimate.saturating_add(estimate / 4)
    }
}

/// The objects whose sizes have the same number of bits.
struct Class {
    smallest: u64,
    ids: Distinct,
}

pub(super) struct Survey {
    pub working_set: WorkingSet,
    /// Every id, if the working set is wanted. Nothing else here grows with the trace.
    seen: Option<HashSet<u64, DefaultHashBuilder>>,
    classes: [Option<Class>; 65],
}

impl Survey {
    pub fn new(with_working_set: bool) -> Self {
        Self {
            working_set: WorkingSet::default(),
            seen: with_working_set.then(HashSet::default),
            classes: [const { None }; 65],
        }
    }

    pub fn add(&mut self, accesses: &[Access]) {
        for &Access { id, size } in accesses {
            if self.seen.as_mut().is_some_and(|seen| seen.insert(id)) {
                self.working_set.ids += 1;
                self.working_set.weight += u128::from(size);
            }
            let class = self.classes[(u64::BITS - size.leading_zeros()) as usize]
                .get_or_insert_with(|| Class {
                    smallest: size,
                    ids: Distinct::default(),
                });
            class.smallest = class.smallest.min(size);
            class.ids.add(id);
        }
    }

    /// Frees the ids, and keeps their count.
    pub fn finish(&mut self) {
        self.seen = None;
    }

    /// A bound on the objects that a cache of `capacity` can hold: as many as fit when it is filled
    /// from the smallest up. The trace is replayed under `copies` sets of ids, and each id may bring
    /// in a prefetched block of `block_size`.
    pub fn most_resident(&self, capacity: u64, copies: u64, block_size: Option<u64>) -> u64 {
        let classes = self.classes.iter().flatten();
        let mut groups: Vec<_> = classes
            .map(|class| (class.smallest, class.ids.at_most().saturating_mul(copies)))
            .collect();
        let all = groups
            .iter()
            .fold(0_u64, |all, &(_, ids)| all.saturating_add(ids));
        groups.extend(block_size.map(|size| (size, all)));
        groups.sort_unstable();
        let (mut room, mut resident) = (capacity, 0_u64);
        for (size, ids) in groups {
            let fit = room.checked_div(size).map_or(ids, |fit| fit.min(ids));
            room -= fit * size;
            resident = resident.saturating_add(fit);
        }
        resident
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bound_holds_and_is_near() {
        let mut survey = Survey::new(true);
        let size = |id| if id % 5 == 0 { 10 } else { 1000 };
        let accesses: Vec<_> = (0..100_000)
            .map(|id| Access { id, size: size(id) })
            .collect();
        survey.add(&accesses);
        survey.add(&accesses[..1000]);
        assert_eq!(
            (survey.working_set.ids, survey.working_set.weight),
            (100_000, 80_200_000)
        );
        for (capacity, copies, block, most) in [
            (5_000, 1, None, 500),
            (1_200_000, 1, None, 21_000),
            (u64::MAX, 3, None, 300_000),
            (u64::MAX, 1, Some(512), 200_000),
        ] {
            let bound = survey.most_resident(capacity, copies, block);
            assert!((most..most * 3 / 2).contains(&bound), "{bound} for {most}");
        }
    }
}
