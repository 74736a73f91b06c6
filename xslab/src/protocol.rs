//! The parser of memcached's text protocol. It works on plain bytes and does no I/O. No stable API.
//!
//! What it yields depends only on the bytes, never on how they were cut up on the way. A data
//! block whose length is known is never taken for commands, even after a bad command line.

use crate::MAX_KEY_LEN;
use crate::item::decimal;

/// The longest command line, with its line end. It is this long for the sake of many-key gets.
pub const MAX_LINE: usize = 1 << 20;
/// The first byte of a request in the binary protocol.
const BINARY_MAGIC: u8 = 0x80;

/// How a storage command treats the key's present value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Verb {
    Set,
    Add,
    Replace,
    Append,
    Prepend,
    Cas(u64),
}

/// The argument of `stats`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Topic {
    General,
    Items,
    Slabs,
    Settings,
}

/// One thing for the server to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Request<'a> {
    /// One key of `get`, `gets`, `gat` or `gats`.
    Get {
        key: &'a [u8],
        with_cas: bool,
        touch: Option<i64>,
    },
    /// Follows the last key of such a command.
    End,
    Store {
        verb: Verb,
        key: &'a [u8],
        flags: u32,
        exptime: i64,
        value: &'a [u8],
    },
    /// A storage command whose data is over the limit, and is being skipped.
    TooLarge {
        verb: Verb,
        key: &'a [u8],
    },
    Delete {
        key: &'a [u8],
    },
    Incr {
        key: &'a [u8],
        by: u64,
    },
    Decr {
        key: &'a [u8],
        by: u64,
    },
    Touch {
        key: &'a [u8],
        exptime: i64,
    },
    FlushAll {
        delay: i64,
    },
    Verbosity(u64),
    Stats(Topic),
    Version,
    Quit,
    /// A bad request, with the reply to it.
    Invalid(&'static str),
    /// The same, when the start of the next request cannot be found.
    Fatal(&'static str),
}

const UNKNOWN: Request<'_> = Request::Invalid("ERROR\r\n");
const BAD_FORMAT: Request<'_> = Request::Invalid("CLIENT_ERROR bad command line format\r\n");
const BAD_KEY: Request<'_> = Request::Invalid("CLIENT_ERROR key is longer than 250 bytes\r\n");
const BAD_CHUNK: Request<'_> = Request::Invalid("CLIENT_ERROR bad data chunk\r\n");
const BAD_DELTA: Request<'_> = Request::Invalid("CLIENT_ERROR invalid numeric delta argument\r\n");
const BAD_EXPTIME: Request<'_> = Request::Invalid("CLIENT_ERROR invalid exptime argument\r\n");
const LONG_LINE: Request<'_> = Request::Fatal("CLIENT_ERROR line is longer than 1 MiB\r\n");
const BINARY: Request<'_> = Request::Fatal("CLIENT_ERROR the binary protocol is not supported\r\n");

/// The result of one call to [`Parser::next`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step<'a> {
    /// The bytes to drop from the input before the next call.
    pub consumed: usize,
    /// `None` if more input is needed.
    pub request: Option<Request<'a>>,
    /// Whether the client asked for no reply.
    pub noreply: bool,
}

impl<'a> Step<'a> {
    const MORE: Self = Self {
        consumed: 0,
        request: None,
        noreply: false,
    };

    fn new(consumed: usize, request: Request<'a>) -> Self {
        Self {
            consumed,
            request: Some(request),
            noreply: false,
        }
    }
}

#[derive(Clone, Copy, Debug)]
enum State {
    /// At the start of a line, whose first `scanned` bytes hold no line feed.
    Line { scanned: usize },
    /// At the start of a storage command that is `total` bytes long with its data.
    Data { total: usize },
    /// Within a retrieval line: `left` bytes of checked keys, then `end` bytes of line end.
    Keys {
        left: usize,
        end: usize,
        with_cas: bool,
        touch: Option<i64>,
    },
    /// Within the data of a refused command.
    Skip { left: u64 },
}

const START: State = State::Line { scanned: 0 };

/// The state of one connection's input. Copy it to be able to take a step back.
#[derive(Clone, Copy, Debug)]
pub struct Parser {
    max_value: usize,
    state: State,
}

impl Parser {
    /// A parser that skips, and so never asks to be shown whole, data of more than `max_value` bytes.
    pub fn new(max_value: usize) -> Self {
        Self {
            max_value,
            state: START,
        }
    }

    /// The length that the input must reach before there is a request in it, if that is known.
    pub fn wanted(&self) -> Option<usize> {
        match self.state {
            State::Data { total } => Some(total),
            _ => None,
        }
    }

