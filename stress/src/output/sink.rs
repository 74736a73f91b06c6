//! Where a command's tables go.

use std::fmt::Display;
use std::io::{self, Write};
use std::path::PathBuf;

use super::text::printable;
use super::{Report, Table, machine, print};
use crate::{Error, Result};

// The output options, which every command takes.
#[derive(Debug, Default, clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Output")]
#[expect(
    missing_docs,
    reason = "clap would show a doc comment as the program's description"
)]
pub struct Args {
    /// Print one JSON object a line, and nothing else, on standard output
    #[arg(long, global = true)]
    json: bool,
    /// Print one CSV table, and nothing else, on standard output
    #[arg(long, global = true)]
    csv: bool,
    /// Also write the results, with charts, as one self-contained web page
    #[arg(long, global = true, value_name = "FILE.html")]
    report: Option<PathBuf>,
}

/// Takes a command's tables and shows them as the user asked.
#[derive(Debug)]
pub struct Output {
    args: Args,
    report: Option<Report>,
    tables: Vec<Table>,
}

impl Output {
    /// Prepares the output, and fails at once if the report could not be written.
    pub fn open(args: Args) -> Result<Self> {
        // clap would see the conflict only if both options were on the same side of the command's name.
        if args.json && args.csv {
            return Err(Error::Usage("--json cannot be used with --csv".to_owned()));
        }
        Ok(Self {
            report: args.report.clone().map(Report::new).transpose()?,
            args,
            tables: Vec::new(),
        })
    }

    /// Whether standard output is for people, and not JSON or CSV.
    pub fn is_text(&self) -> bool {
        !self.args.json && !self.args.csv
    }

    /// Adds a finished table. Text and JSON are printed at once.
    pub fn emit(&mut self, table: Table) -> Result<()> {
        if self.args.json {
            print(machine::json_lines(&table))?;
        } else if self.is_text() {
            let gap = if self.tables.is_empty() { "" } else { "\n" };
            print(format_args!("{gap}{table}"))?;
        }
        self.tables.push(table);
        Ok(())
    }

    /// Writes the formats that need every table.
    pub fn finish(self) -> Result<()> {
        let reported = match &self.report {
            Some(report) if !self.tables.is_empty() => report.write(&self.tables),
            _ => Ok(()),
        };
        if self.args.csv {
            print(machine::csv(&self.tables)?)?;
        }
        reported
    }
}

/// Tells the user something in one line on standard error.
pub fn warn(message: impl Display) {
    // A warning that cannot be written is no reason to stop.
    let _ = writeln!(io::stderr(), "xstress: {}", printable(&message.to_string()));
}
