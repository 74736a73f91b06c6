//! What a cache allocates, counted for each test's own thread.

use xcache::Cache;

use crate::allocator::{allocations, meter};
use crate::support::{Masked, request, seconds, seeded};

#[test]
fn a_huge_capacity_starts_small() {
    for capacity in [1_000_000_000, usize::MAX] {
        let held = meter();
        let cache = Cache::new(capacity);
        (0..100u64).for_each(|key| _ = cache.insert(key, key));
        assert_eq!(cache.len(), 100);
        assert!(held() < 32 << 10, "{}", held());
    }
}

#[test]
fn a_full_cache_of_pairs_takes_32_bytes_an_entry_and_gives_them_back() {
    let held = meter();
    let cache = seeded(100_000).build();
    (0..100_000u64).for_each(|key| _ = cache.insert(key, key));
    assert!(held() <= 32 * 100_000, "{}", held());
    cache.set_capacity(1000);
    assert!(held() <= 3 * 100_000 + 64 * 1000, "{}", held());
    drop(cache);
    assert_eq!(held(), 0);
}

#[test]
fn sets_are_merged_when_heavy_entries_replace_light_ones() {
    let held = meter();
    let cache = seeded(20_000).weigher(|_, value: &u64| *value).build();
    (0..20_000u64).for_each(|key| _ = cache.insert(key, 1));
    let full = held();
    (20_000..20_200).for_each(|key| _ = cache.insert(key, 1000));
    assert!(held() < full / 5, "{} of {full}", held());
}

#[test]
fn the_steady_state_does_not_allocate() {
    let featured = seeded(2000).time_to_live(seconds(9999)).listener(|_| {});
    for cache in [seeded(2000).build(), featured.record_stats().build()] {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut traffic = |requests| {
            allocations(|| (0..requests).for_each(|_| _ = request(&cache, rng.u64(..6000))))
        };
        assert!(traffic(30_000) > 0);
        assert_eq!(traffic(30_000), 0);
    }
}

#[test]
fn a_constant_hasher_takes_bounded_memory() {
    let held = meter();
    let cache = Cache::builder(200).hasher(Masked(0)).build();
    for key in 0..10_000u64 {
        cache.insert(key, key);
        cache.remove(&(key / 2));
    }
    assert!(held() < 200 * 100, "{}", held());
}
