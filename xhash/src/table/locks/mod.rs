//! Ways to lock a bucket. The table's code is the same above all of them.
//!
//! A thread holds one bucket at a time, except the thread that resizes, which holds two. There is
//! only one such thread, so no order among bucket locks is needed.
//!
//! An atomic instruction waits for those before it, and a prefetch does not. So a call prefetches
//! its lock as early as it can, and the line travels while the last call is still finishing.

mod adaptive;
mod pool;

use xsync::RawSpinLock;
use xsync::atomic::AtomicBool;
use xsync::atomic::Ordering::Relaxed;

use crate::raw::prefetch_for_write;
pub use adaptive::AdaptiveLocks;
pub use pool::{Pool, Stripes};

/// The locks of one table. A bucket is named by its index and by the part of the lock that it
/// holds itself. Dropping a guard unlocks.
///
/// # Safety
///
/// While a `Write` guard of a bucket exists, no other guard of that bucket does. Dropping a guard
/// happens before the taking of any later guard that it excludes.
pub unsafe trait Locks: Sized {
    /// What each bucket's header holds.
    type Local: Default + 'static;
    type Read<'a>
    where
        Self: 'a;
    type Write<'a>
    where
        Self: 'a;

    /// Whether only one thread at a time can reach the table.
    const ONE_THREAD: bool = false;

    fn new(stripes: Stripes) -> Self;
    fn read<'a>(&'a self, local: &'a Self::Local, bucket: usize) -> Self::Read<'a>;
    fn write<'a>(&'a self, local: &'a Self::Local, bucket: usize) -> Self::Write<'a>;
    fn try_read<'a>(&'a self, local: &'a Self::Local, bucket: usize) -> Option<Self::Read<'a>>;
    fn try_write<'a>(&'a self, local: &'a Self::Local, bucket: usize) -> Option<Self::Write<'a>>;

    /// Starts to fetch the bucket's lock.
    #[inline(always)]
    fn prefetch(&self, local: &Self::Local, _bucket: usize, _to_write: bool) {
        prefetch_for_write(local);
    }

    /// The number of locks, a power of two, if buckets share them by their index modulo that.
    fn stripes(&self) -> Option<usize> {
        None
    }
}

/// One of the two ways to take a lock, for code that is the same for both.
pub trait Mode<L: Locks> {
    type Guard<'a>
    where
        L: 'a;
    const WRITES: bool;

    fn attempt<'a>(locks: &'a L, local: &'a L::Local, bucket: usize) -> Option<Self::Guard<'a>>;
    fn wait<'a>(locks: &'a L, local: &'a L::Local, bucket: usize) -> Self::Guard<'a>;
}

macro_rules! mode {
    ($name:ident: $guard:ident, $attempt:ident, $wait:ident, writes: $writes:literal) => {
        pub struct $name;

        impl<L: Locks> Mode<L> for $name {
            type Guard<'a>
                = L::$guard<'a>
            where
                L: 'a;
            const WRITES: bool = $writes;

            #[inline(always)]
            fn attempt<'a>(locks: &'a L, at: &'a L::Local, bucket: usize) -> Option<L::$guard<'a>> {
                locks.$attempt(at, bucket)
            }

            fn wait<'a>(locks: &'a L, at: &'a L::Local, bucket: usize) -> L::$guard<'a> {
                locks.$wait(at, bucket)
            }
        }
    };
}

mode!(Reading: Read, try_read, read, writes: false);
mode!(Writing: Write, try_write, write, writes: true);

/// A lock by itself, to be placed in a [`Pool`] or [`InBucket`].
///
/// # Safety
///
/// As for [`Locks`].
pub unsafe trait Lock: Default + 'static {
    type Read<'a>;
    type Write<'a>;

    /// Whether the lock excludes only other calls on the same thread.
    const ONE_THREAD: bool = false;

    fn read(&self) -> Self::Read<'_>;
    fn write(&self) -> Self::Write<'_>;
    fn try_read(&self) -> Option<Self::Read<'_>>;
    fn try_write(&self) -> Option<Self::Write<'_>>;
}

