//! The free nodes, and waiting for one.
//!
//! Each lane has a lock-free stack. A thread pushes to its own and pops from it, so a victim's node
//! serves that thread's next insert while still in its processor's cache. A thread whose stack is
//! empty takes a node that was never used, and failing that one from any other stack.
//!
//! A stack's head holds the top node, a count of changes that defeats ABA, and a flag that a waiter
//! sets on every empty stack. The push that ends the wait sees the flag in its own
//! compare-and-swap, so freeing a node needs no fence and reads no shared line.

use std::task::Waker;
use std::time::{Duration, Instant};

use xsync::atomic::Ordering::{Acquire, Relaxed, Release};
use xsync::atomic::{AtomicU32, AtomicU64};
use xsync::{CachePadded, Condvar, Mutex};

use super::index::set_link;
use super::node::Node;
use super::{Core, NIL, lane_count, own_lane};

const WANTED: u64 = 1 << 32;
const CHANGE: u64 = 1 << 33;

pub(super) struct Pool {
    stacks: Box<[CachePadded<AtomicU64>]>,
    /// Nodes from this number on have never been used.
    unused: CachePadded<AtomicU32>,
    total: u32,
    waiters: CachePadded<(Mutex<Wakeups>, Condvar)>,
}

/// The futures that wait for a node.
#[derive(Default)]
struct Wakeups {
    last_id: u64,
    wakers: std::collections::BTreeMap<u64, Waker>,
}

/// The head that follows `head` when `top` becomes the top node.
#[inline]
fn changed(head: u64, top: u32) -> u64 {
    (head & !(CHANGE - 1)).wrapping_add(CHANGE) | u64::from(top)
}

/// Pops a node, or gives the head of the empty stack.
#[inline]
fn pop<K, V>(stack: &AtomicU64, nodes: &[Node<K, V>]) -> Result<u32, u64> {
    loop {
        // Acquire: pairs with the Release in `push`, for the link and for the last owner's use of
        // the node. The swap below succeeds only on the very head that was read here.
        let head = stack.load(Acquire);
        let node = nodes.get(head as u32 as usize).ok_or(head)?;
        let new = changed(head, node.next.load(Relaxed));
        if stack
            .compare_exchange_weak(head, new, Relaxed, Relaxed)
            .is_ok()
        {
            return Ok(head as u32);
        }
    }
}

impl Pool {
    pub(super) fn new(nodes: usize) -> Self {
        let empty = |_| CachePadded::new(AtomicU64::new(NIL.into()));
        Self {
            stacks: (0..lane_count()).map(empty).collect(),
            unused: CachePadded::new(AtomicU32::new(0)),
            total: nodes as u32,
            waiters: CachePadded::default(),
        }
    }

    /// Takes a free node. It fails only if, at some moment during the call, there was none.
    #[inline]
    pub(super) fn take<K, V>(&self, nodes: &[Node<K, V>]) -> Option<u32> {
        let own = pop(own_lane(&self.stacks), nodes);
        own.ok().or_else(|| self.take_elsewhere(nodes))
    }

    fn take_elsewhere<K, V>(&self, nodes: &[Node<K, V>]) -> Option<u32> {
        let next = |unused| (unused < self.total).then_some(unused + 1);
        if let Ok(id) = self.unused.fetch_update(Relaxed, Relaxed, next) {
            return Some(id);
        }
        // Two passes that find the same empty heads prove that all were empty in between.
        let mut last_pass = None;
        loop {
            let mut changes = 0;
            for stack in &self.stacks {
                match pop(stack, nodes) {
                    Ok(id) => return Some(id),
                    Err(head) => changes += head / CHANGE,
                }
            }
            if last_pass.replace(changes) == Some(changes) {
                return None;
            }
        }
    }

    /// Gives a node back, and says whether the caller must [`wake`](Self::wake) the waiters.
    #[inline]
    #[must_use]
    pub(super) fn push<K, V>(&self, node: &Node<K, V>, id: u32) -> bool {
        let stack = own_lane(&self.stacks);
        let mut head = stack.load(Relaxed);
        loop {
            set_link(&node.next, head as u32);
            // Release: pairs with the Acquire in `pop`.
            match stack.compare_exchange_weak(head, changed(head, id), Release, Relaxed) {
                Ok(_) => return head & WANTED != 0,
                Err(now) => head = now,
            }
        }
    }

    #[cold]
    pub(super) fn wake(&self) {
        let wakers = std::mem::take(&mut self.waiters.0.lock().wakers);
        self.waiters.1.notify_all();
        wakers.into_values().for_each(Waker::wake);
    }

    /// Whether a node is free, judging each stack by the head that `read` gives.
    fn any_free(&self, read: impl Fn(&AtomicU64) -> u64) -> bool {
        self.unused.load(Relaxed) < self.total || self.stacks.iter().any(|s| read(s) as u32 != NIL)
    }

    /// Whether a node is free. If none is, the next push will call `wake`.
    ///
    /// The caller holds the waiters' lock, which orders that call after its own going to sleep.
    fn watch(&self) -> bool {
        self.any_free(|stack| stack.fetch_or(WANTED, Relaxed))
    }
}

impl<K, V> Core<K, V> {
    pub(in crate::refcache) fn has_free_node(&self) -> bool {
        self.pool.any_free(|stack| stack.load(Relaxed))
    }

    /// Blocks until a node is free or `timeout` has passed, and says which.
    pub(in crate::refcache) fn wait_for_node(&self, timeout: Option<Duration>) -> bool {
        let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        let (waiters, freed) = &*self.pool.waiters;
        let mut guard = waiters.lock();
        while !self.pool.watch() {
            guard = match deadline.map(|at| at.saturating_duration_since(Instant::now())) {
                None => freed.wait(guard),
                Some(Duration::ZERO) => return false,
                Some(left) => freed.wait_timeout(guard, left).0,
            };
        }
        true
    }

    /// Whether a node is free. If none is, `waker` is registered under `id`, which starts as `None`.
    pub(in crate::refcache) fn poll_node(&self, id: &mut Option<u64>, waker: &Waker) -> bool {
        // Wakers are a user's code, so they are cloned and dropped outside the lock.
        let waker = waker.clone();
        let mut waiters = self.pool.waiters.0.lock();
        if self.pool.watch() {
            return true;
        }
        let id = *id.get_or_insert_with(|| {
            waiters.last_id += 1;
            waiters.last_id
        });
        let _replaced = waiters.wakers.insert(id, waker);
        drop(waiters);
        false
    }

    /// Withdraws the waker that was registered under `id`.
    pub(in crate::refcache) fn cancel_poll(&self, id: u64) {
        let _waker = self.pool.waiters.0.lock().wakers.remove(&id);
    }
}
