//! `cargo mutate`: see the README beside this package.

#[cfg(not(any(loom, shuttle)))]
fn main() -> anyhow::Result<()> {
    xcache_verify::main()
}

#[cfg(any(loom, shuttle))]
fn main() {}
