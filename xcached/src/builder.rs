//! A cache's parameters, and the rules that they obey.

use std::fmt;

use crate::backend::Backend;
use crate::engine::Engine;
use crate::{BlockCache, BuildError};

const PAGE: u64 = 4096;
const MAX_OBJECT_SIZE: u64 = 1 << 30;
const MAX_OBJECTS: u64 = 1 << 24;

/// When a write is acknowledged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum WritePolicy {
    /// Once the backend has it. The death of this process loses nothing.
    #[default]
    WriteThrough,
    /// Once the cache has it. The death of this process loses what has not been flushed.
    WriteBack,
}

/// Parameters that have been checked. Sizes are in bytes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Config {
    pub(crate) buckets: usize,
    pub(crate) bucket_size: usize,
    pub(crate) object_size: usize,
    pub(crate) max_request_size: usize,
    pub(crate) max_objects: usize,
    pub(crate) max_in_flight: usize,
    pub(crate) policy: WritePolicy,
    /// Flushing starts above this many dirty buckets.
    pub(crate) dirty_limit: Option<usize>,
    pub(crate) plugged_in: bool,
}

/// Sets up a [`BlockCache`]; made by [`BlockCache::builder`].
///
/// ```
/// use xcached::{BlockCache, WritePolicy, backend::Memory};
///
/// let cache = BlockCache::builder(Memory::new(), 16 << 20)
///     .write_policy(WritePolicy::WriteBack)
///     .bucket_size(64 << 10)
///     .dirty_threshold(50)
///     .build()?;
/// assert_eq!(cache.stats().buckets, 256);
/// # Ok::<(), xcached::BuildError>(())
/// ```
#[must_use]
pub struct Builder {
    backend: Box<dyn Backend>,
    total_size: u64,
    bucket_size: u64,
    object_size: u64,
    max_request_size: Option<u64>,
    max_objects: Option<usize>,
    max_in_flight: Option<usize>,
    policy: WritePolicy,
    dirty_threshold: u8,
    plugged_in: bool,
}

impl Builder {
    pub(crate) fn new(backend: Box<dyn Backend>, total_size: u64) -> Self {
        Self {
            backend,
            total_size,
            bucket_size: PAGE,
            object_size: 4 << 20,
            max_request_size: None,
            max_objects: None,
            max_in_flight: None,
            policy: WritePolicy::default(),
            dirty_threshold: 75,
            plugged_in: true,
        }
    }

    /// Sets the write policy. The default is write-through.
    pub fn write_policy(mut self, policy: WritePolicy) -> Self {
        self.policy = policy;
        self
    }

    /// Sets the unit that is loaded, dirtied and reclaimed: a multiple of 4 KiB, which is the
    /// default.
    pub fn bucket_size(mut self, bytes: u64) -> Self {
        self.bucket_size = bytes;
        self
    }

    /// Sets the most that an object holds: a multiple of the bucket size, up to 1 GiB. The default
    /// is 4 MiB.
    pub fn object_size(mut self, bytes: u64) -> Self {
        self.object_size = bytes;
        self
    }

    /// Sets the longest read or write sent to the backend: a multiple of the bucket size. The
    /// default is the largest multiple within 512 KiB, or one bucket.
    pub fn max_request_size(mut self, bytes: u64) -> Self {
        self.max_request_size = Some(bytes);
        self
    }

    /// Sets how many objects are cached at once, whatever the total size. It may not be below
    /// [`max_in_flight`](Self::max_in_flight), which is the default.
    pub fn max_objects(mut self, objects: usize) -> Self {
        self.max_objects = Some(objects);
        self
    }

    /// Sets how many requests the backend is given at once. The default is 1,024, or
    /// [`max_objects`](Self::max_objects) if that is less.
    pub fn max_in_flight(mut self, requests: usize) -> Self {
        self.max_in_flight = Some(requests);
        self
    }

    /// Starts flushing when more than `percent` of the pool is dirty; 0 turns that off. The
    /// default is 75.
    pub fn dirty_threshold(mut self, percent: u8) -> Self {
        self.dirty_threshold = percent;
        self
    }

    /// Sets whether the cache starts [plugged in](BlockCache::plug_in), which is the default.
    pub fn plugged_in(mut self, plugged_in: bool) -> Self {
        self.plugged_in = plugged_in;
        self
    }

    /// Checks the parameters and reserves the pool, whose pages the system supplies as it fills.
    ///
    /// # Errors
    ///
    /// If a parameter breaks its rule, or the memory cannot be had.
    pub fn build(self) -> Result<BlockCache, BuildError> {
        let config = self.config()?;
        Engine::new(config, self.backend).map(BlockCache::from_engine)
    }

    fn config(&self) -> Result<Config, BuildError> {
        let bucket = self.bucket_size;
        let bucket_size = multiple("the bucket size", bucket, PAGE, MAX_OBJECT_SIZE)?;
        let object_size = multiple("the object size", self.object_size, bucket, MAX_OBJECT_SIZE)?;
        let request = self.max_request_size;
        let request = request.unwrap_or(((512 << 10) / bucket).max(1) * bucket);
        let max_request_size = multiple("the max request size", request, bucket, MAX_OBJECT_SIZE)?;

        let largest = (bucket * u64::from(u32::MAX - 1)).min(isize::MAX as u64);
        let total_size = multiple("the total size", self.total_size, PAGE, largest)?;
        within("the total size", self.total_size, bucket, largest)?;
        let buckets = total_size / bucket_size;

        let usual = self.max_objects.unwrap_or(usize::MAX).clamp(1, 1024);
        let in_flight = self.max_in_flight.unwrap_or(usual) as u64;
        let max_in_flight = within("max in flight", in_flight, 1, MAX_OBJECTS)?;
        let objects = self.max_objects.unwrap_or(max_in_flight) as u64;
        let max_objects = within("max objects", objects, in_flight, MAX_OBJECTS)?;

        let percent = within("the dirty threshold", self.dirty_threshold.into(), 0, 100)?;
        Ok(Config {
            buckets,
            bucket_size,
            object_size,
            max_request_size,
            max_objects,
            max_in_flight,
            policy: self.policy,
            dirty_limit: (percent > 0).then_some(buckets * percent / 100),
            plugged_in: self.plugged_in,
        })
    }
}

fn within(name: &'static str, value: u64, least: u64, most: u64) -> Result<usize, BuildError> {
    if (least..=most).contains(&value) {
        return Ok(value as usize);
    }
    let rule = format!("from {least} to {most}");
    Err(BuildError::Parameter { name, value, rule })
}

fn multiple(name: &'static str, value: u64, unit: u64, most: u64) -> Result<usize, BuildError> {
    if !value.is_multiple_of(unit) {
        let rule = format!("a multiple of {unit} bytes");
        return Err(BuildError::Parameter { name, value, rule });
    }
    within(name, value, unit, most)
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("total_size", &self.total_size)
            .field("write_policy", &self.policy)
            .finish_non_exhaustive()
    }
}
