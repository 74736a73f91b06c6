//! The first 4 KiB of a device, which mark it as ours. Nothing else is read after a restart.
//!
//! | bytes | version 1 |
//! |---|---|
//! | 0..16 | `xslab device`, then the bytes 0d 0a 1a 00 |
//! | 16..20 | the version, little-endian |
//! | 20..4096 | zeros |
//!
//! Every later version keeps the first two fields, and every later release accepts version 1.

use std::fs::File;
use std::io;

use crate::sys;

pub(super) const LEN: u64 = 4096;
const MAGIC: &[u8; 16] = b"xslab device\r\n\x1a\0";
const VERSION: u32 = 1;

/// What a device starts with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Label {
    /// Nothing, as it is an empty file.
    Missing,
    Ours,
    OtherVersion(u32),
    Foreign,
}

fn ours() -> [u8; LEN as usize] {
    let mut bytes = [0; LEN as usize];
    bytes[..16].copy_from_slice(MAGIC);
    bytes[16..20].copy_from_slice(&VERSION.to_le_bytes());
    bytes
}

/// Reads the label of a device of `size` bytes.
pub(super) fn read(file: &File, size: u64) -> io::Result<Label> {
    let mut bytes = [0; LEN as usize];
    match size {
        0 => return Ok(Label::Missing),
        1..LEN => return Ok(Label::Foreign),
        LEN.. => sys::read_at(file, &mut bytes, 0)?,
    }
    let version = u32::from_le_bytes(bytes.as_chunks().0[4]);
    // All of it counts, as a partitioning tool may leave a disk's first bytes as they were.
    Ok(if bytes == ours() {
        Label::Ours
    } else if bytes.starts_with(MAGIC) && version != VERSION {
        Label::OtherVersion(version)
    } else {
        Label::Foreign
    })
}

/// Waits for the disk: a device that lost its label in a power cut would be refused afterwards.
pub(super) fn write(file: &File) -> io::Result<()> {
    sys::write_at(file, &ours(), 0)?;
    file.sync_data()
}
