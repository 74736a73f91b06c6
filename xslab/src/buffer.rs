//! Memory that is aligned for direct I/O.

use std::ops::{Deref, DerefMut};

use crate::Error;

/// The strictest alignment that we offer a device, and the unit of slab sizes.
pub(crate) const PAGE: usize = 4096;

/// Zeroed values whose pages become resident only once they are written.
pub(crate) fn zeroed<T: bytemuck::Zeroable>(len: usize) -> Option<Box<[T]>> {
    bytemuck::allocation::try_zeroed_slice_box(len).ok()
}

/// Bytes at an aligned address, which stays the same when the buffer is moved.
pub(crate) struct Buffer {
    bytes: Vec<u8>,
    start: usize,
}

impl Buffer {
    pub(crate) fn new(len: usize, align: usize) -> Result<Self, Error> {
        let mut bytes = zeroed::<u8>(len + align - 1)
            .ok_or(Error::OutOfMemory)?
            .into_vec();
        let address = bytes.as_ptr().addr();
        let start = address.next_multiple_of(align) - address;
        bytes.truncate(start + len);
        Ok(Self { bytes, start })
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[self.start..]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[self.start..]
    }
}
