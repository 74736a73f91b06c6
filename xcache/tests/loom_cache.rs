//! `Cache` under loom. A page has 2 slots there, and the sets double past 2 entries each.
#![cfg(loom)]

use std::sync::Mutex;
use std::time::Duration;

use xcache::Cache;
use xcache::cache::{Builder, Inserted, Op};
use xsync::cell::UnsafeCell;
use xsync::model::{Model, check};
use xsync::{Arc, thread};

/// A value whose reads and drop loom checks for races.
struct Value(UnsafeCell<u32>);

// SAFETY: it is written only when it is made and when it is dropped.
unsafe impl Sync for Value {}

impl Value {
    fn new(number: u32) -> Self {
        Self(UnsafeCell::new(number))
    }

    fn number(&self) -> u32 {
        // SAFETY: nothing writes while it is shared, which is what loom checks.
        self.0.with(|number| unsafe { *number })
    }
}

impl Clone for Value {
    fn clone(&self) -> Self {
        Self::new(self.number())
    }
}

impl Drop for Value {
    fn drop(&mut self) {
        *self.0.get_mut() = u32::MAX;
    }
}

fn filled(builder: Builder<u32, Value>, keys: u32) -> Arc<Cache<u32, Value>> {
    let cache = builder.build();
    (0..keys).for_each(|key| _ = cache.insert(key, Value::new(key)));
    Arc::new(cache)
}

/// Runs two calls on `shared` at once.
fn race<T: 'static, A: 'static, B>(
    shared: &Arc<T>,
    theirs: impl FnOnce(&T) -> A + 'static,
    ours: impl FnOnce(&T) -> B,
) -> (A, B) {
    let other = shared.clone();
    let other = thread::spawn(move || theirs(&other));
    let ours = ours(shared);
    (other.join().unwrap(), ours)
}

fn present(cache: &Cache<u32, Value>, keys: u32) -> usize {
    (0..keys).filter(|key| cache.contains_key(key)).count()
}

#[test]
fn the_set_lock_makes_compute_atomic() {
    check(|| {
        let cache = filled(Cache::builder(1), 0);
        let add = |cache: &Cache<u32, Value>| {
            cache.compute(0, |old| {
                Op::Set(Value::new(old.map_or(0, Value::number) + 1))
            });
        };
        race(&cache, add, add);
        assert_eq!((cache.read(&0, Value::number), cache.len()), (Some(2), 1));
    });
}

#[test]
fn insert_against_remove() {
    check(|| {
        let cache = filled(Cache::builder(2), 1);
        let (inserted, removed) = race(
            &cache,
            |cache| matches!(cache.insert(0, Value::new(9)), Inserted::Stored),
            |cache| cache.remove(&0).map(|value| value.number()),
        );
        let outcome = (
            inserted,
            removed,
            cache.read(&0, Value::number),
            cache.len(),
        );
        assert!([(true, Some(0), Some(9), 1), (false, Some(9), None, 0)].contains(&outcome));
    });
}

#[test]
fn eviction_against_a_read() {
    check(|| {
        let cache = filled(Cache::builder(1), 1);
        let (_, read) = race(
            &cache,
            |cache| _ = cache.insert(1, Value::new(1)),
            |cache| [0, 1].map(|key| cache.read(&key, Value::number)),
        );
        assert!([[Some(0), None], [Some(0), Some(1)], [None, Some(1)]].contains(&read));
        assert!(cache.contains_key(&1) && cache.len() == 1);
    });
}

/// Three hits in a row leave a set shared.
fn share(cache: &Cache<u32, Value>, key: u32) {
    (0..3).for_each(|_| assert_eq!(cache.read(&key, Value::number), Some(key)));
}

#[test]
fn a_shared_read_against_a_write() {
    check(|| {
        let cache = filled(Cache::builder(1), 1);
        share(&cache, 0);
        let (_, read) = race(
            &cache,
            |cache| _ = cache.insert(0, Value::new(9)),
            |cache| [(); 2].map(|()| cache.read(&0, Value::number).unwrap()),
        );
        assert!([[0, 0], [0, 9], [9, 9]].contains(&read));
    });
}

