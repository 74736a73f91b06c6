//! A cache with four slots in each table, whose keys have known places.

use std::hash::{BuildHasherDefault, Hasher};

use xcache::LookupCache;

use crate::rows::Rows;

/// Hashes a `u64` to itself, shifted right by `LOST` bits.
#[derive(Default)]
pub struct Poor<const LOST: u32>(u64);

impl<const LOST: u32> Hasher for Poor<LOST> {
    fn write(&mut self, _: &[u8]) {
        unreachable!("the keys are integers");
    }

    fn write_u64(&mut self, key: u64) {
        self.0 = key >> LOST;
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

pub struct Tiny<const LOST: u32 = 0> {
    pub cache: LookupCache<u64, usize, BuildHasherDefault<Poor<LOST>>>,
    pub rows: Rows,
}

impl<const LOST: u32> Tiny<LOST> {
    pub fn new() -> Self {
        let builder = LookupCache::builder(0).bits(1).negative_bits(1).slots(1);
        Self {
            cache: builder.hasher(Default::default()).build().unwrap(),
            rows: Rows::default(),
        }
    }

    /// Whether the cache finds the key. It must not find another key's record.
    pub fn finds(&self, key: u64) -> bool {
        let found = self.cache.get(&self.rows, &key).unwrap();
        found.inspect(|&record| assert_eq!(record, key)).is_some()
    }

    pub fn create(&self, key: u64) {
        self.cache.write([&key], || self.rows.create(key));
    }
}
