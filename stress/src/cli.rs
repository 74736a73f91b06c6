//! The command line. Each command is a module with an `Args` and a `run(args, out)`.

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::output::{self, Output};
use crate::{Result, tour};

/// Replays traces, measures contention and checks correctness for the xcache crates.
///
/// With no command, takes a tour of the caches and tables on generated workloads.
#[derive(Debug, Parser)]
#[command(name = "xstress", version)]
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
    Cached => cached,
    Slab => slab,
    Check => check,
    Lookup => lookup,
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    match run(Cli::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            // With standard error closed, the exit status is all that is left to tell.
            let _ = writeln!(io::stderr(), "xstress: {error}");
            error.exit_code()
        }
    }
}

fn run(cli: Cli) -> Result<()> {
    let mut out = Output::open(cli.output)?;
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
