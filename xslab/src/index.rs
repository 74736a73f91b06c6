//! The index: from the digest of a key to the place of its item.
//!
//! It is allocated once and cut into shards, each under a mutex. A shard is an array of groups of
//! 32 slots with one tag byte each. An entry lives in its home group or, if that was full, in the
//! next one with room; every group that it passed counts it, so a search stops at the first group
//! with a count of zero and a removal leaves no tombstone.
//!
//! A slot takes 33 bytes and at most 28 in 32 are used: 38 bytes an item. That leaves 10 of the 48
//! for the slabs' lists of hints, which the tier keeps to about two hints of 4 bytes an item.

use xhash::raw::Tags;
use xsync::{CachePadded, Mutex, MutexGuard};

use crate::BuildError;
use crate::buffer::zeroed;

pub(crate) const BYTES_PER_ITEM: usize = 48;
const GROUP: usize = 32;
const GROUP_LOAD: usize = 28;
/// Shards this large fill evenly to within a few percent.
const MIN_SHARD: usize = 8192;
const MAX_SHARDS: usize = 256;

/// Enough for the most slabs that memory and the device can have together.
const SLAB_BITS: u32 = 26;
pub(crate) const MAX_SEEN: u8 = (u32::MAX >> SLAB_BITS) as u8;
const SIZE_BITS: u32 = 23;
const SIZE_UNIT: usize = 128;
/// The expiry of an item that never expires, and the latest one: 69 years in milliseconds.
pub(crate) const NEVER: u64 = u64::MAX >> SIZE_BITS;

/// 96 bits of a key's keyed hash.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Digest {
    /// Chooses the shard, the home group and the tag: enough to find the entry again.
    pub(crate) hint: u32,
    pub(crate) check: u64,
}

#[derive(Clone, Copy)]
pub(crate) struct Entry {
    pub(crate) digest: Digest,
    pub(crate) slab: u32,
    /// The generation of the slab and the number of the chunk.
    pub(crate) version: u64,
    /// Milliseconds since the cache started.
    pub(crate) expiry: u64,
    /// The bytes of the item, rounded up a little once stored.
    pub(crate) size: usize,
    /// The period of its last hit, from 1 to `MAX_SEEN` and round again; or 0.
    pub(crate) seen: u8,
}

type Packed = [u64; 4];

impl Entry {
    fn pack(self) -> Packed {
        [
            self.digest.check,
            u64::from(self.digest.hint) << 32
                | u64::from(self.seen) << SLAB_BITS
                | u64::from(self.slab),
            self.version,
            self.expiry << SIZE_BITS | self.size.div_ceil(SIZE_UNIT) as u64,
        ]
    }

    fn unpack([check, place, version, rest]: Packed) -> Self {
        Self {
            digest: Digest {
                hint: (place >> 32) as u32,
                check,
            },
            slab: place as u32 % (1 << SLAB_BITS),
            seen: (place as u32 >> SLAB_BITS) as u8,
            version,
            expiry: rest >> SIZE_BITS,
            size: (rest % (1 << SIZE_BITS)) as usize * SIZE_UNIT,
        }
    }
}

/// Counts that are cheapest to keep under the lock that their events hold anyway.
#[derive(Default)]
pub(crate) struct Counts {
    pub(crate) found: u64,
    pub(crate) missed: u64,
    pub(crate) inserts: u64,
    pub(crate) expirations: u64,
}

pub(crate) struct Shard {
    tags: Box<[[u8; GROUP]]>,
    /// For each group, the entries that lie beyond it because it was full.
    passed: Box<[u32]>,
    entries: Box<[Packed]>,
    shards: u32,
    len: usize,
    capacity: usize,
    pub(crate) counts: Counts,
}

fn tag(hint: u32) -> u8 {
    (hint as u8).max(1)
}

impl Shard {
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn is_full(&self) -> bool {
        self.len == self.capacity
    }

    pub(crate) fn is_nearly_full(&self) -> bool {
        self.len > self.capacity - self.capacity / 32
    }

