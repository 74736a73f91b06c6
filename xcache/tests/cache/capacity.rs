//! The capacity, in entries and in weight.

use xcache::Cache;
use xcache::cache::{Computed, Inserted, Op, Reason};

use crate::support::{on_threads, seeded};

fn weighted(budget: usize) -> Cache<u64, u64> {
    seeded(budget).weigher(|_, value| *value).build()
}

fn refusal(outcome: Inserted<u64, u64>) -> (u64, u64, Reason) {
    match outcome {
        Inserted::Refused(refused) => (refused.key, refused.value, refused.reason),
        other => panic!("not refused: {other:?}"),
    }
}

#[test]
fn n_keys_stay_in_a_cache_of_n_which_then_stays_exactly_full() {
    for n in (1..=130).chain([800, 801, 5000]) {
        let cache = Cache::new(n);
        (0..n).for_each(|key| assert_eq!(cache.insert(key, key), Inserted::Stored));
        assert!((0..n).all(|key| cache.get(&key) == Some(key)), "{n}");
        for key in n..3 * n {
            assert_eq!(cache.insert(key, key), Inserted::Stored);
            assert_eq!((cache.get(&key), cache.len()), (Some(key), n));
        }
        assert_eq!(cache.iter().count(), n);
    }
}

#[test]
fn n_keys_from_many_threads_all_stay() {
    let cache = Cache::new(8000);
    on_threads(4, |thread| {
        for key in 0..8000 {
            cache.insert((key + thread * 2000) % 8000, ());
        }
    });
    assert_eq!(cache.len(), 8000);
    assert!((0..8000).all(|key| cache.contains_key(&key)));
}

#[test]
fn the_capacity_holds_under_threads() {
    for cache in [
        seeded(1).build(),
        seeded(70).build(),
        weighted(9),
        weighted(900),
    ] {
        on_threads(4, |thread| {
            let mut rng = fastrand::Rng::with_seed(thread);
            for _ in 0..5000 {
                match rng.u8(..8) {
                    0 => _ = cache.remove(&rng.u64(..300)),
                    _ => _ = cache.insert(rng.u64(..300), rng.u64(1..10)),
                }
                assert!(cache.weight() <= cache.capacity());
                assert!(cache.len() as u64 <= cache.capacity());
            }
        });
        assert_eq!(cache.len(), cache.iter().count());
        cache.clear();
        assert_eq!((cache.len(), cache.weight()), (0, 0));
    }
}

#[test]
fn a_capacity_of_zero_stores_nothing_and_says_so() {
    let cache = Cache::new(0);
    assert_eq!(refusal(cache.insert(1, 2)), (1, 2, Reason::NoCapacity));
    assert_eq!(cache.get_or_insert_with(1, || 3), 3);
    assert_eq!((cache.get(&1), cache.len()), (None, 0));
}

#[test]
fn a_lifetime_is_refused_without_expiry_and_the_old_value_is_gone() {
    let cache = Cache::new(5);
    cache.insert(1, 1);
    let outcome = cache.insert_with_ttl(1, 2, std::time::Duration::from_secs(9));
    assert_eq!(refusal(outcome), (1, 2, Reason::NotExpiring));
    assert_eq!(cache.get(&1), None);
}

#[test]
fn an_entry_as_heavy_as_the_budget_fits_and_a_heavier_one_is_refused() {
    let cache = weighted(5000);
    (0..5000).for_each(|key| _ = cache.insert(key, 1));
    assert!(cache.insert(9999, 5000).is_stored());
    assert_eq!((cache.get(&9999), cache.len()), (Some(5000), 1));

    let (key, value, reason) = refusal(cache.insert(9999, 5001));
    assert_eq!((key, value), (9999, 5001));
    assert!(matches!(
        reason,
        Reason::TooHeavy {
            weight: 5001,
            capacity: 5000,
            ..
        }
    ));
    assert_eq!((cache.get(&9999), cache.weight()), (None, 0));
}

#[test]
fn weights_near_the_limit_of_u64_do_not_wrap() {
    let cache = seeded(0).capacity(u64::MAX);
    let cache: Cache<u64, u64> = cache.weigher(|_, value| *value).build();
    for (key, weight) in [(1, u64::MAX), (2, u64::MAX - 1), (3, 2), (4, u64::MAX)] {
        assert!(cache.insert(key, weight).is_stored());
        assert_eq!((cache.len(), cache.weight()), (1, weight));
    }
}

