//! The cuckoo table through its public API.
#![cfg(not(any(loom, shuttle)))]

mod faults;
mod tiny;

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault};
use std::thread;

use tiny::{Identity, LIKE_MOVED, LIKE_NEW, MOVED, NEW, YOUNG};
use xhash::cuckoo::{BuildError, Builder, Inserted};
use xhash::{CuckooTable, DefaultHashBuilder};

fn shaped<K, V>(bits: u32, slots: usize, seed: u64) -> Builder<K, V> {
    let builder = CuckooTable::builder(0).bits(bits).slots(slots);
    builder.hasher(DefaultHashBuilder::with_seed(seed))
}

/// Inserts 0, 1, 2... and returns the share of slots in use at the first drop.
fn fill<S: BuildHasher>(table: &CuckooTable<u64, u64, S>) -> f64 {
    let stored = (0..).take_while(|&key| table.insert(key, key) == Inserted::Stored);
    stored.count() as f64 / table.capacity() as f64
}

#[test]
fn four_slots_fill_to_95_percent_before_a_drop() {
    for (bits, seed) in [(8, 1), (8, 2), (10, 3), (13, 4)] {
        let table = shaped(bits, 4, seed).build().unwrap();
        let fill = fill(&table);
        assert!(fill >= 0.95, "{fill} with {bits} bits");
        assert!(table.dump().all(|it| table.peek(&it.key) == Some(it.key)));
    }
}

#[test]
fn sequential_keys_fill_as_far_under_an_identity_hasher() {
    let identity = BuildHasherDefault::<Identity>::default();
    assert!(fill(&shaped(10, 4, 0).hasher(identity).build().unwrap()) >= 0.95);
}

#[test]
fn the_loop_limit_bounds_the_search() {
    let [none, short, long] = [0, 4, 1024].map(|limit| {
        let table = shaped(9, 4, 1).loop_limit(limit).build().unwrap();
        (fill(&table), table.stats().displacements)
    });
    assert_eq!(none.1, 0);
    assert!(none.0 < short.0 && short.0 < long.0);
}

#[test]
fn a_key_takes_its_first_bucket_and_then_its_second() {
    let table = shaped(0, 2, 0).build().unwrap();
    for key in ["a", "b", "c"] {
        table.insert(key, 1);
    }
    assert_eq!(table.insert("b", 2), Inserted::Replaced(1));
    let lines: Vec<_> = table.dump().map(|entry| entry.to_string()).collect();
    let expected = [
        r#"partition 0 bucket 0 slot 0 age 5: "a" => 1"#,
        r#"partition 0 bucket 0 slot 1 age 0: "b" => 2"#,
        r#"partition 1 bucket 0 slot 0 age 1: "c" => 1"#,
    ];
    assert_eq!(lines, expected);
}

#[test]
fn the_oldest_occupant_moves_to_its_other_partition_and_keeps_its_age() {
    let place = |table: &tiny::Tiny, key| {
        let entry = table.dump().find(|entry| entry.key == key).unwrap();
        (entry.partition, entry.age)
    };
    let table = tiny::about_to_displace();
    assert_eq!((place(&table, MOVED).0, place(&table, YOUNG).0), (1, 0));
    table.insert(NEW, NEW);
    let (moved, young) = (place(&table, MOVED), place(&table, YOUNG));
    assert_eq!((moved.0, young.0, table.stats().displacements), (0, 0, 1));
    assert!(moved.1 > young.1);

    // A hit makes the other occupant the oldest.
    let table = tiny::about_to_displace();
    table.get(&MOVED);
    table.insert(NEW, NEW);
    assert_eq!((place(&table, MOVED).0, place(&table, YOUNG).0), (1, 1));
    assert_eq!(table.insert(LIKE_NEW, LIKE_NEW), Inserted::Stored);
    assert_eq!(table.insert(LIKE_MOVED, 0), Inserted::Evicted(MOVED, MOVED));
    assert_eq!(
        tiny::checked_keys(&table),
        [NEW, YOUNG, LIKE_NEW, LIKE_MOVED]
    );
}

#[test]
fn the_least_recently_used_entry_is_dropped_and_peeking_is_no_use() {
    let table = shaped(0, 2, 0).build().unwrap();
    for key in 0..4 {
        table.insert(key, key);
    }
    table.get(&0);
    assert!(table.peek(&1).is_some() && table.contains_key(&1));
    for (new, dropped) in [(4, 1), (5, 2), (6, 3), (7, 0), (8, 4)] {
        assert_eq!(table.insert(new, new), Inserted::Evicted(dropped, dropped));
    }
}

