//! The table of results that every format is rendered from.

use std::borrow::Cow;

use super::Chart;
use crate::args::distinct;

/// The keys of [`Column::percentiles`].
pub const PERCENTILES: [&str; 3] = ["p50_ns", "p99_ns", "p999_ns"];

/// One cell.
#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    /// No figure: `null` in JSON. `None` and numbers that are not finite become this.
    Empty,
    /// Yes or no.
    Bool(bool),
    /// A count.
    Int(u128),
    /// A finite measurement.
    Float(f64),
    /// Any text. Each format escapes it.
    Text(String),
}

impl Value {
    /// The cell as a number, if it is one.
    pub fn as_f64(&self) -> Option<f64> {
        match *self {
            Self::Int(count) => Some(count as f64),
            Self::Float(figure) => Some(figure),
            _ => None,
        }
    }
}

macro_rules! value_from {
    ($($source:ty => |$it:ident| $value:expr;)*) => {$(
        impl From<$source> for Value {
            fn from($it: $source) -> Self {
                $value
            }
        }
    )*};
}

value_from! {
    bool => |it| Self::Bool(it);
    u32 => |it| Self::Int(it.into());
    u64 => |it| Self::Int(it.into());
    u128 => |it| Self::Int(it);
    usize => |it| Self::Int(it as u128);
    f64 => |it| if it.is_finite() { Self::Float(it) } else { Self::Empty };
    &str => |it| Self::Text(it.to_owned());
    &String => |it| Self::Text(it.clone());
    String => |it| Self::Text(it);
}

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Empty, Into::into)
    }
}

/// Makes a row for [`Table::push`] from values of mixed types.
#[macro_export]
macro_rules! row {
    ($($value:expr),* $(,)?) => {
        vec![$($crate::output::Value::from($value)),*]
    };
}

/// How people are shown a column's numbers. JSON and CSV always have the plain number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Style {
    Text,
    Decimals(usize),
    Percent(usize),
    Bytes,
}

/// A column: a key for JSON and CSV, which must never change, and a heading for people.
#[derive(Clone, Debug)]
pub struct Column {
    pub(super) key: &'static str,
    pub(super) heading: String,
    pub(super) style: Style,
    /// What people see is the figure times this.
    pub(super) scale: f64,
    /// Whether people's tables have it.
    pub(super) shown: bool,
    /// Whether JSON and CSV have it.
    pub(super) exported: bool,
}

impl Column {
    fn new(key: &'static str, style: Style) -> Self {
        Self {
            key,
            heading: key.replace('_', " "),
            style,
            scale: 1.0,
            shown: true,
            exported: true,
        }
    }

    /// A column of text.
    pub fn text(key: &'static str) -> Self {
        Self::new(key, Style::Text)
    }

    /// A column of counts.
    pub fn int(key: &'static str) -> Self {
        Self::new(key, Style::Decimals(0))
    }

    /// A column of measurements, shown with this many decimals.
    pub fn float(key: &'static str, decimals: usize) -> Self {
        Self::new(key, Style::Decimals(decimals))
    }

    /// A column of shares, where 1 is shown as 100%.
    pub fn percent(key: &'static str, decimals: usize) -> Self {
        Self::new(key, Style::Percent(decimals))
    }

    /// A column of byte counts, shown in KiB, MiB and so on.
    pub fn bytes(key: &'static str) -> Self {
        Self::new(key, Style::Bytes)
    }

    /// The throughput column, `mops`.
    pub fn mops() -> Self {
        Self::float("mops", 2).heading("Mops/s")
    }

    /// The column `mops`, shown as whole operations a second under `heading`.
    pub fn per_second(heading: &str) -> Self {
        Self {
            scale: 1e6,
            ..Self::int("mops").heading(heading)
        }
    }

    /// The columns of [`Latency::percentiles`](crate::measure::Latency::percentiles).
    pub fn percentiles() -> [Self; 3] {
        let headings = ["p50 ns", "p99 ns", "p99.9 ns"];
        std::array::from_fn(|at| Self::int(PERCENTILES[at]).heading(headings[at]))
    }

    /// Shows a column of nanoseconds in microseconds.
    pub fn in_micros(self) -> Self {
        Self {
            heading: self.heading.replace(" ns", " µs"),
            style: Style::Decimals(1),
            scale: 1e-3,
            ..self
        }
    }

