//! The parts that the tables and caches of this workspace share. No stable API.

mod block;
mod segments;
pub mod simd;
mod slots;
mod tags;

pub use block::Block;
pub use segments::Segments;
pub use slots::Slots;
pub use tags::{Bits, Tags, tag_of};

/// Spreads a hash over all 64 bits, so that a hasher as poor as the identity still fills a table
/// evenly.
#[inline(always)]
pub fn spread(hash: u64) -> u64 {
    let product = u128::from(hash) * 0x9e37_79b9_7f4a_7c15;
    (product >> 64) as u64 ^ product as u64
}

/// Starts to fetch the cache line at `address`, which need not be valid.
#[inline(always)]
pub fn prefetch<T>(address: *const T) {
    cfg_select! {
        target_arch = "x86_64" => {
            use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
            // SAFETY: a prefetch never faults and has no effect that a program can see.
            unsafe { _mm_prefetch::<_MM_HINT_T0>(address.cast()) }
        }
        _ => {
            let _ = address;
        }
    }
}

/// Like [`prefetch`], for a line that will be written. One that is fetched to be read has to
/// travel between cores a second time.
#[inline(always)]
pub fn prefetch_for_write<T>(address: *const T) {
    cfg_select! {
        all(target_arch = "x86_64", not(miri)) => {
            // SAFETY: it never faults and has no effect that a program can see. The 64-bit
            // processors that lack it treat it as a no-op.
            unsafe {
                std::arch::asm!(
                    "prefetchw [{}]",
                    in(reg) address.addr(),
                    options(nomem, nostack, preserves_flags),
                );
            }
        }
        _ => {
            prefetch(address);
        }
    }
}
