//! Finding the header and the first request, below any title.
//!
//! The rule: a row is left out only on evidence that it is no request. That is a name where the
//! rows below have numbers, or a well-known name of an id column that does not come again as a key.

use super::layout::Columns;
use super::rows::Row;
use super::sample::{self, Sample, is_comment, is_numeric, is_rule, is_title};
use crate::trace::Params;
use crate::trace::error::{Fault, quote};

/// How many rows may precede the header.
pub(super) const MAX_TITLES: usize = 64;

pub(super) const ID_NAMES: &[&str] = &[
    "id", "key", "objid", "obj", "object", "objectid", "cachekey", "lbn", "lba", "block", "url",
];
pub(super) const SIZE_NAMES: &[&str] = &[
    "size",
    "objsize",
    "objectsize",
    "bytes",
    "length",
    "sizebytes",
    "sizeinbytes",
];
pub(super) const TIME_NAMES: &[&str] = &["time", "timestamp", "ts", "clocktime", "date"];

/// A column's name without its case, spaces, hyphens, underscores and comment mark.
pub(super) fn plain(name: &[u8]) -> String {
    let text = match str::from_utf8(name) {
        Ok(text) => text.into(),
        Err(_) => {
            encoding_rs::WINDOWS_1252
                .decode_without_bom_handling(name)
                .0
        }
    };
    text.trim_start_matches('#')
        .to_lowercase()
        .replace([' ', '_', '-'], "")
}

/// Whether `field` is one of `names`, but for a unit in brackets or a mark at its end.
pub(super) fn is_one_of(field: &[u8], names: &[&str]) -> bool {
    let name = plain(field);
    let bare = match name.split_once(['(', '[']) {
        Some((bare, unit))
            if unit
                .trim_end_matches([')', ']'])
                .chars()
                .all(char::is_alphabetic) =>
        {
            bare
        }
        _ => name.trim_end_matches([',', ';']),
    };
    names.contains(&bare)
}

/// How many fields of `row` are the usual names of columns.
pub(super) fn known_names(row: &Row) -> usize {
    let all = [ID_NAMES, SIZE_NAMES, TIME_NAMES];
    let known = |field: &&[u8]| all.iter().any(|names| is_one_of(field, names));
    row.iter().filter(known).count()
}

fn has_known_name(row: &Row) -> bool {
    known_names(row) > 0
}

/// Whether the last word of `field` is the name of an id, as in `page_id`.
fn ends_like_a_name(field: &[u8]) -> bool {
    let last = field.rsplit(|byte| b" _-.".contains(byte)).next();
    last.is_some_and(|word| is_one_of(word, ID_NAMES))
}

/// Where the table starts, as indices into the sample.
#[derive(Clone, Copy, Debug)]
pub(super) struct Start {
    pub header: Option<usize>,
    pub data: usize,
}

impl Start {
    pub fn below(header: usize) -> Self {
        Self {
            header: Some(header),
            data: header + 1,
        }
    }
}

/// The first row that holds every one of `names`. A title that does yields to a wider row.
pub(super) fn by_names(sample: &Sample, names: &[&str]) -> Option<usize> {
    let names: Vec<_> = names.iter().map(|name| plain(name.as_bytes())).collect();
    let rows = sample.rows.iter().take(MAX_TITLES).enumerate();
    let holding = rows.filter(|(_, row)| {
        let fields: Vec<_> = row.iter().map(plain).collect();
        names.iter().all(|name| fields.contains(name))
    });
    let is_title = |row: &Row| row.filled_len() < sample.width && known_names(row) < 2;
    holding
        .min_by_key(|(_, row)| is_title(row))
        .map(|(at, _)| at)
}

/// Finds the start of a table whose columns were given by number.
pub(super) fn by_content(
    sample: &Sample,
    columns: &Columns,
    params: &Params,
    notes: &mut Vec<String>,
) -> Result<Start, Fault> {
    let rows = &sample.rows;
    let is_preamble = |row: &Row| {
        let narrow = sample.width > 1 && row.filled_len() == 1 && !is_numeric(row.get(0));
        narrow || (is_title(row) && row.len() != sample.width)
    };
    let titles = rows
        .iter()
        .take(MAX_TITLES)
        .take_while(|row| is_preamble(row))
        .count();
    let headless = Start {
        header: None,
        data: titles,
    };
    if params.header == Some(false) || titles == rows.len() {
        return Ok(headless);
    }

    // Text keys that happen to be numbers prove less than the other columns do.
    let declared = |column| match column == columns.id {
        true => params.numeric_ids == Some(true),
        false => columns.used().any(|used| used == column),
    };
    let numeric: Vec<_> = (0..sample.width)
        .filter(|&column| declared(column) || (column != columns.id && sample.is_numeric(column)))
        .collect();
    let found = if numeric.is_empty() {
        among_text(sample, columns.id, titles, params, notes)?
    } else {
        above_numbers(sample, columns.id, &numeric, titles)
    };
    match found {
        None if params.header == Some(true) => Ok(Start::below(titles)),
        None => Ok(headless),
        Some(header) => {
            if params.header.is_none() && !has_known_name(&rows[header]) {
                let (line, text) = (rows[header].line, quote(&rows[header].joined()));
                notes.push(format!(
                    "line {line}, {text}, is taken for a header; -t has-header=false says otherwise"
                ));
            }
            Ok(Start::below(header))
        }
    }
}

