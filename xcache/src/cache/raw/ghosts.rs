//! A set's memory of the last 64 or so strangers that it took in.
//!
//! A hash picks one of eight FIFOs of eight ghosts, so that a miss reads and writes 16 bytes. A
//! ghost is the key's tag, six more bits of its hash, and a count of its misses. Its position says
//! how long ago that was. A false match only ever affects the choice of a victim.

use xhash::raw::tag_of;

const MAX_MISSES: u8 = 3;

/// A word with `byte` in each of its bytes.
#[inline(always)]
const fn each(byte: u8) -> u64 {
    byte as u64 * 0x0101_0101_0101_0101
}

/// A key that was missed before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ghost {
    /// From 0 to 7, in steps of about eight strangers.
    pub age: u8,
    /// From 1 to 3.
    pub misses: u8,
}

/// Eight ghosts, each a byte of both words. The newest is the lowest.
#[derive(Clone, Copy)]
struct Fifo {
    tags: u64,
    /// The bits of the hash above, and the count below.
    checks: u64,
}

#[derive(Clone, Copy)]
#[repr(C, align(64))]
pub struct Ghosts([Fifo; 8]);

impl Ghosts {
    pub const NONE: Self = Self([Fifo { tags: 0, checks: 0 }; 8]);

    #[inline(always)]
    fn index(hash: u64) -> usize {
        (hash >> 47) as usize % 8
    }

    #[inline(always)]
    fn check(hash: u64) -> u8 {
        (hash >> 48) as u8 & !MAX_MISSES
    }

    /// Where in the ghosts the FIFO of `hash` is.
    #[inline(always)]
    pub fn offset(hash: u64) -> usize {
        Self::index(hash) * size_of::<Fifo>()
    }

    #[inline(always)]
    pub fn recall(&self, hash: u64) -> Option<Ghost> {
        let Fifo { tags, checks } = self.0[Self::index(hash)];
        let differences =
            tags ^ each(tag_of(hash)) | (checks ^ each(Self::check(hash))) & !each(MAX_MISSES);
        // The lowest bit that this leaves is in the lowest byte that is zero.
        let same = differences.wrapping_sub(each(1)) & !differences & each(0x80);
        (same != 0).then(|| {
            let age = same.trailing_zeros() as u8 / 8;
            let misses = (checks >> (8 * age)) as u8 & MAX_MISSES;
            Ghost { age, misses }
        })
    }

    /// Makes `hash` the newest ghost, with this count of misses.
    #[inline(always)]
    pub fn remember(&mut self, hash: u64, misses: u8) {
        let fifo = &mut self.0[Self::index(hash)];
        fifo.tags = fifo.tags << 8 | u64::from(tag_of(hash));
        fifo.checks = fifo.checks << 8 | u64::from(Self::check(hash) | misses.min(MAX_MISSES));
    }

    /// Takes out `ghost`, which [`recall`](Self::recall) has just found for `hash`.
    #[inline(always)]
    pub fn forget(&mut self, hash: u64, ghost: Ghost) {
        let fifo = &mut self.0[Self::index(hash)];
        let newer = (1 << (8 * ghost.age)) - 1;
        for word in [&mut fifo.tags, &mut fifo.checks] {
            *word = *word & newer | *word >> 8 & !newer;
        }
    }
}

#[cfg(all(test, not(any(loom, shuttle))))]
mod tests {
    use super::*;

    #[test]
    fn ghosts_age_count_and_fall_out() {
        let hash = |n: u64| n << 56;
        let ghost = |age, misses| Some(Ghost { age, misses });
        let mut ghosts = Ghosts::NONE;
        assert_eq!(ghosts.recall(0), None);
        (1..=9).for_each(|n| ghosts.remember(hash(n), 1));
        assert_eq!(ghosts.recall(hash(1)), None);
        assert_eq!(ghosts.recall(hash(2)), ghost(7, 1));
        assert_eq!(ghosts.recall(hash(2) | 1 << 55), None);
        for misses in [2, 3, 3] {
            let known = ghosts.recall(hash(5)).unwrap();
            ghosts.forget(hash(5), known);
            assert_eq!(ghosts.recall(hash(5)), None);
            ghosts.remember(hash(5), known.misses + 1);
            assert_eq!(ghosts.recall(hash(5)), ghost(0, misses));
        }
        assert_eq!(ghosts.recall(hash(6)), ghost(4, 1));
        assert_eq!(ghosts.recall(hash(2)), ghost(7, 1));
    }
}
