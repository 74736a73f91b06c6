//! Splitting text into lines, and lines into fields, in bounded memory.

use std::io::{self, BufRead};
use std::ops::Range;

use csv_core::ReadFieldResult;

use crate::trace::error::Fault;
use crate::trace::params::Delimiter;

/// The most bytes in a line, or in a row whose quotes span lines.
pub(super) const MAX_ROW: usize = 64 << 10;

/// The fields of one row, without their quotes and surrounding spaces.
#[derive(Clone, Debug, Default)]
pub(super) struct Row {
    /// Where the row starts.
    pub line: u64,
    text: Vec<u8>,
    fields: Vec<Range<usize>>,
}

impl Row {
    pub fn len(&self) -> usize {
        self.fields.len()
    }

    /// The field at `index`, which is empty past the end of the row.
    pub fn get(&self, index: usize) -> &[u8] {
        self.fields
            .get(index)
            .map_or(&[], |range| &self.text[range.clone()])
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &[u8]> + ExactSizeIterator {
        (0..self.len()).map(|index| self.get(index))
    }

    /// The number of fields up to the last that holds something.
    pub fn filled_len(&self) -> usize {
        self.fields
            .iter()
            .rposition(|range| !range.is_empty())
            .map_or(0, |last| last + 1)
    }

    /// The fields with commas between them.
    pub fn joined(&self) -> Vec<u8> {
        self.iter().collect::<Vec<_>>().join(&b',')
    }

    /// Makes one field of the field at `index` and the `surplus` that follow it.
    pub fn merge(&mut self, index: usize, surplus: usize) {
        let parts: Vec<_> = self.iter().skip(index).take(surplus + 1).collect();
        let (merged, start) = (parts.join(&b','), self.text.len());
        self.text.extend(merged);
        self.fields.splice(
            index..=index + surplus,
            std::iter::once(start..self.text.len()),
        );
    }

    /// Makes a field of the text from `start` on.
    fn end_field(&mut self, start: usize) {
        let kept = trim(&self.text[start..]);
        self.fields.push(start + kept.start..start + kept.end);
    }

    fn push(&mut self, field: &[u8]) {
        let start = self.text.len();
        self.text.extend_from_slice(match field {
            [b'"', inner @ .., b'"'] => inner,
            _ => field,
        });
        self.end_field(start);
    }
}

/// The part of `text` within its spaces, no-break spaces and byte-order marks, and before any
/// padding of NULs or DOS end-of-file mark.
fn trim(text: &[u8]) -> Range<usize> {
    let mut rest = text;
    while let [b' ' | b'\t', after @ ..]
    | [0xc2, 0xa0, after @ ..]
    | [0xef, 0xbb, 0xbf, after @ ..] = rest
    {
        rest = after;
    }
    let start = text.len() - rest.len();
    // NULs that pad nothing are damage, and stay to be reported.
    while let [before @ .., b' ' | b'\t' | 0x1a] | [before @ .., 0xc2, 0xa0] = rest {
        rest = before;
    }
    start
        ..start
            + rest
                .iter()
                .rposition(|&byte| byte != 0)
                .map_or(rest.len(), |last| last + 1)
}

/// Lines that end in LF, CRLF or CR.
struct Lines<R> {
    input: R,
    text: Vec<u8>,
    number: u64,
    after_cr: bool,
}

impl<R: BufRead> Lines<R> {
    /// Reads the next line into `text`, and says whether there was one.
    fn advance(&mut self) -> Result<bool, Fault> {
        self.text.clear();
        self.number += 1;
        loop {
            let buffer = match self.input.fill_buf() {
                Ok([]) => return Ok(!self.text.is_empty()),
                Ok(buffer) => buffer,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                Err(error) => return Err(Fault::at_line(self.number, error.to_string())),
            };
            if std::mem::take(&mut self.after_cr) && buffer[0] == b'\n' {
                self.input.consume(1);
                continue;
            }
            let end = buffer
                .iter()
                .position(|&byte| byte == b'\n' || byte == b'\r');
            let taken = end.unwrap_or(buffer.len());
            if self.text.len() + taken > MAX_ROW {
                let cause = "the line is longer than the limit of 64 KiB; the file has no line \
                             ends, or is not a text trace";
                return Err(Fault::at_line(self.number, cause));
            }
            self.text.extend_from_slice(&buffer[..taken]);
            self.after_cr = buffer.get(taken) == Some(&b'\r');
            self.input.consume(taken + usize::from(end.is_some()));
            if end.is_some() {
                return Ok(true);
            }
        }
    }
}

/// The rows of a text that hold something.
pub(super) struct Rows<R> {
    lines: Lines<R>,
    delimiter: Delimiter,
    /// Built when the first quote is met.
    quoted: Option<Box<csv_core::Reader>>,
}

impl<R: BufRead> Rows<R> {
    pub fn new(input: R, delimiter: Delimiter) -> Self {
        let lines = Lines {
            input,
            text: Vec::new(),
            number: 0,
            after_cr: false,
        };
        Self {
            lines,
            delimiter,
            quoted: None,
        }
    }

