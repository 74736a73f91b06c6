//! Tables for programs: JSON lines and CSV.

use super::{Table, Value};
use crate::args::distinct;
use crate::{Context, Result};

/// The fields of a row in column order, after the kind of its table.
fn fields(kind: &str, table: &Table, row: &[Value]) -> Vec<(&'static str, Value)> {
    let cells = table.columns.iter().zip(row);
    let exported = cells.filter(|(column, _)| column.exported);
    let own = exported.map(|(column, value)| (column.key, value.clone()));
    [("kind", kind.into())].into_iter().chain(own).collect()
}

/// One object a row.
pub(super) fn json_lines(kind: &str, table: &Table) -> String {
    let quoted = |text: &str| serde_json::Value::from(text).to_string();
    let member = |(key, value): &(&str, Value)| match value {
        Value::Empty => format!("\"{key}\":null"),
        Value::Text(text) => format!("\"{key}\":{}", quoted(text)),
        other => format!("\"{key}\":{}", plain(other)),
    };
    let mut lines = String::new();
    for row in &table.rows {
        let members: Vec<_> = fields(kind, table, row).iter().map(member).collect();
        lines.extend(["{", &members.join(","), "}\n"]);
    }
    lines
}

/// All rows under one header, which is the union of their keys.
pub(super) fn csv(kinds: &[&str], tables: &[Table]) -> Result<String> {
    const FAILED: &str = "cannot format the CSV";
    let mut rows = Vec::new();
    for (kind, table) in kinds.iter().zip(tables) {
        rows.extend(table.rows.iter().map(|row| fields(kind, table, row)));
    }
    let keys = distinct(rows.iter().flatten().map(|&(key, _)| key));
    if keys.is_empty() {
        return Ok(String::new());
    }
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(&keys).context(FAILED)?;
    for row in &rows {
        let cell = |key| row.iter().find(|field| &field.0 == key);
        let cells = keys
            .iter()
            .map(|key| cell(key).map_or_else(String::new, |field| plain(&field.1)));
        writer.write_record(cells).context(FAILED)?;
    }
    let bytes = writer.into_inner().map_err(|error| error.into_error());
    String::from_utf8(bytes.context(FAILED)?).context(FAILED)
}

fn plain(value: &Value) -> String {
    match value {
        Value::Empty => String::new(),
        Value::Bool(yes) => yes.to_string(),
        Value::Int(count) => count.to_string(),
        Value::Float(figure) => format!("{figure:?}"),
        Value::Text(text) => defused(text),
    }
}

/// Puts an apostrophe wherever a spreadsheet could see the start of a formula: at the start of
/// the text, and after the separators that some locales split cells at.
fn defused(text: &str) -> String {
    // The name of standard input is no formula.
    if text == "-" {
        return text.to_owned();
    }
    let mut safe = String::with_capacity(text.len());
    for cell in text.split_inclusive([';', '\t', '\r', '\n']) {
        let start = cell.trim_start_matches(|c: char| c.is_whitespace() || c == '"');
        let hidden_start = safe.is_empty() && cell.starts_with(['\t', '\r', '\n']);
        if hidden_start || start.starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']) {
            safe.push('\'');
        }
        safe.push_str(cell);
    }
    safe
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::output::Column;
    use crate::row;

    fn table(trace: &str) -> Table {
        let mut table = Table::new("", [Column::text("trace"), Column::float("gain", 1)]);
        table.push(row![trace, -1.0]);
        table
    }

    #[test]
    fn json_keeps_text_exactly_and_has_null_for_no_figure() {
        let mut table = table("=\"a\"\n");
        table.push(row![u64::MAX, f64::INFINITY]);
        assert_eq!(
            json_lines("k", &table),
            "{\"kind\":\"k\",\"trace\":\"=\\\"a\\\"\\n\",\"gain\":-1.0}\n\
             {\"kind\":\"k\",\"trace\":18446744073709551615,\"gain\":null}\n"
        );
    }

    #[test]
    fn csv_text_never_starts_a_formula_and_numbers_stay_numbers() {
        for (name, cell) in [
            ("web-07.txt", "web-07.txt"),
            ("=1+1", "'=1+1"),
            (" @SUM(A1)", "' @SUM(A1)"),
            ("-", "-"),
            ("-2", "'-2"),
            ("\tx", "'\tx"),
            ("a;+1", "a;'+1"),
            ("a,\"b\"", "\"a,\"\"b\"\"\""),
        ] {
            assert_eq!(
                csv(&["k"], &[table(name)]).unwrap(),
                format!("kind,trace,gain\nk,{cell},-1.0\n")
            );
        }
    }

    #[test]
    fn csv_of_several_tables_has_one_header() {
        let mut other = Table::new("", [Column::int("threads"), Column::text("trace")]);
        other.push(row![2_u64, "b"]);
        let text = csv(&["k", "l"], &[table("a"), other]).unwrap();
        assert_eq!(text, "kind,trace,gain,threads\nk,a,-1.0,\nl,b,,2\n");
    }
}
