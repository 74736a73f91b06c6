//! The command line. Each command is a module with an `Args` and a `run(args, out)`.

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::output::{self, Output};
use crate::{Error, Result, tour};

/// Replay traces on the xcache crates, measure them under contention, and check them
#[derive(Debug, Parser)]
#[command(
    name = "xstress",
    version,
    max_term_width = 100,
    after_help = "\
With no command, xstress takes a tour of the caches and tables on generated workloads. It needs no \
file, and ends within 30 seconds.

Exit status: 0 for success, 2 for bad arguments, and 1 for bad input, a failed check or any other \
error.

Examples:
  xstress --report tour.html
  xstress sim keys.txt auto default,lru,belady auto"
)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    output: output::Args,
}

/// Declares the commands as `Name => module`. A command's help is the doc comment of its `Args`.
macro_rules! commands {
    ($($name:ident => $module:ident,)*) => {
        #[derive(Debug, Subcommand)]
        enum Command {
            $($name(Box<crate::$module::Args>),)*
        }

        impl Command {
            fn run(self, out: &mut Output) -> Result<()> {
                match self {
                    $(Self::$name(args) => crate::$module::run(*args, out),)*
                }
            }
        }
    };
}

commands! {
    Sim => sim,
    Table => table,
    Lookup => lookup,
    Cached => cached,
    Slab => slab,
    Check => check,
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    match run(parse()) {
        Ok(()) | Err(Error::Unread) => ExitCode::SUCCESS,
        Err(error) => {
            match &error {
                // A history has many lines, and no text of the user's.
                Error::Failed(history) => _ = writeln!(io::stderr(), "xstress: {history}"),
                other => output::warn(other),
            }
            error.exit_code()
        }
    }
}

/// Parses the arguments, or exits with help or an error.
fn parse() -> Cli {
    Cli::try_parse().unwrap_or_else(|error| {
        // clap quotes an argument as it is, so let it stumble over a harmless spelling.
        let spelled = std::env::args_os().map(|arg| output::printable(&arg.to_string_lossy()));
        Cli::try_parse_from(spelled).err().unwrap_or(error).exit()
    })
}

fn run(cli: Cli) -> Result<()> {
    let mut out = Output::open(cli.output)?;
    // Replays are read for their misses, and checks for their verdict.
    let for_speed = !matches!(cli.command, Some(Command::Sim(_) | Command::Check(_)));
    if cfg!(debug_assertions) && for_speed {
        output::warn("this is a debug build, so its speeds mean nothing: build with --release");
    }
    let outcome = match cli.command {
        Some(command) => command.run(&mut out),
        None => tour::run(&mut out),
    };
    // The tables finished before a failure are still written.
    outcome.and(out.finish())
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn no_two_options_clash() {
        Cli::command().debug_assert();
    }
}
