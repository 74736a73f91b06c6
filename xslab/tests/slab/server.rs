//! The server's replies, on a device and a clock that the test controls. It has one worker, so a
//! connection that stalled it would stall all.

use std::net::{Shutdown, SocketAddr};
use std::time::{Duration, SystemTime};

use xslab::SlabCache;
use xslab::protocol::MAX_LINE;
use xslab::testing::{advance_clock, drain_all, evict_one, validate};

use crate::client::Client;
use crate::ram::{Fault, Ram};
use crate::{key, value};

const HOUR: Duration = Duration::from_secs(3600);

struct Rig {
    ram: Ram,
    address: SocketAddr,
    cache: &'static SlabCache,
}

fn start() -> (Rig, Client) {
    let ram = Ram::new(64);
    let (address, cache) = xslab::server::spawn(ram.cache(8, |builder| builder)).unwrap();
    (
        Rig {
            ram,
            address,
            cache,
        },
        Client::connect(address),
    )
}

#[test]
fn commands_answer_alike_from_memory_and_from_the_device() {
    for on_device in [false, true] {
        let (rig, mut client) = start();
        for (request, reply) in [
            ("replace a 0 0 1|x", "NOT_STORED"),
            ("append a 0 0 1|x", "NOT_STORED"),
            ("prepend a 0 0 1|x", "NOT_STORED"),
            ("cas a 0 0 1 1|x", "NOT_FOUND"),
            ("incr a 1", "NOT_FOUND"),
            ("touch a 1", "NOT_FOUND"),
            ("add a 4294967295 0 1|5", "STORED"),
            ("add a 0 0 1|x", "NOT_STORED"),
            ("cas a 0 0 1 1|x", "EXISTS"),
            ("append a 1 0 1|6", "STORED"),
            ("prepend a 2 0 1|4", "STORED"),
            ("incr a 544", "1000"),
            ("decr a 1", "999"),
            ("set b 0 0 0|", "STORED"),
            (
                "get a none b a",
                "VALUE a 4294967295 3|999|VALUE b 0 0||VALUE a 4294967295 3|999|END",
            ),
            (
                "incr b 1",
                "CLIENT_ERROR cannot increment or decrement non-numeric value",
            ),
            ("incr a -1", "CLIENT_ERROR invalid numeric delta argument"),
            (
                "replace b 3 0 2 noreply|hi|incr b 1 noreply|gat 0 b",
                "VALUE b 3 2|hi|END",
            ),
            (
                "get b|delete b|get b|delete b",
                "VALUE b 3 2|hi|END|DELETED|END|NOT_FOUND",
            ),
            ("flush_all|get a|verbosity 0", "OK|END|OK"),
        ] {
            client.check(request, reply);
            if on_device {
                drain_all(rig.cache);
            }
        }
        assert_eq!(rig.cache.stats().device_reads > 0, on_device);
        assert_eq!(client.stat("", "get_hits"), "5");
        assert_eq!(client.stat("", "cmd_set"), "11");
    }
}

#[test]
fn each_store_takes_a_new_cas_value() {
    let (_rig, mut client) = start();
    client.set("k", b"x");
    client.send("gets k\r\n");
    let unique = client
        .line()
        .strip_prefix("VALUE k 0 1 ")
        .unwrap()
        .to_owned();
    assert_eq!([client.line(), client.line()], ["x", "END"]);
    client.check("gats 0 k", &format!("VALUE k 0 1 {unique}|x|END"));
    client.check(
        &format!("cas k 0 0 1 {unique}|x|cas k 0 0 1 {unique}|y"),
        "STORED|EXISTS",
    );
}

#[test]
fn an_unknown_command_gets_error_and_the_connection_lives() {
    let (_rig, mut client) = start();
    client.check(
        "bogus||GET k|get|stats bogus|get k",
        "ERROR|ERROR|ERROR|ERROR|ERROR|END",
    );
    client.check("quit", "");
}

#[test]
fn an_expired_key_is_absent_for_every_command() {
    let (rig, mut client) = start();
    for (request, reply) in [
        ("get k", "END"),
        ("gat 0 k", "END"),
        ("delete k", "NOT_FOUND"),
        ("touch k 0", "NOT_FOUND"),
        ("incr k 1", "NOT_FOUND"),
        ("cas k 0 0 1 CAS|2", "NOT_FOUND"),
        ("append k 0 0 1|2", "NOT_STORED"),
        ("replace k 0 0 1|2", "NOT_STORED"),
        ("add k 0 0 1|2", "STORED"),
    ] {
        client.check("set k 0 3600 1|1", "STORED");
        let version = rig.cache.get_item("k").unwrap().unwrap().version;
        advance_clock(rig.cache, HOUR);
        client.check(&request.replace("CAS", &version.to_string()), reply);
    }
}

#[test]
fn expiry_is_relative_up_to_30_days_and_kept_by_updates() {
    let (rig, mut client) = start();
    let in_an_hour = (SystemTime::UNIX_EPOCH.elapsed().unwrap() + HOUR).as_secs();
    for (key, exptime) in [
        ("past", 2_592_001),
        ("minus", -1),
        ("month", 2_592_000),
        ("unix", in_an_hour as i64),
        ("gat", 3600),
    ] {
        client.check(&format!("set {key} 7 {exptime} 1|1"), "STORED");
    }
    client.check("get past minus", "END");
    client.check(
        "append unix 0 0 1|1|prepend unix 0 0 1|1|incr unix 2|decr unix 1",
        "STORED|STORED|113|112",
    );
    client.check(
        "get unix|gat 7200 gat",
        "VALUE unix 7 3|112|END|VALUE gat 7 1|1|END",
    );
    advance_clock(rig.cache, HOUR);
    client.check(
        "get unix month gat",
        "VALUE month 7 1|1|VALUE gat 7 1|1|END",
    );
    client.check("touch month -1|get month", "TOUCHED|END");
}

