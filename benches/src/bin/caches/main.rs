//! `Cache` beside its rivals.
#![forbid(unsafe_code)]

#[cfg(not(any(loom, shuttle)))]
mod features;
#[cfg(not(any(loom, shuttle)))]
mod memory;
#[cfg(not(any(loom, shuttle)))]
mod tables;

#[cfg(not(any(loom, shuttle)))]
fn main() -> std::process::ExitCode {
    benches::run(tables::main)
}

#[cfg(any(loom, shuttle))]
fn main() {}
