//! A set's memory of the last 64 or so strangers that it took in.
//!
//! A hash picks one of eight FIFOs of eight ghosts, so that a miss reads and writes 16 bytes. A
//! ghost is the key's tag, six more bits of its hash, and a count of its misses. Its position says
//! how long ago that was. A false match only ever affects the choice of a victim.

use xhash::raw::{Bits, simd, tag_of};

const MAX_MISSES: u8 = 3;

/// A key that was missed before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ghost {
    /// From 0 to 7, in steps of about eight strangers.
    pub age: u8,
    /// From 1 to 3.
    pub misses: u8,
}

/// Each FIFO holds little-endian pairs, newest first: the tag above, hash and count below.
#[derive(Clone, Copy)]
#[repr(C, align(64))]
pub struct Ghosts([[u8; 16]; 8]);

impl Ghosts {
    pub const NONE: Self = Self([[0; 16]; 8]);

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
        Self::index(hash) * 16
    }

    #[inline(always)]
    pub fn recall(&self, hash: u64) -> Option<Ghost> {
        let fifo = &self.0[Self::index(hash)];
        let tags = simd::match_bytes(fifo, tag_of(hash)) & 0xaaaa;
        for at in Bits(u32::from(tags >> 1)) {
            let low = fifo[at % 16];
            if low & !MAX_MISSES == Self::check(hash) {
                let (age, misses) = ((at / 2) as u8, low & MAX_MISSES);
                return Some(Ghost { age, misses });
            }
        }
        None
    }

    /// Makes `hash` the newest ghost. `known` is what [`recall`](Self::recall) said of it.
    #[inline(always)]
    pub fn remember(&mut self, hash: u64, known: Option<Ghost>) {
        let misses = known.map_or(1, |ghost| {
            self.forget(hash, ghost);
            (ghost.misses + 1).min(MAX_MISSES)
        });
        let ghost = u16::from_le_bytes([Self::check(hash) | misses, tag_of(hash)]);
        let fifo = &mut self.0[Self::index(hash)];
        *fifo = (u128::from_le_bytes(*fifo) << 16 | u128::from(ghost)).to_le_bytes();
    }

    #[inline]
    pub fn forget(&mut self, hash: u64, ghost: Ghost) {
        let fifo = &mut self.0[Self::index(hash)];
        let all = u128::from_le_bytes(*fifo);
        let newer = (1 << (16 * ghost.age)) - 1;
        *fifo = (all & newer | all >> 16 & !newer).to_le_bytes();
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
        (1..=9).for_each(|n| ghosts.remember(hash(n), None));
        assert_eq!(ghosts.recall(hash(1)), None);
        assert_eq!(ghosts.recall(hash(2)), ghost(7, 1));
        assert_eq!(ghosts.recall(hash(2) | 1 << 55), None);
        for misses in [2, 3, 3] {
            ghosts.remember(hash(5), ghosts.recall(hash(5)));
            assert_eq!(ghosts.recall(hash(5)), ghost(0, misses));
        }
        assert_eq!(ghosts.recall(hash(6)), ghost(4, 1));
        assert_eq!(ghosts.recall(hash(2)), ghost(7, 1));
    }
}
