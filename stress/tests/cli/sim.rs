//! `xstress sim`.

use super::{Ran, xstress};

/// Replays `trace` from standard input. `args` starts with the type.
fn sim(trace: impl AsRef<[u8]>, args: &str) -> Ran {
    xstress(
        ["sim", "--json", "-"].into_iter().chain(args.split(' ')),
        trace.as_ref(),
    )
}

#[track_caller]
fn column(ran: &Ran, key: &str) -> Vec<u64> {
    ran.rows()
        .iter()
        .map(|row| row[key].as_u64().unwrap())
        .collect()
}

#[track_caller]
fn misses(trace: impl AsRef<[u8]>, args: &str) -> Vec<u64> {
    column(&sim(trace, args), "misses")
}

fn lines(ids: impl IntoIterator<Item = u64>) -> String {
    ids.into_iter().map(|id| format!("{id}\n")).collect()
}

/// Requests for 2,000 ids, the low ones more often.
fn skewed(requests: usize) -> Vec<u64> {
    let mut rng = fastrand::Rng::with_seed(7);
    (0..requests)
        .map(|_| (rng.f64().powi(3) * 2000.0) as u64)
        .collect()
}

/// `skewed`, with a time and a size.
fn table(requests: usize) -> String {
    let row = |(id, time): (u64, u64)| format!("{time},{id},{}\n", 1 + id * 37 % 900);
    skewed(requests).into_iter().zip(0..).map(row).collect()
}

const COLUMNS: &str = "-t time-col=1,obj-id-col=2,obj-size-col=3";

#[test]
fn the_textbook_string_gives_the_textbook_misses() {
    let trace = lines([7, 0, 1, 2, 0, 3, 0, 4, 2, 3, 0, 3, 2, 1, 2, 0, 1, 7, 0, 1]);
    assert_eq!(
        misses(&trace, "txt FIFO,lru,Belady 3,4"),
        [15, 10, 12, 8, 9, 8]
    );
    let row = &sim(&trace, "auto lru 3").rows()[0];
    let expected = serde_json::json!({
        "kind": "sim", "trace": "-", "policy": "LRU", "capacity": 3, "unit": "objects", "threads": 1,
        "requests": 20, "misses": 12, "missed_bytes": 12, "miss_ratio": 0.6,
        "byte_miss_ratio": 0.6, "mops": row["mops"].as_f64().unwrap(),
    });
    assert_eq!(row, &expected);
}

#[test]
fn a_run_repeats_exactly_and_belady_bounds_every_policy() {
    let trace = lines(skewed(6_000));
    let found = misses(&trace, "txt all 200");
    assert_eq!(found, misses(&trace, "txt all 200"));
    let (belady, others) = found.split_last().unwrap();
    assert!(
        others.len() == 10 && others.iter().all(|other| other > belady),
        "{found:?}"
    );
}

#[test]
fn a_cache_that_holds_everything_misses_each_id_once() {
    let distinct = skewed(3_000)
        .into_iter()
        .collect::<std::collections::HashSet<_>>()
        .len() as u64;
    for args in ["2tb", "1000000000 --ignore-obj-size 1"] {
        assert_eq!(
            misses(table(3_000), &format!("csv all {args} {COLUMNS}")),
            [distinct; 11]
        );
    }
}

#[test]
fn by_bytes_an_object_keeps_its_size_and_one_too_large_stays_out() {
    let trace = "a,6\nb,4\na,9\nbig,11\nbig,11\nb,4\nc,10\nc,10\na,6\n";
    let ran = sim(
        trace,
        "csv default,fifo,lru,belady 10 -t obj-id-col=1,obj-size-col=2",
    );
    assert_eq!(column(&ran, "misses"), [6; 4]);
    assert_eq!(column(&ran, "missed_bytes"), [48; 4]);
}

