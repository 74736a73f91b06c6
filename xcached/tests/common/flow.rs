//! Random requests on a tiny cache, recorded for the model.

use std::collections::HashSet;
use std::ops::Range;
// The record steers nothing, so a checker need not schedule around it.
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use fastrand::Rng;
use xcached::state::{AllocationState, ObjectState, Transition};
use xcached::{Error, Reply, Request, WritePolicy};

use super::history::{self, CELL, Effect, Event};
use super::mock::Mock;
use super::{BUCKET, Rig, at};

const NAMES: [&str; 4] = ["a", "b", "c", "d"];
const CELLS: usize = 4 * BUCKET / CELL;

pub struct Flow {
    pub rig: Rig,
    /// The share of backend requests that are to fail.
    pub faults: f64,
    objects: usize,
    max_in_flight: usize,
    record: Arc<Record>,
}

#[derive(Default)]
struct Record {
    clock: AtomicU64,
    unanswered: AtomicU64,
    events: Mutex<Vec<Event>>,
}

impl Record {
    fn now(&self) -> u64 {
        self.clock.fetch_add(1, SeqCst) + 1
    }

    fn add(&self, object: usize, cells: Range<usize>, start: u64, effect: Effect, succeeded: bool) {
        let event = Event {
            object,
            cells,
            time: start..self.now(),
            effect,
            succeeded,
        };
        self.events.lock().unwrap().push(event);
    }

    fn add_durable(&self, mock: &Mock, object: usize, start: u64) {
        let seen = history::cells(&mock.durable(NAMES[object], 0, CELLS * CELL));
        self.add(object, 0..CELLS, start, Effect::Durable(seen), true);
    }
}

impl Flow {
    /// A pool of a few buckets, with everything else drawn from `random`.
    pub fn new(random: &mut Rng) -> Self {
        let max_objects = random.usize(1..=3);
        let max_in_flight = random.usize(1..=max_objects);
        let write_through = random.u8(..4) == 0;
        let rig = Rig::new(random.usize(1..=6), |builder| {
            builder
                .write_policy(if write_through {
                    WritePolicy::WriteThrough
                } else {
                    WritePolicy::WriteBack
                })
                .object_size(at(4))
                .max_request_size(at(random.usize(1..=3)))
                .max_objects(max_objects)
                .max_in_flight(max_in_flight)
                .dirty_threshold([0, 25, 75][random.usize(..3)])
        });
        let (faults, objects) = (
            [0.0, 0.1, 0.4][random.usize(..3)],
            random.usize(1..=NAMES.len()),
        );
        Self {
            rig,
            faults,
            objects,
            max_in_flight,
            record: Arc::default(),
        }
    }

    pub fn unanswered(&self) -> u64 {
        self.record.unanswered.load(SeqCst)
    }

    /// Reads a random cell `times` times over, if it is cached, which earns this thread a lease.
    pub fn peek(&self, random: &mut Rng, times: usize) {
        let (object, cell) = (random.usize(..self.objects), random.usize(..CELLS));
        let (start, mut bytes) = (self.record.now(), [0xEE; CELL]);
        let offset = (cell * CELL) as u64;
        if (0..times).all(|_| self.rig.try_read(NAMES[object], offset, &mut bytes)) {
            let seen = Effect::Read(history::cells(&bytes));
            self.record.add(object, cell..cell + 1, start, seen, true);
        }
    }

