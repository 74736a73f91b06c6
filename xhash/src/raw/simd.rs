//! Sixteen bytes at a time: SSE2, NEON, and a portable form that both are tested against.

cfg_select! {
    all(target_arch = "x86_64", target_feature = "sse2") => {
        pub use sse2::*;
    }
    all(target_arch = "aarch64", target_feature = "neon", target_endian = "little") => {
        pub use neon::*;
    }
    _ => {
        pub use portable::*;
    }
}

/// The forms that need no vector unit.
pub mod portable {
    /// Bit `i` of the result says whether `bytes[i] == byte`.
    #[inline(always)]
    pub fn match_bytes(bytes: &[u8; 16], byte: u8) -> u16 {
        const LOW_BITS: u64 = 0x7f7f_7f7f_7f7f_7f7f;
        let half = |word: u64| {
            let diff = word ^ u64::from_ne_bytes([byte; 8]);
            // The top bit of each byte that is zero, and no other bit.
            let zero = !(((diff & LOW_BITS) + LOW_BITS) | diff | LOW_BITS);
            ((zero >> 7).wrapping_mul(0x0102_0408_1020_4080) >> 56) as u16
        };
        let both = u128::from_le_bytes(*bytes);
        half(both as u64) | half((both >> 64) as u64) << 8
    }
}

#[cfg(all(target_arch = "x86_64", target_feature = "sse2"))]
mod sse2 {
    use std::arch::x86_64::*;

    /// Bit `i` of the result says whether `bytes[i] == byte`.
    #[inline(always)]
    pub fn match_bytes(bytes: &[u8; 16], byte: u8) -> u16 {
        // SAFETY: the target has SSE2, and the unaligned load covers exactly `bytes`.
        unsafe {
            let lanes = _mm_loadu_si128(bytes.as_ptr().cast());
            // A multiplication and one shuffle are fewer instructions than a byte broadcast.
            let wanted = _mm_set1_epi32((u32::from(byte) * 0x0101_0101) as i32);
            _mm_movemask_epi8(_mm_cmpeq_epi8(lanes, wanted)) as u16
        }
    }
}

#[cfg(all(
    target_arch = "aarch64",
    target_feature = "neon",
    target_endian = "little"
))]
mod neon {
    use std::arch::aarch64::*;

    /// Bit `i` of the result says whether `bytes[i] == byte`.
    #[inline(always)]
    pub fn match_bytes(bytes: &[u8; 16], byte: u8) -> u16 {
        const BITS: [u8; 16] = [1, 2, 4, 8, 16, 32, 64, 128, 1, 2, 4, 8, 16, 32, 64, 128];
        // SAFETY: the target has NEON, and each load covers exactly its array.
        unsafe {
            let equal = vceqq_u8(vld1q_u8(bytes.as_ptr()), vdupq_n_u8(byte));
            let bits = vandq_u8(equal, vld1q_u8(BITS.as_ptr()));
            u16::from(vaddv_u8(vget_low_u8(bits))) | u16::from(vaddv_u8(vget_high_u8(bits))) << 8
        }
    }
}

#[cfg(all(test, not(any(loom, shuttle))))]
mod tests {
    use super::*;

    #[test]
    fn vector_and_portable_forms_match_a_plain_loop() {
        let mut rng = fastrand::Rng::with_seed(1);
        // Neighbours of the values at which a borrow or a sign could leak between lanes.
        let edges = [0, 1, 2, 0x7e, 0x7f, 0x80, 0x81, 0xfe, 0xff];
        for round in 0..20_000 {
            let mut draw = || match round % 2 {
                0 => edges[rng.usize(..edges.len())],
                _ => rng.u8(..),
            };
            let bytes: [u8; 16] = std::array::from_fn(|_| draw());
            let byte = draw();
            let expected = (0..16).fold(0, |bits, i| bits | u16::from(bytes[i] == byte) << i);
            assert_eq!(match_bytes(&bytes, byte), expected);
            assert_eq!(portable::match_bytes(&bytes, byte), expected);
        }
    }
}
