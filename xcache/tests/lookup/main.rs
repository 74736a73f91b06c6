//! The lookup cache through its public API.
#![cfg(not(any(loom, shuttle)))]

mod overlap;
mod rows;
mod tiny;

use std::collections::HashSet;
use std::thread;

use rows::Rows;
use tiny::Tiny;
use xcache::lookup::{BuildError, WriteGuard};
use xcache::{DefaultHashBuilder, LookupCache};

type Cache = LookupCache<u64, usize>;

fn with_room_for(entries: usize) -> Cache {
    let builder = Cache::builder(entries).negative(entries);
    let hasher = DefaultHashBuilder::with_seed(1);
    builder.hasher(hasher).build().unwrap()
}

fn rows_of(keys: &[u64]) -> Rows {
    let rows = Rows::default();
    rows.replace(keys);
    rows
}

#[test]
fn each_of_n_keys_is_searched_for_once_whether_present_or_absent() {
    for n in [1, 2, 3, 10, 100, 450] {
        let cache = with_room_for(n as usize);
        let rows = rows_of(&Vec::from_iter(0..n));
        assert!(cache.is_empty());
        for key in (0..2 * n).chain(0..2 * n) {
            assert_eq!(cache.get(&rows, &key), Ok((key < n).then_some(key)));
        }
        let stats = cache.stats();
        assert_eq!(
            (stats.searches, stats.hits, stats.negative_hits),
            (2 * n, n, n)
        );
        assert_eq!(cache.len(), n as usize);
    }
}

#[test]
fn without_a_negative_cache_writes_need_no_call() {
    let (cache, rows) = (Cache::new(8).unwrap(), Rows::default());
    assert_eq!(cache.get(&rows, &1), Ok(None));
    rows.create(1);
    assert_eq!(cache.get(&rows, &1), Ok(Some(1)));
    assert_eq!(cache.stats().negative, None);
    assert_eq!(cache.dump_negative().count(), 0);
}

#[test]
fn a_deleted_reused_or_moved_location_is_caught_on_read() {
    let changes: [(&[u64], _); 3] = [(&[], None), (&[2], None), (&[2, 1], Some(1))];
    for (keys, expected) in changes {
        let (cache, rows) = (with_room_for(8), rows_of(&[1]));
        cache.get(&rows, &1).unwrap();
        rows.replace(keys);
        assert_eq!([(); 2].map(|()| cache.get(&rows, &1)), [Ok(expected); 2]);
        let stats = cache.stats();
        assert_eq!((stats.stale, stats.searches), (1, 2));
        assert_eq!(cache.dump().next().map(|it| it.value), expected.map(|_| 1));
    }
}

#[test]
fn a_write_removes_its_absent_keys_at_once_and_no_location() {
    let (cache, rows) = (with_room_for(8), rows_of(&[1]));
    for key in 1..=4 {
        cache.get(&rows, &key).unwrap();
    }
    let failed = cache.write(&[1, 2, 3, 3], || {
        assert!(cache.dump_negative().map(|it| it.key).eq([4]));
        Err::<(), _>("no quorum")
    });
    assert_eq!(failed, Err("no quorum"));
    assert_eq!(cache.get(&rows, &1), Ok(Some(1)));
    assert_eq!([(); 2].map(|()| cache.get(&rows, &3)), [Ok(None); 2]);
    assert_eq!((cache.stats().hits, cache.stats().negative_hits), (1, 1));
}

#[test]
fn clear_empties_both_tables_and_they_fill_again() {
    let (cache, rows) = (with_room_for(8), rows_of(&[1]));
    for _ in 0..2 {
        assert_eq!(
            [1, 2].map(|key| cache.get(&rows, &key)),
            [Ok(Some(1)), Ok(None)]
        );
        assert_eq!((cache.len(), cache.dump_negative().count()), (1, 1));
        cache.clear();
        assert_eq!((cache.len(), cache.dump_negative().count()), (0, 0));
    }
}

#[test]
fn impossible_sizes_are_errors() {
    assert_eq!(Cache::new(0).unwrap_err(), BuildError::NoCapacity);
    for entries in [1_000_000_000, usize::MAX] {
        assert_eq!(Cache::new(entries).unwrap_err(), BuildError::TooLarge);
        let built = Cache::builder(1).negative(entries).build();
        assert_eq!(built.unwrap_err(), BuildError::TooLarge);
    }
    let built = Cache::builder(1).loop_limit(usize::MAX).build();
    assert!(matches!(built.unwrap_err(), BuildError::Parameter(_)));
}

#[test]
fn the_cache_and_its_guard_cross_threads() {
    fn shareable<T: Send + Sync>(_: &T) {}
    let cache = with_room_for(1);
    let guard: WriteGuard = cache.begin_write(&1);
    shareable(&cache);
    thread::scope(|scope| _ = scope.spawn(move || drop(guard)));
    cache.get(&Rows::default(), &1).unwrap();
    assert_eq!(cache.dump_negative().count(), 1);
}

/// Changes and looks up `keys` at random, beside a set. Other threads may look them up too.
fn agrees_with_a_set<const LOST: u32>(tiny: &Tiny<LOST>, keys: std::ops::Range<u64>) {
    let mut rng = fastrand::Rng::with_seed(keys.start);
    let mut present = HashSet::new();
    for step in 0..10_000 {
        let key = rng.u64(keys.clone());
        match rng.u8(..100) {
            0 => tiny.cache.clear(),
            1..15 if present.insert(key) => tiny.create(key),
            15..30 if present.remove(&key) => tiny.rows.delete(key),
            30..50 => _ = tiny.finds(rng.u64(..12)),
            _ => assert_eq!(tiny.finds(key), present.contains(&key), "step {step}"),
        }
        assert!(tiny.cache.len() <= tiny.cache.capacity());
    }
}

#[test]
fn random_operations_agree_with_a_set_even_when_all_keys_collide() {
    agrees_with_a_set(&<Tiny>::new(), 0..12);
    agrees_with_a_set(&Tiny::<63>::new(), 0..12);
}

#[test]
fn each_thread_reads_its_own_commits_while_others_fill_and_clear() {
    let tiny = &<Tiny>::new();
    thread::scope(|scope| {
        for id in 0..4 {
            scope.spawn(move || agrees_with_a_set(tiny, 3 * id..3 * id + 3));
        }
    });
}
