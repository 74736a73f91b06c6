//! Each request against each move of a slab, and whole flows with the background threads.
#![cfg(shuttle)]

#[path = "slab/ram.rs"]
mod ram;

use std::sync::Arc;

use ram::{Fault, Ram};
use xslab::testing::{drain_all, evict_one, mask_digests, promote_oldest, validate};
use xslab::{DrainMode, SlabCache};
use xsync::model::Model;
use xsync::thread::{JoinHandle, spawn};

fn check(model: impl Fn() + Send + Sync + 'static) {
    Model::new().schedules(400).check(model);
}

fn beside<R: Send + 'static>(
    cache: &Arc<SlabCache>,
    work: impl FnOnce(&SlabCache) -> R + Send + 'static,
) -> JoinHandle<R> {
    let cache = cache.clone();
    spawn(move || work(&cache))
}

/// A healthy device never gives an error, so a read of a reused place fails here.
fn get(cache: &SlabCache, key: &str) -> Option<String> {
    cache
        .get(key)
        .unwrap()
        .map(|value| String::from_utf8(value).unwrap())
}

/// A move of the slab that holds `k`.
#[derive(Clone, Copy, PartialEq)]
enum Move {
    Drain,
    Eviction,
    Promotion,
    /// Its id, memory and place on the device all go to other keys.
    Reuse,
}

impl Move {
    /// A cache with "old" under `k`, and a thread that makes the move.
    fn start(self) -> (Arc<SlabCache>, JoinHandle<()>) {
        let ram = Ram::new(if self == Self::Reuse { 1 } else { 4 });
        let cache = Arc::new(ram.cache(2, |b| b.chunk_sizes([2048]).drain(DrainMode::Blocking)));
        cache.insert("k", "old").unwrap();
        cache.insert("neighbour", "n").unwrap();
        if self != Self::Drain {
            drain_all(&cache);
        }
        let mover = beside(&cache, move |cache| match self {
            Self::Drain => drain_all(cache),
            Self::Eviction => evict_one(cache),
            Self::Promotion => promote_oldest(cache),
            Self::Reuse => {
                evict_one(cache);
                cache.insert("other", "wrong").unwrap();
                drain_all(cache);
            }
        });
        (cache, mover)
    }

    fn forgets(self) -> bool {
        matches!(self, Self::Eviction | Self::Reuse)
    }
}

fn read(against: Move) {
    let (cache, mover) = against.start();
    let seen = [get(&cache, "k"), get(&cache, "k")];
    mover.join().unwrap();
    match seen.each_ref().map(Option::as_deref) {
        [Some("old"), Some("old")] => {}
        [Some("old") | None, None] if against.forgets() => {}
        seen => panic!("{seen:?}"),
    }
    assert_eq!(get(&cache, "k").is_none(), against.forgets());
    validate(&cache);
}

fn overwrite(against: Move) {
    let (cache, mover) = against.start();
    let reader = beside(&cache, |cache| [get(cache, "k"), get(cache, "k")]);
    let replaced = cache
        .update("k", |value| *value = "new".into())
        .unwrap()
        .is_some();
    if !replaced {
        assert!(against.forgets());
        cache.insert("k", "new").unwrap();
    }
    mover.join().unwrap();
    match reader.join().unwrap().each_ref().map(Option::as_deref) {
        [Some("old"), Some("old" | "new")] | [Some("new"), Some("new")] => {}
        // The key was there without a break if the update found it.
        [Some("old") | None, None] | [None, Some("new")] if !replaced => {}
        // With one place on the device, the new value may have to go too.
        [Some("old" | "new") | None, None] if against == Move::Reuse => {}
        seen => panic!("{seen:?}"),
    }
    let last = get(&cache, "k");
    assert!(last.as_deref() == Some("new") || (last.is_none() && against == Move::Reuse));
    validate(&cache);
}

fn delete(against: Move) {
    let (cache, mover) = against.start();
    let reader = beside(&cache, |cache| get(cache, "k"));
    assert!(cache.remove("k") || against.forgets());
    assert_eq!(get(&cache, "k"), None);
    mover.join().unwrap();
    assert!(matches!(
        reader.join().unwrap().as_deref(),
        Some("old") | None
    ));
    assert_eq!(get(&cache, "k"), None);
    assert_eq!(get(&cache, "neighbour").is_none(), against.forgets());
    validate(&cache);
}

