//! Fixed arrays whose allocation may be refused.

use std::alloc::Layout;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

use xhash::raw::Block;

use crate::refcache::BuildError;

/// Like `Box<[T]>`, but starting on a cache line, and on huge pages if it is large.
pub(super) struct Array<T> {
    block: Block,
    len: usize,
    owns: PhantomData<T>,
}

impl<T> Array<T> {
    pub(super) fn new(len: usize, mut make: impl FnMut() -> T) -> Result<Self, BuildError> {
        let layout = Layout::array::<T>(len).and_then(|layout| layout.align_to(64));
        let block = layout
            .ok()
            .and_then(Block::try_new)
            .ok_or(BuildError::OutOfMemory)?;
        let mut array = Self {
            block,
            len: 0,
            owns: PhantomData,
        };
        while array.len < len {
            // SAFETY: the block has room for `len` elements, and this one is not yet written.
            unsafe { array.block.start().cast::<T>().add(array.len).write(make()) };
            array.len += 1;
        }
        Ok(array)
    }
}

impl<T> Deref for Array<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        // SAFETY: the first `len` elements are initialised.
        unsafe { std::slice::from_raw_parts(self.block.start().cast().as_ptr(), self.len) }
    }
}

impl<T> DerefMut for Array<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: the first `len` elements are initialised, and the array is borrowed exclusively.
        unsafe { std::slice::from_raw_parts_mut(self.block.start().cast().as_ptr(), self.len) }
    }
}

impl<T> Drop for Array<T> {
    fn drop(&mut self) {
        // SAFETY: the elements are initialised and never used again; the block frees the memory.
        unsafe { std::ptr::drop_in_place::<[T]>(&mut **self) }
    }
}
