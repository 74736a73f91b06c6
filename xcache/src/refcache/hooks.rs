//! The calls that a cache makes at each step of an entry's life.

use std::sync::Arc;

use super::{Entry, HookError};

/// A user's part in the life of each entry. Every method has a default.
///
/// An entry sees `on_init`; then any number of rounds of `post_evict`, `on_evict` and
/// `on_reinsert`; then, unless it is removed or invalidated first, `post_evict` and `on_evict`;
/// then `on_finalize` at least once, `on_put` and `on_free`. An entry that was never stored sees
/// only `on_init` and `on_free`.
///
/// Across threads `on_reinsert` can overtake `on_evict`, so take both as notices, not as state. A
/// revived entry may also see `on_finalize` between them.
///
/// Hooks run on whichever thread caused the step. Any call that drops a reference may be the one
/// to end an entry. No lock is held, and hooks may call the cache, except in `post_evict`. The cache
/// owns its hooks, so they reach it through a [`Weak`](std::sync::Weak): an `Arc` would leak both.
///
/// # Panics
///
/// If a hook panics, the cache completes the step as if the hook had done nothing, and the panic
/// then carries on from the call that ran it. A panic in `on_init` discards the entry.
///
/// # Examples
///
/// Write-back: a dirty entry stays findable until it has been written.
///
/// ```
/// use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
/// use std::sync::mpsc;
/// use xcache::RefCache;
/// use xcache::refcache::{Entry, Handle, Hooks};
///
/// struct WriteBack(mpsc::Sender<Handle<u32, AtomicBool>>);
///
/// impl Hooks<u32, AtomicBool> for WriteBack {
///     fn on_finalize(&self, entry: Entry<'_, u32, AtomicBool>) {
///         if entry.value().load(Relaxed) {
///             self.0.send(entry.handle()).expect("the writer outlives the cache");
///         }
///     }
/// }
///
/// let (queue, writer) = mpsc::channel();
/// let cache = RefCache::builder(8).hooks(WriteBack(queue)).build()?;
/// cache.insert(7, AtomicBool::new(true))?;
/// cache.evict();
/// assert!(cache.find(&7).is_some());
///
/// let dirty = writer.recv()?;
/// dirty.store(false, Relaxed);
/// drop(dirty);
/// assert!(cache.find(&7).is_none());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[allow(unused_variables)]
pub trait Hooks<K, V>: Send + Sync {
    /// Called once for each node while the cache is built.
    ///
    /// A value given here is the node's *payload*: it stays in the node until the cache is gone,
    /// and each entry made by [`alloc`](super::RefCache::alloc) reuses it.
    ///
    /// # Errors
    ///
    /// An error stops the build, and the payloads built so far are dropped.
    fn on_node_init(&self, node: usize) -> Result<Option<V>, HookError> {
        Ok(None)
    }

    /// Called for a new entry before anyone else can see it, so also for one that then loses to
    /// another with its key. Returning `false` refuses it.
    fn on_init(&self, key: &K, value: &mut V) -> bool {
        true
    }

    /// Called for a victim between the active table and the evicted one. Returning `false` keeps
    /// it out of the latter, so that it cannot be found or re-inserted.
    ///
    /// The key's stripe is locked: do not block, call the cache, or drop another entry's handle.
    fn post_evict(&self, entry: Entry<'_, K, V>) -> bool {
        true
    }

    /// Called after a victim has moved, while the cache still holds its reference.
    fn on_evict(&self, entry: Entry<'_, K, V>) {}

    /// Called when an evicted entry is active again, after the hooks of any victim of that.
    fn on_reinsert(&self, entry: Entry<'_, K, V>) {}

    /// Called each time an entry's last reference goes, while an evicted entry can still be found.
    ///
    /// Taking a [handle](Entry::handle) cancels the end of the entry, and the hook is called again
    /// at the next 0. Calls for one entry never overlap: if a reference is taken and dropped during
    /// one, another follows it. So a hook that always takes and drops one never finishes.
    fn on_finalize(&self, entry: Entry<'_, K, V>) {}

    /// Called once, when the entry is out of reach for good; its key may already have a new entry.
    /// The value is dropped next, unless it is a payload.
    fn on_put(&self, key: &K, value: &mut V) {}

    /// Called when a node is back in the pool, where another thread may already have taken it.
    fn on_free(&self) {}
}

macro_rules! forward {
    ($(#[$doc:meta])* $pointer:ident) => {
        $(#[$doc])*
        impl<K, V, H: Hooks<K, V> + ?Sized> Hooks<K, V> for $pointer<H> {
            fn on_node_init(&self, node: usize) -> Result<Option<V>, HookError> {
                (**self).on_node_init(node)
            }

            fn on_init(&self, key: &K, value: &mut V) -> bool {
                (**self).on_init(key, value)
            }

            fn post_evict(&self, entry: Entry<'_, K, V>) -> bool {
                (**self).post_evict(entry)
            }

            fn on_evict(&self, entry: Entry<'_, K, V>) {
                (**self).on_evict(entry);
            }

            fn on_reinsert(&self, entry: Entry<'_, K, V>) {
                (**self).on_reinsert(entry);
            }

            fn on_finalize(&self, entry: Entry<'_, K, V>) {
                (**self).on_finalize(entry);
            }

            fn on_put(&self, key: &K, value: &mut V) {
                (**self).on_put(key, value);
            }

            fn on_free(&self) {
                (**self).on_free();
            }
        }
    };
}

forward! {
    /// Lets the caller keep a share of its hooks.
    Arc
}

forward! {
    /// Lets the hooks be chosen at run time.
    Box
}
