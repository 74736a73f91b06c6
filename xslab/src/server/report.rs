//! What the server says about itself: `stats`, `--show-sizes` and the first line of the log.

use std::fmt::Display;

use clap::ValueEnum;
use xsync::atomic::AtomicU64;
use xsync::atomic::Ordering::Relaxed;

use super::Server;
use super::connection::MAX_BACKLOG;
use super::log::unix_time;
use crate::chunk::HEADER;
use crate::index::BYTES_PER_ITEM;
use crate::protocol::{MAX_LINE, Topic};
use crate::tier::Settings;

/// Clients read the number as memcached's, and libmemcached refuses a major version of 0. So it
/// names the release of memcached that completed our set of commands, and then our own.
pub(super) const VERSION: &str = concat!("1.5.3-xslab-", env!("CARGO_PKG_VERSION"));

macro_rules! counts {
    ($($variant:ident $name:literal)*) => {
        #[derive(Clone, Copy)]
        pub(super) enum Count { $($variant),* }

        const NAMES: &[&str] = &[$($name),*];
    };
}

counts! {
    CmdSet "cmd_set" CmdFlush "cmd_flush"
    GetHits "get_hits" GetMisses "get_misses"
    DeleteHits "delete_hits" DeleteMisses "delete_misses"
    IncrHits "incr_hits" IncrMisses "incr_misses"
    DecrHits "decr_hits" DecrMisses "decr_misses"
    CasHits "cas_hits" CasMisses "cas_misses" CasBadval "cas_badval"
    TouchHits "touch_hits" TouchMisses "touch_misses"
    BytesRead "bytes_read" BytesWritten "bytes_written"
}

#[derive(Default)]
pub(super) struct Counters([AtomicU64; NAMES.len()]);

impl Counters {
    pub(super) fn add(&self, count: Count, amount: u64) {
        self.0[count as usize].fetch_add(amount, Relaxed);
    }

    pub(super) fn either(&self, found: bool, hit: Count, miss: Count) {
        self.add(if found { hit } else { miss }, 1);
    }
}

type Line<'a> = &'a mut dyn FnMut(&str, &dyn Display);

pub(super) fn stats(server: &Server, topic: Topic, out: &mut Vec<u8>) {
    let line: Line<'_> = &mut |name, value| {
        // A path may hold anything, and must stay one word.
        let value = value
            .to_string()
            .replace(|c: char| c.is_whitespace() || c.is_control(), "_");
        out.extend_from_slice(format!("STAT {name} {value}\r\n").as_bytes());
    };
    match topic {
        Topic::General => general(server, line),
        Topic::Items => items(server, line),
        Topic::Slabs => slabs(server, line),
        Topic::Settings => settings(server, line),
    }
}

fn general(server: &Server, line: Line<'_>) {
    let total = |i: usize| {
        server
            .counters
            .iter()
            .map(|own| own.0[i].load(Relaxed))
            .sum::<u64>()
    };
    let both = |hit: Count, miss: Count| total(hit as usize) + total(miss as usize);
    let cache = &server.cache;
    line("pid", &std::process::id());
    line("uptime", &(cache.tier.now() / 1000));
    line("time", &unix_time().as_secs());
    line("version", &VERSION);
    line("pointer_size", &usize::BITS);
    line("threads", &server.counters.len());
    line("max_connections", &server.args.max_connections);
    line("curr_connections", &server.connections.load(Relaxed));
    line("total_connections", &server.accepted.load(Relaxed));
    line("rejected_connections", &server.rejected.load(Relaxed));
    line("cmd_get", &both(Count::GetHits, Count::GetMisses));
    line("cmd_touch", &both(Count::TouchHits, Count::TouchMisses));
    for (i, name) in NAMES.iter().enumerate() {
        line(name, &total(i));
    }
    let classes = cache.class_stats();
    let bytes = classes
        .iter()
        .map(|class| class.items * class.chunk_size as u64);
    line("bytes", &bytes.sum::<u64>());
    let stats = cache.stats();
    // Monitors divide `bytes` by this, so it covers the device too.
    let device = stats.max_device_slabs * cache.tier.settings.slab_size as u64;
    line(
        "limit_maxbytes",
        &(server.args.max_slab_memory as u64 + device),
    );
    line("curr_items", &cache.len());
    line("max_items", &cache.capacity());
    for (name, value) in [
        ("total_items", stats.inserts),
        ("evictions", stats.evictions),
        ("expirations", stats.expirations),
        ("index_bytes", stats.index_bytes),
        ("memory_slabs", stats.memory_slabs),
        ("device_slabs", stats.device_slabs),
        ("max_device_slabs", stats.max_device_slabs),
        ("device_reads", stats.device_reads),
        ("drained_slabs", stats.drained_slabs),
        ("evicted_slabs", stats.evicted_slabs),
        ("promoted_slabs", stats.promoted_slabs),
        ("write_stalls", stats.write_stalls),
        ("write_errors", stats.write_errors),
        ("read_errors", stats.read_errors),
        ("checksum_errors", stats.checksum_errors),
    ] {
        line(name, &value);
    }
}

