//! Writes: appending to a class's open slab, and the changes that need only the index.
//!
//! A writer holds its class's lock from the append until the entry is in the index. So a slab that
//! has been closed gains no entries, and its hints are complete.

use std::time::Duration;

use xsync::atomic::Ordering::Relaxed;

use super::{CHUNK_BITS, Home, Tier};
use crate::buffer::{Buffer, PAGE};
use crate::chunk::{Draft, HEADER, View};
use crate::index::{Digest, Entry, NEVER};
use crate::item::{Condition, Lifetime};
use crate::{Error, MAX_KEY_LEN, Outcome, Put};

/// Whether a write may wait for a drain or an eviction.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Patience {
    Wait,
    GiveUp,
}

#[derive(Default)]
pub(super) struct Class {
    pub(super) open: Option<Open>,
    /// Whether the pool has made room for one slab of this class.
    admitted: bool,
}

pub(super) struct Open {
    id: u32,
    generation: u64,
    /// One for each chunk in use.
    hints: Vec<u32>,
}

/// What a write lacks.
enum Shortage {
    Memory,
    Index,
}

impl Tier {
    /// Stores an item, or returns `None` if that needs a wait that `patience` does not allow.
    pub(crate) fn put(
        &self,
        key: &[u8],
        value: &[u8],
        put: Put,
        patience: Patience,
    ) -> Result<Option<Outcome>, Error> {
        if !(1..=MAX_KEY_LEN).contains(&key.len()) {
            return Err(Error::KeyLength { len: key.len() });
        }
        let size = HEADER + key.len() + value.len();
        let class = self
            .settings
            .chunk_sizes
            .partition_point(|&chunk| chunk < size);
        if class == self.classes.len() {
            self.remove(key, put.condition);
            let max = self.max_value_len(key.len());
            return Err(Error::TooLarge {
                len: value.len(),
                max,
            });
        }
        let digest = self.digest(key);
        if put.condition != Condition::Always {
            // A write that is bound to be refused should not evict anything.
            let current = self.find(&mut self.index.lock(digest.hint), digest);
            let outcome = put
                .condition
                .against(current.map(|(_, entry)| entry.version));
            if outcome != Outcome::Stored {
                return Ok(Some(outcome));
            }
        }
        let draft = Draft::new(key, value, put.flags, self.settings.salt);
        loop {
            let attempt = self.append(class, &draft, digest, size, put);
            let attempt = attempt.inspect_err(|_| _ = self.remove(key, put.condition))?;
            match attempt {
                Ok(outcome) => {
                    self.prune_hints();
                    return Ok(Some(outcome));
                }
                Err(_) if patience == Patience::GiveUp => return Ok(None),
                Err(Shortage::Memory) => self.stall_for_memory(),
                Err(Shortage::Index) => self.stall_for_index(),
            }
        }
    }

    fn append(
        &self,
        number: usize,
        draft: &Draft<'_>,
        digest: Digest,
        size: usize,
        put: Put,
    ) -> Result<Result<Outcome, Shortage>, Error> {
        let chunk_size = self.settings.chunk_sizes[number];
        let mut class = self.classes[number].lock();
        let end = |open: &Open| (open.hints.len() + 1) * chunk_size;
        if class
            .open
            .as_ref()
            .is_none_or(|open| end(open) > self.settings.slab_size)
        {
            self.close(&mut class);
            self.open(&mut class, number)?;
        }
        let Some(open) = &mut class.open else {
            return Ok(Err(Shortage::Memory));
        };
        let slab = self.slab(open.id);
        let chunk = open.hints.len();
        let version = open.generation << CHUNK_BITS | chunk as u64;
        let mut home = slab.home.write();
        let memory = home.memory.as_mut().expect("an open slab is in memory");
        draft.write(&mut memory[chunk * chunk_size..], version);
        drop(home);

        // If we return without an entry, nobody knows of the chunk and the next write takes it.
        let mut shard = self.index.lock(digest.hint);
        let current = self.find(&mut shard, digest);
        let outcome = put
            .condition
            .against(current.map(|(_, entry)| entry.version));
        if outcome != Outcome::Stored {
            return Ok(Ok(outcome));
        }
        let expiry = match (put.lifetime, current) {
            (Lifetime::For(ttl), _) => self.expiry_after(ttl),
            (Lifetime::Inherit, Some((_, old))) => old.expiry,
            _ => NEVER,
        };
        let entry = Entry {
            digest,
            slab: open.id,
            version,
            expiry,
            size,
            seen: 0,
        };
        match current {
            Some((slot, old)) => {
                shard.set(slot, entry);
                self.slab(old.slab).live.fetch_sub(1, Relaxed);
            }
            None if shard.is_full() => return Ok(Err(Shortage::Index)),
            None => shard.insert(entry),
        }
        slab.live.fetch_add(1, Relaxed);
        shard.counts.inserts += 1;
        let crowded = current.is_none() && shard.is_nearly_full();
        drop(shard);
        open.hints.push(digest.hint);
        drop(class);
        if crowded {
            self.report_crowded_index();
        }
        Ok(Ok(Outcome::Stored))
    }

