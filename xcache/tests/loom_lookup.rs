//! The lookup cache never answers "absent" after a committed write.
#![cfg(loom)]

#[path = "lookup/rows.rs"]
mod rows;
#[path = "lookup/tiny.rs"]
mod tiny;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tiny::Tiny;
use xsync::model::Model;
use xsync::{Arc, thread};

const KEY: u64 = 9;

/// Runs `setup`, then the `threads` side by side, then `after`.
fn race(setup: fn(&Tiny), threads: &[fn(&Tiny)], after: fn(&Tiny)) {
    let threads = threads.to_vec();
    let preemptions = if threads.len() > 2 { 3 } else { 5 };
    Model::new().preemptions(preemptions).check(move || {
        let tiny = Arc::new(Tiny::new());
        setup(&tiny);
        let spawn = |&work: &fn(&Tiny)| {
            let tiny = tiny.clone();
            thread::spawn(move || work(&tiny))
        };
        let others: Vec<_> = threads[1..].iter().map(spawn).collect();
        threads[0](&tiny);
        others.into_iter().for_each(|it| it.join().unwrap());
        after(&tiny);
    });
}

fn look_up(tiny: &Tiny) {
    tiny.finds(KEY);
}

fn must_find(tiny: &Tiny) {
    assert!(tiny.finds(KEY), "absent after a committed write");
}

/// Looks while the write is still open too, as the commit is visible from then on.
fn create(tiny: &Tiny) {
    tiny.cache.write([&KEY], || {
        tiny.rows.create(KEY);
        must_find(tiny);
    });
}

#[test]
fn negative_fill_against_a_write() {
    race(
        |_| {},
        &[look_up, create],
        |tiny| {
            must_find(tiny);
            assert_eq!(tiny.cache.dump_negative().count(), 0);
        },
    );
}

#[test]
fn negative_fill_against_a_write_and_an_aborted_one() {
    let threads: &[fn(&Tiny)] = &[
        look_up,
        |tiny| tiny.create(KEY),
        |tiny| {
            drop(tiny.cache.begin_write(&KEY));
        },
    ];
    race(|_| {}, threads, must_find);
}

#[test]
fn invalidation_against_displacement() {
    static DISPLACED: AtomicBool = AtomicBool::new(false);
    // Leaves `KEY` cached as absent in partition 1, from where the fill of key 2, which has
    // another gate, moves it to partition 0.
    let setup = |tiny: &Tiny| {
        assert_eq!([6, KEY, 4].map(|key| tiny.finds(key)), [false; 3]);
        tiny.create(6);
    };
    race(setup, &[|tiny| assert!(!tiny.finds(2)), create], |tiny| {
        must_find(tiny);
        let moves = tiny.cache.stats().negative.unwrap().displacements;
        DISPLACED.fetch_or(moves > 0, Relaxed);
    });
    assert!(DISPLACED.load(Relaxed), "no schedule displaced the entry");
}

#[test]
fn negative_fill_against_replacing_the_store() {
    let replace = |tiny: &Tiny| {
        tiny.cache.write_all(|| {
            tiny.rows.replace(&[KEY]);
            must_find(tiny);
        });
    };
    race(|_| {}, &[look_up, replace], must_find);
}

#[test]
fn positive_fill_against_a_clear() {
    let replace = |tiny: &Tiny| {
        tiny.rows.replace(&[1, KEY]);
        tiny.cache.clear();
    };
    let threads: &[fn(&Tiny)] = &[look_up, replace];
    race(
        |tiny| tiny.create(KEY),
        threads,
        |tiny| {
            assert!(tiny.cache.dump().all(|entry| entry.value == 1));
        },
    );
}

#[test]
fn check_on_read_against_reuse_of_the_location() {
    let setup = |tiny: &Tiny| {
        tiny.create(KEY);
        must_find(tiny);
    };
    let reuse = |tiny: &Tiny| {
        tiny.rows.delete(KEY);
        tiny.create(1);
        tiny.create(KEY);
    };
    race(setup, &[look_up, reuse], must_find);
}
