//! What users have stored. These names and bytes were released: they must stay readable for ever.

use std::fs;
use std::path::Path;

use xcached::backend::{Directory, Image};
use xcached::{BlockCache, WritePolicy};

use crate::common::runs;
#[cfg(all(unix, feature = "server"))]
use crate::site::*;

fn names(directory: &Path) -> Vec<String> {
    let name =
        |entry: std::io::Result<fs::DirEntry>| entry.unwrap().file_name().into_string().unwrap();
    let mut names: Vec<_> = fs::read_dir(directory).unwrap().map(name).collect();
    names.sort();
    names
}

#[test]
fn an_image_is_its_objects_end_to_end() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(file.path(), [b'.'; 45_060]).unwrap();
    let builder = BlockCache::builder(Image::open(file.path()).unwrap(), 1 << 20);
    let cache = builder
        .object_size(4096)
        .write_policy(WritePolicy::WriteBack)
        .build()
        .unwrap();
    cache.write("0", 0, b"a").unwrap();
    cache.write("11", 3, b"z").unwrap();
    cache.delete("1").unwrap();
    cache.close().unwrap();
    assert_eq!(
        runs(&fs::read(file.path()).unwrap()),
        [
            (b'a', 1),
            (b'.', 4095),
            (0, 4096),
            (b'.', 36_867),
            (b'z', 1)
        ]
    );
}

#[test]
fn a_directory_has_each_object_s_bytes_under_its_name() {
    for (policy, padding) in [
        (WritePolicy::WriteThrough, 0),
        (WritePolicy::WriteBack, 4092),
    ] {
        let folder = tempfile::tempdir().unwrap();
        let read = |name| fs::read(folder.path().join(name)).unwrap();
        fs::write(folder.path().join("old"), b"kept").unwrap();
        let builder = BlockCache::builder(Directory::open(folder.path()).unwrap(), 1 << 20);
        let cache = builder.write_policy(policy).build().unwrap();
        cache.write("a b%.txt", 2, b"xy").unwrap();
        cache.copy("old", "copy").unwrap();
        let mut bytes = [9; 6];
        cache.read("old", 0, &mut bytes).unwrap();
        cache.close().unwrap();
        assert_eq!(&bytes, b"kept\0\0");
        assert_eq!(
            names(folder.path()),
            [".xcached-lock", "a b%.txt", "copy", "old"]
        );
        assert_eq!(
            read("a b%.txt"),
            [&b"\0\0xy"[..], &vec![0; padding]].concat()
        );
        assert_eq!([read("copy"), read(".xcached-lock")], [&b"kept"[..], b""]);
    }
}

#[test]
#[cfg(all(unix, feature = "server"))]
fn the_server_writes_a_directory_in_the_released_layout() {
    let site = Site::new();
    let read = |name: &str| fs::read(site.path("disk").join(name)).unwrap();
    fs::create_dir(site.path("disk")).unwrap();
    let server = site.serve("--dir disk --size 1G --total-size 64K --unix socket");
    assert_eq!(site.connect("socket").write((40 << 20) - 1, 3, b'x'), 0);
    assert_eq!(server.stop("TERM").0, Some(0));
    assert_eq!(
        names(&site.path("disk")),
        [".xcached-lock", ".xcached-volume", "10", "9"]
    );
    assert_eq!(
        read(".xcached-volume"),
        b"{\"version\":1,\"size\":1073741824,\"object_size\":4194304}\n"
    );
    assert_eq!(runs(&read("9")), [(0, 4_194_303), (b'x', 1)]);
    assert_eq!(read("10"), b"xx");
}

#[test]
#[cfg(all(unix, feature = "server"))]
fn the_server_reads_a_directory_in_the_released_layout_and_takes_no_other() {
    let site = Site::new();
    let write = |name: &str, text: &str| fs::write(site.path("disk").join(name), text).unwrap();
    let args = "--dir disk --total-size 64K --unix socket";
    let assert_refused = |more: &str, cause: &str| {
        let output = site.run(&format!("{args}{more}"));
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(1) && message.contains(cause),
            "{message}"
        );
    };
    fs::create_dir(site.path("disk")).unwrap();
    write("notes", "not the disk's");
    assert_refused("", "needs --size");
    write("2", "xx");
    assert_refused(" --size 1M", "would write over its file 2");
    write(
        ".xcached-volume",
        r#"{"version":2,"size":40000,"object_size":16384}"#,
    );
    assert_refused("", "version");
    write(
        ".xcached-volume",
        r#"{"version":1,"size":40000,"object_size":16384}"#,
    );
    assert_refused(" --size 1M", "--size 40000");
    assert_refused(" --object-size 32K", "--object-size 16384");

    let _server = site.serve(args);
    assert_eq!(
        site.connect("socket").read(0, 40_000),
        [(0, 32_768), (b'x', 2), (0, 7230)]
    );
}
