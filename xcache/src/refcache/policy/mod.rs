//! Eviction policies, and the trait for writing one.
//!
//! | policy | a hit | evicts | good for |
//! |---|---|---|---|
//! | [`Fifo`] | takes no lock | the oldest | the least work |
//! | [`Clock`] | takes no lock | the oldest not hit since its last turn | most uses; the default |
//! | [`Lru`] | takes the mutex | the least recently used | an order that is easy to predict |
//! | [`Lfu`] | takes the mutex | the least often used | popularity that does not change |
//! | [`Sieve`] | takes the mutex | the next unvisited, by a roving hand | web traffic |
//! | [`S3Fifo`] | takes the mutex | newcomers that did not prove themselves | many keys wanted once |
//! | [`AdaptiveReplacement`] (ARC) | takes the mutex | by recency or frequency, as ghosts suggest | workloads that shift |
//! | [`TwoQ`] | takes the mutex | newcomers first, then the least recently used | scans |
//! | [`Mq`] | takes the mutex | the least often used, with ageing | a cache behind another cache |
//!
//! On one thread each gives the same misses as its namesake in libCacheSim 0.3.5, by entries and by
//! weight. Ghosts, the keys that a policy remembers after evicting them, are kept as 64-bit hashes.

#![forbid(unsafe_code)]

mod arc;
mod basic;
mod ghosts;
mod lfu;
mod lists;
mod mq;
mod s3fifo;
mod sieve;
mod twoq;

pub use self::arc::AdaptiveReplacement;
pub use self::basic::{Clock, Fifo, Lru};
pub use self::lfu::Lfu;
pub use self::mq::Mq;
pub use self::s3fifo::S3Fifo;
pub use self::sieve::Sieve;
pub use self::twoq::TwoQ;
use super::BuildError;

pub(super) use self::sealed::LockFree;

mod sealed {
    /// The policies that the cache can run on its lock-free ring. Other crates cannot name this.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub enum LockFree {
        Fifo,
        Clock,
    }
}

/// The sizes that a policy works within.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Limits {
    /// The number of nodes. Every slot is less than this.
    pub slots: usize,
    /// The most entries that can be active.
    pub capacity: usize,
    /// The most that they can weigh together. Without a weigher it equals the capacity.
    pub max_weight: u64,
}

/// An entry that is about to become active.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Candidate {
    /// The number of its node, by which the policy will know it.
    pub slot: usize,
    /// The cache's well-mixed hash of its key.
    pub hash: u64,
    /// Its weight; 1 in a cache without a weigher.
    pub weight: u64,
}

