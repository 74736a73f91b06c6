//! The server's side of NBD, on plain bytes.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use xcached::backend::{Faults, Faulty, Memory};
use xcached::nbd::{self, Export};
use xcached::state::RequestState;
use xcached::{BlockCache, WritePolicy};

use crate::client::*;
use crate::common::{BUCKET, at, mock::Mock, runs};
use crate::eventually;

const SIZE: u64 = 64 << 20;

fn export(faults: Faults) -> Export {
    let builder =
        BlockCache::builder(Faulty::new(Memory::new(), faults), at(16)).object_size(at(32));
    let cache = Arc::new(
        builder
            .write_policy(WritePolicy::WriteBack)
            .build()
            .unwrap(),
    );
    Export {
        cache,
        size: SIZE,
        name: "disk".into(),
    }
}

/// Whether negotiation reached transmission, and the type and data of each reply.
fn negotiate(options: &[Vec<u8>]) -> (io::Result<bool>, Vec<(u64, Vec<u8>)>) {
    let (input, mut output) = ([vec![0, 0, 0, 1], options.concat()].concat(), Vec::new());
    let result = nbd::negotiate(&mut &input[..], &mut output, &export(Faults::new()));
    let output = &mut output.strip_prefix(b"NBDMAGICIHAVEOPT\0\x03").unwrap();
    let mut replies = Vec::new();
    while number(output, 8).is_ok_and(|magic| magic == 0x0003_e889_0455_65a9) {
        let [_, kind, len] = [(); 3].map(|()| number(output, 4).unwrap());
        replies.push((kind, bytes(output, len as usize).unwrap()));
    }
    (result, replies)
}

/// The error and data of each cookie's reply.
type Replies = BTreeMap<u64, (u64, Vec<u8>)>;

/// A cookie of 1,000 or more is the length of a read.
fn transmit(export: &Export, requests: &[Vec<u8>]) -> (io::Result<()>, Replies) {
    let mut output = Vec::new();
    let result = nbd::transmit(&requests.concat()[..], &mut output, export);
    let (output, mut replies) = (&mut &output[..], BTreeMap::new());
    while !output.is_empty() {
        let (cookie, error) = reply(output).unwrap();
        let data = bytes(
            output,
            if cookie >= 1000 && error == 0 {
                cookie as usize
            } else {
                0
            },
        );
        assert!(
            replies.insert(cookie, (error, data.unwrap())).is_none(),
            "two replies"
        );
    }
    (result, replies)
}

fn read(export: &Export, offset: u64, len: usize) -> Vec<(u8, usize)> {
    let (result, replies) = transmit(export, &[request(READ, 0, len as u64, offset, len)]);
    result.unwrap();
    runs(&replies[&(len as u64)].1)
}

#[test]
fn options_are_answered_until_one_chooses_the_export() {
    const ERROR: u64 = 1 << 31;
    let (result, replies) = negotiate(&[
        option(8, b""),
        option(3, b"x"),
        option(7, b"\0\0\0\x05other\0\0"),
        option(7, b"\xff\xff\xff\xff\0\0"),
        option(6, b"\0\0\0\0\0\x02\0\x01"),
        option(99, &[0; 100_000]),
        option(3, b""),
        option(7, b"\0\0\0\x04disk\0\0"),
    ]);
    assert!(result.unwrap());
    let kinds: Vec<_> = replies.iter().map(|reply| reply.0).collect();
    assert_eq!(kinds[..6], [1, 3, 6, 3, 3, 9].map(|error| ERROR + error));
    assert_eq!(kinds[6..], [2, 1, 3, 3, 1]);
    assert_eq!(replies[6].1, b"\0\0\0\x04disk");
    assert_eq!(
        replies[8].1,
        [&[0, 0], &SIZE.to_be_bytes()[..], &[0x01, 0x6d]].concat()
    );
}

