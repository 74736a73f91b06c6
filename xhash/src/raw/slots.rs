//! Inline storage whose owner tracks which slots are filled.

use std::fmt;
use std::mem::MaybeUninit;

/// `N` slots that may each hold a `T`. It never drops one; any bytes at all are a valid value, so
/// a large one can be used straight from the allocator and never passes over the stack.
#[repr(transparent)]
pub struct Slots<T, const N: usize>([MaybeUninit<T>; N]);

impl<T, const N: usize> Slots<T, N> {
    /// Borrows the value in `slot`.
    ///
    /// # Safety
    ///
    /// The slot is filled.
    #[inline(always)]
    pub unsafe fn get(&self, slot: usize) -> &T {
        // SAFETY: the caller vouches for the slot.
        unsafe { self.0[slot].assume_init_ref() }
    }

    /// Borrows the value in `slot` exclusively.
    ///
    /// # Safety
    ///
    /// The slot is filled.
    #[inline(always)]
    pub unsafe fn get_mut(&mut self, slot: usize) -> &mut T {
        // SAFETY: the caller vouches for the slot.
        unsafe { self.0[slot].assume_init_mut() }
    }

    /// Fills `slot`. A value that was there is leaked.
    #[inline(always)]
    pub fn write(&mut self, slot: usize, value: T) {
        self.0[slot].write(value);
    }

    /// Moves the value out of `slot`.
    ///
    /// # Safety
    ///
    /// The slot is filled, and the caller treats it as empty from now on.
    #[inline(always)]
    pub unsafe fn take(&mut self, slot: usize) -> T {
        // SAFETY: the caller vouches for the slot, and will not read it again.
        unsafe { self.0[slot].assume_init_read() }
    }
}

impl<T, const N: usize> fmt::Debug for Slots<T, N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Slots").finish_non_exhaustive()
    }
}
