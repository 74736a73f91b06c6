//! Key streams, generated ahead of a run so that drawing them is not timed.

use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use rand_distr::{Distribution, Zipf};

use crate::{Error, Result};

/// The key of the item with this popularity rank, 0 being the most popular.
///
/// A bijection that scatters the ranks, so that no hasher profits from small consecutive keys.
#[inline]
pub const fn key_of(rank: u64) -> u64 {
    let spread = rank.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    spread ^ (spread >> 32)
}

/// A look-up-and-insert-on-a-miss workload.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Workload {
    /// The name on command lines and in results.
    pub name: &'static str,
    /// The number of distinct keys.
    pub keys: u64,
    /// The Zipf exponent.
    pub skew: f64,
    /// The cache's capacity in entries.
    pub capacity: usize,
}

impl Workload {
    /// Every key fits, in the processor's caches too.
    pub const HOT: Self = Self::new("hot", 32_768, 0.99, 131_072);
    /// Every key fits, but not in the processor's caches.
    pub const LARGE: Self = Self::new("large", 1_000_000, 0.99, 2_097_152);
    /// Just under a fifth of requests miss.
    pub const MIXED: Self = Self::new("mixed", 1_000_000, 0.99, 131_072);
    /// About nine requests in ten miss.
    pub const CHURN: Self = Self::new("churn", 10_000_000, 0.6, 131_072);
    /// The four standard workloads.
    pub const ALL: [Self; 4] = [Self::HOT, Self::LARGE, Self::MIXED, Self::CHURN];

    /// Long enough that a cache has forgotten a rare key by the time the stream repeats.
    const STREAM_LEN: usize = 1 << 23;

    const fn new(name: &'static str, keys: u64, skew: f64, capacity: usize) -> Self {
        Self {
            name,
            keys,
            skew,
            capacity,
        }
    }

    /// Whether the cache can hold every key, so that a warm one never misses.
    pub fn fits(&self) -> bool {
        self.keys <= self.capacity as u64
    }

    /// The workload's requests: the same on every call, and at most 64 MiB.
    pub fn stream(&self) -> Result<Keys> {
        let len = self.keys.saturating_mul(32).min(Self::STREAM_LEN as u64);
        Keys::zipf(self.keys, self.skew, len as usize, 1)
    }

    /// The requests that warm a cache: every key if all fit, and otherwise a sample that is
    /// independent of [`stream`](Self::stream) and fills the cache several times over.
    pub fn warm_up(&self) -> Result<Keys> {
        if self.fits() {
            Ok(Keys((0..self.keys).map(key_of).collect()))
        } else {
            Keys::zipf(self.keys, self.skew, self.capacity * 8, 2)
        }
    }
}

/// A stream of keys, never empty.
#[derive(Clone, Debug)]
pub struct Keys(Vec<u64>);

impl Keys {
    /// Draws `len` keys from the [`key_of`] ranks `0..keys`. A `skew` of 0 is uniform.
    pub fn zipf(keys: u64, skew: f64, len: usize, seed: u64) -> Result<Self> {
        let zipf = Zipf::new(keys as f64, skew)
            .ok()
            .filter(|_| skew.is_finite() && len > 0)
            .ok_or_else(|| {
                Error::Usage(format!(
                    "cannot draw {len} requests from {keys} keys with skew {skew}: \
                     the counts must be positive and the skew finite and not negative"
                ))
            })?;
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let draw = |_| key_of((zipf.sample(&mut rng) as u64).clamp(1, keys) - 1);
        Ok(Self((0..len).map(draw).collect()))
    }

    /// The whole stream.
    pub fn as_slice(&self) -> &[u64] {
        &self.0
    }

    /// One cursor for each of `threads` threads. See [`Cursor::split`].
    pub fn cursors(&self, threads: usize) -> Vec<Cursor<'_>> {
        Cursor::split(&self.0, threads)
    }
}

/// One thread's endless walk over its own part of a stream.
///
/// Keep it from round to round: starting over would replay keys that are still cached.
#[derive(Debug)]
pub struct Cursor<'a, T = u64> {
    part: &'a [T],
    rest: &'a [T],
}

impl<'a, T> Cursor<'a, T> {
    /// Divides a stream into disjoint parts, so that no thread rides on another's misses. Parts
    /// are shared only if there are more threads than items.
    ///
    /// # Panics
    ///
    /// If the stream is empty.
    pub fn split(stream: &'a [T], threads: usize) -> Vec<Self> {
        assert!(!stream.is_empty(), "a stream needs at least one item");
        let parts = stream.chunks_exact((stream.len() / threads.max(1)).max(1));
        let cursors = parts.cycle().map(|part| Self { part, rest: part });
        cursors.take(threads).collect()
    }

    /// The next items: at most `max`, and at least one unless `max` is 0.
    #[inline]
    pub fn take(&mut self, max: usize) -> &'a [T] {
        if self.rest.is_empty() {
            self.rest = self.part;
        }
        let (taken, rest) = self.rest.split_at(max.min(self.rest.len()));
        self.rest = rest;
        taken
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranks_are_drawn_in_zipf_proportion() {
        let keys = Keys::zipf(100, 1.0, 50_000, 7).unwrap();
        let harmonic: f64 = (1..=100).map(|n| 1.0 / f64::from(n)).sum();
        for rank in [0, 1, 9] {
            let drawn = keys.as_slice().iter().filter(|&&key| key == key_of(rank));
            let expected = 50_000.0 / (rank + 1) as f64 / harmonic;
            assert!((drawn.count() as f64 / expected - 1.0).abs() < 0.1);
        }
    }

    #[test]
    fn impossible_streams_are_refused() {
        for (keys, skew, len) in [(0, 1.0, 1), (1, 1.0, 0), (9, -1.0, 1), (9, f64::NAN, 1)] {
            assert!(Keys::zipf(keys, skew, len, 0).is_err());
        }
    }

    #[test]
    fn cursors_cycle_over_their_own_parts() {
        let mut cursors = Cursor::split(&[1, 2, 3, 4, 5, 6], 2);
        assert_eq!(cursors[1].take(2), [4, 5]);
        assert_eq!(cursors[1].take(2), [6]);
        assert_eq!(cursors[1].take(2), [4, 5]);
        assert_eq!(cursors[0].take(9), [1, 2, 3]);
        assert_eq!(Cursor::split(&[1], 3).len(), 3);
    }
}
