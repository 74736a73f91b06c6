//! Starting the server, and stopping it without losing data.

mod args;
mod control;
mod listener;
mod polling;
mod store;
mod volume;

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use clap::Parser;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGUSR2, SIGXFSZ};
use signal_hook::iterator::Signals;
use xcached::nbd::Export;
use xcached::state::BucketState;
use xcached::{BlockCache, Request};

use self::args::{Cli, Command, Serve};
use self::listener::{Clients, Listener};

/// The error is a message for the operator.
type Result<T> = std::result::Result<T, String>;

trait Context<T> {
    fn context(self, what: impl Display) -> Result<T>;
}

impl<T, E: Display> Context<T> for std::result::Result<T, E> {
    fn context(self, what: impl Display) -> Result<T> {
        self.map_err(|cause| format!("{what}: {cause}"))
    }
}

/// Unlike `eprintln!`, this does not panic when nobody is listening.
fn log(message: impl Display) {
    let _ = io::stderr().write_all(format!("xcached: {message}\n").as_bytes());
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
    let spawned = thread::Builder::new().name(name.into()).spawn(work);
    spawned.map(drop).context("cannot start a thread")
}

pub(crate) fn main() -> ExitCode {
    let cli = Cli::parse();
    let result = match (cli.command, cli.serve) {
        (Some(Command::Ctl { socket, action }), _) => control::ask(&socket, action),
        (None, serve) => run(&serve),
    };
    result.map_or_else(
        |message| {
            log(message);
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn run(args: &Serve) -> Result<()> {
    let export = Arc::new(store::open(args)?);
    // Catching SIGXFSZ turns a write past the limit on file size into an ordinary error, and
    // catching SIGUSR2 keeps a slip of the finger from losing dirty data.
    let signals = Signals::new([SIGTERM, SIGINT, SIGHUP, SIGUSR1, SIGUSR2, SIGXFSZ]);
    let mut signals = signals.context("cannot catch signals")?;
    let (listener, _socket) = Listener::bind(args)?;
    let _control = control::listen(args, &export)?;
    let Export { cache, size, .. } = &*export;
    log(format_args!(
        "serving {size} bytes with a cache of {} at {}",
        cache.capacity(),
        listener.uri()
    ));
    let reach = cache.max_objects() as u64 * cache.object_size();
    if reach < cache.capacity().min(*size) {
        log(format_args!(
            "only {reach} bytes of the cache can be used: raise --max-objects, which is {}",
            cache.max_objects()
        ));
    }
    let clients = Clients::start(listener, export.clone(), args)?;

    for signal in &mut signals {
        match signal {
            SIGTERM | SIGINT => break,
            SIGUSR1 => log(control::stats(&export)),
            SIGHUP => cache.submit(Request::flush(), |reply| match reply.result {
                Ok(_) => log("flushed"),
                Err(error) => log(format_args!("cannot flush: {error}")),
            }),
            _ => {}
        }
    }
    // After this no reply can reach a client, so the flush covers every write that was acknowledged.
    clients.disconnect_all();
    last_flush(cache, Duration::from_secs(args.shutdown_timeout.into()))
}

/// Flushes until that succeeds, or has failed after `patience` has passed.
fn last_flush(cache: &BlockCache, patience: Duration) -> Result<()> {
    let start = Instant::now();
    while let Err(error) = cache.flush() {
        if start.elapsed() >= patience {
            let stats = cache.stats();
            let unwritten = stats.count(BucketState::Dirty) + stats.count(BucketState::Writing);
            return Err(match unwritten * cache.bucket_size() {
                0 => format!("everything was written, but may not be durable: {error}"),
                bytes => format!("cannot flush, and {bytes} bytes were never written: {error}"),
            });
        }
        thread::sleep(Duration::from_millis(100));
    }
    Ok(())
}
