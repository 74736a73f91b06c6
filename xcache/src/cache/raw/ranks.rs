//! The eviction policy of one page.
//!
//! A stranger enters the **window**, a short FIFO that catches quick second uses. All other
//! entries are **settled**. Each has a *count*, the number of ticks in which it was used, and an
//! *idle* time in ticks. Time is the page's own: it ticks every 16 evictions.
//!
//! A key that returns as a ghost settles at once, but only in place of an entry that has been idle
//! for longer than the key was away. So a scan stays in the window, part of a loop stays put, and
//! a new working set replaces an abandoned one. The window grows while its entries are hit, and
//! otherwise shrinks to one slot.
//!
//! When every miss is a ghost's, the keys in use have changed or are in a loop, and counts from
//! before say little. So during such a **run**, the counts of idle entries fade.
//!
//! Counts and idle times have three bits and are stored as bit planes, one bit a slot, so that a
//! few integer operations update or compare all the slots at once.

use std::hint::select_unpredictable;

use xsync::MODEL;

/// Evictions in a tick.
const TICK: u8 = if MODEL { 2 } else { 16 };
/// Entries that are as idle as can be lose a count once in this many evictions.
const DECAY: u8 = 4 * TICK;
/// Ghosts in a row that make a run.
const RUN: u8 = if MODEL { 2 } else { 7 };
/// The idle time from which an entry loses a count with each ghost of a run.
const FADES_AT: u8 = 3;
/// The greatest count and idle time.
const MAX: u8 = 7;
/// The window's wanted size is in units of this fraction of a slot. Each eviction takes one off.
const WINDOW_UNIT: u8 = 32;
/// What the window gains when an entry leaves it that was hit there.
const WINDOW_GAIN_BY_HIT: u8 = 16;
/// What the window gains when a key returns just after it left.
const WINDOW_GAIN_BY_GHOST: u8 = 8;
const WINDOW_MAX: u8 = 7 * WINDOW_UNIT;

/// What the policy knows of one entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rank {
    /// 0 in the window; otherwise 1 more than the ticks in which the entry was used.
    pub count: u8,
    /// 0 if the entry was used in this tick. In the window, 0 if it was ever used.
    pub idle: u8,
}

impl Rank {
    /// A stranger in the window.
    pub const NEW: Self = Self { count: 0, idle: 1 };
    /// A settled entry that has done nothing to deserve it, and is the first to go.
    pub const FILLER: Self = Self {
        count: 1,
        idle: MAX,
    };
    /// A settled entry that was hit in the window.
    pub const PROMOTED: Self = Self { count: 1, idle: 1 };
    /// The count to which a run lowers idle entries: below that of any ghost, and above a filler's.
    pub const FADED: u8 = 2;
}

/// A number from 0 to 7 for each of 32 slots.
#[derive(Clone, Copy)]
struct Planes([u32; 3]);

impl Planes {
    #[inline(always)]
    fn get(self, slot: usize) -> u8 {
        let [a, b, c] = self.0.map(|plane| (plane >> slot & 1) as u8);
        a | b << 1 | c << 2
    }

    #[inline(always)]
    fn with(self, slot: usize, value: u8) -> Self {
        let set = |i: usize| self.0[i] & !(1 << slot) | u32::from(value >> i & 1) << slot;
        Self([set(0), set(1), set(2)])
    }

    #[inline(always)]
    fn at_least(self, bound: u8) -> u32 {
        // Without branches, as `bound` is often a ghost's age, which cannot be predicted.
        let step = |so_far: u32, i: usize| {
            let either = u32::from(bound >> i & 1).wrapping_sub(1);
            so_far & self.0[i] | (so_far | self.0[i]) & either
        };
        step(step(step(u32::MAX, 0), 1), 2)
    }

    /// Adds 1 to each of `slots` that is below the maximum.
    #[inline(always)]
    fn raised(self, slots: u32) -> Self {
        let [a, b, c] = self.0;
        let slots = slots & !(a & b & c);
        Self([a ^ slots, b ^ (slots & a), c ^ (slots & a & b)])
    }

    /// Takes 1 from each of `slots`, none of which is 0.
    #[inline(always)]
    fn lowered(self, slots: u32) -> Self {
        let [a, b, c] = self.0;
        Self([a ^ slots, b ^ (slots & !a), c ^ (slots & !a & !b)])
    }

    #[inline(always)]
    fn inverted(self) -> Self {
        Self(self.0.map(|plane| !plane))
    }

    /// Those of `slots` that have the least value, and that value.
    #[inline(always)]
    fn least(self, slots: u32) -> (u32, u8) {
        let narrow = |(slots, value): (u32, u8), i: usize| {
            let fewer = slots & !self.0[i];
            let slots = select_unpredictable(fewer == 0, slots, fewer);
            (slots, value << 1 | u8::from(fewer == 0))
        };
        narrow(narrow(narrow((slots, 0), 2), 1), 0)
    }
}

