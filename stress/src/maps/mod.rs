//! Workloads for concurrent maps from `u64` to `u64`, shared by `xstress table` and the benchmarks.
//!
//! Each thread drives a map through a [`Worker`], whose loops are compiled for that map alone. The
//! code here makes one dynamic call a batch.

mod tables;
mod worker;

use std::time::{Duration, Instant};

use xhash::raw::spread;

pub use tables::{Layout, Strategy};
pub use worker::{Access, Locking, Map, Phase, Worker, Workers, shared};

use crate::measure::{BATCH, Cursor, Keys, Latency, Run, key_of, run_for, run_to_end};
use crate::{Error, Result};

/// What the threads do.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Load {
    /// Every key is present. A request reads a key or replaces its value.
    Mix {
        /// The percentage of requests that read.
        reads: f64,
        /// The Zipf exponent; 0 is uniform.
        skew: f64,
    },
    /// Starting from an empty map, each thread inserts its own share of the keys, reads them ten
    /// times and deletes them.
    Cycle,
}

impl Load {
    /// The name in results.
    pub fn name(self) -> String {
        match self {
            Self::Mix { reads, .. } => format!("read{reads}"),
            Self::Cycle => "cycle".into(),
        }
    }

    /// The Zipf exponent, if keys are drawn at random.
    pub fn skew(self) -> Option<f64> {
        match self {
            Self::Mix { skew, .. } => Some(skew),
            Self::Cycle => None,
        }
    }

    /// A phrase for a title.
    pub fn describe(self, keys: usize) -> String {
        let keys = crate::output::grouped(keys);
        match self {
            Self::Mix { reads, skew } => format!("{reads}% reads of {keys} keys, Zipf {skew}"),
            Self::Cycle => format!("insert, read ten times and delete {keys} keys"),
        }
    }
}

/// Parses the percentage of a mix that reads.
pub fn percent_of_reads(text: &str) -> Result<f64, &'static str> {
    match text.trim().trim_end_matches('%').parse::<f64>() {
        Ok(reads) if reads == 0.0 || (1.0..=100.0).contains(&reads) => Ok(reads.abs()),
        // 0.9 is far likelier to mean nine in ten than nine in a thousand.
        _ => Err("expected a percentage, 0 or from 1 to 100, such as 90 or 99.9"),
    }
}

/// A workload with its keys drawn. A key has its lowest bit clear; a request sets it to write.
#[derive(Debug)]
pub struct Plan {
    load: Load,
    keys: Vec<u64>,
    requests: Vec<u64>,
}

impl Plan {
    /// Draws the requests: the same on every call, and at most 32 MiB.
    pub fn new(load: Load, keys: usize) -> Result<Self> {
        let mut requests = Vec::new();
        if let Load::Mix { reads, skew } = load {
            let len = keys.saturating_mul(8).clamp(1 << 16, 1 << 22);
            let drawn = Keys::zipf(keys as u64, skew, len, 1)?;
            let writes = |nth| (spread(key_of(nth)) % 1_000_000) as f64 >= reads * 10_000.0;
            let request = |(key, nth)| key & !1 | u64::from(writes(nth));
            requests.extend(drawn.as_slice().iter().zip(0..).map(request));
        }
        let keys = (0..keys as u64).map(|rank| key_of(rank) & !1).collect();
        Ok(Self {
            load,
            keys,
            requests,
        })
    }
}

/// What one measurement saw.
#[derive(Clone, Debug, Default)]
pub struct Sample {
    /// All of it.
    pub run: Run,
    /// The cycle's insertions, reads and deletions.
    pub phases: [Run; 3],
    /// The locks, and their use during the measurement.
    pub locking: Locking,
    /// The time that each call took, if that was asked for.
    pub latency: Option<Latency>,
}

/// One map under one workload on a number of threads, kept from round to round.
pub struct Trial<'a> {
    plan: &'a Plan,
    build: &'a dyn Fn(usize) -> Workers,
    threads: usize,
    /// Empty until a mix is first measured.
    seats: Vec<Seat<'a>>,
}

/// One thread's part in a trial.
struct Seat<'a> {
    worker: Box<dyn Worker>,
    cursor: Cursor<'a>,
    latency: Option<Latency>,
    /// The requests left in this phase.
    left: usize,
    /// The calls that did not find what they should have.
    wrong: usize,
}

impl Seat<'_> {
    fn batch(&mut self, phase: Phase) -> u64 {
        let requests = self.cursor.take(BATCH.min(self.left));
        let mut run = |requests| self.worker.run(phase, requests);
        self.wrong += match &mut self.latency {
            Some(latency) => requests
                .chunks(1)
                .map(|one| latency.time(|| run(one)))
                .sum(),
            None => run(requests),
        };
        self.left -= requests.len();
        requests.len() as u64
    }
}

impl<'a> Trial<'a> {
    /// `build` makes an empty map, with a worker for each thread.
    pub fn new(plan: &'a Plan, build: &'a dyn Fn(usize) -> Workers, threads: usize) -> Self {
        Self {
            plan,
            build,
            threads,
            seats: Vec::new(),
        }
    }

    /// Measures throughput for `duration`, or for one whole cycle if that takes longer.
    pub fn measure(&mut self, duration: Duration) -> Result<Sample> {
        self.sample(duration, None)
    }

    /// Like [`measure`](Self::measure), but times each call, which lowers the throughput.
    pub fn measure_latency(&mut self, duration: Duration) -> Result<Sample> {
        self.sample(duration, Some(Latency::new()))
    }

