//! The binary under stress: bad clients, crashes, a full disk and an upstream that comes and goes.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use xcached::backend::Upstream;

use crate::client::*;
use crate::common::runs;
use crate::eventually;
use crate::site::*;

#[test]
#[cfg(target_os = "linux")]
fn clients_that_stall_or_babble_take_bounded_memory_and_hold_up_nobody() {
    let site = Site::new();
    File::create(site.path("image"))
        .unwrap()
        .set_len(96 << 20)
        .unwrap();
    let server = site.serve("--file image --total-size 8M --write-policy writeback --unix socket");
    let mut deaf = site.connect("socket");
    deaf.0
        .write_all(&request(READ, 0, 0, 0, 1 << 20).repeat(1000))
        .unwrap();
    let mut halfway = site.connect("socket");
    halfway.0.write_all(&request(WRITE, 0, 0, 0, 4096)).unwrap();
    let mut babbler = site.connect("socket");
    babbler
        .0
        .write_all(&request(WRITE, 0, 0, 0, u32::MAX as usize))
        .unwrap();
    assert!(reply(&mut babbler.0).is_err());

    let mut client = site.connect("socket");
    for megabyte in 0..96 {
        assert_eq!(client.write(megabyte << 20, 1 << 20, 1), 0);
    }
    assert_eq!(client.read(0, 1 << 20), [(1, 1 << 20)]);
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.child.id())).unwrap();
    let peak = status
        .split("VmHWM:")
        .nth(1)
        .unwrap()
        .split_whitespace()
        .next()
        .unwrap();
    assert!(
        peak.parse::<u64>().unwrap() < 64 << 10,
        "{peak} KiB were resident"
    );
    assert_eq!(server.stop("TERM").0, Some(0));
}

#[test]
fn a_full_disk_fails_flushes_keeps_the_data_and_fails_the_exit() {
    let site = Site::new();
    // Past the limit on file size, a write fails as it does on a full disk.
    let script = format!("ulimit -f 64; exec \"$0\" {USUAL} --shutdown-timeout 0");
    let mut command = Command::new("sh");
    command
        .args(["-c", &script, BINARY])
        .current_dir(site.0.path());
    let server = Server::start(command);
    let mut client = site.connect("socket");
    assert_eq!(
        [
            client.write(0, 4096, 1),
            client.write(512 << 10, 4096, 2),
            client.flush()
        ],
        [0, 0, 28]
    );
    assert_eq!(client.read(512 << 10, 4096), [(2, 4096)]);
    assert!(!site.run("ctl socket.ctl plug-out").status.success());
    let (code, log) = server.stop("TERM");
    assert!(
        code == Some(1) && log.contains("4096 bytes were never written"),
        "{log}"
    );
    assert_eq!(site.image()[0], 1);
}

#[test]
fn the_upstream_backend_does_every_request() {
    let site = Site::new();
    let _server = site.serve(USUAL);
    let uri = format!("nbd+unix:///?socket={}", site.path("socket").display());
    crate::backends::exercise(Upstream::connect(&uri).unwrap());
}

#[test]
fn nothing_is_lost_when_the_upstream_dies_hangs_and_returns() {
    let site = Site::new();
    // The upstream is a write-back cache, so killing it loses whatever was not made durable.
    let upstream = site.serve(USUAL);
    let args = "--upstream nbd+unix:///?socket=socket --upstream-timeout 2 --total-size 64K";
    let server = site.serve(&format!("{args} --write-policy writeback --unix front"));
    let mut client = site.connect("front");
    // Eight times the pool, so most of it has left the cache with no flush from the client.
    for piece in 0..32 {
        eventually(|| client.write(piece << 14, 1 << 14, 1) == 0);
    }
    eventually(|| client.write(0, 4096, 2) == 0);
    drop(upstream);
    client.write(0, 4096, 2);
    assert_eq!(client.flush(), 5);
    assert_eq!(client.call(&request(READ, 0, 0, 900 << 10, 4096)), 5);

    let upstream = site.serve(USUAL);
    eventually(|| client.flush() == 0);
    upstream.signal("STOP");
    eventually(|| client.flush() == 5);
    assert_eq!(client.write(4096, 4096, 3), 0);
    upstream.signal("CONT");
    eventually(|| client.flush() == 0);
    drop((upstream, server));
    assert_eq!(
        runs(&site.image()),
        [(2, 4096), (3, 4096), (1, SIZE / 2 - 8192), (0, SIZE / 2)]
    );
}

#[test]
fn no_new_connection_is_made_while_the_upstream_could_still_apply_a_write() {
    let site = Site::new();
    let listener = std::os::unix::net::UnixListener::bind(site.path("stalled")).unwrap();
    let uri = format!("nbd+unix:///?socket={}", site.path("stalled").display());
    let timeout = Duration::from_secs(2);
    let connecting = thread::spawn(move || Upstream::connect_with_timeout(&uri, timeout));
    // A server that negotiates, and then neither replies nor hangs up.
    let mut stalled = listener.accept().unwrap().0;
    let export = [&(SIZE as u64).to_be_bytes()[..], &[0; 126]].concat();
    stalled.write_all(b"NBDMAGICIHAVEOPT\0\0").unwrap();
    stalled.write_all(&export).unwrap();
    let upstream = connecting.join().unwrap().unwrap();
    let cache = xcached::BlockCache::new(upstream, 1 << 20).unwrap();
    listener.set_nonblocking(true).unwrap();
    assert!(cache.write("0", 0, &[1; 4096]).is_err());
    assert!(listener.accept().is_err());

    drop(stalled);
    eventually(|| cache.write("0", 0, &[2; 4096]).is_err() && listener.accept().is_ok());
}

