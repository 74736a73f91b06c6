//! The protocol's numbers and fixed-size messages. All integers are big-endian.
#![allow(missing_docs, reason = "the names are those of the protocol document")]

use std::io::{self, ErrorKind, Read};

use super::violation;

pub const DEFAULT_PORT: u16 = 10809;
/// The longest string that a peer may send.
pub const MAX_STRING: usize = 4096;

pub mod magic {
    pub const GREETING: u64 = u64::from_be_bytes(*b"NBDMAGIC");
    pub const OPTION: u64 = u64::from_be_bytes(*b"IHAVEOPT");
    pub const OPTION_REPLY: u64 = 0x0003_e889_0455_65a9;
    pub const REQUEST: u32 = 0x2560_9513;
    pub const REPLY: u32 = 0x6744_6698;
}

/// The flags of the greeting, and of the client's answer to it.
pub mod greeting {
    pub const FIXED_NEWSTYLE: u16 = 1;
    pub const NO_ZEROES: u16 = 2;
}

pub mod option {
    pub const EXPORT_NAME: u32 = 1;
    pub const ABORT: u32 = 2;
    pub const LIST: u32 = 3;
    pub const INFO: u32 = 6;
    pub const GO: u32 = 7;
}

/// The types of reply to an option.
pub mod answer {
    pub const ACK: u32 = 1;
    pub const SERVER: u32 = 2;
    pub const INFO: u32 = 3;
    pub const ERROR: u32 = 1 << 31;
    pub const UNSUPPORTED: u32 = ERROR + 1;
    pub const INVALID: u32 = ERROR + 3;
    pub const UNKNOWN: u32 = ERROR + 6;
    pub const TOO_BIG: u32 = ERROR + 9;
}

pub mod info {
    pub const EXPORT: u16 = 0;
    pub const NAME: u16 = 1;
    pub const BLOCK_SIZE: u16 = 3;
}

/// The transmission flags.
pub mod feature {
    pub const HAS_FLAGS: u16 = 1;
    pub const READ_ONLY: u16 = 1 << 1;
    pub const FLUSH: u16 = 1 << 2;
    pub const FUA: u16 = 1 << 3;
    pub const TRIM: u16 = 1 << 5;
    pub const WRITE_ZEROES: u16 = 1 << 6;
    pub const MULTI_CONN: u16 = 1 << 8;
}

pub mod command {
    pub const READ: u16 = 0;
    pub const WRITE: u16 = 1;
    pub const DISCONNECT: u16 = 2;
    pub const FLUSH: u16 = 3;
    pub const TRIM: u16 = 4;
    pub const WRITE_ZEROES: u16 = 6;
}

/// The flags of a command.
pub mod flag {
    pub const FUA: u16 = 1;
    pub const NO_HOLE: u16 = 2;
}

pub mod errno {
    pub const PERM: u32 = 1;
    pub const IO: u32 = 5;
    pub const INVAL: u32 = 22;
    pub const NOSPC: u32 = 28;
    pub const SHUTDOWN: u32 = 108;
}

/// The error to send for a request that was valid and failed.
pub fn errno_of(kind: ErrorKind) -> u32 {
    match kind {
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge => errno::NOSPC,
        ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem => errno::PERM,
        _ => errno::IO,
    }
}

/// What an error in a reply means.
pub fn error_of(number: u32) -> io::Error {
    let (kind, meaning) = match number {
        errno::PERM => (ErrorKind::PermissionDenied, "not permitted"),
        errno::INVAL => (ErrorKind::InvalidInput, "invalid request"),
        errno::NOSPC => (ErrorKind::StorageFull, "no space left"),
        errno::SHUTDOWN => (ErrorKind::ConnectionAborted, "shutting down"),
        _ => (ErrorKind::Other, "I/O error"),
    };
    io::Error::new(
        kind,
        format!("the NBD server answered with error {number} ({meaning})"),
    )
}

/// Reads integers and strings off a stream or a slice.
pub trait Take: Read {
    fn array<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        self.read_exact(&mut bytes)?;
        Ok(bytes)
    }

    fn u16(&mut self) -> io::Result<u16> {
        self.array().map(u16::from_be_bytes)
    }

    fn u32(&mut self) -> io::Result<u32> {
        self.array().map(u32::from_be_bytes)
    }

    fn u64(&mut self) -> io::Result<u64> {
        self.array().map(u64::from_be_bytes)
    }

    /// Reads `len` bytes, a number that the caller has bounded.
    fn vec(&mut self, len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        self.read_exact(&mut bytes)?;
        Ok(bytes)
    }

    fn discard(&mut self, len: u64) -> io::Result<()> {
        if io::copy(&mut self.take(len), &mut io::sink())? < len {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        Ok(())
    }
}

impl<R: Read + ?Sized> Take for R {}

/// Lays fields end to end.
fn pack<const N: usize>(fields: &[&[u8]]) -> [u8; N] {
    let mut bytes = [0; N];
    let mut at = 0;
    for field in fields {
        bytes[at..at + field.len()].copy_from_slice(field);
        at += field.len();
    }
    bytes
}

/// The header of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Command {
    pub flags: u16,
    pub kind: u16,
    pub cookie: u64,
    pub offset: u64,
    pub len: u32,
}

impl Command {
    pub const SIZE: usize = 28;

    #[inline]
    pub fn parse(mut bytes: &[u8]) -> io::Result<Self> {
        if bytes.u32()? != magic::REQUEST {
            return Err(violation("a request does not start with the magic number"));
        }
        Ok(Self {
            flags: bytes.u16()?,
            kind: bytes.u16()?,
            cookie: bytes.u64()?,
            offset: bytes.u64()?,
            len: bytes.u32()?,
        })
    }

    pub fn to_bytes(self) -> [u8; Self::SIZE] {
        pack(&[
            &magic::REQUEST.to_be_bytes(),
            &self.flags.to_be_bytes(),
            &self.kind.to_be_bytes(),
            &self.cookie.to_be_bytes(),
            &self.offset.to_be_bytes(),
            &self.len.to_be_bytes(),
        ])
    }
}

/// The header of a simple reply. Data follows it only for a read with no error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SimpleReply {
    pub error: u32,
    pub cookie: u64,
}

impl SimpleReply {
    pub const SIZE: usize = 16;

    pub fn read(reader: &mut impl Read) -> io::Result<Self> {
        let mut bytes = &reader.array::<{ Self::SIZE }>()?[..];
        if bytes.u32()? != magic::REPLY {
            return Err(violation("a reply does not start with the magic number"));
        }
        Ok(Self {
            error: bytes.u32()?,
            cookie: bytes.u64()?,
        })
    }

    #[inline]
    pub fn to_bytes(self) -> [u8; Self::SIZE] {
        pack(&[
            &magic::REPLY.to_be_bytes(),
            &self.error.to_be_bytes(),
            &self.cookie.to_be_bytes(),
        ])
    }
}

/// An option, as a client sends it.
pub fn option_bytes(option: u32, data: &[u8]) -> Vec<u8> {
    let len = (data.len() as u32).to_be_bytes();
    [
        &magic::OPTION.to_be_bytes()[..],
        &option.to_be_bytes(),
        &len,
        data,
    ]
    .concat()
}

/// A string after its length.
pub fn counted(text: &[u8]) -> Vec<u8> {
    [&(text.len() as u32).to_be_bytes(), text].concat()
}
