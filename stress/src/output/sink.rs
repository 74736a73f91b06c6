//! Where a command's tables go.

use std::fmt::Display;
use std::io::{self, Write};
use std::path::PathBuf;

use super::text::{offer, printable};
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
    /// One for each table.
    kinds: Vec<&'static str>,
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
            kinds: Vec::new(),
        })
    }

    /// Adds a finished table. Text and JSON are printed at once. `kind` names the table's rows in
    /// JSON and CSV, and like their keys must never change.
    ///
    /// Fails with [`Error::Unread`] if there is nobody left to work for.
    pub fn emit(&mut self, kind: &'static str, table: Table) -> Result<()> {
        let gap = if self.tables.is_empty() { "" } else { "\n" };
        let read = match (self.args.json, self.args.csv) {
            (true, _) => offer(machine::json_lines(kind, &table))?,
            (_, true) => true,
            _ => offer(format_args!("{gap}{table}"))?,
        };
        self.tables.push(table);
        self.kinds.push(kind);
        if read || self.report.is_some() {
            Ok(())
        } else {
            Err(Error::Unread)
        }
    }

    /// Writes the formats that need every table.
    pub fn finish(self) -> Result<()> {
        let reported = match &self.report {
            Some(report) if !self.tables.is_empty() => report.write(&self.tables),
            _ => Ok(()),
        };
        if self.args.csv {
            print(machine::csv(&self.kinds, &self.tables)?)?;
        }
        reported
    }
}

/// Tells the user something in one line on standard error.
pub fn warn(message: impl Display) {
    // A warning that cannot be written is no reason to stop.
    let _ = writeln!(io::stderr(), "xstress: {}", printable(&message.to_string()));
}
