//! The command line. Each command is a module with an `Args` and a `run(args, out)`.

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use crate::output::{self, Output};
use crate::{Context, Result};

/// Replays traces, measures contention and checks correctness for the xcache crates.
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
            fn run(self, _out: &mut Output) -> Result<()> {
                match self {
                    $(Self::$name(args) => crate::$module::run(*args, _out),)*
                }
            }
        }
    };
}

commands! {
    Sim => sim,
    Table => table,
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
        None => Cli::command().print_help().context("cannot print the help"),
    };
    // The tables finished before a failure are still written.
    outcome.and(out.finish())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_options_clash() {
        Cli::command().debug_assert();
    }
}
