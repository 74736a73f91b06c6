//! `RefCache` through its public API.

#![cfg(not(any(loom, shuttle)))]

mod advisers;
#[path = "../common/allocator.rs"]
mod allocator;
mod faults;
mod life;
mod memory;
mod policies;
mod support;
mod threads;
