//! How things are measured: key streams, timed threads, interleaved rounds and latencies.

mod keys;
mod latency;
mod rounds;
mod runner;
mod subject;
mod threads;

pub use keys::{Cursor, Keys, Workload, key_of};
pub use latency::Latency;
pub use rounds::{Summary, interleave};
pub use runner::{Requests, Runner};
pub use subject::{Contender, Key, Subject, look_aside, read_through};
pub use threads::{BATCH, MAX_THREADS, Run, cores, run_for, run_to_end};
