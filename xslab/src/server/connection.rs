//! One client: its input, the order of its requests, and its limits.
//!
//! Retrievals run ahead of their reads from the device, so that those overlap. Any other command
//! waits until the reads before it are back, and nothing runs beside a command that is with a
//! helper. So a client sees its own requests take effect in order.

use std::io::{self, ErrorKind, Read, Write};
use std::time::Duration;

use mio::event::Event;
use mio::net::TcpStream;
use mio::{Interest, Registry, Token};

use super::commands::{self, Job};
use super::input::Input;
use super::replies::{Replies, push_value};
use super::report::Count;
use super::worker::{Context, Fetch};
use crate::buffer::Buffer;
use crate::protocol::{Parser, Request};
use crate::tier::{Finished, Lookup, Patience};

/// No request starts while this many bytes of replies are unsent.
pub(super) const MAX_BACKLOG: usize = 256 << 10;
/// The most reads from the device that one connection has under way.
const MAX_FETCHES: usize = 32;
/// The requests in a turn, after which the other connections have theirs.
const TURN: usize = 256;
/// How many requests a read from the socket counts as.
const READ_COST: usize = 32;

pub(super) enum Turn {
    /// An event or a message will say when there is more to do.
    Wait,
    Again,
    Close,
}

/// Why no further request can start.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Pause {
    Input,
    Backlog,
    Budget,
    /// For a read or a helper, or for good.
    Blocked,
}

pub(super) struct Connection {
    stream: TcpStream,
    index: usize,
    parser: Parser,
    input: Input,
    replies: Replies,
    lookups: u64,
    readable: bool,
    writable: bool,
    /// The peer has closed its side. No more events will come, so read until the end shows.
    hung_up: bool,
    /// No more requests will be served.
    finished: bool,
    /// No more replies can be sent.
    broken: bool,
    with_helper: bool,
    queued: bool,
}

impl Connection {
    pub(super) fn new(
        mut stream: TcpStream,
        index: usize,
        parser: Parser,
        registry: &Registry,
    ) -> Self {
        let interest = Interest::READABLE | Interest::WRITABLE;
        let registered = registry.register(&mut stream, Token(index), interest);
        let broken = registered.and_then(|()| stream.set_nodelay(true)).is_err();
        Self {
            stream,
            index,
            parser,
            input: Input::default(),
            replies: Replies::default(),
            lookups: 0,
            readable: false,
            writable: true,
            hung_up: false,
            finished: broken,
            broken,
            with_helper: false,
            queued: false,
        }
    }

    pub(super) fn notice(&mut self, event: &Event) {
        self.hung_up |= event.is_read_closed() || event.is_error();
        self.readable |= event.is_readable() || self.hung_up;
        self.writable |= event.is_writable() || event.is_write_closed() || event.is_error();
    }

    pub(super) fn enqueue(&mut self, ready: &mut Vec<usize>) {
        if !std::mem::replace(&mut self.queued, true) {
            ready.push(self.index);
        }
    }

    pub(super) fn turn(&mut self, context: &mut Context) -> Turn {
        self.queued = false;
        let mut budget = TURN;
        let pause = loop {
            match self.serve(context, &mut budget) {
                Pause::Input if self.readable => self.receive(context),
                pause => break pause,
            }
            budget = budget.saturating_sub(READ_COST);
        };
        self.send(context);
        let idle = self.replies.gaps() == 0 && !self.with_helper;
        match pause {
            _ if self.finished && idle && self.replies.backlog() == 0 => Turn::Close,
            Pause::Budget => Turn::Again,
            Pause::Backlog if self.replies.backlog() < MAX_BACKLOG => Turn::Again,
            Pause::Input => {
                self.input.shrink(self.parser.wanted());
                self.replies.shrink();
                Turn::Wait
            }
            _ => Turn::Wait,
        }
    }

