//! Every command but the retrievals.

use std::task::{Poll, ready};
use std::time::Duration;

use xsync::Mutex;
use xsync::atomic::AtomicU64;
use xsync::atomic::Ordering::Relaxed;

use super::Server;
use super::log::unix_time;
use super::replies::push_number;
use super::report::{self, Count, Counters};
use crate::item::{Condition, step_number};
use crate::protocol::{Parser, Request, Verb};
use crate::tier::{Lookup, Patience, Tier};
use crate::{Error, Outcome, Put};

/// A time above this is a Unix time, not a number of seconds from now.
const MONTH: i64 = 30 * 24 * 60 * 60;

const STORED: &str = "STORED\r\n";
const NOT_STORED: &str = "NOT_STORED\r\n";
const NOT_FOUND: &str = "NOT_FOUND\r\n";
const OK: &str = "OK\r\n";
const TOO_LARGE: &str = "CLIENT_ERROR object too large for cache\r\n";

pub(super) fn parser(server: &Server) -> Parser {
    Parser::new(server.cache.max_value_len(1))
}

/// How long from now an `exptime` is.
pub(super) fn lifetime(exptime: i64) -> Duration {
    match exptime {
        ..0 => Duration::ZERO,
        0 => Duration::MAX,
        1..=MONTH => Duration::from_secs(exptime as u64),
        _ => Duration::from_secs(exptime as u64).saturating_sub(unix_time()),
    }
}

/// A `flush_all` with a delay. The first request after its time carries it out, and the others
/// wait for that, so none of them sees an item from before or loses one from after.
pub(super) struct Flush {
    /// By the cache's clock. It changes under the lock, and goes back to `NONE` only after the
    /// index is cleared. The shards' locks order that clearing with later requests.
    due: AtomicU64,
    lock: Mutex<()>,
}

impl Flush {
    const NONE: u64 = u64::MAX;

    pub(super) fn new() -> Self {
        Self {
            due: AtomicU64::new(Self::NONE),
            lock: Mutex::new(()),
        }
    }

    fn is_due(&self, server: &Server) -> bool {
        let due = self.due.load(Relaxed);
        due != Self::NONE && due <= server.cache.tier.now()
    }

    #[inline]
    pub(super) fn catch_up(&self, server: &Server) {
        if self.is_due(server) {
            self.replace(server, None);
        }
    }

    /// Carries out a flush that is due, and puts `next` in the place of one that is not.
    fn replace(&self, server: &Server, next: Option<u64>) {
        let _guard = self.lock.lock();
        let due = self.is_due(server);
        if due {
            server.cache.clear();
        }
        if let Some(next) = next.or(due.then_some(Self::NONE)) {
            self.due.store(next, Relaxed);
        }
    }

    fn schedule(&self, server: &Server, delay: i64) {
        let wait = if delay == 0 {
            Duration::ZERO
        } else {
            lifetime(delay)
        };
        if wait.is_zero() {
            self.replace(server, Some(Self::NONE));
            server.cache.clear();
        } else {
            let wait = u64::try_from(wait.as_millis()).unwrap_or(u64::MAX);
            self.replace(server, Some(server.cache.tier.now().saturating_add(wait)));
        }
    }
}

/// A request for a helper: its bytes, and the parser as it stood before them.
pub(super) struct Job {
    pub(super) parser: Parser,
    pub(super) bytes: Box<[u8]>,
}

impl Job {
    pub(super) fn run(mut self, server: &Server, counters: &Counters) -> Vec<u8> {
        let step = self.parser.next(&self.bytes);
        let request = step.request.expect("the bytes were a request before");
        let mut reply = Vec::new();
        let done = run(
            server,
            counters,
            request,
            step.noreply,
            Patience::Wait,
            &mut reply,
        );
        assert!(done.is_ready(), "a command that may wait completes");
        reply
    }
}

/// Runs `request` and appends its reply. Pending means that it would have to wait, and has changed
/// nothing.
pub(super) fn run(
    server: &Server,
    counters: &Counters,
    request: Request<'_>,
    noreply: bool,
    patience: Patience,
    out: &mut Vec<u8>,
) -> Poll<()> {
    server.flush.catch_up(server);
    let start = out.len();
    let command = Command {
        server,
        tier: &server.cache.tier,
        counters,
        patience,
    };
    let reply = ready!(command.run(request, out)).unwrap_or_else(|error| match error {
        Error::TooLarge { .. } => TOO_LARGE,
        Error::NotANumber => "CLIENT_ERROR cannot increment or decrement non-numeric value\r\n",
        Error::OutOfMemory => "SERVER_ERROR out of memory storing object\r\n",
        Error::Corrupt => "SERVER_ERROR the item on the device is damaged\r\n",
        _ => "SERVER_ERROR cannot read the item from the device\r\n",
    });
    out.extend_from_slice(reply.as_bytes());
    if noreply {
        // Errors too: the client would take one for the reply to its next request.
        out.truncate(start);
    }
    Poll::Ready(())
}

type Attempt<T> = Poll<Result<T, Error>>;

struct Command<'a> {
    server: &'a Server,
    tier: &'a Tier,
    counters: &'a Counters,
    patience: Patience,
}