    /// Takes the next request from `input`: all that has arrived and was not consumed before.
    pub fn next<'a>(&mut self, input: &'a [u8]) -> Step<'a> {
        match self.state {
            State::Line { scanned } => self.line(input, scanned),
            State::Data { total } if input.len() < total => Step::MORE,
            State::Data { .. } => self.line(input, 0),
            State::Keys {
                left,
                end,
                with_cas,
                touch,
            } => {
                let mut words = Words(&input[..left]);
                let Some(key) = words.next() else {
                    self.state = START;
                    return Step::new(left + end, Request::End);
                };
                self.state = State::Keys {
                    left: words.0.len(),
                    end,
                    with_cas,
                    touch,
                };
                Step::new(
                    left - words.0.len(),
                    Request::Get {
                        key,
                        with_cas,
                        touch,
                    },
                )
            }
            State::Skip { left } if left > input.len() as u64 => {
                self.state = State::Skip {
                    left: left - input.len() as u64,
                };
                Step {
                    consumed: input.len(),
                    ..Step::MORE
                }
            }
            State::Skip { left } => {
                self.state = START;
                self.after(left as usize, input)
            }
        }
    }

    fn after<'a>(&mut self, done: usize, input: &'a [u8]) -> Step<'a> {
        let step = self.next(&input[done..]);
        Step {
            consumed: done + step.consumed,
            ..step
        }
    }

    fn line<'a>(&mut self, input: &'a [u8], scanned: usize) -> Step<'a> {
        if input.first() == Some(&BINARY_MAGIC) {
            return Step::new(0, BINARY);
        }
        let window = &input[..input.len().min(MAX_LINE)];
        let Some(found) = memchr::memchr(b'\n', &window[scanned..]) else {
            self.state = State::Line {
                scanned: window.len(),
            };
            return match window.len() {
                MAX_LINE => Step::new(0, LONG_LINE),
                _ => Step::MORE,
            };
        };
        self.state = START;
        let len = scanned + found + 1;
        let text = &input[..len - 1];
        let text = text.strip_suffix(b"\r").unwrap_or(text);
        let mut words = Words(text);
        let name = words.next().unwrap_or_default();
        if let b"get" | b"gets" | b"gat" | b"gats" = name {
            return match retrieval(name, &mut words) {
                Ok(touch) => {
                    let (left, with_cas) = (words.0.len(), name.len() == 4);
                    self.state = State::Keys {
                        left,
                        end: len - text.len(),
                        with_cas,
                        touch,
                    };
                    self.after(text.len() - left, input)
                }
                Err(refusal) => Step::new(len, refusal),
            };
        }

        // One more than any command takes, so that a surplus shows.
        let mut all = [&[][..]; 7];
        let count = all
            .iter_mut()
            .zip(words)
            .map(|(to, word)| *to = word)
            .count();
        let arguments = &all[..count];
        let verb = match name {
            b"set" => Verb::Set,
            b"add" => Verb::Add,
            b"replace" => Verb::Replace,
            b"append" => Verb::Append,
            b"prepend" => Verb::Prepend,
            b"cas" => Verb::Cas(0),
            _ => {
                let (request, noreply) = plain(name, arguments);
                return Step {
                    noreply,
                    ..Step::new(len, request)
                };
            }
        };
        self.storage(verb, arguments, input, len)
    }

    /// A storage command whose line is the first `len` bytes of `input`.
    fn storage<'a>(
        &mut self,
        verb: Verb,
        arguments: &[&'a [u8]],
        input: &'a [u8],
        len: usize,
    ) -> Step<'a> {
        let &[key, flags, exptime, bytes, ref rest @ ..] = arguments else {
            return Step::new(len, UNKNOWN);
        };
        let Some(bytes) = decimal(bytes) else {
            return Step::new(len, BAD_FORMAT);
        };
        let (rest, noreply) = without_noreply(rest, 0);
        let verb = match (verb, rest) {
            (Verb::Cas(_), [unique]) => decimal(unique).map(Verb::Cas),
            (Verb::Cas(_), _) | (_, [_, ..]) => None,
            (verb, []) => Some(verb),
        };
        let flags = decimal(flags).and_then(|flags| u32::try_from(flags).ok());
        let refusal = match (verb, flags, signed(exptime)) {
            _ if key.len() > MAX_KEY_LEN => BAD_KEY,
            (Some(verb), Some(_), Some(_)) if bytes > self.max_value as u64 => {
                Request::TooLarge { verb, key }
            }
            (Some(verb), Some(flags), Some(exptime)) => {
                let total = len + bytes as usize + 2;
                let Some(block) = input.get(len..total) else {
                    self.state = State::Data { total };
                    return Step::MORE;
                };
                let request = match block.strip_suffix(b"\r\n") {
                    Some(value) => Request::Store {
                        verb,
                        key,
                        flags,
                        exptime,
                        value,
                    },
                    None => BAD_CHUNK,
                };
                return Step {
                    noreply,
                    ..Step::new(total, request)
                };
            }
            _ => BAD_FORMAT,
        };
        self.state = State::Skip {
            left: bytes.saturating_add(2),
        };
        Step {
            noreply,
            ..Step::new(len, refusal)
        }
    }
}

