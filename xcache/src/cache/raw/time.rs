//! Lifetimes, as nanoseconds on the cache's clock.

use std::time::{Duration, Instant};

use super::page::Extra;

/// The deadline of an entry that does not expire. The clock stops just short of it.
pub const NEVER: u64 = u64::MAX;

/// A cache's clock and its default lifetimes.
pub struct Expiry {
    start: Instant,
    pub clock: Option<Box<dyn Fn() -> Duration + Send + Sync>>,
    pub time_to_live: u64,
    pub time_to_idle: u64,
}

impl Expiry {
    pub fn new() -> Self {
        Self {
            start: Instant::now(),
            clock: None,
            time_to_live: NEVER,
            time_to_idle: NEVER,
        }
    }

    /// `duration` in nanoseconds. From 584 years on, that is for ever.
    #[inline]
    pub fn nanos(duration: Duration) -> u64 {
        u64::try_from(duration.as_nanos()).unwrap_or(NEVER)
    }

    #[inline]
    pub(super) fn idles(&self) -> bool {
        self.time_to_idle != NEVER
    }

    #[inline]
    pub(super) fn now(&self) -> u64 {
        let elapsed = match &self.clock {
            Some(clock) => clock(),
            None => self.start.elapsed(),
        };
        Self::nanos(elapsed).min(NEVER - 1)
    }

    /// The record of an entry that is written at `now`.
    #[inline]
    pub(super) fn written(&self, now: u64, weight: u64, lifetime: Option<u64>) -> Extra {
        let limit = now.saturating_add(lifetime.unwrap_or(self.time_to_live));
        Extra {
            weight,
            deadline: limit.min(now.saturating_add(self.time_to_idle)),
            limit,
        }
    }

    /// The record of an entry after a use at `now`, in a cache whose entries idle.
    #[inline]
    pub(super) fn used(&self, now: u64, extra: Extra) -> Extra {
        let deadline = extra.limit.min(now.saturating_add(self.time_to_idle));
        Extra {
            // Another thread may have used it at a later time, and got the lock first.
            deadline: deadline.max(extra.deadline),
            ..extra
        }
    }
}
