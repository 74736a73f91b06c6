//! One self-contained HTML page of charts and tables: no script, and nothing fetched.

mod panel;
mod svg;

use std::fmt::Write;
use std::fs::{self, OpenOptions};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::Table;
use super::table::Style;
use super::text::printable;
use crate::measure::cores;
use crate::{Context, Error, Result};

/// A page that is yet to be written.
#[derive(Debug)]
pub struct Report {
    path: PathBuf,
}

impl Report {
    /// Checks that the page can be written, before a long run and without changing any file.
    ///
    /// An existing file is replaced only if it holds a web page, so that no slip on the command
    /// line can destroy a trace, whatever its name and however it is read.
    pub fn new(path: PathBuf) -> Result<Self> {
        let report = Self { path };
        let path = &report.path;
        let writable = match fs::metadata(path) {
            Ok(old)
                if old.is_file()
                    && old.len() > 0
                    && !is_page(path).context(report.failure())? =>
            {
                return Err(Error::Usage(format!(
                    "--report will not replace {}, which is not a web page",
                    path.display()
                )));
            }
            Ok(old) if old.is_file() || old.is_dir() => {
                OpenOptions::new().write(true).open(path).map(drop)
            }
            // Opening and closing a pipe would end its reader's input.
            Ok(_) => Ok(()),
            Err(_) => fs::File::create_new(path)
                .map(drop)
                .and_then(|()| fs::remove_file(path)),
        };
        writable.context(report.failure())?;
        Ok(report)
    }

    /// Writes the page, which also names this process's command line and the machine.
    pub fn write(&self, tables: &[Table]) -> Result<()> {
        fs::write(&self.path, page(tables, &command_line())?).context(self.failure())
    }

    fn failure(&self) -> String {
        format!("cannot write the report {}", self.path.display())
    }
}

fn is_page(path: &Path) -> io::Result<bool> {
    let mut start = Vec::new();
    fs::File::open(path)?.take(256).read_to_end(&mut start)?;
    let start = String::from_utf8_lossy(&start).to_ascii_lowercase();
    let start = start.trim_start_matches('\u{feff}').trim_start();
    Ok(start.starts_with("<!doctype html") || start.starts_with("<html"))
}

fn page(tables: &[Table], command: &str) -> Result<String> {
    let (command, machine) = (escaped(command), escaped(&machine()));
    let (style, version) = (include_str!("style.css"), env!("CARGO_PKG_VERSION"));
    let build = if cfg!(debug_assertions) {
        ", <strong>a debug build: its speeds mean nothing</strong>"
    } else {
        ""
    };
    let mut page = format!(
        r#"<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>xstress report</title>
<style>
{style}</style>
</head>
<body>
<h1>xstress report</h1>
<dl>
<dt>Command</dt><dd><code>{command}</code></dd>
<dt>Hardware</dt><dd>{machine}</dd>
<dt>Version</dt><dd>{version}{build}</dd>
"#
    );
    if tables.len() > 1 {
        page += "<dt>Contents</dt><dd>";
        for (number, table) in (1..).zip(tables) {
            page += &format!("<a href=\"#{number}\">{}</a>", escaped(&table.title));
        }
        page += "</dd>\n";
    }
    page += "</dl>\n";
    for (number, table) in (1..).zip(tables) {
        section(&mut page, number, table).context("cannot draw the report")?;
    }
    Ok(page + "</body>\n</html>\n")
}

type Drawn<T> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

fn section(page: &mut String, number: usize, table: &Table) -> Drawn<()> {
    writeln!(
        page,
        "<section id=\"{number}\">\n<h2>{}</h2>",
        escaped(&table.title)
    )?;
    for line in table.notes.iter().flat_map(|note| note.lines()) {
        writeln!(page, "<p>{}</p>", escaped(line))?;
    }
    page.push_str("<div class=\"results\">\n");
    for panel in table
        .charts
        .iter()
        .flat_map(|chart| panel::split(table, chart))
    {
        let (title, subtitle) = (escaped(&panel.chart.title), escaped(&panel.subtitle));
        writeln!(
            page,
            "<figure><figcaption>{title} <span>{subtitle}</span></figcaption>"
        )?;
        writeln!(page, "{}</figure>", svg::draw(&panel)?)?;
    }
    let table = table.for_people();
    page.push_str("<div class=\"rows\"><table>\n<tr>");
    let class = |style| {
        if style == Style::Text {
            " class=\"text\""
        } else {
            ""
        }
    };
    for (_, column) in table.shown() {
        write!(
            page,
            "<th{}>{}</th>",
            class(column.style),
            escaped(&column.heading)
        )?;
    }
    for row in &table.rows {
        page.push_str("</tr>\n<tr>");
        for (index, column) in table.shown() {
            let cell = escaped(&column.show(&row[index]));
            write!(page, "<td{}>{cell}</td>", class(column.style))?;
        }
    }
    page.push_str("</tr>\n</table></div>\n");
    Ok(writeln!(page, "</div>\n</section>")?)
}

