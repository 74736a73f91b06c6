//! Faults of the design that this one descends from, each driven step by step.

use xcached::state::{AllocationState, BucketState, ObjectState};
use xcached::{Error, Request, WritePolicy};

use crate::common::mock::Fate::{self, Fail, Succeed};
use crate::common::{BUCKET, Rig, at, runs};
use crate::eventually;

fn rig(buckets: usize) -> Rig {
    Rig::new(buckets, |builder| builder)
}

fn write_through(buckets: usize) -> Rig {
    Rig::new(buckets, |builder| {
        builder.write_policy(WritePolicy::WriteThrough)
    })
}

fn stored(rig: &Rig, name: &str) -> Vec<(u8, usize)> {
    runs(&rig.mock.get(name).unwrap_or_default())
}

/// Leaves `name` with one dirty bucket whose flush has failed.
fn fail_a_flush(rig: &Rig, name: &str) {
    rig.start_write(name, 0, BUCKET, 1).ok();
    let flush = rig.start(Request::flush_object(name));
    // Retries of other objects may be waiting too.
    eventually(|| {
        while rig.mock.finish(0, Fail) && flush.is_waiting() {}
        !flush.is_waiting()
    });
    flush.error();
}

#[test]
fn a_failed_flush_leaves_its_buckets_dirty_and_is_retried() {
    for fate in [Fail, Fate::Short, Fate::Vanish] {
        let rig = rig(4);
        rig.start_write("a", 0, BUCKET, 1).ok();
        let flush = rig.start(Request::flush());
        rig.mock.finish(0, fate);
        assert_eq!(runs(&rig.start_read("a", 0, BUCKET).ok()), [(1, BUCKET)]);
        rig.mock.open();
        eventually(|| !flush.is_waiting());
        assert!(matches!(flush.error(), Error::Backend(_)));
        // Nobody asks again: the timer does.
        eventually(|| rig.stats().count(BucketState::Valid) == 1);
        assert_eq!(stored(&rig, "a"), [(1, BUCKET)]);
    }
}

#[test]
fn a_range_past_the_object_is_refused_and_an_empty_one_succeeds() {
    let rig = rig(4);
    for (offset, len) in [(at(8) - 1, 2), (at(8), 1), (u64::MAX, 1), (at(9), 0)] {
        assert!(matches!(
            rig.start_write("a", offset, len, 1).error(),
            Error::OutOfRange { .. }
        ));
        assert!(matches!(
            rig.start_read("a", offset, len).error(),
            Error::OutOfRange { .. }
        ));
    }
    rig.start_write("a", at(8), 0, 1).ok();
    rig.start_read("a", 5, 0).ok();
    assert!(rig.mock.waiting().is_empty());
}

#[test]
fn long_names_are_refused_and_not_cut_short() {
    let rig = rig(4);
    let name = "n".repeat(257);
    rig.start_write(&name[..256], 0, BUCKET, 1).ok();
    assert!(matches!(
        rig.start_read(&name, 0, 1).error(),
        Error::NameLength { .. }
    ));
    assert!(matches!(
        rig.start_write("", 0, 1, 1).error(),
        Error::NameLength { .. }
    ));
}

#[test]
fn a_bucket_is_not_reclaimed_under_a_request() {
    let rig = rig(2);
    rig.mock.put("a", vec![7; 2 * BUCKET]);
    let first = rig.start_read("a", 0, BUCKET);
    rig.mock.drain();
    first.ok();
    // This has its first bucket, and is loading its second, when another object wants one.
    let read = rig.start_read("a", 0, 2 * BUCKET);
    let write = rig.start_write("b", 0, BUCKET, 9);
    assert!(write.is_waiting());
    rig.mock.finish(0, Succeed);
    assert_eq!(runs(&read.ok()), [(7, 2 * BUCKET)]);
    write.ok();
}

#[test]
fn a_read_waits_for_a_load_in_flight_and_loads_afresh_if_that_fails() {
    let rig = rig(4);
    rig.mock.put("a", vec![7; BUCKET]);
    let [first, second, third] = [(); 3].map(|()| rig.start_read("a", 0, BUCKET));
    assert_eq!(rig.mock.waiting(), ["Read a 0..4096"]);
    rig.mock.finish(0, Fail);
    first.error();
    assert_eq!(rig.mock.waiting(), ["Read a 0..4096"]);
    rig.mock.finish(0, Succeed);
    assert_eq!([runs(&second.ok()), runs(&third.ok())], [[(7, BUCKET)]; 2]);
}

