//! Readers for cache traces.
//!
//! A [`Reader`] turns a stream of bytes into [`Request`]s, in constant memory. The stream passes
//! through three layers:
//!
//! 1. `stream` undoes compression and, for text, the character encoding.
//! 2. `detect` judges the format from the first bytes, to serve `auto` and to refuse a wrong type.
//! 3. `binary` or `text` decodes the records.
//!
//! A reader never guesses in silence. What it cannot read for certain is an [`Error`] with a place
//! and a likely cause, and what it leaves out is listed by [`Reader::notes`].

mod binary;
mod detect;
mod error;
mod format;
mod params;
mod stream;
#[cfg(test)]
mod tests;
mod text;

use std::fmt;
use std::io::Read;

pub use error::Error;
pub use format::Format;
pub use params::Params;

use error::Fault;
use stream::Stream;

/// The largest size of one object: 256 TiB.
const MAX_SIZE: u64 = 1 << 48;

/// One request of a trace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Request {
    /// The object: its number, or a 64-bit hash of its text key.
    pub id: u64,
    /// The object's size in bytes, or 1 in a trace without sizes.
    pub size: u64,
    /// Whole seconds. A text trace gives 0 unless [`Params::with_times`] asks for them.
    pub time: i64,
}

enum Records {
    Binary(binary::Records),
    Text(Box<text::Records>),
}

/// An iterator over the requests of a trace. It ends after its first error.
///
/// ```
/// use xstress::trace::{Format, Reader};
///
/// let file = "Monday's requests\nkey;bytes\n7;512\n9;4096\n".as_bytes();
/// let params = "obj-id-col=key, obj-size-col=bytes".parse()?;
/// let reader = Reader::new("monday.csv", file, Format::Csv, &params)?;
/// let requests = reader.collect::<Result<Vec<_>, _>>()?;
/// assert_eq!((requests[1].id, requests[1].size), (9, 4096));
/// # Ok::<(), xstress::trace::Error>(())
/// ```
pub struct Reader {
    name: String,
    format: Format,
    records: Records,
    notes: Vec<String>,
    /// Records of size 0, which are not requests.
    skipped: u64,
    ended: bool,
}

impl Reader {
    /// Reads the start of `input` and prepares to decode it. `name` appears in errors, and its
    /// extensions guide [`Format::Auto`] where the content leaves a doubt.
    ///
    /// # Errors
    ///
    /// If the input is empty or unreadable, is not of the given format, does not fit `params`, or
    /// can be read in two ways.
    pub fn new(
        name: &str,
        input: impl Read + 'static,
        format: Format,
        params: &Params,
    ) -> Result<Self, Error> {
        Self::start(name, Box::new(input), format, params).map_err(|fault| fault.in_file(name))
    }

    fn start(
        name: &str,
        input: Box<dyn Read>,
        asked: Format,
        params: &Params,
    ) -> Result<Self, Fault> {
        let stream = Stream::decompress(input)?;
        let mut notes = Vec::new();
        let (format, records) = match detect::binary(name, &stream, asked, params, &mut notes)? {
            Some(format) => (
                format,
                Records::Binary(binary::Records::new(stream, format)?),
            ),
            None => {
                let records = text::Records::new(name, stream, asked, params, &mut notes)?;
                (records.format(), Records::Text(Box::new(records)))
            }
        };
        notes.extend(params.without_effect(format));
        Ok(Self {
            name: name.to_owned(),
            format,
            records,
            notes,
            skipped: 0,
            ended: false,
        })
    }

    /// The format being read, which is never [`Format::Auto`].
    pub fn format(&self) -> Format {
        self.format
    }

    /// Whether the trace gives sizes. If not, every size is 1.
    pub fn has_sizes(&self) -> bool {
        match &self.records {
            Records::Binary(_) => true,
            Records::Text(text) => text.has_sizes(),
        }
    }

    /// Whether the trace gives times. If not, every time is 0.
    pub fn has_times(&self) -> bool {
        match &self.records {
            Records::Binary(_) => true,
            Records::Text(text) => text.has_times(),
        }
    }

    /// What the user should know of the reading so far: lines and records that were left out,
    /// columns that were chosen, and parameters that have no effect.
    pub fn notes(&self) -> Vec<String> {
        let mut notes = self.notes.clone();
        if let Records::Text(text) = &self.records {
            notes.extend(text.notes());
        }
        if self.skipped > 0 {
            notes.push(format!("records of size 0 left out: {}", self.skipped));
        }
        notes
    }
}

impl Iterator for Reader {
    type Item = Result<Request, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        while !self.ended {
            let record = match &mut self.records {
                Records::Binary(binary) => binary.next(),
                Records::Text(text) => text.next(),
            };
            match record {
                // A SCSI command without data is still a request.
                Ok(Some(request)) if request.size > 0 || self.format == Format::Vscsi => {
                    return Some(Ok(request));
                }
                Ok(Some(_)) => self.skipped += 1,
                Ok(None) => self.ended = true,
                Err(fault) => {
                    self.ended = true;
                    return Some(Err(fault.in_file(&self.name)));
                }
            }
        }
        None
    }
}

impl fmt::Debug for Reader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reader")
            .field("name", &self.name)
            .field("format", &self.format)
            .finish_non_exhaustive()
    }
}
