//! The arithmetic of linear hashing.
//!
//! Bucket `b` with mask `m` holds the hashes with `hash & m == b`. Buckets are added in order of
//! their index: each takes half of the hashes of its *parent*, which is its index without the top
//! bit. They are taken out of use in the opposite order.

/// The bucket that `bucket` splits from and merges into. `bucket` is not 0.
#[inline]
pub fn parent(bucket: usize) -> usize {
    bucket ^ (1 << bucket.ilog2())
}

/// The smallest mask that covers `bucket`.
pub fn mask_for(bucket: usize) -> usize {
    (bucket + 1).next_power_of_two() - 1
}

/// A bucket's mask, and above it a count of the times that its entries were moved.
///
/// A bucket out of use has the mask 0. Only bucket 0, which is always in use, matches that.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Shape(pub u64);

impl Shape {
    #[inline]
    pub fn mask(self) -> usize {
        self.0 as u32 as usize
    }

    /// The shape that follows this one.
    pub fn next(self, mask: usize) -> Self {
        Self((self.0 >> 32).wrapping_add(1) << 32 | mask as u64)
    }

    /// Whether `bucket`, which has this shape, holds `hash`.
    #[inline]
    pub fn holds(self, bucket: usize, hash: u64) -> bool {
        hash as usize & self.mask() == bucket
    }

    /// Where to look next if it does not.
    #[cold]
    pub fn redirect(self, bucket: usize, hash: u64) -> usize {
        if self.mask() < bucket {
            return parent(bucket);
        }
        // The hash agrees in the bits of `bucket`, so this is the child that took it away.
        bucket | 1 << ((hash as usize & self.mask()) ^ bucket).trailing_zeros()
    }
}

/// A recent number of buckets: its mask, and above that the splits left in the round.
#[derive(Clone, Copy)]
pub struct Extent(pub u64);

impl Extent {
    pub fn new(buckets: usize) -> Self {
        let mask = mask_for(buckets - 1);
        Self(((mask + 1 - buckets) as u64) << 32 | mask as u64)
    }

    #[inline]
    fn mask(self) -> usize {
        self.0 as u32 as usize
    }

    #[inline]
    fn splits_left(self) -> usize {
        (self.0 >> 32) as usize
    }

    #[inline]
    pub fn buckets(self) -> usize {
        self.mask() + 1 - self.splits_left()
    }

    /// The bucket of `hash` in a table of this extent.
    #[inline]
    pub fn bucket_of(self, hash: u64) -> usize {
        let bucket = hash as usize & self.mask();
        // Rounds are short, so at most sizes the address need not wait for a comparison.
        if self.splits_left() == 0 {
            return bucket;
        }
        std::hint::cold_path();
        let unsplit = bucket & self.mask() >> 1;
        std::hint::select_unpredictable(bucket < self.buckets(), bucket, unsplit)
    }
}

/// A position in a walk over all hashes, in the order of their reversed low 32 bits.
///
/// In that order each bucket is one run, which a split cuts in two and a merge joins again. So a
/// walk meets each hash once, however the table is resized between its steps.
#[derive(Clone, Debug, Default)]
pub struct Cursor(u64);

impl Cursor {
    /// The next hash, or `None` at the end.
    pub fn hash(&self) -> Option<u64> {
        Some(u32::try_from(self.0).ok()?.reverse_bits().into())
    }

    /// Moves past the bucket of [`hash`](Self::hash), which has `shape`. If a merge has brought
    /// hashes that were already met into that bucket, returns a test for them.
    pub fn advance(&mut self, shape: Shape) -> Option<impl Fn(u64) -> bool + use<>> {
        let run = (1 << 32) / (shape.mask() as u64 + 1);
        let (from, start) = (self.0, self.0 / run * run);
        self.0 = start + run;
        (start < from).then_some(move |hash: u64| u64::from((hash as u32).reverse_bits()) < from)
    }
}
