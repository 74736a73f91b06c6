//! Waiting for a free node.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use super::RefCache;
use super::raw::Core;

/// After [`Reason::Full`](super::Reason::Full), these wait for a node.
///
/// None of them reserves it, so insert in a loop. A thread that itself holds the handles that fill
/// the cache would wait for ever.
impl<K, V, S> RefCache<K, V, S> {
    /// Whether a node is free. It suits a wait queue that [`on_free`](super::Hooks::on_free) signals.
    pub fn has_free_node(&self) -> bool {
        self.core().has_free_node()
    }

    /// Blocks until a node is free.
    ///
    /// # Examples
    ///
    /// ```
    /// use xcache::RefCache;
    /// use xcache::refcache::Reason;
    ///
    /// let cache = RefCache::new(1)?;
    /// let held = [cache.insert(1, ())?, cache.insert(2, ())?];
    /// assert_eq!(cache.insert(3, ()).unwrap_err().reason, Reason::Full);
    ///
    /// std::thread::spawn(move || drop(held));
    /// cache.wait_for_node();
    /// cache.insert(3, ())?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn wait_for_node(&self) {
        self.core().wait_for_node(None);
    }

    /// Blocks until a node is free, for `timeout` at most, and says whether one is.
    #[must_use]
    pub fn wait_for_node_timeout(&self, timeout: Duration) -> bool {
        self.core().wait_for_node(Some(timeout))
    }

    /// A future that is ready when a node is free. It works on any executor, and may be dropped at
    /// any time without costing another waiter its wake-up.
    pub fn node_available(&self) -> NodeAvailable<'_, K, V> {
        NodeAvailable {
            core: self.core(),
            registration: None,
        }
    }
}

/// The future of [`RefCache::node_available`].
#[must_use = "futures do nothing unless polled"]
pub struct NodeAvailable<'a, K, V> {
    core: &'a Core<K, V>,
    registration: Option<u64>,
}

// SAFETY: it is a shared borrow of the cache, less the hasher.
unsafe impl<K: Send + Sync, V: Send + Sync> Send for NodeAvailable<'_, K, V> {}
// SAFETY: as above.
unsafe impl<K: Send + Sync, V: Send + Sync> Sync for NodeAvailable<'_, K, V> {}

impl<K, V> Future for NodeAvailable<'_, K, V> {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        match self.core.poll_node(&mut self.registration, context.waker()) {
            true => Poll::Ready(()),
            false => Poll::Pending,
        }
    }
}

impl<K, V> Drop for NodeAvailable<'_, K, V> {
    fn drop(&mut self) {
        if let Some(id) = self.registration {
            self.core.cancel_poll(id);
        }
    }
}

impl<K, V> fmt::Debug for NodeAvailable<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("NodeAvailable").finish_non_exhaustive()
    }
}
