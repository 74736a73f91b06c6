//! A file of records whose only index is a fixed number of chains, as in a volume database.
//!
//! The file has a four-byte head for each chain, and then the records. A record has the number of
//! the next one in its chain, three ids and a name. Records are numbered from 1, and 0 ends a
//! chain. Each step along a chain is one read call.

use std::cell::Cell;
use std::fs::File;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io::{self, BufWriter, Seek, Write};
use std::path::Path;

use xcache::lookup::Store;

use crate::measure::cores;

const LINK: usize = 4;
const NAME_AT: usize = 16;
const RECORD: usize = 64;

/// The name of the record with this number, whether or not the file has it.
#[derive(Clone, Copy)]
pub struct Name([u8; 17]);

impl Name {
    pub fn of(number: u32) -> Self {
        let mut name = *b"volume.0000000000";
        let mut rest = number;
        for digit in name.iter_mut().rev().take(10) {
            *digit += (rest % 10) as u8;
            rest /= 10;
        }
        Self(name)
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

pub struct Record([u8; RECORD]);

impl Record {
    fn new(number: u32, next: u32) -> Self {
        let mut bytes = [0; RECORD];
        let words = [next, 3 * number, 3 * number + 1, 3 * number + 2];
        bytes[..NAME_AT].copy_from_slice(words.map(u32::to_le_bytes).as_flattened());
        let name = Name::of(number);
        bytes[NAME_AT] = name.0.len() as u8;
        bytes[NAME_AT + 1..][..name.0.len()].copy_from_slice(&name.0);
        Self(bytes)
    }

    fn word(&self, index: usize) -> u32 {
        u32::from_le_bytes(self.0.as_chunks().0[index])
    }

    /// The number that this record was made for, going by its first id.
    pub fn number(&self) -> u32 {
        self.word(1) / 3
    }

    fn has_name(&self, name: &[u8]) -> bool {
        self.0[NAME_AT + 1..].get(..self.0[NAME_AT].into()) == Some(name)
    }
}

pub struct RecordFile {
    /// One for each core, so that threads do not contend for a handle in the kernel.
    handles: Vec<File>,
    chains: u32,
}

impl RecordFile {
    /// Writes records `1..=records` to a file in `dir`. The file loses its name before it gets
    /// any data, so an interrupted run leaves nothing behind.
    pub fn create(dir: &Path, records: u32, chains: u32) -> io::Result<Self> {
        let named = tempfile::NamedTempFile::new_in(dir)?;
        let handles = (0..cores()).map(|_| named.reopen());
        let handles = handles.collect::<io::Result<_>>()?;
        let this = Self { handles, chains };

        let mut out = BufWriter::with_capacity(1 << 20, named.into_file());
        let mut heads = vec![0_u32; chains as usize];
        out.seek(io::SeekFrom::Start(this.offset(1)))?;
        for number in 1..=records {
            let head = &mut heads[this.chain(Name::of(number).as_bytes())];
            out.write_all(&Record::new(number, std::mem::replace(head, number)).0)?;
        }
        out.rewind()?;
        for head in heads {
            out.write_all(&head.to_le_bytes())?;
        }
        // Otherwise the write-back would run during the measurement.
        out.into_inner()?.sync_all()?;
        Ok(this)
    }

    pub fn reader(&self, thread: usize) -> Reader<'_> {
        Reader {
            file: self,
            handle: &self.handles[thread % self.handles.len()],
            reads: Cell::new(0),
        }
    }

    fn chain(&self, name: &[u8]) -> usize {
        let hash = BuildHasherDefault::<DefaultHasher>::new().hash_one(name);
        (hash % u64::from(self.chains)) as usize
    }

    fn offset(&self, number: u32) -> u64 {
        u64::from(self.chains) * LINK as u64 + u64::from(number - 1) * RECORD as u64
    }
}

/// One thread's view of the file.
pub struct Reader<'a> {
    file: &'a RecordFile,
    handle: &'a File,
    /// The read calls made so far.
    pub reads: Cell<u64>,
}

impl Reader<'_> {
    fn bytes<const N: usize>(&self, offset: u64) -> io::Result<[u8; N]> {
        self.reads.update(|reads| reads + 1);
        let mut bytes = [0; N];
        let read = cfg_select! {
            windows => std::os::windows::fs::FileExt::seek_read(self.handle, &mut bytes, offset)?,
            _ => std::os::unix::fs::FileExt::read_at(self.handle, &mut bytes, offset)?,
        };
        if read < N {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        Ok(bytes)
    }

    fn record(&self, number: u32) -> io::Result<Record> {
        self.bytes(self.file.offset(number)).map(Record)
    }
}

impl Store<[u8]> for Reader<'_> {
    type Location = u32;
    type Record = Record;
    type Error = io::Error;

    fn search(&self, name: &[u8]) -> io::Result<Option<(u32, Record)>> {
        let head = self.bytes((self.file.chain(name) * LINK) as u64)?;
        let mut number = u32::from_le_bytes(head);
        while number != 0 {
            let record = self.record(number)?;
            if record.has_name(name) {
                return Ok(Some((number, record)));
            }
            number = record.word(0);
        }
        Ok(None)
    }

    fn read(&self, number: &u32) -> io::Result<Option<Record>> {
        self.record(*number).map(Some)
    }

    fn has_key(&self, record: &Record, name: &[u8]) -> bool {
        record.has_name(name)
    }
}

/// Gives the answer that a search would, without its reads. Warming the cache through real
/// searches would take minutes.
pub struct Known(pub Option<u32>);

impl Store<[u8]> for Known {
    type Location = u32;
    type Record = ();
    type Error = std::convert::Infallible;

    fn search(&self, _: &[u8]) -> Result<Option<(u32, ())>, Self::Error> {
        Ok(self.0.map(|number| (number, ())))
    }

    fn read(&self, number: &u32) -> Result<Option<()>, Self::Error> {
        Ok((self.0 == Some(*number)).then_some(()))
    }

    fn has_key(&self, (): &(), _: &[u8]) -> bool {
        true
    }
}
