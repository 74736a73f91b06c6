//! What can go wrong.

use std::path::PathBuf;
use std::{fmt, io};

/// Why an operation failed.
#[derive(Debug)]
#[non_exhaustive]
pub enum Error {
    /// The key is empty or longer than [`MAX_KEY_LEN`](crate::MAX_KEY_LEN).
    #[non_exhaustive]
    KeyLength {
        /// The length of the key.
        len: usize,
    },
    /// The value fits no slab class. The value that it would have replaced is gone.
    #[non_exhaustive]
    TooLarge {
        /// The length of the value.
        len: usize,
        /// The longest value that fits with this key.
        max: usize,
    },
    /// The value is not a decimal number below 2^64.
    NotANumber,
    /// The system refused memory.
    OutOfMemory,
    /// A read from the device failed. The item is forgotten.
    Io(io::Error),
    /// The device returned other bytes than were written. The item is forgotten.
    Corrupt,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::KeyLength { len } => {
                write!(f, "a key has 1 to {} bytes, not {len}", crate::MAX_KEY_LEN)
            }
            Self::TooLarge { len, max } => {
                write!(f, "a value of {len} bytes is over the limit of {max}")
            }
            Self::NotANumber => f.write_str("the value is not a decimal number"),
            Self::OutOfMemory => f.write_str("out of memory"),
            Self::Io(source) => write!(f, "cannot read from the device: {source}"),
            Self::Corrupt => f.write_str("the item read from the device fails its checksum"),
        }
    }
}

impl std::error::Error for Error {}

/// Why a cache could not be built.
#[derive(Debug)]
#[non_exhaustive]
pub enum BuildError {
    /// The settings are out of range or do not fit together. The text says how.
    Config(String),
    /// The file or device holds something other than a cache of ours, and was left alone.
    ForeignDevice(PathBuf),
    /// Another cache is using the same part of the file or device.
    DeviceInUse(PathBuf),
    /// The file or device could not be opened or prepared.
    #[non_exhaustive]
    Open {
        /// The file or device.
        path: PathBuf,
        /// What the system said.
        source: io::Error,
    },
    /// The system refused the memory for the index or the table of slabs.
    OutOfMemory,
    /// A background thread could not be started.
    Thread(io::Error),
}

impl fmt::Display for BuildError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Config(cause) => f.write_str(cause),
            Self::ForeignDevice(path) => write!(
                f,
                "{} exists and is not an xslab device, so it was left alone",
                path.display()
            ),
            Self::DeviceInUse(path) => write!(f, "{} is in use by another cache", path.display()),
            Self::Open { path, source } => write!(f, "cannot use {}: {source}", path.display()),
            Self::OutOfMemory => f.write_str("out of memory for the index or the table of slabs"),
            Self::Thread(source) => write!(f, "cannot start a thread: {source}"),
        }
    }
}

impl std::error::Error for BuildError {}
