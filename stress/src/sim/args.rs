//! The arguments of `xstress sim`, which are those of libCacheSim's `cachesim`.

use std::borrow::Cow;
use std::path::PathBuf;

use clap::builder::BoolishValueParser;

use super::policy::Policies;
use super::sizes::Sizes;
use crate::Error;
use crate::trace::{Format, Params};

const NO_EFFECT: &str = "Options of cachesim that have no effect here";

/// Replay a trace through caches, and report their misses and throughput
#[derive(Debug, clap::Args)]
#[command(after_help = "\
The keys of -t: obj-id-col, obj-size-col, time-col and cnt-col name a column by its header, or by \
its number from 1. has-header, delimiter, obj-id-is-num, encoding, date-order, time-unit and ragged \
settle what cannot be detected.

Examples:
  xstress sim keys.txt auto default,lru,belady 1000,0.1
  xstress sim log.csv.gz csv all 64MiB,1.5GiB -t \"obj-id-col=url,obj-size-col=bytes\"
  xstress sim disk.vscsi vscsi default 4897 --ignore-obj-size 1 --num-thread 1,2,4")]
pub struct Args {
    /// The trace, or - for standard input; gzip, xz and zstd are undone
    pub(super) trace: PathBuf,
    /// auto, txt, csv, twitter, lis, vscsi, oracleGeneral, lcs or twr
    #[arg(value_name = "TYPE")]
    pub(super) format: Format,
    /// default, fifo, lru, clock, sieve, lfu, s3fifo, arc, twoq, mq, belady, or all
    #[arg(value_name = "POLICY[,..]")]
    pub(super) policies: Policies,
    /// Bytes or objects (4096, 64mb, 1.5GiB), a share of the working set (0.1, 10%), or auto
    #[arg(value_name = "SIZE[,..]", allow_negative_numbers = true)]
    pub(super) sizes: Sizes,

    /// How to read a text trace, as in "obj-id-col=5,obj-size-col=size,time-col=2"
    #[arg(short = 't', long, value_name = "KEY=VALUE,..")]
    trace_type_params: Vec<String>,
    /// Stop after this many requests; 0 or -1 means all
    #[arg(short = 'n', long, value_name = "N", allow_negative_numbers = true)]
    pub(super) num_req: Option<i64>,
    /// Keep this share of the ids, chosen by hash
    #[arg(short = 's', long, value_name = "SHARE", default_value = "1", value_parser = share)]
    pub(super) sample_ratio: f64,
    /// Count objects and not bytes
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "1")]
    #[arg(value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    pub(super) ignore_obj_size: Option<bool>,
    /// Do not count the requests up to this many seconds after the first
    #[arg(long, value_name = "S", allow_negative_numbers = true)]
    pub(super) warmup_sec: Option<i64>,

    /// Threads on each cache; 0 or -1 means one a core. Each replays the whole trace under ids of
    /// its own
    #[arg(
        long,
        visible_alias = "threads",
        value_name = "N,..",
        default_value = "1"
    )]
    #[arg(value_parser = threads, value_delimiter = ',', allow_negative_numbers = true)]
    pub(super) num_thread: Vec<usize>,
    /// Deal the trace out among the threads instead, so that they share keys
    #[arg(long)]
    pub(super) shared_keys: bool,

    /// Settings of S3FIFO, TwoQ and MQ, as in "small-size-ratio=0.2"
    #[arg(short = 'e', long, value_name = "KEY=VALUE,..")]
    pub(super) eviction_params: Option<String>,
    /// An admission filter: bloom-filter, prob or size
    #[arg(short = 'a', long, value_name = "FILTER")]
    pub(super) admission: Option<String>,
    /// window=KEYS for bloom-filter, prob=SHARE for prob, size=BYTES for size
    #[arg(long, value_name = "KEY=VALUE")]
    pub(super) admission_params: Option<String>,
    /// A prefetcher: OBL, which reads one block ahead of a sequential run
    #[arg(short = 'p', long, value_name = "PREFETCHER")]
    pub(super) prefetch: Option<String>,
    /// block-size=BYTES, sequential-confidence-k=BLOCKS
    #[arg(long, value_name = "KEY=VALUE,..")]
    pub(super) prefetch_params: Option<String>,

    /// Redirect --csv or --json, or use --report
    #[arg(short = 'o', long, value_name = "FILE", help_heading = NO_EFFECT)]
    output: Option<PathBuf>,
    /// A terminal shows progress
    #[arg(long, value_name = "S", help_heading = NO_EFFECT, allow_negative_numbers = true)]
    report_interval: Option<i64>,
    /// An object weighs its size alone
    #[arg(long, value_name = "BOOL", help_heading = NO_EFFECT)]
    #[arg(value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    consider_obj_metadata: Option<bool>,
    /// Nothing expires in a replay
    #[arg(long, value_name = "BOOL", help_heading = NO_EFFECT)]
    #[arg(value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    use_ttl: Option<bool>,
    /// There is no log
    #[arg(short = 'v', long, value_name = "BOOL", help_heading = NO_EFFECT)]
    #[arg(num_args = 0..=1, default_missing_value = "1")]
    #[arg(value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    verbose: Option<bool>,
    /// Requests are not printed
    #[arg(long, value_name = "BOOL", help_heading = NO_EFFECT)]
    #[arg(value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    print_head_req: Option<bool>,
}

