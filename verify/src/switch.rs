//! Chooses the mutant at run time. This file is added to `xsync` in the temporary copy only.
//!
//! It uses `std` directly, so the checkers do not see it.

use std::collections::BTreeSet;
use std::io::Write;
use std::sync::atomic::Ordering;
use std::sync::{LazyLock, Mutex};
use std::{env, fs};

/// The mutant in force.
static CHOSEN: LazyLock<Option<u64>> = LazyLock::new(|| env::var("MUTANT").ok()?.parse().ok());

/// In an unmutated run, the file that lists the mutants whose code has run, and what it holds so far.
static REACHED: LazyLock<Option<Mutex<(fs::File, BTreeSet<u64>)>>> = LazyLock::new(|| {
    let file = fs::File::create(env::var_os("MUTANTS_REACHED")?).unwrap();
    Some(Mutex::new((file, BTreeSet::new())))
});

/// Whether the mutant `id` is in force.
pub fn on(id: u64) -> bool {
    if let Some(reached) = &*REACHED {
        let (file, seen) = &mut *reached.lock().unwrap();
        if seen.insert(id) {
            writeln!(file, "{id}").unwrap();
        }
    }
    *CHOSEN == Some(id)
}

/// `weak` if the mutant `id` is in force, and otherwise `shipped`.
pub fn pick(id: u64, weak: Ordering, shipped: Ordering) -> Ordering {
    if on(id) { weak } else { shipped }
}
