//! One byte of hash for each slot, so that a lookup compares few keys.

use super::simd;

/// The tag for `hash`: its top byte, but never 0, which marks an empty slot.
#[inline(always)]
pub fn tag_of(hash: u64) -> u8 {
    ((hash >> 56) as u8).max(1)
}

/// The tags of `N` slots, where `N` is 16 or 32. A tag of 0 marks an empty slot.
#[derive(Clone, Copy, Debug)]
#[repr(transparent)]
pub struct Tags<const N: usize>(pub [u8; N]);

impl<const N: usize> Tags<N> {
    /// No slot is used.
    pub const EMPTY: Self = Self([0; N]);

    /// The slots that have `tag`.
    #[inline(always)]
    pub fn matches(&self, tag: u8) -> Bits {
        const { assert!(N == 16 || N == 32) };
        let mut bits = 0;
        for (i, chunk) in self.0.as_chunks().0.iter().enumerate() {
            bits |= u32::from(simd::match_bytes(chunk, tag)) << (16 * i);
        }
        Bits(bits)
    }

    /// The empty slots.
    #[inline(always)]
    pub fn free(&self) -> Bits {
        self.matches(0)
    }

    /// The slots that are not empty.
    #[inline(always)]
    pub fn used(&self) -> Bits {
        Bits(!self.free().0 & (u32::MAX >> (32 - N)))
    }
}

/// A set of slot numbers, one bit each. It iterates from the lowest.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bits(pub u32);

impl Iterator for Bits {
    type Item = usize;

    #[inline(always)]
    fn next(&mut self) -> Option<usize> {
        if self.0 == 0 {
            return None;
        }
        let slot = self.0.trailing_zeros() as usize;
        self.0 &= self.0 - 1;
        Some(slot)
    }
}
