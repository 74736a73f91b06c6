//! Parameters, callbacks, statistics and the end of a cache's life.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use xcached::backend::{Backend, Faults, Faulty, Io, Memory};
use xcached::state::{BucketState, RequestState};
use xcached::{BlockCache, BuildError, Builder, Error, Request, WritePolicy};

use crate::common::{BUCKET, Rig, at, runs};
use crate::eventually;

fn write_back(backend: impl Backend, buckets: usize) -> BlockCache {
    let builder = BlockCache::builder(backend, at(buckets));
    builder
        .write_policy(WritePolicy::WriteBack)
        .build()
        .unwrap()
}

#[test]
fn each_bad_parameter_is_named() {
    let refused = |total, adjust: fn(Builder) -> Builder| {
        adjust(BlockCache::builder(Memory::new(), total))
            .build()
            .unwrap_err()
            .to_string()
    };
    type Change = fn(Builder) -> Builder;
    let cases: [(u64, Change, &str); 11] = [
        (0, |b| b, "the total size is 0"),
        (4097, |b| b, "a multiple of 4096"),
        (u64::MAX - 4095, |b| b, "the total size"),
        (4096, |b| b.bucket_size(8192), "the total size is 4096"),
        (4096, |b| b.bucket_size(0), "the bucket size"),
        (4096, |b| b.bucket_size(6000), "the bucket size"),
        (
            8192,
            |b| b.bucket_size(8192).object_size(12288),
            "the object size",
        ),
        (
            8192,
            |b| b.bucket_size(8192).max_request_size(4096),
            "the max request size",
        ),
        (
            4096,
            |b| b.max_in_flight(8).max_objects(7),
            "max objects is 7",
        ),
        (4096, |b| b.max_objects(usize::MAX), "max objects"),
        (4096, |b| b.dirty_threshold(101), "the dirty threshold"),
    ];
    for (total, adjust, expected) in cases {
        let message = refused(total, adjust);
        assert!(message.contains(expected), "{message}");
    }
    let huge = BlockCache::builder(Memory::new(), 1 << 60)
        .bucket_size(1 << 30)
        .object_size(1 << 30);
    assert!(matches!(
        huge.build(),
        Err(BuildError::OutOfMemory | BuildError::Parameter { .. })
    ));
}

#[test]
fn unaligned_requests_agree_with_an_array_at_any_bucket_size() {
    let random = &mut fastrand::Rng::with_seed(1);
    for (bucket, policy) in [
        (1, WritePolicy::WriteBack),
        (3, WritePolicy::WriteBack),
        (3, WritePolicy::WriteThrough),
    ] {
        let store = Memory::new();
        let builder = BlockCache::builder(store.clone(), at(4 * bucket)).write_policy(policy);
        let cache = builder
            .bucket_size(at(bucket))
            .object_size(at(6 * bucket))
            .build()
            .unwrap();
        let mut model = vec![0; 6 * bucket * BUCKET];
        let mut noise = model.clone();
        random.fill(&mut noise);
        for _ in 0..1000 {
            let start = random.usize(..model.len());
            let len = random.usize(..=model.len() - start) >> random.u8(..4);
            let (part, offset) = (&mut model[start..start + len], start as u64);
            match random.u8(..9) {
                0..4 => {
                    part.copy_from_slice(&noise[random.usize(..=noise.len() - len)..][..len]);
                    cache.write("a", offset, part).unwrap();
                }
                4 => {
                    part.fill(0);
                    cache
                        .submit_and_wait(Request::trim("a", offset, len as u64))
                        .result
                        .unwrap();
                }
                _ => {
                    let mut seen = vec![1; len];
                    cache.read("a", offset, &mut seen).unwrap();
                    assert!(seen == part);
                }
            }
        }
        cache.close().unwrap();
        store.drop_unsynced();
        let mut stored = store.contents("a").unwrap();
        stored.resize(model.len(), 0);
        assert!(stored == model);
    }
}

#[test]
fn only_a_flush_or_a_durable_write_survives_a_power_cut() {
    for policy in [WritePolicy::WriteBack, WritePolicy::WriteThrough] {
        let store = Memory::new();
        let cache = BlockCache::builder(store.clone(), at(16))
            .write_policy(policy)
            .build()
            .unwrap();
        cache.write("flushed", 0, &[1; BUCKET]).unwrap();
        cache.flush().unwrap();
        cache.write("fua", 0, &[9; BUCKET]).unwrap();
        let fua = Request::write("fua", 0, vec![2; BUCKET]).durable(true);
        cache.submit_and_wait(fua).result.unwrap();
        cache.write("neither", 0, &[3; BUCKET]).unwrap();
        store.drop_unsynced();
        assert_eq!(runs(&store.contents("flushed").unwrap()), [(1, BUCKET)]);
        assert_eq!(runs(&store.contents("fua").unwrap()), [(2, BUCKET)]);
        assert_eq!(store.contents("neither"), None);
    }
}

#[test]
fn flushing_starts_above_the_dirty_threshold_with_the_oldest_object() {
    let rig = Rig::new(8, |builder| builder.dirty_threshold(50));
    rig.start_write("a", 0, 2 * BUCKET, 1).ok();
    rig.start_write("b", 0, 2 * BUCKET, 1).ok();
    assert!(rig.mock.waiting().is_empty());
    rig.start_write("b", at(2), BUCKET, 1).ok();
    assert_eq!(rig.mock.waiting(), ["Write a 0..8192"]);

    let rig = Rig::new(8, |builder| builder.dirty_threshold(0));
    rig.start_write("a", 0, 8 * BUCKET, 1).ok();
    assert!(rig.mock.waiting().is_empty());
}

