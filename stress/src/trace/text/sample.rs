//! The first rows of a text trace, and the delimiter that they suggest.

use std::cmp::Reverse;

use super::rows::{Row, Rows};
use super::value;
use crate::trace::error::Fault;
use crate::trace::params::Delimiter;
use crate::trace::stream::Stream;

const ROWS: usize = 256;

const TAB: Delimiter = Delimiter::Byte(b'\t');
const COMMA: Delimiter = Delimiter::Byte(b',');
const SEMICOLON: Delimiter = Delimiter::Byte(b';');

pub(super) struct Sample {
    pub delimiter: Delimiter,
    pub rows: Vec<Row>,
    /// The commonest number of fields, and the largest of equally common ones.
    pub width: usize,
}

impl Sample {
    /// Splits the head of `stream`. A fault ends the sample, and is met again by the reader.
    pub fn new(stream: &Stream, delimiter: Delimiter) -> Self {
        let (mut input, mut row) = (Rows::new(stream.head(), delimiter), Row::default());
        let mut rows = Vec::new();
        while rows.len() <= ROWS && input.read(&mut row).unwrap_or(false) {
            rows.push(row.clone());
        }
        // The head may end within a row.
        if !stream.is_short() && rows.len() > 1 {
            rows.pop();
        }
        Self {
            delimiter,
            width: commonest(rows.iter().map(Row::len)),
            rows,
        }
    }

    /// Finds the delimiter. `fits` says whether a way of splitting yields the wanted columns, and
    /// `several` that there must be more than one.
    ///
    /// Keys and times often hold spaces, colons and bars, so these count only when tabs, commas
    /// and semicolons fail.
    pub fn detect(
        stream: &Stream,
        several: bool,
        fits: impl Fn(&Self) -> bool,
    ) -> Result<Self, Fault> {
        let lines = Self::new(stream, Delimiter::None);
        // Excel's way to declare the delimiter.
        if let Some(&[b's', b'e', b'p', b'=', byte]) = lines.rows.first().map(|row| row.get(0))
            && byte.is_ascii_punctuation()
        {
            return Ok(Self::new(stream, Delimiter::Byte(byte)));
        }
        let tiers: [&[Delimiter]; 4] = [
            &[TAB, COMMA, SEMICOLON],
            &[Delimiter::Byte(b'|')],
            &[Delimiter::Blanks],
            &[Delimiter::Byte(b':')],
        ];
        let mut unfit = None;
        for tier in &tiers[..if several { 4 } else { 2 }] {
            let mut samples: Vec<_> = tier.iter().map(|&one| Self::new(stream, one)).collect();
            samples.retain(Self::is_table);
            samples.sort_by_cached_key(|sample| Reverse((fits(sample), sample.regular_rows())));
            if let [best, next, ..] = &samples[..]
                && best.delimiter != TAB
                && fits(next)
                && best.regular_rows() == next.regular_rows()
            {
                let cause = "both ',' and ';' split the rows into columns; choose one with \
                             -t \"delimiter=;\" or -t delimiter=,";
                return Err(Fault::at_line(best.rows[0].line, cause));
            }
            match samples.into_iter().next() {
                Some(best) if fits(&best) => return Ok(best),
                best => unfit = unfit.or(best),
            }
        }
        // With nothing that fits, the likeliest split gives the most useful error.
        Ok(unfit.filter(|_| !fits(&lines)).unwrap_or(lines))
    }

    /// Whether the delimiter is one that may as well be part of a key.
    pub fn has_rare_delimiter(&self) -> bool {
        ![Delimiter::None, TAB, COMMA, SEMICOLON].contains(&self.delimiter)
    }

    /// How many rows have the common width.
    pub fn regular_rows(&self) -> usize {
        self.rows
            .iter()
            .filter(|row| row.len() == self.width)
            .count()
    }

    /// Whether at least half of the rows from the first that splits have several fields.
    fn is_table(&self) -> bool {
        let titles = self
            .rows
            .iter()
            .take_while(|row| row.len() == 1 && is_title(row))
            .count();
        let split = self.rows.iter().filter(|row| row.len() > 1).count();
        split > 0 && split * 2 >= self.rows.len() - titles
    }

    /// The later half of the rows, which titles and headers do not reach.
    pub fn body(&self) -> &[Row] {
        &self.rows[self
            .rows
            .len()
            .div_ceil(2)
            .min(self.rows.len().saturating_sub(1))..]
    }

    /// Whether at least half of the body has a number or a date in `column`.
    pub fn is_numeric(&self, column: usize) -> bool {
        let numbers = self
            .body()
            .iter()
            .filter(|row| is_numeric(row.get(column)))
            .count();
        numbers > 0 && numbers * 2 >= self.body().len()
    }

    /// Whether most of the body is as `test` wants it.
    pub fn mostly(&self, test: impl Fn(&Row) -> bool) -> bool {
        self.body().iter().filter(|row| test(row)).count() * 2 > self.body().len()
    }
}

/// The commonest of `widths`, and the largest of equally common ones.
pub(super) fn commonest(widths: impl Iterator<Item = usize>) -> usize {
    let mut widths: Vec<_> = widths.collect();
    widths.sort_unstable();
    widths
        .chunk_by(|a, b| a == b)
        .max_by_key(|run| run.len())
        .map_or(0, |run| run[0])
}

/// Whether `field` is a number, or a date or time of day that starts with a digit.
pub(super) fn is_numeric(field: &[u8]) -> bool {
    let dated = field.first().is_some_and(u8::is_ascii_digit)
        && field
            .iter()
            .all(|byte| byte.is_ascii_digit() || b" ,.:/+-TZ".contains(byte));
    dated || value::numeric_id(field).is_ok() || value::real(field).is_some()
}

/// Whether `row` reads as prose or as a comment.
pub(super) fn is_title(row: &Row) -> bool {
    let first = row.get(0);
    let prose = row.filled_len() == 1 && first.contains(&b' ') && !is_numeric(first);
    prose
        || ["#", "//", "```", "sep="]
            .iter()
            .any(|mark| first.starts_with(mark.as_bytes()))
}

/// Whether `row` is a comment even where keys are text, as `# note` is and `#tag` is not.
pub(super) fn is_comment(row: &Row) -> bool {
    row.filled_len() == 1
        && matches!(
            row.get(0),
            [b'#'] | [b'#', b' ' | b'\t' | b'#', ..] | [b'`', b'`', b'`', ..]
        )
}

/// Whether `row` is the line that Markdown, psql and PowerShell draw under a header.
pub(super) fn is_rule(row: &Row) -> bool {
    row.iter().flatten().all(|byte| b"-=+:| ".contains(byte))
        && row.iter().any(|field| field.len() > 1)
}
