//! Operations on all sets, one lock at a time: expiry, clearing, scans and resizing.

use xsync::unwind::FirstPanic;

use super::access::Access;
use super::budget::Claim;
use super::departures::Departures;
use super::ghosts::Ghosts;
use super::loads::Loads;
use super::set::Set;
use super::sets::row_bits;
use super::time::NEVER;
use super::{Core, reentry};
use crate::cache::outcome::Cause;

/// A place in a scan of the cache.
///
/// A column is scanned in the order of its hashes' row bits reversed. In that order each set owns
/// one interval, and splits and merges only cut and join intervals. So a scan meets each hash
/// once, however the sets change between its steps.
#[derive(Default)]
pub struct Cursor {
    column: usize,
    position: u32,
}

/// A set that a scan has reached.
pub struct Step<'a, K, V> {
    access: Access<'a, K, V>,
    /// If the set was merged with one that the scan has passed: where its new part starts.
    fresh_from: Option<u32>,
}

impl<K, V> Set<'_, K, V> {
    /// Takes out what has expired by `now`, and adds its room to `claim`.
    pub(super) fn sweep(&mut self, now: u64, claim: &mut Claim, gone: &mut Departures<'_, K, V>) {
        let mut earliest = NEVER;
        self.extract(
            |_, extra| {
                if extra.deadline > now {
                    earliest = earliest.min(extra.deadline);
                }
                extra.deadline <= now
            },
            |item| {
                claim.add(item.extra.weight);
                gone.push(item.entry, Cause::Expired);
            },
        );
        self.reschedule(earliest);
    }
}

impl<K, V> Access<'_, K, V> {
    fn sweep(&mut self) {
        if self.set.is_due(self.now) {
            let mut claim = Claim::default();
            self.set.sweep(self.now, &mut claim, &mut self.gone);
            self.core.budget.release(claim);
        }
    }
}

impl<K, V> Step<'_, K, V> {
    /// Shows each entry that is new to the scan, with the nanoseconds that it has left.
    pub fn visit(mut self, rehash: impl Fn(&K) -> u64, mut visit: impl FnMut(&K, &V, Option<u64>)) {
        let (from, core, now) = (self.fresh_from, self.access.core, self.access.now);
        let idles = core.features.expiry.as_ref().is_some_and(|e| e.idles());
        self.access.set.for_each(|(key, value), extra| {
            if is_fresh(from, || rehash(key)) {
                let end = if idles { extra.limit } else { extra.deadline };
                core.locked_call(|| visit(key, value, (end != NEVER).then(|| end - now)));
            }
        });
    }

    /// Removes each entry that is new to the scan and that `keep` rejects, and voids the loads.
    pub fn retain(mut self, rehash: impl Fn(&K) -> u64, mut keep: impl FnMut(&K, &V) -> bool) {
        let (from, core) = (self.fresh_from, self.access.core);
        let Access { set, gone, .. } = &mut self.access;
        set.void_loads();
        set.extract(
            |(key, value), _| {
                is_fresh(from, || rehash(key)) && !core.locked_call(|| keep(key, value))
            },
            |item| {
                core.budget.release(Claim::of(item.extra.weight));
                gone.push(item.entry, Cause::Removed);
            },
        );
    }

    /// Empties the set. The entries go to `taken` if there is one, and else to the listener.
    pub fn empty(mut self, cause: Cause, mut taken: Option<&mut Vec<(K, V)>>) {
        let Access {
            set, gone, core, ..
        } = &mut self.access;
        let mut claim = Claim::default();
        set.void_loads();
        set.extract(
            |_, _| true,
            |item| {
                claim.add(item.extra.weight);
                match &mut taken {
                    Some(taken) => taken.push(item.entry),
                    None => gone.push(item.entry, cause),
                }
            },
        );
        *set.ghosts() = Ghosts::NONE;
        core.budget.release(claim);
    }
}

fn is_fresh(from: Option<u32>, hash: impl FnOnce() -> u64) -> bool {
    from.is_none_or(|from| row_bits(hash()).reverse_bits() >= from)
}

