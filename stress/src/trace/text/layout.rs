//! Working out, from the head of a text trace, how its rows are to be read.

use std::cmp::Reverse;

use super::header::{self, ID_NAMES, SIZE_NAMES, Start, TIME_NAMES};
use super::kind::{self, LIS_WIDTH, TWITTER_WIDTH};
use super::rows::{Row, Rows};
use super::sample::{self, Sample};
use super::time::Times;
use super::value::digits;
use crate::trace::error::{Fault, quote};
use crate::trace::params::{Column, Delimiter};
use crate::trace::stream::Stream;
use crate::trace::{Format, Params};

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

/// What the ids were declared to be, or else what they seem to be.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Ids {
    Numbers,
    Text,
    LikelyNumbers,
    LikelyText,
}

pub(super) struct Layout {
    pub format: Format,
    pub delimiter: Delimiter,
    pub columns: Columns,
    pub ids: Ids,
    /// Present if the times are wanted.
    pub times: Option<Times>,
    pub header: Option<Row>,
    /// Rows that start on or before this line are not requests.
    pub last_title_line: u64,
    /// A row has at least this many fields,
    pub min_width: usize,
    /// and any past this many are empty.
    pub max_width: usize,
    /// Whether the first column holds numbers, so that "Total" or a `#` there is no request.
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
            Format::Auto if given(&params).next().is_some() => Format::Csv,
            Format::Auto => {
                let sample = split(stream, &params, None)?;
                kind::detect(name, stream, &sample, &mut params, notes)
            }
            asked => asked,
        };
        let fixed_width = match format {
            Format::Twitter => Some(TWITTER_WIDTH),
            Format::Lis => Some(LIS_WIDTH),
            _ => None,
        };
        let sample = match format {
            Format::Txt => {
                kind::refuse_table(stream, &params)?;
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
        let mut start = match start {
            Some(start) => start,
            None => header::by_content(&sample, &columns, &params, notes)?,
        };
        if start.header.is_some() && sample.rows.get(start.data).is_some_and(sample::is_rule) {
            start.data += 1;
        }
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
        let times = (columns.time.filter(|_| params.times))
            .map(|column| Times::new(&params, data.iter().map(|row| row.get(column)), notes));
        let numbered = data
            .iter()
            .filter(|row| digits(row.get(columns.id)).is_some());
        let numbered = numbered.count() * 4 >= data.len().max(4) * 3;
        Ok(Self {
            format,
            delimiter: sample.delimiter,
            columns,
            ids: match params.numeric_ids {
                Some(true) => Ids::Numbers,
                Some(false) => Ids::Text,
                None if numbered => Ids::LikelyNumbers,
                None => Ids::LikelyText,
            },
            times,
            last_title_line: titles.last().map_or(0, |row| row.line),
            header,
            min_width,
            max_width,
            starts_with_number: sample.is_numeric(0),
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
    // A title may hold such a name too, but seldom at the table's width, or beside others.
    let header = (sample.rows.iter().take(header::MAX_TITLES))
        .filter(|row| row.filled_len() > 1)
        .take_while(|row| !row.iter().all(sample::is_numeric))
        .filter(|row| only(row, ID_NAMES).is_some())
        .min_by_key(|row| (row.len() != sample.width, Reverse(header::known_names(row))));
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
    if [columns.size, columns.count].contains(&Some(columns.id)) {
        let cause = format!(
            "column {} is given for the id and for a number as well",
            columns.id + 1
        );
        return Err(Fault::whole(cause));
    }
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
