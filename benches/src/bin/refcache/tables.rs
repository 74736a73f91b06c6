//! The command line, and the tables of throughput.

use benches::{Contender, Options, compare, look_aside, rivals};
use xcache::RefCache;
use xcache::refcache::policy::{self, Policy};
use xstress::Result;
use xstress::measure::Workload;
use xstress::output::print;

use crate::work;

/// Measures RefCache beside its rivals
#[derive(Debug, clap::Parser)]
pub struct Args {
    /// The table to print
    #[arg(value_enum, default_value = "rivals")]
    table: Choice,
    #[command(flatten)]
    options: Options,
    /// What the `work` table runs under valgrind: a policy's number, the entries, the requests
    #[arg(long, hide = true, num_args = 3)]
    replay: Vec<u64>,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Choice {
    /// CLOCK, FIFO and LRU beside foyer-memory, quick_cache and lru
    Rivals,
    /// The nine policies beside one another
    Policies,
    /// Instructions for each request, at two sizes; needs valgrind
    Work,
}

fn ours<P: Policy + Default>(name: &'static str) -> Contender<u64> {
    with_policy(name, || Box::new(P::default()))
}

fn with_policy(name: &'static str, policy: fn() -> Box<dyn Policy>) -> Contender<u64> {
    Contender::new(name, move |capacity| {
        let cache = RefCache::builder(capacity).policy(policy()).build();
        look_aside(
            cache.expect("the workloads' caches fit in memory"),
            |cache, key: &u64| cache.get(key).map(|entry| *entry),
            |cache, key, value| drop(cache.insert(key, value)),
        )
    })
}

fn policies() -> Vec<Contender<u64>> {
    vec![
        ours::<policy::Clock>("CLOCK"),
        ours::<policy::Fifo>("FIFO"),
        ours::<policy::Lru>("LRU"),
        ours::<policy::Lfu>("LFU"),
        ours::<policy::Sieve>("SIEVE"),
        ours::<policy::S3Fifo>("S3-FIFO"),
        ours::<policy::AdaptiveReplacement>("ARC"),
        ours::<policy::TwoQ>("2Q"),
        ours::<policy::Mq>("MQ"),
    ]
}

fn rivals() -> Vec<Contender<u64>> {
    let mut all = policies();
    all.truncate(3);
    all.extend([
        rivals::foyer("foyer FIFO", foyer_memory::FifoConfig::default()),
        rivals::foyer("foyer S3-FIFO", foyer_memory::S3FifoConfig::default()),
        rivals::foyer("foyer SIEVE", foyer_memory::SieveConfig),
        rivals::foyer("foyer LRU", foyer_memory::LruConfig::default()),
        rivals::foyer("foyer LFU", foyer_memory::LfuConfig::default()),
        rivals::quick_cache(),
        rivals::lru(),
    ]);
    all
}

pub fn main(args: Args) -> Result<()> {
    if let [policy, entries, requests] = args.replay[..] {
        work::replay(&policies()[policy as usize], entries, requests);
        return Ok(());
    }
    let options = &args.options;
    let (title, contenders, workloads) = match args.table {
        Choice::Rivals => ("RefCache and its rivals", rivals(), &Workload::ALL[..]),
        Choice::Policies => ("RefCache's policies", policies(), &[Workload::MIXED][..]),
        Choice::Work => return print(work::table(&policies(), options)?),
    };
    options.check_rivals(&contenders)?;
    let workloads = options.workloads_or(workloads);
    print(compare(title, &contenders, workloads, &[2], options)?)
}
