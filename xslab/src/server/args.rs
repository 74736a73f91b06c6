//! The command line.

use std::path::PathBuf;

use clap::{Parser, ValueEnum, value_parser};

use crate::{Builder, DrainMode, Eviction, SlabCache};

/// A cache in memory and on flash that speaks the memcached text protocol.
#[derive(Debug, Parser)]
#[command(
    name = "xslab",
    version,
    after_help = "Example:\n  xslab -D cache.xslab --device-size 256M -m 64 -p 11211"
)]
pub(super) struct Args {
    /// The file or block device that holds the slabs
    #[arg(
        short = 'D',
        long,
        value_name = "PATH",
        required_unless_present = "show_sizes"
    )]
    pub(super) ssd_device: Option<PathBuf>,

    /// Create or resize the file, such as 256M or 2G (powers of 1024)
    #[arg(long, value_name = "SIZE", value_parser = size)]
    device_size: Option<u64>,

    /// Take over a file or device that holds something else, destroying its contents
    #[arg(long)]
    force: bool,

    /// The TCP port; 0 picks a free one, which the log names
    #[arg(short, long, default_value_t = 11211)]
    pub(super) port: u16,

    /// The address to listen on. There is no authentication
    #[arg(short, long, default_value = "127.0.0.1")]
    pub(super) addr: String,

    /// Memory for slabs, the drain buffer included
    #[arg(short, long, value_name = "MIB", default_value = "64", value_parser = mebibytes)]
    pub(super) max_slab_memory: usize,

    /// Memory for the index, at 48 bytes an item
    #[arg(short = 'i', long, value_name = "MIB", default_value = "64", value_parser = mebibytes)]
    pub(super) max_index_memory: usize,

    /// The size of a slab, which bounds an item: 1 to 512
    #[arg(short = 'I', long, value_name = "MIB", default_value = "1", value_parser = slab_size)]
    slab_size: usize,

    /// The ratio of one chunk size to the one before: above 1
    #[arg(short, long, default_value_t = 1.25)]
    pub(super) factor: f64,

    /// The smallest chunk: a multiple of 8, at least 64
    #[arg(short = 'n', long, value_name = "BYTES", default_value_t = 80)]
    min_item_chunk_size: usize,

    /// Ascending chunk sizes with commas between, in place of -f and -n
    #[arg(short = 'z', long, value_name = "BYTES,..", value_delimiter = ',')]
    slab_profile: Option<Vec<usize>>,

    /// Accepted as fatcache does, with no effect: the index sizes itself from -i
    #[arg(short = 'e', long, value_name = "N", value_parser = value_parser!(u8).range(1..=63))]
    pub(super) hash_power: Option<u8>,

    /// Use part I, counted from 0, of N equal parts of the device
    #[arg(short, long, value_name = "I/N", default_value = "0/1", value_parser = part)]
    pub(super) server_id: (u32, u32),

    /// Threads that serve connections [default: the number of cores, up to 8]
    #[arg(short, long, value_name = "N", value_parser = value_parser!(u16).range(1..=256))]
    threads: Option<u16>,

    /// Connections beyond this many are refused
    #[arg(short = 'c', long, value_name = "N", default_value_t = 1024)]
    #[arg(value_parser = value_parser!(u32).range(1..))]
    pub(super) max_connections: u32,

    /// Who writes full slabs to the device
    #[arg(long, value_enum, default_value_t = DrainArg::Async)]
    pub(super) drain: DrainArg,

    /// The part of -m that is written to the device ahead of need [default: an eighth, up to 64 slabs]
    #[arg(long, value_name = "MIB", value_parser = mebibytes)]
    drain_buffer: Option<usize>,

    /// Which slab goes when the device or the index is full
    #[arg(long, value_enum, default_value_t = EvictionArg::LeastPopular)]
    pub(super) eviction: EvictionArg,

    /// Never read popular slabs back into memory
    #[arg(long)]
    pub(super) no_promotion: bool,

    /// Go through the page cache
    #[arg(long)]
    no_direct_io: bool,

    /// Read the device on threads, even where there is io_uring
    #[arg(long)]
    pub(super) no_io_uring: bool,

    /// Append the log to this file instead of standard error
    #[arg(short, long, value_name = "PATH")]
    pub(super) output: Option<PathBuf>,

    /// The log level, 0 to 11: errors from 3, warnings from 4, notices from 5, connections from 7
    #[arg(short, long, value_name = "N", default_value_t = 6)]
    #[arg(value_parser = value_parser!(u8).range(0..=11))]
    pub(super) verbosity: u8,

    /// Go into the background once ready, and print the process id
    #[arg(short, long)]
    pub(super) daemonize: bool,

    /// Print the sizes of items, index entries and slab classes, and exit
    #[arg(short = 'S', long)]
    pub(super) show_sizes: bool,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
pub(super) enum DrainArg {
    /// Background threads, ahead of need
    Async,
    /// The request that finds no free memory
    Blocking,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
pub(super) enum EvictionArg {
    /// The one with the fewest items that were hit of late
    LeastPopular,
    /// The one that left memory first
    Oldest,
}

impl Args {
    pub(super) fn threads(&self) -> usize {
        self.threads
            .map_or_else(|| xsync::thread::parallelism().min(8), usize::from)
    }

    pub(super) fn builder(&self) -> Builder {
        let mut builder = SlabCache::builder(self.ssd_device.clone().unwrap_or_default())
            .device_part(self.server_id.0, self.server_id.1)
            .force(self.force)
            .direct_io(!self.no_direct_io)
            .memory(self.max_slab_memory)
            .index_memory(self.max_index_memory)
            .slab_size(self.slab_size)
            .growth_factor(self.factor)
            .min_chunk_size(self.min_item_chunk_size)
            .promotion(!self.no_promotion)
            .drain(match self.drain {
                DrainArg::Async => DrainMode::Async,
                DrainArg::Blocking => DrainMode::Blocking,
            })
            .eviction(match self.eviction {
                EvictionArg::LeastPopular => Eviction::LeastPopular,
                EvictionArg::Oldest => Eviction::Oldest,
            });
        if let Some(bytes) = self.device_size {
            builder = builder.device_size(bytes);
        }
        if let Some(bytes) = self.drain_buffer {
            builder = builder.drain_buffer(bytes);
        }
        if let Some(sizes) = &self.slab_profile {
            builder = builder.chunk_sizes(sizes.iter().copied());
        }
        builder
    }
}

fn size(text: &str) -> Result<u64, String> {
    let parsed = parse_size::Config::new().with_binary().parse_size(text);
    parsed.map_err(|_| "expected a size such as 256M or 2G".into())
}

fn mebibytes(text: &str) -> Result<usize, String> {
    let count = text.parse::<usize>().ok().filter(|&count| count > 0);
    let bytes = count.and_then(|count| count.checked_mul(1 << 20));
    bytes.ok_or_else(|| "expected a whole number of MiB, at least 1, such as 64".into())
}

fn slab_size(text: &str) -> Result<usize, String> {
    let bytes = mebibytes(text)
        .ok()
        .filter(|&bytes| bytes <= crate::builder::MAX_SLAB);
    bytes.ok_or_else(|| "expected a number of MiB (not bytes) from 1 to 512".into())
}

fn part(text: &str) -> Result<(u32, u32), String> {
    let numbers = text
        .split_once('/')
        .and_then(|(i, n)| i.parse().ok().zip(n.parse().ok()));
    numbers
        .filter(|(i, n)| i < n)
        .ok_or_else(|| "expected I/N with I below N, such as 0/2".into())
}
