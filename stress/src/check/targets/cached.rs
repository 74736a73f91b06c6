//! `BlockCache`: a pool of a few buckets before a backend that reorders and, in some rounds, fails.
//!
//! A key is a *block* of half a bucket, so that writes cover buckets in part. A block holds its
//! value over and over, or zeros if it has none. Each block is an exact register.

use std::ops::Range;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use fastrand::Rng;
use xcached::backend::{Faults, Faulty, Memory};
use xcached::state::{AllocationState, BucketState, RequestState, State};
use xcached::{BlockCache, Error, Request, WritePolicy};

use super::Target;
use crate::check::history::{Left, Register, Saw, Step};
use crate::check::probe::pause;
use crate::check::round::Choice::{Read, Write};
use crate::check::round::{Round, Subject, Worker};

const BLOCK: usize = 2048;
const BUCKET: u64 = 4096;
const BLOCKS_PER_OBJECT: u32 = 8;
const OBJECTS: [&str; 5] = ["a", "b", "c", "d", "e"];

struct Blocks {
    round: Arc<Round>,
    cache: BlockCache,
    backend: Arc<Faulty<Memory>>,
    faults: Faults,
    fails: bool,
}

pub fn targets() -> [Target; 2] {
    [
        ("cached/writethrough", WritePolicy::WriteThrough),
        ("cached/writeback", WritePolicy::WriteBack),
    ]
    .map(|(name, policy)| Target::new(name, move |round, rng| build(round, rng, policy)))
}

fn build(round: &Arc<Round>, rng: &mut Rng, policy: WritePolicy) -> Blocks {
    let jitter = Duration::from_micros([0, 0, 30][rng.usize(..3)]);
    let fails = rng.u32(..3) == 0;
    let share = if fails { 0.01 } else { 0.0 };
    let faults = Faults::new()
        .jitter(jitter)
        .errors(share)
        .short_transfers(share)
        .seed(rng.u64(..));
    let backend = Arc::new(Faulty::new(Memory::new(), faults));
    let objects = rng.usize(2..8);
    let builder = BlockCache::builder(
        Arc::clone(&backend),
        BUCKET * [2, 5, 12, 32][rng.usize(..4)],
    )
    .write_policy(policy)
    .object_size(u64::from(BLOCKS_PER_OBJECT) * BLOCK as u64)
    .max_request_size(BUCKET * rng.u64(1..4))
    .max_objects(objects)
    .max_in_flight(rng.usize(1..=objects))
    .dirty_threshold([0, 30, 75][rng.usize(..3)]);
    Blocks {
        round: Arc::clone(round),
        cache: builder.build().expect("the settings are valid"),
        backend,
        faults,
        fails,
    }
}

/// The object that a block is in, and where in it.
fn place(block: u32) -> (&'static str, u64) {
    (
        OBJECTS[(block / BLOCKS_PER_OBJECT) as usize],
        u64::from(block % BLOCKS_PER_OBJECT) * BLOCK as u64,
    )
}

fn encode(id: u64, blocks: usize) -> Vec<u8> {
    id.to_le_bytes().repeat(blocks * BLOCK / 8)
}

impl Blocks {
    fn decode(&self, block: &[u8]) -> Option<u64> {
        let id = block.first_chunk().map_or(0, |id| u64::from_le_bytes(*id));
        // A write that fails may tear a block, and then its first bytes stand for it.
        expect!(
            self.round,
            self.fails || block == encode(id, 1),
            "a block that starts with {id} is torn"
        );
        (id != 0).then_some(id)
    }

    fn succeeded<T>(&self, result: Result<T, Error>) -> bool {
        result
            .map_err(|error| {
                expect!(
                    self.round,
                    self.fails,
                    "an error from a sound backend: {error}"
                )
            })
            .is_ok()
    }

    fn read_steps(&self, first: u32, result: Result<Vec<u8>, Error>) -> Vec<(u32, Step)> {
        let bytes = result.clone().unwrap_or_default();
        self.succeeded(result);
        (first..)
            .zip(
                bytes
                    .chunks(BLOCK)
                    .map(|block| Step::read(self.decode(block))),
            )
            .collect()
    }

    fn change_steps<T>(
        &self,
        blocks: Range<u32>,
        to: Option<u64>,
        result: Result<T, Error>,
    ) -> Vec<(u32, Step)> {
        let left = if self.succeeded(result) {
            to.map_or(Left::Absent, Left::Value)
        } else {
            Left::Perhaps(to)
        };
        blocks
            .map(|block| (block, Step(Saw::Unknown, left)))
            .collect()
    }

    fn read_from(&self, name: &str, offset: u64, blocks: usize) -> Result<Vec<u8>, Error> {
        let mut bytes = vec![0xff; blocks * BLOCK];
        self.cache.read(name, offset, &mut bytes).map(|()| bytes)
    }

