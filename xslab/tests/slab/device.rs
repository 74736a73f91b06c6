//! Real files, and the builder's checks.

use std::fs;
use std::path::Path;

use xslab::{BuildError, Builder, SlabCache};

use crate::{fill, present};

fn builder(path: &Path) -> Builder {
    SlabCache::builder(path)
        .slab_size(16 << 10)
        .memory(64 << 10)
        .index_memory(64 << 10)
}

#[test]
fn a_file_holds_more_than_memory_and_nothing_survives_a_restart() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("device");
    for direct in [true, false] {
        let cache = builder(&path)
            .device_size(1 << 20)
            .direct_io(direct)
            .build()
            .unwrap();
        assert!(direct || !cache.uses_direct_io());
        assert_eq!(present(&cache, 0..500), []);
        fill(&cache, 0..500);
        assert_eq!(present(&cache, 0..500).len(), 500);
        assert!(cache.stats().device_reads > 0);
        assert_eq!(fs::metadata(&path).unwrap().len(), 1 << 20);
    }
    assert_eq!(builder(&path).build().unwrap().stats().max_device_slabs, 63);
}

#[test]
fn a_file_that_is_not_ours_is_left_alone_unless_forced() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("thesis");
    // A device that was ours, with a partition table behind the start of its label.
    drop(builder(&path).device_size(1 << 20).build().unwrap());
    let mut partitioned = fs::read(&path).unwrap();
    partitioned[510..512].copy_from_slice(&[0x55, 0xaa]);
    for contents in [b"short".to_vec(), vec![0; 1 << 20], partitioned] {
        fs::write(&path, &contents).unwrap();
        let refusal = builder(&path).device_size(1 << 20).build();
        assert!(matches!(refusal, Err(BuildError::ForeignDevice { .. })));
        assert!(fs::read(&path).unwrap() == contents);
        builder(&path)
            .device_size(1 << 20)
            .force(true)
            .build()
            .unwrap();
        builder(&path).build().unwrap();
    }
    assert!(matches!(
        builder(dir.path()).force(true).build(),
        Err(BuildError::Open { .. })
    ));
}

/// What the first release wrote. Every later one must open it: never change these bytes.
fn label_of_version_1() -> Vec<u8> {
    let mut label =
        b"\x78\x73\x6c\x61\x62\x20\x64\x65\x76\x69\x63\x65\x0d\x0a\x1a\x00\x01\x00\x00\x00"
            .to_vec();
    label.resize(4096, 0);
    label
}

#[test]
fn a_new_device_gets_the_label_of_version_1() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("device");
    let cache = builder(&path).device_size(1 << 20).build().unwrap();
    fill(&cache, 0..2000);
    drop(cache);
    assert!(fs::read(&path).unwrap()[..4096] == label_of_version_1());
}

#[test]
fn a_device_of_version_1_opens_whatever_follows_its_label() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("device");
    let mut contents = label_of_version_1();
    contents.resize(1 << 20, 0xee);
    fs::write(&path, contents).unwrap();
    let cache = builder(&path).build().unwrap();
    assert!(cache.is_empty());
    fill(&cache, 0..500);
    assert_eq!(present(&cache, 0..500).len(), 500);
}

#[test]
fn a_device_of_an_unknown_version_is_left_alone_unless_forced() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("device");
    let mut contents = label_of_version_1();
    contents[17] = 1;
    contents.resize(1 << 20, 0xee);
    fs::write(&path, &contents).unwrap();
    let refusal = builder(&path).build().unwrap_err();
    assert!(
        matches!(refusal, BuildError::LabelVersion { version: 257, .. }),
        "{refusal}"
    );
    assert!(fs::read(&path).unwrap() == contents);
    drop(builder(&path).force(true).build().unwrap());
    builder(&path).build().unwrap();
}

#[test]
fn parts_of_a_device_do_not_meet() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("device");
    let part = |i, n| {
        builder(&path)
            .device_size(1 << 20)
            .device_part(i, n)
            .build()
    };
    let caches = [part(0, 2).unwrap(), part(1, 2).unwrap()];
    fill(&caches[0], 0..400);
    fill(&caches[1], 400..800);
    assert_eq!(present(&caches[0], 0..800), Vec::from_iter(0..400));
    assert_eq!(present(&caches[1], 0..800), Vec::from_iter(400..800));
    if cfg!(all(target_os = "linux", target_pointer_width = "64")) {
        for (i, n) in [(0, 1), (1, 2), (1, 3)] {
            assert!(
                matches!(part(i, n), Err(BuildError::DeviceInUse { .. })),
                "{i}/{n}"
            );
        }
    }
}

#[test]
fn bad_settings_name_their_cause_and_create_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("device");
    let good = || builder(&path).device_size(1 << 20);
    for (bad, cause) in [
        (builder(&path), "no device size"),
        (good().device_size(16 << 10), "too small"),
        (good().device_size(u64::MAX), "larger slabs"),
        (good().device_part(2, 2), "no part 2 of 2"),
        (good().slab_size(5000), "slab size"),
        (good().slab_size(1 << 30), "slab size"),
        (good().growth_factor(1.0), "factor"),
        (good().growth_factor(f64::NAN), "factor"),
        (good().min_chunk_size(84), "multiple of 8"),
        (good().min_chunk_size(56), "from 64"),
        (good().chunk_sizes([128, 128]), "ascend"),
        (good().chunk_sizes([]), "1 to 255"),
        (good().chunk_sizes([1 << 20]), "slab size"),
        (good().index_memory(0), "index memory"),
        (good().index_memory(usize::MAX), "memory"),
    ] {
        let message = bad.build().unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
        assert!(!path.exists(), "{message}");
    }
}
