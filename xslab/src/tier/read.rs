//! Reads. One from the device has two halves, so that a server can do the I/O in its own way.

use std::io;
use std::time::Duration;

use xsync::atomic::Ordering::Relaxed;

use super::{CHUNK_BITS, Tier, bump};
use crate::Error;
use crate::buffer::Buffer;
use crate::chunk::View;
use crate::index::Entry;

pub(crate) enum Lookup<R> {
    Hit(R),
    Miss,
    Disk(DiskRead),
}

/// The aligned range of the device that holds an item.
pub(crate) struct DiskRead {
    entry: Entry,
    pub(crate) offset: u64,
    pub(crate) len: usize,
    /// Where in the range the item starts.
    skip: usize,
}

pub(crate) enum Finished<'a> {
    Hit(View<'a>),
    Miss,
    /// The slab was evicted meanwhile. The key may hold a newer item: look it up again.
    Gone,
}

impl Tier {
    /// Looks `key` up, gives it the lifetime `touch`, and shows `visit` the item if it is in memory.
    pub(crate) fn lookup<R>(
        &self,
        key: &[u8],
        touch: Option<Duration>,
        visit: impl FnOnce(View<'_>) -> R,
    ) -> Lookup<R> {
        let digest = self.digest(key);
        loop {
            let mut shard = self.index.lock(digest.hint);
            let Some((slot, entry)) = self.find(&mut shard, digest) else {
                shard.counts.missed += 1;
                return Lookup::Miss;
            };
            let expiry = touch.map_or(entry.expiry, |ttl| self.expiry_after(ttl));
            let seen = self.period();
            if (expiry, seen) != (entry.expiry, entry.seen) {
                shard.set(
                    slot,
                    Entry {
                        expiry,
                        seen,
                        ..entry
                    },
                );
            }
            shard.counts.found += 1;
            let found = shard.counts.found;
            drop(shard);
            self.count_hit(entry.slab, found, seen != entry.seen);

            let home = self.slab(entry.slab).home.read();
            if home.generation != entry.version >> CHUNK_BITS {
                bump(&self.counters.unreadable);
                continue;
            }
            let chunk_size = self.settings.chunk_sizes[home.class];
            let at = (entry.version % (1 << CHUNK_BITS)) as usize * chunk_size;
            if let Some(memory) = &home.memory {
                let item = View::parse(&memory[at..]).expect("an entry points at an item");
                if item.key == key {
                    return Lookup::Hit(visit(item));
                }
                self.count_failure();
                return Lookup::Miss;
            }
            let place = home.place.expect("a slab is in memory or on the device");
            drop(home);
            let alignment = self.device.alignment();
            let skip = at % alignment;
            return Lookup::Disk(DiskRead {
                entry,
                offset: self.offset(place) + (at - skip) as u64,
                len: (skip + entry.size.min(chunk_size)).next_multiple_of(alignment),
                skip,
            });
        }
    }

    /// Judges what the device returned for `read`.
    pub(crate) fn finish<'a>(
        &self,
        key: &[u8],
        read: &DiskRead,
        bytes: io::Result<&'a [u8]>,
    ) -> Result<Finished<'a>, Error> {
        let Entry {
            digest,
            slab,
            version,
            ..
        } = read.entry;
        self.count_disk_read(slab);
        if self.slab(slab).home.read().generation != version >> CHUNK_BITS {
            bump(&self.counters.unreadable);
            return Ok(Finished::Gone);
        }
        let salt = self.settings.salt;
        let error = match bytes.map(|bytes| View::verify(&bytes[read.skip..], version, salt)) {
            Ok(Some(item)) if item.key == key => return Ok(Finished::Hit(item)),
            Ok(Some(_)) => {
                self.count_failure();
                return Ok(Finished::Miss);
            }
            Ok(None) => {
                bump(&self.counters.checksum_errors);
                Error::Corrupt
            }
            Err(error) => {
                bump(&self.counters.read_errors);
                Error::Io(error)
            }
        };
        self.count_failure();
        let mut shard = self.index.lock(digest.hint);
        if let Some(slot) = shard.search(digest.hint, |entry| entry.version == version) {
            self.unindex(&mut shard, slot);
        }
        Err(error)
    }

    /// A whole read, on the caller's thread.
    pub(crate) fn read<R>(
        &self,
        key: &[u8],
        touch: Option<Duration>,
        visit: impl FnOnce(View<'_>) -> R,
    ) -> Result<Option<R>, Error> {
        let mut unused = Some(visit);
        let mut visit = |item: View<'_>| unused.take().map(|visit| visit(item));
        loop {
            let read = match self.lookup(key, touch, &mut visit) {
                Lookup::Hit(result) => return Ok(result),
                Lookup::Miss => return Ok(None),
                Lookup::Disk(read) => read,
            };
            let mut buffer = Buffer::new(read.len, self.device.alignment())?;
            let result = self.device.read(&mut buffer, read.offset);
            match self.finish(key, &read, result.map(|()| &*buffer))? {
                Finished::Hit(item) => return Ok(visit(item)),
                Finished::Miss => return Ok(None),
                Finished::Gone => {}
            }
        }
    }

    pub(crate) fn contains(&self, key: &[u8]) -> bool {
        let digest = self.digest(key);
        self.find(&mut self.index.lock(digest.hint), digest)
            .is_some()
    }

    fn count_failure(&self) {
        self.counters.unreadable.fetch_add(1, Relaxed);
        self.counters.failed.fetch_add(1, Relaxed);
    }
}