fn items(server: &Server, line: Line<'_>) {
    for (class, number) in server.cache.class_stats().iter().zip(1..) {
        if class.items > 0 {
            line(&format!("items:{number}:number"), &class.items);
        }
    }
}

fn slabs(server: &Server, line: Line<'_>) {
    let (mut active, mut in_memory) = (0, 0);
    for (class, number) in server.cache.class_stats().iter().zip(1..) {
        let pages = class.memory_slabs + class.device_slabs;
        if pages == 0 {
            continue;
        }
        active += 1;
        in_memory += class.memory_slabs;
        for (name, value) in [
            ("chunk_size", class.chunk_size as u64),
            ("chunks_per_page", class.chunks_per_slab as u64),
            ("total_pages", pages),
            ("total_chunks", pages * class.chunks_per_slab as u64),
            ("used_chunks", class.items),
            ("memory_slabs", class.memory_slabs),
            ("device_slabs", class.device_slabs),
        ] {
            line(&format!("{number}:{name}"), &value);
        }
    }
    line("active_slabs", &active);
    line(
        "total_malloced",
        &(in_memory * server.cache.tier.settings.slab_size as u64),
    );
}

fn settings(server: &Server, line: Line<'_>) {
    fn name(choice: impl ValueEnum) -> String {
        choice
            .to_possible_value()
            .map(|value| value.get_name().into())
            .unwrap_or_default()
    }
    let yes = |on: bool| if on { "yes" } else { "no" };
    let Server { args, cache, .. } = server;
    let settings = &cache.tier.settings;
    line("inter", &server.address.ip());
    line("tcpport", &server.address.port());
    line("maxconns", &args.max_connections);
    line("num_threads", &server.counters.len());
    line("verbosity", &server.log.verbosity());
    line("maxbytes", &args.max_slab_memory);
    line("max_index_memory", &args.max_index_memory);
    line("slab_size", &settings.slab_size);
    line("growth_factor", &args.factor);
    line("chunk_size", &settings.chunk_sizes[0]);
    line("item_size_max", &(cache.max_value_len(0) + HEADER));
    line("max_line", &MAX_LINE);
    line("max_backlog", &MAX_BACKLOG);
    line(
        "ssd_device",
        &args.ssd_device.clone().unwrap_or_default().display(),
    );
    line(
        "server_id",
        &format_args!("{}/{}", args.server_id.0, args.server_id.1),
    );
    line("drain", &name(args.drain));
    line("drain_buffer", &(settings.reserve * settings.slab_size));
    line("eviction", &name(args.eviction));
    line("promotion", &yes(settings.promotion));
    line("direct_io", &yes(cache.uses_direct_io()));
    line("io_uring", &yes(server.readers.is_none()));
}

pub(super) fn summary(server: &Server) -> String {
    let cache = &server.cache;
    format!(
        "{} slabs of {} MiB in memory and {} on the device, up to {} items; {} I/O, reads {}",
        cache.tier.settings.memory_slabs,
        cache.tier.settings.slab_size >> 20,
        cache.stats().max_device_slabs,
        cache.capacity(),
        if cache.uses_direct_io() {
            "direct"
        } else {
            "buffered"
        },
        if server.readers.is_none() {
            "by io_uring"
        } else {
            "on threads"
        },
    )
}

/// A note for the log, if the open slabs and the drain buffer can outgrow the memory limit.
pub(super) fn memory_excess(settings: &Settings) -> Option<String> {
    let classes = settings.chunk_sizes.len();
    let slabs = classes + settings.reserve;
    (slabs > settings.memory_slabs).then(|| {
        format!(
            "slabs may take up to {} MiB, more than -m: each of the {classes} classes keeps one once it is used",
            slabs * (settings.slab_size >> 20)
        )
    })
}

pub(super) fn sizes(settings: &Settings) -> String {
    let slab = settings.slab_size;
    let mut text = format!(
        "item header  {HEADER} bytes\nindex entry  {BYTES_PER_ITEM} bytes\nslab         {slab} bytes\n\n\
         class      chunk  key+value  chunks a slab\n"
    );
    for (chunk, number) in settings.chunk_sizes.iter().zip(1..) {
        let (room, count) = (chunk - HEADER, slab / chunk);
        text += &format!("{number:5} {chunk:10} {room:10} {count:14}\n");
    }
    text
}
