//! The text formats. All four are tables: `layout` works out from the first rows how to read one,
//! and this module turns each later row into requests or into an error.

mod header;
mod layout;
mod rows;
mod sample;
mod time;
mod value;

use std::io::BufRead;

use super::error::{Fault, quote};
use super::stream::Stream;
use super::{Format, Params, Request};
use layout::Layout;
use rows::{Row, Rows};
use value::Parsed;

const LIS_BLOCK: u64 = 512;

pub(super) struct Records {
    rows: Rows<Box<dyn BufRead>>,
    row: Row,
    layout: Layout,
    /// Whether the text was converted, so that U+FFFD marks bytes which did not convert.
    converted: bool,
    /// The next request of the current row, and how many are left of it.
    request: Request,
    left: u64,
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

    pub fn next(&mut self) -> Result<Option<Request>, Fault> {
        while self.left == 0 {
            if !self.rows.read(&mut self.row)? {
                return Ok(None);
            }
            if self.is_request() {
                (self.request, self.left) = self
                    .decode()
                    .map_err(|cause| Fault::at_line(self.row.line, cause))?;
            }
        }
        let request = self.request;
        self.left -= 1;
        self.request.id = request
            .id
            .wrapping_add(u64::from(self.format() == Format::Lis));
        Ok(Some(request))
    }

    /// False for titles and the header, for a comment within a table, and for the header again, as
    /// in files that were joined.
    fn is_request(&self) -> bool {
        let (row, layout) = (&self.row, &self.layout);
        if row.line <= layout.last_title_line {
            return false;
        }
        let remark = row.get(0).starts_with(b"#") || row.get(0) == b"```";
        let repeated = |header: &Row| row.len() > 1 && header.iter().eq(row.iter());
        !(remark && row.len() < layout.min_width || layout.header.as_ref().is_some_and(repeated))
    }

    /// The first request of the current row, and how many the row stands for.
    fn decode(&mut self) -> Result<(Request, u64), String> {
        let (layout, columns) = (&self.layout, self.layout.columns);
        // Twitter's keys may hold commas, and are never quoted.
        if layout.format == Format::Twitter && self.row.filled_len() > layout.max_width {
            self.row
                .merge(columns.id, self.row.filled_len() - layout.max_width);
        }
        self.check_shape()?;

        let parse_id = if layout.numeric_ids {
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
