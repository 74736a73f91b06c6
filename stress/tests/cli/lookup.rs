//! `xstress lookup`.

use serde_json::Value;

use crate::{Ran, xstress};

fn lookup<'a>(more: impl IntoIterator<Item = &'a str>) -> Ran {
    let small = "lookup --json --records 2000 --chains 1 --absent 50 --seconds 0.01 --rounds 1";
    xstress(small.split(' ').chain(more), b"")
}

/// The reads a lookup of each row of this workload and subject.
fn reads(rows: &[Value], workload: &str, subject: &str) -> Vec<f64> {
    rows.iter()
        .filter(|row| row["workload"] == workload && row["subject"] == subject)
        .map(|row| row["reads_per_lookup"].as_f64().unwrap())
        .collect()
}

#[test]
fn the_cache_cuts_a_chain_to_one_read_or_none() {
    let dir = tempfile::tempdir().unwrap();
    let rows = lookup(["--dir", dir.path().to_str().unwrap()]).rows();
    assert_eq!(reads(&rows, "present", "cache"), [1.0; 2]);
    assert_eq!(reads(&rows, "absent", "cache"), [0.0; 2]);
    // The head, and then every record.
    assert_eq!(reads(&rows, "absent", "store"), [2001.0; 2]);
    assert!(reads(&rows, "present", "store")[0] > 2.0);
    let four_slots = rows.iter().find(|row| row["slots"] == 4).unwrap();
    assert!(four_slots["fill"].as_f64().unwrap() > 0.9);
    assert_eq!(dir.path().read_dir().unwrap().count(), 0);
}

#[test]
fn a_tiny_cache_with_no_negative_part_still_gives_the_right_records() {
    let rows = lookup("--bits 0 --slots 1 --negative 0 --threads 3".split(' ')).rows();
    assert_eq!(reads(&rows, "absent", "cache"), [2001.0]);
    assert!(reads(&rows, "present", "cache")[0] > 1.0);
}

#[test]
fn bad_settings_name_their_cause() {
    let dir = tempfile::tempdir().unwrap();
    let missing = dir.path().join("missing");
    for (args, code, cause) in [
        (["--slots", "17"], 2, "1 to 16 slots"),
        (["--bits", "40"], 2, "limit of 536870912 slots"),
        (
            ["--dir", missing.to_str().unwrap()],
            1,
            "cannot write the records in",
        ),
    ] {
        let ran = lookup(args);
        assert_eq!((ran.code, ran.stdout.as_str()), (Some(code), ""));
        assert!(ran.stderr.contains(cause), "{}", ran.stderr);
    }
}
