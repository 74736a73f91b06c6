//! References to entries: the owned [`Handle`], and the borrowed [`Entry`] that hooks get.

use std::fmt;
use std::ops::Deref;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::ptr::NonNull;

use super::raw::{Core, Node, State, release};

/// Which table an entry is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Status {
    /// In the active table, and counted towards the capacity.
    Active,
    /// Evicted but still in use. It can be found and re-inserted.
    Evicted,
    /// Removed, invalidated or replaced. Only its holders can reach it.
    Detached,
}

/// A counted reference to an entry, which keeps its key and value alive.
///
/// A handle holds no lock and borrows nothing. It may be sent to other threads, held across
/// `.await`, and kept after the cache is dropped. It does not stop the entry from being evicted,
/// but it does keep the entry's node from being reused.
///
/// Cloning or dropping one is an atomic operation on the entry. Dropping the last reference runs
/// the entry's closing [hooks](super::Hooks) and drops its value, there and then. As with `Arc`,
/// the process aborts if an entry has more than 2^31 references.
///
/// A handle dereferences to the value. So as to hide few of the value's methods, it has only two of
/// its own, [`key`](Self::key) and [`value`](Self::value); the rest are called as
/// `Handle::status(&handle)`.
///
/// # Examples
///
/// ```
/// let cache = xcache::RefCache::new(4)?;
/// let motd = cache.insert("motd", String::from("hello"))?;
/// drop(cache);
/// let reader = std::thread::spawn(move || motd.len());
/// assert_eq!(reader.join().unwrap(), 5);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// A handle crosses threads only if its key and value may be both sent and shared:
///
/// ```compile_fail,E0277
/// let cache = xcache::RefCache::new(4).unwrap();
/// let handle = cache.insert(1, std::cell::Cell::new(1)).unwrap();
/// std::thread::spawn(move || handle.set(2));
/// ```
///
/// ```compile_fail,E0277
/// let cache = xcache::RefCache::new(4).unwrap();
/// let handle = cache.insert(std::rc::Rc::new(1), 1).unwrap();
/// std::thread::spawn(move || drop(handle));
/// ```
///
/// A borrow of the value ends with the handle:
///
/// ```compile_fail,E0505
/// let cache = xcache::RefCache::new(4).unwrap();
/// let handle = cache.insert(1, 1).unwrap();
/// let value = handle.value();
/// drop(handle);
/// assert_eq!(*value, 1);
/// ```
pub struct Handle<K, V> {
    core: NonNull<Core<K, V>>,
    node: NonNull<Node<K, V>>,
}

// SAFETY: a handle shares the key and value, and may be the one to drop them or another entry's.
// The rest of the core is `Send + Sync` by the bounds on hooks and policies.
unsafe impl<K: Send + Sync, V: Send + Sync> Send for Handle<K, V> {}
// SAFETY: a shared handle can be cloned, so the same bounds apply.
unsafe impl<K: Send + Sync, V: Send + Sync> Sync for Handle<K, V> {}

impl<K: RefUnwindSafe, V: RefUnwindSafe> UnwindSafe for Handle<K, V> {}
impl<K: RefUnwindSafe, V: RefUnwindSafe> RefUnwindSafe for Handle<K, V> {}

impl<K, V> Handle<K, V> {
    /// # Safety
    ///
    /// `node` belongs to `core`, and the caller gives up one reference to it.
    #[inline]
    pub(super) unsafe fn adopt(core: &Core<K, V>, node: &Node<K, V>) -> Self {
        Self {
            core: core.into(),
            node: node.into(),
        }
    }

    #[inline]
    pub(super) fn node(&self) -> &Node<K, V> {
        self.entry().node
    }

    #[inline]
    pub(super) fn entry(&self) -> Entry<'_, K, V> {
        // SAFETY: a node with a reference is not free, and so keeps its core allocated.
        unsafe { Entry::new(self.core.as_ref(), self.node.as_ref()) }
    }

    pub(super) fn belongs_to(&self, core: &Core<K, V>) -> bool {
        self.core == NonNull::from(core)
    }

    /// The entry's key.
    #[inline]
    pub fn key(&self) -> &K {
        self.entry().key()
    }

    /// The entry's value.
    #[inline]
    pub fn value(&self) -> &V {
        self.entry().value()
    }

    /// Which table the entry is in. Other threads may change that at any time.
    pub fn status(this: &Self) -> Status {
        this.entry().status()
    }

    /// The number of references: all handles, and the cache's own while the entry is active.
    pub fn ref_count(this: &Self) -> usize {
        this.node().word().count() as usize
    }

    /// Whether both handles refer to the same entry.
    #[inline]
    pub fn ptr_eq(this: &Self, other: &Self) -> bool {
        this.node == other.node
    }
}

impl<K, V> Clone for Handle<K, V> {
    #[inline]
    fn clone(&self) -> Self {
        self.entry().handle()
    }
}

impl<K, V> Deref for Handle<K, V> {
    type Target = V;

    #[inline]
    fn deref(&self) -> &V {
        self.value()
    }
}

impl<K, V> AsRef<V> for Handle<K, V> {
    #[inline]
    fn as_ref(&self) -> &V {
        self.value()
    }
}

impl<K, V> Drop for Handle<K, V> {
    #[inline]
    fn drop(&mut self) {
        if release(&self.node().word) {
            // SAFETY: the node is the core's, and this thread has just become its finalizer.
            unsafe { Core::finalize_for_handle(self.core, self.node) }
        }
    }
}

impl<K: fmt::Debug, V: fmt::Debug> fmt::Debug for Handle<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.entry().describe("Handle", f)
    }
}

/// The entry that a [hook](super::Hooks) is called for, borrowed for the call.
pub struct Entry<'a, K, V> {
    core: &'a Core<K, V>,
    node: &'a Node<K, V>,
}

impl<'a, K, V> Entry<'a, K, V> {
    /// # Safety
    ///
    /// `node` belongs to `core`, and has a reference or a finalizer for as long as the result is used.
    #[inline]
    pub(super) unsafe fn new(core: &'a Core<K, V>, node: &'a Node<K, V>) -> Self {
        Self { core, node }
    }

    /// The entry's key.
    #[inline]
    pub fn key(&self) -> &'a K {
        // SAFETY: by the promise made to `new`.
        unsafe { self.node.key() }
    }

    /// The entry's value.
    #[inline]
    pub fn value(&self) -> &'a V {
        // SAFETY: by the promise made to `new`.
        unsafe { self.node.value() }
    }

    /// Which table the entry is in. Other threads may change that at any time.
    pub fn status(&self) -> Status {
        match self.node.word().state() {
            State::Active => Status::Active,
            State::Claimed | State::Evicted => Status::Evicted,
            _ => Status::Detached,
        }
    }

    /// Takes a reference. In `on_finalize`, this keeps the entry alive.
    #[inline]
    pub fn handle(&self) -> Handle<K, V> {
        self.node.retain();
        // SAFETY: the node is the core's, and the reference was just taken.
        unsafe { Handle::adopt(self.core, self.node) }
    }

    fn describe(&self, name: &str, f: &mut fmt::Formatter<'_>) -> fmt::Result
    where
        K: fmt::Debug,
        V: fmt::Debug,
    {
        f.debug_struct(name)
            .field("key", self.key())
            .field("value", self.value())
            .field("status", &self.status())
            .finish()
    }
}

impl<K, V> Clone for Entry<'_, K, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V> Copy for Entry<'_, K, V> {}

impl<K: fmt::Debug, V: fmt::Debug> fmt::Debug for Entry<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.describe("Entry", f)
    }
}
