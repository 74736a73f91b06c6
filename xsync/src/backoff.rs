//! Waiting for another thread without a wake-up.

use std::time::Duration;

use crate::{MODEL, hint, thread};

/// Rounds of spinning; round `n` spins `2^n` times.
const SPINS: u32 = 6;
/// Rounds of yielding that follow.
const YIELDS: u32 = 24;
/// The first sleep. Each later one is twice as long, up to 16 times this.
const FIRST_SLEEP: Duration = Duration::from_micros(50);

/// Paces a loop that waits for another thread: it spins, then yields, then sleeps.
///
/// Yielding lets a preempted owner run when threads outnumber cores. Sleeping, for under a
/// millisecond at a time, lets an owner of lower priority run, and keeps a long wait cheap.
#[derive(Debug, Default)]
pub struct Backoff {
    round: u32,
}

impl Backoff {
    /// Starts a wait.
    #[inline]
    pub const fn new() -> Self {
        Self { round: 0 }
    }

    /// Waits a little longer than the last call did. In a model it always yields.
    pub fn snooze(&mut self) {
        if MODEL || (SPINS..SPINS + YIELDS).contains(&self.round) {
            thread::yield_now();
        } else if self.round < SPINS {
            (0..1 << self.round).for_each(|_| hint::spin_loop());
        } else {
            thread::sleep(FIRST_SLEEP * (1 << (self.round - SPINS - YIELDS)));
        }
        self.round = (self.round + 1).min(SPINS + YIELDS + 4);
    }
}
