//! File systems that refuse things, and paths that change, played through [`System`].

use std::fs::{self, File};
use std::io::ErrorKind;

use tempfile::TempDir;

use super::file::System;
use super::{Device, FileDevice, Placement};
use crate::BuildError;
use crate::buffer::{Buffer, PAGE};

const SIZE: u64 = 64 << 10;

fn place(dir: &TempDir) -> Placement {
    Placement {
        size: Some(SIZE),
        ..Placement::new(dir.path().join("device"))
    }
}

/// Opens a device whose "direct" handle comes from `open_direct`, checks that a slab gets into the
/// right file and back, and returns the alignment.
fn alignment_with(dir: &TempDir, open_direct: fn(&std::path::Path) -> Option<File>) -> usize {
    let system = System {
        open_direct,
        ..System::REAL
    };
    let device = FileDevice::open_on(system, &place(dir), PAGE).unwrap();
    let mut slab = Buffer::new(PAGE, PAGE).unwrap();
    slab.fill(7);
    device.write(&slab, 0).unwrap();
    slab.fill(0);
    device.read(&mut slab, 0).unwrap();
    assert!(*slab == [7; PAGE]);
    assert!(fs::read(place(dir).path).unwrap()[PAGE..2 * PAGE] == [7; PAGE]);
    device.alignment()
}

fn read_write(path: &std::path::Path) -> Option<File> {
    File::options().read(true).write(true).open(path).ok()
}

#[test]
fn direct_io_is_used_only_where_it_works() {
    let dir = || tempfile::tempdir().unwrap();
    assert_eq!(alignment_with(&dir(), read_write), 512);
    // One file system refuses to open the file, and another to read it.
    assert_eq!(alignment_with(&dir(), |_| None), 1);
    let unreadable = |path: &_| File::options().write(true).open(path).ok();
    assert_eq!(alignment_with(&dir(), unreadable), 1);
}

#[test]
#[cfg(unix)]
fn a_path_that_leads_elsewhere_the_second_time_is_not_followed() {
    let dir = tempfile::tempdir().unwrap();
    let (other, contents) = (dir.path().join("other"), [1; SIZE as usize]);
    fs::write(&other, contents).unwrap();
    let elsewhere = |path: &std::path::Path| read_write(&path.with_file_name("other"));
    assert_eq!(alignment_with(&dir, elsewhere), 1);
    assert!(fs::read(other).unwrap() == contents);
}

fn fail_for_space(place: &Placement) {
    let full = System {
        reserve: |_, _, _| Err(ErrorKind::StorageFull.into()),
        ..System::REAL
    };
    let larger = Placement {
        size: Some(4 * SIZE),
        ..place.clone()
    };
    match FileDevice::open_on(full, &larger, PAGE).err() {
        Some(BuildError::Open { source, .. }) => assert_eq!(source.kind(), ErrorKind::StorageFull),
        other => panic!("{other:?}"),
    }
}

#[test]
fn a_failed_resize_leaves_the_file_as_it_was() {
    let dir = tempfile::tempdir().unwrap();
    for parts in [1, 2] {
        let place = Placement {
            parts,
            force: true,
            ..place(&dir)
        };
        fail_for_space(&place);
        assert!(!place.path.exists());

        drop(FileDevice::open(&place, PAGE).unwrap());
        let ours = fs::read(&place.path).unwrap();
        let large = vec![1; 8 * SIZE as usize];
        for contents in [ours, Vec::new(), b"mine".to_vec(), large] {
            fs::write(&place.path, &contents).unwrap();
            fail_for_space(&place);
            assert!(fs::read(&place.path).unwrap() == contents, "{parts} parts");
        }
        fs::remove_file(&place.path).unwrap();
    }
}

#[test]
#[cfg(all(target_os = "linux", target_pointer_width = "64"))]
fn a_failed_resize_cuts_nothing_off_a_file_that_another_cache_uses() {
    let dir = tempfile::tempdir().unwrap();
    let part = |part| Placement {
        part,
        parts: 2,
        ..place(&dir)
    };
    let _neighbour = FileDevice::open(&part(0), PAGE).unwrap();
    fail_for_space(&part(1));
    assert_eq!(fs::metadata(part(1).path).unwrap().len(), 4 * SIZE);
}

#[test]
#[cfg(all(target_os = "linux", target_pointer_width = "64"))]
fn more_than_the_free_space_is_refused_without_trying() {
    let refusal = (System::REAL.reserve)(&tempfile::tempfile().unwrap(), 0, u64::MAX).unwrap_err();
    assert!(refusal.to_string().contains("more bytes"), "{refusal}");
}

#[test]
fn the_lock_ends_with_the_device_although_a_child_process_shares_its_file() {
    let dir = tempfile::tempdir().unwrap();
    let place = Placement {
        direct: false,
        ..place(&dir)
    };
    let device = FileDevice::open(&place, 4096).unwrap();
    let _inherited = device.file().unwrap().0.try_clone().unwrap();
    assert!(FileDevice::open(&place, 4096).is_err());
    drop(device);
    FileDevice::open(&place, 4096).unwrap();
}
