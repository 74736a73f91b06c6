//! A cell whose accesses loom can check for races.

#[cfg(loom)]
use loom::cell as imp;
#[cfg(not(loom))]
use std::cell as imp;

/// Like [`std::cell::UnsafeCell`], but each access is a closure, so that loom sees its extent.
///
/// Under loom, an access that is not ordered after every conflicting one fails the model. A
/// pointer that leaves the closure stays valid, but later accesses through it are not checked.
///
/// ```
/// let cell = xsync::cell::UnsafeCell::new(1);
/// // SAFETY: no other thread can reach the cell.
/// cell.with_mut(|number| unsafe { *number += 1 });
/// assert_eq!(cell.into_inner(), 2);
/// ```
#[derive(Debug)]
#[repr(transparent)]
pub struct UnsafeCell<T>(imp::UnsafeCell<T>);

impl<T> UnsafeCell<T> {
    /// Wraps `value`.
    #[inline]
    pub fn new(value: T) -> Self {
        Self(imp::UnsafeCell::new(value))
    }

    /// Returns the value.
    #[inline]
    pub fn into_inner(self) -> T {
        self.0.into_inner()
    }

    /// Calls `read` with a pointer to read through.
    #[inline(always)]
    pub fn with<R>(&self, read: impl FnOnce(*const T) -> R) -> R {
        #[cfg(loom)]
        return self.0.with(read);
        #[cfg(not(loom))]
        read(self.0.get())
    }

    /// Calls `write` with a pointer to read and write through.
    #[inline(always)]
    pub fn with_mut<R>(&self, write: impl FnOnce(*mut T) -> R) -> R {
        #[cfg(loom)]
        return self.0.with_mut(write);
        #[cfg(not(loom))]
        write(self.0.get())
    }

    /// Borrows the value, which nobody else can reach.
    #[inline]
    pub fn get_mut(&mut self) -> &mut T {
        // SAFETY: `self` is borrowed exclusively for as long as the result lives.
        self.with_mut(|value| unsafe { &mut *value })
    }
}

impl<T: Default> Default for UnsafeCell<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}
