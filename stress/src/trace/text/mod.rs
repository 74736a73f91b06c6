//! The text formats. All four are tables: `layout` works out from the first rows how to read one,
//! and this module turns each later row into requests or into an error.

mod header;
mod kind;
mod layout;
mod rows;
mod sample;
mod time;
mod value;

use std::io::BufRead;

use super::error::{Fault, quote};
use super::stream::Stream;
use super::{Format, Params, Request};
use layout::{Ids, Layout};
use rows::{Row, Rows};
use value::Parsed;

const LIS_BLOCK: u64 = 512;
const TWITTER_OP: usize = 5;

pub(super) struct Records {
    rows: Rows<Box<dyn BufRead>>,
    row: Row,
    layout: Layout,
    /// Whether the text was converted, so that U+FFFD marks bytes which did not convert.
    converted: bool,
    /// The next request of the current row, and how many are left of it.
    request: Request,
    left: u64,
    /// Comments and repeated headers.
    passed_over: Oddities,
    /// Text among ids that seem to be numbers.
    strays: Oddities,
}

/// Rows of one unusual kind, to be told to the user.
#[derive(Default)]
struct Oddities {
    count: u64,
    first: String,
}

impl Oddities {
    fn add(&mut self, row: &Row) {
        if self.count == 0 {
            self.first = format!("{} on line {}", quote(&row.joined()), row.line);
        }
        self.count += 1;
    }

    fn note(&self, what: &str, advice: &str) -> Option<String> {
        let Self { count, first } = self;
        (*count > 0).then(|| format!("{what}: {count}, starting with {first}{advice}"))
    }
}

impl Records {
    pub fn new(
        name: &str,
        stream: Stream,
        asked: Format,
        params: &Params,
        notes: &mut Vec<String>,
    ) -> Result<Self, Fault> {
        let encoding = stream.encoding().or(params.encoding);
        let stream = stream.transcode(encoding)?;
        let layout = Layout::new(name, &stream, asked, params, notes)?;
        Ok(Self {
            rows: Rows::new(stream.read(), layout.delimiter),
            row: Row::default(),
            layout,
            converted: encoding.is_some_and(|encoding| encoding != encoding_rs::UTF_8),
            request: Request {
                id: 0,
                size: 0,
                time: 0,
            },
            left: 0,
            passed_over: Oddities::default(),
            strays: Oddities::default(),
        })
    }

    pub fn format(&self) -> Format {
        self.layout.format
    }

    pub fn has_sizes(&self) -> bool {
        self.layout.columns.size.is_some() || self.format() == Format::Lis
    }

    pub fn has_times(&self) -> bool {
        self.layout.columns.time.is_some()
    }

    /// What was unusual in the rows so far.
    pub fn notes(&self) -> impl Iterator<Item = String> {
        let strays = self.strays.note(
            "ids that are not numbers like the rest, and are taken for text keys",
            "; -t obj-id-is-num=true refuses them, and false expects them",
        );
        let passed_over = self
            .passed_over
            .note("comments and repeated headers left out", "");
        passed_over.into_iter().chain(strays)
    }

    pub fn next(&mut self) -> Result<Option<Request>, Fault> {
        while self.left == 0 {
            if !self.rows.read(&mut self.row)? {
                return Ok(None);
            }
            if self.row.line <= self.layout.last_title_line {
                continue;
            }
            if self.is_comment() || self.is_header_again()? {
                self.passed_over.add(&self.row);
                continue;
            }
            (self.request, self.left) = self
                .decode()
                .map_err(|cause| Fault::at_line(self.row.line, cause))?;
        }
        let request = self.request;
        self.left -= 1;
        self.request.id = request
            .id
            .wrapping_add(u64::from(self.format() == Format::Lis));
        Ok(Some(request))
    }

    fn is_comment(&self) -> bool {
        let (row, layout) = (&self.row, &self.layout);
        let unlike_a_request = layout.starts_with_number || row.len() < layout.min_width;
        (row.get(0).starts_with(b"#") && unlike_a_request && !self.is_error_cell())
            || sample::is_comment(row)
    }

    /// Whether the row starts with what a spreadsheet puts for a failed formula, such as `#REF!`.
    fn is_error_cell(&self) -> bool {
        matches!(
            self.row.get(0),
            [b'#', b'A'..=b'Z', .., b'!' | b'?'] | b"#N/A"
        )
    }