/// Completes a [`Lock`] whose readers take it as writers do.
macro_rules! readers_are_exclusive {
    () => {
        type Read<'a> = Self::Write<'a>;

        #[inline]
        fn read(&self) -> Self::Read<'_> {
            Lock::write(self)
        }

        #[inline]
        fn try_read(&self) -> Option<Self::Read<'_>> {
            Lock::try_write(self)
        }
    };
}

// SAFETY: these are the guards of a mutex.
unsafe impl Lock for xsync::Mutex<()> {
    type Write<'a> = xsync::MutexGuard<'a, ()>;
    readers_are_exclusive!();

    #[inline]
    fn write(&self) -> Self::Write<'_> {
        self.lock()
    }

    #[inline]
    fn try_write(&self) -> Option<Self::Write<'_>> {
        self.try_lock()
    }
}

// SAFETY: these are the guards of a reader-writer lock.
unsafe impl Lock for xsync::RwLock<()> {
    type Read<'a> = xsync::RwLockReadGuard<'a, ()>;
    type Write<'a> = xsync::RwLockWriteGuard<'a, ()>;

    #[inline]
    fn read(&self) -> Self::Read<'_> {
        self.read()
    }

    #[inline]
    fn write(&self) -> Self::Write<'_> {
        self.write()
    }

    #[inline]
    fn try_read(&self) -> Option<Self::Read<'_>> {
        self.try_read()
    }

    #[inline]
    fn try_write(&self) -> Option<Self::Write<'_>> {
        self.try_write()
    }
}

pub struct SpinGuard<'a>(&'a RawSpinLock);

impl Drop for SpinGuard<'_> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: a guard is made only by the thread that took the lock.
        unsafe { self.0.unlock() }
    }
}

// SAFETY: a guard exists exactly while the spin lock is held.
unsafe impl Lock for RawSpinLock {
    type Write<'a> = SpinGuard<'a>;
    readers_are_exclusive!();

    #[inline]
    fn write(&self) -> SpinGuard<'_> {
        self.lock();
        SpinGuard(self)
    }

    #[inline]
    fn try_write(&self) -> Option<SpinGuard<'_>> {
        self.try_lock().then(|| SpinGuard(self))
    }
}

/// The lock of a table that is not `Sync`. Like a `RefCell`, it only stops a key's or value's own
/// code from changing a bucket that is in use further up the stack.
#[derive(Default)]
pub struct BorrowFlag(AtomicBool);

pub struct Borrowed<'a>(&'a AtomicBool);

impl Drop for Borrowed<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.store(false, Relaxed);
    }
}

// SAFETY: the one strategy that uses this is not `Sync`, so a plain test and set is enough.
unsafe impl Lock for BorrowFlag {
    type Write<'a> = Borrowed<'a>;
    const ONE_THREAD: bool = true;
    readers_are_exclusive!();

    #[inline]
    fn write(&self) -> Borrowed<'_> {
        self.try_write().unwrap_or_else(|| super::reentry::refuse())
    }

    #[inline]
    fn try_write(&self) -> Option<Borrowed<'_>> {
        (!self.0.load(Relaxed)).then(|| {
            self.0.store(true, Relaxed);
            Borrowed(&self.0)
        })
    }
}

/// A lock in each bucket's header, in the cache line that the call needs anyway.
pub struct InBucket<L>(std::marker::PhantomData<L>);

// SAFETY: each bucket has one lock, whose guards these are.
unsafe impl<L: Lock> Locks for InBucket<L> {
    type Local = L;
    type Read<'a> = L::Read<'a>;
    type Write<'a> = L::Write<'a>;
    const ONE_THREAD: bool = L::ONE_THREAD;

    fn new(_: Stripes) -> Self {
        Self(std::marker::PhantomData)
    }

    #[inline]
    fn read<'a>(&'a self, local: &'a L, _: usize) -> L::Read<'a> {
        local.read()
    }

    #[inline]
    fn write<'a>(&'a self, local: &'a L, _: usize) -> L::Write<'a> {
        local.write()
    }

    #[inline]
    fn try_read<'a>(&'a self, local: &'a L, _: usize) -> Option<L::Read<'a>> {
        local.try_read()
    }

    #[inline]
    fn try_write<'a>(&'a self, local: &'a L, _: usize) -> Option<L::Write<'a>> {
        local.try_write()
    }
}
