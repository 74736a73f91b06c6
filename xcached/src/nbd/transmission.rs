//! The server's side of transmission.
//!
//! The connection's own thread reads as many requests as have arrived, serves the hits straight
//! between its two buffers and the cache, and sends their replies in one write before it blocks.
//! Other requests are submitted, and come back through the [`Outbox`].

use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::ops::Range;
use std::panic::resume_unwind;
use std::sync::Arc;

use xsync::Mutex;

use super::outbox::{Answer, Outbox, Pending, REQUEST_COST};
use super::stream::write_all;
use super::wire::{Command, SimpleReply, Take, command, errno, flag};
use super::{Export, MAX_PAYLOAD, violation};
use crate::Request;

/// The size of each buffer, and a little less than the longest request served from them.
const BUFFER: usize = (256 << 10) + 4096;
/// What a flush is charged for each object with unwritten data, as it makes a task for each.
const TASK_COST: usize = 256;

/// Serves requests until the client disconnects, and returns when all have been answered.
///
/// # Errors
///
/// If the connection fails, or has to be closed because the client broke the protocol.
pub fn transmit(reader: impl Read, writer: impl Write + Send, export: &Export) -> io::Result<()> {
    let sender = Sender {
        writer: Mutex::new(Some(writer)),
        outbox: Arc::default(),
    };
    std::thread::scope(|scope| {
        let builder = std::thread::Builder::new().name("xcached-reply".into());
        let replier = builder.spawn_scoped(scope, || {
            while let Some(answers) = sender.outbox.next_batch() {
                // The reader finds out when it next sends.
                let _ = sender.send(&[], answers);
            }
        })?;
        let mut session = Session {
            export,
            sender: &sender,
            reader,
            input: vec![0; BUFFER].into(),
            unread: 0..0,
            output: vec![0; BUFFER].into(),
            staged: 0,
        };
        let result = session.run().and(session.send());
        drop(session);
        // The scope alone would wait for the closure, but not for the thread to end.
        replier.join().unwrap_or_else(|panic| resume_unwind(panic));
        result
    })
}

struct Sender<W> {
    /// `None` after a failed write, which may have cut a reply short.
    writer: Mutex<Option<W>>,
    outbox: Arc<Outbox>,
}

impl<W: Write> Sender<W> {
    fn send(&self, staged: &[u8], answers: Vec<Answer>) -> io::Result<()> {
        if staged.is_empty() && answers.is_empty() {
            return Ok(());
        }
        let mut slices = vec![IoSlice::new(staged)];
        for answer in &answers {
            slices.push(IoSlice::new(&answer.header));
            slices.extend(answer.data.iter().map(|piece| IoSlice::new(piece)));
        }
        let mut writer = self.writer.lock();
        let result = match &mut *writer {
            Some(writer) => write_all(writer, &mut slices),
            None => Err(ErrorKind::BrokenPipe.into()),
        };
        writer.take_if(|_| result.is_err());
        drop(writer);
        let cost = answers.into_iter().map(|answer| answer.cost).sum();
        if cost > 0 {
            self.outbox.refund(cost);
        }
        result
    }
}

/// The part of a request that falls in one object.
struct Piece {
    object: u64,
    offset: u64,
    len: usize,
}

impl Piece {
    /// The object's name, with no allocation.
    fn name<'a>(&self, digits: &'a mut [u8; 20]) -> &'a str {
        let (mut rest, mut start) = (self.object, digits.len());
        while rest > 0 || start == digits.len() {
            start -= 1;
            digits[start] = b'0' + (rest % 10) as u8;
            rest /= 10;
        }
        str::from_utf8(&digits[start..]).expect("digits are ASCII")
    }
}

struct Session<'a, R, W> {
    export: &'a Export,
    sender: &'a Sender<W>,
    reader: R,
    input: Box<[u8]>,
    unread: Range<usize>,
    output: Box<[u8]>,
    /// The bytes of `output` that hold whole replies.
    staged: usize,
}

impl<R, W> Drop for Session<'_, R, W> {
    fn drop(&mut self) {
        self.sender.outbox.close();
    }
}

/// The error that a request gets without being tried.
fn refusal(request: &Command, size: u64) -> Option<u32> {
    let (flags, past_end) = match request.kind {
        command::READ | command::TRIM | command::FLUSH => (flag::FUA, errno::INVAL),
        command::WRITE => (flag::FUA, errno::NOSPC),
        command::WRITE_ZEROES => (flag::FUA | flag::NO_HOLE, errno::NOSPC),
        _ => return Some(errno::INVAL),
    };
    let malformed = match request.kind {
        command::READ => request.len > MAX_PAYLOAD,
        command::FLUSH => request.offset != 0 || request.len != 0,
        _ => false,
    };
    if malformed || request.flags & !flags != 0 {
        return Some(errno::INVAL);
    }
    let end = request.offset.checked_add(request.len.into());
    end.is_none_or(|end| end > size).then_some(past_end)
}

