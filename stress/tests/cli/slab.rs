//! `xstress slab`.

use super::xstress;

fn slab(options: &str) -> super::Ran {
    let dir = tempfile::tempdir().unwrap();
    let fixed = [
        "slab",
        "--json",
        "--buffered",
        "--dir",
        dir.path().to_str().unwrap(),
    ];
    let ran = xstress(fixed.into_iter().chain(options.split(' ')), b"");
    assert_eq!(
        dir.path().read_dir().unwrap().count(),
        0,
        "a device file was left behind"
    );
    ran
}

#[test]
fn every_mode_and_choice_gets_a_row() {
    let rows =
        slab("--memory 2M --item-size 60000 --seconds 0.02 --rounds 1 --requests 400").rows();
    let drains: Vec<_> = rows
        .iter()
        .filter_map(|row| row["drain"].as_str())
        .collect();
    assert_eq!(drains, ["blocking", "async"].repeat(3));
    let choices = &rows[drains.len()..];
    assert_eq!(choices.len(), 4);
    for row in choices {
        assert_eq!(row["requests"], 400);
        let miss_ratio = row["miss_ratio"].as_f64().unwrap();
        assert!(0.0 < miss_ratio && miss_ratio < 1.0, "{row}");
        assert!(
            row["promotion"] == true || row["promoted_slabs"] == 0,
            "{row}"
        );
    }
}

#[test]
fn bad_options_are_refused() {
    for options in [
        "--memory 16",
        "--item-size 9999999",
        "--skew=-1",
        "--requests 0",
    ] {
        assert_eq!(slab(options).code, Some(2), "{options}");
    }
}
