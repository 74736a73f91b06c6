//! The command line, and what each table measures.

use benches::{Contender, Key, Options, Requests, Runner, compare, ours, rivals};
use clap::{Parser, ValueEnum};
use xstress::measure::{Latency, Summary, Workload, interleave};
use xstress::output::{Column, Table, print};
use xstress::{Error, Result, row};

use crate::{features, memory};

/// Measures caches side by side. A request looks a key up and inserts it on a miss.
#[derive(Debug, Parser)]
pub struct Args {
    /// The tables to print
    #[arg(value_delimiter = ',', default_value = "pairs,memory")]
    tables: Vec<Kind>,
    /// Print every table
    #[arg(long, conflicts_with = "tables")]
    all: bool,
    #[command(flatten)]
    options: Options,
    /// Also write the tables, with charts, as a web page
    #[cfg(feature = "report")]
    #[arg(long, value_name = "FILE.html")]
    report: Option<std::path::PathBuf>,
    /// Be the child process of the memory table.
    #[arg(long, hide = true)]
    fill: Option<String>,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Kind {
    /// u64 keys and values, on 1, 2 and 16 threads
    Pairs,
    /// Resident bytes an entry
    Memory,
    /// String keys and Arc values
    Strings,
    /// p50, p99 and p99.9 of a request, on 2 and 16 threads
    Latency,
    /// All threads on one key
    OneKey,
    /// With a time to live, which no entry reaches
    Expiry,
    /// With weights from 1 to 8
    Weights,
    /// get_or_insert_with beside get and insert
    Loaders,
}

pub fn main(args: Args) -> Result<()> {
    let plain = everyone::<u64>();
    if let Some(name) = args.fill {
        let contender = plain.iter().find(|contender| contender.name == name);
        return memory::fill(contender.ok_or(Error::Usage(format!("no cache is called {name}")))?);
    }
    args.options.check_rivals(&plain)?;
    let kinds = if args.all {
        Kind::value_variants()
    } else {
        &args.tables
    };
    #[cfg(feature = "report")]
    let report = args.report.map(xstress::output::Report::new).transpose()?;
    let mut tables = Vec::new();
    for kind in kinds {
        let table = table(*kind, &plain, &args.options)?;
        print(format_args!("{table}\n"))?;
        tables.push(table);
    }
    #[cfg(feature = "report")]
    if let Some(report) = report {
        report.write(&tables)?;
    }
    Ok(())
}

fn everyone<K: Key>() -> Vec<Contender<K>> {
    [ours::cache()].into_iter().chain(rivals::all()).collect()
}

fn table(kind: Kind, plain: &[Contender<u64>], options: &Options) -> Result<Table> {
    let all = options.workloads_or(&Workload::ALL);
    match kind {
        Kind::Pairs => compare("u64 keys and values", plain, all, &[1, 2, 16], options),
        Kind::Memory => memory::table(&options.select(plain)),
        Kind::Strings => {
            let contenders = everyone::<String>();
            compare(
                "String keys and Arc values",
                &contenders,
                all,
                &[2],
                options,
            )
        }
        Kind::Expiry => compare("Expiry", &features::expiry(), all, &[2], options),
        Kind::Weights => compare("Weights", &features::weights(), all, &[2], options),
        Kind::Loaders => compare(
            "get_or_insert_with",
            &features::loaders(),
            all,
            &[2],
            options,
        ),
        Kind::Latency => latency(&options.select(plain), options),
        Kind::OneKey => {
            let one_key = Workload {
                name: "one key",
                keys: 1,
                ..Workload::HOT
            };
            compare(
                "All threads on one key",
                plain,
                &[one_key],
                &[1, 2, 16],
                options,
            )
        }
    }
}

fn latency(contenders: &[&Contender<u64>], options: &Options) -> Result<Table> {
    const PERCENTILES: [(&str, f64); 3] = [("p50", 50.0), ("p99", 99.0), ("p99.9", 99.9)];
    let timing = &options.timing;
    let labels = [
        Column::text("workload"),
        Column::int("threads"),
        Column::text("cache"),
    ];
    let columns = labels
        .into_iter()
        .chain(PERCENTILES.map(|(key, _)| Column::int(key)));
    let mut table = Table::new("Latency of a request in nanoseconds", columns);
    for workload in options.workloads_or(&[Workload::HOT, Workload::MIXED, Workload::CHURN]) {
        let requests = Requests::new(workload)?;
        let runners: Vec<_> = contenders
            .iter()
            .map(|it| Runner::new(it, &requests))
            .collect();
        for &threads in timing.threads_or(&[2, 16]) {
            let rounds = interleave(runners.len(), timing.rounds, |at| {
                runners[at].latency(threads, timing.seconds)
            })?;
            for (contender, rounds) in contenders.iter().zip(rounds) {
                let [p50, p99, p999] = PERCENTILES.map(|(_, percentile)| {
                    Summary::of(rounds.iter().map(|it| it.nanos(percentile) as f64)).median
                });
                table.push(row![workload.name, threads, contender.name, p50, p99, p999]);
            }
        }
    }
    let mut clock = Latency::new();
    (0..10_000).for_each(|_| clock.time(|| ()));
    table.note(format!(
        "Median of {} interleaved rounds. Each figure includes {} ns for reading the clock.",
        timing.rounds,
        clock.nanos(50.0)
    ));
    Ok(table)
}
