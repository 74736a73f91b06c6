//! `xstress lookup`: a file with a slow index, with and without a `LookupCache` in front.

mod file;

use std::path::PathBuf;
use std::time::Duration;

use xcache::LookupCache;
use xcache::lookup::Store;
use xhash::CuckooTable;
use xhash::cuckoo::Inserted;

use crate::measure::{Summary, interleave, key_of, run_for};
use crate::output::{Chart, Column, Output, Progress, Table, grouped};
use crate::{Context, Error, Result, args, row};
use file::{Known, Name, Reader, RecordFile};

type Cache = LookupCache<Box<[u8]>, u32>;

const MAX_RECORDS: usize = 100_000_000;

/// Measure LookupCache in front of a file of records with a slow index
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Names are drawn evenly from all the records, or from a set of absent names, and every answer is \
checked. The cache starts warm. A second table shows how far the cuckoo table fills.

Example:
  xstress lookup --records 100000 --chains 509 --threads 1,4")]
pub struct Args {
    /// Records in the file, of 64 bytes each
    #[arg(long, value_name = "N", default_value = "1700000", value_parser = record_count)]
    records: u32,
    /// Chains in the file's own index
    #[arg(long, value_name = "N", default_value = "8191", value_parser = record_count)]
    chains: u32,
    /// Distinct absent names that are asked for
    #[arg(long, value_name = "N", default_value = "100000", value_parser = record_count)]
    absent: u32,
    /// Give each partition of the cache 2^N buckets [default: room for all records]
    #[arg(long, value_name = "N")]
    bits: Option<u32>,
    /// Slots in each bucket of the cache
    #[arg(long, value_name = "N", default_value = "4")]
    slots: usize,
    /// Entries in the negative cache, or 0 for none [default: room for all absent names]
    #[arg(long, value_name = "N")]
    negative: Option<usize>,
    /// Thread counts
    #[arg(long, value_name = "N,..", default_value = "1,2")]
    #[arg(value_delimiter = ',', value_parser = args::threads)]
    threads: Vec<usize>,
    /// Seconds for each row, divided among its rounds
    #[arg(long, value_name = "S", default_value = "1", value_parser = args::seconds)]
    seconds: Duration,
    /// Interleaved rounds, of which the median is shown
    #[arg(long, value_name = "N", default_value = "5", value_parser = args::rounds)]
    rounds: usize,
    /// The folder for the temporary file [default: the system's]
    #[arg(long, value_name = "PATH")]
    dir: Option<PathBuf>,
}

fn record_count(text: &str) -> Result<u32, String> {
    args::count(text, MAX_RECORDS).map(|count| count as u32)
}

/// One row of the comparison.
#[derive(Clone, Copy)]
struct Case {
    present: bool,
    threads: usize,
    cached: bool,
}

/// One round of one case.
struct Sample {
    mops: f64,
    reads_per_lookup: f64,
}

pub fn run(args: Args, out: &mut Output) -> Result<()> {
    let builder = Cache::builder(args.records as usize)
        .slots(args.slots)
        .negative(args.negative.unwrap_or(args.absent as usize));
    let cache = match args.bits {
        Some(bits) => builder.bits(bits).build(),
        None => builder.build(),
    };
    let cache = cache.map_err(|error| Error::Usage(format!("cannot build the cache: {error}")))?;
    out.emit("lookup", compare(&args, &cache)?)?;
    drop(cache);
    out.emit("lookup-fill", fill(args.records as usize)?)
}

fn compare(args: &Args, cache: &Cache) -> Result<Table> {
    let mut cases = Vec::new();
    for present in [true, false] {
        for &threads in &args.threads {
            cases.extend([false, true].map(|cached| Case {
                present,
                threads,
                cached,
            }));
        }
    }
    let progress = Progress::new("writing the file", (cases.len() * args.rounds) as u64);
    let dir = args.dir.clone().unwrap_or_else(std::env::temp_dir);
    let file = RecordFile::create(&dir, args.records, args.chains).context(format_args!(
        "cannot write the records in {}",
        dir.display()
    ))?;

    progress.label("warming the cache");
    for number in 1..=args.records + args.absent {
        let known = Known((number <= args.records).then_some(number));
        let Ok(_) = cache.get(&known, Name::of(number).as_bytes());
    }

    progress.label("looking up");
    let mut streams = 0..;
    let samples = interleave(cases.len(), args.rounds, |index| {
        progress.advance(1);
        measure(args, &file, cache, cases[index], &mut streams)
    })?;
    Ok(report(args, &cases, &samples))
}

