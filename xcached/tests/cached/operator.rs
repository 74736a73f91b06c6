//! The binary as its operator meets it: flags, signals, sockets and statistics.

use std::fs;

use crate::common::runs;
use crate::eventually;
use crate::site::*;

#[test]
fn term_and_int_flush_and_exit_and_hup_flushes() {
    let site = Site::new();
    for (byte, signal) in [(1, "TERM"), (2, "INT")] {
        let mut server = site.serve(USUAL);
        let mut client = site.connect("socket");
        assert_eq!(client.write(0, 4096, 9), 0);
        server.signal("HUP");
        assert!(server.line().contains("flushed"));
        assert_eq!(client.write(0, 5000, byte), 0);
        assert_eq!(site.image()[0], 9);
        server.signal("USR2");
        server.signal("USR1");
        assert!(server.line().contains(r#""bucket_dirty":2"#));
        assert_eq!(server.stop(signal).0, Some(0));
        assert_eq!(runs(&site.image()), [(byte, 5000), (0, SIZE - 5000)]);
        assert!(!site.path("socket").exists() && !site.path("socket.ctl").exists());
    }
}

#[test]
fn a_start_that_cannot_work_says_why_and_harms_nothing() {
    let site = Site::new();
    let _server = site.serve(USUAL);
    fs::write(site.path("empty"), "").unwrap();
    let memory = "--memory --size 1M --total-size";
    for (args, cause) in [
        ("--file image --total-size 1M --unix other", "locked"),
        (
            "--file absent --total-size 1M --unix other",
            "cannot open absent",
        ),
        (
            "--file empty --total-size 1M --unix other",
            "the disk is empty",
        ),
        ("--file image --unix other", "--total-size"),
        ("--total-size 1M --unix other", "--file"),
        (
            "--upstream nbd+unix:///?socket=absent --total-size 1M --unix other",
            "cannot connect",
        ),
        (
            "--upstream nbd+unix:///x?socket=socket --total-size 1M --unix other",
            "no such export",
        ),
        (&format!("{memory} 1000 --unix other"), "a multiple of 4096"),
        (&format!("{memory} 1.5G --unix other"), "whole number"),
        (&format!("{memory} 99999999999T --unix other"), "too large"),
        (&format!("{memory} 1M --unix socket"), "another server"),
        (&format!("{memory} 1M --unix image"), "not a socket"),
        ("--file . --total-size 1M --unix other", "to read and write"),
        ("--memory --size 0 --total-size 1M --unix other", "is empty"),
        (&format!("{memory} 1M --unix absent/other"), "cannot listen"),
        (
            &format!("{memory} 1M --unix other --control socket.ctl"),
            "another server",
        ),
        ("ctl absent stats", "cannot talk to absent"),
        ("ctl socket stats", "control socket"),
    ] {
        let output = site.run(args);
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(
            !output.status.success() && message.contains(cause),
            "{args}: {message}"
        );
        assert!(!message.contains("no control socket"), "{message}");
        assert!(!site.path("other").exists());
    }
    assert_eq!(site.connect("socket").read(0, 10), [(0, 10)]);
    assert_eq!(site.stats()["read_misses"], 1);
}

#[test]
fn an_operator_plugs_the_cache_out_and_in_under_a_client() {
    let site = Site::new();
    let _server = site.serve(USUAL);
    let mut client = site.connect("socket");
    client.write(0, 4096, 1);
    assert_eq!(site.stats()["bucket_dirty"], 1);
    assert!(site.run("ctl socket.ctl plug-out").status.success());
    assert_eq!(
        (site.image()[0], &site.stats()["plugged_in"]),
        (1, &false.into())
    );
    client.write(0, 4096, 2);
    assert_eq!(site.image()[0], 2);
    assert!(site.run("ctl socket.ctl plug-in").status.success());
    assert_eq!(client.read(0, 4096), [(2, 4096)]);
    client.write(0, 4096, 3);
    assert_eq!(site.image()[0], 2);
    assert!(site.run("ctl socket.ctl flush").status.success());
    assert_eq!(site.image()[0], 3);
}

#[test]
fn tcp_is_on_loopback_and_connections_are_limited() {
    let site = Site::new();
    let server = site.serve("--file image --total-size 64K --port 0 --max-connections 1");
    let address = server.uri.strip_prefix("nbd://").unwrap();
    assert!(address.starts_with("127.0.0.1:"));
    let connect = || Client::new(std::net::TcpStream::connect(address).unwrap());
    let mut client = connect().unwrap();
    assert!(connect().is_err());
    assert_eq!(client.write(7, 1, 1), 0);
    assert_eq!(site.image()[7], 1);
    drop(client);
    eventually(|| connect().is_ok());
}

#[test]
#[cfg(target_os = "linux")]
fn a_tcp_connection_probes_its_peer() {
    let site = Site::new();
    let server = site.serve("--file image --total-size 64K --port 0");
    let stream = std::net::TcpStream::connect(server.uri.strip_prefix("nbd://").unwrap()).unwrap();
    let ports = [stream.peer_addr(), stream.local_addr()]
        .map(|end| format!(":{:04X}", end.unwrap().port()));
    let _client = Client::new(stream).unwrap();
    // The sixth column is the socket's pending timer, and 2 is that for keeping alive.
    eventually(|| {
        fs::read_to_string("/proc/net/tcp")
            .unwrap()
            .lines()
            .any(|line| {
                let columns: Vec<_> = line.split_whitespace().collect();
                columns[1].ends_with(&ports[0])
                    && columns[2].ends_with(&ports[1])
                    && columns[5].starts_with("02:")
            })
    });
}

#[test]
fn a_killed_server_s_socket_is_taken_over_and_a_successor_s_is_left_alone() {
    let site = Site::new();
    drop(site.serve(USUAL));
    assert!(site.path("socket").exists());
    let old = site.serve(USUAL);
    for name in ["socket", "socket.ctl"] {
        fs::remove_file(site.path(name)).unwrap();
    }
    let _new = site.serve("--memory --size 8K --total-size 4K --unix socket");
    assert_eq!(old.stop("TERM").0, Some(0));
    assert_eq!(site.connect("socket").read(0, 1), [(0, 1)]);
    assert_eq!(site.stats()["size"], 8192);
}

#[test]
fn the_log_has_a_uri_that_works_and_warns_of_a_pool_that_cannot_fill() {
    let site = Site::new();
    let mut server =
        site.serve("--file image --total-size 1M --object-size 4K --max-objects 2 --unix a&b%");
    assert_eq!(server.uri, "nbd+unix:///?socket=a%26b%25");
    assert!(server.line().contains("only 8192 bytes"));
}

#[test]
fn an_image_of_any_size_is_served_to_its_last_byte() {
    let site = Site::new();
    for size in [1, 511, 4097, 8193] {
        fs::write(site.path("image"), vec![1; size]).unwrap();
        let server = site.serve(&format!("{USUAL} --object-size 8K"));
        let (mut client, last) = (site.connect("socket"), size as u64 - 1);
        assert_eq!(
            [client.write(last, 1, 2), client.write(last, 2, 3)],
            [0, 28]
        );
        assert_eq!(server.stop("TERM").0, Some(0));
        assert_eq!(site.image(), [vec![1; size - 1], vec![2]].concat());
    }
}

#[test]
fn the_flags_exit_codes_and_statistics_are_those_that_were_released() {
    let site = Site::new();
    let help = String::from_utf8(site.run("--help").stdout).unwrap();
    let flags = "file dir upstream memory size upstream-timeout total-size write-policy object-size \
        bucket-size max-request-size max-objects max-in-flight dirty-threshold plugged-out unix port \
        bind export-name control max-connections poll-time shutdown-timeout";
    for flag in flags.split(' ').map(|flag| format!("--{flag}")) {
        let declares = |line: &str| line.split_whitespace().next() == Some(&flag);
        assert!(help.lines().any(declares), "{flag}");
    }
    for (args, code) in [
        ("--version", 0),
        ("ctl absent stats", 1),
        ("--no-such-flag", 2),
    ] {
        assert_eq!(site.run(args).status.code(), Some(code), "{args}");
    }

    let _server = site.serve(USUAL);
    let mut client = site.connect("socket");
    client.write(0, 4096, 1);
    client.read(4096, 8192);
    let released = r#"{
        "plugged_in": true, "write_policy": "writeback", "size": 1048576, "total_size": 262144,
        "object_size": 4194304, "bucket_size": 4096, "buckets": 64,
        "read_hits": 0, "read_misses": 1, "write_hits": 1, "write_misses": 0,
        "backend_reads": 1, "backend_bytes_read": 8192, "backend_writes": 0, "backend_bytes_written": 0,
        "backend_syncs": 0, "backend_errors": 0,
        "object_ready": 1, "object_flushing": 0, "object_failed": 0, "object_deleting": 0, "object_invalidated": 0,
        "bucket_free": 61, "bucket_claimed": 3,
        "bucket_invalid": 0, "bucket_loading": 0, "bucket_valid": 2, "bucket_dirty": 1, "bucket_writing": 0,
        "request_accepted": 0, "request_reading": 0, "request_writing": 0, "request_served": 2, "request_failed": 0
    }"#;
    assert_eq!(
        site.stats(),
        serde_json::from_str::<serde_json::Value>(released).unwrap()
    );
    assert_eq!(site.run("ctl socket.ctl flush").stdout, b"ok\n");
}