impl<K, V> Set<'_, K, V> {
    fn void_loads(&mut self) {
        if self.is_loading() {
            self.with_loads(Loads::void_all);
        }
    }
}

impl<K, V> Core<K, V> {
    /// Locks the next set of a scan, and sweeps it.
    pub fn step(&self, cursor: &mut Cursor) -> Option<Step<'_, K, V>> {
        self.step_at(cursor, self.now())
    }

    fn step_at(&self, cursor: &mut Cursor, now: u64) -> Option<Step<'_, K, V>> {
        if cursor.column == self.sets.width() {
            return None;
        }
        let position = cursor.position;
        let mut set = self
            .sets
            .lock_in_column(cursor.column, position.reverse_bits());
        let within = u32::MAX >> *set.depth();
        cursor.position = (position | within).wrapping_add(1);
        cursor.column += usize::from(cursor.position == 0);
        let mut access = Access::new(self, set, 0, now);
        access.sweep();
        Some(Step {
            access,
            fresh_from: (position & within != 0).then_some(position),
        })
    }

    pub fn clear(&self) {
        self.empty_from(&mut Cursor::default(), Cause::Cleared);
    }

    /// Empties the sets from `cursor` on, even if the clock, the listener or a `Drop` panics.
    pub fn empty_from(&self, cursor: &mut Cursor, cause: Cause) {
        let mut panic = FirstPanic::new();
        let now = panic.catch(|| self.now()).unwrap_or(0);
        while let Some(step) = self.step_at(cursor, now) {
            panic.catch(|| step.empty(cause, None));
        }
        self.budget.empty_purses();
        panic.resume_unless_unwinding();
    }

    /// The share of expiry that ordinary calls do. Returns the time afterwards, as a listener may
    /// have taken long.
    #[cold]
    pub(super) fn sweep_a_little(&self, now: u64) -> u64 {
        let mut after = now;
        reentry::sometimes(|| {
            let due = self.sets.schedule.first_due(now);
            if let Some(set) = due.and_then(|number| self.sets.try_lock_number(number)) {
                Access::new(self, set, 0, now).sweep();
                after = self.now();
            }
        });
        after
    }

    /// Takes out all that has expired.
    pub fn purge_expired(&self) {
        let now = self.now();
        while let Some(number) = self.sets.schedule.first_due(now) {
            if let Some(set) = self.sets.lock_number(number) {
                Access::new(self, set, 0, now).sweep();
            }
        }
    }

    pub fn set_capacity(&self, capacity: u64) {
        // Room is claimed under a set's lock, so after the barrier nobody goes by an old capacity.
        let lowered = self
            .sets
            .barrier_if(|| self.budget.set_capacity(capacity) > capacity);
        // Another call may have lowered it before, and still be evicting.
        if lowered || self.budget.weight() > capacity {
            self.trim();
            self.shrink_to_fit();
        }
    }

    /// Evicts until the capacity holds, from the fullest sets, even if a listener panics.
    fn trim(&self) {
        let mut panic = FirstPanic::new();
        panic.catch(|| self.purge_expired());
        let (mut turn, mut fruitless) = (0usize, 0);
        let is_over = || {
            self.budget.empty_purses();
            self.budget.weight() > self.budget.capacity()
        };
        while is_over() {
            let count = self.sets.count();
            turn = turn.wrapping_add(1);
            fruitless += 1;
            if fruitless > count {
                // The rest is claimed by inserts, or the mean has moved.
                xsync::thread::yield_now();
            }
            if let Some(mut set) = self.sets.lock_number(turn % count)
                && (set.len().saturating_mul(count) >= self.budget.len() || fruitless > count)
                && let Some(place) = set.victim(turn / count)
            {
                let item = set.take(place);
                self.budget.release(Claim::of(item.extra.weight));
                panic.catch(|| {
                    Access::new(self, set, 0, 0)
                        .gone
                        .push(item.entry, Cause::Evicted)
                });
                fruitless = 0;
            }
        }
        panic.resume();
    }

    pub fn shrink_to_fit(&self) {
        let wanted = || self.sets.are_sparse(self.budget.len(), 2);
        while self.sets.shrink(wanted) {}
    }
}
