//! What happens in the middle of a search: writes, clears, errors, panics and other lookups.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc;
use std::thread;

use xcache::lookup::Store;

use crate::rows::Rows;
use crate::{rows_of, with_room_for};

type Outcome = Result<(), &'static str>;

/// Calls a closure after each search or read of the rows, before the cache has the result.
struct Then<'a>(&'a Rows, &'a dyn Fn() -> Outcome);

impl Store<u64> for Then<'_> {
    type Location = usize;
    type Record = u64;
    type Error = &'static str;

    fn search(&self, key: &u64) -> Result<Option<(usize, u64)>, Self::Error> {
        let found = self.0.search(key);
        self.1().and(found)
    }

    fn read(&self, row: &usize) -> Result<Option<u64>, Self::Error> {
        let found = self.0.read(row);
        self.1().and(found)
    }

    fn has_key(&self, record: &u64, key: &u64) -> bool {
        self.0.has_key(record, key)
    }
}

#[test]
fn a_write_during_a_search_voids_its_negative_fill() {
    let (cache, rows) = (with_room_for(8), Rows::default());
    let write = || cache.write([&1], || (rows.create(1), Ok(())).1);
    assert_eq!(cache.get(&Then(&rows, &write), &1), Ok(None));
    assert_eq!(cache.get(&rows, &1), Ok(Some(1)));
    assert_eq!(cache.stats().voided_fills, 1);
}

#[test]
fn a_search_between_invalidation_and_commit_is_not_cached() {
    let (cache, rows) = (with_room_for(8), Rows::default());
    cache.write([&1], || {
        // Another writer of the key comes and goes.
        drop(cache.begin_write(&1));
        assert_eq!(cache.get(&rows, &1), Ok(None));
        rows.create(1);
        assert_eq!(cache.get(&rows, &1), Ok(Some(1)));
    });
    assert_eq!(cache.len(), 1, "a write does not void a positive fill");
}

#[test]
fn a_clear_during_a_search_voids_either_fill() {
    let (cache, rows) = (with_room_for(8), rows_of(&[1]));
    let clear = || (cache.clear(), Ok(())).1;
    for (key, expected) in [(1, Some(1)), (2, None)] {
        assert_eq!(cache.get(&Then(&rows, &clear), &key), Ok(expected));
        assert_eq!((cache.len(), cache.dump_negative().count()), (0, 0));
    }
}

#[test]
fn nothing_is_cached_while_the_store_is_replaced() {
    let (cache, rows) = (with_room_for(8), rows_of(&[1]));
    let both = || [1, 2].map(|key| cache.get(&rows, &key).unwrap());
    both();
    cache.write_all(|| {
        assert_eq!(both(), [Some(1), None]);
        rows.replace(&[2]);
        assert_eq!(both(), [None, Some(2)]);
    });
    assert_eq!((cache.len(), cache.dump_negative().count()), (0, 0));
}

#[test]
fn an_error_is_returned_and_never_cached() {
    let (cache, rows) = (with_room_for(8), rows_of(&[1]));
    let broken = Then(&rows, &|| Err("disk"));
    assert_eq!([1, 2].map(|key| cache.get(&broken, &key)), [Err("disk"); 2]);
    assert_eq!((cache.len(), cache.dump_negative().count()), (0, 0));

    assert_eq!(cache.get(&rows, &1), Ok(Some(1)));
    assert_eq!(cache.get(&broken, &1), Err("disk"));
    assert_eq!(cache.get(&rows, &1), Ok(Some(1)));
    let stats = cache.stats();
    assert_eq!((stats.errors, stats.searches, stats.hits), (3, 4, 0));
}

#[test]
fn a_panic_in_the_store_or_a_commit_poisons_nothing() {
    let (cache, rows) = (with_room_for(8), rows_of(&[1]));
    let broken = Then(&rows, &|| panic!("store"));
    let calls: [&dyn Fn(); 5] = [
        &|| _ = cache.get(&broken, &1),
        &|| _ = cache.get(&broken, &2),
        &|| cache.write([&2], || panic!("commit")),
        &|| cache.write_all(|| panic!("replace")),
        &|| _ = (cache.get(&rows, &1), cache.get(&broken, &1)),
    ];
    for call in calls {
        cache.clear();
        assert!(catch_unwind(AssertUnwindSafe(call)).is_err());
        assert_eq!(
            [1, 2].map(|key| cache.get(&rows, &key)),
            [Ok(Some(1)), Ok(None)]
        );
        assert_eq!((cache.len(), cache.dump_negative().count()), (1, 1));
    }
}

#[test]
fn the_store_may_call_the_cache_even_for_the_same_key() {
    let (cache, rows) = (with_room_for(8), rows_of(&[1]));
    let reenter = || cache.get(&rows, &1).map(|it| assert_eq!(it, Some(1)));
    for _search_then_read in 0..2 {
        assert_eq!(cache.get(&Then(&rows, &reenter), &1), Ok(Some(1)));
    }
    assert_eq!(cache.len(), 1);
}

#[test]
fn a_stalled_search_delays_nobody() {
    let (cache, rows) = (&with_room_for(8), &rows_of(&[1]));
    let (stalled, has_stalled) = mpsc::channel();
    let (resume, may_resume) = mpsc::channel::<()>();
    thread::scope(|scope| {
        scope.spawn(move || {
            let stall = || {
                stalled.send(()).unwrap();
                may_resume.recv().or(Ok(()))
            };
            assert_eq!(cache.get(&Then(rows, &stall), &2), Ok(None));
        });
        has_stalled.recv().unwrap();
        cache.write([&2], || rows.create(2));
        cache.clear();
        assert_eq!(cache.get(rows, &1), Ok(Some(1)));
        drop(resume);
    });
    assert_eq!(cache.get(rows, &2), Ok(Some(2)));
}
