//! The public face of the cache.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use xsync::{Arc, thread};

use crate::device::Device;
use crate::item::{Condition, step_number};
use crate::tier::{Patience, Settings, Tier};
use crate::{BuildError, Builder, ClassStats, Error, Item, Outcome, Put, Stats};

/// A cache of byte strings in memory and on a file or block device, for many threads.
///
/// Share it by reference or in an `Arc`. Its calls may block on the device, so keep them off an
/// async runtime's own threads.
///
/// ```
/// use std::time::Duration;
/// use xslab::{Outcome, Put, SlabCache};
///
/// # let folder = tempfile::tempdir()?;
/// # let path = folder.path().join("cache.xslab");
/// let cache = SlabCache::builder(path).device_size(8 << 20).build()?;
///
/// let options = Put::new().if_absent().ttl(Duration::from_secs(3600));
/// assert_eq!(cache.put("visits", "41", options)?, Outcome::Stored);
/// assert_eq!(cache.increment("visits", 1)?, Some(42));
///
/// let item = cache.get_item("visits")?.unwrap();
/// let unchanged = Put::new().if_version(item.version);
/// assert_eq!(cache.put("visits", "0", unchanged)?, Outcome::Stored);
/// assert_eq!(cache.put("visits", "7", unchanged)?, Outcome::Exists);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Guarantees
///
/// - It may forget an item at any time. It never returns another key's value, a damaged one, or
///   one that was replaced, removed or had expired before the call began.
/// - Each operation on a key is atomic.
/// - An expired item is absent for every operation.
/// - Nothing survives the cache: a new one on the same device starts empty.
///
/// The index knows a key by 96 bits of a hash with a secret key. A read compares the whole key;
/// the operations that need no value trust the hash, and so never touch the device.
///
/// # Costs
///
/// A miss reads nothing from the device, and a hit reads once at most, on the caller's thread.
/// (A read that is overtaken by both an overwrite and an eviction starts again.) A write copies
/// the value into memory, and waits only if the device or the eviction has fallen behind.
///
/// Memory is the two limits of the [`Builder`], about 150 bytes for each slab, and 4 bytes for each
/// chunk of an open slab. Up to three background threads run until the cache is dropped.
///
/// # Panics
///
/// No input and no fault of the device causes a panic. A panic in a closure leaves the cache as it
/// was.
pub struct SlabCache {
    pub(crate) tier: Arc<Tier>,
    threads: Vec<thread::JoinHandle<()>>,
}

impl SlabCache {
    /// Starts the settings of a cache on the file or block device at `path`.
    pub fn builder(path: impl Into<PathBuf>) -> Builder {
        Builder::new(path.into())
    }

    pub(crate) fn start(
        settings: Settings,
        open: impl FnOnce() -> Result<Box<dyn Device>, BuildError>,
    ) -> Result<Self, BuildError> {
        // A second drainer keeps the device busy while the first evicts.
        let (drainers, promotion) = (settings.reserve.min(2), settings.promotion);
        let tier = Arc::new(Tier::new(settings, open)?);
        let mut cache = Self {
            tier,
            threads: Vec::new(),
        };
        for _ in 0..drainers {
            cache.spawn("xslab-drain", Tier::run_drainer)?;
        }
        if promotion {
            cache.spawn("xslab-promote", Tier::run_promoter)?;
        }
        Ok(cache)
    }

    fn spawn(&mut self, name: &str, run: fn(&Tier)) -> Result<(), BuildError> {
        let tier = self.tier.clone();
        let thread = thread::Builder::new()
            .name(name.into())
            .spawn(move || run(&tier));
        self.threads.push(thread.map_err(BuildError::Thread)?);
        Ok(())
    }

