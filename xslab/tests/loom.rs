//! The one place where a relaxed count decides something: a slab with no live items is freed
//! without being written, and without a look at the index.
#![cfg(loom)]

#[path = "slab/ram.rs"]
mod ram;

use std::sync::Arc;

use xslab::DrainMode;
use xslab::testing::{drain_all, validate};

#[test]
fn a_drain_never_takes_a_live_slab_for_dead() {
    xsync::model::check(|| {
        let choose = |b: xslab::Builder| b.chunk_sizes([2048]).drain(DrainMode::Blocking);
        let cache = Arc::new(ram::Ram::new(2).cache(2, choose));
        cache.insert("k", "old").unwrap();
        let other = cache.clone();
        let drainer = xsync::thread::spawn(move || drain_all(&other));
        cache.insert("k", "new").unwrap();
        drainer.join().unwrap();
        assert_eq!(cache.get("k").unwrap(), Some("new".into()));
        validate(&cache);
    });
}
