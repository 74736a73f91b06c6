//! The library and the server, through their public faces.
#![cfg(not(any(loom, shuttle)))]

mod api;
#[cfg(all(feature = "server", unix))]
mod binary;
#[cfg(all(feature = "server", unix))]
mod client;
mod device;
mod faults;
mod protocol;
mod ram;
mod random;
#[cfg(all(feature = "server", unix))]
mod server;
mod slabs;

use xslab::{Builder, DrainMode, SlabCache};

fn key(number: usize) -> String {
    format!("key{number}")
}

/// `len` bytes that no other number gives.
fn value(number: usize, len: usize) -> Vec<u8> {
    let mut bytes = format!("<{number}>").repeat(len.div_ceil(3)).into_bytes();
    bytes.truncate(len);
    bytes
}

/// One class of four items a slab, and no threads, so that every move can be foreseen.
fn by_fours(builder: Builder) -> Builder {
    builder.chunk_sizes([1024]).drain(DrainMode::Blocking)
}

fn fill(cache: &SlabCache, numbers: std::ops::Range<usize>) {
    numbers.for_each(|n| cache.insert(key(n), value(n, 900)).unwrap());
}

/// Those of `numbers` that are still there, each with the value that [`fill`] gave it.
fn present(cache: &SlabCache, numbers: std::ops::Range<usize>) -> Vec<usize> {
    let found = |&n: &usize| {
        let got = cache.get(key(n)).unwrap();
        got.inspect(|got| assert!(*got == value(n, 900), "wrong value for key {n}"))
            .is_some()
    };
    numbers.filter(found).collect()
}