    fn sample(&mut self, duration: Duration, latency: Option<Latency>) -> Result<Sample> {
        let mut sample = Sample {
            latency,
            ..Sample::default()
        };
        if self.plan.load != Load::Cycle {
            self.mix(duration, &mut sample)?;
            return Ok(sample);
        }
        let start = Instant::now();
        loop {
            self.cycle(&mut sample)?;
            if start.elapsed() >= duration {
                return Ok(sample);
            }
        }
    }

    fn seat(&self, stream: &'a [u64]) -> Vec<Seat<'a>> {
        let workers = (self.build)(self.threads).into_iter();
        let seats = workers.zip(Cursor::split(stream, self.threads));
        let seat = |(worker, cursor)| Seat {
            worker,
            cursor,
            latency: None,
            left: usize::MAX,
            wrong: 0,
        };
        seats.map(seat).collect()
    }

    fn mix(&mut self, duration: Duration, sample: &mut Sample) -> Result<()> {
        if self.seats.is_empty() {
            self.seats = self.seat(&self.plan.requests);
            self.seats[0].worker.run(Phase::Insert, &self.plan.keys);
        }
        observe(&mut self.seats, sample, |seats, sample| {
            sample.run = run_for(seats, duration, |seat| seat.batch(Phase::Mix))?;
            Ok(())
        })
    }

    fn cycle(&self, sample: &mut Sample) -> Result<()> {
        let share = self.plan.keys.len() / self.threads;
        if share == 0 {
            return Err(Error::Usage("the cycle needs a key for each thread".into()));
        }
        observe(&mut self.seat(&self.plan.keys), sample, |seats, sample| {
            let passes = [(Phase::Insert, 1), (Phase::Read, 10), (Phase::Remove, 1)];
            for ((phase, passes), total) in passes.into_iter().zip(&mut sample.phases) {
                seats.iter_mut().for_each(|seat| seat.left = share * passes);
                let mut run = run_to_end(seats, |seat| seat.batch(phase))?;
                // Each phase counts for all of its work, at the rate of its timed window.
                run.elapsed = Duration::from_secs_f64(run.total_ops as f64 / run.per_second());
                run.ops = run.total_ops;
                *total += run;
                sample.run += run;
            }
            Ok(())
        })
    }
}

/// Runs `work`, adds its latencies and lock counts to `sample`, and checks the map's answers.
fn observe<'a>(
    seats: &mut Vec<Seat<'a>>,
    sample: &mut Sample,
    work: impl FnOnce(&mut Vec<Seat<'a>>, &mut Sample) -> Result<()>,
) -> Result<()> {
    for seat in seats.iter_mut() {
        seat.latency = sample.latency.as_ref().map(|_| Latency::new());
    }
    let before = seats[0].worker.locking();
    work(seats, sample)?;
    let after = seats[0].worker.locking();
    sample.locking.locks = after.locks;
    sample.locking.acquisitions += after.acquisitions - before.acquisitions;
    sample.locking.contended += after.contended - before.contended;
    if let Some(all) = &mut sample.latency {
        let parts = seats.iter().filter_map(|seat| seat.latency.as_ref());
        parts.for_each(|part| all.merge(part));
    }
    match seats.iter().map(|seat| seat.wrong).sum::<usize>() {
        0 => Ok(()),
        wrong => Err(Error::Failed(format!("the map gave {wrong} wrong answers"))),
    }
}

impl std::fmt::Debug for Trial<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Trial").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bucket_locks(threads: usize) -> Workers {
        Strategy::Bucket.counted_workers(Layout::default(), threads)
    }

    #[test]
    fn a_mix_has_its_share_of_writes() {
        for reads in [0.0, 50.0, 90.0, 99.7, 100.0] {
            let plan = Plan::new(Load::Mix { reads, skew: 0.99 }, 100).unwrap();
            let drawn = plan.requests.iter().filter(|&request| request & 1 == 0);
            let percent = 100.0 * drawn.count() as f64 / plan.requests.len() as f64;
            // Three standard deviations, which is no slack at all at either end.
            let slack = 3.0 * (reads * (100.0 - reads) / plan.requests.len() as f64).sqrt();
            assert!((percent - reads).abs() <= slack, "{percent} for {reads}");
        }
    }

    #[test]
    fn a_cycle_makes_twelve_calls_a_key() {
        let plan = Plan::new(Load::Cycle, 601).unwrap();
        let mut trial = Trial::new(&plan, &bucket_locks, 3);
        let sample = trial.measure_latency(Duration::ZERO).unwrap();
        assert_eq!(sample.phases.map(|run| run.ops), [600, 6000, 600]);
        assert_eq!(sample.latency.unwrap().count(), 7200);
        assert!(sample.locking.acquisitions >= 7200);
    }

    #[test]
    fn a_map_that_loses_keys_fails_the_run() {
        struct Sieve;
        impl Worker for Sieve {
            fn run(&mut self, _: Phase, requests: &[u64]) -> usize {
                requests.len()
            }

            fn locking(&self) -> Locking {
                Locking::default()
            }
        }
        let plan = Plan::new(Load::Cycle, 1).unwrap();
        let build = |_| vec![Box::new(Sieve) as Box<dyn Worker>];
        let error = Trial::new(&plan, &build, 1).measure(Duration::ZERO);
        assert!(error.unwrap_err().to_string().contains("12 wrong answers"));
    }
}
