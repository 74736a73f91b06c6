//! Instructions for each request, counted by valgrind. Unlike time, they do not depend on how much
//! of the cache fits in the processor's own.

use std::process::Command;

use benches::{Contender, Options};
use xstress::measure::key_of;
use xstress::output::{Column, Table};
use xstress::{Context, Error, Result, row};

/// Counts each policy at 128K and at 1M entries, as the difference between a run with a request
/// for each entry and a run with none.
pub fn table(policies: &[Contender<u64>], options: &Options) -> Result<Table> {
    options.check_rivals(policies)?;
    let columns = [
        Column::text("policy"),
        Column::float("small", 1).heading("128K entries"),
        Column::float("large", 1).heading("1M entries"),
        Column::float("ratio", 3),
    ];
    let mut table = Table::new("Instructions for each request", columns);
    let selected = options.select(policies);
    for (number, policy) in policies.iter().enumerate() {
        if selected.iter().any(|it| it.name == policy.name) {
            let each = |entries: u64| -> Result<f64> {
                let added = count(number, entries, entries)? - count(number, entries, 0)?;
                Ok(added / entries as f64)
            };
            let (small, large) = (each(1 << 17)?, each(1 << 20)?);
            table.push(row![policy.name, small, large, large / small]);
        }
    }
    table.note("One thread, a warm cache, and uniform keys from twice its capacity.");
    Ok(table)
}

/// The instructions of one whole run of [`replay`].
fn count(policy: usize, entries: u64, requests: u64) -> Result<f64> {
    let run = Command::new("valgrind")
        .args([
            "--tool=cachegrind",
            "--cache-sim=no",
            "--cachegrind-out-file=/dev/null",
        ])
        .arg(std::env::current_exe().context("cannot find this program")?)
        .arg("--replay")
        .args([policy as u64, entries, requests].map(|number| number.to_string()))
        .output()
        .context("cannot start valgrind")?;
    let log = String::from_utf8_lossy(&run.stderr);
    let total = log.lines().find_map(|line| line.split_once("refs:"));
    let total = total.and_then(|(_, total)| total.trim().replace(',', "").parse().ok());
    let total = total.filter(|_| run.status.success());
    total.ok_or_else(|| Error::other(format!("valgrind gave no count:\n{log}")))
}

/// Fills a cache, warms it with as many requests again, and then serves `requests` more.
pub fn replay(policy: &Contender<u64>, entries: u64, requests: u64) {
    let cache = policy.build(entries as usize);
    let mut rng = fastrand::Rng::with_seed(1);
    let draws = (0..entries + requests).map(|_| rng.u64(..2 * entries));
    for id in (0..entries).chain(draws) {
        cache.serve(&[key_of(id)]);
    }
}
