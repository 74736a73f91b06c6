//! A backend whose requests wait until the test decides their fate. It keeps what has been synced
//! apart from the rest, and notes any two requests that the cache should not have had in flight.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;

use xcached::backend::{Backend, Io, IoKind};
use xsync::{Condvar, Mutex};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fate {
    Succeed,
    /// Fails with no effect.
    Fail,
    /// A read or write moves half its bytes. Anything else fails.
    Short,
    /// Takes effect and then fails. A delete is refused with no effect.
    FailLate,
    /// Is dropped with no answer.
    Vanish,
}

type Objects = BTreeMap<String, Vec<u8>>;

#[derive(Default)]
struct State {
    live: Objects,
    synced: Objects,
    waiting: Vec<Io>,
    /// Requests that have had their effect and not their answer.
    applied: Vec<(Io, Option<io::Result<u64>>)>,
    /// Requests succeed at once.
    open: bool,
    most_in_flight: usize,
    clashes: Vec<String>,
}

#[derive(Clone)]
pub struct Mock(Arc<(Mutex<State>, Condvar)>);

/// The bytes of each object that a request touches, and whether it changes them.
fn footprint(io: &Io) -> Vec<(&str, Range<u64>, bool)> {
    let (range, all) = (io.offset()..io.offset() + io.len(), 0..u64::MAX);
    match io.kind() {
        IoKind::Sync | IoKind::Size => vec![],
        IoKind::Read => vec![(io.name(), range, false)],
        IoKind::Delete => vec![(io.name(), all, true)],
        IoKind::Copy => vec![(io.name(), all.clone(), true), (io.source(), all, false)],
        _ => vec![(io.name(), range, true)],
    }
}

fn clash(a: &Io, b: &Io) -> bool {
    footprint(a).iter().any(|a| {
        let meets = |b: &(&str, Range<u64>, bool)| a.1.start < b.1.end && b.1.start < a.1.end;
        footprint(b)
            .iter()
            .any(|b| a.0 == b.0 && (a.2 || b.2) && meets(b))
    })
}

impl State {
    fn apply(&mut self, io: &mut Io, len: usize) -> io::Result<u64> {
        let (name, start) = (io.name().to_owned(), io.offset() as usize);
        match io.kind() {
            IoKind::Read => {
                io.data_mut()[..len].copy_from_slice(&slice(&self.live, &name, start, len))
            }
            IoKind::Write | IoKind::WriteZeros | IoKind::Trim => {
                let object = self.live.entry(name).or_default();
                object.resize(object.len().max(start + len), 0);
                match io.kind() {
                    IoKind::Write => object[start..start + len].copy_from_slice(&io.data()[..len]),
                    _ => object[start..start + len].fill(0),
                }
            }
            IoKind::Sync => self.synced = self.live.clone(),
            IoKind::Delete => drop(self.live.remove(&name)),
            IoKind::Copy => {
                let source = self.live.get(io.source()).ok_or(ErrorKind::NotFound)?;
                self.live.insert(name, source.clone());
            }
            IoKind::Size => return Ok(self.live.get(&name).map_or(0, Vec::len) as u64),
            other => panic!("{other:?} is unknown"),
        }
        Ok(len as u64)
    }

    fn decide(&mut self, io: &mut Io, fate: Fate) -> Option<io::Result<u64>> {
        let (len, failure) = (io.len() as usize, Err(ErrorKind::StorageFull.into()));
        match (fate, io.kind()) {
            (Fate::Succeed, _) => Some(self.apply(io, len)),
            (Fate::Short, IoKind::Read | IoKind::Write) => Some(self.apply(io, len / 2)),
            (Fate::FailLate, kind) if kind != IoKind::Delete => {
                Some(self.apply(io, len).and(failure))
            }
            (Fate::Vanish, _) => None,
            _ => Some(failure),
        }
    }
}

fn slice(objects: &Objects, name: &str, start: usize, len: usize) -> Vec<u8> {
    let stored = objects
        .get(name)
        .and_then(|object| object.get(start..))
        .unwrap_or_default();
    let mut bytes = stored[..len.min(stored.len())].to_vec();
    bytes.extend_from_slice(&vec![0; len - bytes.len()]);
    bytes
}

fn answer(io: Io, result: Option<io::Result<u64>>) {
    if let Some(result) = result {
        io.complete(result);
    }
}

