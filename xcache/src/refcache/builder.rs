//! Configuring a [`RefCache`].

use std::fmt;

use xhash::DefaultHashBuilder;

use super::admission::Admission;
use super::cache::Advisers;
use super::policy::{Clock, Policy};
use super::prefetch::Prefetcher;
use super::raw::{MAX_NODES, Shape};
use super::{BuildError, Hooks, RefCache};

/// Configures a [`RefCache`]; made by [`RefCache::builder`].
///
/// # Examples
///
/// ```
/// use xcache::RefCache;
/// use xcache::refcache::policy::S3Fifo;
///
/// // At most 10,000 pages, and at most 64 MiB of them.
/// let pages = RefCache::<String, Vec<u8>>::builder(10_000)
///     .policy(S3Fifo::new())
///     .max_weight(64 << 20, |_, page| page.len() as u64)
///     .build()?;
/// pages.insert("/".to_owned(), vec![0; 4096])?;
/// assert_eq!(pages.weight(), 4096);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use]
pub struct Builder<K, V, S = DefaultHashBuilder> {
    settings: Settings<K, V>,
    hasher: S,
}

struct Settings<K, V> {
    capacity: usize,
    spare_nodes: usize,
    budget: Option<u64>,
    policy: Box<dyn Policy>,
    hooks: Option<Box<dyn Hooks<K, V>>>,
    advisers: Advisers<K, V>,
}

impl<K, V> Builder<K, V> {
    pub(super) fn new(capacity: usize) -> Self {
        let settings = Settings {
            capacity,
            spare_nodes: capacity.max(1),
            budget: None,
            policy: Box::new(Clock::new()),
            hooks: None,
            advisers: Advisers {
                weigher: None,
                admission: None,
                prefetcher: None,
            },
        };
        Self {
            settings,
            hasher: DefaultHashBuilder::new(),
        }
    }
}

impl<K, V, S> Builder<K, V, S> {
    /// Sets the eviction policy. The default is [`Clock`].
    pub fn policy(mut self, policy: impl Policy) -> Self {
        self.settings.policy = Box::new(policy);
        self
    }

    /// Sets the hooks. Pass an [`Arc`](std::sync::Arc) to keep a share of them.
    pub fn hooks(mut self, hooks: impl Hooks<K, V> + 'static) -> Self {
        self.settings.hooks = Some(Box::new(hooks));
        self
    }

    /// Sets how many nodes there are beyond the capacity: at least 1, and by default as many again.
    ///
    /// Spare nodes hold the entries that have left the active table but are still in use. Each
    /// insert also needs one until its victim is freed, so give a small cache one more for each
    /// thread.
    pub fn spare_nodes(mut self, nodes: usize) -> Self {
        self.settings.spare_nodes = nodes;
        self
    }

    /// Also limits the total weight of the active entries to `budget`.
    ///
    /// `weigher` is called once for each insert, with no lock held. An entry keeps that weight.
    pub fn max_weight(
        mut self,
        budget: u64,
        weigher: impl Fn(&K, &V) -> u64 + Send + Sync + 'static,
    ) -> Self {
        self.settings.budget = Some(budget);
        self.settings.advisers.weigher = Some(Box::new(weigher));
        self
    }

    /// Sets the filter that a key must pass to get its first entry.
    pub fn admission(mut self, filter: impl Admission<K> + 'static) -> Self {
        self.settings.advisers.admission = Some(Box::new(filter));
        self
    }

    /// Sets the prefetcher that [`RefCache::prefetch`] asks.
    pub fn prefetcher(mut self, prefetcher: impl Prefetcher<K> + 'static) -> Self {
        self.settings.advisers.prefetcher = Some(Box::new(prefetcher));
        self
    }

    /// Sets the hasher.
    pub fn hasher<T>(self, hasher: T) -> Builder<K, V, T> {
        Builder {
            settings: self.settings,
            hasher,
        }
    }

    /// Allocates every node, and builds the cache.
    ///
    /// # Errors
    ///
    /// If there are too many nodes for the cache or for the allocator, a setting of the cache or its
    /// policy is out of range, or [`Hooks::on_node_init`] fails.
    pub fn build(self) -> Result<RefCache<K, V, S>, BuildError> {
        let Self { settings, hasher } = self;
        BuildError::require(
            settings.spare_nodes > 0,
            "a cache needs at least 1 spare node",
        )?;
        let shape = Shape {
            entries: settings.capacity,
            nodes: settings.capacity.saturating_add(settings.spare_nodes),
            budget: settings.budget,
        };
        if shape.nodes > MAX_NODES {
            return Err(BuildError::TooLarge);
        }
        RefCache::open(
            &shape,
            settings.policy,
            settings.hooks,
            settings.advisers,
            hasher,
        )
    }
}

impl<K, V, S> fmt::Debug for Builder<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("capacity", &self.settings.capacity)
            .field("spare_nodes", &self.settings.spare_nodes)
            .field("max_weight", &self.settings.budget)
            .finish_non_exhaustive()
    }
}
