//! `xstress slab`: the drain modes of `xslab`, and its eviction and promotion choices.

mod workload;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use xslab::{DrainMode, Eviction, SlabCache};

use self::workload::{Client, Data};
use crate::measure::{Latency, Summary, interleave, run_for, run_to_end};
use crate::output::{Chart, Column, Output, PERCENTILES, Progress, Table};
use crate::{Context, Error, Result, args, row};

/// Compare xslab's drain modes, and its eviction and promotion choices
#[derive(Debug, clap::Args)]
#[command(after_help = "\
The workload is skewed, and its popular keys shift. The device is a temporary file of up to 12 \
times --memory. The drains are timed; eviction and promotion are compared by counts, in one run.

Example:
  xstress slab --only drains --memory 64M --dir /mnt/flash")]
pub struct Args {
    /// Run only one of the two comparisons
    #[arg(long, value_name = "PART", value_enum)]
    only: Option<Part>,
    /// The folder for the temporary file, on the disk to measure [default: the system's]
    #[arg(long, value_name = "PATH")]
    dir: Option<PathBuf>,
    /// The size of a slab: a multiple of 4K
    #[arg(long, value_name = "SIZE", default_value = "1M")]
    #[arg(value_parser = |text: &str| args::bytes(text, "4K", "512M"))]
    slab_size: usize,
    /// Memory for slabs
    #[arg(long, value_name = "SIZE", default_value = "16M")]
    #[arg(value_parser = |text: &str| args::bytes(text, "2M", "64G"))]
    memory: usize,
    /// The size of a value
    #[arg(long, value_name = "SIZE", default_value = "4000")]
    #[arg(value_parser = |text: &str| args::bytes(text, "64", "500000"))]
    item_size: usize,
    /// The Zipf exponent of the keys' popularity, from 0 (uniform) to 10
    #[arg(long, value_name = "X", default_value = "0.99", value_parser = args::skew)]
    skew: f64,
    /// Thread counts
    #[arg(long, value_name = "N,..", default_value = "2")]
    #[arg(value_delimiter = ',', value_parser = args::threads)]
    threads: Vec<usize>,
    /// Seconds for each row of the drains, divided among its rounds
    #[arg(long, value_name = "S", default_value = "2.5", value_parser = args::seconds)]
    seconds: Duration,
    /// Interleaved rounds of the drains, of which the median is shown
    #[arg(long, value_name = "N", default_value = "5", value_parser = args::rounds)]
    rounds: usize,
    /// Requests for each eviction and promotion choice [default: 8 for each key]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(100..))]
    requests: Option<u64>,
    /// Compare the drains through the page cache, instead of with direct I/O
    #[arg(long)]
    buffered: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
enum Part {
    Drains,
    Policies,
}

pub fn run(args: Args, out: &mut Output) -> Result<()> {
    for &threads in &args.threads {
        if args.only != Some(Part::Policies) {
            out.emit("slab-drains", drains(&args, threads)?)?;
        }
        if args.only != Some(Part::Drains) {
            out.emit("slab-policies", policies(&args, threads)?)?;
        }
    }
    Ok(())
}

impl Args {
    /// A cache on a device of `multiple` times the memory, filled with as much of `data` as fits.
    fn filled_cache(
        &self,
        multiple: usize,
        data: &Data,
        choose: impl FnOnce(xslab::Builder) -> xslab::Builder,
    ) -> Result<SlabCache> {
        let dir = self.dir.clone().unwrap_or_else(std::env::temp_dir);
        let path = tempfile::Builder::new()
            .prefix("xstress-slab-")
            .tempfile_in(&dir)
            .context(format_args!("cannot create a file in {}", dir.display()))?
            .into_temp_path();
        let device = multiple * self.memory;
        let items = (device + self.memory) / self.item_size;
        let builder = SlabCache::builder(&*path)
            .device_size(device as u64 + 4096)
            .memory(self.memory)
            .index_memory(2 * 48 * items)
            .slab_size(self.slab_size)
            .seed(1);
        let cache = choose(builder).build().map_err(Error::other)?;
        // The open file needs no name, and so leaves nothing behind however we end.
        drop(path);
        data.fill(&cache, items as u64)?;
        xslab::testing::settle(&cache);
        Ok(cache)
    }

