//! `RefCache` beside its rivals, and its policies beside one another.
#![forbid(unsafe_code)]

#[cfg(not(any(loom, shuttle)))]
mod tables;
#[cfg(not(any(loom, shuttle)))]
mod work;

#[cfg(not(any(loom, shuttle)))]
fn main() -> std::process::ExitCode {
    benches::run(tables::main)
}

#[cfg(any(loom, shuttle))]
fn main() {}
