//! `xstress check`: many real threads on each structure, and a verdict on what they saw.
//!
//! A target builds a [`round::Subject`]. [`round`] runs threads on it and records their calls,
//! [`history`] checks each key's calls for linearizability, and [`probe`] supplies keys and values
//! that yield and count themselves.

/// Fails the round with a message unless the condition holds.
macro_rules! expect {
    ($round:expr, $condition:expr, $($message:tt)+) => {{
        let holds: bool = $condition;
        if !holds {
            $round.fail(format!($($message)+));
        }
    }};
}

mod history;
mod probe;
mod round;
mod targets;
#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

use crate::output::{Column, Output, Progress, Table};
use crate::{Error, Result, args, measure};
use round::{Round, Tally};
use targets::Target;

/// Check the libraries under real threads, for lost or stale values, leaks and hangs
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Each round builds one structure with random sizes and options, and runs more threads than there \
are cores on it, with yields injected. Every key's calls must fit a sequential order, in which a \
cache may forget a value but never gives an old one. A failure prints a seed and the shortest \
history found, and the exit status is 1.

Example:
  xstress check refcache --seconds 60")]
pub struct Args {
    /// A target such as table/epoch, or a family such as table [default: all]
    target: Option<String>,
    /// Seconds in all, divided among the targets; each gets at least one round
    #[arg(long, value_name = "S", default_value = "10", value_parser = args::seconds)]
    seconds: Duration,
    /// The seed of each target's first round. It fixes the calls, not how threads interleave
    /// [default: random]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Threads, up to 128 [default: twice the cores, and 4 more]
    #[arg(long, value_name = "N")]
    #[arg(value_parser = |text: &str| args::count(text, history::MAX_OVERLAP))]
    threads: Option<usize>,
    /// Seconds without progress that count as a hang
    #[arg(long, value_name = "S", default_value = "60", value_parser = args::seconds)]
    patience: Duration,
    /// List the targets
    #[arg(long)]
    list: bool,
}

pub fn run(args: Args, out: &mut Output) -> Result<()> {
    let targets = choose(args.target.as_deref())?;
    if args.list {
        let mut table = Table::new("Targets", [Column::text("target")]);
        targets
            .iter()
            .for_each(|target| table.push(crate::row![&*target.name]));
        return out.emit("check-list", table);
    }
    let seed = args.seed.unwrap_or_else(|| fastrand::u32(..).into());
    let threads = args
        .threads
        .unwrap_or((2 * measure::cores() + 4).min(history::MAX_OVERLAP));

    let mut spent = vec![Duration::ZERO; targets.len()];
    let mut tallies = vec![Tally::default(); targets.len()];
    let progress = Progress::new("", args.seconds.as_millis() as u64);
    let started = Instant::now();
    // The next round goes to the target that has had the least time.
    while let Some(next) = (0..targets.len()).min_by_key(|&at| (tallies[at].rounds > 0, spent[at]))
        && (tallies[next].rounds == 0 || started.elapsed() < args.seconds)
    {
        let (Target { name, build }, tally) = (&targets[next], &mut tallies[next]);
        let (seed, start) = (seed.wrapping_add(tally.rounds), Instant::now());
        progress.label(name);
        Round::run(build, seed, threads, args.patience, tally).map_err(|why| {
            let again = format!("xstress check {name} --seed {seed} --threads {threads}");
            Error::Failed(format!(
                "{name} failed with seed {seed}: {why}\nThe same calls run first in: {again}"
            ))
        })?;
        spent[next] += start.elapsed();
        progress.advance(start.elapsed().as_millis() as u64);
    }
    drop(progress);
    out.emit("check", report(&targets, &tallies, seed, threads))
}

fn choose(wanted: Option<&str>) -> Result<Vec<Target>> {
    let mut targets = targets::all();
    let Some(wanted) = wanted.filter(|&wanted| wanted != "all") else {
        return Ok(targets);
    };
    let mut families: Vec<_> = targets
        .iter()
        .map(|target| target.family().to_owned())
        .collect();
    families.dedup();
    targets.retain(|target| target.name == wanted || target.family() == wanted);
    if targets.is_empty() {
        let families = families.join(", ");
        return Err(Error::Usage(format!(
            "no target is called {wanted:?}; choose from {families}, or see --list"
        )));
    }
    Ok(targets)
}

fn report(targets: &[Target], tallies: &[Tally], seed: u64, threads: usize) -> Table {
    let columns = [
        Column::text("target"),
        Column::int("rounds"),
        Column::int("calls"),
        Column::percent("found", 0),
        Column::int("histories"),
        Column::int("undecided"),
        Column::int("seed").hidden(),
        Column::int("threads").hidden(),
    ];
    let mut table = Table::new("Checks passed", columns);
    for (target, tally) in targets.iter().zip(tallies) {
        let found = tally.found as f64 / tally.looked as f64;
        table.push(crate::row![
            &*target.name,
            tally.rounds,
            tally.calls,
            found,
            tally.histories,
            tally.undecided,
            seed,
            threads
        ]);
    }
    table.note(format!(
        "{threads} threads, seed {seed}. Found: the share of lookups that met a value."
    ));
    table.note("A history is one key's calls in one burst. It is undecided if too many of them overlap to check.");
    table
}
