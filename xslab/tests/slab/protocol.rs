//! The parser, on plain bytes.

use xslab::protocol::{MAX_LINE, Parser, Request, Verb, parse_in_pieces};

const MAX_VALUE: usize = 20;

fn requests(bytes: &[u8]) -> Vec<Request<'_>> {
    parse_in_pieces(bytes, [], MAX_VALUE)
        .into_iter()
        .map(|(request, _)| request)
        .collect()
}

fn session() -> Vec<u8> {
    let long = "k".repeat(251);
    format!(
        "set a 1 2 5\r\nhe\r\no\r\nget a  bb ccc \r\ngets a\ncas a 0 -1 0 77 noreply\r\n\r\n\
         gat 10 a b\r\ngats 0 a\r\nappend a 0 0 21\r\n123456789012345678901\r\n\
         set {long} 0 0 3\r\nabc\r\nget a {long}\r\nadd a 0 0 1\r\nxyz\r\nbogus\r\n\r\n\
         incr a 1\r\ndecr a x noreply\r\ntouch a 5\r\ndelete a 0 noreply\r\nflush_all 3\r\n\
         verbosity 1\r\nstats slabs\r\nversion\r\nquit\r\n"
    )
    .into_bytes()
}

#[test]
fn requests_split_at_every_byte_parse_the_same() {
    let bytes = session();
    let whole = parse_in_pieces(&bytes, [], MAX_VALUE);
    assert_eq!(whole.len(), 29);
    assert_eq!(whole.last(), Some(&(Request::Quit, false)));
    for cut in 0..=bytes.len() {
        assert_eq!(
            parse_in_pieces(&bytes, [cut], MAX_VALUE),
            whole,
            "cut at {cut}"
        );
    }
    assert_eq!(parse_in_pieces(&bytes, 0..bytes.len(), MAX_VALUE), whole);
}

#[test]
fn damaged_requests_parse_the_same_too() {
    for seed in 0..200 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut bytes = session();
        for _ in 0..20 {
            let at = rng.usize(..bytes.len());
            bytes[at] = *rng.choice(b" \r\n09-x\x80").unwrap();
        }
        let whole = parse_in_pieces(&bytes, [], MAX_VALUE);
        assert_eq!(
            parse_in_pieces(&bytes, 0..bytes.len(), MAX_VALUE),
            whole,
            "seed {seed}"
        );
    }
}

#[test]
fn the_data_of_a_refused_command_is_never_run() {
    for line in [
        "set k x 0 11",
        "set k 4294967296 0 11",
        "set k 0 1.5 11",
        "cas k 0 0 11",
        "set k 0 0 11 x",
    ] {
        let bytes = format!("{line}\r\nflush_all\r\n\r\nversion\r\n");
        let parsed = requests(bytes.as_bytes());
        assert!(
            matches!(parsed[..], [Request::Invalid(_), Request::Version]),
            "{line}: {parsed:?}"
        );
    }
}

#[test]
fn noreply_can_be_a_key() {
    let key = b"noreply";
    let parsed = parse_in_pieces(b"delete noreply\r\ndelete noreply noreply\r\n", [], 0);
    assert_eq!(
        parsed,
        [
            (Request::Delete { key }, false),
            (Request::Delete { key }, true)
        ]
    );
}

#[test]
fn what_is_over_a_limit_is_refused_before_it_has_arrived() {
    let announced = requests(b"set k 0 0 18446744073709551615\r\nversion\r\n");
    assert_eq!(
        announced,
        [Request::TooLarge {
            verb: Verb::Set,
            key: b"k"
        }]
    );
    let endless = vec![b'x'; MAX_LINE];
    assert_eq!(Parser::new(0).next(&endless[1..]).request, None);
    assert!(matches!(requests(&endless)[..], [Request::Fatal(_)]));
}
