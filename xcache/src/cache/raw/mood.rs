//! Whether this thread's lookups nearly always hit.
//!
//! Only such a thread shares sets (see `latch`). Where misses are common, few sets stay shared,
//! and guessing wrong which ones costs the processor more than their sharing saves. Models share
//! always, and so have no use for the thread-local.

#![allow(clippy::disallowed_methods, reason = "no model reads the score")]

use std::cell::Cell;

use xsync::MODEL;

/// A miss outweighs this many hits, so the line is at a hit ratio of 97%.
const MISS: usize = 32;
const CALM: usize = 512;

std::thread_local!(static SCORE: Cell<usize> = const { Cell::new(0) });

#[inline(always)]
pub fn is_calm() -> bool {
    MODEL || SCORE.get() >= CALM
}

#[inline(always)]
pub fn note_hit() {
    SCORE.set(SCORE.get().wrapping_add(1));
}

#[inline(always)]
pub fn note_miss() {
    SCORE.set(SCORE.get().min(2 * CALM).saturating_sub(MISS));
}
