//! Lifetimes.

use std::sync::Arc;
use std::time::Duration;

use xcache::Cache;
use xcache::cache::{Inserted, Reason};

use crate::support::{Time, seconds, seeded};

#[test]
fn the_system_clock_expires_entries() {
    let cache = Cache::builder(10).expiring().build();
    cache.insert_with_ttl(1, 1, Duration::from_millis(1));
    cache.insert(2, 2);
    std::thread::sleep(Duration::from_millis(2));
    assert_eq!((cache.get(&1), cache.get(&2)), (None, Some(2)));
}

#[test]
fn use_extends_the_time_to_idle_up_to_the_time_to_live() {
    let time = Time::default();
    let cache = seeded(10).clock(time.clock()).time_to_live(seconds(10));
    let cache = cache.time_to_idle(seconds(4)).build();
    cache.insert("used", 1);
    cache.insert("peeked", 2);
    for now in 1..=10 {
        time.pass(1);
        assert_eq!(cache.get("used").is_some(), now < 10);
        assert_eq!(cache.peek("peeked").is_some(), now < 4);
    }
}

#[test]
fn the_longest_lifetime_never_ends_and_zero_is_never_returned() {
    let time = Time::default();
    let cache = seeded(10).clock(time.clock()).time_to_live(seconds(1));
    let cache = cache.build();
    cache.insert(0, 0);
    let Inserted::Refused(refused) = cache.insert_with_ttl(0, 1, Duration::ZERO) else {
        panic!("stored");
    };
    assert_eq!((refused.reason, cache.get(&0)), (Reason::Expired, None));
    cache.insert_with_ttl(1, 1, Duration::MAX);
    time.pass(u64::MAX);
    assert_eq!(cache.get(&1), Some(1));
}

#[test]
fn expired_entries_anywhere_go_before_live_ones() {
    for weighted in [false, true] {
        let time = Time::default();
        let mut cache = seeded(3000).clock(time.clock()).record_stats();
        if weighted {
            cache = cache.weigher(|_, _| 1);
        }
        let cache = cache.build();
        for key in 0..3000 {
            cache.insert_with_ttl(key, key, seconds(if key % 30 == 0 { 1 } else { 9 }));
        }
        time.pass(1);
        (3000..3100).for_each(|key| _ = cache.insert(key, key));
        let stats = cache.stats().unwrap();
        assert_eq!((stats.evictions, stats.expirations), (0, 100));
    }
}

#[test]
fn a_purge_or_ordinary_traffic_frees_expired_values() {
    type Values = Cache<u64, Arc<()>>;
    let reads = |cache: &Values| (0..500).for_each(|_| assert!(cache.get(&9999).is_none()));
    for free in [Values::purge_expired, reads] {
        let (time, value) = (Time::default(), Arc::new(()));
        let cache = seeded(5000).clock(time.clock()).time_to_idle(seconds(5));
        let cache = cache.build();
        (0..1000).for_each(|key| _ = cache.insert(key, value.clone()));
        time.pass(4);
        cache.get(&0);
        time.pass(1);
        free(&cache);
        assert_eq!((Arc::strong_count(&value), cache.len()), (2, 1));
    }
}
