//! The `xstress` command.
#![forbid(unsafe_code)]

#[cfg(not(any(loom, shuttle)))]
fn main() -> std::process::ExitCode {
    xstress::cli::main()
}

#[cfg(any(loom, shuttle))]
fn main() {}