#[test]
fn write_through_orders_writes_and_loads_of_one_bucket() {
    let rig = write_through(4);
    let first = rig.start_write("a", 0, 100, 1);
    let read = rig.start_read("a", 0, 100);
    let second = rig.start_write("a", 50, 50, 2);
    let elsewhere = rig.start_write("a", at(1), BUCKET, 3);
    assert_eq!(rig.mock.waiting(), ["Write a 0..100", "Write a 4096..8192"]);
    rig.mock.drain();
    assert_eq!(runs(&read.ok()), [(1, 100)]);
    for write in [first, second, elsewhere] {
        write.ok();
    }
    assert_eq!(runs(&rig.start_read("a", 0, 100).ok()), [(1, 50), (2, 50)]);
    rig.mock.assert_no_clash();
}

#[test]
fn write_through_loads_no_edge_and_forgets_a_bucket_whose_write_failed() {
    let rig = write_through(4);
    let write = rig.start_write("a", 100, 2 * BUCKET, 1);
    assert_eq!(rig.mock.waiting(), ["Write a 100..8292"]);
    rig.mock.drain();
    write.ok();
    assert_eq!(rig.stats().count(AllocationState::Claimed), 1);

    let write = rig.start_write("a", at(1), BUCKET, 2);
    rig.mock.finish(0, Fate::Short);
    write.error();
    rig.mock.open();
    assert_eq!(
        runs(&rig.start_read("a", at(1), BUCKET).ok()),
        [(2, 2048), (1, 2048)]
    );
}

#[test]
fn a_write_to_a_loading_bucket_waits_for_the_load() {
    let rig = rig(4);
    rig.mock.put(
        "a",
        [vec![1; BUCKET], vec![2; BUCKET], vec![3; BUCKET]].concat(),
    );
    let read = rig.start_read("a", 0, 3 * BUCKET);
    let writes = [
        rig.start_write("a", 10, 5, 8),
        rig.start_write("a", at(1), BUCKET, 9),
    ];
    assert!(writes.iter().all(|write| write.is_waiting()));
    rig.mock.drain();
    read.ok();
    let expected = [(1, 10), (8, 5), (1, BUCKET - 15), (9, BUCKET), (3, BUCKET)];
    assert_eq!(runs(&rig.start_read("a", 0, 3 * BUCKET).ok()), expected);
}

#[test]
fn a_second_flush_waits_for_the_first() {
    let rig = rig(4);
    rig.start_write("a", 0, BUCKET, 1).ok();
    let first = rig.start(Request::flush());
    rig.start_write("a", 0, BUCKET, 2).ok();
    let second = rig.start(Request::flush());
    assert_eq!(rig.mock.waiting(), ["Write a 0..4096"]);
    rig.mock.finish(0, Succeed);
    assert_eq!(stored(&rig, "a"), [(1, BUCKET)]);
    assert!(second.is_waiting());
    rig.mock.drain();
    first.ok();
    second.ok();
    assert_eq!(runs(&rig.mock.durable("a", 0, BUCKET)), [(2, BUCKET)]);
}

#[test]
fn runs_are_coalesced_and_split_at_the_max_request_size() {
    let rig = Rig::new(8, |builder| builder.max_request_size(at(2)));
    for bucket in [2, 0, 1, 5] {
        rig.start_write("a", at(bucket), BUCKET, 1).ok();
    }
    rig.start_read("a", 0, 8 * BUCKET);
    rig.start(Request::flush());
    let reads = ["Read a 12288..20480", "Read a 24576..32768"];
    let writes = [
        "Write a 0..8192",
        "Write a 8192..12288",
        "Write a 20480..24576",
    ];
    assert_eq!(rig.mock.waiting(), [&reads[..], &writes].concat());

    let rig = Rig::new(8, |b| {
        b.max_request_size(at(2))
            .write_policy(WritePolicy::WriteThrough)
    });
    rig.start_write("a", 0, 3 * BUCKET, 1);
    assert_eq!(rig.mock.waiting(), writes[..2]);
}

#[test]
fn lacking_a_request_slot_means_waiting() {
    let rig = Rig::new(8, |builder| builder.max_in_flight(1));
    let reads = ["a", "b", "c"].map(|name| rig.start_read(name, 0, BUCKET));
    assert_eq!(rig.mock.waiting(), ["Read a 0..4096"]);
    rig.mock.drain();
    for read in reads {
        read.ok();
    }
}