#[test]
fn a_large_budget_is_kept_and_nearly_all_used_under_threads() {
    let cache = weighted(100_000);
    on_threads(3, |thread| {
        let mut rng = fastrand::Rng::with_seed(thread);
        for _ in 0..10_000 {
            cache.insert(rng.u64(..), rng.u64(1..40));
            assert!(cache.weight() <= 100_000);
        }
    });
    assert_eq!(
        cache.weight(),
        cache.iter().map(|entry| entry.1).sum::<u64>()
    );
    assert!(cache.weight() >= 100_000 - 100_000 / 256 - 3 * 40);
    assert!(cache.insert(0, 100_000).is_stored());
    assert_eq!((cache.get(&0), cache.weight()), (Some(100_000), 100_000));
}

#[test]
fn zero_weights_are_bounded() {
    let cache = weighted(100);
    (0..1000).for_each(|key| _ = cache.insert(key, 0));
    assert_eq!(cache.len(), 100);
}

#[test]
fn an_entry_that_grows_evicts_others_and_not_itself() {
    let cache = weighted(1000);
    (0..1000).for_each(|key| _ = cache.insert(key, 1));
    assert_eq!(cache.insert(7, 300), Inserted::Replaced(1));
    assert_eq!(cache.compute(7, |_| Op::Set(600)), Computed::Replaced(300));
    assert_eq!(cache.update(&7, |value| *value = 1000), Some(()));
    assert_eq!(cache.iter().collect::<Vec<_>>(), [(7, 1000)]);
    cache.update(&7, |value| *value += 1);
    assert_eq!((cache.len(), cache.weight()), (0, 0));
}

#[test]
fn compute_update_and_insert_if_absent_are_atomic() {
    let cache = Cache::<u64, u64>::new(1000);
    on_threads(4, |_| {
        for key in 2..500 {
            cache.compute(0, |count| Op::Set(count.map_or(1, |count| count + 1)));
            cache.update(&0, |count| *count += 1);
            if cache.insert_if_absent(key, 0).is_ok() {
                cache.compute(1, |wins| Op::Set(wins.map_or(1, |wins| wins + 1)));
            }
        }
    });
    assert_eq!((cache.get(&0), cache.get(&1)), (Some(8 * 498), Some(498)));
}

#[test]
fn the_capacity_can_be_raised_and_lowered() {
    let cache = seeded(10).build();
    for capacity in [3000, 40, 0, 700, 699] {
        let before = cache.len();
        cache.set_capacity(capacity);
        assert_eq!(cache.len(), before.min(capacity as usize));
        assert!(
            cache
                .iter()
                .all(|(key, value)| cache.peek(&key) == Some(value))
        );
        (0..4000).for_each(|key| _ = cache.insert(key, key));
        assert_eq!((cache.len() as u64, cache.capacity()), (capacity, capacity));
    }
}

#[test]
fn lowering_the_capacity_keeps_the_entries_in_use() {
    let cache = seeded(4000).build();
    (0..4000).for_each(|key| _ = cache.insert(key, key));
    (3000..3200).for_each(|key| assert!(cache.get(&key).is_some()));
    cache.set_capacity(1000);
    assert!((3000..3200).filter(|key| cache.contains_key(key)).count() > 190);
}

#[test]
fn a_peek_does_not_keep_an_entry() {
    let cache = seeded(4000).build();
    (0..4000).for_each(|key| _ = cache.insert(key, key));
    assert!((3000..3200).all(|key| cache.peek(&key) == Some(key) && cache.contains_key(&key)));
    cache.set_capacity(1000);
    assert!((3000..3200).filter(|key| cache.contains_key(key)).count() < 100);
}

#[test]
fn statistics_count_what_happened() {
    assert_eq!(Cache::<u8, u8>::new(1).stats(), None);
    let cache = seeded(2).record_stats().build();
    (0..5).for_each(|key| _ = cache.get_or_insert_with(key, || key));
    assert_eq!(cache.try_get_or_insert_with(9, || Err(())), Err(()));
    on_threads(3, |_| assert_eq!(cache.get(&4), Some(4)));
    assert!(cache.peek(&4).is_some() && !cache.contains_key(&9));
    let stats = cache.stats().unwrap();
    assert_eq!((stats.hits, stats.misses, stats.evictions), (3, 6, 3));
    assert_eq!((stats.loads, stats.failed_loads), (6, 1));
}