#[test]
fn a_delayed_flush_takes_what_was_stored_before_its_time() {
    let (rig, mut client) = start();
    client.check(
        "set a 0 0 1|1|flush_all 3600|set b 0 0 1|2|get a",
        "STORED|OK|STORED|VALUE a 0 1|1|END",
    );
    advance_clock(rig.cache, HOUR);
    client.check("set c 0 0 1|3|get a b c", "STORED|VALUE c 0 1|3|END");
}

#[test]
fn a_value_that_is_too_large_is_skipped_and_the_old_one_is_gone() {
    let (_rig, mut client) = start();
    // The first fits with a shorter key; the second is skipped without being held.
    for len in [4070, 3_000_000] {
        client.set("key", b"old");
        client.send_set("key", &vec![b'\n'; len]);
        client.check("get key", "CLIENT_ERROR object too large for cache|END");
    }
}

#[test]
fn an_endless_line_ends_the_connection() {
    let (_rig, mut client) = start();
    client.send(vec![b'x'; MAX_LINE]);
    assert_eq!(
        [client.line(), client.line()],
        ["CLIENT_ERROR line is longer than 1 MiB", ""]
    );
}

#[test]
fn requests_may_come_a_byte_at_a_time_and_end_with_a_half_close() {
    let (rig, mut client) = start();
    client.set("a", b"1");
    drain_all(rig.cache);
    b"set b 0 0 2\r\nhi\r\nget a b\r\n"
        .iter()
        .for_each(|&byte| client.send([byte]));
    client.stream().shutdown(Shutdown::Write).unwrap();
    assert_eq!(client.line(), "STORED");
    assert_eq!(
        client.values(),
        [("a".into(), "1".into()), ("b".into(), "hi".into())]
    );
    assert_eq!(client.line(), "");
}

#[test]
fn a_read_from_the_device_stalls_nobody_else_and_replies_keep_their_order() {
    let (rig, mut client) = start();
    client.check("set cold 0 0 1|1|set n 0 0 1|1", "STORED|STORED");
    drain_all(rig.cache);
    client.set("hot", b"2");
    rig.ram.with(|state| state.hold_reads = true);
    client.send("get cold hot cold\r\nset cold 0 0 1\r\n3\r\n");
    let mut counter = Client::connect(rig.address);
    counter.send("incr n 1\r\n");
    drop(rig.ram.wait_until(|state| state.reads == 3));

    Client::connect(rig.address).check("set x 0 0 1|4|get hot", "STORED|VALUE hot 0 1|2|END");
    rig.ram.with(|state| state.hold_reads = false);
    client.check(
        "get cold",
        "VALUE cold 0 1|1|VALUE hot 0 1|2|VALUE cold 0 1|1|END|STORED|VALUE cold 0 1|3|END",
    );
    assert_eq!(counter.line(), "2");
}

#[test]
fn a_read_overtaken_by_an_eviction_finds_the_newer_value() {
    let (rig, mut client) = start();
    client.set("k", b"old");
    drain_all(rig.cache);
    rig.ram.with(|state| state.hold_reads = true);
    client.send("get k\r\n");
    drop(rig.ram.wait_until(|state| state.reads == 1));
    rig.cache.insert("k", "new").unwrap();
    evict_one(rig.cache);
    drain_all(rig.cache);
    rig.ram.with(|state| state.hold_reads = false);
    assert_eq!(client.values(), [("k".into(), "new".into())]);
}

#[test]
fn a_writer_that_waits_for_the_device_stalls_nobody_else() {
    let (rig, mut client) = start();
    rig.ram.with(|state| state.hold_writes = true);
    (0..9).for_each(|n| client.send_set(&key(n), &value(n, 3000)));
    while rig.cache.stats().write_stalls == 0 {
        std::thread::yield_now();
    }
    assert_eq!(Client::connect(rig.address).get((0..9).map(key)).len(), 8);
    rig.ram.with(|state| state.hold_writes = false);
    (0..9).for_each(|_| assert_eq!(client.line(), "STORED"));
    assert_eq!(client.get((0..9).map(key)).len(), 9);
}

#[test]
fn a_client_that_does_not_read_is_not_served_further() {
    const ASKED: u64 = 100_000;
    let (rig, mut client) = start();
    client.set("k", &value(0, 4000));
    client.send(format!("get{}\r\n", " k".repeat(ASKED as usize)));
    let mut other = Client::connect(rig.address);
    let mut served = 0;
    // Each answer to the other client takes a round, in which the first could have had a turn.
    while served == 0 || served != rig.cache.stats().hits {
        served = rig.cache.stats().hits;
        (0..5).for_each(|_| other.check("get none", "END"));
    }
    assert!(served < ASKED / 4, "{served} replies are held somewhere");
    drop(client);
    while other.stat("", "curr_connections") != "1" {}
}

#[test]
fn a_failing_device_gives_a_miss_or_server_error() {
    for fault in [Fault::FailedRead, Fault::ShortRead, Fault::LostWrite] {
        let (rig, mut client) = start();
        client.check("set a 0 0 1|1|set b 0 0 1|2", "STORED|STORED");
        rig.ram.with(|state| state.fault = Some(fault));
        drain_all(rig.cache);
        client.check("get a", "END");
        client.send("incr b 1\r\n");
        assert!(client.line().starts_with("SERVER_ERROR "), "{fault:?}");
        client.check("incr b 1|add a 0 0 1|3", "NOT_FOUND|STORED");
        validate(rig.cache);
    }
}