/// The idle entries of a page that have the lowest count.
#[derive(Clone, Copy)]
pub struct Coldest {
    slots: u32,
    idle: Planes,
    /// Their count, or `u8::MAX` if there are none.
    pub count: u8,
}

impl Coldest {
    #[inline(always)]
    pub fn exist(self) -> bool {
        self.slots != 0
    }

    /// The idlest of them, if they exist. `lot` breaks ties.
    #[inline(always)]
    pub fn pick(self, lot: usize) -> usize {
        first_from(self.idle.inverted().least(self.slots).0, lot)
    }
}

/// The first of `slots`, which is not empty, at or after `start`, wrapping around.
#[inline(always)]
pub fn first_from(slots: u32, start: usize) -> usize {
    (slots.rotate_right(start as u32).trailing_zeros() as usize + start) % 32
}

/// The policy's state for one page. Methods take the page's `used` slots as a mask.
///
/// It is packed so that it shares one cache line with the tags and the lock.
#[derive(Clone, Copy)]
#[repr(C, packed)]
pub struct Ranks {
    idle: Planes,
    count: Planes,
    /// The window's wanted size.
    window: u8,
    /// The slot at which the search for the window's oldest entry starts, and above [`HAND_BITS`]
    /// the ghosts that came since the last stranger.
    hand: u8,
    /// Evictions, modulo [`DECAY`]. The top bit says that the rover came by in this tick.
    clock: u8,
}

const VISITED: u8 = 0x80;
const HAND_BITS: u32 = 5;
const HAND: u8 = (1 << HAND_BITS) - 1;

impl Ranks {
    pub const NEW: Self = Self {
        idle: Planes([0; 3]),
        count: Planes([0; 3]),
        window: 2 * WINDOW_UNIT + WINDOW_UNIT / 2,
        hand: 0,
        clock: 0,
    };

    /// Notes a hit.
    #[inline(always)]
    pub fn touch(&mut self, slot: usize) {
        self.idle = self.idle.with(slot, 0);
    }

    /// Whether [`touch`](Self::touch) would change nothing.
    #[inline(always)]
    pub fn is_touched(&self, slot: usize) -> bool {
        self.idle.at_least(1) >> slot & 1 == 0
    }

    #[inline(always)]
    pub fn get(&self, slot: usize) -> Rank {
        Rank {
            count: self.count.get(slot),
            idle: self.idle.get(slot),
        }
    }

    #[inline(always)]
    pub fn set(&mut self, slot: usize, rank: Rank) {
        self.count = self.count.with(slot, rank.count);
        self.idle = self.idle.with(slot, rank.idle);
    }

    #[inline(always)]
    fn settled(&self, used: u32) -> u32 {
        used & self.count.at_least(1)
    }

    /// The rank of a stranger for which nothing had to leave.
    #[inline]
    pub fn for_free_room(&self, used: u32) -> Rank {
        let in_window = (used & !self.settled(used)).count_ones();
        if in_window < u32::from(self.window / WINDOW_UNIT) {
            Rank::NEW
        } else {
            Rank::FILLER
        }
    }

    /// Lets the time of one eviction pass.
    #[inline(always)]
    pub fn advance(&mut self, used: u32) {
        self.window = (self.window - 1).max(WINDOW_UNIT);
        self.clock += 1;
        if self.clock.is_multiple_of(TICK) {
            self.tick(used);
        }
    }

    #[inline]
    fn tick(&mut self, used: u32) {
        let settled = self.settled(used);
        self.clock %= DECAY;
        self.count = self.count.raised(settled & !self.idle.at_least(1));
        if self.clock == 0 {
            let fading = settled & self.idle.at_least(MAX) & self.count.at_least(2);
            self.count = self.count.lowered(fading);
        }
        self.idle = self.idle.raised(settled);
    }

    /// Notes that another set is short of room. A page that evicts nothing has no time of its own,
    /// so each further visit within a tick ends the tick. Where entries have weights one key makes
    /// many visits, and each ends only half of one.
    pub fn visit(&mut self, used: u32, weighted: bool) {
        if self.clock & VISITED != 0 {
            let stride = if weighted { TICK / 2 } else { TICK };
            self.clock = (self.clock | (stride - 1)) + 1;
            if self.clock.is_multiple_of(TICK) {
                self.tick(used);
            }
        }
        self.clock |= VISITED;
    }

    /// Notes that a key came back as a ghost of this `age`.
    #[inline(always)]
    pub fn note_return(&mut self, used: u32, age: u8) {
        let gain = WINDOW_GAIN_BY_GHOST * u8::from(age == 0);
        self.window = (self.window + gain).min(WINDOW_MAX);
        self.hand += u8::from(self.hand >> HAND_BITS < RUN) << HAND_BITS;
        if self.hand >> HAND_BITS == RUN {
            let fading = self.idle.at_least(FADES_AT) & self.count.at_least(Rank::FADED + 1);
            self.count = self.count.lowered(used & fading);
        }
    }

