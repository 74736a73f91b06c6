//! Objects that have been read often enough for threads to read them without their queues.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;

use xcached::backend::{Faults, Faulty, Memory};
use xcached::{BlockCache, Request, WritePolicy};

use crate::common::{BUCKET, Rig, at, runs};

/// Reads the first bucket of "a" until this thread has a lease, and returns what it holds.
fn lease(cache: &BlockCache) -> Vec<(u8, usize)> {
    let mut bytes = [0xEE; BUCKET];
    cache.read("a", 0, &mut bytes).unwrap();
    let first = runs(&bytes);
    for _ in 0..200 {
        assert!(cache.try_read("a", 0, &mut bytes));
    }
    assert_eq!(runs(&bytes), first);
    first
}

#[test]
fn every_change_ends_the_leases_of_other_threads() {
    type Change = fn(&Rig);
    let changes: [(Change, u8); 7] = [
        (|rig| rig.write("a", 0, &[2; BUCKET]).unwrap(), 2),
        (|rig| drop(rig.start(Request::trim("a", 0, at(1))).ok()), 0),
        (|rig| rig.delete("a").unwrap(), 0),
        (|rig| rig.copy("b", "a").unwrap(), 3),
        // Its frame goes to another object.
        (|rig| rig.write("b", 0, &[4; 2 * BUCKET]).unwrap(), 1),
        (
            |rig| {
                (0..40).for_each(|name| _ = rig.size(&name.to_string()).unwrap());
                rig.write("a", 0, &[5; BUCKET]).unwrap();
            },
            5,
        ),
        (
            |rig| {
                rig.plug_out().unwrap();
                rig.mock.put("a", vec![6; BUCKET]);
                rig.plug_in();
            },
            6,
        ),
    ];
    for policy in [WritePolicy::WriteBack, WritePolicy::WriteThrough] {
        for (change, byte) in changes {
            let rig = &Rig::new(2, |builder| builder.write_policy(policy).max_objects(2));
            rig.mock.put("b", vec![3; BUCKET]);
            rig.mock.open();
            rig.write("a", 0, &[1; BUCKET]).unwrap();
            assert_eq!(lease(rig), [(1, BUCKET)]);
            thread::scope(|scope| _ = scope.spawn(|| change(rig)));
            assert_eq!(lease(rig), [(byte, BUCKET)]);
            rig.flush().unwrap();
            rig.assert_at_rest();
        }
    }
}

#[test]
fn a_leased_object_outlives_a_scan_of_other_objects() {
    let cache = BlockCache::builder(Memory::new(), at(64))
        .max_objects(8)
        .build()
        .unwrap();
    for name in 0..100 {
        lease(&cache);
        cache.read(&name.to_string(), 0, &mut [0]).unwrap();
    }
    assert_eq!(cache.stats().read_misses, 101);
}

#[test]
fn readers_see_whole_writes_and_never_an_old_one() {
    const LAST: u64 = 200;
    let builder = BlockCache::builder(Memory::new(), at(4)).write_policy(WritePolicy::WriteBack);
    let cache = &builder.build().unwrap();
    let acknowledged = &AtomicU64::new(0);
    let read = || {
        let (floor, mut bytes) = (acknowledged.load(SeqCst), [0; 2 * BUCKET]);
        cache.read("a", 0, &mut bytes).unwrap();
        assert!(bytes[1..] == bytes[..bytes.len() - 1] && u64::from(bytes[0]) >= floor);
    };
    thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for version in 1..=LAST {
                (0..200).for_each(|_| read());
                cache.write("a", 0, &[version as u8; 2 * BUCKET]).unwrap();
                acknowledged.store(version, SeqCst);
            }
        });
        while !writer.is_finished() {
            read();
        }
    });
}

#[test]
fn a_leased_object_gives_up_its_node_when_failed_objects_have_the_rest() {
    let store = Faulty::new(Memory::new(), Faults::new().disk_full(true));
    let builder = BlockCache::builder(store, at(8)).write_policy(WritePolicy::WriteBack);
    let cache = builder.max_objects(1).build().unwrap();
    cache.write("failed", 0, &[1; BUCKET]).unwrap();
    assert!(cache.flush().is_err());
    lease(&cache);
    cache.read("b", 0, &mut [0]).unwrap();
}
