//! Iterating, retaining, draining and clearing beside other calls.

use std::sync::Barrier;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::support::{on_threads, seeded};

#[test]
fn iteration_meets_each_lasting_key_once_while_sets_split_and_merge() {
    let cache = seeded(20_000).build();
    (0..300).for_each(|key| _ = cache.insert(key, ()));
    let mut met = Vec::new();
    for (key, ()) in cache.iter().filter(|entry| entry.0 < 300) {
        met.push(key);
        match met.len() % 26 {
            1 => (300..6000).for_each(|key| _ = cache.insert(key, ())),
            14 => {
                cache.retain(|&key, ()| key < 300);
                cache.shrink_to_fit();
            }
            _ => {}
        }
    }
    met.sort_unstable();
    assert!(met.into_iter().eq(0..300));
}

#[test]
fn dropping_a_drain_removes_the_rest() {
    let mut cache = seeded(500).build();
    cache.extend((0..500).zip(0..));
    assert_eq!(cache.drain().take(3).count(), 3);
    assert!(cache.is_empty());
}

#[test]
fn nothing_from_before_a_clear_is_visible_after_it() {
    let (cache, written) = (seeded(100_000).build(), AtomicU64::new(0));
    on_threads(2, |thread| {
        while thread == 0 && written.load(SeqCst) < 30_000 {
            cache.insert(written.load(SeqCst), ());
            written.fetch_add(1, SeqCst);
        }
        for _ in 0..thread * 30 {
            let before = written.load(SeqCst);
            cache.clear();
            assert!(cache.iter().all(|(key, ())| key >= before));
            cache.shrink_to_fit();
            std::thread::yield_now();
        }
    });
    assert_eq!(cache.len(), cache.iter().count());
}

#[test]
fn a_reader_of_a_set_that_is_only_read_holds_off_a_writer() {
    let (cache, inside) = (seeded(10).build(), Barrier::new(2));
    cache.insert(0, String::from("old"));
    on_threads(2, |thread| {
        (0..2000).for_each(|_| assert!(cache.read(&0, |_| ()).is_some()));
        inside.wait();
        if thread == 0 {
            cache.read(&0, |value| {
                inside.wait();
                std::thread::sleep(std::time::Duration::from_millis(20));
                assert_eq!(value, "old");
            });
        } else {
            inside.wait();
            cache.update(&0, |value| value.replace_range(.., "new"));
        }
    });
    assert_eq!(cache.get(&0).unwrap(), "new");
}