#[test]
fn a_flush_writes_evicted_objects_and_then_syncs() {
    let rig = Rig::new(4, |builder| builder.max_objects(2));
    for name in ["a", "b", "c"] {
        rig.start_write(name, 0, BUCKET, 1).ok();
    }
    assert_eq!(rig.mock.waiting(), ["Write a 0..4096"]);
    let flush = rig.start(Request::flush());
    rig.mock.finish(1, Succeed);
    rig.mock.finish(1, Succeed);
    assert_eq!(rig.mock.waiting(), ["Write a 0..4096"]);
    rig.mock.finish(0, Succeed);
    assert_eq!(rig.mock.waiting(), ["Sync"]);
    assert!(flush.is_waiting());
    rig.mock.drain();
    flush.ok();
    for name in ["a", "b", "c"] {
        assert_eq!(runs(&rig.mock.durable(name, 0, BUCKET)), [(1, BUCKET)]);
    }
}

#[test]
fn an_evicted_object_serves_its_dirty_data_and_has_its_size() {
    let rig = Rig::new(4, |builder| builder.max_objects(2));
    for name in ["a", "b", "c"] {
        rig.start_write(name, at(2), BUCKET, 1).ok();
    }
    assert_eq!(
        runs(&rig.start_read("a", at(2), BUCKET).ok()),
        [(1, BUCKET)]
    );
    let size = rig.start(Request::size("b"));
    // The backend answers before it has been given the data.
    rig.mock.finish(0, Succeed);
    let asked = rig.mock.waiting().iter().position(|io| io == "Size b");
    rig.mock.finish(asked.unwrap(), Succeed);
    assert_eq!(size.reply().result.unwrap(), at(3));
}

#[test]
fn a_delete_leaves_no_stale_read_and_no_data_to_recreate_the_object() {
    let rig = rig(4);
    rig.mock.put("a", vec![7; BUCKET]);
    let load = rig.start_read("a", 0, BUCKET);
    rig.start_write("a", at(1), BUCKET, 1).ok();
    let delete = rig.start(Request::delete("a"));
    let read = rig.start_read("a", 0, 2 * BUCKET);
    assert_eq!(rig.mock.waiting(), ["Read a 0..4096"]);
    rig.mock.finish(0, Succeed);
    load.ok();
    assert_eq!(rig.mock.waiting(), ["Delete a"]);
    rig.mock.open();
    delete.ok();
    assert_eq!(runs(&read.ok()), [(0, 2 * BUCKET)]);
    rig.flush().unwrap();
    assert_eq!(rig.mock.get("a"), None);
    rig.delete("never seen").unwrap();
}

#[test]
fn a_refused_delete_keeps_everything() {
    let rig = rig(4);
    rig.start_read("a", at(1), BUCKET);
    rig.mock.drain();
    rig.start_write("a", 0, BUCKET, 1).ok();
    let delete = rig.start(Request::delete("a"));
    rig.mock.finish(0, Fail);
    delete.error();
    assert_eq!(
        runs(&rig.start_read("a", 0, 2 * BUCKET).ok()),
        [(1, BUCKET), (0, BUCKET)]
    );
}

#[test]
fn a_copy_flushes_its_source_and_invalidates_its_destination() {
    let rig = rig(4);
    rig.start_write("a", 0, BUCKET, 1).ok();
    rig.start_write("b", 0, 2 * BUCKET, 2).ok();
    let copies = [("a", "b"), ("b", "a")].map(|(from, to)| rig.start(Request::copy(from, to)));
    assert_eq!(rig.mock.waiting(), ["Write a 0..4096"]);
    rig.mock.open();
    for copy in copies {
        copy.ok();
    }
    assert_eq!(
        runs(&rig.start_read("b", 0, 2 * BUCKET).ok()),
        [(1, BUCKET), (0, BUCKET)]
    );
    assert!(rig.copy("absent", "b").is_err());
    assert_eq!(rig.size("b").unwrap(), at(1));
}

#[test]
fn waiters_keep_no_partial_claims_and_are_served_in_order() {
    let rig = rig(4);
    let holder = rig.start_read("a", 0, 2 * BUCKET);
    let large = ["b", "c"].map(|name| rig.start_read(name, 0, 3 * BUCKET));
    let small = rig.start_write("d", 0, BUCKET, 1);
    assert_eq!(rig.stats().count(AllocationState::Claimed), 2);
    assert!(small.is_waiting());
    rig.mock.drain();
    for request in large.into_iter().chain([holder, small]) {
        request.ok();
    }
}

