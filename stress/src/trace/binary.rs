//! The binary formats: little-endian records of a fixed length.

use std::io::{self, BufRead, Read};

use super::error::Fault;
use super::stream::Stream;
use super::{Format, MAX_SIZE, Request};

pub(super) const LCS_MAGIC: [u8; 8] = 0x1234_5678_9abc_def0_u64.to_le_bytes();
const LCS_HEADER: usize = 8192;
/// The record of lcs version 8.
const LONGEST_RECORD: usize = 100;

/// The arrangement of one record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Layout {
    Vscsi1,
    Vscsi2,
    /// oracleGeneral, and lcs version 1.
    Oracle,
    Lcs2,
    /// lcs from version 3, followed by this many features.
    Lcs3(usize),
    Twr,
}

fn u32_at(record: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(std::array::from_fn(|i| record[at + i]))
}

fn u64_at(record: &[u8], at: usize) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|i| record[at + i]))
}

impl Layout {
    fn len(self) -> usize {
        match self {
            Self::Vscsi1 => 32,
            Self::Vscsi2 => 40,
            Self::Oracle => 24,
            Self::Lcs2 => 28,
            Self::Lcs3(features) => 36 + 4 * features,
            Self::Twr => 20,
        }
    }

    /// Decodes a record of [`len`](Self::len) bytes, or says which field is impossible.
    fn decode(self, record: &[u8]) -> Result<Request, String> {
        let request = |size| Request {
            id: u64_at(record, 4),
            size,
            time: u32_at(record, 0).into(),
        };
        let scsi = |version: u8, version_at: usize, size_at: usize| match record[version_at] {
            found if found == version => Ok(Request {
                id: u64_at(record, 16),
                size: u32_at(record, size_at).into(),
                time: (u64_at(record, 24) / 1_000_000).cast_signed(),
            }),
            found => Err(format!(
                "the record has version {found} in a trace of version {version}"
            )),
        };
        // Belady's next uses are worked out afresh, so that they hold for a part or a sample of a
        // trace. Here the field only shows whether the records are what they should be.
        let next_use = |at| match u64_at(record, at).cast_signed() {
            -2..0x1_0000_0000_0000 | i64::MAX => Ok(()),
            next => Err(format!(
                "the next use, {next}, is not the position of a request"
            )),
        };
        match self {
            Self::Vscsi1 => scsi(1, 15, 4),
            Self::Vscsi2 => scsi(2, 3, 8),
            Self::Oracle => next_use(16).map(|()| request(u32_at(record, 12).into())),
            Self::Lcs2 => next_use(20).map(|()| request(u32_at(record, 12).into())),
            Self::Lcs3(_) => match u64_at(record, 12) {
                size @ ..=MAX_SIZE => next_use(28).map(|()| request(size)),
                size => Err(format!(
                    "the size, {}, is not within 0 to 2^48",
                    size.cast_signed()
                )),
            },
            Self::Twr => {
                let sizes = u32_at(record, 12);
                let (key, value) = (sizes >> 22, sizes & 0x3f_ffff);
                match record[19] {
                    // A get or gets that found nothing does not tell the object's size.
                    1 | 2 if value == 0 => Ok(request(0)),
                    0..=14 | 255 => Ok(request((key + value).into())),
                    op => Err(format!("{op} is not the code of an operation")),
                }
            }
        }
    }

    /// Whether `head` looks like records of this layout as their usual tools write them. This asks
    /// for more than [`decode`](Self::decode) does.
    pub fn is_typical(self, head: &[u8]) -> bool {
        let mut last_time = None;
        head.len() >= self.len()
            && head
                .chunks_exact(self.len())
                .zip(1..)
                .all(|(record, position)| {
                    let Ok(request) = self.decode(record) else {
                        return false;
                    };
                    let in_order = last_time
                        .replace(request.time)
                        .is_none_or(|last| (-3600..30 * 86_400).contains(&(request.time - last)));
                    match self {
                        Self::Oracle => in_order && u64_at(record, 16) >= position,
                        Self::Twr => in_order && (1..=14).contains(&record[19]),
                        _ => true,
                    }
                })
    }
}

