//! Sizes, settings and the standard traits.

use std::sync::Barrier;

use xhash::Table;
use xhash::table::strategy::{
    Adaptive, BucketLock, Counted, GlobalLock, MutexPool, RwLockPool, SpinPool, Strategy,
};

use crate::support::{Census, Id, Item, Items, Masked, contents, items};

pub fn reserves_and_shrinks<S: Strategy<Item, Item>>() {
    let (table, census) = (items::<S>(Masked::IDENTITY), Census::default());
    table.reserve(3000);
    let (buckets, capacity) = (table.stats().buckets, table.capacity() as u64);
    assert!((3000..6000).contains(&capacity));
    (&table).extend((0..capacity).map(|k| (census.item(k), census.item(k))));
    assert_eq!(table.stats().buckets, buckets);

    table.retain(|key, _| key.id < 10);
    table.shrink_to(1000);
    assert!((1000..2000).contains(&table.capacity()));
    table.shrink_to_fit();
    assert_eq!(table.stats().buckets, 1);
    assert_eq!(contents(&table), Vec::from_iter((0..10).map(|k| (k, k))));

    (&table).extend((0..5000).map(|k| (census.item(k), census.item(k))));
    assert!((5000 / 26..=5000 / 12).contains(&table.stats().buckets));
    assert!((0..5000).all(|k| table.contains_key(&Id(k))));
}

pub fn refuses_absurd_capacities<S: Strategy<Item, Item>>() {
    let builder = Table::builder().strategy::<S>().hasher(Masked::IDENTITY);
    let (table, census) = (builder.capacity(usize::MAX).build(), Census::default());
    table.insert(census.item(1), census.item(2));
    let error = table.try_reserve(usize::MAX).unwrap_err();
    assert!(error.to_string().contains(&usize::MAX.to_string()));
    assert_eq!((table.stats().buckets, contents(&table)), (1, vec![(1, 2)]));
}

pub fn collects_extends_clones_and_prints<S: Strategy<Item, Item>>() {
    let census = Census::default();
    let pair = |k| (census.item(k), census.item(k + 1));
    let mut table: Items<S> = [pair(1)].into_iter().collect();
    assert_eq!(format!("{table:?}"), "{1: 2}");
    table.extend((0..100).map(pair));
    let copy = table.clone();
    table.clear();
    assert!(table.is_empty() && table.iter().next().is_none());
    assert_eq!(
        contents(&copy),
        Vec::from_iter((0..100).map(|k| (k, k + 1)))
    );
    assert_eq!(copy.into_iter().take(5).count(), 5);
    drop(table);
    census.settles_at(0);
}

#[test]
fn takes_borrowed_keys_and_values_that_cannot_be_cloned() {
    struct Unique<'a>(&'a str);
    let text = String::from("borrowed");
    let table = Table::new();
    table.insert(String::from("key"), Unique(""));
    table.update("key", |value| value.0 = &text);
    assert_eq!(table.remove("key").map(|value| value.0), Some("borrowed"));
}

#[test]
fn a_removed_value_is_dropped_before_the_call_returns() {
    let (table, census) = (items::<Adaptive>(Masked::CONSTANT), Census::default());
    (&table).extend((0..100).map(|k| (census.item(k), census.item(k))));
    table.remove(&Id(0));
    table.insert(census.item(1), census.item(0));
    assert_eq!(census.alive(), 198);
    table.retain(|key, _| key.id <= 10);
    assert_eq!(census.alive(), 20);
    table.clear();
    assert_eq!(census.alive(), 0);
}

#[test]
fn a_pool_has_a_power_of_two_of_locks() {
    fn stripes<S: Strategy<u8, u8>>(asked: usize) -> Option<usize> {
        let builder = Table::builder().strategy::<S>().padded(false);
        builder.stripes(asked).build().stats().stripes
    }
    let granted = [0, 1, 3, 64, usize::MAX].map(stripes::<SpinPool>);
    assert_eq!(granted, [1, 1, 4, 64, 1 << 20].map(Some));
    assert_eq!(stripes::<GlobalLock>(64), Some(1));
    assert_eq!(stripes::<Adaptive>(64), None);
}

#[test]
fn a_wait_is_counted_as_contention() {
    fn check<S: Strategy<u8, u8> + Sync>() {
        let (table, locked) = (Table::<u8, u8, Counted<S>>::default(), Barrier::new(2));
        table.insert(1, 1);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                locked.wait();
                assert_eq!(table.get(&1), Some(2));
            });
            table.update(&1, |value| {
                locked.wait();
                while table.stats().contended == 0 {
                    std::thread::yield_now();
                }
                *value = 2;
            });
        });
        let stats = table.stats();
        assert_eq!((stats.acquisitions, stats.contended), (3, 1));
    }
    check::<Adaptive>();
    check::<BucketLock>();
    check::<MutexPool>();
    check::<RwLockPool>();

    let uncounted = Table::new();
    uncounted.insert(1, 1);
    assert_eq!(uncounted.stats().acquisitions, 0);
}

#[test]
fn adaptive_readers_share_a_bucket_once_writes_are_rare() {
    let (table, both_inside) = (Table::new(), Barrier::new(2));
    table.insert(1, 1);
    assert!((0..300_000).all(|_| table.contains_key(&1)));
    // Threads whose numbers agree in the lowest three bits might share a seat.
    let mine = xsync::thread_index() % 8;
    std::thread::scope(|scope| {
        loop {
            let (send, receive) = std::sync::mpsc::channel();
            let (table, both_inside) = (&table, &both_inside);
            scope.spawn(move || {
                let apart = xsync::thread_index() % 8 != mine;
                send.send(apart).unwrap();
                apart.then(|| table.read(&1, |_| both_inside.wait()));
            });
            if receive.recv().unwrap() {
                break table.read(&1, |_| both_inside.wait());
            }
        }
    });
}