    /// Sets the heading, which otherwise is the key with spaces for underscores.
    pub fn heading(mut self, heading: impl Into<String>) -> Self {
        self.heading = heading.into();
        self
    }

    /// Leaves the column out of the tables that people read. JSON, CSV and charts still have it.
    pub fn hidden(mut self) -> Self {
        self.shown = false;
        self
    }

    /// Leaves the column out of JSON and CSV, so that it promises nothing.
    pub fn for_people(mut self) -> Self {
        self.exported = false;
        self
    }
}

/// A titled table with notes and charts. `Display` gives aligned text.
///
/// ```
/// use xstress::output::{Chart, Column, Table};
///
/// let columns = [Column::text("cache"), Column::int("threads"), Column::mops()];
/// let mut table = Table::new("Throughput", columns);
/// table.push(xstress::row!["default", 2_usize, 98.5]);
/// table.chart(Chart::lines("Throughput by threads", "threads", &["mops"]).by("cache"));
/// assert!(table.to_string().contains("98.50"));
/// ```
#[derive(Clone, Debug)]
pub struct Table {
    pub(super) title: String,
    pub(super) columns: Vec<Column>,
    pub(super) rows: Vec<Vec<Value>>,
    pub(super) notes: Vec<String>,
    pub(super) charts: Vec<Chart>,
    crossed: bool,
}

impl Table {
    /// An empty table.
    pub fn new(title: impl Into<String>, columns: impl IntoIterator<Item = Column>) -> Self {
        Self {
            title: title.into(),
            columns: columns.into_iter().collect(),
            rows: Vec::new(),
            notes: Vec::new(),
            charts: Vec::new(),
            crossed: false,
        }
    }

    /// Adds a row, usually made by [`row!`](crate::row).
    ///
    /// # Panics
    ///
    /// Unless the row has one value for each column.
    pub fn push(&mut self, row: Vec<Value>) {
        assert_eq!(row.len(), self.columns.len(), "one value for each column");
        self.rows.push(row);
    }

    /// Adds a sentence below the table. JSON and CSV leave it out.
    pub fn note(&mut self, note: impl Into<String>) {
        self.notes.push(note.into());
    }

    /// Adds a chart to the HTML report.
    ///
    /// # Panics
    ///
    /// If the chart names a column that the table lacks.
    pub fn chart(&mut self, chart: Chart) {
        for key in [&[chart.x][..], &chart.y, &chart.by, &chart.per].concat() {
            assert!(self.position(key).is_some(), "no column {key} to chart");
        }
        self.charts.push(chart);
    }

    /// Shows people a table of three columns as a grid: the first down, the second across, and
    /// the third in the cells.
    ///
    /// # Panics
    ///
    /// Unless there are three columns.
    pub fn cross(&mut self) {
        assert_eq!(self.columns.len(), 3, "down, across and the cells");
        self.crossed = true;
    }

    /// The keys that JSON and CSV have.
    pub fn keys(&self) -> impl Iterator<Item = &'static str> {
        let exported = self.columns.iter().filter(|column| column.exported);
        exported.map(|column| column.key)
    }

    /// The columns and rows in the shape that people see.
    pub(super) fn for_people(&self) -> Cow<'_, Self> {
        if !self.crossed {
            return Cow::Borrowed(self);
        }
        let [down, across] = [0, 1].map(|at| distinct(self.rows.iter().map(|row| &row[at])));
        let column = |&name: &&Value| self.columns[2].clone().heading(self.columns[1].show(name));
        let mut grid = Self::new("", [self.columns[0].clone()]);
        grid.columns.extend(across.iter().map(column));
        for first in down {
            let cell = |&name: &&Value| {
                let row = self
                    .rows
                    .iter()
                    .find(|row| (&row[0], &row[1]) == (first, name));
                row.map_or(Value::Empty, |row| row[2].clone())
            };
            grid.push(
                [first.clone()]
                    .into_iter()
                    .chain(across.iter().map(cell))
                    .collect(),
            );
        }
        Cow::Owned(grid)
    }

    pub(super) fn position(&self, key: &str) -> Option<usize> {
        self.columns.iter().position(|column| column.key == key)
    }

    /// The columns that people see, with their positions.
    pub(super) fn shown(&self) -> impl Iterator<Item = (usize, &Column)> {
        self.columns
            .iter()
            .enumerate()
            .filter(|(_, column)| column.shown)
    }
}
