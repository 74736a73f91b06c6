//! Tables for programs: JSON lines and CSV.

use super::{Table, Value};
use crate::{Context, Result};

/// One object a row, with the keys in column order.
pub(super) fn json_lines(table: &Table) -> String {
    let quoted = |text: &str| serde_json::Value::from(text).to_string();
    let mut lines = String::new();
    for row in &table.rows {
        let fields = table.columns.iter().zip(row).map(|(column, value)| {
            let value = match value {
                Value::Empty => "null".to_owned(),
                Value::Text(text) => quoted(text),
                other => plain(other),
            };
            format!("{}:{value}", quoted(column.key))
        });
        lines.extend(["{", &fields.collect::<Vec<_>>().join(","), "}\n"]);
    }
    lines
}

/// All rows under one header, which is the union of the tables' keys.
pub(super) fn csv(tables: &[Table]) -> Result<String> {
    const FAILED: &str = "cannot format the CSV";
    let mut keys = Vec::new();
    for column in tables.iter().flat_map(|table| &table.columns) {
        if !keys.contains(&column.key) {
            keys.push(column.key);
        }
    }
    if keys.is_empty() {
        return Ok(String::new());
    }
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(&keys).context(FAILED)?;
    for table in tables {
        let positions: Vec<_> = keys.iter().map(|key| table.position(key)).collect();
        for row in &table.rows {
            let cells = positions
                .iter()
                .map(|at| at.map_or_else(String::new, |at| plain(&row[at])));
            writer.write_record(cells).context(FAILED)?;
        }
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
            json_lines(&table),
            "{\"trace\":\"=\\\"a\\\"\\n\",\"gain\":-1.0}\n\
             {\"trace\":18446744073709551615,\"gain\":null}\n"
        );
    }

    #[test]
    fn csv_text_never_starts_a_formula_and_numbers_stay_numbers() {
        for (name, cell) in [
            ("web-07.txt", "web-07.txt"),
            ("=1+1", "'=1+1"),
            (" @SUM(A1)", "' @SUM(A1)"),
            ("-2", "'-2"),
            ("\tx", "'\tx"),
            ("a;+1", "a;'+1"),
            ("a,\"b\"", "\"a,\"\"b\"\"\""),
        ] {
            assert_eq!(
                csv(&[table(name)]).unwrap(),
                format!("trace,gain\n{cell},-1.0\n")
            );
        }
    }

    #[test]
    fn csv_of_several_tables_has_one_header() {
        let mut other = Table::new("", [Column::int("threads"), Column::text("trace")]);
        other.push(row![2_u64, "b"]);
        let text = csv(&[table("a"), other]).unwrap();
        assert_eq!(text, "trace,gain,threads\na,-1.0,\nb,,2\n");
    }
}
