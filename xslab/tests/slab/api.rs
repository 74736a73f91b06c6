//! What each operation does.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use xslab::testing::{advance_clock, drain_all, mask_digests, validate};
use xslab::{Error, MAX_KEY_LEN, Outcome, Put, SlabCache};

use crate::ram::{Ram, SLAB};

const HOUR: Duration = Duration::from_secs(3600);

fn cache() -> SlabCache {
    Ram::new(32).cache(8, |builder| builder)
}

#[test]
fn the_cache_and_its_errors_cross_threads() {
    fn shared<T: Send + Sync + 'static>() {}
    fn error<T: std::error::Error + Send + Sync + 'static>() {}
    shared::<(SlabCache, xslab::Builder, Put, xslab::Item)>();
    error::<Error>();
    error::<xslab::BuildError>();
}

#[test]
fn conditions_decide_what_is_stored() {
    let cache = cache();
    let put = |value: &str, options| cache.put("k", value, options).unwrap();
    assert_eq!(put("a", Put::new().if_present()), Outcome::NotFound);
    assert_eq!(put("a", Put::new().if_version(1)), Outcome::NotFound);
    assert_eq!(put("a", Put::new().if_absent().flags(7)), Outcome::Stored);
    assert!(!cache.insert_if_absent("k", "b").unwrap());
    let first = cache.get_item("k").unwrap().unwrap();
    assert_eq!((&first.value[..], first.flags), (&b"a"[..], 7));

    drain_all(&cache);
    assert_eq!(cache.get_item("k").unwrap().unwrap(), first);
    assert_eq!(
        put("a", Put::new().if_version(first.version)),
        Outcome::Stored
    );
    assert_eq!(
        put("c", Put::new().if_version(first.version)),
        Outcome::Exists
    );
    assert!(cache.remove("k") && !cache.remove("k") && cache.is_empty());
}

#[test]
fn values_of_every_length_come_back_from_the_device() {
    let cache = cache();
    let longest = cache.max_value_len(1);
    assert_eq!(longest, SLAB - 25);
    for len in (0..300).chain((300..longest).step_by(37)).chain([longest]) {
        cache
            .insert("pad", crate::value(0, len.min(longest - 2)))
            .unwrap();
        cache.insert("k", crate::value(len, len)).unwrap();
        drain_all(&cache);
        assert_eq!(cache.get("k").unwrap(), Some(crate::value(len, len)));
    }
    validate(&cache);
}

#[test]
fn a_refused_update_takes_the_old_value_with_it() {
    let cache = cache();
    cache.insert("k", "old").unwrap();
    let huge = vec![0; cache.max_value_len(1) + 1];
    assert!(matches!(
        cache.insert_if_absent("k", &huge),
        Err(Error::TooLarge { .. })
    ));
    assert!(
        cache.contains_key("k"),
        "that write would have replaced nothing"
    );
    assert!(
        matches!(cache.insert("k", &huge), Err(Error::TooLarge { max, .. }) if max == huge.len() - 1)
    );
    assert_eq!(cache.get("k").unwrap(), None);
}

#[test]
fn keys_have_1_to_250_bytes() {
    let cache = cache();
    cache.insert([0; MAX_KEY_LEN], "").unwrap();
    for key in [&[][..], &[0; MAX_KEY_LEN + 1]] {
        assert!(matches!(
            cache.insert(key, ""),
            Err(Error::KeyLength { .. })
        ));
        assert_eq!(cache.get(key).unwrap(), None);
    }
}

#[test]
fn an_expired_item_is_absent_for_every_operation() {
    let absent: [fn(&SlabCache, u64) -> bool; 9] = [
        |cache, _| cache.get("k").unwrap().is_none(),
        |cache, _| !cache.contains_key("k"),
        |cache, _| !cache.remove("k"),
        |cache, _| !cache.touch("k", HOUR),
        |cache, _| cache.increment("k", 1).unwrap().is_none(),
        |cache, _| cache.update("k", |_| ()).unwrap().is_none(),
        |cache, _| cache.insert_if_absent("k", "2").unwrap(),
        |cache, _| cache.put("k", "2", Put::new().if_present()).unwrap() == Outcome::NotFound,
        |cache, version| {
            cache.put("k", "2", Put::new().if_version(version)).unwrap() == Outcome::NotFound
        },
    ];
    let cache = cache();
    for (i, absent) in absent.iter().enumerate() {
        cache.insert_with_ttl("k", "1", HOUR).unwrap();
        let version = cache.get_item("k").unwrap().unwrap().version;
        advance_clock(&cache, HOUR);
        assert!(absent(&cache, version), "operation {i}");
    }
}

#[test]
fn lifetimes_at_the_extremes() {
    let cache = cache();
    cache.insert_with_ttl("zero", "", Duration::ZERO).unwrap();
    cache.insert_with_ttl("max", "", Duration::MAX).unwrap();
    cache.insert_with_ttl("touched", "", HOUR).unwrap();
    assert!(!cache.contains_key("zero") && cache.touch("touched", Duration::MAX));
    advance_clock(&cache, HOUR * 24 * 365 * 50);
    assert!(cache.contains_key("max") && cache.contains_key("touched"));
}

#[test]
fn updates_keep_flags_and_expiry() {
    let cache = cache();
    cache
        .put("k", "4", Put::new().flags(9).ttl(2 * HOUR))
        .unwrap();
    advance_clock(&cache, HOUR);
    assert_eq!(
        cache.update("k", |value| value.push(b'0')).unwrap(),
        Some(())
    );
    drain_all(&cache);
    assert_eq!(cache.increment("k", 3).unwrap(), Some(43));
    assert_eq!(cache.decrement("k", 1).unwrap(), Some(42));
    assert_eq!(cache.get_item("k").unwrap().unwrap().flags, 9);
    advance_clock(&cache, HOUR);
    assert!(!cache.contains_key("k"));
}

#[test]
fn numbers_wrap_upwards_and_stop_at_zero() {
    let cache = cache();
    cache.insert("k", u64::MAX.to_string()).unwrap();
    assert_eq!(cache.increment("k", 3).unwrap(), Some(2));
    assert_eq!(cache.decrement("k", 3).unwrap(), Some(0));
    for text in ["", "-1", "1x", "18446744073709551616"] {
        cache.insert("k", text).unwrap();
        assert!(
            matches!(cache.increment("k", 1), Err(Error::NotANumber)),
            "{text}"
        );
        assert_eq!(cache.get("k").unwrap(), Some(text.into()));
    }
}

#[test]
fn keys_that_collide_never_get_each_others_values() {
    let cache = cache();
    mask_digests(&cache, 0);
    cache.insert("a", "1").unwrap();
    for _ in ["in memory", "on the device"] {
        assert_eq!(cache.get("b").unwrap(), None);
        assert_eq!(cache.increment("b", 1).unwrap(), None);
        assert_eq!(cache.get("a").unwrap(), Some("1".into()));
        drain_all(&cache);
    }
}

#[test]
fn a_panic_in_a_closure_changes_nothing() {
    let cache = cache();
    cache.insert("k", "1").unwrap();
    assert!(catch_unwind(AssertUnwindSafe(|| cache.read("k", |_| panic!()))).is_err());
    assert!(catch_unwind(AssertUnwindSafe(|| cache.update("k", |_| panic!()))).is_err());
    assert_eq!(cache.increment("k", 1).unwrap(), Some(2));
    validate(&cache);
}
