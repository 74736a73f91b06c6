//! The settings of a cache, and their checks.

use std::hash::{BuildHasher, RandomState};
use std::path::PathBuf;

use crate::buffer::PAGE;
use crate::device::{Device, FileDevice, Placement};
use crate::index::BYTES_PER_ITEM;
use crate::tier::Settings;
use crate::{BuildError, SlabCache, classes};

const MIB: usize = 1 << 20;
pub(crate) const MAX_SLAB: usize = 512 * MIB;

/// Who writes full slabs to the device.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum DrainMode {
    /// Background threads, ahead of need. Writers wait only when the drain buffer is full.
    #[default]
    Async,
    /// The writer that finds no free memory slab.
    Blocking,
}

/// Which slab goes when the device or the index is full.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Eviction {
    /// The one with the fewest items that were hit of late.
    #[default]
    LeastPopular,
    /// The one that left memory first.
    Oldest,
}

/// Builds a [`SlabCache`]. Sizes are in bytes, and [`build`](Self::build) checks them all.
///
/// ```
/// use xslab::{Eviction, SlabCache};
///
/// # let folder = tempfile::tempdir()?;
/// # let path = folder.path().join("cache.xslab");
/// let cache = SlabCache::builder(path)
///     .device_size(4 << 20)
///     .memory(1 << 20)
///     .slab_size(64 << 10)
///     .eviction(Eviction::Oldest)
///     .build()?;
/// assert_eq!(cache.stats().max_device_slabs, 63);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    placement: Placement,
    memory: usize,
    index_memory: usize,
    slab_size: usize,
    min_chunk_size: usize,
    growth_factor: f64,
    chunk_sizes: Option<Vec<usize>>,
    drain: DrainMode,
    drain_buffer: Option<usize>,
    eviction: Eviction,
    promotion: bool,
    seed: Option<u64>,
}

impl Builder {
    pub(crate) fn new(path: PathBuf) -> Self {
        Self {
            placement: Placement::new(path),
            memory: 64 * MIB,
            index_memory: 64 * MIB,
            slab_size: MIB,
            min_chunk_size: 80,
            growth_factor: 1.25,
            chunk_sizes: None,
            drain: DrainMode::default(),
            drain_buffer: None,
            eviction: Eviction::default(),
            promotion: true,
            seed: None,
        }
    }

    /// Creates the file with this size, or resizes it; of a block device, uses this much. Without
    /// it the file or device must exist. The first 4 KiB hold a label.
    pub fn device_size(mut self, bytes: u64) -> Self {
        self.placement.size = Some(bytes);
        self
    }

    /// Uses only part `part`, counted from 0, of `parts` equal ones, so that several caches can
    /// share a device. Give them all the same `parts` and device size. Overlaps are refused on
    /// 64-bit Linux, and not noticed elsewhere.
    pub fn device_part(mut self, part: u32, parts: u32) -> Self {
        (self.placement.part, self.placement.parts) = (part, parts);
        self
    }

    /// Whether to take over a file or device that holds something else, **destroying its
    /// contents**. Off by default.
    pub fn force(mut self, force: bool) -> Self {
        self.placement.force = force;
        self
    }

    /// Whether to bypass the page cache where the system allows it. On by default.
    pub fn direct_io(mut self, direct: bool) -> Self {
        self.placement.direct = direct;
        self
    }

    /// Limits the memory for slabs, the drain buffer included. The default is 64 MiB.
    ///
    /// Whatever the limit, there is one slab for each class in use, and the drain buffer.
    pub fn memory(mut self, bytes: usize) -> Self {
        self.memory = bytes;
        self
    }

    /// Limits the memory for the index, which has room for one item every 48 bytes. The default
    /// is 64 MiB.
    pub fn index_memory(mut self, bytes: usize) -> Self {
        self.index_memory = bytes;
        self
    }

    /// Sets the unit of draining and eviction, which also bounds an item: a multiple of 4 KiB up
    /// to 512 MiB. The default is 1 MiB.
    pub fn slab_size(mut self, bytes: usize) -> Self {
        self.slab_size = bytes;
        self
    }

    /// Sets the smallest chunk: a multiple of 8, at least 64. The default is 80.
    pub fn min_chunk_size(mut self, bytes: usize) -> Self {
        self.min_chunk_size = bytes;
        self
    }

    /// Sets the ratio of one chunk size to the one before: above 1. The default is 1.25.
    pub fn growth_factor(mut self, factor: f64) -> Self {
        self.growth_factor = factor;
        self
    }