impl Args {
    /// How to read the trace: what every `-t` says.
    pub(super) fn params(&self) -> crate::Result<Params> {
        let params = self.trace_type_params.join(",").parse::<Params>();
        let params = params.map_err(|error| Error::Usage(error.to_string()))?;
        Ok(match self.warmup_sec {
            Some(0..) => params.with_times(),
            _ => params,
        })
    }

    /// What to call the trace in a sentence.
    pub(super) fn trace_name(&self) -> Cow<'_, str> {
        match self.trace.to_string_lossy() {
            path if path == "-" => "standard input".into(),
            path => path,
        }
    }

    /// A sentence for each option that was given and will do nothing.
    pub(super) fn without_effect(&self) -> impl Iterator<Item = String> {
        [
            (
                self.output.is_some(),
                "--output",
                "redirect --csv or --json, or use --report",
            ),
            (
                self.report_interval.is_some(),
                "--report-interval",
                "a terminal shows progress",
            ),
            (
                self.consider_obj_metadata.is_some(),
                "--consider-obj-metadata",
                "an object weighs its size alone",
            ),
            (
                self.use_ttl.is_some(),
                "--use-ttl",
                "nothing expires in a replay",
            ),
            (self.verbose.is_some(), "--verbose", "there is no log"),
            (
                self.print_head_req.is_some(),
                "--print-head-req",
                "requests are not printed",
            ),
            (
                self.shared_keys && self.num_thread == [1],
                "--shared-keys",
                "there is one thread",
            ),
            (
                self.admission_params.is_some() && self.admission.is_none(),
                "--admission-params",
                "-a names no filter",
            ),
            (
                self.prefetch_params.is_some() && self.prefetch.is_none(),
                "--prefetch-params",
                "-p names no prefetcher",
            ),
        ]
        .into_iter()
        .filter(|&(given, ..)| given)
        .map(|(_, option, reason)| format!("{option} has no effect: {reason}"))
    }
}

fn threads(text: &str) -> Result<usize, String> {
    match text.trim() {
        "0" | "-1" => Ok(crate::measure::cores()),
        count => crate::args::threads(count),
    }
}

fn share(text: &str) -> Result<f64, &'static str> {
    let share = text
        .trim()
        .parse()
        .ok()
        .filter(|&share| share > 0.0 && share <= 1.0);
    share.ok_or("expected a number above 0 and at most 1")
}
