//! `Cache` through its public API.
#![cfg(not(any(loom, shuttle)))]

#[path = "../common/allocator.rs"]
mod allocator;
mod capacity;
mod expiry;
mod hostile;
mod listener;
mod loaders;
mod memory;
mod model;
mod policy;
mod scans;
#[cfg(feature = "serde")]
mod snapshot;
mod support;
