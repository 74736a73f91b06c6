//! Whole flows of `Cache` under shuttle. The tests' own records use `std`, out of its sight.
#![cfg(shuttle)]

use std::collections::HashMap;
use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::task::{Context, Waker};
use std::time::Duration;

use shuttle::future::{block_on, yield_now};
use shuttle::rand::{RngCore, thread_rng};
use xcache::Cache;
use xcache::cache::{Computed, Op};
use xsync::model::check;
use xsync::thread;

fn below(bound: u64) -> u64 {
    thread_rng().next_u64() % bound
}

fn on_threads(count: u64, work: impl Fn(u64) + Clone + Send + 'static) {
    let spawn = |number| {
        let work = work.clone();
        thread::spawn(move || work(number))
    };
    let threads: Vec<_> = (0..count).map(spawn).collect();
    threads
        .into_iter()
        .for_each(|thread| thread.join().unwrap());
}

/// Each thread owns some keys, so it knows their latest values.
#[test]
fn mixed_flows_never_show_a_stale_value() {
    check(|| {
        let capacity = 1 + below(9);
        let cache = Arc::new(Cache::<u64, u64>::new(capacity as usize));
        let shared = cache.clone();
        on_threads(3, move |thread| {
            let (cache, mut latest) = (&shared, HashMap::new());
            for value in 0..10 {
                let key = below(4) * 3 + thread;
                // A few hits in a row make the set shared.
                let seen = (0..1 + below(4)).fold(None, |_, _| cache.get(&key));
                assert!(seen.is_none() || seen == latest.get(&key).copied());
                match below(12) {
                    0 => {
                        cache.clear();
                        latest.clear();
                    }
                    1 => cache.shrink_to_fit(),
                    2 | 3 => _ = (cache.remove(&key), latest.remove(&key)),
                    _ => _ = (cache.insert(key, value), latest.insert(key, value)),
                }
                assert!(cache.len() as u64 <= capacity);
            }
        });
        assert_eq!(
            cache.len(),
            (0..12).filter(|key| cache.contains_key(key)).count()
        );
    });
}

#[test]
fn scans_meet_each_lasting_key_once_as_sets_split_and_merge() {
    check(|| {
        let cache = Arc::new(Cache::new(100));
        (0..3).for_each(|key| _ = cache.insert(key, ()));
        on_threads(3, move |thread| {
            if thread == 0 {
                let mut met: Vec<_> = cache.iter().map(|e| e.0).filter(|&key| key < 3).collect();
                met.sort_unstable();
                assert_eq!(met, [0, 1, 2]);
            } else {
                let own = thread * 10..thread * 10 + 5;
                own.clone().for_each(|key| _ = cache.insert(key, ()));
                own.for_each(|key| assert_eq!(cache.remove(&key), Some(())));
                cache.shrink_to_fit();
            }
        });
    });
}

#[test]
fn resizing_against_writers() {
    check(|| {
        let cache = Arc::new(Cache::builder(12).weigher(|key: &u64, ()| key % 3).build());
        (0..8).for_each(|key| _ = cache.insert(key, ()));
        let shared = cache.clone();
        on_threads(3, move |thread| {
            for _ in 0..4 {
                if thread == 0 {
                    let capacity = below(16);
                    shared.set_capacity(capacity);
                    assert!(shared.weight() <= capacity);
                } else {
                    shared.insert(below(16), ());
                }
            }
        });
        let weight: u64 = cache.iter().map(|(key, ())| (key % 3).max(1)).sum();
        assert_eq!(
            (cache.weight(), cache.len()),
            (weight, cache.iter().count())
        );
        assert!(weight <= cache.capacity());
    });
}

#[test]
fn each_of_two_calls_that_lower_the_capacity_returns_within_it() {
    check(|| {
        let cache = Arc::new(Cache::new(6));
        (0..6).for_each(|key| _ = cache.insert(key, ()));
        on_threads(2, move |_| {
            cache.set_capacity(2);
            assert!(cache.len() <= 2);
        });
    });
}

#[test]
fn the_listener_hears_of_each_value_once() {
    check(|| {
        let [stored, heard] = [(); 2].map(|()| Arc::new(Mutex::new(Vec::new())));
        let (time, log) = (Arc::new(AtomicU64::new(0)), heard.clone());
        let hands = time.clone();
        let cache = Cache::<u64, u64>::builder(6)
            .weigher(|_, value| value % 4)
            .clock(move || Duration::from_secs(hands.load(Relaxed)))
            .time_to_live(Duration::from_secs(2))
            .listener(move |gone| log.lock().unwrap().push(*gone.value()));
        let (cache, record) = (Arc::new(cache.build()), stored.clone());
        on_threads(3, move |thread| {
            for value in thread * 8..thread * 8 + 8 {
                let key = below(6);
                let was_stored = match below(10) {
                    0 => (cache.clear(), false).1,
                    1 => (time.fetch_add(1, Relaxed), false).1,
                    2 => (cache.remove(&key), false).1,
                    3 => (cache.retain(|&other, _| other != key), false).1,
                    4 => !matches!(cache.compute(key, |_| Op::Set(value)), Computed::Refused(_)),
                    _ => cache.insert(key, value).is_stored(),
                };
                record.lock().unwrap().extend(was_stored.then_some(value));
            }
        });
        let [mut stored, mut heard] = [stored, heard].map(|log| log.lock().unwrap().clone());
        stored.sort_unstable();
        heard.sort_unstable();
        assert_eq!(stored, heard);
    });
}

#[test]
fn async_loaders_with_cancellation_and_failure_load_one_at_a_time() {
    struct Running<'a>(&'a AtomicU64);

    impl Drop for Running<'_> {
        fn drop(&mut self) {
            self.0.fetch_sub(1, Relaxed);
        }
    }

    check(|| {
        let shared = Arc::new((Cache::new(8), AtomicU64::new(0), AtomicU64::new(0)));
        let theirs = shared.clone();
        on_threads(4, move |thread| {
            let (cache, running, succeeded) = &*theirs;
            // Other keys make the sets split under the load.
            cache.insert(thread + 1, 0);
            let call = cache.try_get_or_insert_with_async(0, || async {
                assert_eq!(running.fetch_add(1, Relaxed), 0);
                let _running = Running(running);
                yield_now().await;
                if thread == 1 {
                    return Err(());
                }
                succeeded.fetch_add(1, Relaxed);
                Ok(7)
            });
            if thread == 0 {
                let mut cancelled = pin!(call);
                let _ = cancelled
                    .as_mut()
                    .poll(&mut Context::from_waker(Waker::noop()));
                thread::yield_now();
            } else {
                let result = block_on(call);
                assert!(result == Ok(7) || thread == 1);
            }
        });
        assert_eq!((shared.0.get(&0), shared.2.load(Relaxed)), (Some(7), 1));
    });
}

#[test]
fn heavy_inserts_that_need_each_others_sets_all_end() {
    check(|| {
        let cache = Arc::new(Cache::builder(6).weigher(|_, weight: &u64| *weight).build());
        (0..6).for_each(|key| _ = cache.insert(key, 1));
        let shared = cache.clone();
        on_threads(3, move |_| assert!(shared.insert(below(8), 6).is_stored()));
        assert_eq!(
            (cache.weight(), cache.len(), cache.iter().count()),
            (6, 1, 1)
        );
    });
}
