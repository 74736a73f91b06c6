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

fn signal(name: &str, pid: impl std::fmt::Display) {
    let kill = format!("kill -s {name} {pid}");
    Command::new("sh").args(["-c", &kill]).status().unwrap();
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
    assert_eq!(client.stat("", "max_device_slabs"), "3");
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
#[cfg(target_os = "linux")]
fn a_crowd_of_clients_can_wait_to_be_accepted() {
    let allowed = fs::read_to_string("/proc/sys/net/core/somaxconn").unwrap();
    let server = Running::start("-t 1");
    signal("STOP", server.child.id());
    let patience = std::time::Duration::from_secs(30);
    let connect = |_| std::net::TcpStream::connect_timeout(&server.address, patience).unwrap();
    let crowd: Vec<_> = (0..allowed.trim().parse::<usize>().unwrap().min(300))
        .map(connect)
        .collect();
    signal("CONT", server.child.id());
    let total = Client::connect(server.address).stat("", "total_connections");
    assert_eq!(total, (crowd.len() + 1).to_string());
}

#[test]
fn a_second_server_leaves_the_first_alone_and_a_signal_is_a_clean_exit() {
    for name in ["INT", "TERM"] {
        let mut server = Running::start("-t 1");
        let second = command(&server.dir, "-D device --device-size 2M --force")
            .output()
            .unwrap();
        assert!(String::from_utf8(second.stderr).unwrap().contains("in use"));
        assert_eq!(fs::metadata(server.device()).unwrap().len(), 16 << 20);
        signal(name, server.child.id());
        assert_eq!(server.child.wait().unwrap().code(), Some(0));
    }
}

/// Released names: they may be added to, and none may go.
#[test]
fn flags_and_statistics_keep_their_names() {
    let server = Running::start("-t 1");
    let help = command(&server.dir, "-h").output().unwrap().stdout;
    let help = String::from_utf8(help).unwrap().replace(", --", ",--");
    let flags = "-D,--ssd-device --device-size --force -p,--port -a,--addr -m,--max-slab-memory \
        -i,--max-index-memory -I,--slab-size -f,--factor -n,--min-item-chunk-size \
        -z,--slab-profile -e,--hash-power -s,--server-id -t,--threads -c,--max-connections \
        --drain --drain-buffer --eviction --no-promotion --no-direct-io --no-io-uring -o,--output \
        -v,--verbosity -d,--daemonize -S,--show-sizes -h,--help -V,--version";
    // Descriptions are indented further, and one that is wrapped may start with a flag.
    let declares = |line: &&str| line.starts_with("  -") || line.starts_with("      --");
    let lines = help.lines().filter(declares);
    let listed: Vec<_> = lines
        .filter_map(|line| line.split_whitespace().next())
        .collect();
    assert_eq!(listed.join(" "), flags);

    let mut client = Client::connect(server.address);
    client.set("k", b"v");
    for (topic, names) in [
        (
            "",
            "pid uptime time version pointer_size threads max_connections curr_connections \
             total_connections rejected_connections cmd_get cmd_touch cmd_set cmd_flush get_hits \
             get_misses delete_hits delete_misses incr_hits incr_misses decr_hits decr_misses \
             cas_hits cas_misses cas_badval touch_hits touch_misses bytes_read bytes_written bytes \
             limit_maxbytes curr_items max_items total_items evictions expirations index_bytes \
             memory_slabs device_slabs max_device_slabs device_reads drained_slabs evicted_slabs \
             promoted_slabs write_stalls write_errors read_errors checksum_errors",
        ),
        ("items", "items:1:number"),
        (
            "slabs",
            "1:chunk_size 1:chunks_per_page 1:total_pages 1:total_chunks 1:used_chunks \
             1:memory_slabs 1:device_slabs active_slabs total_malloced",
        ),
        (
            "settings",
            "inter tcpport maxconns num_threads verbosity maxbytes max_index_memory slab_size \
             growth_factor chunk_size item_size_max max_line max_backlog ssd_device server_id drain \
             drain_buffer eviction promotion direct_io io_uring",
        ),
    ] {
        let mut names: Vec<_> = names.split(' ').collect();
        names.sort_unstable();
        assert_eq!(Vec::from_iter(client.stats(topic).into_keys()), names);
    }
    assert_eq!(
        client.stat("", "limit_maxbytes"),
        ((2 + 15) << 20).to_string()
    );
}

#[test]
fn a_server_that_cannot_start_says_why() {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("notes"), "mine").unwrap();
    for (flags, code, cause) in [
        ("-D notes --device-size 8M", 1, "--force"),
        ("-D notes --device-size 8M -d", 1, "--force"),
        ("-D new", 1, "--device-size"),
        ("-D new --device-size 256", 1, "too small"),
        ("-D new --device-size 8M -o no/log", 1, "no/log"),
        ("-D new --device-size lots", 2, "such as 256M"),
        ("-D new --device-size 8M -I 1048576", 2, "not bytes"),
        ("-D new --device-size 8M -f 1", 2, "above 1"),
        ("-D new --device-size 8M -f 1 -d", 2, "above 1"),
        ("-D new --device-size 8M -s 1/1", 2, "I below N"),
        ("-m 1", 2, "--ssd-device"),
    ] {
        let Output { status, stderr, .. } = command(&dir, flags).output().unwrap();
        let stderr = String::from_utf8(stderr).unwrap();
        assert_eq!(status.code(), Some(code), "{flags}: {stderr}");
        assert!(stderr.contains(cause), "{flags}: {stderr}");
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
fn a_daemon_is_ready_when_its_command_returns_and_outlives_a_hangup() {
    struct Daemon(String);
    impl Drop for Daemon {
        fn drop(&mut self) {
            signal("TERM", &self.0);
        }
    }

    let dir = tempfile::tempdir().unwrap();
    let output = command(&dir, "-D device --device-size 2M -m 8 -d -o log")
        .output()
        .unwrap();
    assert!(output.status.success());
    let daemon = Daemon(String::from_utf8(output.stdout).unwrap().trim().into());
    let log = fs::read_to_string(dir.path().join("log")).unwrap();
    assert!(log.contains("up to 41 MiB, more than -m"), "{log}");
    signal("HUP", &daemon.0);
    let mut client = Client::connect(log.lines().find_map(address_in).unwrap());
    assert_eq!(client.stat("", "pid"), daemon.0);
    drop(daemon);
    assert_eq!(client.line(), "");
}
