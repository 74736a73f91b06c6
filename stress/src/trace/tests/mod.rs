//! The readers, through their public interface.

mod binary;
mod doubts;
mod stream;
mod text;

use std::io::Cursor;

use super::{Error, Format, Params, Reader, Request};

fn open(bytes: impl AsRef<[u8]>, format: &str, params: &str) -> Result<Reader, Error> {
    let params = params.parse::<Params>()?.with_times();
    Reader::new(
        "file",
        Cursor::new(bytes.as_ref().to_vec()),
        format.parse()?,
        &params,
    )
}

fn read(bytes: impl AsRef<[u8]>, format: &str, params: &str) -> Result<Vec<Request>, Error> {
    open(bytes, format, params)?.collect()
}

#[track_caller]
fn ids(bytes: impl AsRef<[u8]>, format: &str, params: &str) -> Vec<u64> {
    read(bytes, format, params)
        .unwrap()
        .iter()
        .map(|request| request.id)
        .collect()
}

/// Asserts that reading fails with a message that holds each of `parts`.
#[track_caller]
fn refused(bytes: impl AsRef<[u8]>, format: &str, params: &str, parts: &[&str]) {
    let message = read(bytes, format, params).unwrap_err().to_string();
    for part in parts {
        assert!(message.contains(part), "no {part:?} in: {message}");
    }
}

fn request(id: u64, size: u64, time: i64) -> Request {
    Request { id, size, time }
}

#[test]
fn types_are_named_in_any_case_or_by_extension() {
    assert_eq!(
        "ORACLEGENERALBIN".parse::<Format>().unwrap(),
        Format::OracleGeneral
    );
    assert_eq!(
        Format::of_path("x.csv/a.oracleGeneral.bin.zst"),
        Some(Format::OracleGeneral)
    );
    assert_eq!(Format::of_path("x.csv/txt"), None);
    refused(
        "1\n",
        "parquet",
        "",
        &["unknown trace type", "oracleGeneral"],
    );
}

#[test]
fn parameters_follow_cachesim() {
    assert_eq!(
        ids("1,2\n3,4\n", "csv", "delimiter=,, OBJ_ID_COL=2, header=N"),
        [2, 4]
    );
    assert_eq!(
        ids("1\t2\n3\t4\n", "csv", "obj-id-col=1,delimiter=\\t"),
        [1, 3]
    );
    refused("1\n", "csv", "obj-id-col=0", &["count from 1"]);
    refused("1\n", "csv", "obj-col=1", &["obj-col", "unknown parameter"]);
    refused("1\n", "csv", "has-header=maybe", &["true or false"]);
    let notes = open("1,2\n", "csv", "obj-id-col=1,ttl-col=2")
        .unwrap()
        .notes();
    assert!(notes[0].contains("ttl-col has no effect"), "{notes:?}");
}
