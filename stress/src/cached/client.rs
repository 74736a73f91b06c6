//! One thread's random requests, a fixed number of them in flight.

use std::hint::black_box;
use std::iter::repeat_with;
use std::sync::Mutex;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Instant;

use memmap2::MmapMut;
use xcached::backend::{Backend, Io, IoKind};
use xcached::{BlockCache, Request};

use super::Op;
use super::data::{Disk, FILLING, OBJECT, PAGE, stamp};
use crate::measure::Latency;
use crate::{Error, Result};

/// Requests in a batch, when none of them has to wait.
const BATCH: u64 = 32;

/// What requests are made of.
pub(super) enum Target<'a> {
    Cache(&'a BlockCache),
    Backend,
    /// A plain array, in at least as many parts as there are threads. A thread takes any free part
    /// for each batch, so all use all of the memory, as they do a cache's, with no lock for a request.
    Copy(&'a [Mutex<Part>]),
}

pub(super) struct Part {
    pub(super) bytes: MmapMut,
    /// Where it starts in the array.
    pub(super) start: usize,
}

#[derive(Clone, Copy)]
pub(super) struct Load {
    pub(super) op: Op,
    pub(super) size: usize,
    pub(super) depth: usize,
    /// One request in this many, a power of two, is timed. A hit is too short to time them all.
    pub(super) sampling: u64,
}

struct Completion {
    result: Result<()>,
    buffer: Vec<u8>,
    offset: usize,
    times: Option<(Instant, Instant)>,
}

pub(super) struct Client<'a> {
    disk: &'a Disk,
    target: Target<'a>,
    load: Load,
    random: fastrand::Rng,
    requests: u64,
    spare: Vec<Vec<u8>>,
    channel: (Sender<Completion>, Receiver<Completion>),
    /// A bit for each block that it has written.
    written: Vec<u64>,
    pub(super) latency: Latency,
    error: Option<Error>,
}

impl<'a> Client<'a> {
    pub(super) fn new(disk: &'a Disk, target: Target<'a>, load: Load, thread: usize) -> Self {
        Self {
            disk,
            target,
            load,
            random: fastrand::Rng::with_seed(u64::from(disk.run) << 32 | thread as u64),
            requests: 0,
            spare: vec![vec![FILLING; load.size]; load.depth],
            channel: mpsc::channel(),
            written: vec![0; (disk.size() / load.size).div_ceil(64)],
            latency: Latency::new(),
            error: None,
        }
    }

    /// Makes requests until some have completed, and returns their number; 0 after an error.
    pub(super) fn batch(&mut self) -> u64 {
        let mut part = match self.target {
            Target::Copy(parts) => repeat_with(|| self.random.usize(..parts.len()))
                .find_map(|index| parts[index].try_lock().ok()),
            _ => None,
        };
        let mut completed = 0;
        while completed < BATCH && self.error.is_none() {
            if !self.spare.is_empty() {
                completed += u64::from(self.request(part.as_deref_mut()));
                continue;
            }
            let completion = match self.channel.1.try_recv() {
                Ok(completion) => completion,
                Err(_) if completed > 0 => break,
                Err(_) => self.channel.1.recv().expect("we have a sender"),
            };
            self.absorb(completion);
            completed += 1;
        }
        if self.error.is_some() { 0 } else { completed }
    }

    /// Makes one request, and says whether it has completed already.
    #[inline]
    fn request(&mut self, part: Option<&mut Part>) -> bool {
        let Load {
            op, size, sampling, ..
        } = self.load;
        let (first, bytes) = match &part {
            Some(part) => (part.start, part.bytes.len()),
            None => (0, self.disk.size()),
        };
        self.requests += 1;
        let block = self.random.usize(..bytes >> size.ilog2());
        let offset = first + block * size;
        let (name, within) = (&self.disk.names[offset / OBJECT], (offset % OBJECT) as u64);
        let buffer = self.spare.last_mut().expect("the caller has looked");
        if op == Op::Write {
            stamp(buffer, offset, self.disk.run);
            self.written[block / 64] |= 1 << (block % 64);
        }
        let start = (self.requests & (sampling - 1) == 0).then(Instant::now);
        let served = match (&self.target, part, op) {
            (Target::Cache(cache), _, Op::Read) => cache.try_read(name, within, buffer),
            (Target::Cache(cache), _, Op::Write) => cache.try_write(name, within, buffer),
            (_, Some(part), Op::Read) => {
                buffer.copy_from_slice(&part.bytes[block * size..][..size]);
                black_box(&mut *buffer);
                true
            }
            (_, Some(part), Op::Write) => {
                part.bytes[block * size..][..size].copy_from_slice(buffer);
                true
            }
            (_, None, _) => false,
        };
        if !served {
            self.submit(offset, start);
            return false;
        }
        if let Some(start) = start {
            self.latency.record(start.elapsed());
        }
        if op == Op::Read
            && let Err(error) = self.disk.check(buffer, offset)
        {
            self.error = Some(error);
        }
        true
    }

    fn submit(&mut self, offset: usize, start: Option<Instant>) {
        let (name, within) = (&self.disk.names[offset / OBJECT], (offset % OBJECT) as u64);
        let mut buffer = self.spare.pop().expect("the caller has looked");
        let sender = self.channel.0.clone();
        let done = move |result, buffer| {
            let times = start.map(|start| (start, Instant::now()));
            // The client waits for all its requests, unless it has panicked.
            let _ = sender.send(Completion {
                result,
                buffer,
                offset,
                times,
            });
        };
        let reads = self.load.op == Op::Read;
        if let Target::Cache(cache) = self.target {
            let request = if reads { Request::read } else { Request::write };
            cache.submit(request(name, within, buffer), move |reply| {
                done(reply.result.map(drop).map_err(Error::other), reply.buffer);
            });
        } else {
            if reads {
                buffer.fill(0);
            }
            let kind = if reads { IoKind::Read } else { IoKind::Write };
            let io = Io::new(kind, name.clone(), OBJECT as u64)
                .with_offset(within)
                .with_buffer(buffer);
            let io = io.on_completion(move |result, buffer| {
                done(result.map(drop).map_err(Error::other), buffer);
            });
            self.disk.store.submit(io);
        }
    }

    fn absorb(
        &mut self,
        Completion {
            result,
            buffer,
            offset,
            times,
        }: Completion,
    ) {
        if let Some((start, end)) = times {
            self.latency.record(end - start);
        }
        let result = result.and_then(|()| match self.load.op {
            Op::Read => self.disk.check(&buffer, offset),
            Op::Write => Ok(()),
        });
        self.error = self.error.take().or(result.err());
        self.spare.push(buffer);
    }

    /// Waits for the requests in flight, and returns the pages that were written to the disk.
    pub(super) fn finish(&mut self) -> Result<Vec<usize>> {
        while self.spare.len() < self.load.depth {
            self.absorb(self.channel.1.recv().expect("we have a sender"));
        }
        if let Some(error) = self.error.take() {
            return Err(error);
        }
        let written = |page: &usize| {
            let block = page * PAGE / self.load.size;
            !matches!(self.target, Target::Copy(..))
                && self.written[block / 64] >> (block % 64) & 1 == 1
        };
        Ok((0..self.disk.size() / PAGE).filter(written).collect())
    }
}
