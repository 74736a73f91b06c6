//! `Table` under loom. `Epoch` stands for both lock-free strategies, which share one back end here.
#![cfg(loom)]

mod table_models;

use table_models::{Checked, Fixture, keys_in, models, spawn};
use xhash::table::strategy::{Adaptive, Epoch};
use xsync::model::Model;
use xsync::{Arc, thread};

models! {
    growth_against_reads: Adaptive BucketLock RwLockPool Epoch;
    growth_against_writes: Adaptive BucketLock SpinPool MutexPool RwLockPool GlobalLock Epoch;
    compaction_against_a_read: BucketLock Epoch;
    shrinking_against_a_read: BucketLock MutexPool Epoch;
    shrinking_and_regrowing_against_a_read: BucketLock Epoch;
    resizing_against_a_walk: BucketLock;
    insert_against_remove: Adaptive BucketLock Epoch;
    overflow_groups_against_a_read: BucketLock Epoch;
}

fn check(model: impl Fn() + Send + Sync + 'static) {
    Model::new().preemptions(3).check(model);
}

/// Runs `theirs` on a second thread beside `mine`.
fn race<S: Checked>(
    fixture: &Arc<Fixture<S>>,
    theirs: impl FnOnce(&Fixture<S>) + Send + 'static,
    mine: impl FnOnce(),
) {
    let other = spawn(fixture, theirs);
    mine();
    other.join().unwrap();
}

fn growth_against_reads<S: Checked>() {
    let ([stays], [moves, new]) = (keys_in(0), keys_in(1));
    for key in [stays, moves] {
        check(move || {
            let t = Fixture::<S>::with(&[stays, moves]);
            race(
                &t,
                move |t| assert_eq!(t.get(key), Some(key)),
                || _ = t.insert(new, 1),
            );
            assert_eq!(t.table.stats().buckets, 2);
        });
    }
}

fn growth_against_writes<S: Checked>() {
    let ([stays], [moves, new]) = (keys_in(0), keys_in(1));
    check(move || {
        let t = Fixture::<S>::with(&[stays, moves]);
        race(&t, move |t| t.add(moves, 10), || _ = t.insert(new, 1));
        t.holds(&[(stays, stays), (moves, moves + 10), (new, 1)]);
        assert_eq!(t.table.stats().buckets, 2);
    });
}

/// A split makes a hole in the first group, and fills it from the overflow group.
fn compaction_against_a_read<S: Checked>() {
    let ([first, overflowed], [moves]) = (keys_in(0), keys_in(2));
    check(move || {
        let t = Fixture::<S>::with(&[first, moves, overflowed]);
        race(
            &t,
            move |t| assert_eq!(t.get(overflowed), Some(overflowed)),
            || t.table.reserve(2),
        );
        assert_eq!(t.table.stats().buckets, 3);
    });
}

fn shrinking_against_a_read<S: Checked>() {
    let [key] = keys_in(1);
    check(move || {
        let t = Fixture::<S>::with(&[key]);
        t.table.reserve(2);
        race(
            &t,
            move |t| assert_eq!(t.get(key), Some(key)),
            || t.table.shrink_to_fit(),
        );
        assert_eq!(t.table.stats().buckets, 1);
    });
}

/// A bucket comes back with its old mask, and new slots, while a reader is in it.
fn shrinking_and_regrowing_against_a_read<S: Checked>() {
    let [key] = keys_in(1);
    check(move || {
        let t = Fixture::<S>::with(&[key]);
        t.table.reserve(2);
        let resize = || {
            t.table.shrink_to_fit();
            t.table.reserve(2);
        };
        race(&t, move |t| assert_eq!(t.get(key), Some(key)), resize);
    });
}

fn resizing_against_a_walk<S: Checked>() {
    let mut keys = [keys_in::<1>(0)[0], keys_in::<1>(1)[0]];
    keys.sort_unstable();
    check(move || {
        let t = Fixture::<S>::with(&keys);
        let resize = || {
            t.table.reserve(1);
            t.table.shrink_to_fit();
        };
        race(&t, move |t| assert_eq!(t.walk(), keys), resize);
    });
}

fn insert_against_remove<S: Checked>() {
    check(|| {
        let t = Fixture::<S>::with(&[1]);
        let theirs = t.clone();
        let remover = thread::spawn(move || theirs.remove(1));
        let replaced = t.insert(1, 2);
        match (replaced, remover.join().unwrap()) {
            (Some(1), Some(2)) => t.holds(&[]),
            (None, Some(1)) => t.holds(&[(1, 2)]),
            other => panic!("no order of the two calls gives {other:?}"),
        }
    });
}

