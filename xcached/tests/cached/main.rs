//! The cache, its backends and its server, through their public faces.
#![cfg(not(any(loom, shuttle)))]

#[path = "../common/mod.rs"]
mod common;

mod backends;
mod client;
mod flows;
mod leases;
mod library;
#[cfg(all(unix, feature = "server"))]
mod operator;
mod protocol;
mod regressions;
#[cfg(all(unix, feature = "server"))]
mod server;
#[cfg(all(unix, feature = "server"))]
mod site;
mod stored;

use std::time::{Duration, Instant};

/// Waits for another thread or process to make `condition` true.
#[track_caller]
fn eventually(mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(
            start.elapsed() < Duration::from_secs(120),
            "it never happened"
        );
        std::thread::sleep(Duration::from_millis(2));
    }
}