#[test]
fn a_request_larger_than_the_pool_goes_past_it_and_agrees_with_it() {
    let rig = rig(2);
    rig.mock.open();
    rig.write("a", at(1), &[1; BUCKET]).unwrap();
    assert_eq!(
        runs(&rig.start_read("a", 0, 3 * BUCKET).ok()),
        [(0, BUCKET), (1, BUCKET), (0, BUCKET)]
    );
    rig.write("a", at(1), &[2; BUCKET]).unwrap();
    rig.write("a", 0, &[3; 8 * BUCKET]).unwrap();
    assert_eq!(
        runs(&rig.start_read("a", at(1), BUCKET).ok()),
        [(3, BUCKET)]
    );
    rig.flush().unwrap();
    assert_eq!(stored(&rig, "a"), [(3, 8 * BUCKET)]);
}

#[test]
fn reclaim_moves_past_failed_and_busy_objects() {
    let rig = rig(3);
    fail_a_flush(&rig, "failed");
    let busy = rig.start_read("busy", 0, BUCKET);
    let clean = rig.start_read("clean", 0, BUCKET);
    let load = rig
        .mock
        .waiting()
        .iter()
        .position(|io| io.starts_with("Read clean"));
    rig.mock.finish(load.unwrap(), Succeed);
    clean.ok();
    let write = rig.start_write("new", 0, BUCKET, 2);
    eventually(|| !write.is_waiting());
    write.ok();
    assert!(busy.is_waiting());
}

#[test]
fn a_waiter_fails_when_only_failed_objects_hold_its_buckets_or_its_node() {
    for (buckets, objects) in [(2, 16), (16, 1)] {
        let rig = Rig::new(buckets, |builder| builder.max_objects(objects));
        fail_a_flush(&rig, "a");
        fail_a_flush(&rig, "b");
        let write = rig.start_write("c", 0, BUCKET, 2);
        eventually(|| !write.is_waiting());
        let error = write.error();
        assert!(matches!(error, Error::Full(_)), "{error}");
        assert_eq!(error.kind(), std::io::ErrorKind::StorageFull);

        rig.mock.open();
        eventually(|| rig.flush().is_ok() && rig.write("c", 0, &[2; BUCKET]).is_ok());
        assert_eq!([stored(&rig, "a"), stored(&rig, "b")], [[(1, BUCKET)]; 2]);
    }
}

#[test]
fn every_completion_settles_its_buckets_after_a_sibling_has_failed() {
    let rig = Rig::new(4, |builder| builder.max_request_size(at(1)));
    let read = rig.start_read("a", 0, 3 * BUCKET);
    rig.mock.finish(1, Fail);
    rig.mock.finish(0, Succeed);
    assert!(read.is_waiting());
    rig.mock.finish(0, Fate::Short);
    read.error();
    assert_eq!(rig.stats().count(BucketState::Valid), 1);
    rig.assert_at_rest();
}

#[test]
fn the_first_partial_write_of_an_absent_object_succeeds() {
    let rig = rig(4);
    let write = rig.start_write("a", 100, 2 * BUCKET, 1);
    assert_eq!(rig.mock.waiting(), ["Read a 0..4096", "Read a 8192..12288"]);
    rig.mock.open();
    write.ok();
    rig.flush().unwrap();
    assert_eq!(
        stored(&rig, "a"),
        [(0, 100), (1, 2 * BUCKET), (0, BUCKET - 100)]
    );
}

#[test]
fn plugging_out_hands_over_or_stays_plugged_in() {
    let rig = rig(4);
    rig.start_write("a", 0, BUCKET, 1).ok();
    std::thread::scope(|scope| {
        let operator = scope.spawn(|| rig.plug_out());
        eventually(|| !rig.mock.finish(0, Fail) && operator.is_finished());
        assert!(operator.join().unwrap().is_err());
    });
    assert!(rig.is_plugged_in());

    rig.mock.open();
    eventually(|| rig.plug_out().is_ok());
    assert_eq!(runs(&rig.mock.durable("a", 0, BUCKET)), [(1, BUCKET)]);
    eventually(|| rig.stats().count(ObjectState::Ready) == 0);
    // Others may write the backend now.
    for byte in [2, 3] {
        rig.mock.put("a", vec![byte; BUCKET]);
        assert_eq!(runs(&rig.start_read("a", 0, BUCKET).ok()), [(byte, BUCKET)]);
    }
    rig.write("a", 0, &[4; BUCKET]).unwrap();
    assert_eq!(stored(&rig, "a"), [(4, BUCKET)]);
    rig.plug_in();
    assert_eq!(runs(&rig.start_read("a", 0, BUCKET).ok()), [(4, BUCKET)]);
    assert_eq!(rig.stats().count(BucketState::Valid), 1);
}
