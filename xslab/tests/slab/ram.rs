//! A device in memory that fails and stalls on request.
#![allow(dead_code, reason = "the models use less of it than the other tests")]

use std::io::{self, ErrorKind};
use std::sync::Arc;

use xslab::testing::{Device, build_on};
use xslab::{Builder, SlabCache};
use xsync::{Condvar, Mutex, MutexGuard};

pub const SLAB: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// A write stores half of its bytes, and fails.
    TornWrite,
    /// A write beyond the first slab fails for lack of space.
    DiskFull,
    /// A write reports success and stores nothing.
    LostWrite,
    FailedRead,
    ShortRead,
}

#[derive(Default)]
pub struct State {
    pub bytes: Vec<u8>,
    pub fault: Option<Fault>,
    pub hold_reads: bool,
    pub hold_writes: bool,
    /// The calls that have begun.
    pub reads: usize,
    pub writes: usize,
}

#[derive(Clone)]
pub struct Ram(Arc<(Mutex<State>, Condvar)>);

impl Ram {
    pub fn new(slabs: usize) -> Self {
        let state = State {
            bytes: vec![0; slabs * SLAB],
            ..State::default()
        };
        Self(Arc::new((Mutex::new(state), Condvar::new())))
    }

    /// A cache on this device, with slabs of 4 KiB, a small index, and no promotion unless
    /// `choose` asks for it.
    pub fn cache(&self, memory_slabs: usize, choose: impl FnOnce(Builder) -> Builder) -> SlabCache {
        let builder = SlabCache::builder("")
            .slab_size(SLAB)
            .memory(memory_slabs * SLAB)
            .index_memory(48 * if xsync::MODEL { 28 } else { 2000 })
            .promotion(false);
        build_on(choose(builder), self.clone()).unwrap()
    }

    pub fn with<R>(&self, change: impl FnOnce(&mut State) -> R) -> R {
        let result = change(&mut self.0.0.lock());
        self.0.1.notify_all();
        result
    }

    pub fn wait_until(&self, done: impl Fn(&State) -> bool) -> MutexGuard<'_, State> {
        let mut state = self.0.0.lock();
        while !done(&state) {
            state = self.0.1.wait(state);
        }
        state
    }

    fn check_alignment(&self, bytes: &[u8], offset: u64) {
        let all = bytes.as_ptr().addr() | bytes.len() | offset as usize;
        assert_eq!(all % self.alignment(), 0, "direct I/O would refuse this");
    }
}

impl Device for Ram {
    fn size(&self) -> u64 {
        self.with(|state| state.bytes.len() as u64)
    }

    fn alignment(&self) -> usize {
        512
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.check_alignment(buffer, offset);
        self.with(|state| state.reads += 1);
        let state = self.wait_until(|state| !state.hold_reads);
        let (len, result) = match state.fault {
            Some(Fault::FailedRead) => (0, Err(io::Error::other("bad sector"))),
            Some(Fault::ShortRead) => (buffer.len() / 2, Err(ErrorKind::UnexpectedEof.into())),
            _ => (buffer.len(), Ok(())),
        };
        buffer[..len].copy_from_slice(&state.bytes[offset as usize..][..len]);
        result
    }

    fn write(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.check_alignment(bytes, offset);
        self.with(|state| state.writes += 1);
        let mut state = self.wait_until(|state| !state.hold_writes);
        let (len, result) = match state.fault {
            Some(Fault::TornWrite) => (bytes.len() / 2, Err(io::Error::other("bad sector"))),
            Some(Fault::DiskFull) if offset > 0 => (0, Err(ErrorKind::StorageFull.into())),
            Some(Fault::LostWrite) => (0, Ok(())),
            _ => (bytes.len(), Ok(())),
        };
        state.bytes[offset as usize..][..len].copy_from_slice(&bytes[..len]);
        result
    }
}
