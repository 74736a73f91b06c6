//! A TCP or Unix socket.

use std::io::{self, IoSlice, Read, Write};
use std::net::{Shutdown, TcpStream};
#[cfg(unix)]
use std::os::unix::net::UnixStream;
use std::time::Duration;

/// A connected socket. `&Stream` reads and writes.
#[derive(Debug)]
pub enum Stream {
    /// Over TCP.
    Tcp(TcpStream),
    /// Over a Unix socket.
    #[cfg(unix)]
    Unix(UnixStream),
}

macro_rules! either {
    ($stream:expr, $socket:pat => $call:expr) => {
        match $stream {
            Stream::Tcp($socket) => $call,
            #[cfg(unix)]
            Stream::Unix($socket) => $call,
        }
    };
}

/// A machine that loses power closes nothing. Without probes, its client would keep its place among
/// the connections for ever, and we would wait for ever for its server to close a broken link.
#[cfg(unix)]
const KEEP_ALIVE: &[(libc::c_int, libc::c_int, libc::c_int)] = &[
    (libc::SOL_SOCKET, libc::SO_KEEPALIVE, 1),
    // In seconds. Elsewhere the system's times apply.
    #[cfg(target_os = "linux")]
    (libc::IPPROTO_TCP, libc::TCP_KEEPIDLE, 60),
];

#[cfg(unix)]
fn keep_alive(socket: &TcpStream) -> io::Result<()> {
    let fd = std::os::fd::AsRawFd::as_raw_fd(socket);
    for (level, option, value) in KEEP_ALIVE {
        let (len, value) = (size_of_val(value) as _, std::ptr::from_ref(value).cast());
        // SAFETY: the descriptor is open, and the call reads `len` bytes of `value`.
        if unsafe { libc::setsockopt(fd, *level, *option, value, len) } != 0 {
            return Err(io::Error::last_os_error());
        }
    }
    Ok(())
}

impl Stream {
    /// Wraps a TCP socket, and has it send small replies at once and notice a peer that has vanished.
    pub fn tcp(socket: TcpStream) -> io::Result<Self> {
        socket.set_nodelay(true)?;
        #[cfg(unix)]
        keep_alive(&socket)?;
        Ok(Self::Tcp(socket))
    }

    /// Limits how long one read, and one write, may block.
    pub fn set_timeouts(&self, read: Option<Duration>, write: Option<Duration>) -> io::Result<()> {
        either!(self, socket => socket.set_read_timeout(read).and(socket.set_write_timeout(write)))
    }

    /// Ends one direction or both, which wakes a thread that is blocked in it.
    pub fn shutdown(&self, how: Shutdown) {
        // It fails only if the peer has gone already.
        let _ = either!(self, socket => socket.shutdown(how));
    }
}

impl Read for &Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        either!(*self, socket => (&*socket).read(buffer))
    }
}

impl Write for &Stream {
    fn write(&mut self, buffer: &[u8]) -> io::Result<usize> {
        either!(*self, socket => (&*socket).write(buffer))
    }

    fn write_vectored(&mut self, buffers: &[IoSlice<'_>]) -> io::Result<usize> {
        either!(*self, socket => (&*socket).write_vectored(buffers))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Writes all of `buffers`, in as few calls as the writer allows.
pub(super) fn write_all(
    writer: &mut impl Write,
    mut buffers: &mut [IoSlice<'_>],
) -> io::Result<()> {
    IoSlice::advance_slices(&mut buffers, 0);
    while !buffers.is_empty() {
        match writer.write_vectored(buffers) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(written) => IoSlice::advance_slices(&mut buffers, written),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
