//! Latency percentiles.

use std::time::{Duration, Instant};

use hdrhistogram::Histogram;

/// The longest latency told apart: an hour.
const MAX_NANOS: u64 = 3_600_000_000_000;

/// A histogram of latencies, accurate to 1%. Keep one for each thread and [`sum`](Iterator::sum)
/// them; recording never allocates.
#[derive(Clone, Debug)]
pub struct Latency(Histogram<u64>);

impl Latency {
    /// An empty histogram.
    pub fn new() -> Self {
        Self(Histogram::new_with_max(MAX_NANOS, 2).expect("the bounds are valid constants"))
    }

    /// Adds one latency.
    #[inline]
    pub fn record(&mut self, latency: Duration) {
        let nanos = u64::try_from(latency.as_nanos()).unwrap_or(MAX_NANOS);
        self.0.saturating_record(nanos);
    }

    /// Times one call. The figure includes one reading of the clock, some tens of nanoseconds, so
    /// take throughput from another run.
    #[inline]
    pub fn time<T>(&mut self, call: impl FnOnce() -> T) -> T {
        let start = Instant::now();
        let result = call();
        self.record(start.elapsed());
        result
    }

    /// Adds all of another histogram's latencies.
    pub fn merge(&mut self, other: &Self) {
        self.0.add(&other.0).expect("all have the same bounds");
    }

    /// The number of latencies recorded.
    pub fn count(&self) -> u64 {
        self.0.len()
    }

    /// The latency at a percentile such as 99.9, in nanoseconds; 0 if none was recorded.
    pub fn nanos(&self, percentile: f64) -> u64 {
        self.0.value_at_percentile(percentile)
    }

    /// The latencies at 50, 99 and 99.9 percent, in nanoseconds.
    pub fn percentiles(&self) -> [u64; 3] {
        [50.0, 99.0, 99.9].map(|percentile| self.nanos(percentile))
    }

    /// The latency at a percentile, in microseconds.
    pub fn micros(&self, percentile: f64) -> f64 {
        self.nanos(percentile) as f64 / 1e3
    }
}

impl Default for Latency {
    fn default() -> Self {
        Self::new()
    }
}

impl<'a> std::iter::Sum<&'a Latency> for Latency {
    fn sum<I: Iterator<Item = &'a Latency>>(parts: I) -> Self {
        let mut all = Self::new();
        parts.for_each(|part| all.merge(part));
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_span_all_threads() {
        let mut parts = [Latency::new(), Latency::new()];
        (0..995).for_each(|_| parts[0].record(Duration::from_nanos(100)));
        (0..5).for_each(|_| parts[1].record(Duration::MAX));
        let all: Latency = parts.iter().sum();
        assert_eq!((all.count(), all.nanos(99.0)), (1_000, 100));
        assert!(all.nanos(99.9) >= MAX_NANOS);
    }
}