#[test]
fn a_file_and_a_pipe_agree_on_shares_and_on_the_warm_up() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("a trace.csv");
    std::fs::write(&path, table(5_000)).unwrap();
    let args = format!("csv sieve,belady 0.1,25%,40kb --warmup-sec 999 -n 4000 {COLUMNS}");
    let piped = sim(table(5_000), &args);
    let file = xstress(
        ["sim", "--json", path.to_str().unwrap()]
            .into_iter()
            .chain(args.split(' ')),
        b"",
    );
    assert_eq!(column(&file, "requests"), [3_000; 6]);
    for key in ["capacity", "requests", "misses", "missed_bytes"] {
        assert_eq!(column(&file, key), column(&piped, key));
    }
    let shares = sim(lines(0..1000), "txt fifo auto");
    assert_eq!(column(&shares, "capacity"), [10, 30, 100, 200, 400, 800]);
}

#[test]
fn the_warm_up_fills_the_cache_and_is_not_counted() {
    let trace = "10,1,1\n15,2,1\n16,1,1\n12,2,1\n17,3,1\n";
    let ran = sim(
        trace,
        &format!("csv default,lru,belady 9 --warmup-sec 5 {COLUMNS}"),
    );
    assert_eq!(
        (column(&ran, "requests"), column(&ran, "misses")),
        (vec![3; 3], vec![1; 3])
    );
}

#[test]
fn a_trace_longer_than_a_chunk_is_replayed_whole() {
    let ran = sim(
        "0 40000 0 0\n0 40000 0 1\n",
        "lis fifo 40000,39999 --ignore-obj-size",
    );
    assert_eq!(column(&ran, "misses"), [40_000, 80_000]);
}

#[test]
fn threads_replay_every_request_and_their_own_ids_never_collide() {
    // Ids that any scaling or offsetting by thread would fold together.
    let ids = (0..300).flat_map(|n| [n, u64::MAX - n, 1 << 63 | n]);
    let trace = lines(ids.clone().chain(ids));
    let own = sim(&trace, "txt default,clock,lru 2700 --num-thread 3");
    assert_eq!(column(&own, "requests"), [5_400; 3]);
    assert_eq!(column(&own, "misses"), [2_700; 3]);

    let shared = sim(
        lines([5; 9_001]),
        "txt default,clock,lru 10 --num-thread 3 --shared-keys",
    );
    assert_eq!(column(&shared, "requests"), [9_001; 3]);
    assert!(
        column(&shared, "misses")
            .iter()
            .all(|misses| (1..=3).contains(misses))
    );
}

#[test]
fn each_thread_count_gets_its_own_caches() {
    let ran = sim(
        lines((0..50).chain(0..50)),
        "txt lru,belady 500 --threads 1,3",
    );
    assert_eq!(column(&ran, "threads"), [1, 3, 1]);
    assert_eq!(column(&ran, "misses"), [50, 150, 50]);
}

#[test]
fn bytes_that_count_objects_are_told() {
    let sized = sim("a,5\n", "csv lru 1kb -t obj-id-col=1 -t size-col=2");
    assert!(sized.rows()[0]["unit"] == "bytes" && sized.stderr.is_empty());
    assert!(sim("a\n", "txt lru 1kb").stderr.contains("count objects"));
    assert_eq!(sim("a\n", "txt lru 1k").stderr, "");
}

#[test]
fn a_sample_keeps_whole_ids() {
    let ran = sim(lines((0..4000).chain(0..4000)), "txt lru 4000 -s 0.25");
    let (requests, misses) = (column(&ran, "requests")[0], column(&ran, "misses")[0]);
    assert!(
        requests == 2 * misses && (900..1100).contains(&misses),
        "{requests} {misses}"
    );
}

