//! What can go wrong.

use std::path::PathBuf;
use std::{fmt, io};

/// Why an operation failed. Its text includes the system's error, if there is one.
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

/// Why a cache could not be built. Its text includes the system's error, if there is one.
#[derive(Debug)]
#[non_exhaustive]
pub enum BuildError {
    /// A setting is out of range, or does not fit the others or the device.
    #[non_exhaustive]
    Parameter {
        /// What is wrong, in words for people.
        cause: String,
    },
    /// The file or device holds something other than a cache of ours, and was left alone.
    #[non_exhaustive]
    ForeignDevice {
        /// The file or device.
        path: PathBuf,
    },
    /// The file or device has the label of a later release, and was left alone.
    #[non_exhaustive]
    LabelVersion {
        /// The file or device.
        path: PathBuf,
        /// The version of its label.
        version: u32,
    },
    /// Another cache is using the same part of the file or device, or the device is mounted.
    #[non_exhaustive]
    DeviceInUse {
        /// The file or device.
        path: PathBuf,
    },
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

impl BuildError {
    pub(crate) fn parameter(cause: String) -> Self {
        Self::Parameter { cause }
    }
}

impl fmt::Display for BuildError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Parameter { cause } => f.write_str(cause),
            Self::ForeignDevice { path } => write!(
                f,
                "{} exists and is not an xslab device, so it was left alone",
                path.display()
            ),
            Self::LabelVersion { path, version } => write!(
                f,
                "{} has a label of version {version}, which this release does not know, so it was left alone",
                path.display()
            ),
            Self::DeviceInUse { path } => write!(
                f,
                "{} is in use by another cache, or is mounted",
                path.display()
            ),
            Self::Open { path, source } => write!(f, "cannot use {}: {source}", path.display()),
            Self::OutOfMemory => f.write_str("out of memory for the index or the table of slabs"),
            Self::Thread(source) => write!(f, "cannot start a thread: {source}"),
        }
    }
}

impl std::error::Error for BuildError {}
