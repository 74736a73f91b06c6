//! The parts of the `xstress` command.
//!
//! **This library has no stable API.** It exists so that the project's benchmarks and fuzz targets
//! can share the command's code. The stable interface is the command line: see `xstress --help`.

#![cfg(not(any(loom, shuttle)))]
#![doc(hidden)]
#![forbid(unsafe_code)]

pub mod args;
mod error;
#[cfg(feature = "maps")]
pub mod maps;
pub mod measure;
pub mod output;
#[cfg(feature = "trace")]
pub mod trace;

#[cfg(feature = "cli")]
mod cached;
#[cfg(feature = "cli")]
mod check;
#[cfg(feature = "cli")]
pub mod cli;
#[cfg(feature = "cli")]
mod lookup;
#[cfg(feature = "cli")]
mod sim;
#[cfg(feature = "cli")]
mod slab;
#[cfg(feature = "cli")]
pub mod table;
#[cfg(feature = "cli")]
mod tour;

pub use error::{Context, Error, Result};
