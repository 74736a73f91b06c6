//! Drains, eviction, promotion and the limits.

use std::thread;

use xslab::testing::{drain_all, evict_one, promote_oldest, settle, validate};
use xslab::{DrainMode, Eviction, SlabCache};

use crate::ram::{Ram, SLAB};
use crate::{by_fours, fill, key, present, value};

fn read_often(cache: &SlabCache, number: usize, times: usize) {
    (0..times).for_each(|_| assert!(cache.get(key(number)).unwrap().is_some()));
}

#[test]
fn a_miss_reads_nothing_and_a_hit_reads_once() {
    let ram = Ram::new(16);
    let cache = ram.cache(2, by_fours);
    fill(&cache, 0..40);
    assert_eq!(present(&cache, 40..80), []);
    assert!(cache.remove(key(0)) && cache.contains_key(key(1)));
    assert_eq!(ram.with(|state| state.reads), 0);
    assert_eq!(present(&cache, 0..40).len(), 39);
    assert_eq!(
        ram.with(|state| state.reads),
        31,
        "the last 8 are in memory"
    );
    let stats = cache.stats();
    assert_eq!((stats.hits, stats.misses, stats.device_reads), (39, 41, 31));
}

#[test]
fn eviction_reads_nothing_and_spares_newer_values() {
    let ram = Ram::new(4);
    let cache = ram.cache(2, |builder| by_fours(builder).eviction(Eviction::Oldest));
    cache.insert(key(0), "old").unwrap();
    fill(&cache, 1..8);
    fill(&cache, 0..1);
    drain_all(&cache);
    evict_one(&cache);
    assert_eq!(ram.with(|state| state.reads), 0);
    assert_eq!(present(&cache, 0..8), [0, 4, 5, 6, 7]);
    assert_eq!(cache.stats().evictions, 3);
    validate(&cache);
}

#[test]
fn the_victim_is_the_least_popular_or_the_oldest() {
    for (eviction, gone) in [(Eviction::LeastPopular, 4), (Eviction::Oldest, 0)] {
        let cache = Ram::new(3).cache(1, |builder| by_fours(builder).eviction(eviction));
        fill(&cache, 0..16);
        [0, 8]
            .into_iter()
            .for_each(|number| read_often(&cache, number, 50));
        fill(&cache, 16..17);
        let expected: Vec<_> = (0..17).filter(|n| !(gone..gone + 4).contains(n)).collect();
        assert_eq!(present(&cache, 0..17), expected);
    }
}

#[test]
fn several_wanted_items_outweigh_one_that_is_wanted_often() {
    let cache = Ram::new(2).cache(1, by_fours);
    fill(&cache, 0..8);
    drain_all(&cache);
    (0..3).for_each(|number| read_often(&cache, number, 1));
    read_often(&cache, 4, 20);
    evict_one(&cache);
    assert_eq!(present(&cache, 0..8), [0, 1, 2, 3]);
}

#[test]
fn popularity_fades() {
    let cache = Ram::new(3).cache(1, by_fours);
    fill(&cache, 0..16);
    read_often(&cache, 0, 1000);
    for number in 16..400 {
        fill(&cache, number..number + 1);
        read_often(&cache, number, 2);
    }
    assert!(!cache.contains_key(key(0)));
}

#[test]
fn a_popular_slab_is_promoted_without_its_dead_items() {
    let ram = Ram::new(16);
    let cache = ram.cache(4, |builder| by_fours(builder).promotion(true));
    fill(&cache, 0..48);
    cache.remove(key(1));
    cache.insert(key(2), "new").unwrap();
    read_often(&cache, 0, 16);
    settle(&cache);
    assert_eq!(cache.stats().promoted_slabs, 1);
    let reads = ram.with(|state| state.reads);
    assert_eq!(present(&cache, 0..2), [0]);
    assert_eq!(cache.get(key(2)).unwrap(), Some("new".into()));
    assert_eq!(ram.with(|state| state.reads), reads);
    validate(&cache);
}

#[test]
fn a_promoted_slab_is_not_written_again() {
    let ram = Ram::new(4);
    let cache = ram.cache(2, by_fours);
    fill(&cache, 0..4);
    drain_all(&cache);
    promote_oldest(&cache);
    drain_all(&cache);
    assert_eq!(
        (cache.stats().promoted_slabs, ram.with(|state| state.writes)),
        (1, 1)
    );
    assert_eq!(present(&cache, 0..4).len(), 4);
}

