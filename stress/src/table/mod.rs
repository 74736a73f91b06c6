//! `xstress table`: which way of locking a hash table suits a workload on this machine.

mod sweep;

use std::time::Duration;

use crate::args::distinct;
use crate::maps::{Layout, Load, Strategy, percent_of_reads};
use crate::measure::cores;
use crate::output::{Output, warn};
use crate::{Error, Result, args};
use sweep::{Choice, Sweep};

const STRIPES: [usize; 2] = [16, 1024];
const SKEW: f64 = 0.99;

const MAX_KEYS: usize = 1 << 26;
const MAX_STRIPES: usize = 1 << 20;
/// The tables of a comparison exist side by side. This many entries take about 6 GiB.
const MAX_ENTRIES: usize = 1 << 27;

/// Compare the locking strategies of xhash::Table
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Each row has the median throughput of its rounds, the 99th percentile of a call's time, and the \
share of lock acquisitions that had to wait. The last two come from runs of their own.

Example:
  xstress table --strategy adaptive,mutex --threads 2,8 --stripes 64,4096 --workload mix")]
pub struct Args {
    /// all, or some of: adaptive (or default), bucket, spin, mutex, rwlock, global, epoch, seize,
    /// epoch-pinned, seize-pinned, unlocked (the reference, on one thread only)
    #[arg(long, value_name = "NAME,..")]
    #[arg(value_delimiter = ',', default_value = "all", value_parser = strategies)]
    strategy: Vec<&'static [Strategy]>,
    /// Thread counts [default: 1, the cores, and four times the cores]
    #[arg(long, value_name = "N,..")]
    #[arg(value_delimiter = ',', value_parser = args::threads)]
    threads: Vec<usize>,
    /// Sizes of the spin, mutex and rwlock pools: powers of two up to 1048576 [default: 16,1024]
    #[arg(long, value_name = "N,..")]
    #[arg(value_delimiter = ',', value_parser = stripes)]
    stripes: Vec<usize>,
    /// Whether each lock of a pool has cache lines of its own [default: padded]
    #[arg(long, value_name = "LAYOUT,..")]
    #[arg(value_delimiter = ',')]
    layout: Vec<Spacing>,
    /// mix: read or replace keys that are present; cycle: insert, read ten times, delete
    #[arg(long, value_name = "NAME,..")]
    #[arg(value_delimiter = ',', default_value = "mix,cycle")]
    workload: Vec<Kind>,
    /// Percentages of reads in the mix, such as 90 or 99.9 [default: 100,90,50]
    #[arg(long, value_name = "PERCENT,..")]
    #[arg(value_delimiter = ',', value_parser = percent_of_reads)]
    reads: Vec<f64>,
    /// Zipf exponents of the mix, from 0 (uniform) to 10 [default: 0.99]
    #[arg(long, value_name = "X,..")]
    #[arg(value_delimiter = ',', value_parser = args::skew)]
    skew: Vec<f64>,
    /// Distinct keys, up to 67108864. In the cycle the threads divide them
    #[arg(long, value_name = "N")]
    #[arg(default_value = "100000", value_parser = |text: &str| args::count(text, MAX_KEYS))]
    keys: usize,
    /// Seconds for each row, divided among its rounds
    #[arg(long, value_name = "S")]
    #[arg(default_value = "0.2", value_parser = args::seconds)]
    seconds: Duration,
    /// Interleaved rounds, of which the median is shown
    #[arg(long, value_name = "N")]
    #[arg(default_value = "5", value_parser = args::rounds)]
    rounds: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
enum Spacing {
    Padded,
    Packed,
}

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
enum Kind {
    Mix,
    Cycle,
}

fn strategies(name: &str) -> Result<&'static [Strategy], String> {
    let all = &Strategy::ALL;
    match name.trim().to_ascii_lowercase().as_str() {
        "all" => Ok(all),
        "default" => Ok(&all[..1]),
        name => (all.chunks(1).find(|one| one[0].name() == name))
            .ok_or_else(|| format!("expected all, {}", all.map(Strategy::name).join(", "))),
    }
}

fn stripes(text: &str) -> Result<usize, String> {
    let count = args::count(text, MAX_STRIPES).ok();
    (count.filter(|count| count.is_power_of_two()))
        .ok_or_else(|| format!("expected a power of two from 1 to {MAX_STRIPES}"))
}

