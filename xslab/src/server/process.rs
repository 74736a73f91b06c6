//! The server as a Unix process: signals, limits and going into the background.
#![allow(unsafe_code)]

use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};
use std::os::fd::AsRawFd;

/// Makes SIGINT and SIGTERM a clean exit, as there is nothing to save, and a panic an abort, as a
/// server short of a thread would leave clients hanging.
pub(super) fn install_handlers() {
    extern "C" fn exit(_: libc::c_int) {
        // SAFETY: `_exit` may be called from a signal handler.
        unsafe { libc::_exit(0) }
    }
    let exit = exit as extern "C" fn(libc::c_int) as libc::sighandler_t;
    // With SIGXFSZ ignored, a write past the file size limit is a failed write like any other.
    for (signal, handler) in [
        (libc::SIGINT, exit),
        (libc::SIGTERM, exit),
        (libc::SIGXFSZ, libc::SIG_IGN),
    ] {
        // SAFETY: the handler has the right signature and touches none of the program's state.
        unsafe { libc::signal(signal, handler) };
    }
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
}

/// Raises the limit on open files to `wanted` if it can, and says whether it is now that high.
pub(super) fn allow_open_files(wanted: u64) -> bool {
    let wanted = wanted as libc::rlim_t;
    let mut limit = libc::rlimit {
        rlim_cur: 0,
        rlim_max: 0,
    };
    // SAFETY: the pointer is to a live `rlimit`, which the call fills.
    if unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &raw mut limit) } != 0 {
        return false;
    }
    limit.rlim_cur = limit.rlim_cur.max(wanted.min(limit.rlim_max));
    // SAFETY: the pointer is to a live `rlimit`, which the call only reads.
    unsafe {
        libc::setrlimit(libc::RLIMIT_NOFILE, &raw const limit) == 0 && limit.rlim_cur >= wanted
    }
}

/// Lets this many connections wait to be accepted. A client that finds the queue full tries again
/// only after a second.
pub(super) fn set_backlog(listener: &impl AsRawFd, connections: u32) {
    let backlog = connections.try_into().unwrap_or(libc::c_int::MAX);
    // SAFETY: the descriptor is open, and the call takes no pointers.
    unsafe { libc::listen(listener.as_raw_fd(), backlog) };
}

/// Has the system probe an idle connection, so that a peer that vanished gives its place up.
pub(super) fn keep_alive(socket: &impl AsRawFd) {
    let (on, len): (libc::c_int, _) = (1, size_of::<libc::c_int>() as libc::socklen_t);
    let (fd, value) = (socket.as_raw_fd(), (&raw const on).cast());
    // SAFETY: the descriptor is open, and the call reads `len` bytes, which `on` has.
    unsafe { libc::setsockopt(fd, libc::SOL_SOCKET, libc::SO_KEEPALIVE, value, len) };
}

/// The child of [`daemonize`], whose parent waits for it to get ready.
pub(super) struct Daemon(PipeWriter);

/// Forks, and returns only in the child. The parent exits with success once the child is
/// [`ready`](Daemon::ready), and with failure if it ends before; until then the child can report
/// errors on the parent's standard error.
///
/// # Safety
///
/// The process must have no other thread.
pub(super) unsafe fn daemonize() -> io::Result<Daemon> {
    let (mut reader, writer) = io::pipe()?;
    // SAFETY: with one thread, the child inherits no lock that another thread holds.
    match unsafe { libc::fork() } {
        -1 => Err(io::Error::last_os_error()),
        0 => {
            // SAFETY: the call takes no arguments, and cannot fail in a new child.
            unsafe { libc::setsid() };
            // With no terminal it comes from a tool that rotates logs, and must not cost the cache.
            // SAFETY: ignoring a signal runs no code.
            unsafe { libc::signal(libc::SIGHUP, libc::SIG_IGN) };
            Ok(Daemon(writer))
        }
        child => {
            drop(writer);
            let ready = reader.read_exact(&mut [0]).is_ok();
            if ready {
                // The daemon runs whether or not anyone reads this.
                let _ = writeln!(io::stdout(), "{child}");
            }
            std::process::exit(i32::from(!ready));
        }
    }
}

impl Daemon {
    /// Lets go of the standard streams, and of the parent.
    pub(super) fn ready(mut self) -> io::Result<()> {
        let null = File::options().read(true).write(true).open("/dev/null")?;
        for stream in 0..=2 {
            // SAFETY: both descriptors are open, and the standard streams stay so.
            unsafe { libc::dup2(null.as_raw_fd(), stream) };
        }
        self.0.write_all(&[0])
    }
}
