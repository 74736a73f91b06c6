//! The log: one line an event, with the time in Unix seconds.

use std::fmt;
use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::path::Path;
use std::time::{Duration, SystemTime};

use xsync::atomic::AtomicU8;
use xsync::atomic::Ordering::Relaxed;

/// The levels are numbered as syslog's are.
#[derive(Clone, Copy)]
pub(super) enum Level {
    Error = 3,
    Warning = 4,
    Notice = 5,
    Debug = 7,
}

pub(super) struct Log {
    file: Option<File>,
    verbosity: AtomicU8,
}

pub(super) fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

impl Log {
    pub(super) fn open(path: Option<&Path>, verbosity: u8) -> io::Result<Self> {
        let open = |path| OpenOptions::new().create(true).append(true).open(path);
        Ok(Self {
            file: path.map(open).transpose()?,
            verbosity: AtomicU8::new(verbosity),
        })
    }

    pub(super) fn verbosity(&self) -> u8 {
        self.verbosity.load(Relaxed)
    }

    pub(super) fn set_verbosity(&self, verbosity: u64) {
        self.verbosity.store(verbosity.min(11) as u8, Relaxed);
    }

    pub(super) fn write(&self, level: Level, message: fmt::Arguments<'_>) {
        if level as u8 > self.verbosity() {
            return;
        }
        let kind = match level {
            Level::Error => "error: ",
            Level::Warning => "warning: ",
            Level::Notice | Level::Debug => "",
        };
        let line = format!("{:.3} xslab: {kind}{message}\n", unix_time().as_secs_f64());
        // A log that cannot be written is no reason to stop serving.
        let _ = match self.file.as_ref() {
            Some(mut file) => file.write_all(line.as_bytes()),
            None => io::stderr().write_all(line.as_bytes()),
        };
    }
}
