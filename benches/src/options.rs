//! The options and the `main` that the benchmark binaries share.

use std::process::ExitCode;
use std::time::Duration;

use xstress::measure::Workload;
use xstress::{Error, Result, args};

use crate::Contender;

/// Runs a benchmark's `main` on the parsed command line.
pub fn run<A: clap::Parser>(main: impl FnOnce(A) -> Result<()>) -> ExitCode {
    let args = A::parse();
    if cfg!(debug_assertions) {
        eprintln!("warning: built without --release, so the figures mean nothing");
    }
    match main(args) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            error.exit_code()
        }
    }
}

/// How long, how often and on how many threads to measure.
#[derive(Clone, Debug, clap::Args)]
pub struct Timing {
    /// Thread counts [default: those of the table]
    #[arg(long, value_delimiter = ',', value_parser = args::threads)]
    threads: Vec<usize>,
    /// Interleaved rounds; the median is reported
    #[arg(long, default_value = "5", value_parser = args::rounds)]
    pub rounds: usize,
    /// Length of one measurement
    #[arg(long, default_value = "0.2", value_parser = args::seconds)]
    pub seconds: Duration,
}

impl Timing {
    /// The thread counts asked for, or else `default`.
    pub fn threads_or<'a>(&'a self, default: &'a [usize]) -> &'a [usize] {
        if self.threads.is_empty() {
            default
        } else {
            &self.threads
        }
    }

    /// A sentence on the method, for a table's notes.
    pub fn method(&self) -> String {
        format!(
            "Median of {} interleaved rounds of {} s; spread is their range over the median.",
            self.rounds,
            self.seconds.as_secs_f64()
        )
    }
}

/// Which caches to measure, on what.
#[derive(Clone, Debug, clap::Args)]
pub struct Options {
    /// Only the caches whose names start with one of these. A table's first cache always runs
    #[arg(long, value_delimiter = ',')]
    rivals: Vec<String>,
    /// Workloads: hot, large, mixed, churn [default: those of the table]
    #[arg(long, value_delimiter = ',', value_parser = workload)]
    workloads: Vec<Workload>,
    /// Threads, rounds and seconds.
    #[command(flatten)]
    pub timing: Timing,
}

impl Options {
    /// The workloads asked for, or else `default`.
    pub fn workloads_or<'a>(&'a self, default: &'a [Workload]) -> &'a [Workload] {
        if self.workloads.is_empty() {
            default
        } else {
            &self.workloads
        }
    }

    /// The first contender, which the ratios refer to, and the rivals asked for.
    pub fn select<'a, K>(&self, contenders: &'a [Contender<K>]) -> Vec<&'a Contender<K>> {
        let wanted = |name: &str| {
            self.rivals.is_empty() || self.rivals.iter().any(|start| name.starts_with(start))
        };
        let rivals = contenders.iter().skip(1).filter(|rival| wanted(rival.name));
        contenders.first().into_iter().chain(rivals).collect()
    }

    /// Refuses a `--rivals` entry that would select none of `contenders`.
    pub fn check_rivals<K>(&self, contenders: &[Contender<K>]) -> Result<()> {
        let names: Vec<_> = contenders.iter().map(|contender| contender.name).collect();
        let unknown = |start: &&String| !names.iter().any(|name| name.starts_with(*start));
        match self.rivals.iter().find(unknown) {
            Some(start) => Err(Error::Usage(format!(
                "no cache is called {start:?}; choose from {}",
                names.join(", ")
            ))),
            None => Ok(()),
        }
    }
}

fn workload(name: &str) -> Result<Workload, &'static str> {
    let found = Workload::ALL.into_iter().find(|it| it.name == name);
    found.ok_or("expected hot, large, mixed or churn")
}
