//! The tour: what `xstress` does with no arguments, on generated workloads.

use std::time::Duration;

use xcache::refcache::policy::{Clock, Fifo, Lru, Policy};
use xcache::{Cache, RefCache};

use crate::measure::{
    Contender, Keys, Requests, Runner, Summary, Workload, cores, interleave, look_aside,
};
use crate::output::{Chart, Column, Output, PERCENTILES, Progress, Table, grouped};
use crate::{Result, row, sim};

const ROUNDS: usize = 3;
const ROUND: Duration = Duration::from_millis(80);

/// Runs the tour.
pub fn run(out: &mut Output) -> Result<()> {
    out.emit("tour-misses", misses_by_size(100_000)?)?;
    crate::table::tour(out)?;
    let workloads = [Workload::HOT, Workload::MIXED];
    let [latency, throughput] = speeds(&workloads, &thread_counts(cores()), ROUND)?;
    out.emit("tour-latency", latency)?;
    out.emit("tour-throughput", throughput)
}

/// Replays one trace through several policies at several sizes.
fn misses_by_size(keys: u64) -> Result<Table> {
    const POLICIES: [&str; 5] = ["default", "FIFO", "Clock", "LRU", "Belady"];
    const PERCENTS: [u64; 4] = [1, 3, 10, 30];
    let trace = Keys::zipf(keys, 0.9, keys as usize * 5, 1)?;
    let trace = trace.as_slice();
    let progress = Progress::new("miss ratios", (POLICIES.len() * PERCENTS.len()) as u64);
    let columns = [
        Column::int("capacity"),
        Column::text("policy"),
        Column::percent("miss_ratio", 1),
    ];
    let mut table = Table::new("Miss ratio by cache size", columns);
    for capacity in PERCENTS.map(|percent| keys * percent / 100) {
        for policy in POLICIES {
            let misses = sim::misses(trace, policy, capacity)?;
            table.push(row![capacity, policy, misses as f64 / trace.len() as f64]);
            progress.advance(1);
        }
    }
    table.note(format!(
        "{} requests for {} keys (Zipf 0.9), from an empty cache.",
        grouped(trace.len()),
        grouped(keys)
    ));
    table.note("default is xcache::Cache. Belady knows the future, and is the bound.");
    table.cross();
    let chart = Chart::lines("Miss ratio by capacity", "capacity", &["miss_ratio"]);
    table.chart(chart.by("policy").bound("Belady"));
    Ok(table)
}

/// At most five counts, from one thread to twice the cores.
fn thread_counts(cores: usize) -> Vec<usize> {
    let cores = cores.min(256);
    let mut counts = vec![1, 2, cores.div_ceil(2), cores, cores * 2];
    counts.sort_unstable();
    counts.dedup();
    counts
}

fn contenders() -> [Contender<u64>; 4] {
    let default = Contender::new("default", |capacity| {
        look_aside(
            Cache::new(capacity),
            |cache, key: &u64| cache.get(key),
            |cache, key, value| _ = cache.insert(key, value),
        )
    });
    [
        default,
        counted::<Fifo>("FIFO"),
        counted::<Clock>("Clock"),
        counted::<Lru>("LRU"),
    ]
}

/// A `RefCache` under the policy `P`.
fn counted<P: Policy + Default>(name: &'static str) -> Contender<u64> {
    Contender::new(name, |capacity| {
        let cache = RefCache::<u64, u64>::builder(capacity)
            .policy(P::default())
            .build();
        look_aside(
            cache.expect("the tour's capacities are small"),
            |cache, key: &u64| cache.get(key).map(|entry| *entry.value()),
            |cache, key, value| drop(cache.insert(key, value)),
        )
    })
}

