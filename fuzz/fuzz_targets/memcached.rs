//! The parser of `xslab`: any bytes, cut anywhere, give the same requests, all within the limits.

#![no_main]

use libfuzzer_sys::fuzz_target;
use xslab::MAX_KEY_LEN;
use xslab::protocol::{Request, parse_in_pieces};

const MAX_VALUE: usize = 40;

fuzz_target!(|bytes: &[u8]| {
    let whole = parse_in_pieces(bytes, [], MAX_VALUE);
    for stride in [1, 2 + bytes.len() % 13] {
        let cuts = (0..bytes.len()).step_by(stride);
        assert_eq!(parse_in_pieces(bytes, cuts, MAX_VALUE), whole);
    }

    let mut in_retrieval = false;
    for (request, _) in whole {
        let key = match request {
            Request::Store { key, value, .. } => {
                assert!(value.len() <= MAX_VALUE);
                Some(key)
            }
            Request::Get { key, .. }
            | Request::TooLarge { key, .. }
            | Request::Delete { key }
            | Request::Incr { key, .. }
            | Request::Decr { key, .. }
            | Request::Touch { key, .. } => Some(key),
            _ => None,
        };
        if let Some(key) = key {
            // A key is sent back in replies, where it must stay one word of one line.
            assert!((1..=MAX_KEY_LEN).contains(&key.len()));
            assert!(!key.contains(&b' ') && !key.contains(&b'\n'));
        }
        let is_get = matches!(request, Request::Get { .. });
        assert_eq!(request == Request::End, in_retrieval && !is_get);
        in_retrieval = is_get;
    }
    assert!(!in_retrieval);
});
