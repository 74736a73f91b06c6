//! The time column: numbers, dates and times of day, as whole seconds.

use jiff::civil::{Date, Time};
use jiff::fmt::strtime::BrokenDownTime;
use jiff::fmt::{rfc2822, temporal::Pieces};
use jiff::tz::Offset;

use super::value::{self, Parsed};
use crate::trace::Params;
use crate::trace::params::{DateOrder, TimeUnit};

const UNKNOWN: &str = "is neither a number nor a date in a known form, such as 2024-01-31 14:30:00";

const DATES: [&str; 8] = [
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%Y.%m.%d",
    "%d.%m.%Y",
    "%d %b %Y",
    "%d-%b-%Y",
    "%d/%b/%Y",
    "%b %d, %Y",
];
const DAY_FIRST: [&str; 2] = ["%d/%m/%Y", "%d-%m-%Y"];
const MONTH_FIRST: [&str; 2] = ["%m/%d/%Y", "%m-%d-%Y"];
/// With a year of two digits, any of the three numbers may be the year.
const SHORT_DAY_FIRST: [&str; 3] = ["%d/%m/%y", "%d-%m-%y", "%d.%m.%y"];
const SHORT_MONTH_FIRST: [&str; 2] = ["%m/%d/%y", "%m-%d-%y"];
/// The clocks that a first time betrays: their unit, ticks a second, and seconds at the year 2000.
const CLOCKS: [(&str, i64, f64); 4] = [
    ("ms", 1_000, 946e6),
    ("us", 1_000_000, 946e6),
    // Windows counts from 1601.
    ("100ns", 10_000_000, 12_591e6),
    ("ns", 1_000_000_000, 946e6),
];
const CENTURY: f64 = 3_156e6;
const TIMES: [&str; 6] = [
    "%H:%M:%S%.f",
    "%H:%M",
    "%I:%M:%S%.f %p",
    "%I:%M %p",
    "%H:%M:%S%.f %z",
    "%H:%M:%S%.f %:z",
];

/// Reads the fields of one time column. A date without an offset is UTC.
pub(super) struct Times {
    /// Absent if nothing tells it. Numbers are then seconds, if they can be.
    unit: Option<TimeUnit>,
    order: Option<DateOrder>,
    /// The forms with a year of two digits, which only a declared order settles.
    short: &'static [&'static str],
}