#[test]
fn the_drain_buffer_serves_reads_and_makes_writers_wait_when_full() {
    let ram = Ram::new(16);
    let cache = ram.cache(4, |builder| {
        builder.chunk_sizes([1024]).drain_buffer(2 * SLAB)
    });
    ram.with(|state| state.hold_writes = true);
    fill(&cache, 0..16);
    drop(ram.wait_until(|state| state.writes == 2));
    assert_eq!(cache.stats().write_stalls, 0);
    thread::scope(|scope| {
        let writer = scope.spawn(|| fill(&cache, 16..17));
        while cache.stats().write_stalls == 0 {
            thread::yield_now();
        }
        assert_eq!(present(&cache, 0..17).len(), 16);
        assert!(!writer.is_finished() && cache.stats().memory_slabs == 4);
        assert_eq!(ram.with(|state| state.reads), 0);
        ram.with(|state| state.hold_writes = false);
    });
    assert_eq!(present(&cache, 0..17).len(), 17);
    validate(&cache);
}

#[test]
fn a_drained_slab_serves_reads_from_memory_until_that_is_needed() {
    let ram = Ram::new(16);
    let cache = ram.cache(4, |builder| {
        builder.chunk_sizes([1024]).drain_buffer(2 * SLAB)
    });
    fill(&cache, 0..16);
    settle(&cache);
    assert_eq!(cache.stats().drained_slabs, 2);
    assert_eq!(present(&cache, 0..16).len(), 16);
    assert_eq!(ram.with(|state| state.reads), 0);

    ram.with(|state| state.hold_writes = true);
    fill(&cache, 16..24);
    assert_eq!(cache.stats().write_stalls, 0);
    assert_eq!(present(&cache, 0..24).len(), 24);
    assert_eq!(ram.with(|state| state.reads), 8);
    ram.with(|state| state.hold_writes = false);
    validate(&cache);
}

#[test]
fn a_full_index_evicts_even_from_memory() {
    for drain in [DrainMode::Blocking, DrainMode::Async] {
        for (capacity, memory) in [(1, 8), (3, 8), (10, 8), (30, 2), (100, 2)] {
            let choose = |builder| by_fours(builder).drain(drain).index_memory(48 * capacity);
            let cache = Ram::new(64).cache(memory, choose);
            for number in 0..200 {
                fill(&cache, number..number + 1);
                assert_eq!(present(&cache, number..number + 1), [number]);
                assert!(cache.len() <= capacity);
                // Eviction in the background starts at 31/32 of the capacity.
                assert!(number >= capacity.min(31) || cache.len() == number + 1);
            }
            validate(&cache);
        }
    }
}

#[test]
fn every_class_gets_a_slab_whatever_the_limit() {
    for drain in [DrainMode::Blocking, DrainMode::Async] {
        let cache = Ram::new(64).cache(0, |builder| builder.drain(drain));
        let classes = cache.class_stats();
        for round in 0..2 {
            for class in &classes {
                let len = class.chunk_size - 24 - key(round * SLAB + class.chunk_size).len();
                cache
                    .insert(key(round * SLAB + class.chunk_size), value(0, len))
                    .unwrap();
            }
        }
        assert!(cache.class_stats().iter().all(|class| class.items == 2));
        assert!(cache.stats().memory_slabs <= classes.len() as u64 + 1);
        validate(&cache);
    }
}

#[test]
fn classes_grow_by_the_factor_up_to_a_whole_slab() {
    let sizes = |factor| {
        let cache = Ram::new(1).cache(1, |builder| {
            builder.growth_factor(factor).min_chunk_size(80)
        });
        cache
            .class_stats()
            .iter()
            .map(|class| class.chunk_size)
            .collect::<Vec<_>>()
    };
    assert_eq!(sizes(1.25)[..5], [80, 104, 136, 176, 224]);
    assert_eq!(sizes(4.0), [80, 320, 1280, SLAB]);
    assert_eq!(sizes(1e300), [80, SLAB]);
    assert!(sizes(1.000_001).len() <= 255);
}

#[test]
fn overwrites_do_not_grow_the_index_past_48_bytes_an_item() {
    const ITEMS: usize = 1400;
    let choose =
        |builder: xslab::Builder| builder.drain(DrainMode::Blocking).index_memory(48 * ITEMS);
    let cache = Ram::new(400).cache(2, choose);
    // Each slab keeps a few items alive among many dead ones.
    for step in 0..15_000 {
        cache
            .insert(key(if step % 15 == 0 { step } else { 1 }), "x")
            .unwrap();
    }
    assert_eq!(cache.len(), 1001);
    assert!(
        cache.stats().index_bytes <= 48 * ITEMS as u64,
        "{:?}",
        cache.stats()
    );
    drain_all(&cache);
    (0..400).for_each(|_| evict_one(&cache));
    assert!(cache.is_empty());
    validate(&cache);
}

#[test]
fn an_index_of_several_shards_finds_everything() {
    let cache = Ram::new(600).cache(4, |builder| builder.index_memory(48 * 25_000));
    (0..22_000).for_each(|n| cache.insert(key(n), "").unwrap());
    (0..22_000)
        .step_by(2)
        .for_each(|n| assert!(cache.remove(key(n))));
    assert!((0..22_000).all(|n| cache.contains_key(key(n)) == (n % 2 == 1)));
    validate(&cache);
}
