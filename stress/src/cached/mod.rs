//! `xstress cached`: the block cache beside its bare backend, and beside a plain copy.

mod client;
mod data;
mod trial;

use std::time::Duration;

use self::data::{Disk, OBJECT};
use self::trial::{Outcome, Subject, Trial};
use crate::measure::{Latency, Summary, interleave};
use crate::output::{Chart, Column, Output, PERCENTILES, Progress, Table};
use crate::{Error, Result, args, row};

/// Measure the block cache xcached with random reads and writes
#[derive(Debug, clap::Args)]
#[command(after_help = "\
The backend is memory behind a fixed delay, and takes any number of requests at once. Each figure \
stands beside that of the bare backend, and that of a plain copy in as much memory. What is read \
is checked.

Example:
  xstress cached --op read --size 4K --cache warm,1/8 --depth 16")]
pub struct Args {
    /// The operations
    #[arg(long, value_name = "OP,..", default_value = "read,write")]
    #[arg(value_enum, value_delimiter = ',')]
    op: Vec<Op>,
    /// Request sizes: powers of two from 4K to 1M
    #[arg(long, value_name = "SIZE,..", default_value = "4K,64K")]
    #[arg(value_delimiter = ',', value_parser = size)]
    size: Vec<usize>,
    /// The requests that each thread keeps in flight
    #[arg(
        long,
        value_name = "N,..",
        value_delimiter = ',',
        default_value = "1,16"
    )]
    #[arg(value_parser = |text: &str| args::count(text, 256))]
    depth: Vec<usize>,
    /// Thread counts
    #[arg(long, value_name = "N,..", default_value = "1,2")]
    #[arg(value_delimiter = ',', value_parser = args::threads)]
    threads: Vec<usize>,
    /// The write policies. Reads do not depend on it, and are measured under the first
    #[arg(
        long,
        value_name = "POLICY,..",
        default_value = "writeback,writethrough"
    )]
    #[arg(value_enum, value_delimiter = ',')]
    write_policy: Vec<Policy>,
    /// The caches: warm or cold, which are larger than the data, or a fraction of it
    #[arg(long, value_name = "CACHE,..", default_value = "warm,cold,1/8,1/64")]
    #[arg(value_delimiter = ',', value_parser = pool)]
    cache: Vec<Pool>,
    /// The size of the data, which is rounded up to objects of 4 MiB
    #[arg(long, value_name = "SIZE", default_value = "128M")]
    #[arg(value_parser = |text: &str| args::bytes(text, "1M", "64G"))]
    data: usize,
    /// The backend's delay
    #[arg(long, value_name = "MICROSECONDS", default_value_t = 2000)]
    #[arg(value_parser = clap::value_parser!(u32).range(..=1_000_000))]
    latency: u32,
    /// The most requests that a cache gives the backend at once
    #[arg(long, value_name = "N", default_value = "1024")]
    #[arg(value_parser = |text: &str| args::count(text, 65_536))]
    max_in_flight: usize,
    /// Seconds for each row, divided among its rounds
    #[arg(long, value_name = "S", default_value = "0.3", value_parser = args::seconds)]
    seconds: Duration,
    /// Interleaved rounds, of which the median is shown
    #[arg(long, value_name = "N", default_value = "3", value_parser = args::rounds)]
    rounds: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
enum Op {
    Read,
    Write,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
enum Policy {
    Writeback,
    Writethrough,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Pool {
    Warm,
    Cold,
    /// The data's size over this.
    Fraction(usize),
}

fn size(text: &str) -> Result<usize, String> {
    let size = args::bytes(text, "4K", "1M").ok();
    (size.filter(|size| size.is_power_of_two()))
        .ok_or_else(|| "expected a power of two from 4K to 1M".into())
}

fn pool(text: &str) -> Result<Pool, String> {
    match (text, text.strip_prefix("1/")) {
        ("warm", _) => Ok(Pool::Warm),
        ("cold", _) => Ok(Pool::Cold),
        (_, Some(divisor)) => args::count(divisor, 1024).map(Pool::Fraction),
        _ => Err("expected warm, cold or a fraction such as 1/8".into()),
    }
}

impl Subject {
    fn name(self) -> String {
        match self {
            Self::Cache(_, Pool::Fraction(divisor)) => format!("1/{divisor}"),
            Self::Cache(_, pool) => lower(pool),
            Self::Backend => "backend".into(),
            Self::Copy => "copy".into(),
        }
    }

    fn write_policy(self, op: Op) -> Option<String> {
        match (self, op) {
            (Self::Cache(policy, _), Op::Write) => Some(lower(policy)),
            _ => None,
        }
    }

