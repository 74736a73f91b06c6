//! The table of a replay's results.

use super::caches::Setup;
use super::policy::Policy;
use super::{Args, Pair, Trial};
use crate::args::distinct;
use crate::output::{Chart, Column, Table};
use crate::row;

pub(super) fn table(args: &Args, setup: &Setup, trial: &Trial) -> Table {
    let by_bytes = setup.by_bytes;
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
        // For charts: Belady is no cache, so its speed is left out.
        Column::float("speed", 2)
            .heading("Mops/s")
            .hidden()
            .for_people(),
    ];
    let trace = args.trace_name();
    let mut table = Table::new(
        format!("Replay of {trace}, with capacities in {unit}"),
        columns,
    );
    for &Pair {
        policy,
        capacity,
        crew,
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
            crew.threads,
            tally.requests,
            tally.misses,
            tally.missed_bytes,
            tally.misses as f64 / tally.requests as f64,
            tally.missed_bytes as f64 / tally.bytes as f64,
            outcome.run.mops(),
            (policy != Policy::Belady).then(|| outcome.run.mops()),
        ]);
    }

    if trial.pairs.iter().any(|pair| pair.crew.threads > 1) {
        table.note(match args.shared_keys {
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

    let all_missed = |pair: &Pair| pair.outcome.tally.misses == pair.outcome.tally.requests;
    if trial.pairs.iter().all(all_missed) {
        table.note(
            "Every request missed. If that is a surprise, check the sizes and the id column.",
        );
    }

    let swept = distinct(&args.num_thread).len() > 1;
    let one_size = trial
        .pairs
        .iter()
        .all(|pair| pair.capacity == trial.pairs[0].capacity);
    let chart = |what: &str, figure| match (one_size, swept) {
        (true, false) => Chart::bars(format!("{what} by policy"), "policy", &[figure]),
        (true, true) => Chart::bars(format!("{what} by policy"), "policy", &[figure]).by("threads"),
        (false, _) => {
            let chart = Chart::lines(format!("{what} by cache size"), "capacity", &[figure]);
            let chart = chart.by("policy").bound("Belady");
            if swept { chart.per("threads") } else { chart }
        }
    };
    table.chart(chart("Miss ratio", "miss_ratio"));
    if by_bytes {
        table.chart(chart("Byte miss ratio", "byte_miss_ratio"));
    }
    let speed = match swept {
        true => Chart::lines("Throughput by threads", "threads", &["speed"])
            .by("policy")
            .per("capacity"),
        false => chart("Throughput", "speed"),
    };
    table.chart(speed);
    table
}
