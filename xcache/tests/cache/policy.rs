//! What eviction keeps, on generated patterns.

use std::ops::Range;

use xcache::{Cache, DefaultHashBuilder};

use crate::support::{request, seeded};

/// The hit ratio of the last of `count` passes over `keys`.
fn passes(cache: &Cache<u64, u64>, keys: Range<u64>, count: usize) -> f64 {
    let pass = |_| keys.clone().filter(|&key| request(cache, key)).count();
    (0..count).map(pass).fold(0, |_, hits| hits) as f64 / (keys.end - keys.start) as f64
}

/// Requests of which some keys get far more than others, so that the entries' counts differ.
fn skewed(cache: &Cache<u64, u64>, entries: u64) {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..40 * entries {
        request(cache, (rng.f64().powi(3) * 6.0 * entries as f64) as u64);
    }
}

/// What a cache of so many entries did before its working set changed.
type Past = fn(&Cache<u64, u64>, u64);

const PASTS: [Past; 3] = [
    |cache, entries| _ = passes(cache, 0..entries, 10),
    |cache, entries| _ = passes(cache, 0..3 * entries, 3),
    skewed,
];

#[test]
fn a_new_working_set_that_fits_hits_by_the_fourth_pass() {
    for capacity in [200, 2000] {
        for (number, past) in PASTS.into_iter().enumerate() {
            for percent in [10, 25, 50, 75, 90, 100] {
                let cache = seeded(capacity as usize).build();
                past(&cache, capacity);
                let new = 1 << 40..(1 << 40) + capacity * percent / 100;
                // Sets have to trade room before they hold a working set that fills the cache.
                let hits = passes(&cache, new, if percent < 100 { 4 } else { 5 });
                assert!(
                    hits > 0.9,
                    "{hits} at {percent}% of {capacity} after past {number}"
                );
            }
        }
    }
}

#[test]
fn a_scan_does_not_flush_the_keys_in_use() {
    let cache = seeded(1000).build();
    passes(&cache, 0..500, 3);
    passes(&cache, 10_000..30_000, 1);
    assert!(passes(&cache, 0..500, 1) > 0.9);
}

#[test]
fn part_of_a_loop_that_is_too_long_stays() {
    for (length, least) in [(1250, 0.5), (2000, 0.35), (10_000, 0.085)] {
        let hits = passes(&seeded(1000).build(), 0..length, 12);
        assert!(hits > least, "{hits} of a loop of {length}");
    }
}

/// A cache for about 1,000 entries, a quarter of which are ten times as heavy as the rest.
fn weighted(seed: u64) -> Cache<u64, u64> {
    let weight = |key: &u64, _: &u64| if key.is_multiple_of(4) { 100 } else { 10 };
    let hasher = DefaultHashBuilder::with_seed(seed);
    Cache::builder(32_500)
        .hasher(hasher)
        .weigher(weight)
        .build()
}

#[test]
fn strangers_of_unequal_weights_do_not_wash_out_part_of_a_loop() {
    let hits = passes(&weighted(1), 0..10_000, 6);
    assert!(hits > 0.07, "{hits}");
}

#[test]
fn with_weights_a_scan_does_not_flush_the_keys_in_use() {
    let cache = weighted(1);
    passes(&cache, 0..500, 3);
    passes(&cache, 10_000..30_000, 1);
    assert!(passes(&cache, 0..500, 1) > 0.9);
}

#[test]
fn with_weights_a_new_working_set_gets_in() {
    // Entries of unequal weights take longer to trade, above all in a small cache.
    for (seed, keys, count) in [(1, 400, 4), (2, 400, 4), (3, 700, 5), (4, 700, 5)] {
        for (number, past) in PASTS.into_iter().enumerate() {
            let cache = weighted(seed);
            past(&cache, 1000);
            let hits = passes(&cache, 50_000..50_000 + keys, count);
            assert!(hits > 0.9, "{hits} with seed {seed} after past {number}");
        }
    }
}

#[test]
fn very_light_strangers_outlast_heavy_ones() {
    let weight = |key: &u64, _: &u64| if key.is_multiple_of(2) { 1 } else { 100 };
    let cache = seeded(50_000).weigher(weight).build();
    passes(&cache, 0..3000, 1);
    let kept = |parity| {
        (2000..3000)
            .filter(|k| k % 2 == parity && cache.contains_key(k))
            .count()
    };
    assert!(
        kept(0) > 475 && kept(1) < 300,
        "{} and {}",
        kept(0),
        kept(1)
    );
}
