//! The backends that come with the crate. The upstream one is tested with the server.

use std::fs;
use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Duration;

use xcached::backend::{Backend, Directory, Faults, Faulty, Image, Memory};
use xcached::{BlockCache, Error, Request, WritePolicy};

use crate::common::{BUCKET, at, runs};
use crate::eventually;

pub const OBJECT: usize = 4 * BUCKET;

fn cache(backend: impl Backend) -> BlockCache {
    let builder = BlockCache::builder(backend, at(3)).object_size(OBJECT as u64);
    builder
        .write_policy(WritePolicy::WriteBack)
        .build()
        .unwrap()
}

fn read(cache: &BlockCache, name: &str) -> Vec<(u8, usize)> {
    let mut bytes = vec![0xEE; OBJECT];
    cache.read(name, 0, &mut bytes).unwrap();
    runs(&bytes)
}

/// Every kind of request, on a backend that has objects "0" and "1".
pub fn exercise(backend: impl Backend) {
    let cache = cache(backend);
    assert_eq!(read(&cache, "0"), [(0, OBJECT)]);
    cache.write("0", 0, &[1; OBJECT]).unwrap();
    cache.write("0", 10, &[2; 10]).unwrap();
    cache
        .submit_and_wait(Request::trim("0", 100, 9000))
        .result
        .unwrap();
    cache
        .submit_and_wait(Request::write_zeros("0", 10_000, 5).durable(true))
        .result
        .unwrap();
    let expected = [
        (1, 10),
        (2, 10),
        (1, 80),
        (0, 9000),
        (1, 900),
        (0, 5),
        (1, OBJECT - 10_005),
    ];
    assert_eq!(read(&cache, "0"), expected);
    assert_eq!(cache.size("0").unwrap(), OBJECT as u64);

    cache.write("1", 0, &[3; OBJECT]).unwrap();
    cache.copy("0", "1").unwrap();
    cache.delete("0").unwrap();
    cache.delete("0").unwrap();
    assert_eq!(read(&cache, "0"), [(0, OBJECT)]);
    assert_eq!(read(&cache, "1"), expected);
    for name in ["0", "1"] {
        cache.write(name, 0, &[4; OBJECT]).unwrap();
        assert_eq!(read(&cache, name), [(4, OBJECT)]);
    }
    cache.close().unwrap();
}

fn image(size: usize) -> tempfile::NamedTempFile {
    let file = tempfile::NamedTempFile::new().unwrap();
    file.as_file().set_len(size as u64).unwrap();
    file
}

#[test]
fn every_backend_does_every_request() {
    exercise(Memory::new());
    exercise(Faulty::new(
        Memory::new(),
        Faults::new().jitter(Duration::from_millis(1)),
    ));
    exercise(Image::open(image(2 * OBJECT).path()).unwrap());
    let folder = tempfile::tempdir().unwrap();
    exercise(Directory::open(folder.path()).unwrap());
}

#[test]
fn an_image_keeps_its_size_and_has_one_name_for_each_object() {
    let file = image(OBJECT + 100);
    let cache = cache(Image::open(file.path()).unwrap());
    cache.write("1", 99, &[1]).unwrap();
    assert!(matches!(
        cache.write("1", 99, &[1; 2]),
        Err(Error::OutOfRange { limit: 100, .. })
    ));
    assert!(cache.read("1", 0, &mut [0; 101]).is_err());
    for name in ["2", "01", "+1", "-0", "a", "18446744073709551615"] {
        assert!(
            matches!(
                cache.write(name, 0, &[1; BUCKET]),
                Err(Error::NameRefused(_))
            ),
            "{name}"
        );
    }
    assert!(cache.copy("0", "1").is_err());
    assert_eq!(
        Image::open(file.path()).unwrap_err().kind(),
        ErrorKind::ResourceBusy
    );
    cache.close().unwrap();
    assert_eq!(
        runs(&fs::read(file.path()).unwrap()),
        [(0, OBJECT + 99), (1, 1)]
    );
    Image::open(file.path()).unwrap();
}

#[test]
fn a_name_cannot_leave_its_directory() {
    let parent = tempfile::tempdir().unwrap();
    let (inside, outside) = (parent.path().join("inside"), parent.path().join("outside"));
    fs::create_dir(&inside).unwrap();
    fs::write(&outside, "private").unwrap();
    let cache = cache(Directory::open(&inside).unwrap());
    assert_eq!(
        Directory::open(&inside).unwrap_err().kind(),
        ErrorKind::ResourceBusy
    );
    let long = "n".repeat(256);
    for name in [
        "../outside",
        outside.to_str().unwrap(),
        "..",
        ".",
        "a/",
        "a\\b",
        "a\0",
        ".xcached-lock",
        &long,
    ] {
        assert!(
            matches!(
                cache.write(name, 0, &[1; BUCKET]),
                Err(Error::NameRefused(_))
            ),
            "{name}"
        );
        assert!(cache.copy(name, "a").is_err() && cache.delete(name).is_err());
    }
    #[cfg(unix)]
    {
        std::os::unix::fs::symlink(&outside, inside.join("link")).unwrap();
        assert!(cache.read("link", 0, &mut [0]).is_err());
        assert!(cache.write("link", 0, &[1; OBJECT]).is_err());
        assert!(cache.copy("link", "a").is_err());
    }
    cache.write("é ok.txt", 0, &[1]).unwrap();
    cache.close().unwrap();
    assert_eq!(fs::read(outside).unwrap(), b"private");
    assert!(inside.join("é ok.txt").exists());
}

#[test]
fn no_acknowledged_write_is_lost_to_a_faulty_backend() {
    let faults = Faults::new()
        .jitter(Duration::from_micros(200))
        .errors(0.1)
        .short_transfers(0.1);
    let store = Arc::new(Faulty::new(Memory::new(), faults.seed(3)));
    let cache = cache(store.clone());
    let mut acknowledged = [0; 16];
    for step in 1..=255 {
        let slot = usize::from(step) * 7 % 16;
        if cache
            .write(&(slot / 4).to_string(), at(slot % 4), &[step; BUCKET])
            .is_ok()
        {
            acknowledged[slot] = step;
        } else {
            while cache.flush().is_err() {}
        }
    }
    assert!(cache.stats().backend_errors > 0);
    store.set_faults(Faults::new());
    eventually(|| cache.flush().is_ok());
    store.inner().drop_unsynced();
    let stored = (0..4).flat_map(|object| store.inner().contents(&object.to_string()).unwrap());
    assert_eq!(
        runs(&stored.collect::<Vec<_>>()),
        runs(&acknowledged.map(|b| [b; BUCKET]).concat())
    );
}

#[cfg(unix)]
#[test]
fn a_write_does_not_go_to_a_file_that_was_removed_or_renamed_while_plugged_out() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name| folder.path().join(name);
    let cache = cache(Directory::open(folder.path()).unwrap());
    cache.plug_out().unwrap();
    cache.write("removed", 0, &[1; BUCKET]).unwrap();
    cache.write("renamed", 0, &[1; BUCKET]).unwrap();
    fs::remove_file(path("removed")).unwrap();
    fs::rename(path("renamed"), path("backup")).unwrap();
    cache.plug_in();
    for name in ["removed", "renamed"] {
        cache.write(name, 0, &[2; BUCKET]).unwrap();
    }
    cache.flush().unwrap();
    for (name, byte) in [("removed", 2), ("renamed", 2), ("backup", 1)] {
        assert_eq!(runs(&fs::read(path(name)).unwrap()), [(byte, BUCKET)]);
    }
}
