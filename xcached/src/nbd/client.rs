//! One connection to an NBD server, shared by threads that each block for their own reply.

use std::collections::HashMap;
use std::io::{self, BufReader, ErrorKind, IoSlice, Write};
use std::net::{Shutdown, TcpStream, ToSocketAddrs};
use std::ops::Range;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError, SyncSender};
use std::time::Duration;

use xsync::{Mutex, thread};

use super::stream::{Stream, write_all};
use super::uri::{Address, Uri};
use super::violation;
use super::wire::{self, Command, SimpleReply, Take};
use super::wire::{answer, command, errno, feature, greeting, info, magic, option};

/// The longest request that is sent, unless the server wants less.
const LONGEST_REQUEST: u32 = 4 << 20;
const LONGEST_OPTION_REPLY: u32 = 64 << 10;

/// The data of a reply.
pub(crate) type Answer = Vec<u8>;

pub(crate) struct Link {
    pub(crate) size: u64,
    features: u16,
    longest: u32,
    timeout: Duration,
    shared: Arc<Shared>,
    /// The next cookie. Its lock is held while a request is sent.
    sender: Mutex<u64>,
    /// Nothing is sent on it. It disconnects when the server has closed its end.
    open: Mutex<mpsc::Receiver<()>>,
}

struct Shared {
    stream: Stream,
    /// Who waits for each cookie, and for how much data. `None` once the link is broken.
    waiting: Mutex<Option<HashMap<u64, Waiter>>>,
}

struct Waiter {
    len: usize,
    reply: SyncSender<io::Result<Answer>>,
}

fn dial(address: &Address, timeout: Duration) -> io::Result<Stream> {
    match address {
        Address::Tcp(host, port) => {
            let mut result = Err(io::Error::other("the host has no address"));
            for address in (host.as_str(), *port).to_socket_addrs()? {
                result = result.or_else(|_| TcpStream::connect_timeout(&address, timeout));
            }
            Stream::tcp(result?)
        }
        #[cfg(unix)]
        Address::Unix(path) => std::os::unix::net::UnixStream::connect(path).map(Stream::Unix),
        #[cfg(not(unix))]
        Address::Unix(_) => Err(ErrorKind::Unsupported.into()),
    }
}

/// Chooses an export. Returns its size, its features and the longest request to send.
fn negotiate(mut stream: &Stream, export: &str) -> io::Result<(u64, u16, u32)> {
    if stream.u64()? != magic::GREETING || stream.u64()? != magic::OPTION {
        return Err(violation("it is not a newstyle NBD server"));
    }
    let flags = stream.u16()? & (greeting::FIXED_NEWSTYLE | greeting::NO_ZEROES);
    stream.write_all(&u32::from(flags).to_be_bytes())?;
    if flags & greeting::FIXED_NEWSTYLE != 0 {
        // Asking for no information leaves the server to cope with any alignment.
        let request = [wire::counted(export.as_bytes()), vec![0, 0]].concat();
        stream.write_all(&wire::option_bytes(option::GO, &request))?;
        if let Some(chosen) = read_go_replies(stream)? {
            return Ok(chosen);
        }
    }
    stream.write_all(&wire::option_bytes(option::EXPORT_NAME, export.as_bytes()))?;
    let chosen = (stream.u64()?, stream.u16()?, LONGEST_REQUEST);
    if flags & greeting::NO_ZEROES == 0 {
        stream.discard(124)?;
    }
    Ok(chosen)
}

/// `None` if the server is too old for the option.
fn read_go_replies(mut stream: &Stream) -> io::Result<Option<(u64, u16, u32)>> {
    let (mut export, mut longest) = (None, LONGEST_REQUEST);
    // A server has a handful of things to tell.
    for _ in 0..64 {
        let (magic, option, kind, len) =
            (stream.u64()?, stream.u32()?, stream.u32()?, stream.u32()?);
        if magic != magic::OPTION_REPLY || option != option::GO || len > LONGEST_OPTION_REPLY {
            break;
        }
        let data = stream.vec(len as usize)?;
        let mut data = &data[..];
        match (kind, export) {
            (answer::ACK, Some((size, features))) => return Ok(Some((size, features, longest))),
            (answer::UNSUPPORTED, _) => return Ok(None),
            (answer::INFO, _) => match data.u16()? {
                info::EXPORT => export = Some((data.u64()?, data.u16()?)),
                info::BLOCK_SIZE => {
                    data.discard(8)?;
                    longest = data.u32()?.clamp(512, LONGEST_REQUEST);
                }
                _ => {}
            },
            (answer::ERROR.., _) => {
                let why = if kind == answer::UNKNOWN {
                    "has no such export"
                } else {
                    "refused"
                };
                let said = String::from_utf8_lossy(data);
                return Err(io::Error::other(format!("the NBD server {why}: {said:?}")));
            }
            _ => break,
        }
    }
    Err(violation("the NBD server broke the rules of negotiation"))
}

