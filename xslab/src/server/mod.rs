//! The memcached-protocol server. No stable API.
//!
//! The main thread accepts connections and deals them out to workers. A worker is an event loop
//! that never waits for the device: it reads items through io_uring, or else on reader threads,
//! and passes a command that would have to wait for anything else to a helper thread.

mod args;
mod commands;
mod connection;
mod input;
mod log;
mod process;
mod replies;
mod report;
mod ring;
mod threads;
mod worker;

use std::io::{self, ErrorKind, Write};
use std::net::{SocketAddr, ToSocketAddrs};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use clap::Parser;
use mio::net::TcpListener;
use mio::{Events, Interest, Poll, Token};
use xsync::atomic::AtomicU64;
use xsync::atomic::Ordering::Relaxed;
use xsync::{Arc, CachePadded};

use self::args::Args;
use self::log::{Level, Log};
use self::ring::Ring;
use self::threads::Threads;
use self::worker::{Mailbox, Message};
use crate::{BuildError, SlabCache};

/// The exit statuses. The second is clap's too.
const FAILED: u8 = 1;
const BAD_FLAGS: u8 = 2;
const HELPER_THREADS: usize = 8;
const READER_THREADS: usize = 16;
/// How often faults of the device are logged, and a failed accept is tried again.
const TICK: Duration = Duration::from_millis(500);

/// What all threads of the server share.
struct Server {
    args: Args,
    address: SocketAddr,
    cache: SlabCache,
    log: Log,
    flush: commands::Flush,
    /// One set for each worker.
    counters: Box<[CachePadded<report::Counters>]>,
    connections: AtomicU64,
    accepted: AtomicU64,
    rejected: AtomicU64,
    helpers: Threads,
    /// There are none when the workers have io_uring.
    readers: Option<Threads>,
}

/// Runs the `xslab` command.
///
/// # Safety
///
/// The process must have no other thread, as `--daemonize` forks.
#[allow(unsafe_code)]
pub unsafe fn main() -> ExitCode {
    let args = Args::parse();
    let settings = match args.builder().settings() {
        Ok(settings) => settings,
        Err(error) => return give_up(&explain(error), BAD_FLAGS),
    };
    if args.show_sizes {
        // A reader that has seen enough is not a failure.
        let _ = io::stdout().write_all(report::sizes(&settings).as_bytes());
        return ExitCode::SUCCESS;
    }
    // SAFETY: the caller had no other thread, and we have started none.
    let daemon = args.daemonize.then(|| unsafe { process::daemonize() });
    let daemon = daemon.transpose().map_err(failed("fork"));
    match daemon.and_then(|daemon| serve(args, daemon)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(message) => give_up(&message, FAILED),
    }
}

fn give_up(message: &str, status: u8) -> ExitCode {
    // The status says it too, if nobody reads this.
    let _ = writeln!(io::stderr(), "xslab: {message}");
    ExitCode::from(status)
}

fn failed(what: &str) -> impl Fn(io::Error) -> String {
    move |error| format!("cannot {what}: {error}")
}

/// Words an error of the library in terms of the flags.
fn explain(error: BuildError) -> String {
    match &error {
        BuildError::ForeignDevice { .. } | BuildError::LabelVersion { .. } => {
            format!("{error}; --force overwrites it")
        }
        BuildError::OutOfMemory => "out of memory: lower --max-index-memory".into(),
        BuildError::Open { source, .. } if source.kind() == ErrorKind::NotFound => {
            format!("{error}; --device-size creates a file in a folder that exists")
        }
        _ => error.to_string(),
    }
}

fn listen(args: &Args) -> io::Result<TcpListener> {
    let mut addresses: Vec<_> = (args.addr.as_str(), args.port).to_socket_addrs()?.collect();
    addresses.sort_by_key(SocketAddr::is_ipv6);
    let listener = TcpListener::bind(*addresses.first().ok_or(ErrorKind::AddrNotAvailable)?)?;
    process::set_backlog(&listener, args.max_connections.max(1024));
    Ok(listener)
}

