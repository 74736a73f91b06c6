//! `xstress check`.

use crate::xstress;

#[test]
fn a_family_runs_each_of_its_targets() {
    let rows = xstress(
        "check slab --seconds 0.01 --seed 7 --threads 3 --json".split(' '),
        b"",
    )
    .rows();
    let targets: Vec<_> = rows.iter().map(|row| &row["target"]).collect();
    assert_eq!(targets, ["slab/async", "slab/blocking"]);
    assert!(
        rows.iter()
            .all(|row| row["calls"].as_u64() > Some(0) && row["seed"] == 7)
    );
}

#[test]
fn an_unknown_target_is_refused_with_the_choices() {
    let ran = xstress(["check", "tabel"], b"");
    assert_eq!(ran.code, Some(2));
    assert!(ran.stderr.contains("table, cuckoo"), "{}", ran.stderr);
}