impl Link {
    pub(crate) fn connect(uri: &Uri, timeout: Duration) -> io::Result<Self> {
        let stream = dial(&uri.address, timeout)?;
        stream.set_timeouts(Some(timeout), Some(timeout))?;
        let (size, features, longest) =
            negotiate(&stream, &uri.export).map_err(|error| match error.kind() {
                ErrorKind::WouldBlock => io::Error::new(ErrorKind::TimedOut, "it does not answer"),
                ErrorKind::UnexpectedEof => violation("it hung up during negotiation"),
                _ => error,
            })?;
        if features & feature::READ_ONLY != 0 {
            return Err(io::Error::new(
                ErrorKind::ReadOnlyFilesystem,
                "the export is read-only",
            ));
        }
        stream.set_timeouts(None, Some(timeout))?;
        let waiting = Mutex::new(Some(HashMap::new()));
        let shared = Arc::new(Shared { stream, waiting });
        let receiver = shared.clone();
        let (still_open, open) = mpsc::channel();
        thread::Builder::new()
            .name("xcached-upstream".into())
            .spawn(move || {
                let mut reader = BufReader::new(&receiver.stream);
                while receiver.receive(&mut reader).is_ok() {}
                receiver.sever();
                let _ = io::copy(&mut reader, &mut io::sink());
                drop(still_open);
            })?;
        Ok(Self {
            size,
            features,
            longest,
            timeout,
            shared,
            sender: Mutex::new(0),
            open: Mutex::new(open),
        })
    }

    pub(crate) fn has(&self, feature: u16) -> bool {
        self.features & feature != 0
    }

    pub(crate) fn is_broken(&self) -> bool {
        self.shared.waiting.lock().is_none()
    }

    /// Waits for the server to close a broken link. Until then it may still apply a write from it,
    /// which must not land on top of one from the next link.
    pub(crate) fn wait_until_closed(&self) -> io::Result<()> {
        match self.open.lock().recv_timeout(self.timeout) {
            Err(RecvTimeoutError::Timeout) => Err(io::Error::new(
                ErrorKind::TimedOut,
                "it has not closed the old connection",
            )),
            _ => Ok(()),
        }
    }

    /// Cuts a range into requests that the server takes.
    pub(crate) fn pieces(&self, bytes: Range<u64>) -> impl Iterator<Item = Range<u64>> + use<> {
        let (end, longest) = (bytes.end, self.longest);
        bytes
            .step_by(longest as usize)
            .map(move |at| at..end.min(at.saturating_add(longest.into())))
    }

    /// Sends one request, and waits for its reply.
    pub(crate) fn call(
        &self,
        kind: u16,
        flags: u16,
        bytes: Range<u64>,
        data: &[u8],
    ) -> io::Result<Answer> {
        let broken = || {
            io::Error::new(
                ErrorKind::BrokenPipe,
                "the connection to the NBD server broke",
            )
        };
        let (offset, len) = (bytes.start, (bytes.end - bytes.start) as u32);
        let (reply, replies) = mpsc::sync_channel(1);
        let waiter = Waiter {
            len: if kind == command::READ {
                len as usize
            } else {
                0
            },
            reply,
        };

        let mut sender = self.sender.lock();
        *sender += 1;
        let cookie = *sender;
        self.shared
            .waiting
            .lock()
            .as_mut()
            .ok_or_else(broken)?
            .insert(cookie, waiter);
        let header = Command {
            flags,
            kind,
            cookie,
            offset,
            len,
        }
        .to_bytes();
        let message = &mut [IoSlice::new(&header), IoSlice::new(data)];
        if write_all(&mut &self.shared.stream, message).is_err() {
            self.shared.sever();
        }
        drop(sender);

        replies.recv_timeout(self.timeout).unwrap_or_else(|why| {
            self.shared.sever();
            Err(match why {
                RecvTimeoutError::Disconnected => broken(),
                RecvTimeoutError::Timeout => {
                    io::Error::new(ErrorKind::TimedOut, "the NBD server did not reply in time")
                }
            })
        })
    }
}

impl Shared {
    fn receive(&self, reader: &mut impl io::Read) -> io::Result<()> {
        let SimpleReply { error, cookie } = SimpleReply::read(reader)?;
        let waiter = self
            .waiting
            .lock()
            .as_mut()
            .and_then(|all| all.remove(&cookie));
        let waiter = waiter.ok_or_else(|| violation("a reply to no request"))?;
        let result = match error {
            0 => Ok(reader.vec(waiter.len)?),
            // A server that is shutting down waits for its clients to hang up.
            errno::SHUTDOWN => return Err(wire::error_of(error)),
            _ => Err(wire::error_of(error)),
        };
        // The waiter may have given up.
        let _ = waiter.reply.send(result);
        Ok(())
    }

    /// Closes our end of the connection, and wakes all who wait on it.
    fn sever(&self) {
        self.stream.shutdown(Shutdown::Write);
        self.waiting.lock().take();
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        let goodbye = Command {
            flags: 0,
            kind: command::DISCONNECT,
            cookie: 0,
            offset: 0,
            len: 0,
        };
        let _ = (&self.shared.stream).write_all(&goodbye.to_bytes());
        self.shared.stream.shutdown(Shutdown::Both);
    }
}
