//! Compression, and input without end.

use std::io::{self, Read, Write};

use super::*;

const TEXT: &[u8] = b"1\n2\n1\n";

fn compressed() -> [(&'static str, Vec<u8>); 3] {
    // `TEXT`, by `xz -0`.
    let xz = b"\xfd\x37\x7a\x58\x5a\x00\x00\x04\xe6\xd6\xb4\x46\x02\x00\x21\x01\x0c\x00\x00\x00\
        \x8f\x98\x41\x9c\x01\x00\x05\x31\x0a\x32\x0a\x31\x0a\x00\x00\x00\xf9\x23\x10\xc7\
        \x7f\x4b\x85\xe7\x00\x01\x1e\x06\xc1\x2f\xa4\x1d\x1f\xb6\xf3\x7d\x01\x00\x00\x00\
        \x00\x04\x59\x5a";
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(TEXT).unwrap();
    let zstd = zstd::encode_all(TEXT, 1).unwrap();
    [
        ("gzip", gzip.finish().unwrap()),
        ("xz", xz.to_vec()),
        ("zstd", zstd),
    ]
}

#[test]
fn compression_is_known_by_content_and_joined_streams_are_read_whole() {
    for (_, bytes) in compressed() {
        assert_eq!(ids(&bytes, "auto", ""), [1, 2, 1]);
        assert_eq!(ids(bytes.repeat(2), "txt", ""), [1, 2, 1, 1, 2, 1]);
    }
}

#[test]
fn a_compressed_stream_cut_off_anywhere_is_an_error() {
    for (codec, bytes) in compressed() {
        for len in 6..bytes.len() {
            refused(
                &bytes[..len],
                "txt",
                "",
                &["file: byte offset", codec, "cut off"],
            );
        }
    }
}

#[test]
fn a_stream_cut_off_far_from_its_start_names_the_line() {
    let text: String = (0..200_000).map(|id| format!("{id}\n")).collect();
    let bytes = zstd::encode_all(text.as_bytes(), 1).unwrap();
    refused(
        &bytes[..bytes.len() - 9],
        "txt",
        "",
        &["file: line ", "cut off"],
    );
}

#[test]
fn archives_and_empty_files_are_named() {
    refused(b"PK\x03\x04....", "csv", "", &["zip"]);
    refused(b"BZh91AY&SY....", "auto", "", &["bzip2"]);
    refused(b"", "vscsi", "", &["file: ", "empty"]);
}

#[test]
fn endless_lines_and_quotes_are_refused() {
    for (start, filler, format, cause) in [
        ("", b'7', Format::Txt, "line 1: the line is longer"),
        ("1\n2\n", b'x', Format::Auto, "line 3: the line is longer"),
        ("", b',', Format::Csv, "line 1: the line is longer"),
        (
            "1,2\n3,4\n5,\"",
            b'\n',
            Format::Csv,
            "line 3: a quote is never closed",
        ),
    ] {
        let input = start.as_bytes().chain(io::repeat(filler));
        let params = if format == Format::Csv {
            "obj-id-col=1"
        } else {
            ""
        };
        let error = Reader::new("pipe", input, format, &params.parse().unwrap())
            .and_then(Iterator::collect::<Result<Vec<_>, _>>)
            .unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
}
