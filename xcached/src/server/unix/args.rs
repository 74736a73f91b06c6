//! The command line.

use std::net::{IpAddr, Ipv4Addr};
use std::num::NonZeroUsize;
use std::path::PathBuf;

use clap::{ArgGroup, Args, Parser, Subcommand, ValueEnum};
use xcached::nbd::wire::{DEFAULT_PORT, MAX_STRING};

/// A block cache in front of an image, a directory or another NBD server, served over NBD.
///
/// Sizes are in bytes, or end in K, M, G or T for powers of 1,024. SIGTERM and SIGINT flush and exit,
/// with status 1 if data could not be written. SIGHUP flushes. SIGUSR1 logs the statistics.
#[derive(Parser)]
#[command(
    version,
    args_conflicts_with_subcommands = true,
    subcommand_negates_reqs = true
)]
#[command(arg_required_else_help = true, after_help = EXAMPLE)]
pub(super) struct Cli {
    #[command(subcommand)]
    pub(super) command: Option<Command>,
    #[command(flatten)]
    pub(super) serve: Serve,
}

const EXAMPLE: &str = "Example:
  xcached --file disk.img --total-size 64M --write-policy writeback --unix disk.sock
  xcached ctl disk.sock.ctl stats";

#[derive(Subcommand)]
pub(super) enum Command {
    /// Talk to a running server
    Ctl {
        /// The server's control socket
        socket: PathBuf,
        action: Action,
    },
}

#[derive(Clone, Copy, ValueEnum)]
pub(super) enum Action {
    /// Print the statistics as one JSON object
    Stats,
    /// Make every acknowledged write durable
    Flush,
    /// Start caching, with an empty cache
    PlugIn,
    /// Flush, empty the cache, and pass every request through
    PlugOut,
}

#[derive(Clone, Copy, ValueEnum)]
pub(super) enum Policy {
    /// Acknowledge a write once the backend has it
    #[value(alias = "write-through")]
    Writethrough,
    /// Acknowledge a write once the cache has it; a crash loses what is not flushed
    #[value(alias = "write-back")]
    Writeback,
}

