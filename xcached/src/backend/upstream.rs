//! Another NBD server.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fmt, io};

use xsync::Mutex;

use super::device::{Device, write_zeros};
use super::workers::Workers;
use super::{Backend, Io, invalid};
use crate::nbd::client::{Answer, Link};
use crate::nbd::uri::Uri;
use crate::nbd::wire::{command, feature, flag};

const THREADS: usize = 32;

/// An export of another NBD server, cut into objects as an [`Image`](super::Image) is. This is how
/// Ceph and other distributed stores are reached.
///
/// It has one connection, with up to 32 requests in flight and no TLS. Every change is sent with the
/// FUA flag, or followed by a flush, so a server that restarts cannot have lost one that it confirmed.
///
/// When the connection breaks, or a reply is overdue, the request is tried once on a new connection
/// and otherwise fails. Later requests try to connect again. A new connection is made only once the
/// server has closed the old one, so that a write which stalled there cannot undo a later one.
///
/// ```no_run
/// use xcached::{BlockCache, backend::Upstream};
///
/// let upstream = Upstream::connect("nbd+unix:///?socket=/run/disk.sock")?;
/// let cache = BlockCache::new(upstream, 64 << 20)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Upstream(Workers<Remote>);

struct Remote {
    uri: Uri,
    timeout: Duration,
    size: u64,
    connection: Mutex<Connection>,
}

struct Connection {
    link: Arc<Link>,
    /// When the last attempt to replace it failed, and why.
    refused: Option<(Instant, io::ErrorKind, String)>,
}

impl Upstream {
    /// Connects to `nbd://HOST[:PORT][/EXPORT]` or `nbd+unix:///[EXPORT]?socket=PATH`, with a
    /// timeout of 30 seconds.
    ///
    /// # Errors
    ///
    /// If the URI is malformed, the server cannot be reached, or the export is absent or read-only.
    pub fn connect(uri: &str) -> io::Result<Self> {
        Self::connect_with_timeout(uri, Duration::from_secs(30))
    }

    /// As [`connect`](Self::connect), with the time to allow for connecting and for each reply.
    ///
    /// # Errors
    ///
    /// As [`connect`](Self::connect), or if `timeout` is zero.
    pub fn connect_with_timeout(uri: &str, timeout: Duration) -> io::Result<Self> {
        let uri = uri.parse().map_err(invalid)?;
        let link = Arc::new(Link::connect(&uri, timeout)?);
        let size = link.size;
        let connection = Mutex::new(Connection {
            link,
            refused: None,
        });
        Ok(Self(Workers::new(
            Remote {
                uri,
                timeout,
                size,
                connection,
            },
            THREADS,
        )))
    }

    /// The export's size in bytes.
    pub fn size(&self) -> u64 {
        self.0.store().size
    }
}

impl Remote {
    /// A link that has not been seen to break.
    fn link(&self) -> io::Result<Arc<Link>> {
        let arrival = Instant::now();
        let mut connection = self.connection.lock();
        if connection.link.is_broken() {
            // Those who waited for one attempt share its failure, and do not each wait again. A
            // time-out is shared for as long again, or a large flush would wait once for each batch.
            if let Some((when, kind, cause)) = &connection.refused
                && (*when > arrival
                    || (*kind == io::ErrorKind::TimedOut && when.elapsed() < self.timeout))
            {
                return Err(io::Error::new(*kind, cause.clone()));
            }
            let closed = connection.link.wait_until_closed();
            let link = closed
                .and_then(|()| Link::connect(&self.uri, self.timeout))
                .and_then(|link| match link.size {
                    size if size == self.size => Ok(link),
                    size => Err(io::Error::other(format!(
                        "its size went from {} to {size}",
                        self.size
                    ))),
                });
            connection.link = Arc::new(link.map_err(|error| {
                let cause = format!("cannot reconnect to the upstream server: {error}");
                connection.refused = Some((Instant::now(), error.kind(), cause.clone()));
                io::Error::new(error.kind(), cause)
            })?);
        }
        Ok(connection.link.clone())
    }

    /// Runs `exchange`, and again on a new link if the first broke under it.
    fn with_link(&self, mut exchange: impl FnMut(&Link) -> io::Result<()>) -> io::Result<()> {
        let link = self.link()?;
        match exchange(&link) {
            Err(_) if link.is_broken() => exchange(&*self.link()?),
            result => result,
        }
    }
}

fn flush(link: &Link) -> io::Result<()> {
    if link.has(feature::FLUSH) {
        link.call(command::FLUSH, 0, 0..0, &[])?;
    }
    Ok(())
}

/// Sends a change, and returns once it is durable.
fn change(link: &Link, kind: u16, flags: u16, bytes: Range<u64>, data: &[u8]) -> io::Result<()> {
    let fua = link.has(feature::FUA);
    let flags = if fua { flags | flag::FUA } else { flags };
    for piece in link.pieces(bytes.clone()) {
        let part = (piece.start - bytes.start) as usize..(piece.end - bytes.start) as usize;
        link.call(kind, flags, piece, data.get(part).unwrap_or_default())?;
    }
    if fua { Ok(()) } else { flush(link) }
}

fn write(link: &Link, offset: u64, data: &[u8]) -> io::Result<()> {
    change(
        link,
        command::WRITE,
        0,
        offset..offset + data.len() as u64,
        data,
    )
}

impl Device for Remote {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        self.with_link(|link| {
            for piece in link.pieces(offset..offset + out.len() as u64) {
                let at = (piece.start - offset) as usize;
                let data: Answer = link.call(command::READ, 0, piece, &[])?;
                out[at..at + data.len()].copy_from_slice(&data);
            }
            Ok(())
        })
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.with_link(|link| write(link, offset, data))
    }

    /// It never sends a trim, which need not leave zeros.
    fn zero(&self, bytes: Range<u64>, release: bool) -> io::Result<()> {
        self.with_link(|link| {
            if !link.has(feature::WRITE_ZEROES) {
                return write_zeros(bytes.clone(), |at, zeros| write(link, at, zeros));
            }
            let flags = if release { 0 } else { flag::NO_HOLE };
            change(link, command::WRITE_ZEROES, flags, bytes.clone(), &[])
        })
    }

    fn sync(&self) -> io::Result<()> {
        self.with_link(flush)
    }
}

impl Backend for Upstream {
    fn submit(&self, io: Io) {
        self.0.submit(io);
    }

    fn limit(&self, name: &str, object_size: u64) -> io::Result<u64> {
        self.0.store().limit(name, object_size)
    }
}

impl fmt::Debug for Upstream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Upstream")
            .field(&self.0.store().uri)
            .finish()
    }
}
