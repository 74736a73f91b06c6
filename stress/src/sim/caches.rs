//! The real caches, built for a replay. A request is a lookup, and on a miss an insert.

use std::hash::{BuildHasher, Hash, Hasher};

use xcache::refcache::admission::Admission;
use xcache::refcache::prefetch::{Prefetcher, Sequential};
use xcache::{Cache, RefCache};
use xhash::DefaultHashBuilder;

use super::advisers::{Filter, Prefetch};
use super::policy::{Exact, Tuning};
use super::replay::{Crew, Tally};
use super::source::Access;
use super::survey::Survey;

/// A fixed seed makes a run on one thread repeat exactly.
const SEED: u64 = 1;

/// Up to this many objects, a `RefCache` gets all its nodes without a look at the trace.
const UNSURVEYED: u64 = 1 << 20;

type Built = Result<Box<dyn Subject>, Box<dyn std::error::Error + Send + Sync>>;

/// An id within one thread's space of ids. The two are kept apart so that no ids can collide.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Key {
    pub id: u64,
    pub space: u32,
}

/// One word, so that hashing costs what it does for a `u64`, and in space 0 gives the same hash.
impl Hash for Key {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.id ^ u64::from(self.space).wrapping_mul(0x9e37_79b9_7f4a_7c15));
    }
}

/// A cache under replay.
pub(super) trait Subject: Sync {
    /// Requests each of `accesses` in the id space `space`.
    fn replay(&self, accesses: &[Access], space: u32) -> Tally;

    /// Whether the cache has run out of nodes before it ran out of capacity, which spoils a count.
    fn is_cramped(&self) -> bool {
        false
    }
}

#[inline]
fn tally(accesses: &[Access], space: u32, request: impl Fn(Key, u64) -> bool) -> Tally {
    let mut tally = Tally::default();
    for &Access { id, size } in accesses {
        tally.count(size, request(Key { id, space }, size));
    }
    tally
}

/// What the caches of one run have in common.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Setup {
    pub by_bytes: bool,
    pub tuning: Tuning,
    pub filter: Option<Filter>,
    pub prefetch: Option<Prefetch>,
}

impl Setup {
    /// Whether [`exact`](Self::exact) wants a survey for this capacity.
    pub fn needs_survey(&self, capacity: u64) -> bool {
        self.by_bytes || capacity > UNSURVEYED
    }

    /// A `Cache`.
    pub fn inline(&self, capacity: u64) -> Built {
        let mut builder = Cache::builder(0).capacity(capacity);
        if self.by_bytes {
            builder = builder.weigher(|_: &Key, size: &u64| *size);
        }
        Ok(Box::new(Inline {
            cache: builder.hasher(DefaultHashBuilder::with_seed(SEED)).build(),
            filter: self.filter.map(Filter::build).transpose()?,
            prefetch: self
                .prefetch
                .map(|prefetch| (prefetch.build(), prefetch.block_size)),
        }))
    }

    /// A `RefCache`.
    pub fn exact(
        &self,
        policy: Exact,
        capacity: u64,
        crew: Crew,
        survey: Option<&Survey>,
    ) -> Built {
        let block_size = self.prefetch.map(|prefetch| prefetch.block_size);
        let entries = survey
            .filter(|_| self.needs_survey(capacity))
            .map(|survey| survey.most_resident(capacity, crew.copies(), block_size))
            .map(|most| most.saturating_add(1))
            .filter(|&entries| self.by_bytes || entries < capacity);
        let entry_limit = entries.unwrap_or(capacity).try_into()?;
        // Each thread holds a handle or a new node, and keeps a batch of free ones.
        let mut builder = RefCache::builder(entry_limit)
            .spare_nodes(128 * crew.threads)
            .policy(self.tuning.build(policy));
        if entries.is_some() {
            builder = builder.max_weight(capacity, |_: &Key, size: &u64| *size);
        }
        if let Some(filter) = self.filter {
            builder = builder.admission(filter.build()?);
        }
        if let Some(prefetch) = self.prefetch {
            builder = builder.prefetcher(prefetch.build());
        }
        let cache = builder
            .hasher(DefaultHashBuilder::with_seed(SEED))
            .build()?;
        Ok(Box::new(Counted {
            cache,
            block_size,
            entry_limit: entries.map(|_| entry_limit),
        }))
    }
}

/// A `Cache`, which has no filter or prefetcher of its own: they stand in front of it.
struct Inline {
    cache: Cache<Key, u64>,
    filter: Option<Box<dyn Admission<Key>>>,
    /// With the size of a block.
    prefetch: Option<(Sequential<Key>, u64)>,
}

impl Inline {
    #[inline]
    fn offer(&self, key: Key, size: u64) {
        let hash = || DefaultHashBuilder::with_seed(SEED).hash_one(key);
        if self
            .filter
            .as_ref()
            .is_none_or(|filter| filter.admit(&key, hash(), size))
        {
            self.cache.insert(key, size);
        }
    }
}

impl Subject for Inline {
    fn replay(&self, accesses: &[Access], space: u32) -> Tally {
        tally(accesses, space, |key, size| {
            let hit = self.cache.get(&key).is_some();
            if !hit {
                self.offer(key, size);
            }
            if let Some((prefetcher, block_size)) = &self.prefetch {
                prefetcher.predict(&key, &mut |next| {
                    if !self.cache.contains_key(&next) {
                        self.offer(next, *block_size);
                    }
                });
            }
            hit
        })
    }
}

struct Counted {
    cache: RefCache<Key, u64>,
    /// Present with a prefetcher.
    block_size: Option<u64>,
    /// Present if it is only an estimate of what the capacity can hold.
    entry_limit: Option<usize>,
}

impl Subject for Counted {
    fn replay(&self, accesses: &[Access], space: u32) -> Tally {
        tally(accesses, space, |key, size| {
            let hit = self.cache.get(&key).is_some();
            if !hit {
                // An object that is refused has simply been missed.
                let _ = self.cache.insert_if_absent(key, size);
            }
            if self.block_size.is_some() {
                self.cache.prefetch(&key, |_| self.block_size);
            }
            hit
        })
    }

    fn is_cramped(&self) -> bool {
        self.entry_limit
            .is_some_and(|limit| self.cache.len() >= limit)
    }
}