#[test]
fn a_shared_peek_against_an_eviction() {
    check(|| {
        let cache = filled(Cache::builder(1), 1);
        share(&cache, 0);
        let (_, peeked) = race(
            &cache,
            |cache| _ = cache.insert(1, Value::new(1)),
            |cache| cache.peek(&0).map(|value| value.number()),
        );
        assert!(matches!(peeked, None | Some(0)));
        assert!(cache.contains_key(&1) && !cache.contains_key(&0));
    });
}

#[test]
fn a_shared_read_sees_what_was_written_before_the_set_was_shared() {
    check(|| {
        let cache = filled(Cache::builder(1), 0);
        let (read, ()) = race(
            &cache,
            |cache| cache.read(&0, Value::number),
            |cache| {
                cache.insert(0, Value::new(0));
                share(cache, 0);
            },
        );
        assert!(matches!(read, None | Some(0)));
    });
}

/// The writer finds the seat taken for another set, or finds only a later claim than the read's.
#[test]
fn shared_reads_of_two_sets_against_a_write() {
    for (first, second) in [(0, 1), (1, 0), (0, 2), (2, 0), (0, 3), (3, 0)] {
        check(move || {
            let cache = filled(Cache::builder(4), 4);
            [first, second]
                .into_iter()
                .for_each(|key| share(&cache, key));
            let (read, ()) = race(
                &cache,
                move |cache| [first, second].map(|key| cache.read(&key, Value::number)),
                |cache| _ = cache.update(&0, |value| *value = Value::new(0)),
            );
            assert_eq!(read, [Some(first), Some(second)]);
        });
    }
}

/// Models have two seats, so the first and the third thread to read have the same one.
#[test]
fn two_readers_of_one_seat_against_a_write() {
    check(|| {
        let cache = filled(Cache::builder(1), 1);
        share(&cache, 0);
        assert_eq!(xsync::thread_index(), 0);
        assert_eq!(thread::spawn(xsync::thread_index).join().unwrap(), 1);
        let read = |cache: &Cache<u32, Value>| assert_eq!(cache.read(&0, Value::number), Some(0));
        let write = move |cache: &Cache<u32, Value>| {
            read(cache);
            cache.update(&0, |value| *value = Value::new(0));
        };
        race(&cache, write, read);
    });
}

#[test]
fn a_shared_read_against_a_split() {
    for key in 0..3 {
        check(move || {
            let cache = filled(Cache::builder(8), 3);
            share(&cache, key);
            let (_, read) = race(
                &cache,
                |cache| _ = cache.insert(3, Value::new(3)),
                |cache| cache.read(&key, Value::number),
            );
            assert_eq!(read, Some(key));
        });
    }
}

#[test]
fn two_sets_race_for_the_last_room() {
    for other in 5..8 {
        check(move || {
            let cache = filled(Cache::builder(5), 4);
            let insert = |key| {
                move |cache: &Cache<u32, Value>| {
                    cache.insert(key, Value::new(key));
                    assert!(cache.len() <= 5);
                }
            };
            race(&cache, insert(4), insert(other));
            assert_eq!((cache.len(), present(&cache, 8)), (5, 5));
        });
    }
}

#[test]
fn growth_against_a_lookup() {
    for key in 0..3 {
        check(move || {
            let cache = filled(Cache::builder(8), 3);
            let (_, read) = race(
                &cache,
                |cache| _ = cache.insert(3, Value::new(3)),
                |cache| cache.read(&key, Value::number),
            );
            assert_eq!((read, present(&cache, 4)), (Some(key), 4));
        });
    }
}

#[test]
fn growth_and_shrinking_against_a_write() {
    for key in 0..3 {
        check(move || {
            let cache = filled(Cache::builder(16), 5);
            assert!(cache.remove(&3).is_some());
            cache.insert(3, Value::new(3));
            let (_, removed) = race(
                &cache,
                |cache| {
                    cache.insert(5, Value::new(5));
                    (3..6).for_each(|key| _ = cache.remove(&key));
                    cache.shrink_to_fit();
                },
                |cache| cache.remove(&key).map(|value| value.number()),
            );
            assert_eq!(
                (removed, present(&cache, 6), cache.len()),
                (Some(key), 2, 2)
            );
        });
    }
}

