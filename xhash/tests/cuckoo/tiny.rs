//! A table of four slots, in which known keys displace one another.

use std::hash::{BuildHasherDefault, Hasher};

use xhash::CuckooTable;

/// Hashes a `u64` to itself.
#[derive(Default)]
pub struct Identity(u64);

impl Hasher for Identity {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = u64::from_ne_bytes(bytes.try_into().unwrap());
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

pub type Tiny = CuckooTable<u64, u64, BuildHasherDefault<Identity>>;

/// A key of bucket 1 in partition 0 and bucket 0 in partition 1; and another such key.
pub const MOVED: u64 = 9;
pub const LIKE_MOVED: u64 = 6;
/// A key of buckets 0 and 1.
pub const YOUNG: u64 = 4;
/// A key of buckets 0 and 0; and another such key.
pub const NEW: u64 = 2;
pub const LIKE_NEW: u64 = 5;

/// A table where inserting `NEW` moves `MOVED` from partition 1 to partition 0: against the
/// direction in which lookups and `clear` go. Each value is its key.
pub fn about_to_displace() -> Tiny {
    let builder = CuckooTable::builder(0).bits(1).slots(1);
    let table: Tiny = builder.hasher(Default::default()).build().unwrap();
    for key in [LIKE_MOVED, MOVED, YOUNG] {
        table.insert(key, key);
    }
    table.remove(&LIKE_MOVED);
    table
}

/// Checks that each entry is there once, can be found and is counted, and returns the keys.
pub fn checked_keys(table: &Tiny) -> Vec<u64> {
    let mut keys: Vec<_> = table.dump().map(|entry| entry.key).collect();
    keys.sort_unstable();
    assert!(keys.is_sorted_by(|a, b| a < b), "a key twice: {keys:?}");
    assert!(keys.iter().all(|key| table.contains_key(key)), "misplaced");
    assert_eq!(table.len(), keys.len());
    keys
}
