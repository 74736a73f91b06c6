//! Which set is the first that may hold an expired entry.
//!
//! A tree of minima over the sets' earliest deadlines. A set reports only when its figure falls,
//! or after it was swept, so with one lifetime for all entries an insert does not come here.

use xsync::atomic::AtomicU64;
use xsync::atomic::Ordering::Relaxed;
use xsync::{CachePadded, Mutex};

use super::time::NEVER;

const FAN_OUT: usize = 8;

pub struct Schedule {
    /// The root of the tree, for reading without the lock. It orders nothing.
    next: AtomicU64,
    /// The sets' figures, then the minima of each eight of those, and so on up to a single one.
    levels: CachePadded<Mutex<Vec<Vec<u64>>>>,
}

/// The first of the least children of `parent`, as its figure and its index in `level`.
fn least_child(level: &[u64], parent: usize) -> (u64, usize) {
    let children = level.iter().copied().zip(0..).skip(parent * FAN_OUT);
    children.take(FAN_OUT).min().unwrap_or((NEVER, 0))
}

impl Schedule {
    pub fn new() -> Self {
        Self {
            next: AtomicU64::new(NEVER),
            levels: CachePadded::new(Mutex::new(Vec::new())),
        }
    }

    /// Whether any entry may have expired by `now`.
    #[inline(always)]
    pub fn is_due(&self, now: u64) -> bool {
        self.next.load(Relaxed) <= now
    }

    /// A set that is due at `now`.
    pub fn first_due(&self, now: u64) -> Option<usize> {
        if !self.is_due(now) {
            return None;
        }
        let levels = self.levels.lock();
        let descend = |(_, parent), level: &Vec<u64>| least_child(level, parent);
        let (deadline, number) = levels.iter().rev().fold((NEVER, 0), descend);
        (deadline <= now).then_some(number)
    }

    /// Records the earliest deadline of set `number`, whose lock the caller holds.
    pub fn set(&self, number: usize, deadline: u64) {
        let mut levels = self.levels.lock();
        let (mut index, mut figure) = (number, deadline);
        for height in 0.. {
            if height == levels.len() {
                let old_root = levels.last().map_or(NEVER, |below| below[0]);
                levels.push(vec![old_root]);
            }
            let is_top = height + 1 == levels.len();
            let level = &mut levels[height];
            if level.len() <= index {
                level.resize(index + 1, NEVER);
            }
            level[index] = figure;
            if is_top && level.len() == 1 {
                break;
            }
            index /= FAN_OUT;
            figure = least_child(level, index).0;
        }
        if self.next.load(Relaxed) != figure {
            self.next.store(figure, Relaxed);
        }
    }

    /// Gives back the memory for the sets from `count` on, none of which has a deadline.
    pub fn truncate(&self, mut count: usize) {
        for level in self.levels.lock().iter_mut() {
            level.truncate(count);
            level.shrink_to_fit();
            count = count.div_ceil(FAN_OUT);
        }
    }
}

#[cfg(all(test, not(any(loom, shuttle))))]
mod tests {
    use super::*;

    #[test]
    fn the_first_due_set_has_the_least_deadline() {
        let mut rng = fastrand::Rng::with_seed(1);
        for sets in [1, 2, 8, 9, 700] {
            let (schedule, mut plain) = (Schedule::new(), vec![NEVER; sets]);
            for _ in 0..1000 {
                let number = rng.usize(..sets);
                plain[number] = [NEVER, rng.u64(1..100_000)][rng.usize(..2)];
                schedule.set(number, plain[number]);
                let least = plain.iter().copied().min().unwrap();
                assert_eq!(schedule.first_due(least - 1), None);
                assert_eq!(schedule.first_due(least).map(|n| plain[n]), Some(least));
            }
        }
    }
}
