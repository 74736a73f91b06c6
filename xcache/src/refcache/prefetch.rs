//! Predicting the keys that will be wanted next, for [`RefCache::prefetch`](super::RefCache::prefetch).
//!
//! # Examples
//!
//! ```
//! use xcache::RefCache;
//! use xcache::refcache::prefetch::Sequential;
//!
//! let blocks = RefCache::builder(100).prefetcher(Sequential::new().after(2)).build()?;
//! let read = |block: &u64| block * 10;
//! let mut misses = 0;
//! for block in 0..50 {
//!     blocks.get_or_insert_with(block, || {
//!         misses += 1;
//!         read(&block)
//!     })?;
//!     blocks.prefetch(&block, |next| Some(read(next)));
//! }
//! assert_eq!(misses, 2);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![forbid(unsafe_code)]

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use xhash::DefaultHashBuilder;
use xsync::atomic::AtomicU64;
use xsync::atomic::Ordering::Relaxed;

use super::admission::mix;

/// Watches requests, and names the keys that should be loaded ahead of theirs.
pub trait Prefetcher<K>: Send + Sync {
    /// Notes a request for `key`, and calls `want` with each key that it predicts. It is called
    /// from any thread, with no lock held.
    fn predict(&self, key: &K, want: &mut dyn FnMut(K));
}

impl<K, P: Prefetcher<K> + ?Sized> Prefetcher<K> for Box<P> {
    fn predict(&self, key: &K, want: &mut dyn FnMut(K)) {
        (**self).predict(key, want);
    }
}

impl<K, P: Prefetcher<K> + ?Sized> Prefetcher<K> for Arc<P> {
    fn predict(&self, key: &K, want: &mut dyn FnMut(K)) {
        (**self).predict(key, want);
    }
}

const STREAMS: usize = if xsync::MODEL { 2 } else { 1024 };
/// The part of a stream's word that holds its length.
const LENGTH: u64 = 0xffff;

type Successor<K> = dyn Fn(&K) -> Option<K> + Send + Sync;

/// Reads one block ahead of each sequential run.
///
/// Runs are told apart by the key that each expects next, so many may be interleaved, and a run may
/// move between threads. They share a table of 1,024 words and no lock. A run that loses its word to
/// another request starts counting again.
pub struct Sequential<K> {
    successor: Box<Successor<K>>,
    after: u16,
    hasher: DefaultHashBuilder,
    /// For each run: a fingerprint of the key that it expects, and its length so far.
    streams: Box<[AtomicU64]>,
}

impl<K: Copy + TryInto<u64> + TryFrom<u64> + 'static> Sequential<K> {
    /// Creates a prefetcher for integer keys, where the block after `n` is `n + 1`.
    pub fn new() -> Self {
        Self::with_successor(|&key| {
            let number: u64 = key.try_into().ok()?;
            K::try_from(number.checked_add(1)?).ok()
        })
    }
}

impl<K: Copy + TryInto<u64> + TryFrom<u64> + 'static> Default for Sequential<K> {
    fn default() -> Self {
        Self::new()
    }
}

impl<K> Sequential<K> {
    /// Creates a prefetcher for any keys. `successor` gives the block after one, if there is any.
    pub fn with_successor(successor: impl Fn(&K) -> Option<K> + Send + Sync + 'static) -> Self {
        Self {
            successor: Box::new(successor),
            after: 4,
            // A fixed seed makes replays repeat, and a collision costs only a prediction.
            hasher: DefaultHashBuilder::with_seed(0),
            streams: (0..STREAMS).map(|_| AtomicU64::new(0)).collect(),
        }
    }

    /// Sets how many consecutive blocks make a run. The default is 4; with 1 or 0, every request
    /// reads ahead.
    #[must_use]
    pub fn after(mut self, blocks: u16) -> Self {
        self.after = blocks;
        self
    }
}

impl<K: Hash> Sequential<K> {
    /// The word of the run that expects `key`, and the fingerprint to find there.
    fn stream(&self, key: &K) -> (&AtomicU64, u64) {
        let hash = mix(self.hasher.hash_one(key));
        (&self.streams[hash as usize % STREAMS], hash & !LENGTH)
    }
}

impl<K: Hash> Prefetcher<K> for Sequential<K> {
    fn predict(&self, key: &K, want: &mut dyn FnMut(K)) {
        let Some(next) = (self.successor)(key) else {
            return;
        };
        let (word, fingerprint) = self.stream(key);
        let found = word.load(Relaxed);
        let so_far = if found & !LENGTH == fingerprint {
            found as u16
        } else {
            0
        };
        let length = so_far.saturating_add(1);
        let (word, fingerprint) = self.stream(&next);
        word.store(fingerprint | u64::from(length), Relaxed);
        if length >= self.after {
            want(next);
        }
    }
}

impl<K> fmt::Debug for Sequential<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sequential")
            .field("after", &self.after)
            .finish_non_exhaustive()
    }
}
