//! Tables as aligned text.

use std::fmt::{self, Display};
use std::io::{self, Write};

use unicode_width::UnicodeWidthStr;

use super::table::Style;
use super::{Column, Table, Value};
use crate::{Context, Result};

/// Writes to standard output. A reader that has gone away is no error.
pub fn print(text: impl Display) -> Result<()> {
    offer(text).map(drop)
}

/// Like [`print()`], and says whether there still is a reader.
pub(super) fn offer(text: impl Display) -> Result<bool> {
    let mut stdout = io::stdout().lock();
    let written = stdout.write_all(text.to_string().as_bytes());
    match written.and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        result => result
            .map(|()| true)
            .context("cannot write to standard output"),
    }
}

impl Column {
    /// A cell as people read it.
    pub(super) fn show(&self, value: &Value) -> String {
        match (value, self.style) {
            (Value::Empty, _) => "-".to_owned(),
            (Value::Bool(yes), _) => if *yes { "yes" } else { "no" }.to_owned(),
            (Value::Text(text), _) => printable(text),
            (Value::Int(count), Style::Text | Style::Decimals(_)) if self.scale == 1.0 => {
                grouped(count)
            }
            (&Value::Int(count), style) => style.show(count as f64 * self.scale),
            (&Value::Float(figure), style) => style.show(figure * self.scale),
        }
    }
}

impl Style {
    fn show(self, figure: f64) -> String {
        match self {
            Self::Text => figure.to_string(),
            Self::Decimals(decimals) => grouped(format!("{figure:.decimals$}")),
            Self::Percent(decimals) => format!("{:.decimals$}%", figure * 100.0),
            Self::Bytes => {
                const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
                let power = (figure.max(1.0).log2() as usize / 10).min(UNITS.len() - 1);
                let scaled = figure / 1024_f64.powi(power as i32);
                format!("{} {}", (scaled * 10.0).round() / 10.0, UNITS[power])
            }
        }
    }
}

/// Puts commas between the thousands of a decimal number.
pub fn grouped(number: impl Display) -> String {
    let number = number.to_string();
    let mut grouped = number.clone();
    let sign = usize::from(number.starts_with('-'));
    let mut end = number.find('.').unwrap_or(number.len());
    while end > sign + 3 {
        end -= 3;
        grouped.insert(end, ',');
    }
    grouped
}

/// Spells out control characters, which would break a row, drive the terminal or turn the text round.
pub fn printable(text: &str) -> String {
    let mut printable = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}') {
            printable.extend(c.escape_default());
        } else {
            printable.push(c);
        }
    }
    printable
}

impl Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let grid = self.for_people();
        let mut lines = vec![String::new(); grid.rows.len() + 2];
        for (index, column) in grid.shown() {
            let mut cells = vec![printable(&column.heading)];
            cells.extend(grid.rows.iter().map(|row| column.show(&row[index])));
            let width = cells.iter().map(|cell| cell.width()).max().unwrap_or(0);
            cells.insert(1, "-".repeat(width));
            for (line, cell) in lines.iter_mut().zip(&cells) {
                let padding = " ".repeat(width - cell.width());
                match column.style {
                    Style::Text => line.extend([cell, &padding, "  "]),
                    _ => line.extend([&padding, cell, "  "]),
                }
            }
        }
        writeln!(f, "{}\n", printable(&self.title))?;
        for line in &lines {
            writeln!(f, "{}", line.trim_end())?;
        }
        if !self.notes.is_empty() {
            writeln!(f)?;
        }
        for line in self.notes.iter().flat_map(|note| note.lines()) {
            writeln!(f, "{}", printable(line))?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::row;

    #[test]
    fn columns_line_up_and_control_characters_are_spelled_out() {
        let columns = [
            Column::text("trace"),
            Column::int("requests"),
            Column::int("seed").hidden(),
            Column::percent("miss_ratio", 1),
            Column::bytes("size"),
        ];
        let mut table = Table::new("Replay", columns);
        table.push(row!["日本", 1_234_567_u64, 1_u64, 0.1234, 1_536_u64]);
        table.push(row!["a\nb", 999_u64, 2_u64, f64::NAN, 1_u64 << 30]);
        table.note("Done.");
        let expected = "Replay\n\n\
            trace   requests  miss ratio     size\n\
            -----  ---------  ----------  -------\n\
            日本   1,234,567       12.3%  1.5 KiB\n\
            a\\nb         999           -    1 GiB\n\nDone.\n";
        assert_eq!(table.to_string(), expected);
    }
}