#[test]
fn filters_prefetchers_and_settings_take_effect() {
    let thrice = lines([1, 1, 1, 2, 2, 2]);
    assert_eq!(misses(&thrice, "txt default,lru 9 -a bloom-filter"), [4, 4]);
    assert_eq!(
        misses(
            &thrice,
            "txt default,lru 9 -a prob --admission-params prob=0"
        ),
        [6, 6]
    );
    let sized =
        "csv default,lru 9kb -t obj-id-col=1,size-col=2 -a size --admission-params size=1kb";
    assert_eq!(misses("1,1023\n1,1023\n2,1024\n2,1024\n", sized), [3, 3]);
    assert_eq!(misses(lines(0..100), "txt default,lru 200 -p OBL"), [4, 4]);
    let eager = "lis default,lru 1mb -p obl --prefetch-params sequential-confidence-k=2";
    assert_eq!(misses("0 100 0 0\n", eager), [2, 2]);

    let trace = lines(skewed(4_000));
    let plain = misses(&trace, "txt s3-fifo,2q,mq 100");
    let tuned = misses(
        &trace,
        "txt s3fifo,twoq,mq 100 -e small-size-ratio=0.9;Ain-size-ratio=0.9,n-queue=1",
    );
    assert!(
        plain.iter().zip(&tuned).all(|(plain, tuned)| plain < tuned),
        "{plain:?} {tuned:?}"
    );
}

#[test]
fn options_without_effect_are_named_and_others_leave_stderr_empty() {
    assert_eq!(
        sim(
            "1\n",
            "txt lru 5 -n -1 --num-thread -1 --ignore-obj-size true"
        )
        .stderr,
        ""
    );
    for option in [
        "--output result.txt",
        "--verbose 0",
        "--use-ttl 1",
        "--consider-obj-metadata true",
        "--report-interval 60",
        "--print-head-req false",
        "--warmup-sec 5",
        "--admission-params prob=1",
        "-e n-queue=4",
        "-t ttl-col=2",
    ] {
        let ran = sim("1\n", &format!("txt lru 5 {option}"));
        let name = option.split(' ').next().unwrap();
        assert_eq!(column(&ran, "misses"), [1]);
        assert!(
            ran.stderr.contains(name) && ran.stderr.contains("no effect"),
            "{}",
            ran.stderr
        );
    }
}

#[test]
fn bad_arguments_and_bad_traces_are_errors_with_no_result() {
    for (trace, args, code, cause) in [
        ("1\n", "txt lirs 5", 2, "no policy \"lirs\""),
        ("1\n", "txt lru 5xb", 2, "not a size"),
        ("1\n", "txt lru 0.1", 2, "comes to 0"),
        ("1\n", "txt lru 5 --num-thread 5000", 2, "1024"),
        ("1\n", "txt lru 5 -e colour=red", 2, "unknown parameter"),
        ("1\n", "txt s3fifo 50 -e small-size-ratio=7", 2, "S3FIFO"),
        (
            "1\n",
            "txt lru 5 -a prob --admission-params prob=2",
            2,
            "probability",
        ),
        ("1\n", "txt lru 5 -p Mithril", 2, "OBL"),
        ("1\n", "txt lru 5 -t colour=red", 2, "unknown parameter"),
        ("key,size\n", "auto lru 5", 1, "no requests"),
        (
            "1,2\n",
            "csv lru 5 -t time-col=1,obj-id-col=2 --warmup-sec 9",
            1,
            "--warmup-sec",
        ),
        (
            "1,2\n3,4\n5",
            "csv lru 5 -t obj-id-col=1",
            1,
            "standard input: line 3",
        ),
    ] {
        let ran = sim(trace, args);
        assert_eq!((ran.code, ran.stdout.as_str()), (Some(code), ""), "{args}");
        assert!(ran.stderr.contains(cause), "{args}: {}", ran.stderr);
    }
    let missing = xstress(["sim", "no-such-trace.txt", "txt", "lru", "5"], b"");
    assert!(
        missing.stderr.contains("cannot open no-such-trace.txt"),
        "{}",
        missing.stderr
    );
}
