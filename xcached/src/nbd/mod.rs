//! The Network Block Device protocol, with fixed newstyle negotiation and simple replies.
//!
//! The server's side works on any reader and writer, so it can be run on plain bytes. This module
//! exists for the binary, its tests and the fuzzer, and is not part of the stable API.

pub(crate) mod client;
mod handshake;
mod outbox;
mod stream;
mod transmission;
pub(crate) mod uri;
pub mod wire;

use std::sync::Arc;

pub use self::handshake::negotiate;
pub use self::stream::Stream;
pub use self::transmission::transmit;
use crate::BlockCache;

/// The longest read or write that the server takes.
pub const MAX_PAYLOAD: u32 = 32 << 20;

/// A cache's objects `"0"`, `"1"` and so on, laid end to end as a disk.
#[derive(Debug)]
pub struct Export {
    /// The cache.
    pub cache: Arc<BlockCache>,
    /// The disk's size in bytes.
    pub size: u64,
    /// Its name. It is also the default export, whose name is empty.
    pub name: String,
}

fn violation(message: impl Into<String>) -> std::io::Error {
    std::io::Error::new(std::io::ErrorKind::InvalidData, message.into())
}
