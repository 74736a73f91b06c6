//! The side-by-side table of caches.

use std::time::Instant;

use cpu_time::ProcessTime;
use xstress::measure::{Summary, Workload, interleave};
use xstress::output::{Chart, Column, Table};
use xstress::{Result, row};

use crate::{Contender, Key, Options, Requests, Runner};

/// One measurement of one cache.
struct Round {
    mops: f64,
    miss_ratio: f64,
    cores_busy: f64,
}

/// Races the contenders that `options` selects, with every cache and thread count of a workload
/// in each round. The ratios say how many times faster the first contender is.
pub fn compare<K: Key>(
    title: &str,
    contenders: &[Contender<K>],
    workloads: &[Workload],
    default_threads: &[usize],
    options: &Options,
) -> Result<Table> {
    let (contenders, timing) = (options.select(contenders), &options.timing);
    let threads = timing.threads_or(default_threads);
    let two_threads = threads.iter().position(|&count| count == 2);
    let scaling = Column::percent("of_two_threads", 0).heading("of 2 threads");
    let columns = [
        Column::text("workload"),
        Column::int("threads"),
        Column::text("cache"),
        Column::mops(),
        Column::percent("spread", 0),
        Column::float("cores_busy", 1),
        Column::percent("miss_ratio", 1).heading("misses"),
        Column::float("ratio", 2).heading(format!("{} / this", contenders[0].name)),
        if two_threads.is_some() && threads.len() > 1 {
            scaling
        } else {
            scaling.hidden()
        },
    ];
    let mut table = Table::new(title, columns);
    for workload in workloads {
        let requests = Requests::new(workload)?;
        let runners: Vec<_> = contenders
            .iter()
            .map(|it| Runner::new(it, &requests))
            .collect();
        let caches = runners.len();
        let rounds = interleave(threads.len() * caches, timing.rounds, |at| {
            let (cpu, wall) = (ProcessTime::now(), Instant::now());
            let (run, miss_ratio) =
                runners[at % caches].throughput(threads[at / caches], timing.seconds)?;
            let cores_busy = cpu.elapsed().div_duration_f64(wall.elapsed());
            Ok(Round {
                mops: run.mops(),
                miss_ratio,
                cores_busy,
            })
        })?;
        let speed = |at: usize| Summary::of(rounds[at].iter().map(|round| round.mops));
        for (at, results) in rounds.iter().enumerate() {
            let (cache, mops) = (at % caches, speed(at).median);
            table.push(row![
                workload.name,
                threads[at / caches],
                contenders[cache].name,
                mops,
                speed(at).spread(),
                Summary::of(results.iter().map(|round| round.cores_busy)).median,
                Summary::of(results.iter().map(|round| round.miss_ratio)).median,
                (cache > 0).then(|| speed(at - cache).median / mops),
                two_threads.map(|two| mops / speed(two * caches + cache).median),
            ]);
        }
    }
    table.note(timing.method());
    table.note("Cores are idle when threads sleep on a lock, or when another program takes them.");
    table.chart(
        Chart::bars(title, "workload", &["mops"])
            .by("cache")
            .per("threads"),
    );
    Ok(table)
}

#[cfg(all(test, feature = "caches"))]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::rivals;

    const SMALL: Workload = Workload {
        name: "small",
        keys: 64,
        skew: 0.5,
        capacity: 4_096,
    };

    #[test]
    fn every_rival_misses_a_key_once_and_then_hits() {
        let keys: Vec<String> = (0..64).map(String::from_id).collect();
        for rival in rivals::all() {
            let cache = rival.build(SMALL.capacity);
            assert!(!cache.holds(&keys[0]), "{rival:?}");
            assert_eq!(
                (cache.serve(&keys), cache.serve(&keys)),
                (64, 0),
                "{rival:?}"
            );
        }
    }

    #[test]
    fn a_warm_cache_that_holds_every_key_never_misses_and_no_cache_always_does() {
        let requests = Requests::<u64>::new(&SMALL).unwrap();
        let nothing = Contender::new("none", |_| {
            crate::look_aside((), |_, _| None::<()>, |_, _, _| ())
        });
        for (contender, expected) in [(rivals::lru(), 0.0), (nothing, 1.0)] {
            let runner = Runner::new(&contender, &requests);
            let (_, misses) = runner.throughput(3, Duration::from_millis(5)).unwrap();
            assert_eq!(misses, expected);
        }
    }
}
