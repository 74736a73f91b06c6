//! Resident bytes an entry. Each cache is filled in a process of its own, where it cannot reuse
//! memory that another has freed.

use std::process::{Command, Stdio};

use benches::Contender;
use xstress::measure::key_of;
use xstress::output::{Column, Table, print};
use xstress::{Context, Error, Result, row};

const ENTRIES: u64 = 1_000_000;

/// Starts this program once for each contender, to run [`fill`].
pub fn table(contenders: &[&Contender<u64>]) -> Result<Table> {
    let columns = [
        Column::text("cache"),
        Column::int("entries").heading("entries held"),
        Column::bytes("resident"),
        Column::float("bytes_an_entry", 1),
    ];
    let mut table = Table::new(
        "Memory: a million u64 pairs in a cache of a million",
        columns,
    );
    let program = std::env::current_exe().context("cannot find this program")?;
    for contender in contenders {
        let child = Command::new(&program)
            .args(["--fill", contender.name])
            .stderr(Stdio::inherit())
            .output()
            .context("cannot start a child process")?;
        let answer = String::from_utf8_lossy(&child.stdout);
        let figures: Vec<u64> = answer.split(' ').flat_map(str::parse).collect();
        let [held, bytes] = figures[..] else {
            let (name, status) = (contender.name, child.status);
            return Err(Error::other(format!("cannot measure {name}: {status}")));
        };
        table.push(row![
            contender.name,
            held,
            bytes,
            bytes as f64 / held as f64
        ]);
    }
    table.note("The growth of the resident set, over the entries that the cache kept.");
    Ok(table)
}

/// Fills one cache, and prints the entries that it holds and the bytes that it took.
pub fn fill(contender: &Contender<u64>) -> Result<()> {
    let keys: Vec<u64> = (0..ENTRIES).map(key_of).collect();
    let before = resident()?;
    let cache = contender.build(keys.len());
    cache.serve(&keys);
    let bytes = resident()?.saturating_sub(before);
    let held = keys.iter().filter(|key| cache.holds(key)).count();
    print(format_args!("{held} {bytes}"))
}

fn resident() -> Result<usize> {
    let stats = memory_stats::memory_stats().map(|stats| stats.physical_mem);
    stats.ok_or_else(|| Error::other("this system does not report resident memory"))
}
