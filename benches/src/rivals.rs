//! The rival caches, each in its best ordinary setup: a fast hasher, and its capacity known from
//! the start.

use std::num::NonZeroUsize;

use foyer_memory::{CacheProperties, EvictionConfig};
use parking_lot::Mutex;

use crate::{Contender, Hasher, Key, Subject, look_aside};

/// foyer picks a shard by the hash modulo this, and a bucket by the hash's low bits. A prime keeps
/// the two independent.
const FOYER_SHARDS: usize = 61;

/// Every rival.
pub fn all<K: Key>() -> Vec<Contender<K>> {
    vec![
        quick_cache(),
        scc(),
        scc_read(),
        moka(),
        foyer("foyer", foyer_memory::S3FifoConfig::default()),
        tiny_ufo(),
        lru(),
    ]
}

/// quick_cache, whose default hasher is already [`Hasher`].
pub fn quick_cache<K: Key>() -> Contender<K> {
    Contender::new("quick_cache", |capacity| {
        look_aside(
            quick_cache::sync::Cache::new(capacity),
            |cache, key: &K| cache.get(key),
            |cache, key, value| cache.insert(key, value),
        )
    })
}

type HashCache<K> = scc::HashCache<K, <K as Key>::Value, Hasher>;

/// scc's `HashCache` through `get_sync`, which marks the entry as recently used.
pub fn scc<K: Key>() -> Contender<K> {
    scc_with::<K>("scc", |cache, key| {
        cache.get_sync(key).map(|entry| entry.get().clone())
    })
}

/// scc's `HashCache` through `read_sync`, which takes a shared lock.
pub fn scc_read<K: Key>() -> Contender<K> {
    scc_with::<K>("scc read", |cache, key| {
        cache.read_sync(key, |_, value: &K::Value| value.clone())
    })
}

fn scc_with<K: Key>(
    name: &'static str,
    get: impl Fn(&HashCache<K>, &K) -> Option<K::Value> + Copy + Sync + 'static,
) -> Contender<K> {
    Contender::new(name, move |capacity| {
        let cache = HashCache::with_capacity_and_hasher(capacity, capacity, Hasher::default());
        look_aside(cache, get, |cache, key, value| {
            drop(cache.put_sync(key, value))
        })
    })
}

/// moka's synchronous cache.
pub type Moka<K> = moka::sync::Cache<K, <K as Key>::Value, Hasher>;

/// A builder of moka's synchronous cache.
pub fn moka_builder<K: Key>(
    capacity: usize,
) -> moka::sync::CacheBuilder<K, K::Value, moka::sync::Cache<K, K::Value>> {
    moka::sync::CacheBuilder::new(capacity as u64).initial_capacity(capacity)
}

/// Puts a moka cache under test.
pub fn moka_subject<K: Key>(cache: Moka<K>) -> Box<dyn Subject<K>> {
    look_aside(
        cache,
        |cache, key: &K| cache.get(key),
        |cache, key, value| cache.insert(key, value),
    )
}

/// moka, with no expiry.
pub fn moka<K: Key>() -> Contender<K> {
    Contender::new("moka", |capacity| {
        moka_subject(moka_builder(capacity).build_with_hasher(Hasher::default()))
    })
}

/// foyer-memory under one of its policies.
pub fn foyer<K: Key>(name: &'static str, policy: impl Into<EvictionConfig>) -> Contender<K> {
    let policy = policy.into();
    Contender::new(name, move |capacity| {
        let cache = foyer_memory::CacheBuilder::<K, K::Value, _>::new(capacity)
            .with_shards(FOYER_SHARDS)
            .with_eviction_config(policy.clone())
            .with_hash_builder(Hasher::default())
            .build::<CacheProperties>();
        look_aside(
            cache,
            |cache, key: &K| cache.get(key).map(|entry| entry.value().clone()),
            |cache, key, value| drop(cache.insert(key, value)),
        )
    })
}

/// TinyUFO's faster form. It takes no hasher, and stores a hash in place of each key.
pub fn tiny_ufo<K: Key>() -> Contender<K> {
    Contender::new("TinyUFO", |capacity| {
        look_aside(
            tinyufo::TinyUfo::new(capacity, capacity),
            |cache, key: &K| cache.get(key),
            |cache, key, value| drop(cache.put(key, value, 1)),
        )
    })
}

/// The `lru` crate behind one mutex.
pub fn lru<K: Key>() -> Contender<K> {
    Contender::new("lru + mutex", |capacity| {
        let capacity = NonZeroUsize::new(capacity).unwrap_or(NonZeroUsize::MIN);
        look_aside(
            Mutex::new(lru::LruCache::<K, K::Value, _>::with_hasher(
                capacity,
                Hasher::default(),
            )),
            |cache, key: &K| cache.lock().get(key).cloned(),
            |cache, key, value| drop(cache.lock().put(key, value)),
        )
    })
}
