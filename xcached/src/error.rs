//! Why a request, or building a cache, fails.

use std::sync::Arc;
use std::{fmt, io};

use crate::MAX_NAME_LEN;

/// Why a request failed.
///
/// A write, zeroing, delete or copy that fails with [`Backend`](Self::Backend) may have been applied
/// in part, and a [durable](crate::Request::durable) one in full. Every other error means that the
/// request changed nothing.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Error {
    /// The object's name is empty, or longer than [`MAX_NAME_LEN`].
    #[non_exhaustive]
    NameLength {
        /// The length of the name, in bytes.
        len: usize,
    },
    /// The backend cannot hold an object of this name.
    NameRefused(Arc<io::Error>),
    /// The range ends past the end of the object.
    #[non_exhaustive]
    OutOfRange {
        /// Where the range ends.
        end: u64,
        /// The most bytes that the object can hold.
        limit: u64,
    },
    /// The backend failed, or moved fewer bytes than it was asked to.
    Backend(Arc<io::Error>),
    /// The request needs room, and the cache is full of data that the backend will not take. This
    /// holds the latest failure of a flush. The data is kept, and the flush is tried again.
    Full(Arc<io::Error>),
}

impl Error {
    /// The closest kind of I/O error: the backend's own, where it is the cause.
    pub fn kind(&self) -> io::ErrorKind {
        match self {
            Self::NameLength { .. } | Self::NameRefused(_) | Self::OutOfRange { .. } => {
                io::ErrorKind::InvalidInput
            }
            Self::Backend(cause) | Self::Full(cause) => cause.kind(),
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NameLength { len } => write!(
                f,
                "an object's name has 1 to {MAX_NAME_LEN} bytes, not {len}"
            ),
            Self::NameRefused(cause) => write!(f, "the backend refuses the name: {cause}"),
            Self::OutOfRange { end, limit } => {
                write!(
                    f,
                    "the range ends at byte {end}, but the object ends at {limit}"
                )
            }
            Self::Backend(cause) => write!(f, "the backend failed: {cause}"),
            Self::Full(cause) => {
                write!(
                    f,
                    "the cache is full of data that cannot be written: {cause}"
                )
            }
        }
    }
}

impl std::error::Error for Error {}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::new(error.kind(), error)
    }
}

/// Why a cache could not be built.
#[derive(Debug)]
#[non_exhaustive]
pub enum BuildError {
    /// A parameter breaks a rule.
    #[non_exhaustive]
    Parameter {
        /// The parameter, in words that are meant for people and may change.
        name: &'static str,
        /// What it was set to.
        value: u64,
        /// What it has to be, likewise.
        rule: String,
    },
    /// The system refused the memory for the pool or the table of objects.
    OutOfMemory,
}

impl fmt::Display for BuildError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Parameter { name, value, rule } => {
                write!(f, "{name} is {value}, but must be {rule}")
            }
            Self::OutOfMemory => f.write_str("out of memory for the pool or the table of objects"),
        }
    }
}

impl std::error::Error for BuildError {}
