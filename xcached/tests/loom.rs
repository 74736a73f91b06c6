//! Two threads in the shipped cache, with a backend that completes when it is told to.
#![cfg(loom)]

mod common;

use xcached::Request;
use xcached::state::{BucketState, ObjectState};
use xsync::model::check;
use xsync::{Arc, thread};

use crate::common::mock::Fate::{self, Fail, Succeed};
use crate::common::{BUCKET, Rig, Ticket, runs};

/// A cache with one active object, one spare node and one backend slot.
fn tiny(buckets: usize) -> Arc<Rig> {
    Arc::new(Rig::new(buckets, |builder| builder.max_objects(1)))
}

/// Runs `here` while another thread runs `there`, and then lets the backend finish.
fn race<A, B: Send + 'static>(
    rig: &Arc<Rig>,
    here: impl FnOnce(&Rig) -> A,
    there: impl FnOnce(&Rig) -> B + Send + 'static,
) -> (A, B) {
    let shared = rig.clone();
    let other = thread::spawn(move || there(&shared));
    let results = (here(rig), other.join().unwrap());
    rig.mock.open();
    results
}

fn complete(fate: Fate) -> impl FnOnce(&Rig) {
    move |rig| assert!(rig.mock.finish(0, fate))
}

fn write(rig: &Rig, name: &str, byte: u8) -> Ticket {
    rig.start_write(name, 0, BUCKET, byte)
}

/// After a flush, the cache and the backend both have `byte`, and nothing is left over.
fn assert_settles_on(rig: &Rig, name: &str, byte: u8) {
    rig.start(Request::flush()).ok();
    assert_eq!(runs(&rig.mock.durable(name, 0, BUCKET)), [(byte, BUCKET)]);
    assert_eq!(
        runs(&rig.start_read(name, 0, BUCKET).ok()),
        [(byte, BUCKET)]
    );
    rig.mock.assert_no_clash();
    rig.assert_at_rest();
}

#[test]
fn a_write_against_the_completion_of_a_flush() {
    for fate in [Succeed, Fail] {
        check(move || {
            let rig = tiny(1);
            write(&rig, "a", 1).ok();
            let flush = rig.start(Request::flush());
            let (second, ()) = race(&rig, |rig| write(rig, "a", 2), complete(fate));
            second.ok();
            assert_eq!(flush.reply().result.is_ok(), fate == Succeed);
            assert_settles_on(&rig, "a", 2);
        });
    }
}

#[test]
fn eviction_against_reinsertion_of_a_dirty_object() {
    check(|| {
        let rig = tiny(2);
        write(&rig, "a", 1).ok();
        let (read, evictor) = race(
            &rig,
            |rig| rig.start_read("a", 0, BUCKET),
            |rig| write(rig, "b", 2),
        );
        evictor.ok();
        assert_eq!(runs(&read.ok()), [(1, BUCKET)]);
        // The evicted one has flushed itself and left.
        assert_eq!(rig.stats().count(ObjectState::Ready), 1);
        assert_settles_on(&rig, "a", 1);
    });
}

#[test]
fn the_last_release_of_an_evicted_object_against_a_write_that_revives_it() {
    check(|| {
        let rig = tiny(2);
        write(&rig, "a", 1).ok();
        write(&rig, "b", 2).ok();
        let (second, ()) = race(&rig, |rig| write(rig, "a", 3), complete(Succeed));
        second.ok();
        assert_settles_on(&rig, "a", 3);
    });
}

#[test]
fn a_waiter_for_a_node_against_the_completion_that_frees_one() {
    check(|| {
        let rig = tiny(3);
        write(&rig, "a", 1).ok();
        write(&rig, "b", 2).ok();
        race(&rig, |rig| write(rig, "c", 3), complete(Succeed))
            .0
            .ok();
    });
}

