//! Whether this thread's lookups nearly always hit.
//!
//! Only such a thread shares sets (see `latch`). Where misses are common, few sets stay shared,
//! and guessing wrong which ones costs the processor more than their sharing saves. Models share
//! always, and so have no use for the thread-local.

#![allow(clippy::disallowed_methods, reason = "no model reads the score")]

use std::cell::Cell;

use xsync::MODEL;

/// A hit adds 1 to the score and a miss takes off this part of it, so the score hovers at this many
/// times the hits between two misses.
const MEMORY: usize = 16;
/// The score at a hit ratio of 97%.
const CALM: usize = 32 * MEMORY;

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
    SCORE.set(SCORE.get() - SCORE.get() / MEMORY);
}
