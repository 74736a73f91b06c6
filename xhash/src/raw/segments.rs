//! An array that grows without moving its elements, for linear hashing.
//!
//! The array is a grid of rows, each `width` elements long; element `index` is in row
//! `index / width`. Segment 0 holds row 0, and segment `k` the rows from `2^(k-1)` up to `2^k`, so
//! each new segment doubles the array. A width that is no power of two lets the doubling end on
//! any wanted size.
//!
//! This type deals in addresses only. Its owner initialises and drops the elements, and orders
//! each [`Segments::reserve`] before the use of an address in that segment, as it must order the
//! element's initialisation anyway.

use std::alloc::Layout;
use std::ptr;

use xsync::Mutex;
use xsync::atomic::AtomicPtr;
use xsync::atomic::Ordering::Relaxed;

use super::Block;

const SEGMENTS: usize = if xsync::MODEL { 8 } else { 32 };

/// A growable array of uninitialised elements that never move.
#[derive(Debug)]
pub struct Segments {
    /// For each segment, where element 0 would be if the segment began there.
    origins: [AtomicPtr<u8>; SEGMENTS],
    element: Layout,
    width: usize,
    blocks: Mutex<Vec<Block>>,
}

impl Segments {
    /// The most rows that an array can have.
    pub const MAX_ROWS: usize = 1 << (SEGMENTS - 2);

    /// Creates an array with no segment, of rows of `width` elements.
    pub fn new(element: Layout, width: usize) -> Self {
        Self {
            origins: std::array::from_fn(|_| AtomicPtr::new(ptr::null_mut())),
            element: element.pad_to_align(),
            width,
            blocks: Mutex::new(Vec::new()),
        }
    }

    /// The segment that holds `row`.
    #[inline(always)]
    pub fn segment_of(row: usize) -> usize {
        (row << 1 | 1).ilog2() as usize % SEGMENTS
    }

    /// The segment that holds row `shifted >> SHIFT`, where `SHIFT` is not 0.
    ///
    /// # Safety
    ///
    /// The row is below [`MAX_ROWS`](Self::MAX_ROWS).
    #[inline(always)]
    pub unsafe fn segment_of_shifted<const SHIFT: u32>(shifted: u64) -> usize {
        let segment = (shifted | 1 << (SHIFT - 1)).ilog2() as usize - (SHIFT - 1) as usize;
        // SAFETY: a row below `MAX_ROWS` has at most `SEGMENTS - 2` bits.
        unsafe { std::hint::assert_unchecked(segment < SEGMENTS) };
        segment
    }

    /// Where element 0 would be if `segment` began there.
    #[inline(always)]
    pub fn origin(&self, segment: usize) -> *mut u8 {
        self.origins[segment].load(Relaxed)
    }

    /// How far element `index` is from the origin of its segment.
    #[inline(always)]
    pub fn offset(&self, index: usize) -> usize {
        index.wrapping_mul(self.element.size())
    }

    /// The address of element `index`, which is in `segment`. It is valid from a successful
    /// [`reserve`](Self::reserve) of its row until the row is released.
    #[inline(always)]
    pub fn address(&self, segment: usize, index: usize) -> *mut u8 {
        self.origin(segment).wrapping_add(self.offset(index))
    }

    /// Like [`address`](Self::address), for an array whose elements have the layout of `T`.
    #[inline(always)]
    pub fn address_of<T>(&self, segment: usize, index: usize) -> *mut T {
        debug_assert_eq!(self.element, Layout::new::<T>());
        self.origin(segment).cast::<T>().wrapping_add(index)
    }

    /// Allocates the segments up to that of `row`. Returns `false` if `row` is past
    /// [`MAX_ROWS`](Self::MAX_ROWS) or the allocator refuses.
    #[must_use]
    pub fn reserve(&self, row: usize) -> bool {
        let mut blocks = self.blocks.lock();
        row < Self::MAX_ROWS
            && (blocks.len()..=Self::segment_of(row))
                .all(|segment| self.allocate(segment).map(|b| blocks.push(b)).is_some())
    }

    fn allocate(&self, segment: usize) -> Option<Block> {
        let row_size = self.element.size().checked_mul(self.width)?;
        let first_row = (1usize << segment) >> 1;
        let size = row_size.checked_mul(first_row.max(1))?;
        let block = Block::try_new(Layout::from_size_align(size, self.element.align()).ok()?)?;
        let origin = block.start().as_ptr().wrapping_sub(first_row * row_size);
        self.origins[segment].store(origin, Relaxed);
        Some(block)
    }

    /// Frees each segment that holds none of the first `rows` rows. Addresses in them dangle from
    /// then on.
    pub fn release_after(&self, rows: usize) {
        drop(self.detach_after(rows));
    }

    /// Like [`release_after`](Self::release_after), but the caller chooses when to free them.
    pub fn detach_after(&self, rows: usize) -> Vec<Block> {
        let keep = rows.checked_sub(1).map_or(0, |r| Self::segment_of(r) + 1);
        let mut blocks = self.blocks.lock();
        let keep = keep.min(blocks.len());
        blocks.split_off(keep)
    }
}

#[cfg(all(test, not(any(loom, shuttle))))]
mod tests {
    use super::*;

    #[test]
    fn elements_keep_their_place_and_value_as_the_array_grows() {
        let array = Segments::new(Layout::new::<usize>(), 3);
        let place = |index| array.address(Segments::segment_of(index / 3), index);
        for index in 0..300 {
            assert!(array.reserve(index / 3));
            // SAFETY: the row was reserved just above.
            unsafe { place(index).cast::<usize>().write(index) };
        }
        array.release_after(33);
        for index in 0..192 {
            // SAFETY: written above, and row 32 keeps the rows up to 64.
            assert_eq!(unsafe { place(index).cast::<usize>().read() }, index);
        }
        assert!(!array.reserve(Segments::MAX_ROWS));
    }
}