#[test]
fn buckets_in_use_outlive_a_scan() {
    let cache = BlockCache::builder(Memory::new(), at(64))
        .object_size(at(16))
        .build()
        .unwrap();
    let buffer = &mut [0; BUCKET];
    for step in 0..1000 {
        cache.read("hot", at(step % 4), buffer).unwrap();
        cache
            .read(&(step / 16).to_string(), at(step % 16), buffer)
            .unwrap();
    }
    assert!(cache.stats().read_hits >= 950, "{:?}", cache.stats());
}

#[test]
fn statistics_count_hits_misses_and_states() {
    let cache = write_back(Memory::new(), 8);
    let buffer = &mut [0; 2 * BUCKET];
    for _ in 0..3 {
        cache.read("a", 0, buffer).unwrap();
        cache.write("a", 1, &[1]).unwrap();
    }
    cache.write("a", at(4), &[1]).unwrap();
    let stats = cache.stats();
    assert_eq!(
        [
            stats.read_hits,
            stats.read_misses,
            stats.write_hits,
            stats.write_misses
        ],
        [2, 1, 3, 1]
    );
    assert_eq!([stats.backend_reads, stats.backend_bytes_read], [2, at(3)]);
    assert_eq!(
        [
            stats.count(BucketState::Dirty),
            stats.count(BucketState::Valid)
        ],
        [2, 1]
    );
    assert_eq!(stats.count(RequestState::Served), 7);
}

#[test]
fn a_chain_of_callbacks_takes_constant_stack() {
    fn next(cache: Arc<BlockCache>, left: usize, span: usize, end: mpsc::Sender<()>) {
        let request = Request::read("a", at(left % span), vec![0; 1]);
        cache.clone().submit(request, move |_| match left {
            0 => end.send(()).unwrap(),
            _ => next(cache, left - 1, span, end),
        });
    }
    // All hits, and then all misses.
    for span in [1, 64] {
        let (end, ended) = mpsc::channel();
        let small = std::thread::Builder::new().stack_size(256 << 10);
        let chain =
            small.spawn(move || next(Arc::new(write_back(Memory::new(), 2)), 5000, span, end));
        chain.unwrap().join().unwrap();
        ended.recv().unwrap();
    }
}

#[test]
fn a_panicking_callback_harms_no_other_request() {
    let rig = Rig::new(4, |builder| builder);
    rig.submit(Request::read("a", 0, vec![0; 1]), |_| panic!("on purpose"));
    let other = rig.start_read("a", 0, 1);
    rig.mock.open();
    other.ok();
    rig.submit(Request::read("a", 0, vec![0; 1]), |_| panic!("on purpose"));
    rig.plug_out().unwrap();
    rig.assert_at_rest();
}

#[test]
fn many_requests_on_one_bucket_all_get_replies() {
    let rig = Rig::new(1, |builder| builder);
    let reads: Vec<_> = (0..70_000).map(|_| rig.start_read("a", 0, 1)).collect();
    rig.mock.drain();
    assert!(reads.into_iter().all(|read| read.ok() == [0]));
}

#[test]
fn dropping_a_cache_finishes_its_requests_and_flushes_even_in_a_callback() {
    for in_callback in [false, true] {
        let store = Memory::new();
        let slow = Faulty::new(store.clone(), Faults::new().delay(Duration::from_millis(5)));
        let cache = Arc::new(write_back(slow, 4));
        let last = in_callback.then(|| cache.clone());
        cache.submit(Request::write("a", 1, vec![7]), move |_| drop(last));
        drop(cache);
        if in_callback {
            eventually(|| store.contents("a").is_some());
        }
        assert_eq!(store.contents("a").unwrap()[..2], [0, 7]);
    }
}

#[test]
fn closing_reports_data_that_could_not_be_written() {
    let cache = write_back(Faulty::new(Memory::new(), Faults::new().disk_full(true)), 4);
    cache.write("a", 0, &[1; BUCKET]).unwrap();
    assert_eq!(
        cache.close().unwrap_err().kind(),
        std::io::ErrorKind::StorageFull
    );
}

#[test]
fn a_backend_that_panics_or_takes_over_the_completion_fails_the_request() {
    struct Rogue;
    impl Backend for Rogue {
        fn submit(&self, io: Io) {
            match io.name() {
                "panics" => panic!("on purpose"),
                _ => drop(io.on_completion(|_, _| ())),
            }
        }

        fn limit(&self, name: &str, object_size: u64) -> std::io::Result<u64> {
            assert_ne!(name, "unasked", "on purpose");
            Ok(object_size)
        }
    }
    let cache = BlockCache::new(&Rogue, at(4)).unwrap();
    for name in ["panics", "takes over"] {
        let error = cache.read(name, 0, &mut [0]).unwrap_err();
        assert!(matches!(error, Error::Backend(_)), "{error}");
    }
    let error = cache.read("unasked", 0, &mut [0]).unwrap_err();
    assert!(matches!(error, Error::NameRefused(_)), "{error}");
    assert!(cache.close().is_err());
}

#[test]
fn the_public_types_cross_threads() {
    fn shared<T: Send + Sync>() {}
    fn error<T: std::error::Error + Send + Sync + 'static>() {}
    fn sent<T: Send>() {}
    shared::<(
        BlockCache,
        Builder,
        Request<'_>,
        xcached::Reply,
        xcached::Stats,
    )>();
    error::<Error>();
    error::<BuildError>();
    sent::<Io>();
}