    /// Gives `class` a new open slab, if there is memory for one.
    fn open(&self, class: &mut Class, number: usize) -> Result<(), Error> {
        let mut pool = self.pool.lock();
        if !std::mem::replace(&mut class.admitted, true) {
            pool.admit_class();
        }
        pool = self.reclaim(pool);
        let Some(recycled) = self.take_memory(&mut pool) else {
            return Ok(());
        };
        let (id, generation) = pool.new_slab();
        drop(pool);
        let slab_size = self.settings.slab_size;
        let memory = recycled.map_or_else(|| Buffer::new(slab_size, PAGE), Ok);
        let memory = memory.inspect_err(|_| self.allocation_failed(Some(id)))?;
        *self.slab(id).home.write() = Home {
            generation,
            class: number,
            chunks: 0,
            memory: Some(memory),
            place: None,
        };
        self.count_new_slab(id, number);
        let hints = Vec::with_capacity(slab_size / self.settings.chunk_sizes[number]);
        class.open = Some(Open {
            id,
            generation,
            hints,
        });
        Ok(())
    }

    /// Hands the open slab of `class` to the pool.
    pub(super) fn close(&self, class: &mut Class) {
        let Some(Open { id, mut hints, .. }) = class.open.take() else {
            return;
        };
        hints.shrink_to_fit();
        let slab = self.slab(id);
        slab.home.write().chunks = hints.len();
        self.hints.fetch_add(hints.len(), Relaxed);
        *slab.hints.lock() = hints;
        let mut pool = self.pool.lock();
        pool.full.push_back(id);
        self.announce(&pool);
    }

    /// Drops the hints of dead items while there are more than two for each entry that the index
    /// can hold. Some slab then has more than two for each of its own, so the work is repaid.
    fn prune_hints(&self) {
        for _ in 0..self.slabs.len() {
            if self.hints.load(Relaxed) <= 2 * self.index.capacity() {
                return;
            }
            let id = (self.prune_hand.fetch_add(1, Relaxed) % self.slabs.len()) as u32;
            let mut hints = self.slab(id).hints.lock();
            let before = hints.len();
            if before > 2 * self.slab(id).live.load(Relaxed) as usize {
                hints.sort_unstable();
                hints.dedup();
                hints.retain(|&hint| {
                    let shard = self.index.lock(hint);
                    shard.search(hint, |entry| entry.slab == id).is_some()
                });
                hints.shrink_to_fit();
                self.hints.fetch_sub(before - hints.len(), Relaxed);
            }
        }
    }

    /// Stores what `edit` makes of the value of `key`, unless another write comes between; then it
    /// starts over.
    pub(crate) fn update<R>(
        &self,
        key: &[u8],
        mut edit: impl FnMut(&mut Vec<u8>) -> Result<R, Error>,
    ) -> Result<Option<R>, Error> {
        loop {
            let Some((mut value, put)) = self.read(key, None, Self::working_copy)? else {
                return Ok(None);
            };
            let result = edit(&mut value)?;
            if self.put(key, &value, put, Patience::Wait)? == Some(Outcome::Stored) {
                return Ok(Some(result));
            }
        }
    }

    /// The value of `item`, and the options that replace exactly it and keep its flags and expiry.
    pub(crate) fn working_copy(item: View<'_>) -> (Vec<u8>, Put) {
        let put = Put {
            flags: item.flags,
            lifetime: Lifetime::Inherit,
            condition: Condition::Version(item.version),
        };
        (item.value.to_vec(), put)
    }

    /// Removes the item that a write with `condition` would replace.
    pub(crate) fn remove(&self, key: &[u8], condition: Condition) -> bool {
        let digest = self.digest(key);
        let mut shard = self.index.lock(digest.hint);
        let doomed = self
            .find(&mut shard, digest)
            .filter(|(_, entry)| condition.against(Some(entry.version)) == Outcome::Stored);
        doomed
            .map(|(slot, _)| self.unindex(&mut shard, slot))
            .is_some()
    }

    pub(crate) fn touch(&self, key: &[u8], ttl: Duration) -> bool {
        let digest = self.digest(key);
        let mut shard = self.index.lock(digest.hint);
        let Some((slot, entry)) = self.find(&mut shard, digest) else {
            return false;
        };
        let expiry = self.expiry_after(ttl);
        shard.set(slot, Entry { expiry, ..entry });
        true
    }

    pub(crate) fn clear(&self) {
        for mut shard in self.index.shards() {
            for entry in shard.entries() {
                self.slab(entry.slab).live.fetch_sub(1, Relaxed);
            }
            shard.clear();
        }
    }
}