pub(super) struct Records {
    input: Box<dyn BufRead>,
    format: Format,
    layout: Layout,
    /// Of the next record.
    offset: u64,
    /// How many more records the header promises.
    promised: u64,
}

impl Records {
    pub fn new(stream: Stream, format: Format) -> Result<Self, Fault> {
        let (layout, header, promised) = match format {
            Format::Vscsi => (vscsi_layout(stream.head())?, 0, 0),
            Format::Lcs => {
                let (layout, promised) = lcs_header(stream.head())?;
                (layout, LCS_HEADER, promised)
            }
            Format::Twr => (Layout::Twr, 0, 0),
            _ => (Layout::Oracle, 0, 0),
        };
        let mut input = stream.read();
        // The header lies within the head, which is buffered.
        input.consume(header);
        Ok(Self {
            input,
            format,
            layout,
            offset: header as u64,
            promised,
        })
    }

    pub fn next(&mut self) -> Result<Option<Request>, Fault> {
        let (len, format, offset) = (self.layout.len(), self.format, self.offset);
        let fault = |cause| Err(Fault::at_offset(offset, cause));
        let mut record = [0; LONGEST_RECORD];
        let record = &mut record[..len];
        match fill(&mut self.input, record) {
            Err(error) => fault(error.to_string()),
            Ok(0) if self.promised == 0 => Ok(None),
            Ok(0) => fault(format!(
                "the header counts {} more requests; the file is probably cut off",
                self.promised
            )),
            Ok(read) if read < len => fault(format!(
                "the last record has {read} of its {len} bytes; the file is cut off, or its type \
                 is not {format}"
            )),
            Ok(_) => {
                self.offset += len as u64;
                self.promised = self.promised.saturating_sub(1);
                self.layout.decode(record).map(Some).or_else(|cause| {
                    fault(format!(
                        "{cause}; the file is damaged, or its type is not {format}"
                    ))
                })
            }
        }
    }
}

/// Reads until `record` is full or the input ends, and says how far it got.
fn fill(input: &mut impl Read, record: &mut [u8]) -> io::Result<usize> {
    let mut filled = 0;
    while filled < record.len() {
        match input.read(&mut record[filled..]) {
            Ok(0) => break,
            Ok(read) => filled += read,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(filled)
}

/// The version that the first two records agree on.
fn vscsi_layout(head: &[u8]) -> Result<Layout, Fault> {
    [Layout::Vscsi2, Layout::Vscsi1]
        .into_iter()
        .find(|layout| layout.is_typical(&head[..head.len().min(2 * layout.len())]))
        .ok_or_else(|| {
            let cause = "the trace does not start with records of vscsi version 1 or 2; the file \
                         is cut off, or its type is not vscsi";
            Fault::at_offset(0, cause)
        })
}

/// The layout of the records, and their number if the header has it.
fn lcs_header(head: &[u8]) -> Result<(Layout, u64), Fault> {
    let fault = |at: usize, cause: &str| Err(Fault::at_offset(at as u64, cause));
    if !head.starts_with(&LCS_MAGIC) {
        return fault(
            0,
            "the magic number is missing; the type is probably not lcs",
        );
    }
    if head.len() < LCS_HEADER {
        return fault(
            head.len(),
            "the file is cut off inside its header of 8192 bytes",
        );
    }
    if !head[..LCS_HEADER].ends_with(&LCS_MAGIC) {
        return fault(
            LCS_HEADER - 8,
            "the header's closing magic is missing; the file is damaged",
        );
    }
    let layout = match u64_at(head, 8) {
        1 => Layout::Oracle,
        2 => Layout::Lcs2,
        3 => Layout::Lcs3(0),
        version @ 4..=8 => Layout::Lcs3(1 << (version - 4)),
        version => {
            return fault(
                8,
                &format!("lcs version {version} is unknown; 1 to 8 are read"),
            );
        }
    };
    Ok((
        layout,
        u64_at(head, 24).cast_signed().max(0).cast_unsigned(),
    ))
}
