//! The released options and fields. Names may be added here and to the manual; none may go, and a
//! field keeps its type. The tour's fields are pinned beside its code.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::xstress;

const SHARED_OPTIONS: &str = "-h --help --json --csv --report";

const OPTIONS: [(&str, &str); 7] = [
    ("", "-V --version"),
    (
        "sim",
        "-t --trace-type-params -n --num-req -s --sample-ratio --ignore-obj-size --warmup-sec \
         --num-thread --shared-keys -e --eviction-params -a --admission --admission-params \
         -p --prefetch --prefetch-params -o --output --report-interval --consider-obj-metadata \
         --use-ttl -v --verbose --print-head-req",
    ),
    (
        "table",
        "--strategy --threads --stripes --layout --workload --reads --skew --keys --seconds \
         --rounds",
    ),
    (
        "lookup",
        "--records --chains --absent --bits --slots --negative --threads --seconds --rounds --dir",
    ),
    (
        "cached",
        "--op --size --depth --threads --write-policy --cache --data --latency --max-in-flight \
         --seconds --rounds",
    ),
    (
        "slab",
        "--only --dir --slab-size --memory --item-size --skew --threads --seconds --rounds \
         --requests --buffered",
    ),
    ("check", "--seconds --seed --threads --patience --list"),
];

/// A short run of each command, and the kind and fields of each of its tables.
const FIELDS: [(&str, &[&str]); 7] = [
    (
        "sim - txt lru 2",
        &[
            "sim: trace policy capacity unit threads requests misses missed_bytes miss_ratio \
           byte_miss_ratio mops",
        ],
    ),
    (
        "table --strategy mutex --threads 1 --workload mix --reads 50 --keys 9 --seconds 0.001",
        &[
            "table: strategy stripes layout threads workload skew keys mops spread p99_ns \
           contended best",
        ],
    ),
    (
        "lookup --records 99 --chains 9 --absent 9 --threads 1 --seconds 0.001",
        &[
            "lookup: workload threads subject mops spread reads_per_lookup vs_store",
            "lookup-fill: slots capacity fill moves_per_insert",
        ],
    ),
    (
        "cached --op write --size 64K --depth 1 --cache warm --write-policy writeback --data 4M \
         --latency 0 --seconds 0.001 --rounds 1",
        &[
            "cached: op size subject write_policy depth threads mops spread miss_ratio p50_ns \
           p99_ns p999_ns vs_backend vs_copy vs_one_thread",
        ],
    ),
    (
        "slab --buffered --memory 2M --item-size 60000 --requests 100 --seconds 0.001 --rounds 1",
        &[
            "slab-drains: workload drain threads mops spread p50_ns p99_ns p999_ns stalled",
            "slab-policies: eviction promotion threads requests miss_ratio device_reads_per_hit \
             promoted_slabs drained_slabs",
        ],
    ),
    (
        "check workq --threads 2 --seconds 0.001",
        &["check: target rounds calls found histories undecided seed threads"],
    ),
    ("check --list", &["check-list: target"]),
];

/// A field has one type in every command. Those not listed are whole numbers.
const TEXTS: &str = "kind trace policy unit strategy layout workload subject op write_policy \
                     drain eviction target";
const BOOLEANS: &str = "best promotion";
const FRACTIONS: &str = "miss_ratio byte_miss_ratio mops spread skew contended reads_per_lookup \
                         vs_store fill moves_per_insert vs_backend vs_copy vs_one_thread stalled \
                         device_reads_per_hit found";

fn words(text: &str) -> BTreeSet<&str> {
    text.split_whitespace().collect()
}

#[test]
fn every_command_has_its_options_and_help_that_fits_a_terminal() {
    for (command, options) in OPTIONS {
        let help = xstress(command.split_whitespace().chain(["--help"]), b"");
        assert_eq!(help.code, Some(0));
        // Descriptions are indented further.
        let declares = |line: &&str| line.starts_with("  -") || line.starts_with("      --");
        let names = |line| {
            let words = str::split_whitespace(line).take_while(|word| word.starts_with('-'));
            words.map(|word| word.trim_end_matches(','))
        };
        let found: BTreeSet<_> = help
            .stdout
            .lines()
            .filter(declares)
            .flat_map(names)
            .collect();
        assert_eq!(found, &words(options) | &words(SHARED_OPTIONS), "{command}");
        assert!(help.stdout.lines().all(|line| line.chars().count() <= 100));
    }
}

#[test]
fn every_row_has_the_fields_of_its_kind_with_their_types() {
    for (command, tables) in FIELDS {
        let rows = xstress(command.split_whitespace().chain(["--json"]), b"1\n").rows();
        let kinds: Vec<_> = rows.chunk_by(|a, b| a["kind"] == b["kind"]).collect();
        assert_eq!(kinds.len(), tables.len(), "{command}");
        for (rows, table) in kinds.into_iter().zip(tables) {
            let (kind, fields) = table.split_once(':').unwrap();
            for row in rows.iter().map(|row| row.as_object().unwrap()) {
                assert_eq!(row["kind"], kind);
                let found: BTreeSet<_> = row.keys().map(String::as_str).collect();
                assert_eq!(found, &words(fields) | &words("kind"));
                for (key, value) in row {
                    assert!(has_its_type(key, value), "{kind}: {key} is {value}");
                }
            }
        }
    }
}

fn has_its_type(key: &str, value: &Value) -> bool {
    let among = |keys| words(keys).contains(key);
    match value {
        Value::Null => true,
        _ if among(TEXTS) => value.is_string(),
        _ if among(BOOLEANS) => value.is_boolean(),
        _ if among(FRACTIONS) => value.is_f64(),
        _ => value.is_u64(),
    }
}

#[test]
fn the_exit_status_tells_bad_arguments_from_bad_input() {
    for (command, code) in [
        ("sim - txt lru 2", 0),
        ("--version", 0),
        ("sim - vscsi lru 2", 1),
        ("sim no-such-file txt lru 2", 1),
        ("sim - txt lru", 2),
        ("sim - txt lru 2 -t colour=red", 2),
        ("--colour", 2),
    ] {
        assert_eq!(
            xstress(command.split(' '), b"1\n").code,
            Some(code),
            "{command}"
        );
    }
}
