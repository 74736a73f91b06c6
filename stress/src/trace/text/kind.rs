//! Telling the text formats from one another.

use super::header;
use super::rows::Row;
use super::sample::Sample;
use super::value::{digits, real};
use crate::trace::error::Fault;
use crate::trace::params::Delimiter;
use crate::trace::stream::Stream;
use crate::trace::{Format, Params};

pub(super) const TWITTER_WIDTH: usize = 7;
pub(super) const LIS_WIDTH: usize = 4;

pub(super) fn is_twitter_op(field: &[u8]) -> bool {
    [
        "get", "gets", "set", "add", "replace", "cas", "append", "prepend", "delete", "incr",
        "decr",
    ]
    .iter()
    .any(|op| op.as_bytes().eq_ignore_ascii_case(field))
}

/// The text format that the content suggests, and in doubt the name. `sample` is split by the
/// likeliest delimiter. A table with another one gets that in `params`.
pub(super) fn detect(
    name: &str,
    stream: &Stream,
    sample: &Sample,
    params: &mut Params,
    notes: &mut Vec<String>,
) -> Format {
    let is_twitter = |row: &Row| {
        let back = |places| row.get(row.len() - places);
        row.len() >= TWITTER_WIDTH
            && is_twitter_op(back(2))
            && digits(back(4)).is_some()
            && digits(back(5)).is_some()
    };
    let named = Format::of_path(name);
    match named {
        _ if sample.mostly(is_twitter) => Format::Twitter,
        Some(format @ (Format::Twitter | Format::Lis)) => format,
        Some(Format::Csv) => Format::Csv,
        _ if is_lis(stream) => {
            notes.push("read as lis: a line is a run of blocks".to_owned());
            Format::Lis
        }
        _ if sample.mostly(|row| row.filled_len() > 1) => Format::Csv,
        _ => table(stream, params).map_or(Format::Txt, |table| {
            params.delimiter = Some(table.delimiter);
            Format::Csv
        }),
    }
}

/// Whether there are four numbers a line under no names, and the last counts up or the last two
/// are unused.
fn is_lis(stream: &Stream) -> bool {
    let sample = Sample::new(stream, Delimiter::Blanks);
    let last = sample.body().iter().filter_map(|row| digits(row.get(3)));
    sample.mostly(|row| row.len() == LIS_WIDTH && row.iter().all(|field| digits(field).is_some()))
        && !sample
            .rows
            .iter()
            .any(|row| row.len() == LIS_WIDTH && header::known_names(row) > 1)
        && (last.is_sorted_by(|a, b| a < b)
            || sample.mostly(|row| row.get(2) == b"0" && row.get(3) == b"0"))
}

/// The lines as a table, if they are clearly one and not keys that hold delimiters.
fn table(stream: &Stream, params: &Params) -> Option<Sample> {
    if params.numeric_ids == Some(false) {
        return None;
    }
    let delimiters = b"\t,;|".map(Delimiter::Byte).into_iter();
    delimiters.chain([Delimiter::Blanks]).find_map(|delimiter| {
        let sample = Sample::new(stream, delimiter);
        let numbers = (0..sample.width).filter(|&column| sample.is_numeric(column));
        let names = sample.rows.first().map_or(0, header::known_names);
        // A clock or a line number, with which no line could come twice.
        let first: Vec<_> = sample.body().iter().map(|row| real(row.get(0))).collect();
        let rises = first.len() > 3
            && first[0].is_some()
            && first.is_sorted()
            && first.first() < first.last();
        let needed = if sample.has_rare_delimiter() { 2 } else { 1 };
        let telling = numbers.count() >= needed || names >= needed || rises;
        let regular = |row: &Row| row.len() == sample.width && row.filled_len() > 1;
        (telling && sample.mostly(regular)).then_some(sample)
    })
}

/// Read as keys, the rows of a table would all be misses.
pub(super) fn refuse_table(stream: &Stream, params: &Params) -> Result<(), Fault> {
    const AS_KEYS: &str = "-t obj-id-is-num=false takes each whole line for a key";
    let is_json = |row: &Row| row.get(0).starts_with(b"{\"") && row.get(0).ends_with(b"}");
    if params.numeric_ids != Some(false) && Sample::new(stream, Delimiter::None).mostly(is_json) {
        let cause =
            format!("the lines are JSON; pipe in their keys, as from jq -r .key ({AS_KEYS})");
        return Err(Fault::at_line(1, cause));
    }
    let Some(table) = table(stream, params) else {
        return Ok(());
    };
    let advice = if is_lis(stream) {
        "lis"
    } else {
        "csv with -t obj-id-col=N"
    };
    let cause = format!(
        "the lines have {} columns, split by {}, and txt has one id a line; the type is probably \
         {advice} ({AS_KEYS})",
        table.width, table.delimiter
    );
    Err(Fault::at_line(table.rows[0].line, cause))
}