    /// Has a write and a read of the same blocks in flight together.
    fn write_and_read(&self, blocks: Range<u32>, new: u64, durable: bool) -> Vec<(u32, Step)> {
        let (name, offset) = place(blocks.start);
        let write = Request::write(name, offset, encode(new, blocks.len())).durable(durable);
        let read = Request::read(name, offset, vec![0xff; blocks.len() * BLOCK]);
        let replies = [write, read].map(|request| {
            let (sender, reply) = mpsc::channel();
            self.cache.submit(request, move |reply| {
                pause();
                let _ = sender.send(reply);
            });
            reply
        });
        let [written, read] =
            replies.map(|reply| reply.recv().expect("a request was dropped with no reply"));
        let read = self.read_steps(blocks.start, read.result.map(|_| read.buffer));
        [self.change_steps(blocks, Some(new), written.result), read].concat()
    }

    /// Reads a whole object by way of a copy that no other thread uses.
    fn copy_and_read(&self, first: u32, thread: usize) -> Vec<(u32, Step)> {
        let copy = format!("copy of thread {thread}");
        match self.cache.copy(place(first).0, &copy) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Vec::new(),
            copied => self.read_steps(
                first,
                copied.and_then(|()| self.read_from(&copy, 0, BLOCKS_PER_OBJECT as usize)),
            ),
        }
    }

    /// Calls `f` while the backend is sound and prompt.
    fn without_faults<R>(&self, f: impl FnOnce() -> R) -> R {
        self.backend.set_faults(Faults::new());
        let result = f();
        self.backend
            .set_faults(self.faults.seed(self.round.fresh()));
        result
    }

    /// Calls `f` until it succeeds, as it must once the failures in flight are over.
    fn persist<T>(&self, f: impl Fn() -> Result<T, Error>) -> T {
        let attempts = std::iter::repeat_with(f)
            .map(|result| result.map_err(|error| self.succeeded::<()>(Err(error))));
        self.without_faults(|| attempts.flatten().next().expect("the attempts never end"))
    }
}

impl Subject for Blocks {
    fn keys(&self) -> (u32, Register) {
        (BLOCKS_PER_OBJECT * OBJECTS.len() as u32, Register::Exact)
    }

    fn step(&self, worker: &mut Worker) {
        let (cache, thread, first, new) = (
            &self.cache,
            worker.thread,
            worker.key(),
            worker.round.fresh(),
        );
        let object =
            first - first % BLOCKS_PER_OBJECT..(first + 1).next_multiple_of(BLOCKS_PER_OBJECT);
        let blocks = first..object.end.min(first + worker.rng.u32(1..=5));
        let ((name, offset), len) = (place(first), blocks.len());
        match worker.choose() {
            Read(..97) => worker.call_on_many("read", || {
                self.read_steps(first, self.read_from(name, offset, len))
            }),
            Read(..99) => worker.call_aside("size", || _ = self.succeeded(cache.size(name))),
            Read(_) => {
                worker.call_on_many("copy and read", || self.copy_and_read(object.start, thread))
            }
            Write(..65) => worker.call_on_many("write", || {
                self.change_steps(
                    blocks,
                    Some(new),
                    cache.write(name, offset, &encode(new, len)),
                )
            }),
            Write(dice @ ..82) => {
                worker.call_on_many("submit", || self.write_and_read(blocks, new, dice % 4 == 0))
            }
            Write(dice @ ..88) => worker.call_on_many("trim or write_zeros", || {
                let zero = if dice % 2 == 0 {
                    Request::trim
                } else {
                    Request::write_zeros
                };
                self.change_steps(
                    blocks,
                    None,
                    cache
                        .submit_and_wait(zero(name, offset, (len * BLOCK) as u64))
                        .result,
                )
            }),
            Write(..91) => worker.call_on_many("delete", || {
                self.change_steps(object, None, cache.delete(name))
            }),
            Write(..96) => worker.call_aside("flush_object", || {
                _ = self.succeeded(cache.flush_object(name))
            }),
            Write(..99) => worker.call_aside("flush", || _ = self.succeeded(cache.flush())),
            Write(_) => worker.call_aside("plug_out and plug_in", || {
                self.succeeded(cache.plug_out());
                pause();
                cache.plug_in();
            }),
        }
    }

    fn read(&self, block: u32) -> Option<u64> {
        let (name, offset) = place(block);
        self.decode(&self.persist(|| self.read_from(name, offset, 1)))
    }

    /// After a flush and a power cut, the backend must hold what the cache serves.
    fn audit(&self, _: usize) {
        self.persist(|| self.cache.flush());
        self.backend.inner().drop_unsynced();
        for name in OBJECTS {
            let served = self.persist(|| self.read_from(name, 0, BLOCKS_PER_OBJECT as usize));
            let mut stored = self.backend.inner().contents(name).unwrap_or_default();
            stored.resize(served.len(), 0);
            expect!(
                self.round,
                stored == served,
                "object {name} lost flushed data in a power cut"
            );
        }
    }

    fn close(self: Box<Self>) {
        self.persist(|| self.cache.plug_out());
        // The thread that sent the last reply may not have counted its work yet.
        let busy: [State; 5] = [
            AllocationState::Claimed.into(),
            BucketState::Dirty.into(),
            RequestState::Accepted.into(),
            RequestState::Reading.into(),
            RequestState::Writing.into(),
        ];
        self.round
            .wait_until("buckets or requests were never given back", || {
                let stats = self.cache.stats();
                busy.iter().all(|&state| stats.count(state) == 0)
            });
    }
}