#[test]
fn negotiation_ends_on_an_abort_or_a_violation() {
    let (result, replies) = negotiate(&[option(2, b"")]);
    assert_eq!((result.unwrap(), replies), (false, vec![(1, vec![])]));
    let endless = [b"IHAVEOPT\0\0\0\x07\xff\xff\xff\xff".to_vec()];
    for bad in [
        &[option(1, b"other")][..],
        &[vec![b'x'; 16]],
        &endless,
        &vec![option(8, b""); 300],
    ] {
        assert_eq!(
            negotiate(bad).0.unwrap_err().kind(),
            io::ErrorKind::InvalidData
        );
    }
    let export = export(Faults::new());
    assert!(nbd::negotiate(&mut &b"\0\0\0\x04"[..], &mut Vec::new(), &export).is_err());

    let (input, mut output) = ([vec![0; 4], option(1, b"disk")].concat(), Vec::new());
    assert!(nbd::negotiate(&mut &input[..], &mut output, &export).unwrap());
    assert_eq!(output.len(), 18 + 10 + 124);
}

#[test]
fn requests_span_objects_and_buffers() {
    let export = &export(Faults::new().jitter(std::time::Duration::from_millis(1)));
    let all_succeed = |requests: &[Vec<u8>]| {
        let (result, replies) = transmit(export, requests);
        result.unwrap();
        assert!(replies.len() == requests.len() && replies.values().all(|reply| reply.0 == 0));
    };
    all_succeed(&[
        write(0, 1, 5, &vec![1; 900_000]),
        write(FUA, 2, SIZE - 3, &[2; 3]),
        write(0, 3, 0, &[]),
    ]);
    all_succeed(&[
        request(TRIM, 0, 1, 1000, 300_000),
        request(ZEROES, 3, 2, 400_000, 7),
        request(FLUSH, 0, 3, 0, 0),
    ]);
    let expected = [
        (0, 5),
        (1, 995),
        (0, 300_000),
        (1, 99_000),
        (0, 7),
        (1, 499_998),
        (0, 99_995),
    ];
    assert_eq!(read(export, 0, 1_000_000), expected);
    assert_eq!(read(export, SIZE - 1000, 1000), [(0, 997), (2, 3)]);
    // More hits than the reply buffer holds.
    all_succeed(
        &(4000..4200)
            .map(|len| request(READ, 0, len, SIZE - 8192, len as usize))
            .collect::<Vec<_>>(),
    );
}

#[test]
fn a_bad_request_gets_an_error_and_the_connection_carries_on() {
    let export = &export(Faults::new());
    let (result, replies) = transmit(
        export,
        &[
            request(READ, 0, 1, SIZE, 1),
            request(READ, 0, 2, u64::MAX, 2),
            request(READ, 0, 3, 0, (32 << 20) + 1),
            write(0, 4, SIZE - 1, &vec![1; 500_000]),
            write(0x80, 5, 0, &[1; 10]),
            request(TRIM, 0, 6, SIZE, 1),
            request(ZEROES, 0, 7, 1, u32::MAX as usize),
            request(77, 0, 8, 0, 0),
            request(FLUSH, 0, 9, 1, 0),
            write(0, 10, 1, &[9]),
            request(DISCONNECT, 0, 11, 0, 0),
            write(0, 12, 2, &[9]),
        ],
    );
    result.unwrap();
    let errors: Vec<_> = replies.values().map(|reply| reply.0).collect();
    assert_eq!(errors, [22, 22, 22, 28, 22, 22, 28, 22, 22, 0]);
    assert_eq!(read(export, 0, 1000), [(0, 1), (9, 1), (0, 998)]);
}

#[test]
fn a_broken_stream_is_closed_after_the_earlier_replies_and_changes_nothing() {
    let export = &export(Faults::new());
    let cut = |len| write(0, 2, 0, &vec![1; len])[..len].to_vec();
    for bad in [
        vec![0; 28],
        request(WRITE, 0, 2, 0, u32::MAX as usize),
        cut(4096),
        cut(900_000),
        cut(10),
    ] {
        let (result, replies) = transmit(export, &[request(FLUSH, 0, 1, 0, 0), bad]);
        assert!(result.is_err());
        assert_eq!(replies.into_keys().collect::<Vec<_>>(), [1]);
    }
    assert_eq!(read(export, 0, 900_000), [(0, 900_000)]);
}