macro_rules! against_each_move {
    ($($request:ident)*) => {$(
        mod $request {
            use super::{Move, check};

            #[test]
            fn against_a_drain() {
                check(|| super::$request(Move::Drain));
            }

            #[test]
            fn against_an_eviction() {
                check(|| super::$request(Move::Eviction));
            }

            #[test]
            fn against_a_promotion() {
                check(|| super::$request(Move::Promotion));
            }

            #[test]
            fn against_reuse() {
                check(|| super::$request(Move::Reuse));
            }
        }
    )*};
}

against_each_move!(read overwrite delete);

/// Two writers, each of which must see its own latest value or none, and must never hang.
fn two_writers(cache: SlabCache) {
    fn write(cache: &SlabCache, name: &str) {
        for round in 0..4 {
            let (key, value) = (format!("{name}{}", round % 3), round.to_string());
            cache.insert(&key, &value).unwrap();
            assert!(get(cache, &key).is_none_or(|found| found == value));
        }
        for _ in 0..4 {
            assert!(get(cache, &format!("{name}0")).is_none_or(|found| found == "3"));
        }
    }
    let cache = Arc::new(cache);
    let other = beside(&cache, |cache| write(cache, "a"));
    write(&cache, "b");
    other.join().unwrap();
    assert!(cache.len() <= cache.capacity());
    validate(&cache);
}

#[test]
fn background_drains_and_promotions() {
    check(|| two_writers(Ram::new(3).cache(2, |b| b.chunk_sizes([4096]).promotion(true))));
}

#[test]
fn two_drainers_and_one_place() {
    check(|| two_writers(Ram::new(1).cache(4, |b| b.chunk_sizes([4096]).drain_buffer(8192))));
}

#[test]
fn blocking_drains_and_promotions() {
    let choose = |b: xslab::Builder| {
        b.chunk_sizes([4096])
            .drain(DrainMode::Blocking)
            .promotion(true)
    };
    check(move || two_writers(Ram::new(4).cache(1, choose)));
}

#[test]
fn a_full_index() {
    check(|| two_writers(Ram::new(2).cache(2, |b| b.chunk_sizes([2048]).index_memory(2 * 48))));
}

#[test]
fn failing_writes() {
    check(|| {
        let ram = Ram::new(2);
        ram.with(|state| state.fault = Some(Fault::DiskFull));
        two_writers(ram.cache(2, |b| b.chunk_sizes([4096])));
    });
}

#[test]
fn increments_against_a_drain_all_count() {
    check(|| {
        let cache =
            Arc::new(Ram::new(8).cache(2, |b| b.chunk_sizes([2048]).drain(DrainMode::Blocking)));
        cache.insert("n", "0").unwrap();
        let threads = [
            beside(&cache, drain_all),
            beside(&cache, |cache| {
                assert!(cache.increment("n", 1).unwrap().is_some())
            }),
        ];
        assert!(cache.increment("n", 1).unwrap().is_some());
        threads
            .into_iter()
            .for_each(|thread| thread.join().unwrap());
        assert_eq!(get(&cache, "n").as_deref(), Some("2"));
        validate(&cache);
    });
}

#[test]
fn clear_against_a_write_and_a_promotion() {
    check(|| {
        let (cache, mover) = Move::Promotion.start();
        let writer = beside(&cache, |cache| {
            cache.update("k", |value| value.push(b'+')).unwrap()
        });
        cache.clear();
        assert_eq!(get(&cache, "k"), None);
        mover.join().unwrap();
        writer.join().unwrap();
        assert!(cache.is_empty());
        validate(&cache);
    });
}

#[test]
fn colliding_keys_against_a_drain() {
    check(|| {
        let cache = Arc::new(Ram::new(2).cache(2, |b| b.drain(DrainMode::Blocking)));
        mask_digests(&cache, 0);
        cache.insert("a", "1").unwrap();
        let threads = [
            beside(&cache, drain_all),
            beside(&cache, |cache| cache.insert("b", "2").unwrap()),
        ];
        assert!(matches!(get(&cache, "a").as_deref(), Some("1") | None));
        assert!(matches!(get(&cache, "b").as_deref(), Some("2") | None));
        threads
            .into_iter()
            .for_each(|thread| thread.join().unwrap());
        validate(&cache);
    });
}
