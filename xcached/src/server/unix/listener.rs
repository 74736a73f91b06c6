//! Listening for clients, and giving each its threads.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::net::{Shutdown, TcpListener};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fs, thread};

use xcached::nbd::{self, Export, Stream};
use xsync::{Condvar, Mutex};

use super::args::Serve;
use super::polling::PollingReader;
use super::{Context, Result, log, spawn};

/// How long a client may be silent before it has chosen an export.
const NEGOTIATION_TIMEOUT: Duration = Duration::from_secs(10);
/// How long clients have to take their last replies when the server stops.
const FAREWELL: Duration = Duration::from_secs(1);
/// The pause after `accept` fails, as it does when descriptors run out.
pub(super) const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Removes a socket's file when dropped, unless another server has put its own there.
pub(super) struct SocketFile {
    path: PathBuf,
    inode: Option<u64>,
}

fn inode(path: &Path) -> Option<u64> {
    path.symlink_metadata().ok().map(|metadata| metadata.ino())
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if inode(&self.path) == self.inode {
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// Binds a Unix socket, in place of one that a killed server has left, but of no other file.
pub(super) fn bind_unix(path: &Path) -> Result<(UnixListener, SocketFile)> {
    let what = format!("cannot listen on {}", path.display());
    if let Ok(metadata) = path.symlink_metadata() {
        if !metadata.file_type().is_socket() {
            return Err(format!("{what}: it exists, and is not a socket"));
        }
        match UnixStream::connect(path) {
            Err(error) if error.kind() == ErrorKind::ConnectionRefused => {
                fs::remove_file(path).context(&what)?;
            }
            Err(error) => return Err(error).context(what),
            Ok(_) => return Err(format!("{what}: another server is listening there")),
        }
    }
    let listener = UnixListener::bind(path).context(what)?;
    let (path, inode) = (path.into(), inode(path));
    Ok((listener, SocketFile { path, inode }))
}

/// A path as it stands in a URI.
fn percent_encoded(path: &Path) -> String {
    let encode = |&byte: &u8| match byte {
        b'/' | b'-' | b'.' | b'_' | b'~' => char::from(byte).to_string(),
        _ if byte.is_ascii_alphanumeric() => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    path.as_os_str()
        .as_encoded_bytes()
        .iter()
        .map(encode)
        .collect()
}

pub(super) enum Listener {
    Tcp(TcpListener),
    Unix(UnixListener, PathBuf),
}

impl Listener {
    pub(super) fn bind(args: &Serve) -> Result<(Self, Option<SocketFile>)> {
        if let Some(path) = &args.unix {
            let (listener, file) = bind_unix(path)?;
            return Ok((Self::Unix(listener, path.clone()), Some(file)));
        }
        let address = std::net::SocketAddr::new(args.bind, args.port);
        let listener =
            TcpListener::bind(address).context(format_args!("cannot listen on {address}"))?;
        Ok((Self::Tcp(listener), None))
    }

    pub(super) fn uri(&self) -> String {
        match self {
            Self::Tcp(listener) => match listener.local_addr() {
                Ok(address) => format!("nbd://{address}"),
                Err(error) => format!("an unknown address ({error})"),
            },
            Self::Unix(_, path) => format!("nbd+unix:///?socket={}", percent_encoded(path)),
        }
    }

    fn accept(&self) -> io::Result<Stream> {
        match self {
            Self::Tcp(listener) => Stream::tcp(listener.accept()?.0),
            Self::Unix(listener, _) => Ok(Stream::Unix(listener.accept()?.0)),
        }
    }
}

#[derive(Default)]
pub(super) struct Clients {
    state: Mutex<State>,
    one_left: Condvar,
}

#[derive(Default)]
struct State {
    streams: HashMap<u64, Arc<Stream>>,
    stopping: bool,
}

/// A client's place among the [`Clients`], given up when dropped.
struct Seat {
    clients: Arc<Clients>,
    number: u64,
    stream: Arc<Stream>,
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.clients.state.lock().streams.remove(&self.number);
        self.clients.one_left.notify_all();
    }
}

impl Clients {
    /// Starts the thread that accepts clients.
    pub(super) fn start(
        listener: Listener,
        export: Arc<Export>,
        args: &Serve,
    ) -> Result<Arc<Self>> {
        let clients = Arc::new(Self::default());
        let all = clients.clone();
        let (limit, poll_time) = (
            args.max_connections,
            Duration::from_micros(args.poll_time.into()),
        );
        spawn("xcached-accept", move || {
            for number in 1.. {
                let accepted = listener.accept().context("cannot accept a client");
                let admitted = accepted.inspect_err(|_| thread::sleep(ACCEPT_PAUSE));
                let admitted = admitted.and_then(|stream| all.seat(number, stream, limit.get()));
                let export = export.clone();
                let started = admitted.and_then(|seat| {
                    spawn("xcached-client", move || seat.serve(&export, poll_time))
                });
                started.unwrap_or_else(log);
            }
        })?;
        Ok(clients)
    }

    fn seat(self: &Arc<Self>, number: u64, stream: Stream, limit: usize) -> Result<Seat> {
        let mut state = self.state.lock();
        if state.stopping {
            return Err(format!(
                "client {number} is refused: the server is stopping"
            ));
        }
        if state.streams.len() >= limit {
            return Err(format!(
                "client {number} is refused: --max-connections is {limit}"
            ));
        }
        let stream = Arc::new(stream);
        state.streams.insert(number, stream.clone());
        Ok(Seat {
            clients: self.clone(),
            number,
            stream,
        })
    }

    /// Takes no more requests, allows a moment for the last replies, and closes every connection.
    pub(super) fn disconnect_all(&self) {
        let mut state = self.state.lock();
        state.stopping = true;
        state
            .streams
            .values()
            .for_each(|stream| stream.shutdown(Shutdown::Read));
        let start = Instant::now();
        while !state.streams.is_empty()
            && let Some(left) = FAREWELL.checked_sub(start.elapsed())
        {
            state = self.one_left.wait_timeout(state, left).0;
        }
        state
            .streams
            .values()
            .for_each(|stream| stream.shutdown(Shutdown::Both));
    }
}

impl Seat {
    fn serve(self, export: &Export, poll_time: Duration) {
        use ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof, WouldBlock};

        let number = self.number;
        match converse(&self.stream, export, poll_time) {
            Err(error) if error.kind() == WouldBlock => {
                log(format_args!(
                    "client {number} is dropped: it did not finish negotiating"
                ));
            }
            Err(error) if !matches!(error.kind(), BrokenPipe | ConnectionReset | UnexpectedEof) => {
                log(format_args!("client {number} is dropped: {error}"));
            }
            _ => {}
        }
    }
}

fn converse(stream: &Stream, export: &Export, poll_time: Duration) -> io::Result<()> {
    stream.set_timeouts(Some(NEGOTIATION_TIMEOUT), Some(NEGOTIATION_TIMEOUT))?;
    if nbd::negotiate(&mut &*stream, &mut &*stream, export)? {
        stream.set_timeouts(None, None)?;
        nbd::transmit(PollingReader::new(stream, poll_time), stream, export)?;
    }
    Ok(())
}
