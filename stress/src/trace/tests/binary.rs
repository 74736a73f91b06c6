//! The binary formats.

use super::*;
use crate::trace::binary::LCS_MAGIC;

fn requests() -> Vec<Request> {
    (0..12)
        .map(|n| {
            request(
                u64::MAX - n % 5 * 0x0123_4567_89ab,
                512 + n,
                1_000 + n as i64,
            )
        })
        .collect()
}

/// Lays out each request as fields of a value and a width in bytes.
fn records(fields: impl Fn(u64, u64, u64) -> Vec<(u64, usize)>) -> Vec<u8> {
    let all = requests()
        .into_iter()
        .flat_map(|r| fields(r.time as u64, r.id, r.size));
    all.flat_map(|(value, width)| value.to_le_bytes().into_iter().take(width))
        .collect()
}

fn lcs(version: u64) -> Vec<u8> {
    let mut file = [
        LCS_MAGIC,
        version.to_le_bytes(),
        [0; 8],
        12_u64.to_le_bytes(),
    ]
    .concat();
    file.resize(8184, 0);
    file.extend(LCS_MAGIC);
    file.extend(records(|time, id, size| {
        let mut fields = vec![(time, 4), (id, 8)];
        fields.extend(match version {
            1 => vec![(size, 4)],
            2 => vec![(size, 4), (1, 4)],
            _ => vec![(size, 8), (1, 4), (60, 4)],
        });
        fields.push((u64::MAX, 8));
        fields.extend(vec![(7, 4); [0, 0, 0, 0, 1, 2, 4, 8, 16][version as usize]]);
        fields
    }));
    file
}

fn files() -> Vec<(&'static str, Vec<u8>)> {
    let scsi1 = |time: u64, id, size| {
        vec![
            (9, 4),
            (size, 4),
            (1, 4),
            (40, 2),
            (0x100, 2),
            (id, 8),
            (time * 1_000_000 + 9, 8),
        ]
    };
    let scsi2 = |time: u64, id, size| {
        vec![
            (40, 2),
            (0x200, 2),
            (9, 4),
            (size, 4),
            (1, 4),
            (id, 8),
            (time * 1_000_000, 8),
            (3, 8),
        ]
    };
    let oracle = |time, id, size| vec![(time, 4), (id, 8), (size, 4), (i64::MAX as u64, 8)];
    let twr = |time, id, size| {
        vec![
            (time, 4),
            (id, 8),
            (20 << 22 | (size - 20), 4),
            (1 << 24, 4),
        ]
    };
    let mut files = vec![
        ("vscsi", records(scsi1)),
        ("vscsi", records(scsi2)),
        ("oracleGeneral", records(oracle)),
        ("twr", records(twr)),
    ];
    files.extend((1..=8).map(|version| ("lcs", lcs(version))));
    files
}

#[test]
fn every_layout_is_read_by_name_and_by_detection() {
    for (format, file) in files() {
        assert_eq!(read(&file, format, "").unwrap(), requests(), "{format}");
        assert_eq!(read(&file, "auto", "").unwrap(), requests(), "{format}");
    }
}

#[test]
fn a_cut_off_record_gives_its_offset() {
    for (format, file) in files() {
        let header = if format == "lcs" { 8192 } else { 0 };
        let offset = format!(
            "file: byte offset {}:",
            file.len() - (file.len() - header) / 12
        );
        refused(&file[..file.len() - 3], format, "", &[&offset, "cut off"]);
    }
}

#[test]
fn a_wrong_type_is_refused_and_the_right_one_named() {
    for (format, file) in files() {
        for wrong in [
            "txt",
            "csv",
            "lis",
            "twitter",
            "vscsi",
            "oracleGeneral",
            "lcs",
            "twr",
        ] {
            if wrong != format {
                refused(
                    &file,
                    wrong,
                    "",
                    &["file: byte offset 0", &format!("try {format}")],
                );
            }
        }
        refused("1234567\n".repeat(60), format, "", &["looks like text"]);
        refused(b"1\0\n\0".repeat(60), format, "", &["looks like text"]);
    }
}

#[test]
fn the_lcs_header_is_checked() {
    let file = lcs(1);
    refused(
        &file[..file.len() - 24],
        "lcs",
        "",
        &["1 more request", "cut off"],
    );
    refused(&file[..100], "lcs", "", &["inside its header"]);
    let mut future = file;
    future[8] = 9;
    refused(future, "lcs", "", &["byte offset 8", "version 9"]);
}

#[test]
fn damage_after_good_records_is_found() {
    for (format, mut file) in files() {
        let header = if format == "lcs" { 8192 } else { 0 };
        let last = file.len() - (file.len() - header) / 12;
        file[last..].fill(0x77);
        refused(
            file,
            format,
            "",
            &[&format!("byte offset {last}:"), "damaged"],
        );
    }
}

#[test]
fn only_vscsi_keeps_records_without_data() {
    let oracle = records(|time, id, size| vec![(time, 4), (id, 8), (size % 2, 4), (u64::MAX, 8)]);
    let mut reader = open(oracle, "oracleGeneral", "").unwrap();
    assert_eq!(reader.by_ref().count(), 6);
    assert_eq!(reader.notes(), ["records of size 0 left out: 6"]);
    // A get and a set in turn, each with a key and no value.
    let twr =
        records(|time, id, n| vec![(time, 4), (id, 8), (9 << 22, 4), ((1 + n % 2 * 2) << 24, 4)]);
    assert_eq!(ids(twr, "twr", "").len(), 6);
    let scsi = records(|time, id, _| vec![(0, 8), (0, 6), (0x100, 2), (id, 8), (time, 8)]);
    assert_eq!(ids(scsi, "vscsi", "").len(), 12);
}
