//! Working out, from the head of a text trace, how its rows are to be read.

use super::header::{self, ID_NAMES, SIZE_NAMES, Start, TIME_NAMES};
use super::rows::{Row, Rows};
use super::sample::{self, Sample};
use super::time::{self, Times};
use super::value::digits;
use crate::trace::error::{Fault, quote};
use crate::trace::params::{Column, Delimiter};
use crate::trace::stream::Stream;
use crate::trace::{Format, Params};

const TWITTER_WIDTH: usize = 7;
const TWITTER_OPS: &[&str] = &[
    "get", "gets", "set", "add", "replace", "cas", "append", "prepend", "delete", "incr", "decr",
];
const LIS_WIDTH: usize = 4;

/// Which field of a row holds what, counted from 0.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Columns {
    pub id: usize,
    pub size: Option<usize>,
    /// Added to the size.
    pub key_size: Option<usize>,
    pub time: Option<usize>,
    pub count: Option<usize>,
}

impl Columns {
    pub fn used(&self) -> impl Iterator<Item = usize> {
        [
            Some(self.id),
            self.size,
            self.key_size,
            self.time,
            self.count,
        ]
        .into_iter()
        .flatten()
    }

    fn needed_width(&self) -> usize {
        self.used().max().map_or(1, |last| last + 1)
    }
}

pub(super) struct Layout {
    pub format: Format,
    pub delimiter: Delimiter,
    pub columns: Columns,
    pub numeric_ids: bool,
    /// Present if the times are wanted.
    pub times: Option<Times>,
    pub header: Option<Row>,
    /// Rows that start on or before this line are not requests.
    pub last_title_line: u64,
    /// A row has at least this many fields,
    pub min_width: usize,
    /// and any past this many are empty.
    pub max_width: usize,
    /// Whether the first column holds numbers, so that "Total" there is no request.
    pub starts_with_number: bool,
}

impl Layout {
    pub fn new(
        name: &str,
        stream: &Stream,
        asked: Format,
        params: &Params,
        notes: &mut Vec<String>,
    ) -> Result<Self, Fault> {
        let mut params = params.clone();
        let format = match asked {
            Format::Auto => detect_format(name, stream, &params)?,
            asked => asked,
        };
        let fixed_width = match format {
            Format::Twitter => Some(TWITTER_WIDTH),
            Format::Lis => Some(LIS_WIDTH),
            _ => None,
        };
        let sample = match format {
            Format::Txt => {
                refuse_table(stream, &params)?;
                Sample::new(stream, Delimiter::None)
            }
            _ => split(stream, &params, fixed_width)?,
        };

        if sample.rows.is_empty() {
            // The first row is malformed, or there is none.
            Rows::new(stream.head(), sample.delimiter).read(&mut Row::default())?;
            return Err(Fault::whole("the trace starts with nothing but empty rows"));
        }
        if format == Format::Csv && params.delimiter.is_none() && sample.has_rare_delimiter() {
            notes.push(format!(
                "columns are split by {}; -t delimiter=X says otherwise",
                sample.delimiter
            ));
        }

        let mut columns = Columns::default();
        let mut start = None;
        match format {
            Format::Twitter => {
                columns = Columns {
                    id: 1,
                    size: Some(3),
                    key_size: Some(2),
                    time: Some(0),
                    ..columns
                };
            }
            Format::Lis => {
                columns.count = Some(1);
                params.numeric_ids = Some(true);
            }
            Format::Csv => {
                if params.id.is_none() {
                    choose_columns(&sample, asked, &mut params, notes)?;
                }
                (columns, start) = resolve(&sample, &params)?;
            }
            _ => {}
        }
        let start = match start {
            Some(start) => start,
            None => header::by_content(&sample, &columns, &params, notes)?,
        };
        let (titles, data) = sample.rows.split_at(start.data);
        if let [first, ..] = &titles[..start.header.unwrap_or(start.data)] {
            let (count, text) = (start.header.unwrap_or(start.data), quote(first.get(0)));
            notes.push(format!(
                "title lines left out: {count}, starting with {text}"
            ));
        }

        let header = start.header.map(|index| sample.rows[index].clone());
        let (min_width, max_width) = match fixed_width {
            _ if params.ragged => (columns.needed_width(), usize::MAX),
            Some(width) => (width, width),
            None => widths(header.as_ref(), data, &columns, !names(&params).is_empty()),
        };
        let times = columns.time.filter(|_| params.times).map(|column| {
            let fields = data.iter().map(|row| row.get(column));
            if params.time_unit.is_none() && time::may_be_days(fields.clone()) {
                let note = "the times are read as seconds; if they are a spreadsheet's dates, \
                            pass -t time-unit=days";
                notes.push(note.to_owned());
            }
            Times::new(&params, fields)
        });
        Ok(Self {
            format,
            delimiter: sample.delimiter,
            columns,
            numeric_ids: params.numeric_ids == Some(true),
            times,
            last_title_line: titles.last().map_or(0, |row| row.line),
            header,
            min_width,
            max_width,
            starts_with_number: sample.width > 1 && sample.is_numeric(0),
        })
    }
}