/// The tables of latency and of throughput.
fn speeds(workloads: &[Workload], threads: &[usize], round: Duration) -> Result<[Table; 2]> {
    let labels = || {
        [
            Column::text("workload"),
            Column::text("policy"),
            Column::int("threads"),
        ]
    };
    let columns = Column::percentiles();
    let mut latency = Table::new("Latency of a request", labels().into_iter().chain(columns));
    let columns = [
        Column::mops(),
        Column::percent("spread", 0),
        Column::percent("miss_ratio", 1),
    ];
    let title = "Throughput and miss ratio by thread count";
    let mut throughput = Table::new(title, labels().into_iter().chain(columns));

    let contenders = contenders();
    let trials = contenders.len() * threads.len();
    let progress = Progress::new("throughput", (workloads.len() * trials * ROUNDS) as u64);
    for workload in workloads {
        let requests = Requests::new(workload)?;
        let runners = contenders.each_ref().map(|it| Runner::new(it, &requests));
        let trial = |at: usize| (at / threads.len(), threads[at % threads.len()]);
        let results = interleave(trials, ROUNDS, |at| {
            let (cache, threads) = trial(at);
            progress.advance(1);
            runners[cache].throughput(threads, round)
        })?;
        for (at, rounds) in results.iter().enumerate() {
            let (cache, threads) = trial(at);
            let mops = Summary::of(rounds.iter().map(|(run, _)| run.mops()));
            let misses = Summary::of(rounds.iter().map(|&(_, misses)| misses)).median;
            let policy = contenders[cache].name;
            throughput.push(row![
                workload.name,
                policy,
                threads,
                mops.median,
                mops.spread(),
                misses
            ]);
        }
        for (contender, runner) in contenders.iter().zip(&runners) {
            let timed = runner.latency(2, round)?;
            let [p50, p99, p999] = timed.percentiles();
            latency.push(row![workload.name, contender.name, 2_u32, p50, p99, p999]);
        }
        let Workload {
            name,
            keys,
            skew,
            capacity,
        } = workload;
        throughput.note(format!(
            "{name}: {} keys (Zipf {skew}) and room for {}.",
            grouped(keys),
            grouped(capacity)
        ));
    }
    latency.note("Each figure includes one reading of the clock, some tens of nanoseconds.");
    let chart = Chart::bars("Latency percentiles", "policy", &PERCENTILES);
    latency.chart(chart.per("workload").log_y());
    throughput.note(format!(
        "A request looks a u64 up and inserts it on a miss. Median of {ROUNDS} rounds on {} cores.\n\
         default is xcache::Cache; FIFO, Clock and LRU are policies of xcache::RefCache.\n\
         Next: `xstress --report tour.html` for charts, `xstress sim --help` for your own trace.",
        cores()
    ));
    let chart = Chart::lines("Throughput by threads", "threads", &["mops"]);
    throughput.chart(chart.by("policy").per("workload"));
    Ok([latency, throughput])
}

#[cfg(test)]
mod tests {
    use super::*;

    /// These were released. Keys may be added, and none may go.
    fn keys(table: &Table) -> String {
        table.keys().collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn thread_counts_rise_from_one_to_past_the_cores() {
        assert_eq!(thread_counts(1), [1, 2]);
        assert_eq!(thread_counts(2), [1, 2, 4]);
        assert_eq!(thread_counts(64), [1, 2, 32, 64, 128]);
    }

    #[test]
    fn no_cache_misses_when_every_key_fits() {
        let small = Workload {
            keys: 100,
            capacity: 200,
            ..Workload::HOT
        };
        let [latency, throughput] = speeds(&[small], &[1, 3], Duration::from_millis(1)).unwrap();
        assert_eq!(
            keys(&latency),
            "workload policy threads p50_ns p99_ns p999_ns"
        );
        assert_eq!(
            keys(&throughput),
            "workload policy threads mops spread miss_ratio"
        );
        let text = throughput.to_string();
        let rows: Vec<_> = text
            .lines()
            .filter(|line| line.starts_with("hot "))
            .collect();
        assert_eq!(rows.len(), 8, "{text}");
        assert!(rows.iter().all(|row| row.ends_with(" 0.0%")), "{text}");
    }

    #[test]
    fn belady_is_the_lowest_at_every_size() {
        let table = misses_by_size(1_000).unwrap();
        assert_eq!(keys(&table), "capacity policy miss_ratio");
        let text = table.to_string();
        assert!(text.contains("capacity  default   FIFO"), "{text}");
        let percent = |word: &str| word.strip_suffix('%')?.parse().ok();
        let ratios: Vec<f64> = text.split_whitespace().filter_map(percent).collect();
        assert_eq!(ratios.len(), 20, "{text}");
        for size in ratios.chunks(5) {
            assert!(size[..4].iter().all(|&ratio| ratio >= size[4]), "{text}");
        }
    }
}
