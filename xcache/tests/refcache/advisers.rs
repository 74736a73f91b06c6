//! Admission filters and the prefetcher.

use std::thread;

use xcache::RefCache;
use xcache::refcache::admission::{Admission, MaxWeight, Probability, SecondHit};
use xcache::refcache::prefetch::{Prefetcher, Sequential};
use xcache::refcache::{Outcome, Reason};

fn admitted(filter: &impl Admission<()>, hashes: std::ops::Range<u64>) -> usize {
    hashes.filter(|&hash| filter.admit(&(), hash, 1)).count()
}

#[test]
fn second_hit_remembers_its_window_and_then_forgets() {
    let filter = SecondHit::new(2000).unwrap();
    for start in (0..20_000).step_by(1000) {
        assert!(admitted(&filter, start..start + 1000) < 20);
        assert_eq!(admitted(&filter, start..start + 1000), 1000);
    }
    assert_eq!(admitted(&filter, 18_000..18_100), 100);
    assert!(admitted(&filter, 0..1000) < 20);
}

#[test]
fn probability_admits_its_share_and_repeats() {
    let count = |share, seed| admitted(&Probability::new(share).unwrap().seed(seed), 0..10_000);
    assert_eq!((count(0.0, 1), count(1.0, 1)), (0, 10_000));
    assert!((2300..2700).contains(&count(0.25, 1)));
    assert_eq!(count(0.25, 1), count(0.25, 1));
    assert_ne!(count(0.25, 1), count(0.25, 2));

    // Threads share one sequence of draws, and lose none of it.
    let filter = Probability::new(0.25).unwrap().seed(1);
    let parts = thread::scope(|scope| {
        [(); 4]
            .map(|()| scope.spawn(|| admitted(&filter, 0..2500)))
            .map(|it| it.join().unwrap())
    });
    assert_eq!(parts.iter().sum::<usize>(), count(0.25, 1));
}

#[test]
fn bad_filter_settings_are_errors() {
    assert!(
        [-0.1, 1.1, f64::NAN]
            .into_iter()
            .all(|share| Probability::new(share).is_err())
    );
    assert!(SecondHit::new(0).is_err() && SecondHit::new(usize::MAX).is_err());
}

#[test]
fn a_filter_guards_only_keys_that_have_no_entry() {
    let builder = RefCache::builder(4).max_weight(100, |_, &weight| weight);
    let cache = builder.admission(MaxWeight::new(10)).build().unwrap();
    assert_eq!(cache.insert(1, 11).unwrap_err().reason, Reason::Admission);
    let held = cache.insert(1, 10).unwrap();
    cache.evict_entry(&held);
    assert_eq!(
        cache.insert_if_absent(1, 11).unwrap().outcome,
        Outcome::Reinserted
    );
    assert_eq!(*cache.insert(1, 11).unwrap(), 11);
}

fn predictions<K>(
    prefetcher: &impl Prefetcher<K>,
    requests: impl IntoIterator<Item = K>,
) -> Vec<K> {
    let mut wanted = Vec::new();
    for key in requests {
        prefetcher.predict(&key, &mut |next| wanted.push(next));
    }
    wanted
}

#[test]
fn sequential_follows_interleaved_runs_and_nothing_else() {
    let ahead = Sequential::new().after(3);
    assert_eq!(
        predictions(&ahead, [10u32, 50, 11, 7, 51, 12, 52, 13]),
        [13, 53, 14]
    );
    assert_eq!(predictions(&ahead, [900, 902, 904, 903, 902]), []);
    assert_eq!(predictions(&ahead, u32::MAX - 3..=u32::MAX), [u32::MAX]);
    let pages =
        Sequential::with_successor(|&(file, offset): &(char, u64)| Some((file, offset + 4096)))
            .after(2);
    assert_eq!(
        predictions(&pages, [('a', 0), ('b', 4096), ('a', 4096)]),
        [('a', 8192)]
    );
}

#[test]
fn prefetch_loads_only_what_is_absent_and_exists() {
    let cache = RefCache::builder(8)
        .prefetcher(Sequential::new().after(1))
        .build()
        .unwrap();
    assert_eq!(cache.prefetch(&1u64, |&next| Some(next)), 1);
    assert_eq!(cache.prefetch(&1, |_| unreachable!()), 0);
    assert_eq!(cache.prefetch(&2, |_| None), 0);
    assert_eq!((*cache.get(&2).unwrap(), cache.len()), (2, 1));
}

#[test]
fn threads_scan_through_one_prefetcher() {
    let cache = RefCache::builder(4000)
        .prefetcher(Sequential::new())
        .build()
        .unwrap();
    let scan = |start: u64| {
        let hit = |block: &u64| {
            let found = cache
                .get(block)
                .inspect(|entry| assert_eq!(**entry, *block));
            cache.prefetch(block, |&next| Some(next));
            found.is_some()
        };
        (start..start + 1000).filter(hit).count()
    };
    thread::scope(|scope| {
        let scans = [0, 10_000, 20_000].map(|start| scope.spawn(move || scan(start)));
        // A run loses four blocks whenever another takes its word.
        assert!(scans.into_iter().all(|scan| scan.join().unwrap() > 800));
    });
}