#[test]
fn keys_in_use_outlive_a_stream_of_others_in_a_large_table() {
    let table = shaped(11, 4, 1).build().unwrap();
    for key in 0..4 * table.capacity() as u64 {
        table.insert(key, ());
        let hot = key % 500;
        assert!(table.get(&hot).is_some(), "lost {hot} at {key}");
    }
}

#[test]
fn settings_out_of_range_are_refused_with_their_cause() {
    let refusal = |builder: Builder<u64, u64>| builder.build().unwrap_err();
    assert!(matches!(refusal(shaped(4, 0, 0)), BuildError::Parameter(_)));
    let error = refusal(shaped(4, 17, 0));
    assert_eq!(error.to_string(), "a bucket has 1 to 16 slots, not 17");
    let error = refusal(shaped(4, 4, 0).loop_limit(65_537));
    assert!(error.to_string().ends_with("65536 at most, not 65537"));
    for bits in [27, 32, 64, u32::MAX] {
        assert_eq!(refusal(shaped(bits, 4, 0)), BuildError::TooLarge);
    }
}

/// Compares the table and its statistics with a map that forgets what the table says it dropped.
fn agrees_with_a_map<S: BuildHasher>(table: CuckooTable<u64, u64, S>, seed: u64) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut model = HashMap::new();
    let mut expected = table.stats();
    for step in 0..3000 {
        let key = rng.u64(..2 * table.capacity() as u64);
        match rng.u32(..1000) {
            0 => {
                table.clear();
                model.clear();
            }
            1..550 => match (table.insert(key, step), model.insert(key, step)) {
                (Inserted::Replaced(old), Some(known)) if old == known => {
                    expected.replacements += 1
                }
                (Inserted::Stored, None) => expected.inserts += 1,
                (Inserted::Evicted(victim, value), None) if victim != key => {
                    assert_eq!(model.remove(&victim), Some(value));
                    expected.inserts += 1;
                    expected.evictions += 1;
                }
                other => panic!("seed {seed} step {step}: {other:?}"),
            },
            550..700 => {
                let known = model.get(&key).copied().filter(|value| value % 2 == 0);
                assert_eq!(table.remove_if(&key, |value| value % 2 == 0), known);
                expected.removals += u64::from(known.and_then(|_| model.remove(&key)).is_some());
            }
            _ => {
                let swap = |value: &mut u64| std::mem::replace(value, step);
                let old = model.get_mut(&key).map(swap);
                assert_eq!(table.update(&key, swap), old, "seed {seed} step {step}");
                expected.hits += u64::from(old.is_some());
                expected.misses += u64::from(old.is_none());
            }
        }
        assert_eq!(table.len(), model.len());
    }
    let stats = table.stats();
    (expected.len, expected.displacements) = (model.len(), stats.displacements);
    assert_eq!(stats, expected);
    let entries: HashMap<_, _> = table.dump().map(|it| (it.key, it.value)).collect();
    assert_eq!(entries, model);
}

#[test]
fn random_operations_agree_with_a_map() {
    for seed in 0..24 {
        let builder = shaped(seed as u32 % 6, [1, 2, 4, 16][seed as usize / 6], seed);
        let builder = builder.loop_limit([0, 1, 2, 50, 200][seed as usize % 5]);
        agrees_with_a_map(builder.clone().build().unwrap(), seed);
        agrees_with_a_map(builder.hasher(faults::constant()).build().unwrap(), seed);
    }
}

#[test]
fn no_update_is_lost_while_other_threads_displace() {
    let table = &shaped::<u64, u64>(3, 4, 1).build().unwrap();
    // Each thread counts its increments, less those that it sees leave the table.
    let work = move |seed| {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut net = 0_i64;
        for _ in 0..5000 {
            let key = rng.u64(..72);
            net += match rng.u8(..8) {
                0 => -(table.remove(&key).unwrap_or(0) as i64),
                1..4 => table.update(&key, |count| *count += 1).map_or(0, |()| 1),
                _ => match table.insert(key, 0) {
                    Inserted::Replaced(count) | Inserted::Evicted(_, count) => -(count as i64),
                    _ => 0,
                },
            };
            assert!(table.len() <= table.capacity());
        }
        net
    };
    let net: i64 = thread::scope(|scope| {
        let workers = [1, 2, 3, 4].map(|seed| scope.spawn(move || work(seed)));
        workers.into_iter().map(|it| it.join().unwrap()).sum()
    });
    assert_eq!(table.dump().map(|it| it.value).sum::<u64>() as i64, net);
    assert!(table.stats().displacements > 0);
}