    /// Runs requests from the input until something is in the way.
    fn serve(&mut self, context: &mut Context, budget: &mut usize) -> Pause {
        loop {
            if self.finished || self.with_helper || self.replies.gaps() == MAX_FETCHES {
                return Pause::Blocked;
            }
            if self.replies.backlog() >= MAX_BACKLOG {
                return Pause::Backlog;
            }
            if *budget == 0 {
                return Pause::Budget;
            }
            let before = self.parser;
            let step = self.parser.next(self.input.pending());
            let server = &*context.server;
            match step.request {
                None => {
                    self.input.consume(step.consumed);
                    return Pause::Input;
                }
                Some(Request::Get {
                    key,
                    with_cas,
                    touch,
                }) => {
                    server.flush.catch_up(server);
                    self.lookups += 1;
                    let touch = touch.map(commands::lifetime);
                    let out = self.replies.tail();
                    match server
                        .cache
                        .tier
                        .lookup(key, touch, |item| push_value(out, item, with_cas))
                    {
                        Lookup::Disk(read) => context.fetch(Fetch {
                            connection: self.index,
                            ticket: self.replies.reserve(read.len),
                            lookup: self.lookups,
                            key: key.into(),
                            with_cas,
                            touch,
                            read,
                        }),
                        lookup => count_get(context, touch, matches!(lookup, Lookup::Hit(()))),
                    }
                }
                Some(Request::End) => self.replies.tail().extend_from_slice(b"END\r\n"),
                Some(_) if self.replies.gaps() > 0 => {
                    self.parser = before;
                    return Pause::Blocked;
                }
                Some(request) => {
                    self.finished = matches!(request, Request::Quit | Request::Fatal(_));
                    let (counters, out) = (context.counters(), self.replies.tail());
                    if commands::run(
                        server,
                        counters,
                        request,
                        step.noreply,
                        Patience::GiveUp,
                        out,
                    )
                    .is_pending()
                    {
                        let bytes = self.input.pending()[..step.consumed].into();
                        context.delegate(
                            self.index,
                            Job {
                                parser: before,
                                bytes,
                            },
                        );
                        self.with_helper = true;
                    }
                }
            }
            self.input.consume(step.consumed);
            *budget -= 1;
        }
    }

    /// Takes what the device returned. An item that it has lost or damaged is a miss.
    pub(super) fn fetched(
        &mut self,
        context: &mut Context,
        fetch: Fetch,
        result: io::Result<Buffer>,
    ) {
        let tier = &context.server.cache.tier;
        let mut buffer = None;
        let bytes = result.map(|bytes| &**buffer.insert(bytes));
        let mut reply = |item: crate::chunk::View<'_>| {
            push_value(self.replies.gap(fetch.ticket), item, fetch.with_cas);
        };
        let hit = match tier.finish(&fetch.key, &fetch.read, bytes) {
            Ok(Finished::Hit(item)) => {
                reply(item);
                true
            }
            // After a later lookup, a second try could put a newer value before an older one.
            Ok(Finished::Gone) if fetch.lookup == self.lookups => {
                match tier.lookup(&fetch.key, fetch.touch, reply) {
                    Lookup::Hit(()) => true,
                    Lookup::Miss => false,
                    Lookup::Disk(read) => {
                        return context.fetch(Fetch { read, ..fetch });
                    }
                }
            }
            _ => false,
        };
        self.replies.fill(fetch.ticket);
        count_get(context, fetch.touch, hit);
    }

    pub(super) fn helped(&mut self, reply: &[u8]) {
        self.with_helper = false;
        self.replies.tail().extend_from_slice(reply);
    }

    /// Reads once from the socket.
    fn receive(&mut self, context: &Context) {
        match self.stream.read(self.input.room(self.parser.wanted())) {
            Ok(0) => self.finished = true,
            Ok(len) => {
                let full = self.input.fill(len);
                context.counters().add(Count::BytesRead, len as u64);
                // On Linux a short read has emptied the socket, and new data raises a new event.
                let emptied = cfg!(target_os = "linux") && !full;
                self.readable = self.hung_up || !emptied;
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => self.readable = false,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(_) => (self.finished, self.broken) = (true, true),
        }
    }

    fn send(&mut self, context: &Context) {
        while !self.replies.sendable().is_empty() && (self.writable || self.broken) {
            if self.broken {
                return self.replies.mark_sent(self.replies.sendable().len());
            }
            match self.stream.write(self.replies.sendable()) {
                Ok(len @ 1..) => {
                    self.replies.mark_sent(len);
                    context.counters().add(Count::BytesWritten, len as u64);
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => self.writable = false,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Ok(0) | Err(_) => (self.finished, self.broken) = (true, true),
            }
        }
    }
}

fn count_get(context: &Context, touch: Option<Duration>, hit: bool) {
    let counters = context.counters();
    counters.either(hit, Count::GetHits, Count::GetMisses);
    if touch.is_some() {
        counters.either(hit, Count::TouchHits, Count::TouchMisses);
    }
}