/// One thread's part in a round.
struct Worker<'a> {
    reader: Reader<'a>,
    /// Hashed to choose the next name.
    position: u64,
    failure: Option<Error>,
}

impl Worker<'_> {
    fn look_up(&mut self, args: &Args, cache: &Cache, case: Case) -> Result<()> {
        self.position += 1;
        let below = |count: u32| (((key_of(self.position) >> 32) * u64::from(count)) >> 32) as u32;
        let number = if case.present {
            1 + below(args.records)
        } else {
            1 + args.records + below(args.absent)
        };
        let name = Name::of(number);
        let found = if case.cached {
            cache.get(&self.reader, name.as_bytes())
        } else {
            let found = self.reader.search(name.as_bytes());
            found.map(|found| found.map(|(_, record)| record))
        };
        let found = found.context("cannot read the records")?;
        let found = found.map(|record| record.number());
        let expected = case.present.then_some(number);
        if found != expected {
            return Err(Error::Failed(format!(
                "the lookup of name {number} gave record {found:?}, not {expected:?}"
            )));
        }
        Ok(())
    }
}

/// Each thread takes a stream of its own, so that no round repeats names that are still in the
/// processor's caches.
fn measure(
    args: &Args,
    file: &RecordFile,
    cache: &Cache,
    case: Case,
    streams: &mut impl Iterator<Item = u64>,
) -> Result<Sample> {
    let worker = |(thread, stream): (usize, u64)| Worker {
        reader: file.reader(thread),
        position: stream << 40,
        failure: None,
    };
    let mut workers: Vec<_> = (0..case.threads).zip(streams).map(worker).collect();
    let run = run_for(&mut workers, args.seconds / args.rounds as u32, |worker| {
        worker.failure = worker.look_up(args, cache, case).err();
        u64::from(worker.failure.is_none())
    })?;
    let mut reads = 0;
    for worker in workers {
        worker.failure.map_or(Ok(()), Err)?;
        reads += worker.reader.reads.get();
    }
    Ok(Sample {
        mops: run.mops(),
        reads_per_lookup: reads as f64 / run.total_ops as f64,
    })
}

fn report(args: &Args, cases: &[Case], samples: &[Vec<Sample>]) -> Table {
    let title = format!(
        "Lookups by name in {} records behind {} chains",
        grouped(args.records),
        grouped(args.chains)
    );
    let mut table = Table::new(
        title,
        [
            Column::text("workload"),
            Column::int("threads"),
            Column::text("subject"),
            Column::per_second("lookups/s"),
            Column::percent("spread", 0),
            Column::float("reads_per_lookup", 1).heading("reads a lookup"),
            Column::float("vs_store", 1).heading("times the store"),
        ],
    );
    let speed = |index: usize| Summary::of(samples[index].iter().map(|it| it.mops));
    for (index, case) in cases.iter().enumerate() {
        // A cached case follows its uncached one.
        let uncached = speed(index - usize::from(case.cached));
        table.push(row![
            if case.present { "present" } else { "absent" },
            case.threads,
            if case.cached { "cache" } else { "store" },
            speed(index).median,
            speed(index).spread(),
            Summary::of(samples[index].iter().map(|it| it.reads_per_lookup)).median,
            speed(index).median / uncached.median,
        ]);
    }
    table.note("The file was just written, so reads come from the page cache if it fits there.");
    let chart = Chart::bars("Lookups a second", "threads", &["mops"]);
    table.chart(chart.by("subject").per("workload").log_y());
    table
}

/// Fills a cuckoo table of each bucket size until it first drops an entry.
fn fill(entries: usize) -> Result<Table> {
    let mut table = Table::new(
        "How far the cuckoo table fills before it drops an entry",
        [
            Column::int("slots"),
            Column::int("capacity"),
            Column::percent("fill", 1),
            Column::float("moves_per_insert", 2).heading("moves an insert"),
        ],
    );
    let sizes = [1, 2, 4, 8];
    let progress = Progress::new("filling", sizes.len() as u64);
    for slots in sizes {
        let bits = entries.div_ceil(2 * slots).next_power_of_two().ilog2();
        let builder = CuckooTable::<u32, ()>::builder(0).bits(bits).slots(slots);
        let cuckoo = builder.build().map_err(Error::other)?;
        let stored = (0..).take_while(|&key| cuckoo.insert(key, ()) == Inserted::Stored);
        let stored = stored.count() as f64;
        let stats = cuckoo.stats();
        table.push(row![
            slots,
            stats.capacity,
            stored / stats.capacity as f64,
            stats.displacements as f64 / stored,
        ]);
        progress.advance(1);
    }
    Ok(table)
}
