//! Real threads, more of them than a small machine has cores.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;

use xhash::Op;
use xhash::table::strategy::Strategy;

use crate::support::{Census, Id, Item, Masked, contents, items};

/// Runs `work`, while each of `others` is repeated on a thread of its own.
fn beside(others: &[&(dyn Fn() + Sync)], work: impl FnOnce()) {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }

    let stopped = AtomicBool::new(false);
    thread::scope(|scope| {
        let _stop = Stop(&stopped);
        for other in others {
            scope.spawn(|| {
                while !stopped.load(Relaxed) {
                    other();
                    thread::yield_now();
                }
            });
        }
        work();
    });
}

pub fn updates_are_never_lost<S: Strategy<Item, Item> + Sync>() {
    for (hasher, keys) in Masked::ALL.into_iter().zip([1200, 300, 80]) {
        let (table, census) = (items::<S>(hasher), Census::default());
        let add_one_to_each = |by_compute: bool| {
            for key in (0..keys).map(|k| census.item(k)) {
                if by_compute {
                    let add = |old: Option<&Item>| old.map_or(1, |old| old.id + 1);
                    table.compute(key, |old| Op::Set(census.item(add(old))));
                } else {
                    table.update_or_insert_with(key, |old| old.id += 1, || census.item(1));
                }
            }
        };
        thread::scope(|scope| {
            for thread in 0..4 {
                scope.spawn(move || add_one_to_each(thread % 2 == 0));
            }
        });
        assert_eq!(contents(&table), Vec::from_iter((0..keys).map(|k| (k, 4))));
        assert_eq!(table.len() as u64, keys);
    }
}

pub fn resizing_hides_no_key<S: Strategy<Item, Item> + Sync>() {
    for hasher in [Masked::IDENTITY, Masked::EIGHT_HASHES] {
        let (table, census) = (items::<S>(hasher), Census::default());
        let pair = |k| (census.item(k), census.item(k));
        (&table).extend((0..100).map(pair));
        let read = || assert!((0..100).all(|k| table.read(&Id(k), |v| v.id) == Some(k)));
        let write = || assert!((0..100).all(|k| table.update(&Id(k), |_| ()).is_some()));
        let walk = || {
            let mut steady = contents(&table);
            steady.retain(|&(key, _)| key < 100);
            assert_eq!(steady, Vec::from_iter((0..100).map(|k| (k, k))));
        };
        beside(&[&read, &write, &walk], || {
            for _ in 0..8 {
                (&table).extend((100..500).map(pair));
                table.retain(|key, _| key.id < 100);
                table.shrink_to_fit();
            }
        });
        assert_eq!(table.len(), 100);
    }
}

/// The writes come in bursts and in drips, which takes `Adaptive` through all its modes.
pub fn readers_never_see_half_a_write<S: Strategy<Item, Item> + Sync>() {
    let (table, census) = (items::<S>(Masked::IDENTITY), Census::default());
    table.insert(census.item(0), census.item(0));
    let reads = |count| {
        for _ in 0..count {
            assert_eq!(table.read(&Id(0), |value| value.id % 2), Some(0));
        }
    };
    let write = |pause: bool| {
        table.update(&Id(0), |value| {
            std::hint::black_box(&mut *value).id += 1;
            pause.then(thread::yield_now);
            std::hint::black_box(value).id += 1;
        })
    };
    beside(&[&|| reads(100), &|| reads(100)], || {
        for _ in 0..2 {
            for _ in 0..10 {
                reads(1000);
                write(true);
            }
            (0..1000).for_each(|_| _ = write(false));
        }
    });
    assert_eq!(contents(&table), [(0, 2 * 2 * 1010)]);
}

pub fn clear_removes_all_that_came_before<S: Strategy<Item, Item> + Sync>() {
    let (table, census) = (items::<S>(Masked::IDENTITY), Census::default());
    let inserted = AtomicU64::new(0);
    let insert = || {
        for _ in 0..50 {
            let next = inserted.load(Relaxed);
            table.insert(census.item(next), census.item(next));
            inserted.store(next + 1, Release);
        }
    };
    beside(&[&insert, &|| table.shrink_to_fit()], || {
        while inserted.load(Relaxed) < 3000 {
            let before = inserted.load(Acquire);
            table.clear();
            assert!(contents(&table).iter().all(|&(key, _)| key >= before));
            thread::yield_now();
        }
    });
    assert_eq!(table.len(), contents(&table).len());
}