#[test]
fn backend_failures_reach_the_client() {
    let full = &export(Faults::new().disk_full(true));
    let (_, replies) = transmit(
        full,
        &[
            write(0, 1, 0, &[1; 4096]),
            request(FLUSH, 0, 2, 0, 0),
            write(FUA, 3, 0, &[1]),
        ],
    );
    assert_eq!(
        replies.values().map(|reply| reply.0).collect::<Vec<_>>(),
        [0, 28, 28]
    );
    assert_eq!(read(full, 0, 4096), [(1, 4096)]);

    let (_, replies) = transmit(
        &export(Faults::new().errors(1.0)),
        &[request(READ, 0, 500_000, 0, 500_000)],
    );
    assert_eq!(replies[&500_000], (5, vec![]));
}

#[test]
fn a_flush_is_charged_for_the_objects_that_it_visits() {
    const OBJECTS: u64 = 1024;
    /// A connection's budget of 8 MiB, in tasks of 256 bytes.
    const MOST: u64 = 32 << 10;
    let mock = Mock::new();
    let builder = BlockCache::builder(mock.clone(), OBJECTS * at(1))
        .write_policy(WritePolicy::WriteBack)
        .object_size(at(1))
        .max_objects(OBJECTS as usize)
        .max_in_flight(1)
        .dirty_threshold(0);
    let export = &Export {
        cache: Arc::new(builder.build().unwrap()),
        size: OBJECTS * at(1),
        name: String::new(),
    };
    for name in (0..OBJECTS).map(|object| object.to_string()) {
        export.cache.write(&name, 0, &[1; BUCKET]).unwrap();
    }
    let flushes: Vec<_> = (0..100).map(|n| request(FLUSH, 0, n, 0, 0)).collect();
    let tasks = || export.cache.stats().count(RequestState::Writing);
    std::thread::scope(|scope| {
        let client = scope.spawn(|| transmit(export, &flushes));
        eventually(|| tasks() > MOST / 2);
        // A reader that has not been stopped by now keeps adding to them.
        let mut peak = 0;
        while std::mem::replace(&mut peak, tasks()) < peak {
            std::thread::sleep(std::time::Duration::from_millis(100));
        }
        mock.open();
        assert!(peak <= MOST, "{peak} tasks");
        let (result, replies) = client.join().unwrap();
        result.unwrap();
        assert!(replies.len() == 100 && replies.values().all(|reply| reply.0 == 0));
    });
}

#[test]
fn the_thread_that_sends_replies_has_ended_when_transmission_returns() {
    /// Slow to drop, so that a thread which is not waited for is found out.
    struct Witness(#[expect(dead_code, reason = "its count is what matters")] Arc<()>);
    impl Drop for Witness {
        fn drop(&mut self) {
            std::thread::sleep(std::time::Duration::from_millis(50));
        }
    }
    thread_local!(static WITNESS: std::cell::Cell<Option<Witness>> = const { std::cell::Cell::new(None) });
    struct Writer(Arc<()>);
    impl io::Write for Writer {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            if std::thread::current().name() == Some("xcached-reply") {
                WITNESS.set(Some(Witness(self.0.clone())));
            }
            Ok(bytes.len())
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    // The reader has left by the time the reply is ready.
    let export = export(Faults::new().delay(std::time::Duration::from_millis(20)));
    let alive = Arc::new(());
    nbd::transmit(
        &request(FLUSH, 0, 1, 0, 0)[..],
        Writer(alive.clone()),
        &export,
    )
    .unwrap();
    assert_eq!(Arc::strong_count(&alive), 1);
}