/// The reader may learn of a row only from the count that a merge leaves behind.
#[test]
fn a_lookup_that_first_sees_a_row_after_a_merge() {
    for key in 0..3 {
        check(move || {
            let cache = filled(Cache::builder(16), 3);
            let (_, read) = race(
                &cache,
                |cache| {
                    (3..6).for_each(|key| _ = cache.insert(key, Value::new(key)));
                    (3..6).for_each(|key| _ = cache.remove(&key));
                    cache.shrink_to_fit();
                },
                |cache| cache.read(&key, Value::number),
            );
            assert_eq!(read, Some(key));
        });
    }
}

#[test]
fn a_lowered_capacity_holds_against_an_insert() {
    check(|| {
        let cache = filled(Cache::builder(2), 0);
        race(
            &cache,
            |cache| _ = cache.insert(0, Value::new(0)),
            |cache| {
                cache.set_capacity(0);
                assert_eq!(cache.len(), 0);
            },
        );
        assert_eq!((cache.len(), present(&cache, 1)), (0, 0));
    });
}

#[test]
fn a_purge_against_a_new_lifetime() {
    check(|| {
        let time = std::sync::Arc::new(Mutex::new(Duration::ZERO));
        let (hands, second) = (time.clone(), Duration::from_secs(1));
        let builder = Cache::builder(2).clock(move || *hands.lock().unwrap());
        let cache = filled(builder.time_to_live(second), 1);
        *time.lock().unwrap() += second;
        race(
            &cache,
            |cache| _ = cache.insert(1, Value::new(1)),
            Cache::purge_expired,
        );
        assert_eq!(cache.len(), 1);
        *time.lock().unwrap() += second;
        cache.purge_expired();
        assert_eq!(cache.len(), 0);
    });
}

/// The store is changed and then the key removed: the old value must not stay cached.
#[test]
fn a_load_against_a_remove() {
    check(|| {
        let shared = Arc::new((Cache::new(2), xsync::Mutex::new(1)));
        let load = |(cache, store): &(Cache<u32, u32>, xsync::Mutex<u32>)| {
            cache.get_or_insert_with(0, || *store.lock())
        };
        race(&shared, load, |shared| {
            *shared.1.lock() = 2;
            shared.0.remove(&0);
            assert_eq!(load(shared), 2);
        });
        assert_eq!((shared.0.get(&0), shared.0.len()), (Some(2), 1));
    });
}

#[test]
fn two_misses_load_once() {
    check(|| {
        let cache = Arc::new(Cache::new(2));
        let (first, second) = race(
            &cache,
            |cache| cache.get_or_insert_with(0, || 1),
            |cache| cache.get_or_insert_with(0, || 2),
        );
        assert_eq!((second, cache.get(&0)), (first, Some(first)));
    });
}

#[test]
fn a_waiter_takes_over_from_a_failed_loader() {
    check(|| {
        let cache = Arc::new(Cache::new(2));
        let (failed, loaded) = race(
            &cache,
            |cache| cache.try_get_or_insert_with(0, || Err(())),
            |cache| cache.get_or_insert_with(0, || 2),
        );
        assert!(matches!(failed, Err(()) | Ok(2)));
        assert_eq!((loaded, cache.get(&0)), (2, Some(2)));
    });
}

/// The loader's first sight of the new rows may be the count that the merge left.
#[test]
fn a_failing_load_against_growth_and_a_merge() {
    for key in 10..14 {
        Model::new().preemptions(1).check(move || {
            let cache = Arc::new(Cache::new(16));
            let fail = || {
                thread::yield_now();
                Err(())
            };
            race(
                &cache,
                move |cache| assert_eq!(cache.try_get_or_insert_with(key, fail), Err(())),
                |cache| {
                    (0..7).for_each(|key| _ = cache.insert(key, key));
                    (3..7).for_each(|key| _ = cache.remove(&key));
                    cache.shrink_to_fit();
                },
            );
            assert_eq!(cache.get_or_insert_with(key, || 1), 1);
        });
    }
}
