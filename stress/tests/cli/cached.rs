//! `xstress cached`.

use super::xstress;

#[test]
fn every_subject_gets_a_row_with_its_ratios() {
    let args = "cached --json --data 4M --size 64K --depth 4 --threads 2 --cache warm,cold,1/8 \
                --latency 100 --seconds 0.01 --rounds 1";
    let rows = xstress(args.split_whitespace(), b"").rows();
    let subjects: Vec<_> = rows
        .iter()
        .map(|row| row["subject"].as_str().unwrap())
        .collect();
    assert_eq!(subjects[..5], ["backend", "copy", "warm", "cold", "1/8"]);
    assert_eq!(subjects[7..].len(), 6, "{subjects:?}");
    assert!(subjects[12] == "1/8" && rows[12]["write_policy"] == "writethrough");
    assert_eq!(
        (&rows[2]["miss_ratio"], &rows[12]["miss_ratio"]),
        (&0.0.into(), &1.0.into())
    );
    assert!(rows.iter().all(|row| row["mops"].as_f64().unwrap() > 0.0));
    assert!(rows[2]["vs_copy"].is_number() && rows[2]["vs_backend"].is_number());
}

#[test]
fn impossible_settings_are_refused() {
    for args in [
        "--size 5K",
        "--cache 1/0",
        "--cache hot",
        "--depth 0",
        "--data 1M --size 1M --threads 5",
    ] {
        let ran = xstress(["cached"].into_iter().chain(args.split(' ')), b"");
        assert_eq!(ran.code, Some(2), "{args}: {}", ran.stderr);
    }
}
