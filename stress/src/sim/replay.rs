//! Putting a chunk of requests through one cache, on one thread or many, against the clock.

use std::ops::AddAssign;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use crossbeam_utils::CachePadded;

use super::caches::Subject;
use super::source::Access;
use crate::Result;
use crate::measure::{BATCH, Run, run_to_end};

/// The counts of a replay.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Tally {
    pub requests: u64,
    pub bytes: u128,
    pub misses: u64,
    pub missed_bytes: u128,
}

impl Tally {
    #[inline]
    pub fn count(&mut self, size: u64, hit: bool) {
        self.requests += 1;
        self.bytes += u128::from(size);
        self.misses += u64::from(!hit);
        self.missed_bytes += u128::from(if hit { 0 } else { size });
    }
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.requests += other.requests;
        self.bytes += other.bytes;
        self.misses += other.misses;
        self.missed_bytes += other.missed_bytes;
    }
}

/// Counts and their timing.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Outcome {
    pub tally: Tally,
    pub run: Run,
}

impl Outcome {
    /// Times a replay on the calling thread.
    pub fn timed(replay: impl FnOnce() -> Tally) -> Self {
        let start = Instant::now();
        let tally = replay();
        let run = Run {
            total_ops: tally.requests,
            ops: tally.requests,
            elapsed: start.elapsed(),
        };
        Self { tally, run }
    }
}

/// How many threads share a cache, and what each replays.
#[derive(Clone, Copy, Debug)]
pub(super) struct Crew {
    pub threads: usize,
    /// Whether the threads take turns at one trace. If not, each replays all of it under its own ids.
    pub shared_keys: bool,
}

impl Crew {
    pub const ALONE: Self = Self {
        threads: 1,
        shared_keys: false,
    };

    /// How many times each request is replayed.
    pub fn copies(self) -> u64 {
        if self.shared_keys {
            1
        } else {
            self.threads as u64
        }
    }

    /// How many requests to decode at a time. Threads need longer stretches to hide their start.
    pub fn chunk_len(self) -> usize {
        if self.threads == 1 { 1 << 16 } else { 1 << 18 }
    }

    pub fn replay(self, subject: &dyn Subject, accesses: &[Access]) -> Result<Outcome> {
        if self.threads == 1 {
            // A cache keeps its exact order only for calls from one and the same thread.
            return Ok(Outcome::timed(|| subject.replay(accesses, 0)));
        }
        // Relaxed: the cursor hands out positions and publishes nothing.
        let cursor = CachePadded::new(AtomicUsize::new(0));
        let mut workers: Vec<_> = (0..self.threads as u32)
            .map(|n| (n, Tally::default()))
            .collect();
        let run = run_to_end(&mut workers, |(thread, tally)| {
            let (start, space) = match self.shared_keys {
                true => (cursor.fetch_add(BATCH, Relaxed), 0),
                false => (tally.requests as usize, *thread),
            };
            let batch = accesses
                .get(start..accesses.len().min(start + BATCH))
                .unwrap_or_default();
            *tally += subject.replay(batch, space);
            batch.len() as u64
        })?;
        let mut tally = Tally::default();
        workers.into_iter().for_each(|(_, part)| tally += part);
        Ok(Outcome { tally, run })
    }
}