    fn data(&self, multiple: usize) -> Result<Data> {
        Data::new(
            (multiple * self.memory / self.item_size) as u64,
            self.item_size,
            self.skew,
        )
    }
}

struct Round {
    mops: f64,
    sets: Latency,
    stalls: u64,
}

fn drains(args: &Args, threads: usize) -> Result<Table> {
    const MODES: [(&str, DrainMode); 2] = [
        ("blocking", DrainMode::Blocking),
        ("async", DrainMode::Async),
    ];
    const LOADS: [(&str, u8); 3] = [("10% sets", 10), ("50% sets", 50), ("only sets", 100)];

    let [p50, p99, p999] = Column::percentiles().map(Column::in_micros);
    let mut table = Table::new(
        format!(
            "Drains: data 8x the memory of {} MiB, values of {} bytes",
            args.memory >> 20,
            args.item_size
        ),
        [
            Column::text("workload").hidden(),
            Column::text("label").heading("workload").for_people(),
            Column::text("drain"),
            Column::int("threads"),
            Column::per_second("requests/s"),
            Column::percent("spread", 0),
            p50.heading("set p50 µs"),
            p99,
            p999,
            Column::percent("stalled", 2).heading("sets stalled"),
        ],
    );
    let data = args.data(8)?;
    let progress = Progress::new("drains", (LOADS.len() * MODES.len() * args.rounds) as u64);
    let open = |&(_, drain): &(_, DrainMode)| {
        args.filled_cache(12, &data, |cache| {
            cache.drain(drain).direct_io(!args.buffered)
        })
    };
    let caches = MODES.iter().map(open).collect::<Result<Vec<_>>>()?;
    for (load, sets) in LOADS {
        let set_share = f64::from(sets) / 100.0;
        let clients = |_| data.clients(threads, set_share, data.keys(), u64::MAX);
        let mut clients: Vec<_> = MODES.iter().map(clients).collect();
        let rounds = interleave(MODES.len(), args.rounds, |mode| {
            let (cache, clients) = (&caches[mode], &mut clients[mode]);
            let before = cache.stats();
            let mut run = run_for(clients, args.seconds / args.rounds as u32, |client| {
                client.request(cache)
            })?;
            // Drains left over count in this mode's time, and must not run in the other's.
            let stopped = Instant::now();
            xslab::testing::settle(cache);
            run.elapsed += stopped.elapsed();
            progress.advance(1);
            Ok(Round {
                mops: run.mops(),
                sets: Client::collect(clients)?,
                stalls: cache.stats().write_stalls - before.write_stalls,
            })
        })?;
        let mut figures = Vec::new();
        for ((mode, _), rounds) in MODES.iter().zip(&rounds) {
            let of = |figure: &dyn Fn(&Round) -> f64| Summary::of(rounds.iter().map(figure));
            let speed = of(&|round| round.mops);
            let [p50, p99, p999] =
                [0, 1, 2].map(|at| of(&|round| round.sets.percentiles()[at] as f64).median as u64);
            let stalled =
                of(&|round| round.stalls as f64 / round.sets.count().max(1) as f64).median;
            table.push(row![
                format!("set{sets}"),
                load,
                *mode,
                threads,
                speed.median,
                speed.spread(),
                p50,
                p99,
                p999,
                stalled
            ]);
            figures.push((speed.median, p999 as f64));
        }
        // Neighbouring rounds meet the disk in much the same state.
        let pairs = rounds[0].iter().zip(&rounds[1]);
        let paired = Summary::of(pairs.map(|(blocking, ahead)| ahead.mops / blocking.mops));
        table.note(format!(
            "{load}: the p99.9 of a set with blocking drains is {:.1}x that with async ones, which \
             have {:.2}x the throughput ({:.2}x round by round).",
            figures[0].1 / figures[1].1,
            figures[1].0 / figures[0].0,
            paired.median,
        ));
    }
    table.note(
        "The other requests are gets, with a set after each miss. Only sets: as fast as they go.",
    );
    table.note(match caches[0].uses_direct_io() {
        true => "The device is a file, with direct I/O.",
        false => "The device is a file behind the page cache, so this says little about the disk.",
    });
    let chart = Chart::bars("Latency of a set", "drain", &PERCENTILES);
    table.chart(chart.per("label").log_y());
    Ok(table)
}

fn policies(args: &Args, threads: usize) -> Result<Table> {
    const EVICTIONS: [(&str, Eviction); 2] = [
        ("oldest", Eviction::Oldest),
        ("least-popular", Eviction::LeastPopular),
    ];
    const PHASES: u64 = 3;

    let mut table = Table::new(
        format!(
            "Eviction and promotion: data 32x and device 8x the memory of {} MiB",
            args.memory >> 20
        ),
        [
            Column::text("eviction"),
            Column::text("promotion"),
            Column::int("threads"),
            Column::int("requests"),
            Column::percent("miss_ratio", 2),
            Column::float("device_reads_per_hit", 3),
            Column::int("promoted_slabs"),
            Column::int("drained_slabs"),
        ],
    );
    let data = args.data(32)?;
    let requests = args.requests.unwrap_or(8 * data.keys());
    let progress = Progress::new("eviction and promotion", 4);
    for (name, eviction) in EVICTIONS {
        for promotion in [false, true] {
            // These figures are counts, so the page cache may as well speed the run up.
            let cache = args.filled_cache(8, &data, |cache| {
                cache
                    .eviction(eviction)
                    .promotion(promotion)
                    .direct_io(false)
            })?;
            let mut clients = data.clients(threads, 0.0, requests.div_ceil(PHASES), requests);
            let before = cache.stats();
            let run = run_to_end(&mut clients, |client| client.request(&cache))?;
            Client::collect(&mut clients)?;
            let after = cache.stats();
            let (hits, misses) = (after.hits - before.hits, after.misses - before.misses);
            table.push(row![
                name,
                promotion,
                threads,
                run.total_ops,
                misses as f64 / (hits + misses) as f64,
                (after.device_reads - before.device_reads) as f64 / hits as f64,
                after.promoted_slabs - before.promoted_slabs,
                after.drained_slabs - before.drained_slabs,
            ]);
            progress.advance(1);
        }
    }
    table.note(format!(
        "Gets, with a set after each miss; the popular keys change {} times. One run each; a \
         promotion reads a whole slab, and is not counted as a read.",
        PHASES - 1
    ));
    table.chart(Chart::bars("Miss ratio", "eviction", &["miss_ratio"]).by("promotion"));
    table.chart(
        Chart::bars("Device reads a hit", "eviction", &["device_reads_per_hit"]).by("promotion"),
    );
    Ok(table)
}