/// An overflow group is linked, filled, emptied and freed.
fn overflow_groups_against_a_read<S: Checked>() {
    let [a, b, third] = keys_in(0);
    check(move || {
        let t = Fixture::<S>::with(&[a, b]);
        t.table.reserve(1);
        let come_and_go = || {
            t.insert(third, 3);
            t.remove(third);
        };
        race(
            &t,
            move |t| assert!(matches!(t.get(third), None | Some(3))),
            come_and_go,
        );
        t.holds(&[(a, a), (b, b)]);
    });
}

#[test]
fn a_lent_value_outlives_its_removal_and_is_then_freed() {
    check(|| {
        let t = Fixture::<Epoch>::with(&[1]);
        let read_twice = |t: &Fixture<Epoch>| {
            let view = t.table.pin();
            let (first, second) = (view.get(&1), view.get(&1));
            let seen = [first, second].map(|value| value.map_or(3, |value| value.get()));
            assert!(seen[0] <= seen[1], "went back in time: {seen:?}");
        };
        let replace_and_remove = || {
            t.insert(1, 2);
            t.remove(1);
        };
        race(&t, read_twice, replace_and_remove);
        t.holds(&[]);
    });
}

/// The slot's earlier tag must not let one search find the new entry and the next one miss it.
#[test]
fn an_entry_that_was_found_stays_found() {
    check(|| {
        let t = Fixture::<Epoch>::with(&[1]);
        let read = |t: &Fixture<Epoch>| {
            let view = t.table.pin();
            let seen = [(); 2].map(|()| view.get(&1).map(|value| value.get()));
            assert_ne!(seen, [Some(2), None]);
        };
        let remove_and_insert = || {
            t.remove(1);
            t.insert(1, 2);
        };
        race(&t, read, remove_and_insert);
    });
}

#[test]
fn a_new_bucket_is_built_before_anyone_hears_of_it() {
    let [key] = keys_in(1);
    check(move || {
        let t = Fixture::<Epoch>::with(&[]);
        race(
            &t,
            move |t| assert_eq!(t.get(key), None),
            || t.table.reserve(3),
        );
    });
}

// In a model `Adaptive` reviews its mode after two reads or two writes by one thread, and
// announces if there were two reads for each write. A review starts the counts afresh.

fn announcing(key: u64) -> Arc<Fixture<Adaptive>> {
    let t = Fixture::with(&[key]);
    (0..2).for_each(|_| _ = t.get(key));
    t
}

#[test]
fn an_announced_read_excludes_a_write() {
    check(|| {
        let t = announcing(1);
        race(
            &t,
            |t| assert!(matches!(t.get(1), Some(1 | 2))),
            || t.add(1, 1),
        );
        t.holds(&[(1, 2)]);
    });
}

#[test]
fn draining_waits_for_announced_reads() {
    check(|| {
        let t = announcing(1);
        t.add(1, 1);
        race(
            &t,
            |t| assert!(matches!(t.get(1), Some(2 | 3))),
            || t.add(1, 1),
        );
    });
}

/// One thread drains, and another then writes without looking at the seats.
#[test]
fn a_drained_read_happens_before_later_writes() {
    let ([read], [other]) = (keys_in(0), keys_in(1));
    Model::new().preemptions(2).check(move || {
        let t = Fixture::<Adaptive>::with(&[read, other]);
        t.table.reserve(1);
        (0..4).for_each(|_| _ = t.get(read));
        t.add(other, 1);
        let reader = spawn(&t, move |t| assert!(t.get(read).is_some()));
        let writer = spawn(&t, move |t| t.add(read, 1));
        t.add(other, 1);
        for thread in [reader, writer] {
            thread.join().unwrap();
        }
    });
}

/// A writer that saw `LOCKING` is still in the bucket when readers begin to announce.
#[test]
fn announcing_begins_beside_a_write() {
    let ([written], [other]) = (keys_in(0), keys_in(1));
    check(move || {
        let t = Fixture::<Adaptive>::with(&[written, other]);
        t.table.reserve(1);
        (0..2).for_each(|_| _ = t.get(other));
        let switch_and_read = move |t: &Fixture<Adaptive>| {
            assert!(
                [other, other, written]
                    .iter()
                    .all(|&key| t.get(key).is_some())
            );
        };
        race(&t, switch_and_read, || t.add(written, 1));
    });
}
