//! Reader parameters: the `key=value` list of `-t`.

use std::fmt;
use std::str::FromStr;

use encoding_rs::Encoding;

use super::{Error, Format};

const KEYS: &str = "obj-id-col, obj-size-col, time-col, cnt-col, obj-id-is-num, delimiter, \
    has-header, ragged, encoding, date-order, time-unit, op-col, ttl-col, obj-cost-col, \
    tenant-col, feature-cols";

/// A column of a text trace.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Column {
    /// Counted from 0, although users count from 1.
    Index(usize),
    Name(String),
}

/// What separates the fields of a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Delimiter {
    /// Nothing: the line is one field.
    None,
    /// Any run of spaces and tabs.
    Blanks,
    Byte(u8),
}

impl fmt::Display for Delimiter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::None => f.write_str("line ends alone"),
            Self::Blanks => f.write_str("spaces"),
            Self::Byte(byte) => write!(f, "{:?}", char::from(byte)),
        }
    }
}

/// How to read `01/02/2024`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum DateOrder {
    DayFirst,
    MonthFirst,
}

/// What a number in the time column counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum TimeUnit {
    /// This many to the second.
    Ticks(i64),
    Days,
}

/// How to read a text trace. It parses from cachesim's syntax, such as
/// `"obj-id-col=5, obj-size-col=size, has-header=true"`. The default detects all that it can.
#[derive(Clone, Debug, Default)]
pub struct Params {
    pub(super) id: Option<Column>,
    pub(super) size: Option<Column>,
    pub(super) time: Option<Column>,
    pub(super) count: Option<Column>,
    pub(super) numeric_ids: Option<bool>,
    pub(super) delimiter: Option<Delimiter>,
    pub(super) header: Option<bool>,
    pub(super) ragged: bool,
    pub(super) encoding: Option<&'static Encoding>,
    pub(super) date_order: Option<DateOrder>,
    pub(super) time_unit: Option<TimeUnit>,
    pub(super) times: bool,
    /// The keys that were given, in their plain spelling.
    keys: Vec<String>,
}

impl Params {
    /// Asks for the time of each request. Otherwise a text trace's time column is only checked for
    /// a digit, so that a date which can be read in two ways does not stop a run that ignores it.
    #[must_use]
    pub fn with_times(mut self) -> Self {
        self.times = true;
        self
    }

    /// A note for each key that was given and does nothing for `format`.
    pub(super) fn without_effect(&self, format: Format) -> impl Iterator<Item = String> {
        self.keys.iter().filter_map(move |key| {
            let reason = match key.as_str() {
                "op-col" => "every request is a lookup, and an insert on a miss".to_owned(),
                "ttl-col" | "obj-cost-col" | "cost-col" | "tenant-col" | "feature-cols" => {
                    "a replay uses ids, sizes and times only".to_owned()
                }
                "obj-id-is-num" if format.is_binary() => return None,
                _ if format.is_binary() || (key.ends_with("-col") && format != Format::Csv) => {
                    format!("the layout of the type {format} is fixed")
                }
                _ => return None,
            };
            Some(format!("-t {key} has no effect: {reason}"))
        })
    }

    fn set(&mut self, key: &str, value: &str) -> Result<(), String> {
        let word = value.trim().to_ascii_lowercase();
        match key {
            "obj-id-col" => self.id = Some(column(value)?),
            "obj-size-col" | "size-col" => self.size = Some(column(value)?),
            "time-col" => self.time = Some(column(value)?),
            "cnt-col" => self.count = Some(column(value)?),
            "op-col" | "ttl-col" | "obj-cost-col" | "cost-col" | "tenant-col" => {
                column(value)?;
            }
            "feature-cols" => value.split('|').try_for_each(|one| column(one).map(drop))?,
            "obj-id-is-num" => self.numeric_ids = Some(boolean(&word)?),
            "has-header" | "header" => self.header = Some(boolean(&word)?),
            "ragged" => self.ragged = boolean(&word)?,
            "delimiter" => self.delimiter = Some(delimiter(value)?),
            "encoding" => {
                let encoding = Encoding::for_label_no_replacement(word.as_bytes());
                self.encoding =
                    Some(encoding.ok_or("give a label such as windows-1251, gbk or shift_jis")?);
            }
            "date-order" => {
                self.date_order = Some(match word.as_str() {
                    "dmy" => DateOrder::DayFirst,
                    "mdy" => DateOrder::MonthFirst,
                    _ => return Err("give dmy or mdy".into()),
                });
            }
            "time-unit" => {
                self.time_unit = Some(match word.as_str() {
                    "s" => TimeUnit::Ticks(1),
                    "ms" => TimeUnit::Ticks(1_000),
                    "us" => TimeUnit::Ticks(1_000_000),
                    "100ns" => TimeUnit::Ticks(10_000_000),
                    "ns" => TimeUnit::Ticks(1_000_000_000),
                    "days" => TimeUnit::Days,
                    _ => return Err("give s, ms, us, 100ns, ns or days".into()),
                });
            }
            _ => return Err(format!("unknown parameter; the parameters are {KEYS}")),
        }
        Ok(())
    }
}

impl FromStr for Params {
    type Err = Error;

    fn from_str(list: &str) -> Result<Self, Error> {
        let mut params = Self::default();
        for pair in list.split(',').filter(|pair| !pair.trim().is_empty()) {
            let refuse = |cause| Error::argument(format!("-t {:?}: {cause}", pair.trim()));
            let (key, value) = pair
                .split_once('=')
                .ok_or_else(|| refuse("expected key=value".to_owned()))?;
            let key = key.trim().to_ascii_lowercase().replace('_', "-");
            params.set(&key, value).map_err(refuse)?;
            params.keys.push(key);
        }
        Ok(params)
    }
}

fn column(value: &str) -> Result<Column, String> {
    let value = value.trim();
    if value
        .bytes()
        .all(|byte| byte.is_ascii_digit() || byte == b'-')
    {
        match value.parse::<u16>() {
            Ok(number @ 1..) => Ok(Column::Index(usize::from(number) - 1)),
            _ => Err("give a name from the header, or a number: columns count from 1".into()),
        }
    } else {
        Ok(Column::Name(value.trim_matches('"').to_owned()))
    }
}

fn boolean(word: &str) -> Result<bool, String> {
    match word {
        "true" | "yes" | "y" | "1" => Ok(true),
        "false" | "no" | "n" | "0" => Ok(false),
        _ => Err("give true or false".into()),
    }
}

fn delimiter(value: &str) -> Result<Delimiter, String> {
    match value.trim_matches(' ').as_bytes() {
        // The comma of `delimiter=,` has been taken for the end of the pair.
        [] if value.is_empty() => Ok(Delimiter::Byte(b',')),
        [] | b"space" => Ok(Delimiter::Blanks),
        b"\\t" | b"\t" | b"tab" => Ok(Delimiter::Byte(b'\t')),
        &[byte] if byte != b'"' && !b"\r\n".contains(&byte) => Ok(Delimiter::Byte(byte)),
        _ => Err("give one ASCII character other than a quote, \\t or space".into()),
    }
}
