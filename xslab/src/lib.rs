// Examples run outside a model, where a checker's primitives would panic. This comes first, as it
// removes only the docs that follow it.
#![cfg(not(all(doctest, any(loom, shuttle))))]
#![doc = include_str!("../README.md")]
// The cache itself is safe code. Only the modules that make system calls lift this.
#![deny(unsafe_code)]

mod buffer;
mod builder;
mod cache;
mod chunk;
mod classes;
mod device;
mod error;
mod index;
mod item;
#[doc(hidden)]
pub mod protocol;
#[cfg(all(feature = "server", unix, not(any(loom, shuttle))))]
#[doc(hidden)]
pub mod server;
mod stats;
mod sys;
#[doc(hidden)]
pub mod testing;
mod tier;

pub use builder::{Builder, DrainMode, Eviction};
pub use cache::SlabCache;
pub use error::{BuildError, Error};
pub use item::{Item, Outcome, Put};
pub use stats::{ClassStats, Stats};

/// The longest key, in bytes.
pub const MAX_KEY_LEN: usize = 250;
