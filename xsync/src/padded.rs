//! Padding against false sharing.

use std::ops::{Deref, DerefMut};

/// Gives a value cache lines of its own, so that writing it slows no reader of its neighbours.
#[derive(Clone, Copy, Debug, Default)]
pub struct CachePadded<T>(crossbeam_utils::CachePadded<T>);

impl<T> CachePadded<T> {
    /// Pads `value`.
    pub const fn new(value: T) -> Self {
        Self(crossbeam_utils::CachePadded::new(value))
    }

    /// Returns the value.
    pub fn into_inner(self) -> T {
        self.0.into_inner()
    }
}

impl<T> Deref for CachePadded<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> DerefMut for CachePadded<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}