    /// Lists the chunk sizes, in place of [`min_chunk_size`](Self::min_chunk_size) and
    /// [`growth_factor`](Self::growth_factor): up to 255 ascending multiples of 8. The last one
    /// bounds an item.
    pub fn chunk_sizes(mut self, sizes: impl IntoIterator<Item = usize>) -> Self {
        self.chunk_sizes = Some(sizes.into_iter().collect());
        self
    }

    /// Chooses who writes full slabs to the device.
    pub fn drain(mut self, drain: DrainMode) -> Self {
        self.drain = drain;
        self
    }

    /// Sets how much of the memory [`DrainMode::Async`] writes to the device ahead of need, and
    /// so how long a burst of writes runs without waiting. That memory still serves reads. It is at
    /// least one slab and at most half the memory. The default is an eighth of the memory, up to 64
    /// slabs.
    pub fn drain_buffer(mut self, bytes: usize) -> Self {
        self.drain_buffer = Some(bytes);
        self
    }

    /// Chooses which slab goes when the device or the index is full.
    pub fn eviction(mut self, eviction: Eviction) -> Self {
        self.eviction = eviction;
        self
    }

    /// Whether a background thread reads popular slabs back into memory. On by default.
    pub fn promotion(mut self, promotion: bool) -> Self {
        self.promotion = promotion;
        self
    }

    /// Derives the key of the hash function from `seed`, for runs that should repeat. By default
    /// it is a random secret. Whoever knows the seed can choose keys that crowd the index, so do
    /// not set one for keys from strangers.
    pub fn seed(mut self, seed: u64) -> Self {
        self.seed = Some(seed);
        self
    }

    /// Opens the device and starts an empty cache on it.
    ///
    /// # Errors
    ///
    /// A [`BuildError`] that names the cause. Bad settings are found before the device is touched,
    /// and a file that finds no room to grow is left as it was.
    pub fn build(self) -> Result<SlabCache, BuildError> {
        self.build_on(|builder| {
            let device = FileDevice::open(&builder.placement, builder.slab_size)?;
            Ok(Box::new(device))
        })
    }

    /// Calls `open` only when nothing else can be wrong with the settings.
    pub(crate) fn build_on(
        self,
        open: impl FnOnce(&Self) -> Result<Box<dyn Device>, BuildError>,
    ) -> Result<SlabCache, BuildError> {
        SlabCache::start(self.settings()?, || open(&self))
    }

    pub(crate) fn settings(&self) -> Result<Settings, BuildError> {
        let slab_size = self.slab_size;
        if !(PAGE..=MAX_SLAB).contains(&slab_size) || !slab_size.is_multiple_of(PAGE) {
            return Err(BuildError::parameter(format!(
                "the slab size must be a multiple of 4 KiB up to 512 MiB, not {slab_size} bytes"
            )));
        }
        let chunk_sizes = match &self.chunk_sizes {
            Some(sizes) => classes::listed(sizes, slab_size)?,
            None => classes::geometric(self.min_chunk_size, self.growth_factor, slab_size)?,
        };
        let index_capacity = self.index_memory / BYTES_PER_ITEM;
        if !(1..=1 << 31).contains(&index_capacity) {
            return Err(BuildError::parameter(format!(
                "the index memory must be from {BYTES_PER_ITEM} bytes to 96 GiB, not {} bytes",
                self.index_memory
            )));
        }
        let memory_slabs = self.memory / slab_size;
        if memory_slabs as u64 > crate::tier::MAX_SLABS {
            return Err(BuildError::parameter(format!(
                "a memory of {} bytes is more than {} slabs: use less, or larger slabs",
                self.memory,
                crate::tier::MAX_SLABS
            )));
        }
        let reserve = match (self.drain, self.drain_buffer) {
            (DrainMode::Blocking, _) => 0,
            (DrainMode::Async, Some(bytes)) => (bytes / slab_size).min(memory_slabs / 2).max(1),
            (DrainMode::Async, None) => (memory_slabs / 8).clamp(1, 64),
        };
        // The standard library keys this hasher with randomness from the system.
        let random = RandomState::new();
        let hash_key = match self.seed.or(xsync::MODEL.then_some(0)) {
            Some(seed) => [seed, !seed],
            None => [random.hash_one(0), random.hash_one(1)],
        };
        Ok(Settings {
            slab_size,
            chunk_sizes,
            memory_slabs,
            reserve,
            index_capacity,
            eviction: self.eviction,
            promotion: self.promotion,
            hash_key,
            salt: random.hash_one(2) as u32,
        })
    }
}