impl Backend for Mock {
    fn submit(&self, mut io: Io) {
        let mut state = self.0.0.lock();
        let others = state
            .waiting
            .iter()
            .chain(state.applied.iter().map(|(io, _)| io));
        let clashes = others.filter(|other| clash(&io, other));
        let clashes: Vec<_> = clashes
            .map(|other| format!("{io:?} beside {other:?}"))
            .collect();
        state.clashes.extend(clashes);
        if state.open {
            let result = state.decide(&mut io, Fate::Succeed);
            drop(state);
            return answer(io, result);
        }
        state.waiting.push(io);
        state.most_in_flight = state
            .most_in_flight
            .max(state.waiting.len() + state.applied.len());
        drop(state);
        if !cfg!(loom) {
            self.0.1.notify_one();
        }
    }
}

impl Mock {
    pub fn new() -> Self {
        Self(Arc::new((Mutex::new(State::default()), Condvar::new())))
    }

    /// Gives the backend an object.
    pub fn put(&self, name: &str, bytes: Vec<u8>) {
        self.0.0.lock().live.insert(name.into(), bytes);
    }

    pub fn get(&self, name: &str) -> Option<Vec<u8>> {
        self.0.0.lock().live.get(name).cloned()
    }

    /// What a power cut would leave of a range.
    pub fn durable(&self, name: &str, start: usize, len: usize) -> Vec<u8> {
        slice(&self.0.0.lock().synced, name, start, len)
    }

    /// The waiting requests, oldest first, as `Write a 0..4096`.
    pub fn waiting(&self) -> Vec<String> {
        let describe = |io: &Io| {
            let what = format!("{:?} {}", io.kind(), io.name());
            match io.len() {
                0 => what.trim().into(),
                length => format!("{what} {}..{}", io.offset(), io.offset() + length),
            }
        };
        self.0.0.lock().waiting.iter().map(describe).collect()
    }

    /// Ends one of the waiting requests, if there is one at `index`.
    pub fn finish(&self, index: usize, fate: Fate) -> bool {
        let mut state = self.0.0.lock();
        if index >= state.waiting.len() {
            return false;
        }
        let mut io = state.waiting.remove(index);
        let result = state.decide(&mut io, fate);
        drop(state);
        answer(io, result);
        true
    }

    /// Lets requests succeed until none is waiting.
    pub fn drain(&self) {
        while self.finish(0, Fate::Succeed) {}
    }

    /// Lets every request succeed at once from now on.
    pub fn open(&self) {
        self.0.0.lock().open = true;
        if !cfg!(loom) {
            self.0.1.notify_all();
        }
        self.drain();
        while self.step(&mut fastrand::Rng::with_seed(0), 0.0) {}
    }

    /// Makes requests wait again.
    pub fn shut(&self) {
        self.0.0.lock().open = false;
    }

    /// Applies or answers a random request, failing this share of them. Says whether there was one.
    pub fn step(&self, random: &mut fastrand::Rng, faults: f64) -> bool {
        let mut state = self.0.0.lock();
        let (waiting, applied) = (state.waiting.len(), state.applied.len());
        let Some(index) = random.choice(0..waiting + applied) else {
            return false;
        };
        if index < waiting {
            let bad = [Fate::Fail, Fate::Short, Fate::FailLate, Fate::Vanish][random.usize(..4)];
            let fate = if random.f64() < faults {
                bad
            } else {
                Fate::Succeed
            };
            let mut io = state.waiting.remove(index);
            let result = state.decide(&mut io, fate);
            state.applied.push((io, result));
        } else {
            let (io, result) = state.applied.remove(index - waiting);
            drop(state);
            answer(io, result);
        }
        true
    }

    /// Blocks until a request is in flight, or the mock is open. Says whether it is still shut.
    pub fn wait_for_request(&self) -> bool {
        let mut state = self.0.0.lock();
        while !state.open && state.waiting.is_empty() && state.applied.is_empty() {
            state = self.0.1.wait(state);
        }
        !state.open
    }

    pub fn most_in_flight(&self) -> usize {
        self.0.0.lock().most_in_flight
    }

    pub fn assert_no_clash(&self) {
        assert_eq!(self.0.0.lock().clashes, [""; 0]);
    }
}
