//! Levers for this workspace's tests and measurements. No stable API.

use std::time::Duration;

pub use crate::device::Device;
use crate::{BuildError, Builder, SlabCache};

/// Builds a cache on `device`, which must hold a slab, instead of the builder's file.
pub fn build_on(builder: Builder, device: impl Device + 'static) -> Result<SlabCache, BuildError> {
    builder.build_on(|_| Ok(Box::new(device)))
}

/// Waits until the background threads have nothing to do.
pub fn settle(cache: &SlabCache) {
    cache.tier.settle();
}

/// Closes the open slabs, drains every slab in memory, and frees that memory.
pub fn drain_all(cache: &SlabCache) {
    cache.tier.drain_all();
}

/// Evicts one slab from the device, if there is one.
pub fn evict_one(cache: &SlabCache) {
    cache.tier.evict_one();
}

/// Promotes the slab that has been on the device longest, however unpopular.
pub fn promote_oldest(cache: &SlabCache) {
    cache.tier.promote_oldest();
}

/// Moves the cache's clock forward.
pub fn advance_clock(cache: &SlabCache, by: Duration) {
    cache.tier.advance_clock(by);
}

/// Keeps only the bits of `mask` in the digests of an empty cache, so that keys collide.
pub fn mask_digests(cache: &SlabCache, mask: u64) {
    cache.tier.mask_digests(mask);
}

/// Panics if a slab, memory or a place on the device was lost, or the index disagrees with the
/// slabs. No other thread may be using the cache.
pub fn validate(cache: &SlabCache) {
    cache.tier.validate();
}
