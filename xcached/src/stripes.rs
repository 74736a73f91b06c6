//! A value for each thread, or nearly.

use std::ops::Deref;

use xsync::CachePadded;

/// Values on cache lines of their own. Threads share one only when there are many of them.
pub(crate) struct Stripes<T>(Box<[CachePadded<T>]>);

impl<T> Stripes<T> {
    pub(crate) fn new(make: impl Fn() -> T) -> Self {
        let per_core = if xsync::MODEL { 1 } else { 8 };
        let count = (per_core * xsync::thread::parallelism()).next_power_of_two();
        Self((0..count).map(|_| CachePadded::new(make())).collect())
    }

    /// The index of the calling thread's value.
    #[inline]
    pub(crate) fn own_index(&self) -> usize {
        xsync::thread_index() & (self.0.len() - 1)
    }

    #[inline]
    pub(crate) fn own(&self) -> &T {
        &self.0[self.own_index()]
    }
}

impl<T> Deref for Stripes<T> {
    type Target = [CachePadded<T>];

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}