impl Times {
    /// `sample` holds the column's first fields. A day above 12 among them settles the order, and
    /// a time of this century the unit.
    pub fn new<'a>(
        params: &Params,
        mut sample: impl Iterator<Item = &'a [u8]> + Clone,
        notes: &mut Vec<String>,
    ) -> Self {
        let unit = params.time_unit.or_else(|| {
            if may_be_days(sample.clone()) {
                let note = "the times are read as seconds; if they are a spreadsheet's dates, \
                            pass -t time-unit=days";
                notes.push(note.to_owned());
            }
            let first = value::real(sample.clone().next()?)?;
            let (name, ticks, _) = CLOCKS.into_iter().find(|&(_, ticks, start)| {
                (start..start + CENTURY).contains(&(first / ticks as f64))
            })?;
            notes.push(format!("the times are read with -t time-unit={name}"));
            Some(TimeUnit::Ticks(ticks))
        });
        let telling = |field| match (date(field, &DAY_FIRST), date(field, &MONTH_FIRST)) {
            (Some(_), None) => Some(DateOrder::DayFirst),
            (None, Some(_)) => Some(DateOrder::MonthFirst),
            _ => None,
        };
        Self {
            unit,
            short: match params.date_order {
                Some(DateOrder::DayFirst) => &SHORT_DAY_FIRST,
                Some(DateOrder::MonthFirst) => &SHORT_MONTH_FIRST,
                None => &[],
            },
            order: params.date_order.or_else(|| sample.find_map(telling)),
        }
    }

    pub fn seconds(&self, field: &[u8]) -> Parsed<i64> {
        match self.parse(field)? {
            // Past the year 5000.
            100_000_000_000.. if self.unit.is_none() && value::real(field).is_some() => {
                Err("is too large for seconds; pass -t time-unit, or write dates with separators")
            }
            seconds => Ok(seconds),
        }
    }

    fn parse(&self, field: &[u8]) -> Parsed<i64> {
        let unit = self.unit.unwrap_or(TimeUnit::Ticks(1));
        if let (Some(ticks), TimeUnit::Ticks(per_second)) = (value::digits(field), unit) {
            return i64::try_from(ticks / per_second.unsigned_abs()).map_err(|_| "is too large");
        }
        // `1.500` is taken for a time in milliseconds' precision, and `1,500` is not.
        if value::is_grouped(field) && (field.contains(&b',') || value::real(field).is_none()) {
            return Err(value::SEPARATORS);
        }
        if let Some(number) = value::real(field) {
            return Ok(match unit {
                TimeUnit::Ticks(per_second) => (number / per_second as f64).floor() as i64,
                TimeUnit::Days => (number * 86_400.0).round() as i64,
            });
        }
        if let Ok(iso) = Pieces::parse(field) {
            return timestamp(iso.date(), iso.time(), iso.to_numeric_offset());
        }
        let (day, rest) = match (
            self.order,
            date(field, &DAY_FIRST),
            date(field, &MONTH_FIRST),
        ) {
            (None, Some(one), Some(other)) if one != other => {
                return Err("may have the day or the month first; pass -t date-order=dmy or mdy");
            }
            (None | Some(DateOrder::DayFirst), Some(found), _)
            | (None | Some(DateOrder::MonthFirst), _, Some(found)) => found,
            (_, Some(_), _) | (_, _, Some(_)) => {
                return Err("has day and month in another order than the rest of the trace");
            }
            _ => match rfc2822::DateTimeParser::new().parse_timestamp(field) {
                Ok(instant) => return Ok(instant.as_second()),
                Err(_) => match date(field, &DATES).or_else(|| date(field, self.short)) {
                    Some(found) => found,
                    None if date(field, &SHORT_DAY_FIRST)
                        .or_else(|| date(field, &SHORT_MONTH_FIRST))
                        .is_some() =>
                    {
                        return Err("has a year of two digits; pass -t date-order=dmy or mdy");
                    }
                    None => (jiff::civil::date(1970, 1, 1), field),
                },
            },
        };
        let rest = rest
            .strip_suffix(b"UTC")
            .or(rest.strip_suffix(b"Z"))
            .unwrap_or(rest);
        let rest = match rest {
            [] if !field.is_empty() => return timestamp(day, None, None),
            [b'T' | b':' | b',', rest @ ..] | rest => rest.trim_ascii(),
        };
        let time = TIMES
            .iter()
            .find_map(|form| BrokenDownTime::parse(form, rest).ok());
        let time = time.ok_or(UNKNOWN)?;
        timestamp(
            day,
            Some(time.to_time().map_err(|_| UNKNOWN)?),
            time.offset(),
        )
    }
}

/// Whether the first fields of a column may be a spreadsheet's dates, which count days from 1900:
/// all lie in the years 1982 to 2063, and some have a fraction.
fn may_be_days<'a>(sample: impl Iterator<Item = &'a [u8]>) -> bool {
    let days = |field| value::real(field).filter(|days| (30_000.0..60_000.0).contains(days));
    let days: Option<Vec<_>> = sample.map(days).collect();
    days.is_some_and(|days| days.iter().any(|days| days.fract() != 0.0))
}

/// Checks a time that will not be used.
pub(super) fn check(field: &[u8]) -> Parsed<i64> {
    if field.iter().any(u8::is_ascii_digit) {
        Ok(0)
    } else {
        Err(UNKNOWN)
    }
}

/// The date at the start of `field` in one of `forms`, and what follows it.
fn date<'a>(field: &'a [u8], forms: &[&str]) -> Option<(Date, &'a [u8])> {
    forms.iter().find_map(|form| {
        let (parsed, len) = BrokenDownTime::parse_prefix(form, field).ok()?;
        // `%Y` would take a year of two digits too, and `%y` half of a longer one.
        let whole = !field.get(len).is_some_and(u8::is_ascii_digit);
        parsed
            .to_date()
            .ok()
            .filter(|date| whole && date.year() >= 1000)
            .map(|date| (date, &field[len..]))
    })
}

fn timestamp(date: Date, time: Option<Time>, offset: Option<Offset>) -> Parsed<i64> {
    let civil = date.to_datetime(time.unwrap_or(Time::midnight()));
    let instant = offset.unwrap_or(Offset::UTC).to_timestamp(civil);
    instant
        .map(|instant| instant.as_second())
        .map_err(|_| UNKNOWN)
}
