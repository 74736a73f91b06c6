//! Waiting for a client's next request without making the client pay to wake us.
//!
//! Waking a thread on another core can cost a client more than the rest of its request. So a reader
//! watches its socket for a moment before it sleeps, as long as that has been paying off and there is
//! a core to spare. It then sleeps in `poll`, because a thread that is blocked in `read` on a Unix
//! socket is also woken each time the client takes a reply.

use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use xcached::nbd::Stream;
use xsync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The readers that are watching now. At most half the cores are given to that.
static WATCHING: AtomicUsize = AtomicUsize::new(0);

pub(super) struct PollingReader<'a> {
    stream: &'a Stream,
    window: Duration,
    /// The last wait was within the window.
    busy: bool,
}

impl<'a> PollingReader<'a> {
    pub(super) fn new(stream: &'a Stream, window: Duration) -> Self {
        Self {
            stream,
            window,
            busy: false,
        }
    }

    /// Whether a read would return at once, after waiting for that if `block`.
    fn poll(&self, block: bool) -> bool {
        let fd = match self.stream {
            Stream::Tcp(socket) => socket.as_raw_fd(),
            Stream::Unix(socket) => socket.as_raw_fd(),
        };
        let mut entry = libc::pollfd {
            fd,
            events: libc::POLLIN,
            revents: 0,
        };
        // SAFETY: the array is the one entry, which is ours to write. After an error, the read that
        // follows does the waiting.
        unsafe { libc::poll(&mut entry, 1, if block { -1 } else { 0 }) != 0 }
    }

    /// Whether something arrived within the window.
    fn watch(&self, start: Instant) -> bool {
        let spare =
            |watching| (watching < xsync::thread::parallelism() / 2).then_some(watching + 1);
        if WATCHING.fetch_update(Relaxed, Relaxed, spare).is_err() {
            return false;
        }
        let mut ready = self.poll(false);
        while !ready && start.elapsed() < self.window {
            // A client that shares this core gets it.
            xsync::thread::yield_now();
            ready = self.poll(false);
        }
        WATCHING.fetch_sub(1, Relaxed);
        ready
    }
}

impl Read for PollingReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let start = Instant::now();
        if !(self.busy && self.watch(start)) {
            self.poll(true);
            self.busy = start.elapsed() < self.window;
        }
        self.stream.read(buffer)
    }
}
