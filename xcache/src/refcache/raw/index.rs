//! The index of both tables: from a hash to node numbers, searched without a lock.
//!
//! A stripe is one cache line: a lock for writers, eight one-byte tags, eight node numbers, and
//! the head of a chain through the nodes for whatever does not fit. Its size is fixed, as the
//! number of nodes is. A linked node never moves, so a search finds every node that stays linked
//! while it runs. What else it finds may be stale, and the caller checks.
//!
//! A chain link is reused when its node leaves, and could lead a search astray. So each removal
//! from a chain bumps the stripe's version first, and a search that sees it change starts again.
//! A search never waits for a writer.

use xhash::raw::prefetch_for_write;
use xsync::atomic::Ordering::{Acquire, Relaxed, Release};
use xsync::atomic::{AtomicU32, AtomicU64};
use xsync::{MODEL, RawSpinLock};

use super::NIL;
use super::array::Array;
use super::node::Node;
use crate::refcache::BuildError;

const SLOTS: usize = if MODEL { 1 } else { 8 };
/// Active entries for each stripe of a full cache. At 4, about 3 entries in 100 are in chains.
const LOAD: usize = if MODEL { 1 } else { 4 };
/// A model needs two, or one lock would keep all its inserts apart.
const MIN_STRIPES: usize = if MODEL { 2 } else { 1 };
/// The lowest bit of each tag.
const ONES: u64 = (u64::MAX / 255) >> (64 - 8 * SLOTS);

#[repr(align(64))]
struct Stripe {
    /// A byte for each slot; 0 marks an empty one.
    tags: AtomicU64,
    /// The [`chain_bit`] of every node that has joined the chain since it was last empty.
    chained: AtomicU64,
    slots: [AtomicU32; SLOTS],
    chain: AtomicU32,
    version: AtomicU32,
    lock: RawSpinLock,
}

pub(super) struct Index {
    stripes: Array<Stripe>,
}

#[inline]
fn tag(hash: u32) -> u8 {
    (hash as u8).max(1)
}

/// Spares most searches a walk along the chain, which costs a cache miss for each node.
#[inline]
fn chain_bit(hash: u32) -> u64 {
    1 << (hash % 64)
}

/// The slots whose tag is `tag`.
#[inline]
fn matching(tags: u64, tag: u8) -> impl Iterator<Item = usize> {
    const LOW: u64 = ONES * 0x7f;
    let difference = tags ^ (ONES * u64::from(tag));
    // The top bit of each byte that is zero. The sum cannot carry from one byte to the next.
    let mut hits = !(((difference & LOW) + LOW) | difference) & (ONES << 7);
    std::iter::from_fn(move || {
        let slot = (hits != 0).then(|| hits.trailing_zeros() as usize / 8)?;
        hits &= hits - 1;
        Some(slot)
    })
}

impl Index {
    pub(super) fn new(entries: usize) -> Result<Self, BuildError> {
        let stripes = Array::new(entries.div_ceil(LOAD).max(MIN_STRIPES), || Stripe {
            tags: AtomicU64::new(0),
            chained: AtomicU64::new(0),
            slots: std::array::from_fn(|_| AtomicU32::new(0)),
            chain: AtomicU32::new(NIL),
            version: AtomicU32::new(0),
            lock: RawSpinLock::new(),
        })?;
        Ok(Self { stripes })
    }

    #[inline]
    fn stripe(&self, hash: u32) -> &Stripe {
        &self.stripes[((u64::from(hash) * self.stripes.len() as u64) >> 32) as usize]
    }

    /// Starts fetching the stripe of `hash`, which the caller will soon lock.
    #[inline]
    pub(super) fn prefetch(&self, hash: u32) {
        prefetch_for_write(self.stripe(hash));
    }

    /// Offers `probe` the nodes that may have `hash`, until it accepts one.
    #[inline]
    pub(super) fn find<'n, K, V, R>(
        &self,
        nodes: &'n [Node<K, V>],
        hash: u32,
        probe: impl FnMut(&'n Node<K, V>) -> Option<R>,
    ) -> Option<R> {
        self.stripe(hash).find(nodes, hash, probe)
    }

    #[inline]
    pub(super) fn lock(&self, hash: u32) -> Locked<'_> {
        Locked::new(self.stripe(hash))
    }

    /// Locks each stripe that is not empty, as the iterator reaches it.
    pub(super) fn lock_each(&self) -> impl Iterator<Item = Locked<'_>> {
        let used = |s: &&Stripe| s.tags.load(Relaxed) != 0 || s.chain.load(Relaxed) != NIL;
        self.stripes.iter().filter(used).map(Locked::new)
    }
}

