//! `SlabCache`: a few tiny slabs on a device in memory, so that drains, evictions and promotions
//! never stop. In some rounds the device fails or flips bits.

use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fastrand::Rng;
use xslab::testing::{self, Device};
use xslab::{DrainMode, Error, Eviction, Outcome, Put, SlabCache};

use super::Target;
use crate::check::history::{Register, Saw, Step};
use crate::check::probe::{Keys, lock, pause};
use crate::check::round::Choice::{Read, Write};
use crate::check::round::{Round, Subject, Worker};

const SLAB: usize = 4096;

struct Memory {
    bytes: Mutex<Vec<u8>>,
    faulty: bool,
}

impl Memory {
    /// Lets `copy` at a range in two halves, as a device does not transfer it atomically.
    fn transfer(
        &self,
        offset: u64,
        len: usize,
        mut copy: impl FnMut(&mut [u8], usize),
    ) -> io::Result<()> {
        for (from, to) in [(0, len / 2), (len / 2, len)] {
            pause();
            if self.faulty && fastrand::u32(..40) == 0 {
                return Err(io::Error::other("an injected fault"));
            }
            copy(&mut lock(&self.bytes)[offset as usize..][from..to], from);
        }
        pause();
        Ok(())
    }
}

impl Device for Memory {
    fn size(&self) -> u64 {
        lock(&self.bytes).len() as u64
    }

    fn alignment(&self) -> usize {
        512
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.transfer(offset, buffer.len(), |stored, at| {
            buffer[at..][..stored.len()].copy_from_slice(stored)
        })?;
        if self.faulty && fastrand::u32(..20) == 0 {
            buffer[fastrand::usize(..buffer.len())] ^= 1;
        }
        Ok(())
    }

    fn write(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.transfer(offset, bytes.len(), |stored, at| {
            stored.copy_from_slice(&bytes[at..][..stored.len()])
        })
    }
}

struct Slabs {
    cache: SlabCache,
    keys: Keys,
    faulty: bool,
}

pub fn targets() -> [Target; 2] {
    [
        ("slab/async", DrainMode::Async),
        ("slab/blocking", DrainMode::Blocking),
    ]
    .map(|(name, drain)| Target::new(name, move |round, rng| build(round, rng, drain)))
}

fn build(round: &Arc<Round>, rng: &mut Rng, drain: DrainMode) -> Slabs {
    let builder = SlabCache::builder("")
        .slab_size(SLAB)
        .chunk_sizes([256, 1024])
        .memory(SLAB * rng.usize(2..10))
        .index_memory(48 * [20, 100, 2000][rng.usize(..3)])
        .drain(drain)
        .eviction([Eviction::LeastPopular, Eviction::Oldest][rng.usize(..2)])
        .promotion(rng.bool())
        .seed(rng.u64(..));
    let faulty = rng.u32(..3) == 0;
    let device = Memory {
        bytes: Mutex::new(vec![0; SLAB * rng.usize(1..40)]),
        faulty,
    };
    Slabs {
        cache: testing::build_on(builder, device).expect("the settings are valid"),
        keys: Keys::new(round, rng),
        faulty,
    }
}

/// The bytes of a value: its id, repeated a number of times that depends on it.
fn encode(id: u64) -> Vec<u8> {
    id.to_le_bytes().repeat(1 + (id * 37 % 110) as usize)
}

impl Slabs {
    fn decode(&self, bytes: &[u8]) -> u64 {
        let id = bytes.first_chunk().map_or(0, |id| u64::from_le_bytes(*id));
        expect!(
            self.keys.round,
            id < u64::MAX / 37 && bytes == encode(id),
            "a damaged value of {} bytes was returned",
            bytes.len()
        );
        id
    }

    /// A call may fail only if the device does, and has then changed nothing or forgotten its key.
    fn attempt(&self, call: impl FnOnce() -> Result<Step, Error>) -> Step {
        call().unwrap_or_else(|error| {
            expect!(
                self.keys.round,
                self.faulty,
                "an error from a sound device: {error}"
            );
            Step::NONE
        })
    }

    fn get(&self, key: u32) -> Result<Option<u64>, Error> {
        self.cache
            .read(key.to_le_bytes(), |bytes| self.decode(bytes))
    }

    fn put_if(&self, key: u32, new: u64, condition: Put, needs: Saw) -> Result<Step, Error> {
        Ok(
            match self.cache.put(key.to_le_bytes(), encode(new), condition)? {
                Outcome::Stored => Step::write(needs, new),
                outcome => Step::read(outcome == Outcome::Exists),
            },
        )
    }
}

impl Subject for Slabs {
    fn keys(&self) -> (u32, Register) {
        (self.keys.count, Register::Forgets)
    }

    fn step(&self, worker: &mut Worker) {
        let (cache, k, new) = (&self.cache, worker.key(), worker.round.fresh());
        let key = k.to_le_bytes();
        let put_if = |condition, needs| self.attempt(|| self.put_if(k, new, condition, needs));
        let update = |bytes: &mut Vec<u8>| {
            pause();
            self.decode(&std::mem::replace(bytes, encode(new)))
        };
        match worker.choose() {
            Read(..85) => worker.call("read", k, || self.attempt(|| self.get(k).map(Step::read))),
            Read(..93) => worker.call("contains_key", k, || Step::read(cache.contains_key(key))),
            Read(_) => worker.call("touch", k, || Step::read(cache.touch(key, Duration::MAX))),
            Write(..45) => worker.call("insert", k, || put_if(Put::new(), Saw::Unknown)),
            Write(..55) => worker.call("put if absent", k, || {
                put_if(Put::new().if_absent(), Saw::Absent)
            }),
            Write(..62) => worker.call("put if present", k, || {
                put_if(Put::new().if_present(), Saw::Present)
            }),
            Write(..72) => {
                if let Ok(Some(item)) = cache.get_item(key) {
                    let (unchanged, old) = (
                        Put::new().if_version(item.version),
                        self.decode(&item.value),
                    );
                    worker.call("put if unchanged", k, || put_if(unchanged, Saw::Value(old)));
                }
            }
            Write(..82) => worker.call("update", k, || {
                self.attempt(|| Ok(Step::update(cache.update(key, update)?, new)))
            }),
            Write(..94) => worker.call("remove", k, || Step::remove(cache.remove(key))),
            Write(..97) => worker.call_aside("a promotion", || testing::promote_oldest(cache)),
            Write(..99) => worker.call_aside("an eviction", || testing::evict_one(cache)),
            Write(_) => worker.clear(|| cache.clear()),
        }
    }

    fn read(&self, key: u32) -> Option<u64> {
        // A read that fails forgets its item, so this ends.
        std::iter::repeat_with(|| self.get(key))
            .find_map(Result::ok)
            .flatten()
    }

    fn audit(&self, present: usize) {
        testing::settle(&self.cache);
        testing::validate(&self.cache);
        // The background threads may have evicted more since the keys were counted.
        let (len, capacity) = (self.cache.len(), self.cache.capacity());
        expect!(
            self.keys.round,
            len <= present.min(capacity),
            "len is {len} of {capacity} with {present} keys present"
        );
    }
}
