//! A worker: one event loop, its connections, and its line to the threads that may block.

use std::io::{self, ErrorKind};
use std::time::Duration;

use mio::net::TcpStream;
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token, Waker};
use xsync::atomic::Ordering::Relaxed;
use xsync::{Arc, Mutex, thread};

use super::connection::{Connection, Turn};
use super::report::Counters;
use super::ring::Ring;
use super::{Server, commands};
use crate::buffer::Buffer;
use crate::tier::DiskRead;

const MAIL: Token = Token(usize::MAX);
const RING: Token = Token(usize::MAX - 1);

/// One key of a retrieval whose item is on the device.
pub(super) struct Fetch {
    pub(super) connection: usize,
    /// Its place among the connection's replies.
    pub(super) ticket: u64,
    /// Its place among the connection's lookups.
    pub(super) lookup: u64,
    pub(super) key: Box<[u8]>,
    pub(super) with_cas: bool,
    pub(super) touch: Option<Duration>,
    pub(super) read: DiskRead,
}

pub(super) enum Message {
    Connection(TcpStream),
    Fetched(Fetch, io::Result<Buffer>),
    /// The reply of a command that a helper ran for a connection.
    Helped(usize, Vec<u8>),
}

pub(super) struct Mailbox {
    messages: Mutex<Vec<Message>>,
    waker: Waker,
}

impl Mailbox {
    pub(super) fn send(&self, message: Message) {
        let mut messages = self.messages.lock();
        messages.push(message);
        // The worker takes them all at once, so only the first needs to wake it.
        let first = messages.len() == 1;
        drop(messages);
        if first {
            self.waker.wake().expect("a worker can be woken");
        }
    }
}

/// What a connection needs from its worker.
pub(super) struct Context {
    pub(super) server: Arc<Server>,
    number: usize,
    mailbox: Arc<Mailbox>,
    ring: Option<Ring>,
}

impl Context {
    pub(super) fn counters(&self) -> &Counters {
        &self.server.counters[self.number]
    }

    /// Starts a read, which comes back through [`Connection::fetched`].
    pub(super) fn fetch(&mut self, fetch: Fetch) {
        if let Some(ring) = &mut self.ring {
            return ring.push(fetch);
        }
        let (server, mailbox) = (self.server.clone(), self.mailbox.clone());
        let readers = self
            .server
            .readers
            .as_ref()
            .expect("without rings there are readers");
        readers.run(move || {
            let device = &server.cache.tier.device;
            let result = Buffer::new(fetch.read.len, device.alignment())
                .map_err(|_| ErrorKind::OutOfMemory.into())
                .and_then(|mut buffer| {
                    device.read(&mut buffer, fetch.read.offset).map(|()| buffer)
                });
            mailbox.send(Message::Fetched(fetch, result));
        });
    }

    /// Has a helper run `job`, whose reply comes back through [`Connection::helped`].
    pub(super) fn delegate(&self, connection: usize, job: commands::Job) {
        let (server, mailbox, number) = (self.server.clone(), self.mailbox.clone(), self.number);
        self.server.helpers.run(move || {
            let reply = job.run(&server, &server.counters[number]);
            mailbox.send(Message::Helped(connection, reply));
        });
    }
}

struct Worker {
    context: Context,
    poll: Poll,
    /// A connection keeps its index, even when its peer is gone, until all its reads and jobs are back.
    connections: Vec<Option<Connection>>,
    free: Vec<usize>,
    /// The connections that get a turn in this round.
    ready: Vec<usize>,
}

pub(super) fn start(
    server: &Arc<Server>,
    number: usize,
    ring: Option<Ring>,
) -> io::Result<Arc<Mailbox>> {
    let poll = Poll::new()?;
    let waker = Waker::new(poll.registry(), MAIL)?;
    let mailbox = Arc::new(Mailbox {
        messages: Mutex::default(),
        waker,
    });
    if let Some(ring) = &ring {
        poll.registry()
            .register(&mut SourceFd(&ring.descriptor()), RING, Interest::READABLE)?;
    }
    let worker = Worker {
        context: Context {
            server: server.clone(),
            number,
            mailbox: mailbox.clone(),
            ring,
        },
        poll,
        connections: Vec::new(),
        free: Vec::new(),
        ready: Vec::new(),
    };
    thread::Builder::new()
        .name("xslab-work".into())
        .spawn(move || worker.run())?;
    Ok(mailbox)
}

/// Waits for events. An interruption, which is how io_uring may report, is a wait with none.
pub(super) fn wait(
    poll: &mut Poll,
    events: &mut Events,
    timeout: Option<Duration>,
) -> io::Result<()> {
    match poll.poll(events, timeout) {
        Err(error) if error.kind() == ErrorKind::Interrupted => {
            events.clear();
            Ok(())
        }
        result => result,
    }
}

impl Worker {
    fn run(mut self) {
        let mut events = Events::with_capacity(256);
        let (mut messages, mut round) = (Vec::new(), Vec::new());
        let mut timeout = None;
        loop {
            wait(&mut self.poll, &mut events, timeout).expect("a worker can wait for events");
            for event in &events {
                let Token(index) = event.token();
                if event.token() == MAIL {
                    messages.append(&mut self.context.mailbox.messages.lock());
                } else if let Some(Some(connection)) = self.connections.get_mut(index) {
                    connection.notice(event);
                    connection.enqueue(&mut self.ready);
                }
            }
            if let Some(ring) = &mut self.context.ring {
                ring.reap(|fetch, result| messages.push(Message::Fetched(fetch, result)));
            }
            messages.drain(..).for_each(|message| self.receive(message));

            std::mem::swap(&mut round, &mut self.ready);
            round.drain(..).for_each(|index| self.take_turn(index));

            let stuck = self.context.ring.as_mut().is_some_and(|ring| {
                ring.submit(|fetch, result| messages.push(Message::Fetched(fetch, result)))
            });
            timeout = match self.ready.is_empty() && messages.is_empty() {
                true => stuck.then_some(Duration::from_millis(1)),
                false => Some(Duration::ZERO),
            };
        }
    }

    fn receive(&mut self, message: Message) {
        let index = match &message {
            Message::Connection(_) => self.free.pop().unwrap_or_else(|| {
                self.connections.push(None);
                self.connections.len() - 1
            }),
            Message::Fetched(fetch, _) => fetch.connection,
            Message::Helped(index, _) => *index,
        };
        let slot = &mut self.connections[index];
        match (message, &mut *slot) {
            (Message::Connection(stream), _) => {
                let parser = commands::parser(&self.context.server);
                *slot = Some(Connection::new(stream, index, parser, self.poll.registry()));
            }
            (Message::Fetched(fetch, result), Some(connection)) => {
                connection.fetched(&mut self.context, fetch, result);
            }
            (Message::Helped(_, reply), Some(connection)) => connection.helped(&reply),
            (_, None) => unreachable!("a connection outlives its reads and jobs"),
        }
        if let Some(connection) = slot {
            connection.enqueue(&mut self.ready);
        }
    }

    fn take_turn(&mut self, index: usize) {
        let Some(connection) = &mut self.connections[index] else {
            return;
        };
        match connection.turn(&mut self.context) {
            Turn::Wait => {}
            Turn::Again => connection.enqueue(&mut self.ready),
            Turn::Close => {
                // Counted first, so that a client that sees the close finds its place free.
                self.context.server.connections.fetch_sub(1, Relaxed);
                self.connections[index] = None;
                self.free.push(index);
            }
        }
    }
}