    /// Notes that a key came which has no ghost.
    #[inline(always)]
    pub fn note_stranger(&mut self) {
        self.hand &= HAND;
    }

    #[inline(always)]
    fn set_hand(&mut self, slot: usize) {
        self.hand = self.hand & !HAND | slot as u8;
    }

    /// The coldest of the settled entries that have been idle for `idle` ticks or more.
    #[inline(always)]
    pub fn coldest(&self, used: u32, idle: u8) -> Coldest {
        let slots = self.settled(used) & self.idle.at_least(idle.min(MAX));
        let (slots, count) = self.count.least(slots);
        Coldest {
            slots,
            idle: self.idle,
            count: select_unpredictable(slots == 0, u8::MAX, count),
        }
    }

    /// The entry to give up when no stranger takes its place in the window. `used` is not empty.
    pub fn victim(&self, used: u32, lot: usize) -> usize {
        let mut choices = [2, 0].into_iter().map(|idle| self.coldest(used, idle));
        match choices.find(|cold| cold.exist()) {
            Some(cold) => cold.pick(lot),
            None => first_from(used, self.hand()),
        }
    }

    /// The hand's slot: a guess at what [`displace`](Self::displace) will answer.
    #[inline(always)]
    pub fn hand(&self) -> usize {
        usize::from(self.hand & HAND)
    }

    /// The entry that a stranger replaces. `used` is not empty. The slot has the stranger's rank
    /// afterwards.
    #[inline(always)]
    pub fn displace(&mut self, used: u32, lot: usize) -> usize {
        let window = used & !self.settled(used);
        let wanted = u32::from(self.window / WINDOW_UNIT);
        // One entry where one is wanted, and it was never hit: the rule when misses are many.
        if wanted == 1 && window.is_power_of_two() && window & self.idle.at_least(1) != 0 {
            let slot = window.trailing_zeros() as usize;
            self.set_hand(slot);
            return slot;
        }
        let slot = self.displace_in_full(used, window, wanted, lot);
        self.set(slot, Rank::NEW);
        slot
    }

    fn displace_in_full(&mut self, used: u32, window: u32, wanted: u32, lot: usize) -> usize {
        let size = window.count_ones();
        if size < wanted && window != used {
            return self.victim(used, lot);
        }
        let oldest = self.turn_hand(window);
        let mut victim = oldest;
        if self.idle.get(oldest) == 0 {
            self.window = (self.window + WINDOW_GAIN_BY_HIT).min(WINDOW_MAX);
            let cold = self.coldest(used, MAX);
            if cold.count == 1 {
                self.set(oldest, Rank::PROMOTED);
                victim = cold.pick(lot);
            }
        }
        if size > wanted {
            let surplus = self.turn_hand(window & !(1 << oldest));
            let rank = match self.idle.get(surplus) {
                0 => Rank::PROMOTED,
                _ => Rank::FILLER,
            };
            self.set(surplus, rank);
        }
        victim
    }

    /// The oldest entry of the window that was never hit, unless the window is short of entries.
    pub fn spare_stranger(&mut self, used: u32) -> Option<usize> {
        let window = used & !self.settled(used);
        let unhit = window & self.idle.at_least(1);
        (unhit != 0 && !self.is_window_short(used)).then(|| self.turn_hand(unhit))
    }

    pub fn is_window_short(&self, used: u32) -> bool {
        (used & !self.settled(used)).count_ones() < u32::from(self.window / WINDOW_UNIT)
    }

    /// A stranger takes its victim's slot, so a hand that circles the window's slots meets them
    /// oldest first.
    fn turn_hand(&mut self, window: u32) -> usize {
        let slot = first_from(window, self.hand());
        self.set_hand(first_from(window, slot + 1));
        slot
    }
}

#[cfg(all(test, not(any(loom, shuttle))))]
mod tests {
    use super::*;

    #[test]
    fn planes_agree_with_plain_numbers() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let values: [u8; 32] = std::array::from_fn(|_| rng.u8(..=MAX));
            let planes = (0..32).fold(Planes([!0; 3]), |p, slot| p.with(slot, values[slot]));
            let (some, bound) = (rng.u32(1..) & rng.u32(..) | 1, rng.u8(..=MAX));
            let chosen = |slot: usize| some >> slot & 1 == 1;
            let least = (0..32).filter(|&s| chosen(s)).map(|s| values[s]).min();
            assert_eq!(Some(planes.least(some).1), least);
            for (slot, value) in values.into_iter().enumerate() {
                let step = u8::from(chosen(slot));
                assert_eq!(planes.get(slot), value);
                assert_eq!(planes.at_least(bound) >> slot & 1 == 1, value >= bound);
                assert_eq!(planes.raised(some).get(slot), (value + step).min(MAX));
                let lowered = planes.lowered(some & planes.at_least(1));
                assert_eq!(lowered.get(slot), value.saturating_sub(step));
                let is_least = chosen(slot) && Some(value) == least;
                assert_eq!(planes.least(some).0 >> slot & 1 == 1, is_least);
            }
        }
    }
}
