// Examples run outside a model, where a checker's primitives would panic. This comes first, as it
// removes only the docs that follow it.
#![cfg(not(all(doctest, any(loom, shuttle))))]
#![doc = include_str!("../README.md")]

mod arena;
pub mod backend;
mod builder;
mod cache;
mod engine;
mod error;
mod machine;
#[cfg(not(any(loom, shuttle)))]
#[doc(hidden)]
pub mod nbd;
mod request;
pub mod state;
mod stats;
mod stripes;

pub use builder::{Builder, WritePolicy};
pub use cache::BlockCache;
pub use error::{BuildError, Error};
pub use request::{Reply, Request};
pub use stats::Stats;

/// The longest object name, in bytes.
pub const MAX_NAME_LEN: usize = 256;
