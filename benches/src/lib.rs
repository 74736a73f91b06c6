//! The harness that the side-by-side benchmarks share.
//!
//! A [`Contender`] builds a cache behind a [`Subject`], whose request loop is compiled for that
//! cache alone; the harness makes one dynamic call a batch. [`compare`] races contenders in
//! interleaved rounds. Benchmarks of things other than caches use [`Timing`], [`run`] and
//! `xstress::measure` directly.

#![cfg(not(any(loom, shuttle)))]
#![forbid(unsafe_code)]

mod options;
pub mod ours;
mod race;
#[cfg(feature = "caches")]
pub mod rivals;

pub use options::{Options, Timing, run};
pub use race::compare;
pub use xstress::measure::{Contender, Key, Requests, Runner, Subject, look_aside, read_through};

/// The hasher given to every rival that takes one and does not already default to it.
pub type Hasher = foldhash::fast::RandomState;
