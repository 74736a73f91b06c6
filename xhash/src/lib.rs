// Examples run outside a model, where a checker's primitives would panic. This comes first, as it
// removes only the docs that follow it.
#![cfg(not(all(doctest, any(loom, shuttle))))]
#![doc = include_str!("../README.md")]

pub mod cuckoo;
mod hasher;
mod op;
#[doc(hidden)]
pub mod raw;
pub mod table;

pub use cuckoo::CuckooTable;
pub use equivalent::Equivalent;
pub use hasher::{DefaultHashBuilder, DefaultHasher};
pub use op::Op;
pub use table::Table;
