//! The table of a replay's results.

use super::caches::Setup;
use super::policy::Policy;
use super::{Args, Pair, Trial};
use crate::output::{Chart, Column, Table};
use crate::row;

pub(super) fn table(args: &Args, setup: &Setup, trial: &Trial) -> Table {
    let (by_bytes, crew) = (setup.by_bytes, setup.crew);
    let unit = if by_bytes { "bytes" } else { "objects" };
    let of_bytes = |column: Column| if by_bytes { column } else { column.hidden() };
    let columns = [
        Column::text("trace").hidden(),
        Column::text("policy"),
        if by_bytes {
            Column::bytes("capacity")
        } else {
            Column::int("capacity")
        },
        Column::text("unit").hidden(),
        Column::int("threads"),
        Column::int("requests"),
        Column::int("misses"),
        Column::bytes("missed_bytes").hidden(),
        Column::percent("miss_ratio", 2),
        of_bytes(Column::percent("byte_miss_ratio", 2)),
        Column::mops(),
    ];
    let trace = args.trace_name();
    let mut table = Table::new(
        format!("Replay of {trace}, with capacities in {unit}"),
        columns,
    );
    for &Pair {
        policy,
        capacity,
        outcome,
        ..
    } in &trial.pairs
    {
        let tally = outcome.tally;
        table.push(row![
            &*args.trace.to_string_lossy(),
            policy.to_string(),
            capacity,
            unit,
            if policy == Policy::Belady {
                1
            } else {
                crew.threads
            },
            tally.requests,
            tally.misses,
            tally.missed_bytes,
            tally.misses as f64 / tally.requests as f64,
            tally.missed_bytes as f64 / tally.bytes as f64,
            outcome.run.mops(),
        ]);
    }

    if crew.threads > 1 {
        table.note(match crew.shared_keys {
            true => "The trace was dealt out among the threads, which share keys.",
            false => {
                "Each thread replayed the whole trace under ids of its own, in one shared cache."
            }
        });
    }
    if trial.pairs.iter().any(|pair| pair.policy == Policy::Belady) {
        table.note(match by_bytes {
            true => "Belady knows the future and is no real cache. With sizes it is a guide, not an optimum.",
            false => "Belady knows the future and is no real cache: it is the bound for those that admit every object.",
        });
    }

    let one_size = trial
        .pairs
        .iter()
        .all(|pair| pair.capacity == trial.pairs[0].capacity);
    let chart = |what: &str, figure| match one_size {
        true => Chart::bars(format!("{what} by policy"), "policy", &[figure]),
        false => Chart::lines(format!("{what} by cache size"), "capacity", &[figure])
            .by("policy")
            .bound("Belady"),
    };
    table.chart(chart("Miss ratio", "miss_ratio"));
    if by_bytes {
        table.chart(chart("Byte miss ratio", "byte_miss_ratio"));
    }
    table
}
