//! The bytes of a trace: decompression, character encodings, and a look at the start.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::error::Fault;

/// How much of a stream is inspected before decoding starts.
const HEAD: usize = 128 << 10;
/// A decompressor may use 2 to this power of bytes for its window.
const WINDOW_LOG: u32 = 30;

/// Containers that users meet and we do not read: the offset of the magic, the magic, the name.
const UNREAD: [(usize, &[u8], &str); 7] = [
    (4, b"1AY&SY", "a bzip2 file"),
    (0, b"\x04\x22\x4d\x18", "an lz4 file"),
    (0, b"PK\x03\x04", "a zip archive or a spreadsheet"),
    (0, b"7z\xbc\xaf\x27\x1c", "a 7z archive"),
    (257, b"ustar\0", "a tar archive"),
    (257, b"ustar  \0", "a tar archive"),
    (0, b"PAR1\x15", "a Parquet file"),
];

/// How the files start that a failed download leaves, in lower case, and what they are.
const STAND_INS: [(&[u8], &str); 3] = [
    (b"<!doctype html", "a web page"),
    (b"<html", "a web page"),
    (b"version https://git-lfs.", "a Git LFS pointer"),
];

/// A stream whose first bytes can be inspected and are then read again.
pub(super) struct Stream {
    head: Vec<u8>,
    rest: Box<dyn Read>,
}

impl Stream {
    fn new(mut rest: Box<dyn Read>) -> Result<Self, Fault> {
        let mut head = Vec::new();
        match rest.by_ref().take(HEAD as u64).read_to_end(&mut head) {
            // A terminal would wait for a second end of file.
            Ok(read) if read < HEAD => Ok(Self {
                head,
                rest: Box::new(io::empty()),
            }),
            Ok(_) => Ok(Self { head, rest }),
            Err(error) => Err(Fault::at_offset(head.len() as u64, error.to_string())),
        }
    }

    /// Undoes gzip, xz or zstd compression, which is known by its magic and not by a name.
    pub fn decompress(input: Box<dyn Read>) -> Result<Self, Fault> {
        let mut stream = Self::new(input)?;
        // Downloads are sometimes compressed twice.
        for _ in 0..2 {
            let (codec, inner): (_, Box<dyn Read>) = match stream.head[..] {
                [0x1f, 0x8b, 8, 0..0x20, ..] => (
                    "gzip",
                    Box::new(flate2::bufread::MultiGzDecoder::new(stream.read())),
                ),
                [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => {
                    let kib = (1 << (WINDOW_LOG - 10)) + 1024;
                    (
                        "xz",
                        Box::new(lzma_rust2::XzReader::new_mem_limit(
                            stream.read(),
                            true,
                            kib,
                        )),
                    )
                }
                [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
                    let decoder = zstd::Decoder::with_buffer(stream.read())
                        .and_then(|mut zstd| zstd.window_log_max(WINDOW_LOG).map(|()| zstd));
                    (
                        "zstd",
                        Box::new(decoder.map_err(|error| Fault::whole(error.to_string()))?),
                    )
                }
                [0x1f, 0x8b]
                | [0x1f, 0x8b, 8]
                | [0x28, 0xb5]
                | [0x28, 0xb5, 0x2f]
                | [0xfd, b'7', ..]
                    if stream.head.len() < 6 =>
                {
                    let cause = "the compressed stream ends early; the file is probably cut off";
                    return Err(Fault::at_offset(stream.head.len() as u64, cause));
                }
                _ => break,
            };
            stream = Self::new(Box::new(Decompressed { codec, inner }))?;
        }
        if stream.head.is_empty() {
            return Err(Fault::whole("the trace is empty"));
        }
        for (offset, magic, what) in UNREAD {
            if stream
                .head
                .get(offset..)
                .is_some_and(|bytes| bytes.starts_with(magic))
            {
                return Err(Fault::at_offset(
                    0,
                    format!("this is {what}; unpack it, or pipe the trace to the path -"),
                ));
            }
        }
        for (start, what) in STAND_INS {
            let head = stream.head.trim_ascii_start().get(..start.len());
            if head.is_some_and(|head| head.eq_ignore_ascii_case(start)) {
                let cause = format!("this is {what} and no trace; its download probably failed");
                return Err(Fault::at_line(1, cause));
            }
        }
        Ok(stream)
    }

    /// The first bytes.
    pub fn head(&self) -> &[u8] {
        &self.head
    }

    /// Whether [`head`](Self::head) is the whole stream.
    pub fn is_short(&self) -> bool {
        self.head.len() < HEAD
    }

    /// The encoding that a byte-order mark declares, or that the zero bytes of UTF-16 betray.
    pub fn encoding(&self) -> Option<&'static Encoding> {
        if let Some((encoding, _)) = Encoding::for_bom(&self.head) {
            return Some(encoding);
        }
        let (units, _) = self.head[..self.head.len().min(512)].as_chunks::<2>();
        let mostly_ascii = |low: usize| {
            let ascii = |unit: &&[u8; 2]| unit[1 - low] == 0 && !is_control(unit[low]);
            !units.contains(&[0, 0]) && units.iter().filter(ascii).count() * 2 > units.len()
        };
        [UTF_16LE, UTF_16BE]
            .into_iter()
            .enumerate()
            .find(|&(low, _)| mostly_ascii(low))
            .map(|e| e.1)
    }

    /// Converts text to UTF-8. With no `encoding` and no mark the bytes pass unchanged.
    pub fn transcode(self, encoding: Option<&'static Encoding>) -> Result<Self, Fault> {
        if self.head.starts_with(b"\xff\xfe\0\0") || self.head.starts_with(b"\0\0\xfe\xff") {
            return Err(Fault::at_line(1, "the text is UTF-32; save it as UTF-8"));
        }
        // The mark of UTF-8 is trimmed with the first line.
        match self
            .encoding()
            .or(encoding)
            .filter(|&encoding| encoding != encoding_rs::UTF_8)
        {
            None => Ok(self),
            encoding => Self::new(Box::new(
                DecodeReaderBytesBuilder::new()
                    .encoding(encoding)
                    .build(self.read()),
            )),
        }
    }

    /// Reads the stream from its first byte.
    pub fn read(self) -> Box<dyn BufRead> {
        Box::new(Cursor::new(self.head).chain(BufReader::with_capacity(64 << 10, self.rest)))
    }
}

/// Whether text would hardly hold this byte. Logs do hold the escape of colour codes.
pub(super) fn is_control(byte: u8) -> bool {
    byte < b' ' && !matches!(byte, b'\t' | b'\n' | b'\r' | 0x1b)
}

/// Adds the likely cause to a decompressor's errors.
struct Decompressed {
    codec: &'static str,
    inner: Box<dyn Read>,
}

impl Read for Decompressed {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.inner.read(buffer).map_err(|error| {
            let cause = match error.kind() {
                io::ErrorKind::UnexpectedEof => "ends early; the file is probably cut off",
                _ => "cannot be decompressed; the file is probably damaged or cut off",
            };
            io::Error::new(
                error.kind(),
                format!("the {} stream {cause} ({error})", self.codec),
            )
        })
    }
}