/// Checks a retrieval line, leaves `words` at its keys, and returns its new expiry if it has one.
fn retrieval(name: &[u8], words: &mut Words<'_>) -> Result<Option<i64>, Request<'static>> {
    let touch = match name.starts_with(b"gat") {
        true => Some(signed(words.next().ok_or(UNKNOWN)?).ok_or(BAD_EXPTIME)?),
        false => None,
    };
    match words.clone().map(<[u8]>::len).max() {
        None => Err(UNKNOWN),
        Some(..=MAX_KEY_LEN) => Ok(touch),
        Some(_) => Err(BAD_KEY),
    }
}

/// A command of one line and one reply, and whether it ends in `noreply`.
fn plain<'a>(name: &[u8], arguments: &[&'a [u8]]) -> (Request<'a>, bool) {
    let keyed = matches!(name, b"delete" | b"incr" | b"decr" | b"touch");
    let (arguments, noreply) = match name {
        b"flush_all" | b"verbosity" => without_noreply(arguments, 0),
        _ if keyed => without_noreply(arguments, 1),
        _ => (arguments, false),
    };
    let request = match (name, arguments) {
        (_, [key, ..]) if keyed && key.len() > MAX_KEY_LEN => BAD_KEY,
        // Old clients send a hold time, of which only zero is still allowed.
        (b"delete", &([key] | [key, b"0"])) => Request::Delete { key },
        (b"delete", [_, _]) => BAD_FORMAT,
        (b"incr", &[key, by]) => decimal(by).map_or(BAD_DELTA, |by| Request::Incr { key, by }),
        (b"decr", &[key, by]) => decimal(by).map_or(BAD_DELTA, |by| Request::Decr { key, by }),
        (b"touch", &[key, time]) => {
            signed(time).map_or(BAD_EXPTIME, |exptime| Request::Touch { key, exptime })
        }
        (b"flush_all", []) => Request::FlushAll { delay: 0 },
        (b"flush_all", [time]) => {
            signed(time).map_or(BAD_EXPTIME, |delay| Request::FlushAll { delay })
        }
        (b"verbosity", [level]) => decimal(level).map_or(BAD_FORMAT, Request::Verbosity),
        // With `noreply` alone, memcached stays silent.
        (b"verbosity", []) => UNKNOWN,
        (b"stats", []) => Request::Stats(Topic::General),
        (b"stats", [b"items"]) => Request::Stats(Topic::Items),
        (b"stats", [b"slabs"]) => Request::Stats(Topic::Slabs),
        (b"stats", [b"settings"]) => Request::Stats(Topic::Settings),
        (b"version", []) => Request::Version,
        (b"quit", []) => Request::Quit,
        _ => return (UNKNOWN, false),
    };
    (request, noreply)
}

/// Takes a last `noreply` off, unless it is one of the first `needed` words.
fn without_noreply<'s, 'a>(words: &'s [&'a [u8]], needed: usize) -> (&'s [&'a [u8]], bool) {
    match words {
        [rest @ .., b"noreply"] if rest.len() >= needed => (rest, true),
        _ => (words, false),
    }
}

fn signed(word: &[u8]) -> Option<i64> {
    let (sign, digits) = word
        .strip_prefix(b"-")
        .map_or((1, word), |digits| (-1, digits));
    Some(sign * i64::try_from(decimal(digits)?).ok()?)
}

/// The words of a line. Only spaces part them: stock load generators put control bytes in keys.
#[derive(Clone)]
struct Words<'a>(&'a [u8]);

impl<'a> Iterator for Words<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        let rest = &self.0[self.0.iter().position(|&byte| byte != b' ')?..];
        let word;
        (word, self.0) = rest.split_at(memchr::memchr(b' ', rest).unwrap_or(rest.len()));
        Some(word)
    }
}

/// Parses `bytes` as if they arrived in pieces that end at each of the ascending `cuts`, up to the
/// first fatal request. Each request comes with its `noreply`.
pub fn parse_in_pieces(
    bytes: &[u8],
    cuts: impl IntoIterator<Item = usize>,
    max_value: usize,
) -> Vec<(Request<'_>, bool)> {
    let mut parser = Parser::new(max_value);
    let mut requests = Vec::new();
    let mut start = 0;
    for end in cuts.into_iter().chain([bytes.len()]) {
        loop {
            let step = parser.next(&bytes[start..end]);
            start += step.consumed;
            requests.extend(step.request.map(|request| (request, step.noreply)));
            match step.request {
                Some(Request::Fatal(_)) => return requests,
                Some(_) => {}
                None => break,
            }
        }
    }
    requests
}
