//! The listener, and when values are dropped.

use std::collections::HashSet;
use std::sync::{Arc, Weak};

use xcache::Cache;
use xcache::cache::Cause::{Cleared, Evicted, Expired, Removed, Replaced};

use crate::support::{Heard, Time, on_threads, panic_of, seconds, seeded};

#[test]
fn each_way_of_leaving_has_its_cause() {
    let (heard, time) = (Heard::default(), Time::default());
    let cache = heard.attach(seeded(1).clock(time.clock())).build();
    cache.insert(1, 10);
    cache.insert(1, 11);
    cache.insert(2, 20);
    cache.remove(&2);
    cache.insert_with_ttl(3, 30, seconds(1));
    time.pass(1);
    cache.insert(3, 31);
    cache.insert_with_ttl(3, 32, seconds(0));
    cache.insert(4, 40);
    cache.retain(|_, _| false);
    cache.insert(5, 50);
    assert_eq!(cache.drain().count(), 1);
    cache.insert(6, 60);
    cache.clear();
    cache.insert(7, 70);
    drop(cache);
    let expected = [
        (1, 10, Replaced, false),
        (1, 11, Evicted, true),
        (2, 20, Removed, false),
        (3, 30, Expired, true),
        (3, 31, Replaced, true),
        (4, 40, Removed, true),
        (5, 50, Removed, false),
        (6, 60, Cleared, true),
        (7, 70, Cleared, true),
    ];
    assert_eq!(heard.take(), expected);
}

#[test]
fn under_threads_each_value_is_heard_of_once() {
    let heard = Heard::default();
    let cache = seeded(400).weigher(|key, _| key % 5);
    let cache = heard.attach(cache).build();
    on_threads(4, |thread| {
        let mut rng = fastrand::Rng::with_seed(thread);
        for n in 0..4000 {
            assert!(cache.insert(rng.u64(..600), thread * 4000 + n).is_stored());
            match rng.u32(..400) {
                0 => cache.clear(),
                1 => cache.set_capacity(rng.u64(10..900)),
                2..40 => _ = cache.remove(&rng.u64(..600)),
                _ => {}
            }
        }
    });
    drop(cache);
    let values: Vec<_> = heard.take().iter().map(|gone| gone.1).collect();
    assert_eq!(values.len(), 16_000);
    assert_eq!(values.iter().collect::<HashSet<_>>().len(), 16_000);
}

#[test]
fn a_listener_may_call_its_cache() {
    let time = Time::default();
    let cache = Arc::new_cyclic(|cache: &Weak<Cache<u64, u64>>| {
        let cache = cache.clone();
        let builder = seeded(20_000).clock(time.clock());
        let builder = builder.listener(move |gone| {
            if let Some(cache) = cache.upgrade().filter(|_| *gone.value() == 0) {
                assert_eq!(cache.get(gone.key()), None);
                cache.insert(*gone.key(), 1);
            }
        });
        builder.build()
    });
    (0..20_000).for_each(|key| _ = cache.insert_with_ttl(key, 0, seconds(1)));
    cache.remove(&0);
    time.pass(1);
    cache.purge_expired();
    assert_eq!(cache.iter().filter(|entry| entry.1 == 1).count(), 20_000);
}

#[test]
fn a_listener_that_panics_still_hears_of_everything() {
    let count = Arc::new(std::sync::Mutex::new(0));
    let counter = count.clone();
    let cache = seeded(200).listener(move |_| {
        *counter.lock().unwrap() += 1;
        std::panic::resume_unwind(Box::new("listener"));
    });
    let cache = cache.build();
    (0..200).for_each(|key| _ = cache.insert(key, key));
    assert!(panic_of(|| cache.set_capacity(150)).is_some());
    assert_eq!((*count.lock().unwrap(), cache.len()), (50, 150));
    assert!(panic_of(|| cache.clear()).is_some());
    assert_eq!((*count.lock().unwrap(), cache.len()), (200, 0));
}

#[test]
fn a_value_is_dropped_at_once_and_with_no_lock_held() {
    struct Probe(Weak<Cache<u64, Probe>>, #[expect(dead_code)] Arc<()>);

    impl Drop for Probe {
        fn drop(&mut self) {
            // The cache has one set, so this would hang under its lock.
            self.0.upgrade().inspect(|cache| _ = cache.contains_key(&0));
        }
    }

    let (cache, token) = (Arc::new(Cache::new(3)), Arc::new(()));
    let probe = || Probe(Arc::downgrade(&cache), token.clone());
    let alive = || Arc::strong_count(&token) - 1;
    for key in 0..200 {
        cache.insert(key % 7, probe());
        assert!(cache.insert_if_absent(key % 7, probe()).is_err());
        assert_eq!(alive(), cache.len());
    }
    cache.remove(&(199 % 7));
    assert_eq!(alive(), 2);
    cache.clear();
    assert_eq!(alive(), 0);
}
