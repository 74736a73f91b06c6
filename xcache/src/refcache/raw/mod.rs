//! The core of [`RefCache`](super::RefCache): nodes, their index, their order and their pool.
//!
//! # States
//!
//! One [word](word) holds a node's state, reference count and generation. The active and the
//! evicted table share one [index](index), and the state says which of them a linked node is in.
//!
//! | state | in the index | references | changes to |
//! |---|---|---|---|
//! | `Free` | no | none | `Reserved` |
//! | `Reserved` | no | its allocator's | `Active`, `Free` |
//! | `Active` | yes | the cache's, and users' | `Claimed`, `Detached`; without hooks `Evicted`, `Dead` |
//! | `Claimed` | yes | the evictor's, and users' | `Evicted`, `Detached` |
//! | `Evicted` | yes | users', or none while finalizing | `Active`, `Detached`, `Dead` |
//! | `Detached` | no | users', or none while finalizing | `Dead` |
//! | `Dead` | until its killer unlinks it | none, and none can be taken | `Free` |
//!
//! # Invariants
//!
//! - Of the nodes that are `Active`, `Claimed` or `Evicted`, at most one has any given key.
//! - A node becomes `Active` only under its stripe's lock, after it is linked and has its share of
//!   the capacity, and before the order can offer it as a victim.
//! - A node leaves `Active` by one compare-and-swap, whose winner inherits that share and the
//!   cache's reference. Under a mutex policy, both changes are made with the mutex held.
//! - A node leaves `Claimed` under its stripe's lock, by the hand of whoever gets there first.
//! - Key and value are written only while `Reserved` or `Dead`, by the node's one owner. They may
//!   be read with a reference, by the finalizer, and under the lock of a stripe that links the node.
//! - Nodes stay allocated for as long as the core does, so a stale node number is safe to follow:
//!   take a reference first, then check the key.
//!
//! # Lock order
//!
//! One stripe, then the policy's mutex, then the list of spare buffers. References are dropped with
//! no lock held, because the last one takes a stripe.

mod aftermath;
mod array;
mod evict;
mod index;
mod insert;
mod node;
mod order;
mod pool;
mod release;
mod ring;
mod word;

use std::ptr::NonNull;

use xhash::Equivalent;
use xsync::atomic::AtomicUsize;
use xsync::{CachePadded, MODEL, Mutex};

use self::array::Array;
use self::index::Index;
use self::order::Order;
use self::pool::Pool;
use super::policy::{Limits, Policy};
use super::{BuildError, Handle, Hooks, Stats};

pub(super) use self::insert::{Draft, OnConflict};
pub(super) use self::node::{Node, release};
pub(super) use self::word::{State, Word};

/// The most nodes that a cache can have.
pub(super) const MAX_NODES: usize = (1 << 31) - 1;

/// The node number that stands for none.
const NIL: u32 = u32::MAX;

/// Everything that a cache and its handles share.
pub(super) struct Core<K, V> {
    nodes: Array<Node<K, V>>,
    index: Index,
    order: Order,
    pool: Pool,
    hooks: Option<Box<dyn Hooks<K, V>>>,
    /// Buffers for calls that have more nodes to deal with than fit on the stack.
    buffers: CachePadded<Mutex<Vec<Vec<u32>>>>,
    /// What keeps the core allocated; see [`release`].
    pins: CachePadded<AtomicUsize>,
    /// The pointer to free the core by. One made from a shared borrow would not be allowed to.
    home: NonNull<Self>,
}

/// The sizes of a cache.
pub(super) struct Shape {
    pub(super) entries: usize,
    pub(super) nodes: usize,
    pub(super) budget: Option<u64>,
}

/// The number of lanes, a power of two, that threads are spread over for nodes and queue positions.
fn lane_count() -> usize {
    if MODEL {
        return 2;
    }
    let wanted = xsync::thread::parallelism() * 2;
    wanted.next_power_of_two().clamp(8, 256)
}

/// The calling thread's lane.
#[inline]
fn own_lane<T>(lanes: &[CachePadded<T>]) -> &T {
    &lanes[xsync::thread_index() & (lanes.len() - 1)]
}

