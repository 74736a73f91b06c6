//! Runs work on several threads and times only the window in which all of them run.
//!
//! Threads wait at a gate until all exist. The last one through opens the window, and the first
//! one to finish closes it; each end reads the clock and every thread's count. A count is on a
//! cache line of its own and is written once a batch. The atomics publish no other data, so all
//! are relaxed.

use std::panic::resume_unwind;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::thread;
use std::time::{Duration, Instant};

use core_affinity::CoreId;
use crossbeam_utils::CachePadded;

use crate::{Context, Error, Result};

/// The most threads that a run may have.
pub const MAX_THREADS: usize = 1_024;

/// A batch length that hides the bookkeeping, for operations of some nanoseconds.
pub const BATCH: usize = 256;

/// The number of threads that this process can run at once.
pub fn cores() -> usize {
    thread::available_parallelism().map_or(1, usize::from)
}

/// What a run did.
#[derive(Clone, Copy, Debug, Default)]
pub struct Run {
    /// All operations, timed or not.
    pub total_ops: u64,
    /// The operations done in the timed window.
    pub ops: u64,
    /// The time in which all threads were running. If that held under a tenth of the work, it is
    /// too short to tell anything, and this is the whole run.
    pub elapsed: Duration,
}

impl Run {
    /// Operations a second.
    pub fn per_second(&self) -> f64 {
        self.ops as f64 / self.elapsed.as_secs_f64().max(1e-9)
    }

    /// Million operations a second.
    pub fn mops(&self) -> f64 {
        self.per_second() / 1e6
    }
}

/// Adds a later run, for work that is timed piece by piece.
impl std::ops::AddAssign for Run {
    fn add_assign(&mut self, later: Self) {
        self.total_ops += later.total_ops;
        self.ops += later.ops;
        self.elapsed += later.elapsed;
    }
}

/// Calls `batch` over and over for `duration`, on one thread for each of `states`.
///
/// `batch` does a little work and returns the number of operations, or 0 if its thread is done.
/// Each state moves to its thread's stack for the run, so states share no cache line, and is back
/// in its place afterwards. Several threads are pinned to cores, if they can share them evenly.
/// A panic in `batch` stops all threads and carries on in the caller.
pub fn run_for<S: Send>(
    states: &mut Vec<S>,
    duration: Duration,
    batch: impl Fn(&mut S) -> u64 + Sync,
) -> Result<Run> {
    run(states, Some(duration), &batch)
}

/// Like [`run_for`], but each thread carries on until its `batch` returns 0.
pub fn run_to_end<S: Send>(
    states: &mut Vec<S>,
    batch: impl Fn(&mut S) -> u64 + Sync,
) -> Result<Run> {
    run(states, None, &batch)
}

fn run<S: Send>(
    states: &mut Vec<S>,
    limit: Option<Duration>,
    batch: &(dyn Fn(&mut S) -> u64 + Sync),
) -> Result<Run> {
    let threads = states.len();
    if !(1..=MAX_THREADS).contains(&threads) {
        return Err(Error::Usage(format!(
            "cannot run {threads} threads: the limits are 1 and {MAX_THREADS}"
        )));
    }
    let race = &Race::new(threads);
    let mut places = places(threads).into_iter().cycle();
    thread::scope(|scope| -> Result<()> {
        let _stop = StopOnDrop(race);
        let mut workers = Vec::with_capacity(threads);
        for (index, state) in states.drain(..).enumerate() {
            let place = places.next();
            let worker = thread::Builder::new().spawn_scoped(scope, move || {
                // Where the system refuses, the thread runs unpinned.
                place.map(core_affinity::set_for_current);
                let mut state = state;
                race.work(index, &mut || batch(&mut state));
                state
            });
            workers.push(worker.context(format_args!("cannot start {threads} threads"))?);
        }
        if let Some(limit) = limit {
            race.stop_after(limit);
        }
        for worker in workers {
            states.push(worker.join().unwrap_or_else(|panic| resume_unwind(panic)));
        }
        Ok(())
    })?;
    Ok(race.result())
}

/// The cores to pin threads to in turn, or none if that would not share them out evenly.
///
/// Left alone, the scheduler may keep new threads on one core for a whole short run. They would
/// then take turns, and the run would show no contention at all.
fn places(threads: usize) -> Vec<CoreId> {
    let allowed = core_affinity::get_core_ids().unwrap_or_default();
    let even = threads <= allowed.len() || threads.is_multiple_of(allowed.len());
    if threads > 1 && even {
        allowed
    } else {
        Vec::new()
    }
}

/// The clock and the sum of all counts at one moment.
#[derive(Clone, Copy)]
struct Mark {
    at: Instant,
    ops: u64,
}

