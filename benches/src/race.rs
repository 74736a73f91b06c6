//! Warm caches raced on one stream of requests.

use std::fmt;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use xstress::measure::{BATCH, Keys, Latency, Run, Summary, Workload, interleave, run_for};
use xstress::output::{Chart, Column, Table};
use xstress::{Result, row};

use crate::{Contender, Key, Options, Subject};

/// The requests that a thread claims at a time: enough to make the shared position cost nothing.
const CLAIM: usize = 32 * BATCH;

/// A workload's requests, made once for all contenders.
#[derive(Debug)]
pub struct Requests<K> {
    capacity: usize,
    warm_up: Vec<K>,
    stream: Vec<K>,
}

impl<K: Key> Requests<K> {
    /// Generates the requests.
    pub fn new(workload: &Workload) -> Result<Self> {
        let typed = |ids: Keys| -> Vec<K> {
            let ids = ids.as_slice().iter().take(K::MAX_REQUESTS);
            ids.copied().map(K::from_id).collect()
        };
        let mut stream = typed(workload.stream()?);
        while stream.len() < CLAIM {
            stream.extend_from_within(..);
        }
        Ok(Self {
            capacity: workload.capacity,
            warm_up: typed(workload.warm_up()?),
            stream,
        })
    }
}

/// A warm cache and its place in the stream.
///
/// Threads claim consecutive stretches of the stream, and each measurement carries on where the
/// last one stopped. So a slow cache is never served again the keys that it has just taken in.
pub struct Runner<'a, K> {
    subject: Box<dyn Subject<K>>,
    stream: &'a [K],
    claims: AtomicUsize,
}

impl<'a, K: Key> Runner<'a, K> {
    /// Builds the contender's cache and warms it.
    pub fn new(contender: &Contender<K>, requests: &'a Requests<K>) -> Self {
        let subject = contender.build(requests.capacity);
        subject.serve(&requests.warm_up);
        Self {
            subject,
            stream: &requests.stream,
            claims: AtomicUsize::new(0),
        }
    }

    fn next_batch(&self, claimed: &mut &'a [K]) -> &'a [K] {
        if claimed.is_empty() {
            let claim = self.claims.fetch_add(1, Relaxed) % (self.stream.len() / CLAIM);
            *claimed = &self.stream[claim * CLAIM..][..CLAIM];
        }
        let (batch, rest) = claimed.split_at(BATCH);
        *claimed = rest;
        batch
    }

    /// Serves requests for `duration`. Returns the run and its miss ratio.
    pub fn throughput(&self, threads: usize, duration: Duration) -> Result<(Run, f64)> {
        let mut states = vec![(&[][..], 0); threads];
        let run = run_for(&mut states, duration, |(claimed, misses)| {
            *misses += self.subject.serve(self.next_batch(claimed));
            BATCH as u64
        })?;
        let misses: u64 = states.iter().map(|(_, misses)| misses).sum();
        Ok((run, misses as f64 / run.total_ops as f64))
    }

    /// Serves requests for `duration`, and times each one.
    pub fn latency(&self, threads: usize, duration: Duration) -> Result<Latency> {
        let mut states = vec![(&[][..], Latency::new()); threads];
        run_for(&mut states, duration, |(claimed, latency)| {
            for request in self.next_batch(claimed).chunks(1) {
                latency.time(|| self.subject.serve(request));
            }
            BATCH as u64
        })?;
        Ok(states.iter().map(|(_, latency)| latency).sum())
    }
}

impl<K> fmt::Debug for Runner<'_, K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Runner").finish_non_exhaustive()
    }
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
            runners[at % caches].throughput(threads[at / caches], timing.seconds)
        })?;
        let speed = |at: usize| Summary::of(rounds[at].iter().map(|(run, _)| run.mops()));
        for (at, results) in rounds.iter().enumerate() {
            let (cache, mops) = (at % caches, speed(at).median);
            table.push(row![
                workload.name,
                threads[at / caches],
                contenders[cache].name,
                mops,
                speed(at).spread(),
                Summary::of(results.iter().map(|&(_, misses)| misses)).median,
                (cache > 0).then(|| speed(at - cache).median / mops),
                two_threads.map(|two| mops / speed(two * caches + cache).median),
            ]);
        }
    }
    table.note(timing.method());
    table.chart(
        Chart::bars(title, "workload", &["mops"])
            .by("cache")
            .per("threads"),
    );
    Ok(table)
}

#[cfg(all(test, feature = "caches"))]
mod tests {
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
