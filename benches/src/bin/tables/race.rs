//! The two comparisons: under threads, and the cost of locking on one thread.

use benches::Timing;
use xstress::maps::{Layout, Load, Plan, Sample, Strategy, Trial, Workers, percent_of_reads};
use xstress::measure::{Summary, interleave};
use xstress::output::{Column, Table, print};
use xstress::{Error, Result, args, row};

use crate::rivals;

/// Measures xhash::Table beside dashmap, papaya, scc and hashbrown, on pairs of u64
#[derive(Debug, clap::Parser)]
pub struct Args {
    /// The comparisons to run
    #[arg(default_values = ["mix", "cycle", "alone"])]
    parts: Vec<Part>,
    /// Key counts of the mix
    #[arg(long, value_delimiter = ',', default_value = "32768,1000000", value_parser = keys)]
    keys: Vec<usize>,
    /// Percentages of reads in the mix
    #[arg(long, value_delimiter = ',', default_value = "100,90,50", value_parser = percent_of_reads)]
    reads: Vec<f64>,
    /// Zipf exponent of the mix; 0 is uniform
    #[arg(long, default_value = "0.99")]
    skew: f64,
    /// Keys for each thread in the cycle
    #[arg(long, default_value = "524288", value_parser = keys)]
    cycle_keys: usize,
    /// Only the maps whose names contain one of these. A table's first map always runs
    #[arg(long, value_delimiter = ',')]
    rivals: Vec<String>,
    #[command(flatten)]
    timing: Timing,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Part {
    /// Reads and replacements of keys that are present
    Mix,
    /// Insert, read ten times, delete
    Cycle,
    /// The cycle on one thread, phase by phase, against tables with no locks
    Alone,
}

fn keys(text: &str) -> Result<usize, String> {
    args::count(text, 1 << 24)
}

struct Contender(String, Box<dyn Fn(usize) -> Workers>);

fn ours(strategy: Strategy) -> Contender {
    let build = move |threads| strategy.workers(Layout::default(), threads);
    Contender(format!("Table, {}", strategy.name()), Box::new(build))
}

fn rival(name: &str, build: fn(usize) -> Workers) -> Contender {
    Contender(name.into(), Box::new(build))
}

pub fn main(args: Args) -> Result<()> {
    let shared = [
        ours(Strategy::Adaptive),
        ours(Strategy::Bucket),
        ours(Strategy::Epoch),
        ours(Strategy::Seize),
        ours(Strategy::SeizePinned),
        rival("dashmap", rivals::dashmap),
        rival("dashmap, 1024 shards", rivals::dashmap_wide),
        rival("scc", rivals::scc),
        rival("papaya", rivals::papaya),
        rival("papaya, pinned", rivals::papaya_pinned),
    ];
    let alone = [
        ours(Strategy::Unlocked),
        ours(Strategy::Adaptive),
        ours(Strategy::Bucket),
        ours(Strategy::Mutex),
        ours(Strategy::RwLock),
        rival("hashbrown", rivals::hashbrown),
    ];
    let is_known = |part: &&String| shared.iter().chain(&alone).any(|map| map.0.contains(*part));
    if let Some(unknown) = args.rivals.iter().find(|part| !is_known(part)) {
        return Err(Error::Usage(format!("no map's name contains {unknown:?}")));
    }
    let (shared, alone) = (args.select(&shared), args.select(&alone));

    for part in &args.parts {
        let threads = args.timing.threads_or(&[2]).iter().copied();
        match part {
            Part::Mix => {
                let mix = |&reads| Load::Mix {
                    reads,
                    skew: args.skew,
                };
                for threads in threads {
                    for &keys in &args.keys {
                        for load in args.reads.iter().map(mix) {
                            args.compare(&shared, load, keys, threads)?;
                        }
                    }
                }
            }
            Part::Cycle => {
                for threads in threads {
                    args.compare(&shared, Load::Cycle, args.cycle_keys * threads, threads)?;
                }
            }
            Part::Alone => args.cost_of_locking(&alone)?,
        }
    }
    Ok(())
}

impl Args {
    fn select<'a>(&self, maps: &'a [Contender]) -> Vec<&'a Contender> {
        let named = |map: &Contender| self.rivals.iter().any(|part| map.0.contains(part));
        let rivals = maps[1..]
            .iter()
            .filter(|map| self.rivals.is_empty() || named(map));
        std::iter::once(&maps[0]).chain(rivals).collect()
    }

    fn race(&self, maps: &[&Contender], plan: &Plan, threads: usize) -> Result<Vec<Vec<Sample>>> {
        let trials = maps.iter().map(|map| Trial::new(plan, &*map.1, threads));
        let mut trials: Vec<_> = trials.collect();
        interleave(maps.len(), self.timing.rounds, |index| {
            trials[index].measure(self.timing.seconds)
        })
    }

    fn compare(&self, maps: &[&Contender], load: Load, keys: usize, threads: usize) -> Result<()> {
        let samples = self.race(maps, &Plan::new(load, keys)?, threads)?;
        let columns = [
            Column::text("map"),
            Column::mops(),
            Column::percent("spread", 0),
            Column::float("ratio", 2).heading("first is times this"),
        ];
        let title = format!("{threads} threads: {}", load.describe(keys));
        let mut table = Table::new(title, columns);
        for (map, rounds) in maps.iter().zip(&samples) {
            let mops = Summary::of(rounds.iter().map(|sample| sample.run.mops()));
            let pairs = samples[0].iter().zip(rounds);
            let ratio = Summary::of(pairs.map(|(first, this)| first.run.mops() / this.run.mops()));
            table.push(row![&map.0, mops.median, mops.spread(), ratio.median]);
        }
        table.note(self.timing.method());
        print(table)
    }

    fn cost_of_locking(&self, maps: &[&Contender]) -> Result<()> {
        let samples = self.race(maps, &Plan::new(Load::Cycle, self.cycle_keys)?, 1)?;
        let phases = [
            ["insert_ns", "insert_cost"],
            ["read_ns", "read_cost"],
            ["delete_ns", "delete_cost"],
        ];
        let figures = phases.map(|[time, cost]| [Column::float(time, 1), Column::float(cost, 2)]);
        let columns = std::iter::once(Column::text("map")).chain(figures.concat());
        let title = format!("1 thread: {}", Load::Cycle.describe(self.cycle_keys));
        let mut table = Table::new(title, columns);
        for (map, rounds) in maps.iter().zip(&samples) {
            let mut row = row![&map.0];
            for phase in 0..phases.len() {
                let nanos = |sample: &Sample| 1e3 / sample.phases[phase].mops();
                let pairs = samples[0].iter().zip(rounds);
                let cost = Summary::of(pairs.map(|(first, this)| nanos(this) / nanos(first)));
                row.extend(row![
                    Summary::of(rounds.iter().map(nanos)).median,
                    cost.median
                ]);
            }
            table.push(row);
        }
        table.note("A cost is a time as a multiple of the first row's.");
        table.note(self.timing.method());
        print(table)
    }
}