/// The part of a key's hash that nodes and the index keep.
#[inline]
fn short(hash: u64) -> u32 {
    (hash >> 32) as u32
}

impl<K, V> Core<K, V> {
    /// Builds a core, pinned once. It is to be given to [`close`](Self::close) in the end.
    pub(super) fn open(
        shape: &Shape,
        policy: Box<dyn Policy>,
        hooks: Option<Box<dyn Hooks<K, V>>>,
    ) -> Result<NonNull<Self>, BuildError> {
        let limits = Limits {
            slots: shape.nodes,
            capacity: shape.entries,
            max_weight: shape.budget.unwrap_or(shape.entries as u64),
        };
        // The nodes come first: they are the largest part, and so the likeliest to be refused.
        let mut core = Self {
            nodes: Array::new(shape.nodes, Node::new)?,
            index: Index::new(shape.entries)?,
            order: Order::new(policy, limits, shape.budget.is_some())?,
            pool: Pool::new(shape.nodes),
            hooks,
            buffers: CachePadded::default(),
            pins: CachePadded::new(AtomicUsize::new(release::CACHE_PINS)),
            home: NonNull::dangling(),
        };
        if let Some(hooks) = &core.hooks {
            for (number, node) in core.nodes.iter_mut().enumerate() {
                match hooks.on_node_init(number) {
                    Ok(Some(payload)) => node.keep(payload),
                    Ok(None) => {}
                    Err(source) => return Err(BuildError::Hook(source)),
                }
            }
        }
        let home = NonNull::from(Box::leak(Box::new(core)));
        // SAFETY: the allocation is new, and nothing else points to it.
        unsafe { (*home.as_ptr()).home = home };
        Ok(home)
    }

    #[inline]
    fn node(&self, id: u32) -> &Node<K, V> {
        &self.nodes[id as usize]
    }

    /// The number of one of this core's nodes.
    #[inline]
    fn id(&self, node: &Node<K, V>) -> u32 {
        let offset = std::ptr::from_ref(node).addr() - self.nodes.as_ptr().addr();
        (offset / size_of::<Node<K, V>>()) as u32
    }

    /// Takes a reference to `node` if its state is `wanted`; also gives the word as it was.
    #[inline]
    fn acquire(&self, node: &Node<K, V>, wanted: impl Fn(Word) -> bool) -> Option<Found<K, V>> {
        let word = node.acquire(wanted)?;
        // SAFETY: the node is ours, and the reference just taken passes to the handle.
        Some((unsafe { Handle::adopt(self, node) }, word))
    }

    /// Looks `key` up among the entries whose state is `wanted`, without a lock.
    #[inline]
    pub(super) fn lookup<Q>(
        &self,
        hash: u64,
        key: &Q,
        wanted: impl Fn(Word) -> bool + Copy,
    ) -> Option<Found<K, V>>
    where
        Q: Equivalent<K> + ?Sized,
    {
        self.index.find(&self.nodes, short(hash), |node| {
            // The node may have been recycled since the index named it, so the key is compared
            // only once the reference has fixed it.
            let found = self.acquire(node, wanted)?;
            key.equivalent(found.0.key()).then_some(found)
        })
    }

    /// A handle to the entry in node number `number`, if it is in either table.
    pub(super) fn tracked(&self, number: usize) -> Option<Handle<K, V>> {
        Some(self.acquire(&self.nodes[number], Word::is_tracked)?.0)
    }

    pub(super) fn node_count(&self) -> usize {
        self.nodes.len()
    }

    pub(super) fn stats(&self) -> Stats {
        let mut stats = Stats {
            weight: self.weight(),
            ..Stats::default()
        };
        for node in self.nodes.iter() {
            *match node.word().state() {
                State::Active => &mut stats.active,
                State::Claimed | State::Evicted => &mut stats.evicted,
                State::Reserved | State::Detached | State::Dead => &mut stats.detached,
                State::Free => &mut stats.free,
            } += 1;
        }
        stats
    }
}

/// A new handle, and its node's word just before the reference was taken.
type Found<K, V> = (Handle<K, V>, Word);
