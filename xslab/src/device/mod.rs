//! The storage under the cache: a label, and after it equal parts that are cut into slabs.

mod file;
mod label;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::io;

pub(crate) use file::{FileDevice, Placement};

/// Storage for slabs. Offsets, lengths and buffers are multiples of its alignment.
pub trait Device: Send + Sync {
    /// The bytes that slabs may use.
    fn size(&self) -> u64;

    /// A power of two up to 4,096. It is 1 unless the page cache is bypassed.
    fn alignment(&self) -> usize;

    /// Fills `buffer`, or fails.
    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;

    /// Writes all of `bytes`, or fails.
    fn write(&self, bytes: &[u8], offset: u64) -> io::Result<()>;

    /// The file behind the device and where in it offset 0 lies, for asynchronous reads.
    fn file(&self) -> Option<(&File, u64)> {
        None
    }
}
