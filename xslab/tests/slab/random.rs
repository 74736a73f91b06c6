//! Seeded random operations against a plain model, on one thread and on several.

use std::collections::HashMap;
use std::thread;

use fastrand::Rng;
use xslab::testing::{drain_all, evict_one, promote_oldest, validate};
use xslab::{DrainMode, Eviction, SlabCache};

use crate::ram::{Fault, Ram};
use crate::{key, value};

fn any_cache(ram: &Ram, rng: &mut Rng) -> SlabCache {
    ram.cache(rng.usize(0..6), |builder| {
        builder
            .seed(rng.u64(..))
            .growth_factor(4.0)
            .index_memory(48 * rng.choice([7, 56, 500]).unwrap())
            .drain(rng.choice([DrainMode::Async, DrainMode::Blocking]).unwrap())
            .eviction(
                rng.choice([Eviction::LeastPopular, Eviction::Oldest])
                    .unwrap(),
            )
            .promotion(rng.bool())
    })
}

/// Works on 60 keys of its own from `first`, and returns how many reads hit.
fn exercise(cache: &SlabCache, faulty: Option<&Ram>, first: usize, seed: u64) -> usize {
    let mut rng = Rng::with_seed(seed);
    let mut model = HashMap::new();
    let mut hits = 0;
    for step in 0..1200 {
        let key = key(first + rng.usize(..60));
        let context = format!("seed {seed}, step {step}");
        match rng.u8(..100) {
            0..35 => {
                let longest = rng.choice([40, 200, 1200]).unwrap();
                let value = value(step, rng.usize(..longest));
                cache.insert(&key, &value).unwrap();
                model.insert(key, value);
            }
            35..40 => assert!(
                model.remove(&key).is_some() >= cache.remove(&key),
                "{context}"
            ),
            40..45 => match cache.update(&key, |value| value.push(b'+')) {
                Ok(Some(())) => model.get_mut(&key).expect(&context).push(b'+'),
                _ => drop(model.remove(&key)),
            },
            45 => drain_all(cache),
            46 => evict_one(cache),
            47..50 => promote_oldest(cache),
            50 => {
                let faults = [
                    Fault::TornWrite,
                    Fault::DiskFull,
                    Fault::LostWrite,
                    Fault::ShortRead,
                ];
                let fault = rng.choice(faults).filter(|_| rng.bool());
                faulty.inspect(|ram| ram.with(|state| state.fault = fault));
            }
            _ => match cache.get(&key) {
                Ok(Some(found)) => {
                    assert!(model.get(&key) == Some(&found), "{context}");
                    hits += 1;
                }
                // What the cache has forgotten must stay forgotten.
                Ok(None) => drop(model.remove(&key)),
                Err(error) => {
                    assert!(faulty.is_some(), "{context}: {error}");
                    model.remove(&key);
                }
            },
        }
    }
    hits
}

#[test]
fn a_value_is_the_latest_or_absent() {
    let mut hits = 0;
    for seed in 0..36 {
        let mut rng = Rng::with_seed(seed);
        let ram = Ram::new(rng.usize(1..20));
        let (cache, faulty) = (any_cache(&ram, &mut rng), rng.bool().then_some(&ram));
        let threads = if seed % 3 == 0 { 4 } else { 1 };
        hits += thread::scope(|scope| {
            let cache = &cache;
            let start = |t: usize| {
                scope.spawn(move || exercise(cache, faulty, 100 * t, 10 * seed + t as u64))
            };
            let threads: Vec<_> = (0..threads).map(start).collect();
            threads
                .into_iter()
                .map(|thread| thread.join().unwrap())
                .sum::<usize>()
        });
        validate(&cache);
    }
    assert!(hits > 3000, "only {hits} reads had a value to check");
}

#[test]
fn increments_from_many_threads_all_count() {
    let cache = Ram::new(512).cache(2, |builder| builder.chunk_sizes([1024]));
    cache.insert("n", "0").unwrap();
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                (0..400).for_each(|_| assert!(cache.increment("n", 1).unwrap().is_some()))
            });
        }
    });
    assert_eq!(cache.get("n").unwrap(), Some("1600".into()));
    validate(&cache);
}