    /// Returns a copy of the value of `key`.
    ///
    /// # Errors
    ///
    /// [`Error::Io`] or [`Error::Corrupt`] if the device fails. The item is then forgotten, so a
    /// caller may treat either as a miss. [`Error::OutOfMemory`] if there is none to read it into.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>, Error> {
        self.read(key, <[u8]>::to_vec)
    }

    /// Like [`get`](Self::get), with the item's flags and version.
    ///
    /// # Errors
    ///
    /// Those of [`get`](Self::get).
    pub fn get_item(&self, key: impl AsRef<[u8]>) -> Result<Option<Item>, Error> {
        self.tier.read(key.as_ref(), None, |item| Item {
            value: item.value.to_vec(),
            flags: item.flags,
            version: item.version,
        })
    }

    /// Like [`get`](Self::get), but lends the value to `visit` instead of copying it.
    ///
    /// `visit` may run under the shared lock of a slab. Keep it short, and do not call this cache
    /// from it, which can deadlock.
    ///
    /// # Errors
    ///
    /// Those of [`get`](Self::get).
    pub fn read<R>(
        &self,
        key: impl AsRef<[u8]>,
        visit: impl FnOnce(&[u8]) -> R,
    ) -> Result<Option<R>, Error> {
        self.tier.read(key.as_ref(), None, |item| visit(item.value))
    }

    /// Whether `key` has a value. This does not count as a hit.
    pub fn contains_key(&self, key: impl AsRef<[u8]>) -> bool {
        self.tier.contains(key.as_ref())
    }

    /// Stores `value` under `key`, with flags 0 and no expiry.
    ///
    /// # Errors
    ///
    /// [`Error::KeyLength`], [`Error::TooLarge`] or [`Error::OutOfMemory`]. The value that would
    /// have been replaced is then gone.
    pub fn insert(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<(), Error> {
        self.put(key, value, Put::new()).map(drop)
    }

    /// Like [`insert`](Self::insert), if `key` has no value. Returns whether it stored.
    ///
    /// # Errors
    ///
    /// Those of [`put`](Self::put).
    pub fn insert_if_absent(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<bool, Error> {
        Ok(self.put(key, value, Put::new().if_absent())? == Outcome::Stored)
    }

    /// Like [`insert`](Self::insert), for an item that expires as [`Put::ttl`] says.
    ///
    /// # Errors
    ///
    /// Those of [`insert`](Self::insert).
    pub fn insert_with_ttl(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Duration,
    ) -> Result<(), Error> {
        self.put(key, value, Put::new().ttl(ttl)).map(drop)
    }

    /// Like [`insert`](Self::insert), with flags, a lifetime or a condition.
    ///
    /// # Errors
    ///
    /// Those of [`insert`](Self::insert). An item that the condition protects stays.
    pub fn put(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        options: Put,
    ) -> Result<Outcome, Error> {
        let outcome = self
            .tier
            .put(key.as_ref(), value.as_ref(), options, Patience::Wait)?;
        Ok(outcome.expect("a write that may wait has an outcome"))
    }

    /// Changes the value of `key`, if it has one, and keeps its flags and expiry.
    ///
    /// `edit` works on a copy, with no lock held. If another write to the key comes first, the copy
    /// is thrown away and `edit` runs again on the new value.
    ///
    /// # Errors
    ///
    /// Those of [`get`](Self::get) and [`insert`](Self::insert).
    pub fn update<R>(
        &self,
        key: impl AsRef<[u8]>,
        mut edit: impl FnMut(&mut Vec<u8>) -> R,
    ) -> Result<Option<R>, Error> {
        self.tier.update(key.as_ref(), |value| Ok(edit(value)))
    }

    /// Adds to a value that is a decimal number, wrapping at 2^64, and returns the sum.
    ///
    /// # Errors
    ///
    /// [`Error::NotANumber`], which changes nothing, and those of [`update`](Self::update).
    pub fn increment(&self, key: impl AsRef<[u8]>, by: u64) -> Result<Option<u64>, Error> {
        self.tier.update(key.as_ref(), |value| {
            step_number(value, |n| n.wrapping_add(by))
        })
    }

    /// Like [`increment`](Self::increment), but subtracts, and stops at 0.
    ///
    /// # Errors
    ///
    /// Those of [`increment`](Self::increment).
    pub fn decrement(&self, key: impl AsRef<[u8]>, by: u64) -> Result<Option<u64>, Error> {
        self.tier.update(key.as_ref(), |value| {
            step_number(value, |n| n.saturating_sub(by))
        })
    }

    /// Makes the item of `key` expire after `ttl` from now, as [`Put::ttl`] does. Returns whether
    /// there is one.
    pub fn touch(&self, key: impl AsRef<[u8]>, ttl: Duration) -> bool {
        self.tier.touch(key.as_ref(), ttl)
    }

    /// Removes the item of `key`, and returns whether there was one; to return the value would cost
    /// a read. Its bytes stay where they are until their slab is used again.
    pub fn remove(&self, key: impl AsRef<[u8]>) -> bool {
        self.tier.remove(key.as_ref(), Condition::Always)
    }

    /// Removes every item stored before the call, in one pass over the index.
    pub fn clear(&self) {
        self.tier.clear();
    }

    /// The number of items, counting expired ones that nothing has asked for since.
    pub fn len(&self) -> usize {
        self.tier.len()
    }

    /// Whether [`len`](Self::len) is 0.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The most items that the index can hold. Eviction starts a few percent sooner.
    pub fn capacity(&self) -> usize {
        self.tier.capacity()
    }

    /// The longest value that can be stored under a key of `key_len` bytes; 0 also if the
    /// largest chunk is too small for such a key.
    pub fn max_value_len(&self, key_len: usize) -> usize {
        self.tier.max_value_len(key_len)
    }

    /// Whether reads and writes of the device bypass the page cache.
    pub fn uses_direct_io(&self) -> bool {
        self.tier.device.alignment() > 1
    }

    /// Counts since the cache was built, and its state now.
    pub fn stats(&self) -> Stats {
        self.tier.stats()
    }

    /// The state of each slab class, from the smallest. This looks at every slab.
    pub fn class_stats(&self) -> Vec<ClassStats> {
        self.tier.class_stats()
    }
}

/// Waits for the drains in flight, and releases the device.
impl Drop for SlabCache {
    fn drop(&mut self) {
        self.tier.stop();
        for thread in self.threads.drain(..) {
            // A thread that panicked has said so already.
            let _ = thread.join();
        }
    }
}

impl fmt::Debug for SlabCache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SlabCache")
            .field("len", &self.len())
            .field("capacity", &self.capacity())
            .finish_non_exhaustive()
    }
}
