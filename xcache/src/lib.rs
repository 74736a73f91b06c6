// Examples run outside a model, where a checker's primitives would panic. This comes first, as it
// removes only the docs that follow it.
#![cfg(not(all(doctest, any(loom, shuttle))))]
#![doc = include_str!("../README.md")]

pub mod cache;
pub mod lookup;
pub mod refcache;

pub use cache::Cache;
pub use lookup::LookupCache;
pub use refcache::RefCache;
pub use xhash::{DefaultHashBuilder, Equivalent};