/// The values of a flag, or `default` if it was not given.
fn or<'a, T>(given: &'a [T], default: &'a [T]) -> &'a [T] {
    if given.is_empty() { default } else { given }
}

impl Args {
    fn choices(&self) -> Vec<Choice> {
        let spacings = or(&self.layout, &[Spacing::Padded]);
        let pools = or(&self.stripes, &STRIPES).iter().flat_map(|&stripes| {
            spacings.iter().map(move |&spacing| Layout {
                stripes: Some(stripes),
                packed: spacing == Spacing::Packed,
            })
        });
        let choices = |strategy: Strategy| {
            let layout = move |pool| Some(pool).filter(|_| strategy.has_pool());
            let layouts = pools
                .clone()
                .map(move |pool| layout(pool).unwrap_or_default());
            layouts.map(move |layout| Choice { strategy, layout })
        };
        distinct(self.strategy.concat().into_iter().flat_map(choices))
    }

    fn loads(&self) -> Vec<Load> {
        let mixes = |&skew| {
            or(&self.reads, &[100.0, 90.0, 50.0])
                .iter()
                .map(move |&reads| Load::Mix { reads, skew })
        };
        distinct(self.workload.iter().flat_map(|kind| match kind {
            Kind::Mix => or(&self.skew, &[SKEW]).iter().flat_map(mixes).collect(),
            Kind::Cycle => vec![Load::Cycle],
        }))
    }

    fn warn_of_idle_flags(&self, choices: &[Choice]) {
        let has_pool = choices.iter().any(|choice| choice.strategy.has_pool());
        if !has_pool && self.stripes.len() + self.layout.len() > 0 {
            warn("--stripes and --layout have no effect without spin, mutex or rwlock");
        }
        if !self.workload.contains(&Kind::Mix) && self.reads.len() + self.skew.len() > 0 {
            warn("--reads and --skew have no effect on the cycle");
        }
    }

    fn threads(&self) -> Vec<usize> {
        let default = [1, cores(), 4 * cores()].map(|count| count.min(crate::measure::MAX_THREADS));
        distinct(or(&self.threads, &default).iter().copied())
    }
}

/// Runs the command.
pub fn run(args: Args, out: &mut Output) -> Result<()> {
    let (loads, keys) = (args.loads(), args.keys);
    let sweep = Sweep {
        choices: args.choices(),
        threads: args.threads(),
        keys,
        rounds: args.rounds,
        slice: args.seconds / args.rounds as u32,
    };
    let refuse = |reason: String| Err(Error::Usage(reason));
    if sweep.rows().next().is_none() {
        return refuse("the unlocked table runs on one thread: add 1 to --threads".into());
    }
    if keys.saturating_mul(sweep.choices.len()) > MAX_ENTRIES {
        return refuse(format!(
            "{} tables of {keys} keys pass the limit of {MAX_ENTRIES} entries at once: \
             use fewer keys, strategies or stripe counts",
            sweep.choices.len()
        ));
    }
    if loads.contains(&Load::Cycle) && sweep.threads.iter().any(|&threads| threads > keys) {
        return refuse("the cycle needs at least as many --keys as --threads".into());
    }
    args.warn_of_idle_flags(&sweep.choices);
    loads
        .into_iter()
        .try_for_each(|load| out.emit("table", sweep.run(load)?))
}

/// The short form: the main strategies on all cores, on two workloads.
pub fn tour(out: &mut Output) -> Result<()> {
    use Strategy::{Adaptive, Bucket, Global, Mutex, RwLock, Seize};

    let choices = [Adaptive, Bucket, Mutex, RwLock, Global, Seize].into_iter();
    let sizes = |strategy: Strategy| {
        let counts = STRIPES.map(|count| strategy.has_pool().then_some(count));
        let layout = |stripes| Layout {
            stripes,
            packed: false,
        };
        counts.map(layout).map(|layout| Choice { strategy, layout })
    };
    let sweep = Sweep {
        choices: distinct(choices.flat_map(sizes)),
        threads: vec![cores().min(crate::measure::MAX_THREADS)],
        keys: 100_000,
        rounds: 5,
        slice: Duration::from_millis(30),
    };
    let mix = |reads| Load::Mix { reads, skew: SKEW };
    [100.0, 50.0]
        .into_iter()
        .try_for_each(|reads| out.emit("table", sweep.run(mix(reads))?))
}