fn given(params: &Params) -> impl Iterator<Item = &Column> {
    [&params.id, &params.size, &params.time, &params.count]
        .into_iter()
        .flatten()
}

fn names(params: &Params) -> Vec<&str> {
    let names = given(params).filter_map(|column| match column {
        Column::Name(name) => Some(name.as_str()),
        Column::Index(_) => None,
    });
    names.collect()
}

/// Samples the rows by the given delimiter, or by one that yields the wanted columns.
fn split(stream: &Stream, params: &Params, fixed_width: Option<usize>) -> Result<Sample, Fault> {
    if let Some(delimiter) = params.delimiter {
        return Ok(Sample::new(stream, delimiter));
    }
    if let Some(width) = fixed_width {
        return Sample::detect(stream, true, |sample| sample.width >= width);
    }
    let names = names(params);
    let last = given(params).fold(0, |last, column| match column {
        Column::Index(index) => last.max(*index),
        Column::Name(_) => last,
    });
    let sizes_read = |sample: &Sample| match params.size {
        Some(Column::Index(size)) => sample.is_numeric(size),
        _ => true,
    };
    Sample::detect(stream, last > 0 || !names.is_empty(), |sample| {
        sample.width > last && sizes_read(sample) && header::by_names(sample, &names).is_some()
    })
}

/// The text format that the content suggests. The name decides only between txt and csv.
fn detect_format(name: &str, stream: &Stream, params: &Params) -> Result<Format, Fault> {
    if given(params).next().is_some() {
        return Ok(Format::Csv);
    }
    let sample = split(stream, params, None)?;
    let is_twitter = |row: &Row| {
        row.len() >= TWITTER_WIDTH
            && header::is_one_of(row.get(row.len() - 2), TWITTER_OPS)
            && [4, 5]
                .iter()
                .all(|back| digits(row.get(row.len() - back)).is_some())
    };
    let named = Format::of_path(name);
    Ok(match named {
        _ if sample.mostly(is_twitter) => Format::Twitter,
        _ if is_lis(stream) => Format::Lis,
        Some(format @ (Format::Twitter | Format::Lis)) => format,
        _ if sample.mostly(|row| row.filled_len() > 1) || named == Some(Format::Csv) => Format::Csv,
        _ => Format::Txt,
    })
}

fn is_lis(stream: &Stream) -> bool {
    Sample::new(stream, Delimiter::Blanks)
        .mostly(|row| row.len() == LIS_WIDTH && row.iter().all(|field| digits(field).is_some()))
}

/// Read as keys, the rows of a table would all be misses.
fn refuse_table(stream: &Stream, params: &Params) -> Result<(), Fault> {
    if params.numeric_ids == Some(false) {
        return Ok(());
    }
    let mut delimiters = b"\t,;|"
        .map(Delimiter::Byte)
        .into_iter()
        .chain([Delimiter::Blanks]);
    let table = delimiters.find_map(|delimiter| {
        let sample = Sample::new(stream, delimiter);
        let numbers = (0..sample.width)
            .filter(|&column| sample.is_numeric(column))
            .count();
        let regular = |row: &Row| row.len() == sample.width && row.filled_len() > 1;
        let telling = match sample.has_rare_delimiter() {
            true => numbers >= 2,
            false => numbers >= 1 || sample.rows.first().is_some_and(header::has_known_name),
        };
        (telling && sample.mostly(regular)).then_some(sample)
    });
    let Some(table) = table else { return Ok(()) };
    let advice = if is_lis(stream) {
        "lis"
    } else {
        "csv with -t obj-id-col=N"
    };
    let cause = format!(
        "the lines have {} columns, split by {}, and txt has one id a line; the type is probably \
         {advice} (-t obj-id-is-num=false takes each whole line for a key)",
        table.width, table.delimiter
    );
    Err(Fault::at_line(table.rows[0].line, cause))
}

