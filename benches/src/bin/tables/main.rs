//! `xhash::Table` beside its rivals.
#![forbid(unsafe_code)]

#[cfg(not(any(loom, shuttle)))]
mod race;
#[cfg(not(any(loom, shuttle)))]
mod rivals;

#[cfg(not(any(loom, shuttle)))]
fn main() -> std::process::ExitCode {
    benches::run(race::main)
}

#[cfg(any(loom, shuttle))]
fn main() {}