    /// Whether the row is the header of a file that was joined to the one before.
    fn is_header_again(&self) -> Result<bool, Fault> {
        let (row, layout) = (&self.row, &self.layout);
        // In a list of text keys, the same word may be a key.
        let telling = |header: &&Row| {
            header.len() == row.len() && (row.len() > 1 || layout.starts_with_number)
        };
        let Some(header) = layout.header.as_ref().filter(telling) else {
            return Ok(false);
        };
        let within = |one: &Row, other: &Row| {
            (one.iter()).all(|field| other.iter().any(|name| name.eq_ignore_ascii_case(field)))
        };
        if !(within(row, header) && within(header, row)) {
            return Ok(false);
        }
        if row.joined().eq_ignore_ascii_case(&header.joined()) {
            return Ok(true);
        }
        let cause = "the header comes again with its columns in another order; files of two \
                     layouts were joined";
        Err(Fault::at_line(row.line, cause))
    }

    /// The first request of the current row, and how many the row stands for.
    fn decode(&mut self) -> Result<(Request, u64), String> {
        let (layout, columns) = (&self.layout, self.layout.columns);
        // Twitter's keys may hold commas, and are never quoted.
        let twitter = layout.format == Format::Twitter;
        if twitter && self.row.filled_len() > layout.max_width {
            let surplus = self.row.filled_len() - layout.max_width;
            let ran_together =
                surplus >= layout.max_width - 1 && kind::is_twitter_op(self.row.get(TWITTER_OP));
            if !ran_together {
                self.row.merge(columns.id, surplus);
            }
        }
        self.check_shape()?;
        if twitter && self.row.len() > TWITTER_OP {
            let cause = "is not a word; the row is cut off, or the type is not twitter";
            self.field("operation", TWITTER_OP, |op| {
                op.first()
                    .is_some_and(u8::is_ascii_alphabetic)
                    .then_some(())
                    .ok_or(cause)
            })?;
        }

        let key = self.row.get(columns.id);
        let is_number =
            layout.ids == Ids::Numbers || (layout.ids != Ids::Text && value::is_scientific(key));
        if layout.ids == Ids::LikelyNumbers && !is_number && !key.iter().all(u8::is_ascii_digit) {
            self.strays.add(&self.row);
        }
        let parse_id = if is_number {
            value::numeric_id
        } else {
            value::text_id
        };
        let id = self.field("id", columns.id, |field| {
            if self.converted && field.windows(3).any(|three| three == "\u{fffd}".as_bytes()) {
                return Err("is not valid text; the file is cut off, or has another encoding");
            }
            parse_id(field)
        })?;
        let mut size = match columns.size {
            Some(column) => self.field("size", column, value::size)?,
            None if layout.format == Format::Lis => LIS_BLOCK,
            None => 1,
        };
        if let Some(column) = columns.key_size {
            size += self.field("key size", column, value::size)?;
        }
        let count = match columns.count {
            Some(column) => self.field("count", column, value::count)?,
            None => 1,
        };
        let time = match (columns.time, &layout.times) {
            (None, _) => 0,
            (Some(column), None) => self.field("time", column, time::check)?,
            (Some(column), Some(times)) => self.field("time", column, |f| times.seconds(f))?,
        };
        if layout.format == Format::Lis && id.checked_add(count.saturating_sub(1)).is_none() {
            return Err("the run of blocks goes past 2^64; the row is damaged".into());
        }
        Ok((
            Request { id, size, time },
            if size == 0 { count.min(1) } else { count },
        ))
    }

    fn check_shape(&self) -> Result<(), String> {
        let (row, layout) = (&self.row, &self.layout);
        let cause = if row.len() < layout.min_width {
            "the row is cut off, or is not a request"
        } else if row.filled_len() > layout.max_width {
            "a field holds the delimiter and needs quotes, or two rows ran together"
        } else if layout.starts_with_number
            && layout.max_width > 1
            && row.get(0).first().is_some_and(u8::is_ascii_alphabetic)
            && header::is_one_of(row.get(0), &["total", "totals", "grandtotal", "sum"])
        {
            return Err(format!(
                "{} is a row of totals, not a request; remove it",
                quote(&row.joined())
            ));
        } else {
            return Ok(());
        };
        let advice = match layout.format {
            Format::Csv => "-t ragged=true allows rows of unequal length".to_owned(),
            format => format!("or the type is not {format}"),
        };
        Err(format!(
            "expected {} fields and found {} in {}; {cause} ({advice})",
            layout.min_width,
            row.len(),
            quote(&row.joined()),
        ))
    }

    fn field<T>(
        &self,
        what: &str,
        column: usize,
        parse: impl Fn(&[u8]) -> Parsed<T>,
    ) -> Result<T, String> {
        let field = self.row.get(column);
        parse(field).map_err(|cause| match self.format() {
            Format::Txt => format!("the {what} {} {cause}", quote(field)),
            _ => format!(
                "the {what} {} in column {} {cause}",
                quote(field),
                column + 1
            ),
        })
    }
}
