//! The control socket, and `xcached ctl`.
//!
//! A client sends one line, the name of an [`Action`]. The server answers with one line, which is
//! `ok`, a JSON object, or `error: ` and a message, and closes the connection.

use std::fs::{self, Permissions};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use clap::ValueEnum;
use serde_json::{Value, json};
use xcached::WritePolicy;
use xcached::nbd::Export;
use xcached::state::State;

use super::args::{Action, Serve};
use super::listener::{ACCEPT_PAUSE, SocketFile, bind_unix};
use super::{Context, Result, log, spawn};

const LONGEST_LINE: u64 = 64 << 10;
const MOST_OPERATORS: usize = 16;
const PATIENCE: Duration = Duration::from_secs(10);

pub(super) fn stats(Export { cache, size, .. }: &Export) -> Value {
    let stats = cache.stats();
    let write_back = cache.write_policy() == WritePolicy::WriteBack;
    let mut all = json!({
        "plugged_in": stats.plugged_in,
        "write_policy": if write_back { "writeback" } else { "writethrough" },
        "size": size,
        "total_size": cache.capacity(),
        "object_size": cache.object_size(),
        "bucket_size": cache.bucket_size(),
        "buckets": stats.buckets,
        "read_hits": stats.read_hits,
        "read_misses": stats.read_misses,
        "write_hits": stats.write_hits,
        "write_misses": stats.write_misses,
        "backend_reads": stats.backend_reads,
        "backend_bytes_read": stats.backend_bytes_read,
        "backend_writes": stats.backend_writes,
        "backend_bytes_written": stats.backend_bytes_written,
        "backend_syncs": stats.backend_syncs,
        "backend_errors": stats.backend_errors,
    });
    for state in State::all() {
        all[state.to_string()] = stats.count(state).into();
    }
    all
}

/// Starts to listen, if there is a socket to listen on.
pub(super) fn listen(args: &Serve, export: &Arc<Export>) -> Result<Option<SocketFile>> {
    let beside = args
        .unix
        .as_ref()
        .map(|socket| socket.with_added_extension("ctl"));
    let Some(path) = args.control.as_ref().or(beside.as_ref()) else {
        return Ok(None);
    };
    let (listener, file) = match bind_unix(path) {
        // The operator did not ask for this one, and its longer name may be past the limit.
        Err(message) if args.control.is_none() => {
            log(format_args!("there is no control socket: {message}"));
            return Ok(None);
        }
        other => other?,
    };
    let private = fs::set_permissions(path, Permissions::from_mode(0o600));
    private.context(format_args!("cannot make {} private", path.display()))?;
    // Each thread has a clone, so the count of clones is that of threads.
    let export = Arc::new(export.clone());
    spawn("xcached-control", move || {
        for stream in listener.incoming() {
            let Ok(stream) = stream else {
                thread::sleep(ACCEPT_PAUSE);
                continue;
            };
            if Arc::strong_count(&export) <= MOST_OPERATORS {
                let export = export.clone();
                // A thread each, so that statistics can be read during a long flush.
                spawn("xcached-control", move || drop(answer(&stream, &export)))
                    .unwrap_or_else(log);
            }
        }
    })?;
    Ok(Some(file))
}

fn read_line(stream: &UnixStream) -> io::Result<String> {
    let mut line = Vec::new();
    BufReader::new(stream.take(LONGEST_LINE)).read_until(b'\n', &mut line)?;
    Ok(String::from_utf8_lossy(&line).trim().into())
}

fn answer(mut stream: &UnixStream, export: &Export) -> io::Result<()> {
    let cache = &export.cache;
    stream.set_read_timeout(Some(PATIENCE))?;
    let result = match Action::from_str(&read_line(stream)?, true) {
        Ok(Action::Stats) => return stream.write_all(format!("{}\n", stats(export)).as_bytes()),
        Ok(Action::Flush) => cache.flush().context("cannot flush"),
        Ok(Action::PlugOut) => cache.plug_out().context("the cache stays plugged in"),
        Ok(Action::PlugIn) => {
            cache.plug_in();
            Ok(())
        }
        Err(_) => Err("the commands are stats, flush, plug-in and plug-out".into()),
    };
    match result {
        Ok(()) => stream.write_all(b"ok\n"),
        Err(message) => {
            stream.write_all(format!("error: {}\n", message.replace('\n', " ")).as_bytes())
        }
    }
}

/// Sends one command to a server, and prints its answer.
pub(super) fn ask(socket: &Path, action: Action) -> Result<()> {
    let what = format!("cannot talk to {}", socket.display());
    let mut stream = UnixStream::connect(socket).context(&what)?;
    let name = action.to_possible_value().expect("no action is hidden");
    stream
        .write_all(format!("{}\n", name.get_name()).as_bytes())
        .context(&what)?;
    let line = read_line(&stream).or_else(|error| match error.kind() {
        io::ErrorKind::ConnectionReset => Ok(String::new()),
        _ => Err(error).context(&what),
    })?;
    if let Some(message) = line.strip_prefix("error: ") {
        Err(message.into())
    } else if line == "ok" || line.starts_with('{') {
        writeln!(io::stdout(), "{line}").context("cannot print the answer")
    } else {
        let hint = "is it the control socket, whose name ends in .ctl by default?";
        Err(format!("{what}: it gave no answer; {hint}"))
    }
}
