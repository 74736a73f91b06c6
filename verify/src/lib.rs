//! The mutation run. The README beside this package describes it.
#![cfg(not(any(loom, shuttle)))]
#![forbid(unsafe_code)]

mod faults;
mod hunt;
mod models;
mod orderings;
mod plan;
mod results;
mod workspace;

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Parser;

use crate::faults::Fault;
use crate::plan::Plan;
use crate::workspace::Workspace;

/// Weakens each atomic ordering, removes each fence and applies each fault patch, in a temporary
/// copy, and expects a loom or shuttle model to fail. Fails if a mutant is neither caught nor
/// explained in verify/results/.
#[derive(Debug, Parser)]
#[command(bin_name = "cargo mutate")]
struct Args {
    /// Source files, folders or fault patches to cover, from the workspace root [default: all]
    paths: Vec<String>,
    /// Skip the mutants that are already caught or explained
    #[arg(long)]
    pending: bool,
    /// Cover one kind of mutant
    #[arg(long, value_name = "KIND")]
    only: Option<Kind>,
    /// Also try the models of another package, or of one of its test binaries
    #[arg(long, value_name = "PACKAGE[/BINARY]")]
    also: Vec<String>,
    /// Seconds that one model may take; running out is not a catch
    #[arg(long, value_name = "SECONDS", default_value_t = 180)]
    limit: u64,
    /// Run nothing; report the recorded results against today's code
    #[arg(long, conflicts_with = "check")]
    report: bool,
    /// Run nothing; fail if a fault patch no longer applies
    #[arg(long)]
    check: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
enum Kind {
    Orderings,
    Faults,
}

/// Runs the command line.
pub fn main() -> Result<()> {
    let args = Args::parse();
    let workspace = Workspace::open()?;
    if args.check {
        return check(&workspace);
    }
    let mut plan = Plan::new(&workspace, &args)?;
    if !args.report {
        plan.run(Duration::from_secs(args.limit))?;
    }
    let open = plan.report();
    ensure!(
        open == 0,
        "{open} mutants are neither caught nor explained; see verify/README.md"
    );
    Ok(())
}

fn check(workspace: &Workspace) -> Result<()> {
    let faults = Fault::all(workspace)?;
    let errors = faults
        .iter()
        .filter_map(|fault| fault.check(workspace).err());
    let stale = errors.inspect(|error| eprintln!("{error:#}")).count();
    ensure!(
        stale == 0,
        "{stale} of {} fault patches need to be made again",
        faults.len()
    );
    println!("{} fault patches apply", faults.len());
    Ok(())
}