    fn label(self, op: Op) -> String {
        match (self, self.write_policy(op)) {
            (Self::Backend, _) => "bare backend".into(),
            (Self::Copy, _) => "plain copy".into(),
            (_, None) => self.name(),
            (_, Some(policy)) => format!("{} {policy}", self.name()),
        }
    }
}

fn lower(name: impl std::fmt::Debug) -> String {
    format!("{name:?}").to_lowercase()
}

impl Args {
    /// What is compared for one operation, size and depth.
    fn trials(&self, op: Op, size: usize, depth: usize) -> Vec<Trial> {
        let policies = if op == Op::Read {
            &self.write_policy[..1]
        } else {
            &self.write_policy[..]
        };
        let mut subjects = vec![Subject::Backend];
        subjects.extend(self.cache.contains(&Pool::Warm).then_some(Subject::Copy));
        for &policy in policies {
            subjects.extend(self.cache.iter().map(|&pool| Subject::Cache(policy, pool)));
        }
        let (max_in_flight, duration) = (self.max_in_flight, self.seconds / self.rounds as u32);
        let trial = |subject, threads| Trial {
            subject,
            op,
            size,
            depth,
            threads,
            max_in_flight,
            duration,
        };
        let by_threads = |subject| {
            self.threads
                .iter()
                .map(move |&threads| trial(subject, threads))
        };
        subjects.into_iter().flat_map(by_threads).collect()
    }
}

pub fn run(args: Args, out: &mut Output) -> Result<()> {
    let objects = args.data.div_ceil(OBJECT);
    let most = |values: &[usize]| values.iter().copied().max().unwrap_or(1);
    if most(&args.size) * most(&args.threads) > objects * OBJECT {
        return Err(Error::Usage(
            "--data must hold at least one request for each thread".into(),
        ));
    }
    let mut disk = Disk::new(objects, Duration::from_micros(args.latency.into()));
    for &op in &args.op {
        for &size in &args.size {
            let mut table = table(op, size);
            let steps = args.trials(op, size, 1).len() * args.depth.len() * args.rounds;
            let progress = Progress::new(
                &format!("{}s of {} KiB", lower(op), size >> 10),
                Some(steps as u64),
            );
            for &depth in &args.depth {
                let trials = args.trials(op, size, depth);
                let outcomes = interleave(trials.len(), args.rounds, |index| {
                    progress.advance(1);
                    trials[index].run(&mut disk)
                })?;
                add_rows(&mut table, &trials, &outcomes);
            }
            drop(progress);
            table.note(format!(
                "{} MiB of data behind a delay of {} microseconds. A cache may have {} backend \
                 requests in flight; the bare backend has only the clients'.",
                disk.size() >> 20,
                args.latency,
                args.max_in_flight
            ));
            out.emit("cached", table)?;
        }
    }
    Ok(())
}

fn table(op: Op, size: usize) -> Table {
    let [p50, p99, p999] = Column::percentiles().map(Column::in_micros);
    let mut table = Table::new(
        format!("xcached: random {}s of {} KiB", lower(op), size >> 10),
        [
            Column::text("op").hidden(),
            Column::bytes("size").hidden(),
            Column::text("subject").hidden(),
            Column::text("write_policy").hidden(),
            Column::text("label").heading("subject").for_people(),
            Column::int("depth"),
            Column::int("threads"),
            Column::per_second("IOPS"),
            Column::float("mib_per_s", 0).heading("MiB/s").for_people(),
            Column::percent("spread", 0).hidden(),
            Column::percent("miss_ratio", 0).heading("misses"),
            p50,
            p99,
            p999,
            Column::float("vs_backend", 2).heading("x backend"),
            Column::float("vs_copy", 2).heading("x copy"),
            Column::float("vs_one_thread", 2).heading("x 1 thread"),
        ],
    );
    table.chart(
        Chart::bars("IOPS", "label", &["mops"])
            .by("threads")
            .per("depth")
            .log_y(),
    );
    let percentiles = Chart::bars("Latency", "label", &PERCENTILES);
    table.chart(percentiles.per("depth").per("threads").log_y());
    table
}

fn add_rows(table: &mut Table, trials: &[Trial], outcomes: &[Vec<Outcome>]) {
    for (trial, rounds) in trials.iter().zip(outcomes) {
        // The median of the ratios within each round, as a machine's speed drifts between rounds.
        let versus = |subject, threads| {
            let other = trials
                .iter()
                .position(|t| t.subject == subject && t.threads == threads)?;
            let pairs = rounds.iter().zip(&outcomes[other]);
            Some(Summary::of(pairs.map(|(ours, theirs)| ours.iops / theirs.iops)).median)
        };
        let iops = Summary::of(rounds.iter().map(|round| round.iops));
        let latency: Latency = rounds.iter().map(|round| &round.latency).sum();
        let [p50, p99, p999] = latency.percentiles();
        let is_warm = matches!(trial.subject, Subject::Cache(_, Pool::Warm));
        table.push(row![
            lower(trial.op),
            trial.size,
            trial.subject.name(),
            trial.subject.write_policy(trial.op),
            trial.subject.label(trial.op),
            trial.depth,
            trial.threads,
            iops.median / 1e6,
            iops.median * trial.size as f64 / f64::from(1 << 20),
            iops.spread(),
            1.0 - Summary::of(rounds.iter().filter_map(|round| round.hit_ratio)).median,
            p50,
            p99,
            p999,
            versus(Subject::Backend, trial.threads),
            versus(Subject::Copy, trial.threads).filter(|_| is_warm),
            versus(trial.subject, 1).filter(|_| trial.threads > 1),
        ]);
    }
}
