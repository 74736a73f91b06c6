//! `xstress table`.

use crate::{Ran, xstress};

fn table(options: &str) -> Ran {
    let words = "table --seconds 0.001".split(' ');
    xstress(words.chain(options.split(' ')), b"")
}

#[test]
fn every_strategy_has_a_row_for_each_workload_and_thread_count() {
    let rows = table("--threads 1,3 --stripes 4 --reads 50 --keys 200 --rounds 1 --json").rows();
    // The unlocked table runs on one thread only.
    assert_eq!(rows.len(), 2 * (11 + 10));
    assert_eq!(rows.iter().filter(|row| row["best"] == true).count(), 4);
    for row in &rows {
        assert!(row["mops"].as_f64().unwrap() > 0.0, "{row}");
        assert!(row["p99_ns"].as_u64().is_some(), "{row}");
        assert!(row["workload"] == "read50" || row["workload"] == "cycle");
        match row["strategy"].as_str().unwrap() {
            "unlocked" => assert!(row["threads"] == 1 && row["best"] == false),
            "global" => assert_eq!(row["stripes"], 1),
            "spin" | "mutex" | "rwlock" => assert_eq!(row["stripes"], 4),
            _ => assert!(row["stripes"].as_u64().unwrap() > 4, "{row}"),
        }
        if row["threads"] == 1 && row["strategy"] != "unlocked" {
            assert_eq!(row["contended"], 0.0, "{row}");
        }
    }
}

#[test]
fn pools_and_skews_are_swept_and_a_winner_is_named() {
    let sweep = "--strategy spin,default --stripes 1,8 --layout padded,packed --threads 2 \
                 --workload mix --reads 90 --skew 0,1.2 --keys 50 --rounds 3";
    assert_eq!(table(&format!("{sweep} --json")).rows().len(), 2 * 5);
    let text = table(sweep).stdout;
    assert_eq!(text.matches(" won, ").count(), 2, "{text}");
    assert_eq!(text.matches("noise").count(), 2, "{text}");
}

#[test]
fn a_share_of_reads_may_have_a_fraction_and_a_sign() {
    let one = "--strategy bucket --threads 1 --workload mix --keys 50 --rounds 1 --json";
    let rows = table(&format!("{one} --reads 99.9,90%")).rows();
    let names: Vec<_> = rows.iter().map(|row| &row["workload"]).collect();
    assert_eq!(names, ["read99.9", "read90"]);
}

#[test]
fn flags_without_an_effect_are_pointed_out() {
    let one = "--strategy bucket --threads 1 --workload cycle --keys 50 --rounds 1";
    assert!(!table(one).stderr.contains("no effect"));
    let ran = table(&format!("{one} --stripes 8 --reads 5"));
    assert_eq!(ran.code, Some(0));
    assert_eq!(ran.stderr.matches("no effect").count(), 2, "{}", ran.stderr);
}

#[test]
fn impossible_sweeps_are_refused_with_the_reason() {
    for (options, reason) in [
        ("--strategy fastest", "expected all, adaptive"),
        ("--stripes 3", "power of two"),
        ("--reads 101", "a percentage"),
        ("--reads 0.9", "a percentage"),
        ("--skew NaN", "from 0 to 10"),
        ("--keys 0", "from 1 to"),
        ("--keys 60000000", "pass the limit"),
        ("--keys 2 --threads 3", "as many --keys"),
        ("--strategy unlocked --threads 2", "one thread"),
    ] {
        let ran = table(options);
        assert_eq!((ran.code, ran.stdout.as_str()), (Some(2), ""), "{options}");
        assert!(ran.stderr.contains(reason), "{}", ran.stderr);
    }
}
