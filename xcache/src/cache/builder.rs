//! The options of a cache.

use std::fmt;
use std::time::Duration;

use xhash::DefaultHashBuilder;

use super::raw::{Core, Expiry, Features};
use super::stats::Counters;
use super::{Cache, Removal};

/// Builds a [`Cache`] with any mix of features. [`Cache::builder`] makes one.
///
/// ```
/// use std::time::Duration;
/// use xcache::Cache;
///
/// let pages = Cache::<String, Vec<u8>>::builder(64 << 20)
///     .weigher(|url, body| (url.len() + body.len()) as u64)
///     .time_to_live(Duration::from_secs(300))
///     .listener(|gone| println!("{} left: {:?}", gone.key(), gone.cause()))
///     .build();
/// pages.insert("/".to_owned(), vec![0; 999]);
/// assert_eq!(pages.weight(), 1000);
/// ```
#[must_use]
pub struct Builder<K, V, S = DefaultHashBuilder> {
    capacity: u64,
    features: Features<K, V>,
    hasher: S,
}

impl<K, V> Builder<K, V> {
    pub(super) fn new(capacity: u64) -> Self {
        Self {
            capacity,
            features: Features {
                weigher: None,
                listener: None,
                expiry: None,
                counters: None,
            },
            hasher: DefaultHashBuilder::new(),
        }
    }
}

impl<K, V, S> Builder<K, V, S> {
    /// Replaces the capacity, for a weight budget that a `usize` cannot hold.
    pub fn capacity(mut self, capacity: u64) -> Self {
        self.capacity = capacity;
        self
    }

    /// Makes the capacity a budget for the sum of the entries' weights.
    ///
    /// The budget is one for the whole cache, so an entry as heavy as all of it fits. A weight of
    /// 0 counts as 1, which bounds the number of entries too.
    ///
    /// An entry is weighed when it is written. For an atomic call or a load, that is under the
    /// lock of its set, so `weigher` must not call the cache.
    pub fn weigher(mut self, weigher: impl Fn(&K, &V) -> u64 + Send + Sync + 'static) -> Self {
        self.features.weigher = Some(Box::new(weigher));
        self
    }

    fn with_expiry(mut self, change: impl FnOnce(&mut Expiry)) -> Self {
        change(self.features.expiry.get_or_insert_with(Expiry::new));
        self
    }

    /// Lets entries expire, which [`Cache::insert_with_ttl`] needs. The other expiry options imply
    /// it.
    ///
    /// Each call then reads the clock. An expired value is never returned, and a full cache drops
    /// expired entries before it evicts a live one, unless another thread has them locked.
    pub fn expiring(self) -> Self {
        self.with_expiry(|_| {})
    }

    /// Makes an entry expire this long after it was written.
    pub fn time_to_live(self, lifetime: Duration) -> Self {
        self.with_expiry(|expiry| expiry.time_to_live = Expiry::nanos(lifetime))
    }

    /// Makes an entry expire this long after it was last written or used.
    pub fn time_to_idle(self, lifetime: Duration) -> Self {
        self.with_expiry(|expiry| expiry.time_to_idle = Expiry::nanos(lifetime))
    }

    /// Replaces the system's monotonic clock. `clock` returns the time since any fixed moment, and
    /// never goes back. The cache's time ends 584 years after that moment.
    ///
    /// ```
    /// use std::sync::{Arc, Mutex};
    /// use std::time::Duration;
    ///
    /// let time = Arc::new(Mutex::new(Duration::ZERO));
    /// let hands = Arc::clone(&time);
    /// let cache = xcache::Cache::builder(10)
    ///     .clock(move || *hands.lock().unwrap())
    ///     .build();
    /// cache.insert_with_ttl("token", 1, Duration::from_secs(60));
    /// *time.lock().unwrap() += Duration::from_secs(60);
    /// assert_eq!(cache.get("token"), None);
    /// ```
    pub fn clock(self, clock: impl Fn() -> Duration + Send + Sync + 'static) -> Self {
        self.with_expiry(|expiry| expiry.clock = Some(Box::new(clock)))
    }

    /// Calls `listener` exactly once for each stored value that leaves, also when the cache is
    /// cleared or dropped.
    ///
    /// It runs on the thread whose call took the value out, before that call returns, and with no
    /// lock held. So it may use the cache (hold that by a [`Weak`](std::sync::Weak)), and calls
    /// from different threads may overlap and overtake one another.
    pub fn listener(
        mut self,
        listener: impl Fn(Removal<'_, K, V>) + Send + Sync + 'static,
    ) -> Self {
        self.features.listener = Some(Box::new(listener));
        self
    }

    /// Keeps the counts of [`Cache::stats`]. Threads count apart from one another.
    pub fn record_stats(mut self) -> Self {
        self.features.counters = Some(Counters::new());
        self
    }

    /// Replaces the hasher.
    pub fn hasher<H>(self, hasher: H) -> Builder<K, V, H> {
        Builder {
            capacity: self.capacity,
            features: self.features,
            hasher,
        }
    }

    /// Creates the cache.
    pub fn build(self) -> Cache<K, V, S> {
        Cache {
            core: Core::new(self.capacity, self.features),
            hasher: self.hasher,
        }
    }
}

impl<K, V, S> fmt::Debug for Builder<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("capacity", &self.capacity)
            .finish_non_exhaustive()
    }
}
