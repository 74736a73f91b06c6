//! The contenders of the tables on expiry, weights and loaders.

use std::time::Duration;

use benches::{Contender, Hasher, Key, look_aside, ours, read_through, rivals};
use xcache::Cache;

/// Longer than any run: the table shows what it costs to keep lifetimes, at equal miss ratios.
const LIFETIME: Duration = Duration::from_secs(3_600);

pub fn expiry() -> Vec<Contender<u64>> {
    vec![
        Contender::new("xcache", |capacity| {
            ours::subject(Cache::builder(capacity).time_to_live(LIFETIME).build())
        }),
        Contender::new("moka", |capacity| {
            let builder = rivals::moka_builder::<u64>(capacity).time_to_live(LIFETIME);
            rivals::moka_subject(builder.build_with_hasher(Hasher::default()))
        }),
        rivals::quick_cache().named("quick_cache, no expiry"),
        ours::cache().named("xcache, no expiry"),
    ]
}

/// From 1 to 8, evenly spread over the keys.
fn weight(_key: &u64, value: &u64) -> u64 {
    1 + value % 8
}

/// The weight of `entries` average entries.
fn budget(entries: usize) -> usize {
    entries * 9 / 2
}

#[derive(Clone)]
struct Weighter;

impl quick_cache::Weighter<u64, u64> for Weighter {
    fn weight(&self, key: &u64, value: &u64) -> u64 {
        weight(key, value)
    }
}

pub fn weights() -> Vec<Contender<u64>> {
    vec![
        Contender::new("xcache", |entries| {
            ours::subject(Cache::builder(budget(entries)).weigher(weight).build())
        }),
        Contender::new("quick_cache", |entries| {
            look_aside(
                quick_cache::sync::Cache::with_weighter(entries, budget(entries) as u64, Weighter),
                |cache, key: &u64| cache.get(key),
                |cache, key, value| cache.insert(key, value),
            )
        }),
        Contender::new("moka", |entries| {
            let builder = rivals::moka_builder::<u64>(entries)
                .max_capacity(budget(entries) as u64)
                .weigher(|key, value| weight(key, value) as u32);
            rivals::moka_subject(builder.build_with_hasher(Hasher::default()))
        }),
    ]
}

fn load(key: &u64, loaded: &mut bool) -> u64 {
    *loaded = true;
    key.load()
}

pub fn loaders() -> Vec<Contender<u64>> {
    vec![
        Contender::new("xcache", |capacity| {
            read_through(
                Cache::<u64, u64>::new(capacity),
                |cache, key: &u64| cache.contains_key(key),
                |cache, key, loaded| cache.get_or_insert_with(*key, || load(key, loaded)),
            )
        }),
        ours::cache().named("xcache, get and insert"),
        Contender::new("quick_cache", |capacity| {
            read_through(
                quick_cache::sync::Cache::<u64, u64>::new(capacity),
                |cache, key: &u64| cache.contains_key(key),
                |cache, key, loaded| {
                    let load = || Ok::<_, std::convert::Infallible>(load(key, loaded));
                    let Ok(value) = cache.get_or_insert_with(key, load);
                    value
                },
            )
        }),
        Contender::new("moka", |capacity| {
            read_through(
                rivals::moka_builder::<u64>(capacity).build_with_hasher(Hasher::default()),
                |cache, key: &u64| cache.contains_key(key),
                |cache, key, loaded| cache.get_with(*key, || load(key, loaded)),
            )
        }),
    ]
}