/// Stands in for a missing `obj-id-col`: the only column, or under `auto` the header's names.
fn choose_columns(
    sample: &Sample,
    asked: Format,
    params: &mut Params,
    notes: &mut Vec<String>,
) -> Result<(), Fault> {
    if sample.rows.iter().all(|row| row.filled_len() <= 1) {
        params.id = Some(Column::Index(0));
        return Ok(());
    }
    let only = |row: &Row, known: &[&str]| {
        let mut found = row.iter().filter(|field| header::is_one_of(field, known));
        let name = found.next().filter(|_| found.next().is_none())?;
        Some(String::from_utf8_lossy(name).into_owned())
    };
    let mut wide = sample
        .rows
        .iter()
        .take_while(|row| !row.iter().all(sample::is_numeric));
    let header = wide.find(|row| row.filled_len() > 1 && only(row, ID_NAMES).is_some());
    let mut choice = Vec::new();
    for (key, known, column) in [
        ("obj-id-col", ID_NAMES, &mut params.id),
        ("obj-size-col", SIZE_NAMES, &mut params.size),
        ("time-col", TIME_NAMES, &mut params.time),
    ] {
        if let (None, Some(name)) = (&column, header.and_then(|header| only(header, known))) {
            choice.push(format!("{key}={}", name.escape_debug()));
            *column = Some(Column::Name(name));
        }
    }
    let choice = choice.join(",");
    if asked == Format::Auto && header.is_some() {
        notes.push(format!("columns chosen by their names: -t \"{choice}\""));
        return Ok(());
    }
    let row = header.unwrap_or_else(|| first_full_row(sample));
    let cause = format!(
        "no id column was given for the columns {}; name it by number or header, as in -t \"{}\", \
         or use the type txt if each whole line is a key",
        listed(row),
        if header.is_some() {
            &choice
        } else {
            "obj-id-col=1"
        }
    );
    Err(Fault::at_line(row.line, cause))
}

/// The likeliest header of a sample that has rows.
fn first_full_row(sample: &Sample) -> &Row {
    let full = sample
        .rows
        .iter()
        .find(|row| row.filled_len() >= sample.width);
    full.unwrap_or(&sample.rows[0])
}

fn listed(row: &Row) -> String {
    let fields = row
        .iter()
        .take(16)
        .zip(1..)
        .map(|(field, n)| format!("{n} {}", quote(field)));
    fields.collect::<Vec<_>>().join(", ")
}

/// Turns the given columns into indices. Names also tell where the table starts.
fn resolve(sample: &Sample, params: &Params) -> Result<(Columns, Option<Start>), Fault> {
    let names = names(params);
    let found = header::by_names(sample, &names).filter(|_| !names.is_empty());
    if !names.is_empty() && params.header == Some(false) {
        return Err(Fault::whole(
            "columns are chosen by name, which has-header=false rules out",
        ));
    }
    let partial = || {
        names
            .iter()
            .find_map(|name| header::by_names(sample, &[name]))
    };
    let row = found
        .or_else(partial)
        .map_or_else(|| first_full_row(sample), |at| &sample.rows[at]);
    let index = |column: &Option<Column>| {
        let cause = match column {
            None => return Ok(None),
            Some(Column::Index(index)) if *index < sample.width.max(row.len()) => {
                return Ok(Some(*index));
            }
            Some(Column::Index(index)) => format!("there is no column {}", index + 1),
            Some(Column::Name(name)) => {
                let wanted = header::plain(name.as_bytes());
                let same: Vec<_> = (0..row.len())
                    .filter(|&at| header::plain(row.get(at)) == wanted)
                    .collect();
                match same[..] {
                    [index] => return Ok(Some(index)),
                    [] => format!("no column is named {name:?}"),
                    _ => format!("several columns are named {name:?}, so give its number"),
                }
            }
        };
        let cause = format!(
            "{cause}; split by {}, the columns are {}",
            sample.delimiter,
            listed(row)
        );
        Err(Fault::at_line(row.line, cause))
    };
    let columns = Columns {
        id: index(&params.id)?.unwrap_or(0),
        size: index(&params.size)?,
        key_size: None,
        time: index(&params.time)?,
        count: index(&params.count)?,
    };
    Ok((columns, found.map(Start::below)))
}

/// The least and the most fields of a row. Empty columns at the end may come and go.
fn widths(header: Option<&Row>, data: &[Row], columns: &Columns, named: bool) -> (usize, usize) {
    let width = match header {
        // Under a header of another width, a name would pick the wrong column.
        Some(header) if named || data.len() < 3 => header.filled_len(),
        _ if data.is_empty() => return (columns.needed_width(), usize::MAX),
        None if data.len() < 3 => data[0].len(),
        _ => sample::commonest(data.iter().map(Row::len)),
    };
    let filled = data
        .iter()
        .chain(header)
        .map(Row::filled_len)
        .max()
        .unwrap_or(0);
    (
        width.min(filled).max(columns.needed_width()),
        width.max(columns.needed_width()),
    )
}