    /// Submits a random request, and calls `then` after its reply.
    pub fn submit(&self, random: &mut Rng, then: impl FnOnce() + Send + 'static) {
        let (object, other) = (random.usize(..self.objects), random.usize(..self.objects));
        let (name, first) = (NAMES[object], random.usize(..CELLS));
        let mut cells = first..(first + random.usize(1..=5)).min(CELLS);
        let (offset, len) = ((first * CELL) as u64, cells.len() * CELL);
        let start = self.record.now();
        let byte = (start % 255) as u8 + 1;
        // The objects whose earlier changes must be durable by the time of the reply.
        let mut flushed = 0..0;
        let (request, effect) = match random.u8(..40) {
            0..12 => (
                Request::read(name, offset, vec![0xEE; len]),
                Some(Effect::Read(Vec::new())),
            ),
            12..26 => (
                Request::write(name, offset, vec![byte; len]),
                Some(Effect::Stored(byte)),
            ),
            26..28 => {
                flushed = object..object + 1;
                (
                    Request::write(name, offset, vec![byte; len]).durable(true),
                    Some(Effect::Stored(byte)),
                )
            }
            28 => (
                Request::write_zeros(name, offset, len as u64),
                Some(Effect::Stored(0)),
            ),
            29 => (
                Request::trim(name, offset, len as u64),
                Some(Effect::Stored(0)),
            ),
            30..32 => {
                cells = 0..CELLS;
                (Request::delete(name), Some(Effect::Stored(0)))
            }
            32..34 if other != object => {
                cells = 0..CELLS;
                (
                    Request::copy(NAMES[other], name),
                    Some(Effect::CopiedFrom(other)),
                )
            }
            32..35 => (Request::size(name), None),
            35..38 => {
                flushed = 0..self.objects;
                (Request::flush(), None)
            }
            _ => {
                flushed = object..object + 1;
                (Request::flush_object(name), None)
            }
        };
        let (record, mock, faults) = (self.record.clone(), self.rig.mock.clone(), self.faults);
        record.unanswered.fetch_add(1, SeqCst);
        self.rig
            .submit(request, move |Reply { result, buffer, .. }| {
                match effect {
                    Some(Effect::Read(_)) if result.is_err() => {}
                    Some(Effect::Read(_)) => {
                        record.add(
                            object,
                            cells,
                            start,
                            Effect::Read(history::cells(&buffer)),
                            true,
                        );
                    }
                    Some(effect) => record.add(object, cells, start, effect, result.is_ok()),
                    None => {}
                }
                match result {
                    Ok(_) => flushed.for_each(|object| record.add_durable(&mock, object, start)),
                    Err(Error::Backend(cause)) if cause.kind() == std::io::ErrorKind::NotFound => {}
                    Err(error) => assert!(faults > 0.0, "a healthy backend, and yet: {error}"),
                }
                record.unanswered.fetch_sub(1, SeqCst);
                then();
            });
    }

    /// With every request answered and the backend healed, checks the history, what reads return,
    /// what is durable, and that nothing has leaked. Adds the transitions taken to `reached`.
    pub fn finish(&self, reached: &Mutex<HashSet<Transition>>) {
        let Self { rig, record, .. } = self;
        assert_eq!(self.unanswered(), 0, "a request has no reply");
        rig.mock.open();
        let start = record.now();
        rig.flush().unwrap();
        for (object, name) in NAMES.iter().enumerate().take(self.objects) {
            record.add_durable(&rig.mock, object, start);
            // In pieces that fit any pool, so that they come from the cache if they are there.
            let mut bytes = vec![0; CELLS * CELL];
            for (bucket, piece) in bytes.chunks_mut(BUCKET).enumerate() {
                rig.read(name, at(bucket), piece).unwrap();
            }
            assert!(
                bytes == rig.mock.durable(name, 0, bytes.len()),
                "{name} differs from the backend"
            );
        }
        if let Err(problem) = history::check(&record.events.lock().unwrap()) {
            panic!("{problem}");
        }
        rig.mock.assert_no_clash();
        assert!(rig.mock.most_in_flight() <= self.max_in_flight);
        rig.plug_out().unwrap();
        rig.assert_at_rest();
        let stats = rig.stats();
        assert_eq!(stats.count(AllocationState::Claimed), 0);
        if xsync::MODEL {
            // Elsewhere the retry thread may still have an object in its hands.
            assert_eq!(
                stats.count(ObjectState::Ready) + stats.count(ObjectState::Invalidated),
                0
            );
        }
        let taken = stats.transitions().filter(|(_, times)| *times > 0);
        reached
            .lock()
            .unwrap()
            .extend(taken.map(|(transition, _)| transition));
    }
}

pub fn assert_all_reached(reached: &Mutex<HashSet<Transition>>) {
    let reached = reached.lock().unwrap();
    let missed: Vec<_> = Transition::all().filter(|t| !reached.contains(t)).collect();
    assert!(missed.is_empty(), "never taken: {missed:#?}");
}