impl Stripe {
    #[inline]
    fn find<'n, K, V, R>(
        &self,
        nodes: &'n [Node<K, V>],
        hash: u32,
        mut probe: impl FnMut(&'n Node<K, V>) -> Option<R>,
    ) -> Option<R> {
        // Tags and slots publish nothing: the state word does.
        for slot in matching(self.tags.load(Relaxed), tag(hash)) {
            let node = &nodes[self.slots[slot].load(Relaxed) as usize];
            prefetch_for_write(node);
            if node.hash.load(Relaxed) == hash
                && let Some(found) = probe(node)
            {
                return Some(found);
            }
        }
        if self.chained.load(Relaxed) & chain_bit(hash) == 0 {
            return None;
        }
        self.find_chained(nodes, hash, probe)
    }

    #[cold]
    fn find_chained<'n, K, V, R>(
        &self,
        nodes: &'n [Node<K, V>],
        hash: u32,
        mut probe: impl FnMut(&'n Node<K, V>) -> Option<R>,
    ) -> Option<R> {
        'search: loop {
            // Acquire: pairs with the Release store in `unchain`, so that a node removed before
            // this version is not reached.
            let version = self.version.load(Acquire);
            let mut link = &self.chain;
            loop {
                // Acquire: pairs with the Release store of every link. It shows the next node's
                // own link or, if this link was reused, the version that says so.
                let id = link.load(Acquire);
                if self.version.load(Relaxed) != version {
                    continue 'search;
                }
                let node = nodes.get(id as usize)?;
                if node.hash.load(Relaxed) == hash
                    && let Some(found) = probe(node)
                {
                    return Some(found);
                }
                link = &node.next;
            }
        }
    }
}

/// Points `link` at node `id`. Every store to a link, in a chain or a free list, goes through here.
#[inline]
pub(super) fn set_link(link: &AtomicU32, id: u32) {
    // Release: pairs with the Acquire load in `find_chained`.
    link.store(id, Release);
}

/// A locked stripe.
pub(super) struct Locked<'a>(&'a Stripe);

impl<'a> Locked<'a> {
    #[inline]
    fn new(stripe: &'a Stripe) -> Self {
        stripe.lock.lock();
        Self(stripe)
    }

    /// As [`Index::find`], but every node offered is linked here.
    #[inline]
    pub(super) fn find<'n, K, V, R>(
        &self,
        nodes: &'n [Node<K, V>],
        hash: u32,
        probe: impl FnMut(&'n Node<K, V>) -> Option<R>,
    ) -> Option<R> {
        self.0.find(nodes, hash, probe)
    }

    /// Calls `visit` with each linked node, which it may unlink.
    pub(super) fn for_each<K, V>(&self, nodes: &[Node<K, V>], mut visit: impl FnMut(u32)) {
        let tags = self.0.tags.load(Relaxed).to_le_bytes();
        for (slot, _) in self.0.slots.iter().zip(tags).filter(|&(_, tag)| tag != 0) {
            visit(slot.load(Relaxed));
        }
        let mut next = self.0.chain.load(Relaxed);
        while next != NIL {
            let id = next;
            next = nodes[id as usize].next.load(Relaxed);
            visit(id);
        }
    }

    #[inline]
    pub(super) fn link<K, V>(&self, node: &Node<K, V>, id: u32) {
        let tags = self.0.tags.load(Relaxed);
        if let Some(slot) = matching(tags, 0).next() {
            let tag = u64::from(tag(node.hash.load(Relaxed)));
            self.0.slots[slot].store(id, Relaxed);
            self.0.tags.store(tags | tag << (8 * slot), Relaxed);
        } else {
            set_link(&node.next, self.0.chain.load(Relaxed));
            set_link(&self.0.chain, id);
            let chained = self.0.chained.load(Relaxed) | chain_bit(node.hash.load(Relaxed));
            self.0.chained.store(chained, Relaxed);
        }
    }

    /// Takes node `id` out, if it is linked.
    #[inline]
    pub(super) fn unlink<K, V>(&self, nodes: &[Node<K, V>], id: u32) {
        let tags = self.0.tags.load(Relaxed);
        let tag = tag(nodes[id as usize].hash.load(Relaxed));
        match matching(tags, tag).find(|&slot| self.0.slots[slot].load(Relaxed) == id) {
            Some(slot) => self.0.tags.store(tags & !(0xff << (8 * slot)), Relaxed),
            None => self.unchain(nodes, id),
        }
    }

    #[cold]
    fn unchain<K, V>(&self, nodes: &[Node<K, V>], id: u32) {
        let mut link = &self.0.chain;
        loop {
            let at = link.load(Relaxed);
            let Some(node) = nodes.get(at as usize) else {
                return;
            };
            if at == id {
                set_link(link, node.next.load(Relaxed));
                if self.0.chain.load(Relaxed) == NIL {
                    self.0.chained.store(0, Relaxed);
                }
                let version = self.0.version.load(Relaxed).wrapping_add(1);
                // Release: pairs with the Acquire load in `find_chained`.
                return self.0.version.store(version, Release);
            }
            link = &node.next;
        }
    }
}

impl Drop for Locked<'_> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: `new` took the lock, and this guard is the only way to use it.
        unsafe { self.0.lock.unlock() }
    }
}
