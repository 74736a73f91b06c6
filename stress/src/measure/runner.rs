//! A warm cache on a stream of requests.

use std::fmt;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use super::{BATCH, Contender, Key, Keys, Latency, Run, Subject, Workload, run_for, run_to_end};
use crate::Result;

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

    /// Serves `batches` batches of [`BATCH`] requests on each thread.
    pub fn serve(&self, threads: usize, batches: u64) -> Result<Run> {
        run_to_end(
            &mut vec![(&[][..], 0..batches); threads],
            |(claimed, left)| {
                left.next().map_or(0, |_| {
                    self.subject.serve(self.next_batch(claimed));
                    BATCH as u64
                })
            },
        )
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
