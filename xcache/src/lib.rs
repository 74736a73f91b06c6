#![doc = include_str!("../README.md")]
// Examples run outside a model, where a checker's primitives would panic.
#![cfg(not(all(doctest, any(loom, shuttle))))]

pub mod cache;
pub mod lookup;
pub mod refcache;

pub use cache::Cache;
pub use lookup::LookupCache;
pub use refcache::RefCache;
pub use xhash::{DefaultHashBuilder, Equivalent};