#[derive(Args)]
#[command(group = ArgGroup::new("backend").required(true))]
pub(super) struct Serve {
    /// An existing raw image file or block device
    #[arg(
        long,
        value_name = "IMAGE",
        group = "backend",
        help_heading = "Backend"
    )]
    pub(super) file: Option<PathBuf>,
    /// An existing directory, to hold a file for each object
    #[arg(long, group = "backend", help_heading = "Backend")]
    pub(super) dir: Option<PathBuf>,
    /// Another NBD server: `nbd://HOST[:PORT][/EXPORT]` or `nbd+unix:///[EXPORT]?socket=PATH`
    #[arg(long, value_name = "URI", group = "backend", help_heading = "Backend")]
    pub(super) upstream: Option<String>,
    /// A disk in memory, lost at exit
    #[arg(long, group = "backend", requires = "size", help_heading = "Backend")]
    pub(super) memory: bool,
    /// The size of the disk, for --memory and for a new --dir
    #[arg(long, value_parser = size, conflicts_with_all = ["file", "upstream"], help_heading = "Backend")]
    pub(super) size: Option<u64>,
    /// How long the upstream server may take to connect or reply
    #[arg(
        long,
        value_name = "SECONDS",
        default_value_t = 30,
        help_heading = "Backend"
    )]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    pub(super) upstream_timeout: u32,

    /// The memory for cached data: a multiple of 4K
    #[arg(long, value_name = "SIZE", value_parser = size, required = true, help_heading = "Cache")]
    pub(super) total_size: Option<u64>,
    /// When a write is acknowledged
    #[arg(
        long,
        value_name = "POLICY",
        default_value = "writethrough",
        help_heading = "Cache"
    )]
    pub(super) write_policy: Policy,
    /// The unit in which the disk is locked and flushed: a multiple of the bucket size (default: 4M,
    /// or what a --dir was made with)
    #[arg(long, value_name = "SIZE", value_parser = size, help_heading = "Cache")]
    pub(super) object_size: Option<u64>,
    /// The unit that is loaded and reclaimed: a multiple of 4K
    #[arg(long, value_name = "SIZE", value_parser = size, default_value = "4K", help_heading = "Cache")]
    pub(super) bucket_size: u64,
    /// The longest backend request: a multiple of the bucket size (default: 512K)
    #[arg(long, value_name = "SIZE", value_parser = size, help_heading = "Cache")]
    pub(super) max_request_size: Option<u64>,
    /// The most objects cached at once: not below --max-in-flight, which is the default
    #[arg(long, value_name = "N", help_heading = "Cache")]
    pub(super) max_objects: Option<usize>,
    /// The most backend requests at once (default: 1024, or --max-objects if that is less)
    #[arg(long, value_name = "N", help_heading = "Cache")]
    pub(super) max_in_flight: Option<usize>,
    /// Start flushing when more of the cache than this is dirty; 0 turns that off
    #[arg(
        long,
        alias = "dirty_threshold",
        value_name = "PERCENT",
        default_value_t = 75
    )]
    #[arg(value_parser = clap::value_parser!(u8).range(..=100), help_heading = "Cache")]
    pub(super) dirty_threshold: u8,
    /// Pass every request through until told to plug in
    #[arg(long, help_heading = "Cache")]
    pub(super) plugged_out: bool,

    /// Listen on this Unix socket, and not on TCP
    #[arg(long, value_name = "SOCKET", conflicts_with_all = ["port", "bind"], help_heading = "Serving")]
    pub(super) unix: Option<PathBuf>,
    /// The TCP port; 0 picks a free one
    #[arg(long, default_value_t = DEFAULT_PORT, help_heading = "Serving")]
    pub(super) port: u16,
    /// The TCP address. There is no authentication: whoever reaches it can write the disk
    #[arg(long, value_name = "ADDRESS", default_value_t = Ipv4Addr::LOCALHOST.into(), help_heading = "Serving")]
    pub(super) bind: IpAddr,
    /// A name for the export, which is also the default export
    #[arg(long, value_name = "NAME", value_parser = name, help_heading = "Serving")]
    pub(super) export_name: Option<String>,
    /// The socket for `xcached ctl` (default: that of --unix with .ctl added)
    #[arg(long, value_name = "SOCKET", help_heading = "Serving")]
    pub(super) control: Option<PathBuf>,
    /// The most clients at once
    #[arg(
        long,
        value_name = "N",
        default_value = "128",
        help_heading = "Serving"
    )]
    pub(super) max_connections: NonZeroUsize,
    /// How long to watch a busy connection for its next request before sleeping; 0 saves that CPU
    #[arg(
        long,
        value_name = "MICROSECONDS",
        default_value_t = 50,
        help_heading = "Serving"
    )]
    pub(super) poll_time: u16,
    /// How long to retry a flush that fails at exit
    #[arg(
        long,
        value_name = "SECONDS",
        default_value_t = 5,
        help_heading = "Serving"
    )]
    pub(super) shutdown_timeout: u32,
}

fn name(text: &str) -> Result<String, String> {
    if text.len() > MAX_STRING {
        return Err(format!("it is over {MAX_STRING} bytes long"));
    }
    Ok(text.into())
}

/// Parses a whole number of bytes, such as `4096`, `64M` or `1GiB`.
fn size(text: &str) -> Result<u64, String> {
    let digits = text.bytes().take_while(u8::is_ascii_digit).count();
    let shift = match text[digits..].to_ascii_lowercase().as_str() {
        _ if digits == 0 => None,
        "" | "b" => Some(0),
        "k" | "kb" | "kib" => Some(10),
        "m" | "mb" | "mib" => Some(20),
        "g" | "gb" | "gib" => Some(30),
        "t" | "tb" | "tib" => Some(40),
        _ => None,
    };
    let shift = shift.ok_or("a size is a whole number, which may end in K, M, G or T")?;
    let bytes = text[..digits]
        .parse::<u64>()
        .ok()
        .and_then(|n| n.checked_mul(1 << shift));
    // Clients hold offsets in signed integers.
    bytes
        .filter(|bytes| i64::try_from(*bytes).is_ok())
        .ok_or_else(|| "it is too large".into())
}