/// Whether the field of row `index` in `column` comes again further down, as no name would.
fn recurs(sample: &Sample, index: usize, column: usize) -> bool {
    let row = &sample.rows[index];
    let again = |later: &Row| {
        later.get(column) == row.get(column) && (row.len() == 1 || !later.iter().eq(row.iter()))
    };
    sample.rows[index + 1..].iter().any(again)
}

/// The header of a table with `numeric` columns: a row of names above the first row of numbers.
fn above_numbers(sample: &Sample, id: usize, numeric: &[usize], titles: usize) -> Option<usize> {
    let rows = &sample.rows[..sample.rows.len().min(MAX_TITLES)];
    let has_digit = |field: &[u8]| field.iter().any(u8::is_ascii_digit);
    let is_request = |row: &Row| {
        row.len() >= sample.width
            && !row.get(id).is_empty()
            && numeric.iter().all(|&column| has_digit(row.get(column)))
            && numeric.iter().any(|&column| is_numeric(row.get(column)))
    };
    let is_names = |index: usize| {
        let row = &rows[index];
        // A damaged number, such as `12x`, is no name, and nor is the mark of a missing one.
        let is_name = |field: &[u8]| {
            field.first().is_some_and(|first| !first.is_ascii_digit())
                && (field == b"#" || !is_one_of(field, &["", "n/a", "na", "nan", "null", "none"]))
        };
        // Data frames leave the name of their index column empty.
        let named = |&column: &usize| is_name(row.get(column)) || (column == 0 && id != 0);
        is_name(row.get(id))
            && numeric.iter().all(named)
            && !numeric.iter().any(|&column| is_numeric(row.get(column)))
            && !recurs(sample, index, id)
    };
    let above = (titles..rows.len()).take_while(|&index| !is_request(&rows[index]));
    let names: Vec<_> = above.filter(|&index| is_names(index)).collect();
    let known = names.iter().rfind(|&&index| has_known_name(&rows[index]));
    known
        .or(names.iter().find(|&&index| !is_title(&rows[index])))
        .or(names.last())
        .copied()
}

/// The header of a table in which only the ids can tell.
fn among_text(
    sample: &Sample,
    id: usize,
    titles: usize,
    params: &Params,
    notes: &mut Vec<String>,
) -> Result<Option<usize>, Fault> {
    let rows = &sample.rows;
    // Whatever stands above a name and a long run of numbers is a title.
    let words = rows
        .iter()
        .take_while(|row| !is_numeric(row.get(id)))
        .count();
    let above = || {
        rows[..words]
            .iter()
            .skip(titles)
            .filter(|row| !is_comment(row) && !is_rule(row))
    };
    let is_joint = |row: &Row| {
        let named = |name: &Row| name.get(id) == row.get(id) && has_known_name(name);
        is_comment(row) || above().any(named)
    };
    let numbers_follow = above().count() <= 4
        && rows.len() >= words + 4
        && rows[words..]
            .iter()
            .all(|row| is_numeric(row.get(id)) || is_joint(row));
    let is_known = |index: usize| {
        let field = rows[index].get(id);
        let known = is_one_of(field, ID_NAMES)
            || (sample.width > 1 && has_known_name(&rows[index]))
            || (numbers_follow && index + 1 == words && ends_like_a_name(field));
        known && !is_numeric(field) && (numbers_follow || !recurs(sample, index, id))
    };
    let prose = rows
        .iter()
        .skip(titles)
        .take(MAX_TITLES)
        .take_while(|row| is_title(row))
        .count();
    let last = if numbers_follow {
        words
    } else {
        titles + prose + 1
    };
    if let Some(header) = (titles..last.min(rows.len())).find(|&index| is_known(index)) {
        return Ok(Some(header));
    }
    let first = &rows[titles];
    if numbers_follow && words > titles {
        if above().all(is_title) || params.header == Some(true) {
            return Ok(Some(words - 1));
        }
        if params.numeric_ids.is_none() {
            let cause = format!(
                "{} stands above ids that are all numbers, and may be a header or a key; pass \
                 -t has-header=true or -t has-header=false",
                quote(first.get(id))
            );
            return Err(Fault::at_line(first.line, cause));
        }
    }
    let like_the_rest =
        |column| recurs(sample, titles, column) || sample::is_numeric(first.get(column));
    let alone_in = |test: fn(&[u8]) -> bool| {
        let rest = &rows[titles + 1..];
        test(first.get(id)) && rest.len() > 7 && !rest.iter().any(|row| test(row.get(id)))
    };
    let stands_out =
        sample.width > 1 || alone_in(ends_like_a_name) || alone_in(|key| key.contains(&b' '));
    if stands_out
        && !is_comment(first)
        && params.header.is_none()
        && !(0..sample.width).any(like_the_rest)
    {
        notes.push(format!(
            "line {}, {}, is taken for a request; pass -t has-header=true if it is a header",
            first.line,
            quote(&first.joined())
        ));
    }
    Ok(None)
}
