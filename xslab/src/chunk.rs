//! How an item lies in its chunk, in memory and on the device alike.
//!
//! | bytes | field, little-endian |
//! |---|---|
//! | 0..4 | CRC-32 of the key, the value and bytes 4..24, starting from the cache's salt |
//! | 4..8 | flags |
//! | 8..16 | version |
//! | 16..20 | length of the value |
//! | 20..24 | length of the key |
//! | 24.. | key, then value |
//!
//! The version is unique within a run and the salt differs between runs. So when a device drops a
//! write, the older item that it leaves in that place is not accepted, even for the same key.

use crc32fast::Hasher;

pub(crate) const HEADER: usize = 24;

/// An item on its way into a chunk, with most of its checksum done before any lock is taken.
pub(crate) struct Draft<'a> {
    key: &'a [u8],
    value: &'a [u8],
    flags: u32,
    sum: Hasher,
}

impl<'a> Draft<'a> {
    pub(crate) fn new(key: &'a [u8], value: &'a [u8], flags: u32, salt: u32) -> Self {
        let mut sum = Hasher::new_with_initial(salt);
        sum.update(key);
        sum.update(value);
        Self {
            key,
            value,
            flags,
            sum,
        }
    }

    pub(crate) fn write(&self, chunk: &mut [u8], version: u64) {
        let (header, body) = chunk.split_at_mut(HEADER);
        header[4..8].copy_from_slice(&self.flags.to_le_bytes());
        header[8..16].copy_from_slice(&version.to_le_bytes());
        header[16..20].copy_from_slice(&(self.value.len() as u32).to_le_bytes());
        header[20..].copy_from_slice(&(self.key.len() as u32).to_le_bytes());
        let mut sum = self.sum.clone();
        sum.update(&header[4..]);
        header[..4].copy_from_slice(&sum.finalize().to_le_bytes());
        let (key, rest) = body.split_at_mut(self.key.len());
        key.copy_from_slice(self.key);
        rest[..self.value.len()].copy_from_slice(self.value);
    }
}

/// An item, borrowed from its chunk.
#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    pub(crate) key: &'a [u8],
    pub(crate) value: &'a [u8],
    pub(crate) flags: u32,
    pub(crate) version: u64,
}

impl<'a> View<'a> {
    /// Reads the item at the start of `bytes`, trusting its contents.
    pub(crate) fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (header, body) = bytes.split_first_chunk::<HEADER>()?;
        let word = |i: usize| u32::from_le_bytes(header.as_chunks().0[i]);
        let (key, rest) = body.split_at_checked(word(5) as usize)?;
        Some(Self {
            key,
            value: rest.get(..word(4) as usize)?,
            flags: word(1),
            version: u64::from_le_bytes(header.as_chunks().0[1]),
        })
    }

    /// Reads the item at the start of `bytes`, if it is the intact item of that version.
    pub(crate) fn verify(bytes: &'a [u8], version: u64, salt: u32) -> Option<Self> {
        let item = Self::parse(bytes).filter(|item| item.version == version)?;
        let mut sum = Hasher::new_with_initial(salt);
        sum.update(&bytes[HEADER..][..item.key.len() + item.value.len()]);
        sum.update(&bytes[4..HEADER]);
        (sum.finalize().to_le_bytes() == bytes[..4]).then_some(item)
    }
}
