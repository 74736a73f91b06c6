//! What a cache reports about itself.

/// Counts since the cache was built, and its state now.
///
/// The fields are read one after another, so under load they need not add up exactly.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Reads that found their item.
    pub hits: u64,
    /// Reads that did not, or failed.
    pub misses: u64,
    /// Items stored.
    pub inserts: u64,
    /// Items that were found expired, and removed.
    pub expirations: u64,
    /// Items forgotten with their slab.
    pub evictions: u64,
    /// Reads of one item from the device.
    pub device_reads: u64,
    /// Slabs written to the device.
    pub drained_slabs: u64,
    /// Slabs given up, to make room or because nothing in them was alive.
    pub evicted_slabs: u64,
    /// Slabs read back into memory.
    pub promoted_slabs: u64,
    /// Times that a writer waited for a drain or an eviction, or did it itself.
    pub write_stalls: u64,
    /// Writes to the device that failed. Each loses the items of one slab.
    pub write_errors: u64,
    /// Reads from the device that failed or came up short.
    pub read_errors: u64,
    /// Reads from the device that returned other bytes than were written.
    pub checksum_errors: u64,
    /// Slabs in memory now. Some may be on the device too.
    pub memory_slabs: u64,
    /// Slabs on the device now. Some may be in memory too.
    pub device_slabs: u64,
    /// Slabs that the device has room for.
    pub max_device_slabs: u64,
    /// Bytes that the index has allocated, with the lists that let it evict without reading.
    pub index_bytes: u64,
}

/// The state of one slab class.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ClassStats {
    /// The bytes of a chunk, which holds a 24-byte header, the key and the value.
    pub chunk_size: usize,
    /// The chunks in a slab.
    pub chunks_per_slab: usize,
    /// Slabs of this class in memory.
    pub memory_slabs: u64,
    /// Slabs of this class that are only on the device.
    pub device_slabs: u64,
    /// Items of this class in the index.
    pub items: u64,
}