impl<R: Read, W: Write> Session<'_, R, W> {
    fn run(&mut self) -> io::Result<()> {
        loop {
            match self.fill(Command::SIZE) {
                Err(error)
                    if error.kind() == ErrorKind::UnexpectedEof && self.unread.is_empty() =>
                {
                    return Ok(());
                }
                other => other?,
            }
            let request = Command::parse(&self.input[self.unread.clone()])?;
            self.unread.start += Command::SIZE;
            let has_payload = request.kind == command::WRITE;
            if request.kind == command::DISCONNECT {
                return Ok(());
            } else if has_payload && request.len > MAX_PAYLOAD {
                return Err(violation(format!(
                    "a write of {} bytes is too long",
                    request.len
                )));
            } else if let Some(error) = refusal(&request, self.export.size) {
                self.discard(if has_payload { request.len.into() } else { 0 })?;
                self.make_room(0)?;
                self.stage(&request, error, 0);
                continue;
            }
            match request.kind {
                command::READ => self.serve_read(&request)?,
                command::WRITE => self.serve_write(&request)?,
                command::FLUSH => {
                    let pending =
                        self.begin(&request, self.export.cache.unwritten_objects() * TASK_COST)?;
                    let done = move |reply| pending.record(reply, None);
                    self.export.cache.submit(Request::flush(), done);
                }
                _ => self.serve_zeros(&request)?,
            }
        }
    }

    /// Sends every reply that is ready, and leaves later ones to the writer thread.
    fn send(&mut self) -> io::Result<()> {
        let staged = &self.output[..std::mem::take(&mut self.staged)];
        self.sender
            .send(staged, self.sender.outbox.stop_collecting())
    }

    /// Runs `wait`, which may block, with no reply held back meanwhile.
    fn blocking<T>(&mut self, wait: impl FnOnce(&mut Self) -> io::Result<T>) -> io::Result<T> {
        self.send()?;
        let result = wait(self);
        self.sender.outbox.start_collecting();
        result
    }

    /// Reads until `len` bytes, which fit the buffer, are unread.
    fn fill(&mut self, len: usize) -> io::Result<()> {
        if self.unread.len() >= len {
            return Ok(());
        }
        self.input.copy_within(self.unread.clone(), 0);
        self.unread = 0..self.unread.len();
        self.blocking(|session| {
            while session.unread.end < len {
                match session
                    .reader
                    .read(&mut session.input[session.unread.end..])
                {
                    Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                    Ok(read) => session.unread.end += read,
                    Err(error) if error.kind() == ErrorKind::Interrupted => {}
                    Err(error) => return Err(error),
                }
            }
            Ok(())
        })
    }

    /// Takes up to `len` unread bytes.
    fn buffered(&mut self, len: usize) -> &[u8] {
        let start = self.unread.start;
        self.unread.start += len.min(self.unread.len());
        &self.input[start..self.unread.start]
    }

    fn discard(&mut self, len: u64) -> io::Result<()> {
        match len - self.buffered(len as usize).len() as u64 {
            0 => Ok(()),
            rest => self.blocking(|session| session.reader.discard(rest)),
        }
    }

    fn payload(&mut self, len: usize) -> io::Result<Vec<u8>> {
        let mut data = Vec::with_capacity(len);
        data.extend_from_slice(self.buffered(len));
        let have = data.len();
        if have < len {
            data.resize(len, 0);
            self.blocking(|session| session.reader.read_exact(&mut data[have..]))?;
        }
        Ok(data)
    }

    /// Makes room to stage a reply with `len` bytes of data.
    fn make_room(&mut self, len: usize) -> io::Result<()> {
        if self.staged + SimpleReply::SIZE + len > BUFFER {
            self.blocking(|_| Ok(()))?;
        }
        Ok(())
    }

    /// Stages a reply whose `len` bytes of data are in place.
    fn stage(&mut self, request: &Command, error: u32, len: usize) {
        let header = SimpleReply {
            error,
            cookie: request.cookie,
        }
        .to_bytes();
        self.output[self.staged..][..header.len()].copy_from_slice(&header);
        self.staged += header.len() + len;
    }

    fn reserve(&mut self, cost: usize) -> io::Result<()> {
        if !self.sender.outbox.reserve(cost, false) {
            self.blocking(|session| Ok(session.sender.outbox.reserve(cost, true)))?;
        }
        Ok(())
    }

    /// Starts a request that has `len` bytes of buffers.
    fn begin(&mut self, request: &Command, len: usize) -> io::Result<Arc<Pending>> {
        self.reserve(len + REQUEST_COST)?;
        Ok(Pending::new(
            &self.sender.outbox,
            request.cookie,
            len + REQUEST_COST,
        ))
    }

    fn pieces(&self, request: &Command) -> impl Iterator<Item = Piece> + use<R, W> {
        let object_size = self.export.cache.object_size();
        let (mut at, end) = (request.offset, request.offset + u64::from(request.len));
        std::iter::from_fn(move || {
            let (object, offset) = (at / object_size, at % object_size);
            let len = (end - at).min(object_size - offset);
            at += len;
            (len > 0).then_some(Piece {
                object,
                offset,
                len: len as usize,
            })
        })
    }

    /// The request's only piece, if it has one that fits the buffers.
    fn small(&self, request: &Command) -> Option<Piece> {
        let len = request.len as usize;
        let piece = self.pieces(request).next();
        piece.filter(|piece| piece.len == len && len + SimpleReply::SIZE <= BUFFER)
    }

    fn serve_read(&mut self, request: &Command) -> io::Result<()> {
        let (cache, digits) = (&self.export.cache, &mut [0; 20]);
        if let Some(piece) = self.small(request) {
            self.make_room(piece.len)?;
            let out = &mut self.output[self.staged + SimpleReply::SIZE..][..piece.len];
            if cache.try_read(piece.name(digits), piece.offset, out) {
                self.stage(request, 0, piece.len);
                return Ok(());
            }
        }
        let pending = self.begin(request, request.len as usize)?;
        for (place, piece) in self.pieces(request).enumerate() {
            let read = Request::read(piece.name(digits), piece.offset, vec![0; piece.len]);
            let pending = pending.clone();
            cache.submit(read, move |reply| pending.record(reply, Some(place)));
        }
        Ok(())
    }

    fn serve_write(&mut self, request: &Command) -> io::Result<()> {
        let (cache, digits) = (&self.export.cache, &mut [0; 20]);
        let durable = request.flags & flag::FUA != 0;
        if let Some(piece) = self.small(request) {
            self.fill(piece.len)?;
            self.make_room(0)?;
            let data = &self.input[self.unread.start..][..piece.len];
            if !durable && cache.try_write(piece.name(digits), piece.offset, data) {
                self.unread.start += piece.len;
                self.stage(request, 0, 0);
                return Ok(());
            }
        }
        // A write is read whole before any of it is applied or it can be answered, so one that is
        // cut off changes nothing and gets no reply.
        let cost = request.len as usize + REQUEST_COST;
        self.reserve(cost)?;
        let pieces = self
            .pieces(request)
            .map(|piece| Ok((self.payload(piece.len)?, piece)));
        let pieces: io::Result<Vec<_>> = pieces.collect();
        let pieces = pieces.inspect_err(|_| self.sender.outbox.refund(cost))?;
        let pending = Pending::new(&self.sender.outbox, request.cookie, cost);
        for (data, piece) in pieces {
            let write = Request::write(piece.name(digits), piece.offset, data).durable(durable);
            let pending = pending.clone();
            cache.submit(write, move |reply| pending.record(reply, None));
        }
        Ok(())
    }

    fn serve_zeros(&mut self, request: &Command) -> io::Result<()> {
        let (cache, digits) = (&self.export.cache, &mut [0; 20]);
        let pending = self.begin(request, 0)?;
        // It may cover a million objects, so each piece waits for a share of its own.
        for piece in self.pieces(request) {
            // If this fails the writer is gone, so the reply that `pending` leaves is never sent.
            self.reserve(REQUEST_COST)?;
            let (name, len) = (piece.name(digits), piece.len as u64);
            let zeros = match request.flags & flag::NO_HOLE {
                0 => Request::trim(name, piece.offset, len),
                _ => Request::write_zeros(name, piece.offset, len),
            };
            let (pending, outbox) = (pending.clone(), self.sender.outbox.clone());
            cache.submit(
                zeros.durable(request.flags & flag::FUA != 0),
                move |reply| {
                    pending.record(reply, None);
                    outbox.refund(REQUEST_COST);
                },
            );
        }
        Ok(())
    }
}