const SECTOR: usize = 512;
const SECTORS: usize = SIZE / SECTOR;

/// For each sector, the last version sent, the last acknowledged, and the last promised to be safe.
#[derive(Clone, Copy, Default)]
struct Versions {
    sent: u64,
    acknowledged: u64,
    safe: u64,
}

fn stamp(sector: usize, version: u64) -> Vec<u8> {
    let word = if version == 0 {
        0
    } else {
        version << 16 | sector as u64
    };
    word.to_le_bytes().repeat(SECTOR / 8)
}

/// Sends batches of writes and flushes to its own `sectors`, from `first` on, until the server dies.
fn load(
    stream: &mut UnixStream,
    (first, sectors): (usize, &mut [Versions]),
    write_through: bool,
    random: &mut fastrand::Rng,
    batches: &AtomicU64,
) -> io::Result<()> {
    loop {
        // One write in each eighth, as requests in flight together may be reordered.
        let (lane, before) = (sectors.len() / 8, sectors.to_vec());
        let mut batch = Vec::new();
        for start in (0..sectors.len()).step_by(lane) {
            let from = start + random.usize(..lane);
            let range = from..(from + random.usize(1..=40)).min(start + lane);
            let mut data = Vec::new();
            for sector in range.clone() {
                sectors[sector].sent += 1;
                data.extend(stamp(first + sector, sectors[sector].sent));
            }
            let fua = random.u8(..24) == 0;
            let offset = ((first + from) * SECTOR) as u64;
            stream.write_all(&write(u16::from(fua), batch.len() as u64, offset, &data))?;
            batch.push(Some((range, fua)));
        }
        if random.u8(..4) == 0 {
            stream.write_all(&request(FLUSH, 0, batch.len() as u64, 0, 0))?;
            batch.push(None);
        }
        for _ in 0..batch.len() {
            let (cookie, error) = reply(stream)?;
            assert_eq!(error, 0);
            match batch[cookie as usize].clone() {
                Some((range, fua)) => sectors[range].iter_mut().for_each(|sector| {
                    sector.acknowledged = sector.sent;
                    sector.safe = if fua || write_through {
                        sector.sent
                    } else {
                        sector.safe
                    };
                }),
                None => sectors
                    .iter_mut()
                    .zip(&before)
                    .for_each(|(sector, before)| {
                        sector.safe = sector.safe.max(before.acknowledged);
                    }),
            }
        }
        batches.fetch_add(1, Relaxed);
    }
}

#[test]
fn fifty_kills_under_load_lose_no_write_that_was_promised() {
    let site = Site::new();
    let random = &mut fastrand::Rng::with_seed(5);
    let mut versions = vec![Versions::default(); SECTORS];
    let mut unpromised_losses = 0;
    for round in 0..50 {
        let write_through = round % 5 == 4;
        let policy = if write_through {
            "writethrough"
        } else {
            "writeback"
        };
        let pool = ["64K", "512K", "2M"][round % 3];
        let server = site.serve(&format!(
            "--file image --total-size {pool} --write-policy {policy} --object-size 64K --max-objects {} --unix socket",
            [4, 64][round % 2]
        ));
        let batches = &AtomicU64::new(0);
        thread::scope(|scope| {
            let halves = versions.chunks_mut(SECTORS / 2).enumerate();
            let start = |(half, sectors)| {
                let (mut client, mut random) = (site.connect("socket"), random.fork());
                let share = (half * SECTORS / 2, sectors);
                scope.spawn(move || load(&mut client.0, share, write_through, &mut random, batches))
            };
            let clients: Vec<_> = halves.map(start).collect();
            let enough = random.u64(1..12);
            eventually(|| {
                batches.load(Relaxed) >= enough || clients.iter().any(|c| c.is_finished())
            });
            thread::sleep(Duration::from_micros(random.u64(..3000)));
            drop(server);
        });
        for (sector, (stored, known)) in site.image().chunks(SECTOR).zip(&mut versions).enumerate()
        {
            let version = u64::from_le_bytes(stored[..8].try_into().unwrap()) >> 16;
            assert!(
                stored == stamp(sector, version),
                "round {round}: junk in sector {sector}"
            );
            let (safe, sent) = (known.safe, known.sent);
            assert!(
                (safe..=sent).contains(&version),
                "round {round}: sector {sector} has {version}, not {safe} to {sent}"
            );
            unpromised_losses += u64::from(version < known.acknowledged);
            (known.safe, known.acknowledged) = (version, version);
        }
    }
    assert!(
        unpromised_losses > 0,
        "no kill caught the cache with dirty data"
    );
}