fn serve(args: Args, daemon: Option<process::Daemon>) -> Result<(), String> {
    process::install_handlers();
    let opening = format!(
        "open the log {}",
        args.output.clone().unwrap_or_default().display()
    );
    let log = Log::open(args.output.as_deref(), args.verbosity).map_err(failed(&opening))?;
    // The port comes first, so that a server that cannot start leaves the device alone.
    let listening = format!("listen on {} port {}", args.addr, args.port);
    let listener = listen(&args).map_err(failed(&listening))?;
    let cache = args.builder().build().map_err(explain)?;
    let files = u64::from(args.max_connections) + 4 * args.threads() as u64 + 16;
    if !process::allow_open_files(files) {
        let message = "the limit on open files is too low for --max-connections";
        log.write(Level::Warning, format_args!("{message}"));
    }
    if args.hash_power.is_some() {
        log.write(
            Level::Notice,
            format_args!("--hash-power has no effect here"),
        );
    }

    let (server, workers) =
        start(args, &listener, cache, log).map_err(failed("start the threads"))?;
    let Server { log, address, .. } = &*server;
    log.write(Level::Notice, format_args!("{}", report::summary(&server)));
    if let Some(excess) = report::memory_excess(&server.cache.tier.settings) {
        log.write(Level::Notice, format_args!("{excess}"));
    }
    log.write(Level::Notice, format_args!("listening on {address}"));
    daemon
        .map_or(Ok(()), process::Daemon::ready)
        .map_err(failed("go into the background"))?;
    accept(&server, listener, &workers).map_err(failed("wait for connections"))
}

/// For tests: serves `cache` with one worker, on a free port of 127.0.0.1, until the process ends.
pub fn spawn(cache: SlabCache) -> io::Result<(SocketAddr, &'static SlabCache)> {
    let args = Args::parse_from(["xslab", "-D-", "-p0", "-t1"]);
    let listener = listen(&args)?;
    let (server, workers) = start(args, &listener, cache, Log::open(None, 0)?)?;
    // The thread keeps the box itself in reach, so that a leak detector does not report it.
    let server: &'static Arc<Server> = Box::leak(Box::new(server));
    xsync::thread::spawn(move || accept(server, listener, &workers));
    Ok((server.address, &server.cache))
}

/// Starts every thread but the one that accepts.
fn start(
    args: Args,
    listener: &TcpListener,
    cache: SlabCache,
    log: Log,
) -> io::Result<(Arc<Server>, Vec<Arc<Mailbox>>)> {
    let workers = args.threads();
    let ring = |_| {
        (!args.no_io_uring)
            .then(|| Ring::new(&*cache.tier.device))
            .flatten()
    };
    let mut rings = (0..workers).map(ring).collect::<Option<Vec<_>>>();
    let readers = rings
        .is_none()
        .then(|| Threads::start("xslab-read", READER_THREADS));
    let server = Arc::new(Server {
        args,
        address: listener.local_addr()?,
        cache,
        log,
        flush: commands::Flush::new(),
        counters: (0..workers).map(|_| CachePadded::default()).collect(),
        connections: AtomicU64::new(0),
        accepted: AtomicU64::new(0),
        rejected: AtomicU64::new(0),
        helpers: Threads::start("xslab-help", HELPER_THREADS)?,
        readers: readers.transpose()?,
    });
    let start = |number| worker::start(&server, number, rings.as_mut().and_then(Vec::pop));
    let mailboxes = (0..workers).map(start).collect::<io::Result<_>>()?;
    Ok((server, mailboxes))
}

fn accept(server: &Server, mut listener: TcpListener, workers: &[Arc<Mailbox>]) -> io::Result<()> {
    let mut poll = Poll::new()?;
    poll.registry()
        .register(&mut listener, Token(0), Interest::READABLE)?;
    let mut events = Events::with_capacity(1);
    let (mut checked, mut faults) = (Instant::now(), [0; 3]);
    loop {
        match listener.accept() {
            Ok((mut stream, peer)) => {
                if server.connections.load(Relaxed) >= server.args.max_connections.into() {
                    server.rejected.fetch_add(1, Relaxed);
                    // The connection closes whether or not this arrives.
                    let _ = stream.write(b"SERVER_ERROR too many open connections\r\n");
                    continue;
                }
                server
                    .log
                    .write(Level::Debug, format_args!("connection from {peer}"));
                process::keep_alive(&stream);
                server.connections.fetch_add(1, Relaxed);
                let nth = server.accepted.fetch_add(1, Relaxed) as usize;
                workers[nth % workers.len()].send(Message::Connection(stream));
            }
            Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
            Err(error) => {
                if error.kind() != ErrorKind::WouldBlock {
                    server
                        .log
                        .write(Level::Warning, format_args!("cannot accept: {error}"));
                }
                worker::wait(&mut poll, &mut events, Some(TICK))?;
            }
        }
        if checked.elapsed() >= TICK {
            checked = Instant::now();
            let stats = server.cache.stats();
            let now = [stats.write_errors, stats.read_errors, stats.checksum_errors];
            if std::mem::replace(&mut faults, now) != now {
                let [writes, reads, sums] = now;
                let counts = format_args!("{writes} writes, {reads} reads and {sums} checksums");
                server
                    .log
                    .write(Level::Error, format_args!("the device has failed {counts}"));
            }
        }
    }
}
