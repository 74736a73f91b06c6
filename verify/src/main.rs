//! `cargo mutate`: see the README beside this package.
#![forbid(unsafe_code)]

#[cfg(not(any(loom, shuttle)))]
fn main() -> anyhow::Result<()> {
    xcache_verify::main()
}

#[cfg(any(loom, shuttle))]
fn main() {}
