//! What a client sends to `xcached`, on a small disk in memory.
#![no_main]

use std::io::{self, Read};
use std::sync::Arc;

use libfuzzer_sys::fuzz_target;
use xcached::backend::Memory;
use xcached::nbd::wire::{Command, SimpleReply, Take, command};
use xcached::nbd::{self, Export};
use xcached::{BlockCache, WritePolicy};

const OBJECT: usize = 16 << 10;
const SIZE: usize = 3 * OBJECT + 100;

/// Gives out its bytes a few at a time.
struct Trickle<'a>(&'a [u8], u64);

impl Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        Read::take(&mut self.0, self.1).read(buffer)
    }
}

/// The next whole request and its payload, or `None` where the server must stop.
fn next_request<'a>(input: &mut &'a [u8]) -> Option<(Command, &'a [u8])> {
    let request = Command::parse(input.split_off(..Command::SIZE)?).ok()?;
    let len = if request.kind == command::WRITE {
        request.len
    } else {
        0
    };
    let payload = input.split_off(..len as usize)?;
    (request.kind != command::DISCONNECT).then_some((request, payload))
}

fuzz_target!(|input: &[u8]| {
    let Some((&setup, input)) = input.split_first() else {
        return;
    };
    let store = Memory::new();
    let policy = [WritePolicy::WriteBack, WritePolicy::WriteThrough][usize::from(setup & 1)];
    let builder = BlockCache::builder(store.clone(), 3 << 12).write_policy(policy);
    let cache = builder
        .object_size(OBJECT as u64)
        .max_objects(2)
        .build()
        .unwrap();
    let export = Export {
        cache: Arc::new(cache),
        size: SIZE as u64,
        name: "disk".into(),
    };
    let mut reader = Trickle(input, 1 << (setup >> 4));
    if setup & 2 != 0
        && !matches!(
            nbd::negotiate(&mut reader, &mut io::sink(), &export),
            Ok(true)
        )
    {
        return;
    }

    // A cookie is only echoed, so each request can be given its own number as one.
    let (mut requests, mut stream) = (Vec::new(), Vec::new());
    let mut rest = reader.0;
    let mut tail = rest;
    while let Some((mut request, payload)) = next_request(&mut rest) {
        request.cookie = requests.len() as u64;
        stream.extend(request.to_bytes().iter().chain(payload));
        requests.push((request, payload));
        tail = rest;
    }
    stream.extend(tail);
    let mut output = Vec::new();
    let _ = nbd::transmit(Trickle(&stream, reader.1), &mut output, &export);

    let (mut output, mut replies) = (&output[..], vec![None; requests.len()]);
    while !output.is_empty() {
        let SimpleReply { error, cookie } = SimpleReply::read(&mut output).unwrap();
        let request = requests[cookie as usize].0;
        let len = if request.kind == command::READ && error == 0 {
            request.len
        } else {
            0
        };
        let reply = (error, output.vec(len as usize).unwrap());
        assert!(
            replies[cookie as usize].replace(reply).is_none(),
            "two replies"
        );
    }
    // The backend completes at once, so the requests took effect in order.
    let mut disk = vec![0; SIZE];
    for ((request, payload), reply) in requests.into_iter().zip(replies) {
        let (0, data) = reply.expect("a request has no reply") else {
            continue;
        };
        let part = &mut disk[request.offset as usize..][..request.len as usize];
        match request.kind {
            command::READ => assert!(data == part),
            command::WRITE => part.copy_from_slice(payload),
            _ => part.fill(0),
        }
    }
    export.cache.flush().unwrap();
    store.drop_unsynced();
    for (number, expected) in disk.chunks(OBJECT).enumerate() {
        let mut stored = store.contents(&number.to_string()).unwrap_or_default();
        stored.resize(expected.len(), 0);
        assert!(stored == expected);
    }
});
