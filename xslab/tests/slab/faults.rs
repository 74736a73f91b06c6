//! A device that fails gives misses and errors, never wrong data, and costs no slab.

use xslab::testing::{drain_all, promote_oldest, validate};
use xslab::{DrainMode, Error};

use crate::ram::{Fault, Ram};
use crate::{by_fours, fill, key, present, value};

#[test]
fn failed_writes_lose_their_items_and_nothing_else() {
    for fault in [Fault::TornWrite, Fault::DiskFull] {
        for drain in [DrainMode::Blocking, DrainMode::Async] {
            let ram = Ram::new(8);
            let cache = ram.cache(2, |builder| by_fours(builder).drain(drain));
            ram.with(|state| state.fault = Some(fault));
            fill(&cache, 0..100);
            validate(&cache);
            let kept = present(&cache, 0..100).len();
            assert!(kept == cache.len() && kept <= 12, "{kept}");
            assert!(cache.stats().write_errors >= 20);

            ram.with(|state| state.fault = None);
            cache.clear();
            fill(&cache, 100..136);
            assert_eq!(
                present(&cache, 100..136).len(),
                36,
                "the whole device is usable again"
            );
            validate(&cache);
        }
    }
}

#[test]
fn a_failed_read_is_an_error_and_then_a_miss() {
    for fault in [Fault::FailedRead, Fault::ShortRead] {
        let ram = Ram::new(4);
        let cache = ram.cache(2, by_fours);
        fill(&cache, 0..4);
        drain_all(&cache);
        ram.with(|state| state.fault = Some(fault));
        assert!(matches!(cache.get(key(0)), Err(Error::Io(_))));
        assert!(matches!(cache.update(key(1), |_| ()), Err(Error::Io(_))));
        promote_oldest(&cache);
        ram.with(|state| state.fault = None);
        assert_eq!(present(&cache, 0..4), [2, 3]);
        assert_eq!(
            (cache.stats().read_errors, cache.stats().promoted_slabs),
            (3, 0)
        );
        validate(&cache);
    }
}

#[test]
fn a_flip_in_any_byte_of_an_item_is_caught_even_by_promotion() {
    let stored = value(0, 30);
    for byte in 0..24 + key(0).len() + stored.len() {
        let ram = Ram::new(2);
        let cache = ram.cache(2, by_fours);
        cache.insert(key(0), &stored).unwrap();
        fill(&cache, 1..2);
        drain_all(&cache);
        ram.with(|state| state.bytes[byte] ^= 1 << (byte % 8));
        promote_oldest(&cache);
        assert!(
            matches!(cache.get(key(0)), Err(Error::Corrupt)),
            "byte {byte}"
        );
        assert_eq!(present(&cache, 0..2), [1]);
        validate(&cache);
    }
}

#[test]
fn a_lost_write_does_not_bring_back_the_value_that_was_there() {
    let ram = Ram::new(1);
    let store = |cache: &xslab::SlabCache, value: &str, fault| {
        ram.with(|state| state.fault = fault);
        cache.insert("k", value).unwrap();
        drain_all(cache);
    };
    let cache = ram.cache(1, by_fours);
    store(&cache, "old", None);
    store(&cache, "new", Some(Fault::LostWrite));
    assert!(matches!(cache.get("k"), Err(Error::Corrupt)));
    drop(cache);

    // After a restart the same key gets the same place and the same version.
    let cache = ram.cache(1, by_fours);
    store(&cache, "new", Some(Fault::LostWrite));
    assert!(matches!(cache.get("k"), Err(Error::Corrupt)));
}
