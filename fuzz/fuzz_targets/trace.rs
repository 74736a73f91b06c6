//! The trace readers. The first byte chooses the type, the second the parameters, and the rest is
//! the file.
//!
//! A reader must not panic, must name the file in an error and end after it, and must find the same
//! requests in a text that is saved with other line ends or as UTF-16.

#![no_main]

use std::io::Cursor;

use libfuzzer_sys::fuzz_target;
use xstress::trace::{Format, Params, Reader, Request};

/// One row can stand for billions of requests.
const MOST_REQUESTS: usize = 500;

const TEXT: [Format; 4] = [Format::Txt, Format::Csv, Format::Twitter, Format::Lis];
const OTHER: [Format; 5] = [
    Format::Auto,
    Format::Vscsi,
    Format::OracleGeneral,
    Format::Lcs,
    Format::Twr,
];

const PARAMS: [&str; 12] = [
    "",
    "obj-id-is-num=true",
    "has-header=true",
    "obj-id-col=1",
    "obj-id-col=2,time-col=1",
    "obj-id-col=1,obj-size-col=2,obj-id-is-num=true",
    "obj-id-col=3,cnt-col=2,has-header=false,ragged=true",
    "obj-id-col=key,obj-size-col=size,time-col=1",
    "obj-id-col=id,delimiter=space",
    "obj-id-col=2,time-col=1,delimiter=;,date-order=dmy,time-unit=days",
    "obj-id-col=1,time-col=2,time-unit=ms,has-header=true",
    "obj-id-col=1,encoding=shift_jis",
];

/// The requests, or `None` if the file is refused.
fn read(file: Vec<u8>, format: Format, params: &Params) -> Option<Vec<Request>> {
    let outcome = Reader::new("input", Cursor::new(file), format, params).and_then(|mut reader| {
        assert_ne!(reader.format(), Format::Auto);
        let requests: Result<Vec<_>, _> = reader.by_ref().take(MOST_REQUESTS).collect();
        assert!(requests.is_ok() || reader.next().is_none());
        for request in requests.iter().flatten() {
            assert!(request.size == 1 || reader.has_sizes());
            assert!(request.size > 0 || reader.format() == Format::Vscsi);
            assert!(request.time == 0 || reader.has_times());
        }
        requests
    });
    outcome
        .inspect_err(|error| assert!(error.to_string().starts_with("input: ")))
        .ok()
}

/// Puts the first 32 bytes into an lcs header, which is too long for the fuzzer to find.
fn with_lcs_header(file: &[u8]) -> Vec<u8> {
    let magic = 0x1234_5678_9abc_def0_u64.to_le_bytes();
    let (fields, records) = file.split_at(file.len().min(32));
    let mut header = [&magic, fields].concat();
    header.resize(8184, 0);
    [&header[..], &magic, records].concat()
}

fuzz_target!(|input: &[u8]| {
    let [format, params, file @ ..] = input else {
        return;
    };
    let format = *(TEXT.iter().chain(&OTHER))
        .nth(usize::from(*format) % (TEXT.len() + OTHER.len()))
        .unwrap();
    let listed = PARAMS.get(usize::from(*params) % (PARAMS.len() + 1));
    let params: Params = match listed {
        Some(list) => list.parse().unwrap(),
        // The file's first line is the list.
        None => {
            let line = file.split(|&byte| byte == b'\n').next().unwrap_or_default();
            String::from_utf8_lossy(line).parse().unwrap_or_default()
        }
    };
    let params = params.with_times();
    if format == Format::Lcs {
        read(with_lcs_header(file), format, &params);
    }
    let requests = read(file.to_vec(), format, &params);

    let printable = |byte: &u8| byte.is_ascii_graphic() || b" \t\n".contains(byte);
    let plain = listed.is_some() && file.iter().all(printable);
    if requests.is_some() && plain && TEXT.contains(&format) {
        let text = String::from_utf8_lossy(file).replace('\n', "\r\n");
        let units = "\u{feff}".encode_utf16().chain(text.encode_utf16());
        let saved = units.flat_map(u16::to_le_bytes).collect();
        assert_eq!(read(saved, format, &params), requests);
    }
});
