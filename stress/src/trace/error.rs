//! Errors: what is wrong, where, and in which file.

use std::fmt;

/// A trace, a trace type or a reader parameter that cannot be read. The message gives the file,
/// the line or byte offset, and the likely cause.
#[derive(Debug)]
pub struct Error {
    file: Option<String>,
    fault: Fault,
}

impl Error {
    /// An error in an argument, which concerns no file.
    pub(super) fn argument(cause: String) -> Self {
        Self {
            file: None,
            fault: Fault::whole(cause),
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(file) = &self.file {
            write!(f, "{file}: ")?;
        }
        match self.fault.place {
            Place::Whole => {}
            Place::Line(line) => write!(f, "line {line}: ")?,
            Place::Offset(offset) => write!(f, "byte offset {offset}: ")?,
        }
        f.write_str(&self.fault.cause)
    }
}

impl std::error::Error for Error {}

#[derive(Clone, Copy, Debug)]
enum Place {
    Whole,
    /// Counted from 1.
    Line(u64),
    /// Counted from 0, after decompression.
    Offset(u64),
}

/// An [`Error`] that does not know its file yet.
#[derive(Debug)]
pub(super) struct Fault {
    place: Place,
    cause: String,
}

impl Fault {
    pub fn whole(cause: impl Into<String>) -> Self {
        Self {
            place: Place::Whole,
            cause: cause.into(),
        }
    }

    pub fn at_line(line: u64, cause: impl Into<String>) -> Self {
        Self {
            place: Place::Line(line),
            cause: cause.into(),
        }
    }

    pub fn at_offset(offset: u64, cause: impl Into<String>) -> Self {
        Self {
            place: Place::Offset(offset),
            cause: cause.into(),
        }
    }

    pub fn in_file(self, file: &str) -> Error {
        Error {
            file: Some(file.to_owned()),
            fault: self,
        }
    }
}

/// Quotes a piece of a trace for a message: short, and with control characters escaped.
pub(super) fn quote(text: &[u8]) -> String {
    const SHOWN: usize = 60;
    let shown = String::from_utf8_lossy(&text[..text.len().min(SHOWN)]);
    let more = if text.len() > SHOWN { "..." } else { "" };
    format!("{shown:?}{more}")
}
