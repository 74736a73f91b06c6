//! The `xslab` command, on real files.

use std::fs;
use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::{Child, Command, Output, Stdio};

use tempfile::TempDir;

use crate::client::Client;
use crate::{key, value};

fn command(dir: &TempDir, flags: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_xslab"));
    command
        .current_dir(dir)
        .args(["-p", "0"])
        .args(flags.split(' '));
    command
}

fn address_in(line: &str) -> Option<SocketAddr> {
    line.split_once("listening on ")?.1.trim().parse().ok()
}

struct Running {
    child: Child,
    address: SocketAddr,
    dir: TempDir,
}

impl Running {
    fn start(flags: &str) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let mut command = command(
            &dir,
            &format!("-D device --device-size 16M -m 2 -i 1 {flags}"),
        );
        let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
        let mut log = BufReader::new(child.stderr.take().unwrap()).lines();
        let address = log
            .find_map(|line| address_in(&line.unwrap()))
            .expect("no server");
        Self {
            child,
            address,
            dir,
        }
    }

    fn device(&self) -> PathBuf {
        self.dir.path().join("device")
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }
}

const ITEMS: usize = 400;

fn item(n: usize) -> (String, Vec<u8>) {
    (key(n), value(n, 20_000 + n))
}

#[test]
fn four_times_the_memory_comes_back_and_a_damaged_file_gives_only_misses() {
    for flags in [
        "-t 2",
        "--no-io-uring --drain blocking",
        "--no-direct-io --eviction oldest",
    ] {
        let server = Running::start(&format!("--no-promotion {flags}"));
        assert!(server.address.ip().is_loopback());
        let mut client = Client::connect(server.address);
        let items: Vec<_> = (0..ITEMS).map(item).collect();
        items.iter().for_each(|(key, value)| client.set(key, value));
        assert!(client.get((0..ITEMS).map(key)) == items, "{flags}");

        let device = fs::File::options()
            .write(true)
            .open(server.device())
            .unwrap();
        (1..40).for_each(|n| device.write_all_at(b"!", n * 50_000).unwrap());
        device.set_len(4 << 20).unwrap();
        let left = client.get((0..ITEMS).map(key));
        assert!(left.iter().all(|item| items.contains(item)), "{flags}");
        assert!((100..300).contains(&left.len()), "{flags}: {}", left.len());
        assert_ne!(client.stat("", "checksum_errors"), "0");
        assert_ne!(client.stat("", "read_errors"), "0");
    }
}

#[test]
fn fatcaches_flags_take_effect() {
    let server = Running::start("-a localhost -I 2 -f 2 -n 128 -z 256,2097152 -e 20 -s 1/2 -v 5");
    let mut client = Client::connect(server.address);
    client.set("large", &value(0, 2_000_000));
    assert!(client.get(["large".into()])[0].1 == value(0, 2_000_000));
    assert_eq!(client.stat("", "disk_capacity"), "3");
    assert_eq!(client.stat("slabs", "2:used_chunks"), "1");
    assert_eq!(client.stat("settings", "chunk_size"), "256");
}

#[test]
fn connections_past_the_limit_are_refused() {
    let server = Running::start("-c 1");
    let mut first = Client::connect(server.address);
    first.check("get k", "END");
    assert_eq!(
        Client::connect(server.address).line(),
        "SERVER_ERROR too many open connections"
    );
    first.check("quit", "");
    Client::connect(server.address).check("get k", "END");
}

#[test]
fn a_server_that_cannot_start_says_why() {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("notes"), "mine").unwrap();
    for (flags, cause) in [
        ("-D notes --device-size 8M", "--force"),
        ("-D notes --device-size 8M -d", "--force"),
        ("-D new", "--device-size"),
        ("-D new --device-size 256", "too small"),
        ("-D new --device-size lots", "such as 256M"),
        ("-D new --device-size 8M -I 1048576", "not bytes"),
        ("-D new --device-size 8M -f 1", "above 1"),
        ("-D new --device-size 8M -s 1/1", "I below N"),
        ("-m 1", "--ssd-device"),
    ] {
        let Output { status, stderr, .. } = command(&dir, flags).output().unwrap();
        let stderr = String::from_utf8(stderr).unwrap();
        assert!(
            !status.success() && stderr.contains(cause),
            "{flags}: {stderr}"
        );
    }
    assert_eq!(fs::read(dir.path().join("notes")).unwrap(), b"mine");
    assert!(!dir.path().join("new").exists());
}

#[test]
fn sizes_are_shown_without_a_device() {
    let output = command(&tempfile::tempdir().unwrap(), "-S -z 64,1024")
        .output()
        .unwrap();
    let text = String::from_utf8(output.stdout).unwrap();
    let last: Vec<_> = text.lines().last().unwrap().split_whitespace().collect();
    assert_eq!(last, ["2", "1024", "1000", "1024"]);
}

#[test]
fn a_daemon_is_ready_when_its_command_returns() {
    struct Daemon(String);
    impl Drop for Daemon {
        fn drop(&mut self) {
            Command::new("sh")
                .args(["-c", &format!("kill {}", self.0)])
                .status()
                .unwrap();
        }
    }

    let dir = tempfile::tempdir().unwrap();
    let output = command(&dir, "-D device --device-size 2M -d -o log")
        .output()
        .unwrap();
    assert!(output.status.success());
    let daemon = Daemon(String::from_utf8(output.stdout).unwrap().trim().into());
    let log = fs::read_to_string(dir.path().join("log")).unwrap();
    let mut client = Client::connect(log.lines().find_map(address_in).unwrap());
    assert_eq!(client.stat("", "pid"), daemon.0);
    drop(daemon);
    assert_eq!(client.line(), "");
}
