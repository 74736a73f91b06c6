//! A one-byte lock for very short critical sections.

use crate::Backoff;
use crate::atomic::AtomicBool;
use crate::atomic::Ordering::{Acquire, Relaxed, Release};

/// A one-byte lock that guards no data itself, to be placed in the cache line that it protects.
///
/// Unlocking is a plain store, because nobody has to be woken: waiters poll, paced by a
/// [`Backoff`]. The lock is neither fair nor reentrant.
#[derive(Debug)]
pub struct RawSpinLock {
    locked: AtomicBool,
}

impl RawSpinLock {
    /// Creates an unlocked lock.
    #[inline]
    pub fn new() -> Self {
        Self {
            locked: AtomicBool::new(false),
        }
    }

    /// Takes the lock if it is free, and says whether it did.
    #[inline]
    #[must_use]
    pub fn try_lock(&self) -> bool {
        // Acquire: pairs with the Release store in `unlock`.
        self.locked
            .compare_exchange(false, true, Acquire, Relaxed)
            .is_ok()
    }

    /// Takes the lock, waiting for as long as another thread holds it.
    #[inline]
    pub fn lock(&self) {
        if !self.try_lock() {
            self.lock_contended();
        }
    }

    #[cold]
    fn lock_contended(&self) {
        let mut backoff = Backoff::new();
        loop {
            backoff.snooze();
            if !self.locked.load(Relaxed) && self.try_lock() {
                return;
            }
        }
    }

    /// Releases the lock.
    ///
    /// # Safety
    ///
    /// The caller holds the lock, and has finished with what it protects.
    #[inline]
    pub unsafe fn unlock(&self) {
        // Release: pairs with the Acquire in `try_lock`.
        self.locked.store(false, Release);
    }
}

impl Default for RawSpinLock {
    fn default() -> Self {
        Self::new()
    }
}
