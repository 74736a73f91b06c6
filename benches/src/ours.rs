//! `xcache::Cache` as a contender.

use xcache::Cache;

use crate::{Contender, Key, Subject, look_aside};

/// Puts a cache under test.
pub fn subject<K: Key>(cache: Cache<K, K::Value>) -> Box<dyn Subject<K>> {
    look_aside(
        cache,
        |cache, key: &K| cache.get(key),
        |cache, key, value| drop(cache.insert(key, value)),
    )
}

/// The cache as `Cache::new` gives it.
pub fn cache<K: Key>() -> Contender<K> {
    Contender::new("xcache", |capacity| subject(Cache::new(capacity)))
}
