//! An NBD client's messages, written out apart from the crate's own constants.

use std::io::{self, Read};

pub const READ: u16 = 0;
pub const WRITE: u16 = 1;
pub const DISCONNECT: u16 = 2;
pub const FLUSH: u16 = 3;
pub const TRIM: u16 = 4;
pub const ZEROES: u16 = 6;
pub const FUA: u16 = 1;

pub fn option(option: u32, data: &[u8]) -> Vec<u8> {
    [
        b"IHAVEOPT",
        &option.to_be_bytes()[..],
        &(data.len() as u32).to_be_bytes(),
        data,
    ]
    .concat()
}

/// The client's flags, and the old way to choose the default export.
pub fn hello() -> Vec<u8> {
    [vec![0, 0, 0, 3], option(1, b"")].concat()
}

pub fn request(kind: u16, flags: u16, cookie: u64, offset: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0x25, 0x60, 0x95, 0x13];
    bytes.extend([flags.to_be_bytes(), kind.to_be_bytes()].as_flattened());
    bytes.extend([cookie.to_be_bytes(), offset.to_be_bytes()].as_flattened());
    bytes.extend((len as u32).to_be_bytes());
    bytes
}

pub fn write(flags: u16, cookie: u64, offset: u64, data: &[u8]) -> Vec<u8> {
    [&request(WRITE, flags, cookie, offset, data.len()), data].concat()
}

pub fn bytes(reader: &mut impl Read, len: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; len];
    reader.read_exact(&mut bytes).map(|()| bytes)
}

pub fn number(reader: &mut impl Read, len: usize) -> io::Result<u64> {
    Ok(bytes(reader, len)?
        .into_iter()
        .fold(0, |sum, byte| sum << 8 | u64::from(byte)))
}

/// A reply's cookie and error.
pub fn reply(reader: &mut impl Read) -> io::Result<(u64, u64)> {
    assert_eq!(number(reader, 4)?, 0x6744_6698);
    let error = number(reader, 4)?;
    Ok((number(reader, 8)?, error))
}
