//! Each operation of the cuckoo table against a displacement.
#![cfg(loom)]

#[path = "cuckoo/tiny.rs"]
mod tiny;

use tiny::{LIKE_MOVED, LIKE_NEW, MOVED, NEW, Tiny, YOUNG, about_to_displace, checked_keys};
use xhash::cuckoo::Inserted;
use xsync::model::Model;
use xsync::{Arc, thread};

/// Runs `race` beside the insert of `NEW`, and gives `check` the keys that are left.
fn against_displacement<R: 'static>(
    race: fn(&Tiny) -> R,
    check: fn(R, Inserted<u64, u64>, &[u64]),
) {
    Model::new().preemptions(5).check(move || {
        let table = Arc::new(about_to_displace());
        let shared = table.clone();
        let inserter = thread::spawn(move || shared.insert(NEW, NEW));
        let raced = race(&table);
        let inserted = inserter.join().unwrap();
        check(raced, inserted, &checked_keys(&table));
    });
}

#[test]
fn a_lookup_finds_an_entry_that_is_moving() {
    against_displacement(
        |table| table.peek(&MOVED),
        |found, inserted, keys| {
            assert_eq!((found, inserted), (Some(MOVED), Inserted::Stored));
            assert_eq!(keys, [NEW, YOUNG, MOVED]);
        },
    );
}

#[test]
fn a_removal_finds_an_entry_that_is_moving() {
    against_displacement(
        |table| table.remove(&MOVED),
        |removed, _, keys| assert_eq!((removed, keys), (Some(MOVED), &[NEW, YOUNG][..])),
    );
}

#[test]
fn an_entry_that_is_moving_is_replaced_in_place() {
    against_displacement(
        |table| table.insert(MOVED, 0),
        |old, _, keys| {
            assert_eq!(old, Inserted::Replaced(MOVED));
            assert_eq!(keys, [NEW, YOUNG, MOVED]);
        },
    );
}

#[test]
fn two_inserts_of_one_key_leave_one_entry() {
    against_displacement(
        |table| table.insert(NEW, NEW),
        |first, second, keys| {
            assert!([first, second].contains(&Inserted::Replaced(NEW)));
            assert!(keys.contains(&NEW));
        },
    );
}

#[test]
fn a_move_does_not_overwrite_an_entry_that_took_its_target() {
    against_displacement(
        |table| table.insert(LIKE_MOVED, LIKE_MOVED),
        |first, second, keys| {
            let evicted = [first, second].map(|it| matches!(it, Inserted::Evicted(..)));
            assert_eq!(keys.len() + evicted.iter().filter(|&&it| it).count(), 4);
        },
    );
}

#[test]
fn a_move_does_not_carry_off_an_entry_that_took_its_source() {
    against_displacement(
        |table| {
            table.remove(&MOVED);
            table.insert(LIKE_NEW, LIKE_NEW);
        },
        |(), _, keys| assert!(!keys.contains(&MOVED)),
    );
}

#[test]
fn no_entry_moves_out_of_the_way_of_a_clear() {
    against_displacement(Tiny::clear, |(), _, keys| {
        assert!(keys.is_empty() || keys == [NEW], "{keys:?} survived");
    });
}