/// Makes any text safe between tags. No user's text goes into an attribute.
fn escaped(text: &str) -> String {
    let text = printable(text).replace('&', "&amp;");
    text.replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
}

/// The process's arguments, quoted so that a POSIX shell would repeat the run.
fn command_line() -> String {
    let mut args = std::env::args_os();
    let program = args.next().unwrap_or_default();
    let program = Path::new(&program)
        .file_name()
        .unwrap_or_default()
        .to_owned();
    let words = [program]
        .into_iter()
        .chain(args)
        .map(|word| quoted(&word.to_string_lossy()));
    words.collect::<Vec<_>>().join(" ")
}

fn quoted(word: &str) -> String {
    if !word.is_empty()
        && word
            .chars()
            .all(|c| c.is_alphanumeric() || "-_.,/=:+%@".contains(c))
    {
        word.to_owned()
    } else {
        format!("'{}'", word.replace('\'', r"'\''"))
    }
}

/// The processor, memory and system, as far as the system tells them.
fn machine() -> String {
    let field = |file: &str, name: &str| {
        let text = fs::read_to_string(file).ok()?;
        let line = text.lines().find(|line| line.starts_with(name))?;
        Some(line.split_once(':')?.1.trim().to_owned())
    };
    let memory = field("/proc/meminfo", "MemTotal")
        .and_then(|total| total.strip_suffix(" kB")?.parse::<f64>().ok())
        .map(|kib| format!("{:.1} GiB", kib / f64::from(1 << 20)));
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let parts = [
        field("/proc/cpuinfo", "model name"),
        Some(format!(
            "{} logical {} cores",
            cores(),
            std::env::consts::ARCH
        )),
        memory,
        Some(
            format!("{} {release}", std::env::consts::OS)
                .trim()
                .to_owned(),
        ),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::output::{Chart, Column};
    use crate::row;

    fn charted(name: &str, points: &[(f64, f64)]) -> Table {
        let columns = [
            Column::text("name").heading(name),
            Column::int("x"),
            Column::mops(),
        ];
        let mut table = Table::new(name, columns);
        points
            .iter()
            .for_each(|&(x, y)| table.push(row![name, x, y]));
        table.note(name);
        table.chart(Chart::lines(name, "x", &["mops"]).by("name").per("name"));
        table.chart(Chart::lines(name, "x", &["mops"]).log_y());
        table.chart(Chart::bars(name, "name", &["mops", "x"]).by("name"));
        table.chart(Chart::bars(name, "x", &["mops"]).log_y());
        table
    }

    #[test]
    fn a_name_stays_text_wherever_it_appears() {
        let name = "<blink>&amp;\"";
        let page = page(&[charted(name, &[(1.0, 2.0), (2.0, 3.0)])], name).unwrap();
        assert_eq!(page.matches("<svg").count(), 4);
        let escaped = page.matches("&lt;blink&gt;&amp;amp;&quot;").count();
        assert_eq!(page.matches("blink").count(), escaped);
        assert!(escaped > 10);
    }

    #[test]
    fn odd_figures_are_drawn_or_left_out() {
        let huge = u64::MAX as f64;
        let cases: [(&[(f64, f64)], usize); 6] = [
            (&[], 0),
            (&[(1.0, f64::NAN)], 1),
            (&[(0.0, 0.0)], 1),
            (&[(5.0, -3.0), (5.0, 7.0)], 4),
            (&[(huge, huge)], 4),
            (&[(1.0, 1e-12), (huge, huge)], 4),
        ];
        for (points, charts) in cases {
            let page = page(&[charted("a", points)], "").unwrap();
            assert_eq!(page.matches("<svg").count(), charts, "{points:?}");
            assert!(!page.contains("NaN"), "{points:?}");
        }
    }

    #[test]
    fn the_path_is_checked_first_and_only_a_page_is_replaced() {
        let dir = tempfile::tempdir().unwrap();
        let [trace, old, new] = ["trace.html", "old", "new.html"].map(|it| dir.path().join(it));
        fs::write(&trace, "1\n").unwrap();
        fs::write(&old, "<html>old").unwrap();
        assert!(matches!(Report::new(trace), Err(Error::Usage(_))));
        assert!(Report::new(dir.path().into()).is_err());
        assert!(Report::new(dir.path().join("missing/new.html")).is_err());
        Report::new(new.clone()).unwrap();
        assert!(!new.exists());

        let report = Report::new(old.clone()).unwrap();
        assert_eq!(fs::read_to_string(&old).unwrap(), "<html>old");
        report.write(&[]).unwrap();
        assert!(fs::read_to_string(&old).unwrap().contains("Hardware"));
    }

    #[test]
    fn words_are_quoted_for_a_shell() {
        assert_eq!(
            ["a,b=1", "", "it's"].map(quoted),
            ["a,b=1", "''", r"'it'\''s'"]
        );
    }
}