#[test]
fn a_waiter_for_a_frame_against_the_completion_that_unpins_one() {
    check(|| {
        let rig = Arc::new(Rig::new(1, |builder| builder));
        let holder = rig.start_read("a", 0, BUCKET);
        race(&rig, |rig| write(rig, "b", 2), complete(Succeed))
            .0
            .ok();
        holder.ok();
    });
}

#[test]
fn a_waiter_for_a_slot_against_the_completion_that_frees_one() {
    check(|| {
        let rig = tiny(2);
        let holder = rig.start(Request::flush());
        race(&rig, |rig| rig.start(Request::flush()), complete(Succeed))
            .0
            .ok();
        holder.ok();
    });
}

#[test]
fn a_flush_against_the_write_that_first_dirties_an_object() {
    check(|| {
        let rig = tiny(1);
        rig.mock.open();
        rig.start_read("a", 0, BUCKET).ok();
        let flusher = |rig: &Rig| {
            let mut seen = [0];
            (rig.try_read("a", 0, &mut seen) && seen == [1]).then(|| rig.start(Request::flush()))
        };
        if let (_, Some(flush)) = race(&rig, |rig| write(rig, "a", 1), flusher) {
            flush.ok();
            assert_eq!(rig.mock.durable("a", 0, 1), [1]);
        }
    });
}

#[test]
fn plugging_out_against_writes_that_skip_the_gate() {
    check(|| {
        let rig = tiny(1);
        rig.mock.open();
        rig.start_read("a", 0, BUCKET).ok();
        let writer = |rig: &Rig| {
            rig.write("a", 0, &[1]).unwrap();
            rig.try_write("a", 0, &[2])
        };
        let ((), inline) = race(&rig, |rig| rig.plug_out().unwrap(), writer);
        assert_eq!(rig.stats().count(BucketState::Dirty), 0);
        assert_eq!(rig.mock.get("a").unwrap()[0], 1 + u8::from(inline));
        // The cache took it, so the last flush must have covered it.
        assert!(!inline || rig.mock.durable("a", 0, 1) == [2]);
    });
}

#[test]
fn a_delete_against_a_write() {
    check(|| {
        let rig = tiny(1);
        write(&rig, "a", 1).ok();
        let delete = rig.start(Request::delete("a"));
        let (second, ()) = race(&rig, |rig| write(rig, "a", 2), complete(Succeed));
        delete.ok();
        second.ok();
        assert_settles_on(&rig, "a", 2);
    });
}

/// Caches a bucket of ones, and gives this thread a lease on it.
fn leased(rig: &Rig) {
    rig.mock.put("a", vec![1; BUCKET]);
    rig.mock.open();
    rig.start_read("a", 0, BUCKET).ok();
    assert_eq!(peek(rig), Some(1));
}

fn peek(rig: &Rig) -> Option<u8> {
    let mut seen = [0];
    rig.try_read("a", 0, &mut seen).then_some(seen[0])
}

#[test]
fn a_leased_read_against_a_write() {
    check(|| {
        let rig = tiny(1);
        leased(&rig);
        let reads = |rig: &Rig| [peek(rig), peek(rig)];
        let (seen, second) = race(&rig, reads, |rig| write(rig, "a", 2));
        second.ok();
        assert_ne!(seen, [Some(2), Some(1)]);
        assert_eq!(peek(&rig), Some(2));
        assert_settles_on(&rig, "a", 2);
    });
}

#[test]
fn the_grant_of_a_lease_against_eviction_and_a_write() {
    check(|| {
        let rig = tiny(2);
        rig.mock.put("a", vec![1; BUCKET]);
        rig.mock.open();
        rig.start_read("a", 0, BUCKET).ok();
        let evict_and_write = |rig: &Rig| (rig.start_read("b", 0, BUCKET), write(rig, "a", 2));
        let (_, (evictor, second)) = race(&rig, peek, evict_and_write);
        evictor.ok();
        second.ok();
        assert_ne!(peek(&rig), Some(1));
        assert_settles_on(&rig, "a", 2);
    });
}