    /// Every group once, starting with the home of `hint`.
    fn probe(&self, hint: u32) -> impl Iterator<Item = usize> + use<> {
        let groups = self.tags.len();
        // What is left of the hint once it has chosen the shard.
        let fraction = u64::from(hint.wrapping_mul(self.shards));
        let home = ((fraction * groups as u64) >> 32) as usize;
        (home..groups).chain(0..home)
    }

    /// The slot of an entry that has this hint and is `wanted`.
    #[inline]
    pub(crate) fn search(&self, hint: u32, wanted: impl Fn(Entry) -> bool) -> Option<usize> {
        for group in self.probe(hint) {
            for i in Tags(self.tags[group]).matches(tag(hint)) {
                let entry = self.get(group * GROUP + i);
                if entry.digest.hint == hint && wanted(entry) {
                    return Some(group * GROUP + i);
                }
            }
            if self.passed[group] == 0 {
                break;
            }
        }
        None
    }

    pub(crate) fn find(&self, digest: Digest) -> Option<usize> {
        self.search(digest.hint, |entry| entry.digest == digest)
    }

    #[inline]
    pub(crate) fn get(&self, slot: usize) -> Entry {
        Entry::unpack(self.entries[slot])
    }

    /// Overwrites an entry with one of the same digest.
    pub(crate) fn set(&mut self, slot: usize, entry: Entry) {
        self.entries[slot] = entry.pack();
    }

    /// Adds an entry for a new digest to a shard that is not full.
    pub(crate) fn insert(&mut self, entry: Entry) {
        for group in self.probe(entry.digest.hint) {
            if let Some(i) = Tags(self.tags[group]).free().next() {
                self.tags[group][i] = tag(entry.digest.hint);
                self.set(group * GROUP + i, entry);
                self.len += 1;
                return;
            }
            self.passed[group] += 1;
        }
        unreachable!("a shard has more slots than its capacity");
    }

    pub(crate) fn remove(&mut self, slot: usize) -> Entry {
        let entry = self.get(slot);
        let at = slot / GROUP;
        for group in self.probe(entry.digest.hint).take_while(|&g| g != at) {
            self.passed[group] -= 1;
        }
        self.tags[at][slot % GROUP] = 0;
        self.len -= 1;
        entry
    }

    pub(crate) fn entries(&self) -> impl Iterator<Item = Entry> {
        let groups = self.tags.iter().enumerate();
        groups.flat_map(move |(g, &tags)| Tags(tags).used().map(move |i| self.get(g * GROUP + i)))
    }

    pub(crate) fn clear(&mut self) {
        if self.len > 0 {
            self.tags.fill([0; GROUP]);
            self.passed.fill(0);
            self.len = 0;
        }
    }
}

pub(crate) struct Index {
    shards: Box<[CachePadded<Mutex<Shard>>]>,
    capacity: usize,
    bytes: usize,
}

impl Index {
    pub(crate) fn new(capacity: usize) -> Result<Self, BuildError> {
        let count = (capacity / MIN_SHARD).clamp(1, MAX_SHARDS);
        let each = capacity / count;
        let groups = each.div_ceil(GROUP_LOAD);
        let shard = |_| {
            Some(CachePadded::new(Mutex::new(Shard {
                tags: zeroed(groups)?,
                passed: zeroed(groups)?,
                entries: zeroed(groups * GROUP)?,
                shards: count as u32,
                len: 0,
                capacity: each,
                counts: Counts::default(),
            })))
        };
        Ok(Self {
            shards: (0..count)
                .map(shard)
                .collect::<Option<_>>()
                .ok_or(BuildError::OutOfMemory)?,
            capacity: each * count,
            bytes: count * groups * (GROUP * (size_of::<Packed>() + 1) + size_of::<u32>()),
        })
    }

    pub(crate) fn capacity(&self) -> usize {
        self.capacity
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(crate) fn lock(&self, hint: u32) -> MutexGuard<'_, Shard> {
        self.shards[((u64::from(hint) * self.shards.len() as u64) >> 32) as usize].lock()
    }

    /// Locks each shard in turn.
    pub(crate) fn shards(&self) -> impl Iterator<Item = MutexGuard<'_, Shard>> {
        self.shards.iter().map(|shard| shard.lock())
    }
}