    /// Reads the next row into `row`, and says whether there was one.
    pub fn read(&mut self, row: &mut Row) -> Result<bool, Fault> {
        while self.lines.advance()? {
            row.line = self.lines.number;
            row.text.clear();
            row.fields.clear();
            let line = &self.lines.text[..];
            match self.delimiter {
                Delimiter::None => row.push(&line[trim(line)]),
                Delimiter::Blanks if !line.contains(&b'"') => {
                    let words = line[trim(line)].split(u8::is_ascii_whitespace);
                    words
                        .filter(|word| !word.is_empty())
                        .for_each(|word| row.push(word));
                }
                Delimiter::Byte(delimiter) if !line.contains(&b'"') => {
                    line.split(|&byte| byte == delimiter)
                        .for_each(|field| row.push(field));
                }
                Delimiter::Blanks => self.split_quoted(b' ', row)?,
                Delimiter::Byte(delimiter) => self.split_quoted(delimiter, row)?,
            }
            if row.filled_len() > 0 {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Splits the current line, and takes in more lines while a quote is open.
    fn split_quoted(&mut self, delimiter: u8, row: &mut Row) -> Result<(), Fault> {
        let csv = self.quoted.get_or_insert_with(|| {
            Box::new(csv_core::ReaderBuilder::new().delimiter(delimiter).build())
        });
        let (mut at, mut field, mut open) = (0, 0, false);
        let mut output = [0; 256];
        if delimiter == b' ' {
            self.lines.text.truncate(trim(&self.lines.text).end);
        }
        self.lines.text.push(b'\n');
        loop {
            let mut input = &self.lines.text[at..];
            if !open {
                // A quote counts only at the very start of a field.
                let end = input
                    .iter()
                    .position(|&byte| byte == delimiter && byte != b' ');
                input = &input[trim(&input[..end.unwrap_or(input.len())]).start..];
            }
            let (result, read, written) = csv.read_field(input, &mut output);
            at = self.lines.text.len() - input.len() + read;
            row.text.extend_from_slice(&output[..written]);
            open = true;
            match result {
                ReadFieldResult::Field { record_end } => {
                    row.end_field(field);
                    if record_end {
                        return Ok(());
                    }
                    (field, open) = (row.text.len(), false);
                }
                _ if at < self.lines.text.len() => {}
                _ if row.text.len() + row.len() <= MAX_ROW && self.lines.advance()? => {
                    if opens_a_quote(&self.lines.text, delimiter) {
                        let cause = format!(
                            "a quote is still open where the next one starts, on line {}; the row \
                             is cut off, or the quote is a stray one",
                            self.lines.number
                        );
                        return Err(Fault::at_line(row.line, cause));
                    }
                    self.lines.text.push(b'\n');
                    at = 0;
                }
                _ => {
                    let cause = "a quote is never closed; the file is cut off, or the quote is a \
                                 stray one";
                    return Err(Fault::at_line(row.line, cause));
                }
            }
        }
    }
}

/// Whether the quote that would end an open field in `line` has more text right behind it. Taken
/// for the end, it would make one row of all the lines since the field began.
fn opens_a_quote(mut line: &[u8], delimiter: u8) -> bool {
    loop {
        match line {
            [] => return false,
            [b'"', b'"', rest @ ..] => line = rest,
            [b'"', rest @ ..] => {
                let behind = rest.split(|&byte| byte == delimiter).next();
                return behind.is_some_and(|behind| !trim(behind).is_empty());
            }
            [_, rest @ ..] => line = rest,
        }
    }
}