struct Race {
    counts: Box<[CachePadded<AtomicU64>]>,
    stop: CachePadded<AtomicBool>,
    arrived: AtomicUsize,
    started: AtomicUsize,
    finished: AtomicUsize,
    first_start: OnceLock<Mark>,
    last_start: OnceLock<Mark>,
    first_finish: OnceLock<Mark>,
    last_finish: OnceLock<Mark>,
}

impl Race {
    fn new(threads: usize) -> Self {
        Self {
            counts: (0..threads).map(|_| CachePadded::default()).collect(),
            stop: CachePadded::default(),
            arrived: AtomicUsize::new(0),
            started: AtomicUsize::new(0),
            finished: AtomicUsize::new(0),
            first_start: OnceLock::new(),
            last_start: OnceLock::new(),
            first_finish: OnceLock::new(),
            last_finish: OnceLock::new(),
        }
    }

    fn ops(&self) -> u64 {
        self.counts.iter().map(|count| count.load(Relaxed)).sum()
    }

    fn mark(&self, moment: &OnceLock<Mark>) {
        moment.get_or_init(|| Mark {
            ops: self.ops(),
            at: Instant::now(),
        });
    }

    fn work(&self, index: usize, batch: &mut dyn FnMut() -> u64) {
        let threads = self.counts.len();
        self.arrived.fetch_add(1, Relaxed);
        while self.arrived.load(Relaxed) < threads {
            if self.stop.load(Relaxed) {
                return;
            }
            thread::yield_now();
        }
        self.mark(&self.first_start);
        if self.started.fetch_add(1, Relaxed) + 1 == threads {
            self.mark(&self.last_start);
        }
        let stop_on_panic = StopOnDrop(self);
        let mut total = 0;
        loop {
            let done = batch();
            total += done;
            self.counts[index].store(total, Relaxed);
            if done == 0 || self.stop.load(Relaxed) {
                break;
            }
        }
        std::mem::forget(stop_on_panic);
        self.mark(&self.first_finish);
        if self.finished.fetch_add(1, Relaxed) + 1 == threads {
            self.mark(&self.last_finish);
        }
    }

    /// Stops the threads once the window has been open for `limit`.
    fn stop_after(&self, limit: Duration) {
        while !self.stop.load(Relaxed) && self.last_finish.get().is_none() {
            let nap = match self.last_start.get() {
                Some(opened) => limit.saturating_sub(opened.at.elapsed()),
                None => Duration::from_micros(200),
            };
            if nap.is_zero() {
                break;
            }
            thread::sleep(nap.min(Duration::from_millis(100)));
        }
        self.stop.store(true, Relaxed);
    }

    fn result(&self) -> Run {
        let total_ops = self.ops();
        let between = |from: &OnceLock<Mark>, to: &OnceLock<Mark>| {
            let (from, to) = (from.get()?, to.get()?);
            Some(Run {
                total_ops,
                ops: to.ops.checked_sub(from.ops)?,
                elapsed: to.at.checked_duration_since(from.at)?,
            })
        };
        between(&self.last_start, &self.first_finish)
            .filter(|window| window.ops >= total_ops.div_ceil(10))
            .or_else(|| between(&self.first_start, &self.last_finish))
            .unwrap_or_default()
    }
}

struct StopOnDrop<'a>(&'a Race);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.stop.store(true, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_thread_finishes_its_work_and_returns_its_state() {
        let mut states = vec![(0, 1_u64), (1, 5_000), (2, 0)];
        let run = run_to_end(&mut states, |(_, left)| {
            let done = (*left).min(7);
            *left -= done;
            done
        })
        .unwrap();
        assert_eq!(states, [(0, 0), (1, 0), (2, 0)]);
        assert_eq!(run.total_ops, 5_001);
        assert!(run.mops() > 0.0);
    }

    #[test]
    fn a_timed_run_lasts_its_duration_and_counts_every_batch() {
        let mut states = vec![0_u64; 3];
        let run = run_for(&mut states, Duration::from_millis(20), |count| {
            *count += 2;
            2
        })
        .unwrap();
        assert_eq!(run.total_ops, states.iter().sum::<u64>());
        assert!(run.elapsed >= Duration::from_millis(20));
    }

    #[test]
    fn work_after_the_first_thread_finishes_is_not_timed() {
        let race = Race::new(2);
        race.mark(&race.first_start);
        race.counts[0].store(5, Relaxed);
        race.mark(&race.last_start);
        race.counts[1].store(50, Relaxed);
        race.mark(&race.first_finish);
        race.counts[0].store(40, Relaxed);
        race.mark(&race.last_finish);
        assert_eq!((race.result().ops, race.result().total_ops), (50, 90));
    }

    #[test]
    #[should_panic(expected = "broken batch")]
    fn a_panic_stops_the_other_threads() {
        let _ = run_to_end(&mut vec![false, true], |&mut broken| {
            assert!(!broken, "broken batch");
            1
        });
    }
}
