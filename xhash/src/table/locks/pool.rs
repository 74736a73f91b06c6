//! A fixed pool of locks that the buckets share.

use xsync::{CachePadded, MODEL};

use super::{Lock, Locks};
use crate::raw::{prefetch, prefetch_for_write};

/// The largest pool. Padded, it takes 128 MiB.
const MAX_STRIPES: usize = 1 << 20;
/// The default pool has this many locks for each core.
const STRIPES_A_CORE: usize = if MODEL { 1 } else { 128 };

/// The shape of a pool, as the user asked for it.
#[derive(Clone, Copy, Debug)]
pub struct Stripes {
    pub count: Option<usize>,
    pub padded: bool,
}

impl Stripes {
    pub const DEFAULT: Self = Self {
        count: None,
        padded: true,
    };
}

/// Bucket `b` has lock `b & mask`. `SINGLE` fixes the pool's size at one.
pub struct Pool<L, const SINGLE: bool = false> {
    /// Only every `1 << shift`-th lock is used. The others are the padding, so that a padded and
    /// a packed pool run the same instructions.
    locks: Box<[L]>,
    mask: usize,
    shift: u32,
}

impl<L, const SINGLE: bool> Pool<L, SINGLE> {
    #[inline]
    fn lock_of(&self, bucket: usize) -> &L {
        &self.locks[(bucket & self.mask) << self.shift]
    }
}

// SAFETY: a bucket always maps to the same lock, whose guards these are.
unsafe impl<L: Lock, const SINGLE: bool> Locks for Pool<L, SINGLE> {
    type Local = ();
    type Read<'a> = L::Read<'a>;
    type Write<'a> = L::Write<'a>;

    fn new(Stripes { count, padded }: Stripes) -> Self {
        let count = count.unwrap_or(STRIPES_A_CORE * xsync::thread::parallelism());
        let most = if SINGLE { 1 } else { MAX_STRIPES };
        let count = count.min(most).next_power_of_two();
        let spacing = align_of::<CachePadded<u8>>().div_ceil(size_of::<L>());
        let stride = if padded && !MODEL { spacing } else { 1 }.next_power_of_two();
        Self {
            locks: (0..count * stride).map(|_| L::default()).collect(),
            mask: count - 1,
            shift: stride.ilog2(),
        }
    }

    #[inline]
    fn read<'a>(&'a self, (): &(), bucket: usize) -> L::Read<'a> {
        self.lock_of(bucket).read()
    }

    #[inline]
    fn write<'a>(&'a self, (): &(), bucket: usize) -> L::Write<'a> {
        self.lock_of(bucket).write()
    }

    #[inline]
    fn try_read<'a>(&'a self, (): &(), bucket: usize) -> Option<L::Read<'a>> {
        self.lock_of(bucket).try_read()
    }

    #[inline]
    fn try_write<'a>(&'a self, (): &(), bucket: usize) -> Option<L::Write<'a>> {
        self.lock_of(bucket).try_write()
    }

    #[inline(always)]
    fn prefetch(&self, header: &(), bucket: usize, _: bool) {
        prefetch_for_write(self.lock_of(bucket));
        // The empty `Local` lies in the header's line, which is needed next.
        prefetch(header);
    }

    fn stripes(&self) -> Option<usize> {
        Some(self.mask + 1)
    }
}
