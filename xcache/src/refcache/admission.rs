//! Filters that keep unpromising keys out of a cache.
//!
//! # Examples
//!
//! ```
//! use xcache::RefCache;
//! use xcache::refcache::Reason;
//! use xcache::refcache::admission::SecondHit;
//!
//! let cache = RefCache::builder(100).admission(SecondHit::new(1000)?).build()?;
//! assert_eq!(cache.insert("page", ()).unwrap_err().reason, Reason::Admission);
//! assert!(cache.insert("page", ()).is_ok());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![forbid(unsafe_code)]

use std::fmt;
use std::sync::Arc;

use xsync::CachePadded;
use xsync::atomic::Ordering::Relaxed;
use xsync::atomic::{AtomicU64, AtomicUsize};

use super::BuildError;

/// Decides whether a key that is in neither table may get an entry.
///
/// It is asked on every insert, from any thread and with no lock held. Its answer is ignored if the
/// key turns out to have an entry. The policy does not hear of a refused key.
pub trait Admission<K>: Send + Sync {
    /// Whether to admit `key`. `hash` is the cache's well-mixed hash of it, and `weight` is 1 in a
    /// cache without a weigher.
    fn admit(&self, key: &K, hash: u64, weight: u64) -> bool;
}

impl<K, A: Admission<K> + ?Sized> Admission<K> for Box<A> {
    fn admit(&self, key: &K, hash: u64, weight: u64) -> bool {
        (**self).admit(key, hash, weight)
    }
}

impl<K, A: Admission<K> + ?Sized> Admission<K> for Arc<A> {
    fn admit(&self, key: &K, hash: u64, weight: u64) -> bool {
        (**self).admit(key, hash, weight)
    }
}

/// The finaliser of SplitMix64: every bit of the result depends on every bit of `x`.
pub(super) fn mix(mut x: u64) -> u64 {
    x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

/// Admits a key the second time it is offered, so that keys wanted only once evict nothing.
///
/// It is a pair of Bloom filters that take turns: when the current one has seen `window` keys, the
/// other is wiped and takes over. A key is thus remembered while at least `window` others pass, and
/// under 2% of new keys get in by mistake. It takes 4 bytes for each key of the window, and no lock.
/// A key's bits share one word, so of two threads that offer a key at once, one is admitted.
pub struct SecondHit {
    /// The two filters' words, side by side.
    words: Box<[[AtomicU64; 2]]>,
    window: usize,
    /// The number of keys recorded, which also says whose turn it is.
    seen: CachePadded<AtomicUsize>,
}

impl SecondHit {
    /// Creates a filter that remembers at least the last `window` distinct keys.
    ///
    /// # Errors
    ///
    /// If `window` is 0, or too large to allocate.
    pub fn new(window: usize) -> Result<Self, BuildError> {
        BuildError::require(window > 0, "the second-hit window must be at least 1")?;
        let len = window.div_ceil(4);
        let mut words = Vec::new();
        words.try_reserve_exact(len)?;
        words.resize_with(len, Default::default);
        Ok(Self {
            words: words.into(),
            window,
            seen: CachePadded::default(),
        })
    }
}

impl<K> Admission<K> for SecondHit {
    fn admit(&self, _: &K, hash: u64, _: u64) -> bool {
        let hash = mix(hash);
        let pair = &self.words[((u128::from(hash) * self.words.len() as u128) >> 64) as usize];
        let bits = (0..5).fold(0, |bits, n| bits | 1 << (hash >> (6 * n) & 63));
        let turn = self.seen.load(Relaxed) / self.window % 2;
        if pair[turn].fetch_or(bits, Relaxed) & bits == bits {
            return true;
        }
        let known = pair[1 - turn].load(Relaxed) & bits == bits;
        let seen = self.seen.fetch_add(1, Relaxed).wrapping_add(1);
        if seen.is_multiple_of(self.window) {
            let next = seen / self.window % 2;
            self.words
                .iter()
                .for_each(|pair| pair[next].store(0, Relaxed));
        }
        known
    }
}

impl fmt::Debug for SecondHit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SecondHit")
            .field("window", &self.window)
            .finish_non_exhaustive()
    }
}

/// Admits each offer with a fixed probability, so that a key gets in sooner the more it is wanted.
///
/// The draws follow from the seed, so a run on one thread repeats exactly.
#[derive(Debug)]
pub struct Probability {
    probability: f64,
    state: CachePadded<AtomicU64>,
}

impl Probability {
    /// Creates a filter that admits the share `probability` of offers.
    ///
    /// # Errors
    ///
    /// Unless `probability` is from 0 to 1.
    pub fn new(probability: f64) -> Result<Self, BuildError> {
        let valid = (0.0..=1.0).contains(&probability);
        BuildError::require(valid, "the admission probability must be from 0 to 1")?;
        Ok(Self {
            probability,
            state: CachePadded::default(),
        })
    }

    /// Sets the seed. The default is 0.
    #[must_use]
    pub fn seed(self, seed: u64) -> Self {
        self.state.store(seed, Relaxed);
        self
    }
}

impl<K> Admission<K> for Probability {
    fn admit(&self, _: &K, _: u64, _: u64) -> bool {
        const STEP: u64 = 0x9e37_79b9_7f4a_7c15;
        let draw = mix(self.state.fetch_add(STEP, Relaxed).wrapping_add(STEP)) >> 11;
        (draw as f64) < self.probability * (1u64 << 53) as f64
    }
}

/// Admits only entries up to a weight, so that one large entry does not evict many small ones.
#[derive(Clone, Copy, Debug)]
pub struct MaxWeight(u64);

impl MaxWeight {
    /// Creates a filter that admits entries of at most `limit`.
    pub fn new(limit: u64) -> Self {
        Self(limit)
    }
}

impl<K> Admission<K> for MaxWeight {
    fn admit(&self, _: &K, _: u64, weight: u64) -> bool {
        weight <= self.0
    }
}
