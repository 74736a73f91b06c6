//! Statistics, counted in a stripe for each thread.

use xsync::CachePadded;
use xsync::atomic::AtomicU64;
use xsync::atomic::Ordering::Relaxed;

/// What has happened in a cache since it was built.
///
/// ```
/// let cache = xcache::Cache::builder(10).record_stats().build();
/// cache.get_or_insert_with(1, || "one");
/// cache.get(&1);
/// let stats = cache.stats().unwrap();
/// assert_eq!((stats.hits, stats.misses, stats.loads), (1, 1, 1));
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Calls of `get`, `read` and the loading calls that found a value at once.
    pub hits: u64,
    /// Those that did not.
    pub misses: u64,
    /// Entries that left to make room.
    pub evictions: u64,
    /// Entries that left as their lifetime was over.
    pub expirations: u64,
    /// Loaders that were started.
    pub loads: u64,
    /// Loaders that failed, panicked or were cancelled.
    pub failed_loads: u64,
}

#[derive(Clone, Copy)]
pub(super) enum Event {
    Hit,
    Miss,
    Eviction,
    Expiration,
    Load,
    FailedLoad,
}

type Stripe = [AtomicU64; Event::FailedLoad as usize + 1];

/// Threads share a stripe only when they far outnumber the cores. The counts order nothing.
pub(super) struct Counters(Box<[CachePadded<Stripe>]>);

impl Counters {
    pub fn new() -> Self {
        let stripes = (xsync::thread::parallelism() * 8).next_power_of_two();
        Self((0..stripes).map(|_| CachePadded::default()).collect())
    }

    #[inline]
    pub fn add(&self, event: Event) {
        let stripe = &self.0[xsync::thread_index() & (self.0.len() - 1)];
        stripe[event as usize].fetch_add(1, Relaxed);
    }

    pub fn sum(&self) -> Stats {
        let total = |event: Event| self.0.iter().map(|s| s[event as usize].load(Relaxed)).sum();
        Stats {
            hits: total(Event::Hit),
            misses: total(Event::Miss),
            evictions: total(Event::Eviction),
            expirations: total(Event::Expiration),
            loads: total(Event::Load),
            failed_loads: total(Event::FailedLoad),
        }
    }
}