impl Command<'_> {
    /// Returns the end of the reply. Only a command that succeeds writes the rest to `out`.
    fn run(&self, request: Request<'_>, out: &mut Vec<u8>) -> Attempt<&'static str> {
        let Self {
            server,
            tier,
            counters,
            ..
        } = *self;
        Poll::Ready(Ok(match request {
            Request::Store {
                verb,
                key,
                flags,
                exptime,
                value,
            } => {
                let mut put = Put::new().flags(flags);
                if exptime != 0 {
                    put = put.ttl(lifetime(exptime));
                }
                let reply = ready!(self.store(verb, key, value, put));
                counters.add(Count::CmdSet, 1);
                reply?
            }
            Request::TooLarge { verb, key } => {
                // The client meant to replace the value, so it must not be served again.
                tier.remove(key, condition(verb));
                TOO_LARGE
            }
            Request::Delete { key } => {
                let found = server.cache.remove(key);
                counters.either(found, Count::DeleteHits, Count::DeleteMisses);
                if found { "DELETED\r\n" } else { NOT_FOUND }
            }
            Request::Touch { key, exptime } => {
                let found = tier.touch(key, lifetime(exptime));
                counters.either(found, Count::TouchHits, Count::TouchMisses);
                if found { "TOUCHED\r\n" } else { NOT_FOUND }
            }
            Request::Incr { key, by } => {
                let counts = (Count::IncrHits, Count::IncrMisses);
                ready!(self.step(key, |n| n.wrapping_add(by), counts, out))?
            }
            Request::Decr { key, by } => {
                let counts = (Count::DecrHits, Count::DecrMisses);
                ready!(self.step(key, |n| n.saturating_sub(by), counts, out))?
            }
            // These walk the whole index, or every slab.
            Request::FlushAll { .. } | Request::Stats(_) if self.patience == Patience::GiveUp => {
                return Poll::Pending;
            }
            Request::FlushAll { delay } => {
                counters.add(Count::CmdFlush, 1);
                server.flush.schedule(server, delay);
                OK
            }
            Request::Stats(topic) => {
                report::stats(server, topic, out);
                "END\r\n"
            }
            Request::Verbosity(level) => {
                server.log.set_verbosity(level);
                OK
            }
            Request::Version => {
                out.extend_from_slice(b"VERSION ");
                out.extend_from_slice(report::VERSION.as_bytes());
                "\r\n"
            }
            Request::Invalid(reply) | Request::Fatal(reply) => reply,
            Request::Quit => "",
            Request::Get { .. } | Request::End => unreachable!("connections run the retrievals"),
        }))
    }

    fn store(&self, verb: Verb, key: &[u8], value: &[u8], put: Put) -> Attempt<&'static str> {
        if let Verb::Append | Verb::Prepend = verb {
            let joined = ready!(self.update(key, |old| {
                let at = if verb == Verb::Append { old.len() } else { 0 };
                old.splice(at..at, value.iter().copied());
                Ok(())
            }))?;
            return Poll::Ready(Ok(joined.map_or(NOT_STORED, |()| STORED)));
        }
        let put = Put {
            condition: condition(verb),
            ..put
        };
        let Some(outcome) = self.tier.put(key, value, put, self.patience)? else {
            return Poll::Pending;
        };
        let (reply, count) = match (verb, outcome) {
            (Verb::Cas(_), Outcome::Stored) => (STORED, Count::CasHits),
            (Verb::Cas(_), Outcome::Exists) => ("EXISTS\r\n", Count::CasBadval),
            (Verb::Cas(_), Outcome::NotFound) => (NOT_FOUND, Count::CasMisses),
            (_, Outcome::Stored) => return Poll::Ready(Ok(STORED)),
            _ => return Poll::Ready(Ok(NOT_STORED)),
        };
        self.counters.add(count, 1);
        Poll::Ready(Ok(reply))
    }

    fn step(
        &self,
        key: &[u8],
        step: impl Fn(u64) -> u64,
        (hit, miss): (Count, Count),
        out: &mut Vec<u8>,
    ) -> Attempt<&'static str> {
        let number = ready!(self.update(key, |value| step_number(value, &step)))?;
        self.counters.either(number.is_some(), hit, miss);
        Poll::Ready(Ok(number.map_or(NOT_FOUND, |number| {
            push_number(out, number);
            "\r\n"
        })))
    }

    /// A worker tries once, on an item in memory, and leaves anything harder to a helper.
    fn update<R>(
        &self,
        key: &[u8],
        mut edit: impl FnMut(&mut Vec<u8>) -> Result<R, Error>,
    ) -> Attempt<Option<R>> {
        if self.patience == Patience::Wait {
            return Poll::Ready(self.tier.update(key, edit));
        }
        let (mut value, put) = match self.tier.lookup(key, None, Tier::working_copy) {
            Lookup::Hit(copy) => copy,
            Lookup::Miss => return Poll::Ready(Ok(None)),
            Lookup::Disk(_) => return Poll::Pending,
        };
        let result = edit(&mut value)?;
        match self.tier.put(key, &value, put, Patience::GiveUp)? {
            Some(Outcome::Stored) => Poll::Ready(Ok(Some(result))),
            _ => Poll::Pending,
        }
    }
}

fn condition(verb: Verb) -> Condition {
    match verb {
        Verb::Set => Condition::Always,
        Verb::Add => Condition::Absent,
        Verb::Replace | Verb::Append | Verb::Prepend => Condition::Present,
        Verb::Cas(version) => Condition::Version(version),
    }
}
