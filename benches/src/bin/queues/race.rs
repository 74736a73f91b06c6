//! Threads hand jobs to one shared state, through a work queue or under a mutex.

use std::hint::black_box;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use benches::Timing;
use xstress::measure::{Latency, Summary, interleave, run_for};
use xstress::output::{self, Column, Table};
use xstress::{Result, row};
use xworkq::WorkQueue;

/// Measures WorkQueue beside std's Mutex, uncontended and contended.
#[derive(clap::Parser)]
pub struct Args {
    #[command(flatten)]
    timing: Timing,
}

/// The shape of the work.
#[derive(Clone, Copy)]
struct Load {
    name: &'static str,
    /// The cache lines of the state that a job writes.
    lines: usize,
    /// The steps of arithmetic that a thread does between jobs.
    think: u32,
}

const LOADS: [Load; 3] = [
    Load {
        name: "counter",
        lines: 1,
        think: 0,
    },
    Load {
        name: "small job, work between",
        lines: 1,
        think: 100,
    },
    Load {
        name: "large job, work between",
        lines: LINES,
        think: 100,
    },
];

const LINES: usize = 32;
const BATCH: u64 = 64;

#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Line(u64);

#[derive(Default)]
struct State([Line; LINES]);

impl State {
    fn work(&mut self, lines: usize) {
        self.0[..lines].iter_mut().for_each(|line| line.0 += 1);
    }

    fn jobs_done(&self) -> u64 {
        self.0[0].0
    }
}

trait Serializer: Default + Sync {
    fn hand_over(&self, lines: usize);
    fn finish(self) -> State;
}

impl Serializer for WorkQueue<State, usize> {
    fn hand_over(&self, lines: usize) {
        self.submit_with(lines, State::work);
    }

    fn finish(self) -> State {
        self.into_inner()
    }
}

impl Serializer for Mutex<State> {
    fn hand_over(&self, lines: usize) {
        self.lock().expect("no job panics").work(lines);
    }

    fn finish(self) -> State {
        self.into_inner().expect("no job panics")
    }
}

/// Not inlined, so that both contenders run the very same instructions.
#[inline(never)]
fn think(steps: u32) {
    black_box((0..steps).fold(black_box(1u64), |x, _| (x ^ x >> 7).wrapping_mul(3)));
}

/// Returns millions of jobs finished a second and, if `TIMED`, how long the calls took.
fn run<S: Serializer, const TIMED: bool>(
    load: Load,
    threads: usize,
    seconds: Duration,
) -> Result<(f64, Latency)> {
    let shared = S::default();
    let mut latencies: Vec<_> = (0..threads).map(|_| Latency::new()).collect();
    // The clock runs until the backlog is gone, so a job that was only queued earns nothing.
    let start = Instant::now();
    let run = run_for(&mut latencies, seconds, |latency| {
        for _ in 0..BATCH {
            think(load.think);
            let call = || shared.hand_over(black_box(load.lines));
            if TIMED { latency.time(call) } else { call() }
        }
        BATCH
    })?;
    let elapsed = start.elapsed();
    assert_eq!(shared.finish().jobs_done(), run.total_ops);
    let mut all = Latency::new();
    latencies.iter().for_each(|latency| all.merge(latency));
    Ok((run.total_ops as f64 / elapsed.as_secs_f64() / 1e6, all))
}

fn measure<S: Serializer>(load: Load, threads: usize, seconds: Duration) -> Result<(f64, Latency)> {
    Ok((
        run::<S, false>(load, threads, seconds)?.0,
        run::<S, true>(load, threads, seconds / 2)?.1,
    ))
}

pub fn main(Args { timing }: Args) -> Result<()> {
    let contenders: [(_, fn(_, _, _) -> _); 2] = [
        ("WorkQueue", measure::<WorkQueue<State, usize>>),
        ("Mutex", measure::<Mutex<State>>),
    ];
    let columns = [
        Column::text("workload"),
        Column::int("threads"),
        Column::text("through"),
        Column::mops(),
        Column::percent("spread", 0),
        Column::float("p99_us", 2),
        Column::float("p999_us", 2).heading("p99.9 us"),
        Column::float("longest_us", 0),
    ];
    let mut table = Table::new("Jobs on one shared state", columns);
    for load in LOADS {
        for &threads in timing.threads_or(&[1, 2, 8]) {
            let results = interleave(contenders.len(), timing.rounds, |at| {
                contenders[at].1(load, threads, timing.seconds)
            })?;
            for ((name, _), rounds) in contenders.iter().zip(results) {
                let mops = Summary::of(rounds.iter().map(|round| round.0));
                let at = |percentile| {
                    Summary::of(rounds.iter().map(|round| round.1.micros(percentile))).median
                };
                table.push(row![
                    load.name,
                    threads,
                    *name,
                    mops.median,
                    mops.spread(),
                    at(99.0),
                    at(99.9),
                    at(100.0)
                ]);
            }
        }
    }
    table.note(timing.method());
    table.note("Latencies are those of the call, from a second run; a queued job finishes later.");
    output::print(table)
}