/// Chooses which entry to evict.
///
/// A policy is plain sequential code: the cache calls it under a mutex, keeps the accounts, and
/// decides when room is needed. An insertion is, under one hold of the mutex,
/// [`prepare`](Self::prepare), then [`evict`](Self::evict) until the entry fits, then
/// [`overflow`](Self::overflow) until it gives `None`, then [`insert`](Self::insert).
///
/// The policy knows entries by *slot*. A slot that `insert` accepted is resident until the policy
/// names it as a victim or is told to [`remove`](Self::remove) it. No call names any other slot.
///
/// A faulty policy cannot make the cache unsafe or overfill it. If it names no victim, or one that
/// is not resident, the insert fails with [`Reason::Policy`](super::Reason::Policy). A policy
/// must not call the cache or drop a handle.
///
/// # Examples
///
/// Evicting the heaviest entry:
///
/// ```
/// use std::collections::BTreeSet;
/// use xcache::RefCache;
/// use xcache::refcache::BuildError;
/// use xcache::refcache::policy::{Candidate, Limits, Policy};
///
/// #[derive(Default)]
/// struct Heaviest {
///     weights: Vec<u64>,
///     order: BTreeSet<(u64, usize)>,
/// }
///
/// impl Policy for Heaviest {
///     fn init(&mut self, limits: Limits) -> Result<(), BuildError> {
///         self.weights = vec![0; limits.slots];
///         Ok(())
///     }
///     fn insert(&mut self, new: &Candidate) -> bool {
///         self.weights[new.slot] = new.weight;
///         self.order.insert((new.weight, new.slot))
///     }
///     fn access(&mut self, _slot: usize) {}
///     fn evict(&mut self, _new: Option<&Candidate>) -> Option<usize> {
///         self.order.pop_last().map(|(_, slot)| slot)
///     }
///     fn remove(&mut self, slot: usize) {
///         self.order.remove(&(self.weights[slot], slot));
///     }
/// }
///
/// let builder = RefCache::builder(10).max_weight(100, |_, &size| size);
/// let cache = builder.policy(Heaviest::default()).build()?;
/// for (name, size) in [("small", 10), ("large", 80), ("new", 20)] {
///     cache.insert(name, size)?;
/// }
/// assert!(cache.contains_key(&"small") && !cache.contains_key(&"large"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[allow(unused_variables)]
pub trait Policy: Send + 'static {
    /// Called once, before anything else. Allocate here.
    ///
    /// # Errors
    ///
    /// An error stops the cache from being built. Use [`BuildError::Parameter`] for a setting of
    /// your own; `?` turns a failed `try_reserve` into [`BuildError::OutOfMemory`].
    fn init(&mut self, limits: Limits) -> Result<(), BuildError>;

    /// Starts an insertion, before any room is made. Returning `false` refuses the entry. It is also
    /// called for an entry heavier than the whole budget, which is refused in any case.
    fn prepare(&mut self, new: &Candidate) -> bool {
        true
    }

    /// Forgets one resident slot and returns it as the victim. `new` is the entry that needs the
    /// room, or `None` for [`RefCache::evict`](super::RefCache::evict).
    fn evict(&mut self, new: Option<&Candidate>) -> Option<usize>;

    /// As `evict`, once the cache has room: names any further victim that the policy's own limits
    /// call for.
    fn overflow(&mut self, new: &Candidate) -> Option<usize> {
        None
    }

    /// Makes `new.slot` resident. Returning `false` refuses it instead, although room was made.
    fn insert(&mut self, new: &Candidate) -> bool;

    /// Records a hit.
    fn access(&mut self, slot: usize);

    /// Forgets a slot that the user took out.
    fn remove(&mut self, slot: usize);

    /// Calls `visit` with each resident slot until it returns `false`, starting with the one that
    /// `evict(None)` would give. By default there is nothing to [peek](super::RefCache::victims) at.
    fn victims(&self, visit: &mut dyn FnMut(usize) -> bool) {}

    /// Whether the cache should run its lock-free ring in place of this policy's other methods.
    #[doc(hidden)]
    fn lock_free(&self) -> Option<LockFree> {
        None
    }
}

/// Lets the policy be chosen at run time.
impl<P: Policy + ?Sized> Policy for Box<P> {
    fn init(&mut self, limits: Limits) -> Result<(), BuildError> {
        (**self).init(limits)
    }

    fn prepare(&mut self, new: &Candidate) -> bool {
        (**self).prepare(new)
    }

    fn evict(&mut self, new: Option<&Candidate>) -> Option<usize> {
        (**self).evict(new)
    }

    fn overflow(&mut self, new: &Candidate) -> Option<usize> {
        (**self).overflow(new)
    }

    fn insert(&mut self, new: &Candidate) -> bool {
        (**self).insert(new)
    }

    fn access(&mut self, slot: usize) {
        (**self).access(slot);
    }

    fn remove(&mut self, slot: usize) {
        (**self).remove(slot);
    }

    fn victims(&self, visit: &mut dyn FnMut(usize) -> bool) {
        (**self).victims(visit);
    }

    fn lock_free(&self) -> Option<LockFree> {
        (**self).lock_free()
    }
}

/// `len` copies of `value`, unless the allocator refuses.
fn filled<T: Clone>(len: usize, value: T) -> Result<Vec<T>, BuildError> {
    let mut all = Vec::new();
    all.try_reserve_exact(len)?;
    all.resize(len, value);
    Ok(all)
}

/// `ratio` of `capacity`, rounded down. The ratio is taken to six decimals, so that 0.1 is a tenth.
fn portion(capacity: u64, ratio: f64) -> u64 {
    let millionths = (ratio * 1e6).round() as u64;
    u64::try_from(u128::from(capacity) * u128::from(millionths) / 1_000_000).unwrap_or(u64::MAX)
}

/// Whether `ratio` suits a queue that shares the cache with another.
fn is_share(ratio: f64) -> bool {
    ratio > 0.0 && ratio < 1.0
}

/// Whether `ratio` suits a ghost queue.
fn is_ghost_ratio(ratio: f64) -> bool {
    (0.0..=ghosts::MAX_FOR_EACH_ENTRY as f64).contains(&ratio)
}
