//! The eviction order and the capacity: who is active, and who leaves next.
//!
//! A policy under the mutex is told of every change as it happens, so it never sees a stale slot.
//! The [ring](super::ring) is told only of arrivals.
//!
//! With the ring, capacity is a resource that threads take and give by compare-and-swap. An
//! inserter keeps its victims' shares for the newcomer, so a full cache of equal entries only
//! reads the totals.

use xhash::raw::prefetch_for_write;
use xsync::atomic::AtomicU64;
use xsync::atomic::Ordering::{Acquire, Relaxed, Release};
use xsync::{Backoff, CachePadded, MODEL, Mutex, MutexGuard};

use super::Core;
use super::aftermath::Aftermath;
use super::array::Array;
use super::index::Locked;
use super::ring::{Ring, Ticket};
use super::word::{FINALIZING, REFERENCED, State, Word};
use crate::refcache::policy::{Candidate, Limits, LockFree, Policy};
use crate::refcache::{BuildError, Handle, Reason};

/// The spins between tries at the policy's mutex, and the tries before blocking.
const PAUSES: u32 = 512;
const RETRIES: u32 = 6;

pub(super) struct Order {
    /// Set if the policy is FIFO or CLOCK. The mutex is then never taken.
    ring: Option<Ring>,
    second_chance: bool,
    limits: Limits,
    /// Each node's weight, in a cache with a budget.
    weights: Option<Array<AtomicU64>>,
    shared: CachePadded<Shared>,
}

/// The totals lie beside the mutex, as its holder writes them.
struct Shared {
    len: AtomicU64,
    /// Kept only in a cache with a budget.
    weight: AtomicU64,
    policy: Mutex<Box<dyn Policy>>,
}

/// A share of the capacity.
#[derive(Clone, Copy, Default)]
struct Share {
    entries: u64,
    weight: u64,
}

/// Adds `amount` to `total` unless that would pass `limit`.
#[inline]
fn take(total: &AtomicU64, amount: u64, limit: u64) -> bool {
    let add = |now: u64| (amount <= limit - now).then(|| now + amount);
    // Acquire: pairs with the Release in `give`, so that the entry which had this share is gone
    // before the one that gets it appears.
    amount == 0 || total.fetch_update(Acquire, Relaxed, add).is_ok()
}

#[inline]
fn give(total: &AtomicU64, amount: u64) {
    if amount != 0 {
        // Release: pairs with the Acquire in `take`.
        total.fetch_sub(amount, Release);
    }
}

/// Waits some microseconds between tries, and then blocks. Threads that take turns at every call
/// spend their time moving the policy's lines between cores; this gives the holder a run of calls.
#[cold]
fn lock_patiently<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    let retry = |_| {
        (0..PAUSES).for_each(|_| xsync::hint::spin_loop());
        mutex.try_lock()
    };
    (0..RETRIES).find_map(retry).unwrap_or_else(|| mutex.lock())
}

impl Order {
    pub(super) fn new(
        mut policy: Box<dyn Policy>,
        limits: Limits,
        weighted: bool,
    ) -> Result<Self, BuildError> {
        let lock_free = policy.lock_free();
        if lock_free.is_none() {
            policy.init(limits)?;
        }
        let weights = || Array::new(limits.slots, || AtomicU64::new(0));
        Ok(Self {
            ring: lock_free
                .map(|_| Ring::new(limits.capacity, weighted))
                .transpose()?,
            second_chance: lock_free == Some(LockFree::Clock),
            limits,
            weights: weighted.then(weights).transpose()?,
            shared: CachePadded::new(Shared {
                len: AtomicU64::new(0),
                weight: AtomicU64::new(0),
                policy: Mutex::new(policy),
            }),
        })
    }

    /// Takes the policy's mutex.
    #[inline]
    fn policy(&self) -> MutexGuard<'_, Box<dyn Policy>> {
        let mutex = &self.shared.policy;
        if MODEL {
            return mutex.lock();
        }
        mutex.try_lock().unwrap_or_else(|| lock_patiently(mutex))
    }

    /// What node `id` takes up while active.
    #[inline]
    fn share(&self, id: u32) -> Share {
        let weight = self
            .weights
            .as_ref()
            .map_or(0, |all| all[id as usize].load(Relaxed));
        Share { entries: 1, weight }
    }

    /// Tops `held` up to `wanted`, all or nothing, and gives back what is over.
    #[inline]
    fn try_take(&self, wanted: Share, held: Share) -> bool {
        let shared = &self.shared;
        let entries = wanted.entries - held.entries;
        if !take(&shared.len, entries, self.limits.capacity as u64) {
            return false;
        }
        let weight = wanted.weight.saturating_sub(held.weight);
        if !take(&shared.weight, weight, self.limits.max_weight) {
            give(&shared.len, entries);
            return false;
        }
        give(&shared.weight, held.weight.saturating_sub(wanted.weight));
        true
    }

    /// Adds a victim's share to `held`, which never needs more than one entry.
    #[inline]
    fn inherit(&self, held: &mut Share, victim: Share) {
        give(&self.shared.len, held.entries);
        *held = Share {
            entries: 1,
            weight: held.weight + victim.weight,
        };
    }

    #[inline]
    fn give(&self, share: Share) {
        give(&self.shared.weight, share.weight);
        give(&self.shared.len, share.entries);
    }
}

/// Capacity in a thread's hands. It goes back when dropped, so also if a policy panics.
struct Held<'a>(&'a Order, Share);

impl Drop for Held<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.give(self.1);
    }
}

impl Held<'_> {
    /// Spends what is held on `wanted`, if the rest of that can be had.
    #[inline]
    fn spend(&mut self, wanted: Share) -> bool {
        let spent = self.0.try_take(wanted, self.1);
        if spent {
            self.1 = Share::default();
        }
        spent
    }
}

/// Paces the search for a victim while the ring looks empty.
struct Search {
    depth: u64,
    backoff: Backoff,
}

impl Search {
    #[inline]
    fn new() -> Self {
        Self {
            depth: if MODEL { u64::MAX } else { 256 },
            backoff: Backoff::new(),
        }
    }

    /// Waits for the threads that have entries in hand, and looks further back next time.
    #[cold]
    fn widen(&mut self) {
        self.depth = self.depth.saturating_mul(2);
        self.backoff.snooze();
    }
}

impl<K, V> Core<K, V> {
    pub(in crate::refcache) fn len(&self) -> usize {
        self.order.shared.len.load(Relaxed) as usize
    }

    pub(in crate::refcache) fn weight(&self) -> u64 {
        match self.order.weights {
            Some(_) => self.order.shared.weight.load(Relaxed),
            None => self.len() as u64,
        }
    }

    pub(in crate::refcache) fn limits(&self) -> Limits {
        self.order.limits
    }

    /// Sets the weight of a reserved node.
    #[inline]
    pub(super) fn set_weight(&self, id: u32, weight: u64) {
        if let Some(weights) = &self.order.weights {
            weights[id as usize].store(weight, Relaxed);
        }
    }

    /// Records a hit on an entry whose word was `seen`.
    #[inline]
    pub(in crate::refcache) fn touch(&self, handle: &Handle<K, V>, seen: Word) {
        if self.order.second_chance {
            if !seen.has(REFERENCED) {
                handle.node().word.fetch_or(REFERENCED, Relaxed);
            }
        } else if self.order.ring.is_none() {
            self.touch_locked(handle);
        }
    }

    fn touch_locked(&self, handle: &Handle<K, V>) {
        let mut policy = self.order.policy();
        if handle.node().word().is_active() {
            policy.access(self.id(handle.node()) as usize);
        }
    }

    /// Makes room for node `id`, which is reserved or evicted, and makes it active.
    #[inline]
    pub(super) fn enter(
        &self,
        stripe: &Locked<'_>,
        id: u32,
        hash: u64,
        after: &mut Aftermath,
    ) -> Result<(), Reason> {
        let share = self.order.share(id);
        let Some(ring) = &self.order.ring else {
            let enter = std::panic::AssertUnwindSafe(|| self.enter_locked(stripe, id, hash, after));
            return std::panic::catch_unwind(enter).unwrap_or_else(|panic| {
                after.caught.keep(panic);
                Err(Reason::Policy)
            });
        };
        if share.weight > self.order.limits.max_weight {
            return Err(Reason::TooHeavy);
        }
        let mut held = Share::default();
        let mut search = Search::new();
        while !self.order.try_take(share, held) {
            match self.claim_from(ring, &search, after) {
                Some(victim) => self.order.inherit(&mut held, victim),
                None => {
                    // Two heavy entries could each be holding what the other needs.
                    self.order.give(std::mem::take(&mut held));
                    search.widen();
                }
            }
        }
        let word = self.activate(stripe, id);
        ring.push(&self.nodes, Ticket::new(id, word));
        Ok(())
    }

    fn enter_locked(
        &self,
        stripe: &Locked<'_>,
        id: u32,
        hash: u64,
        after: &mut Aftermath,
    ) -> Result<(), Reason> {
        let order = &self.order;
        let share = order.share(id);
        let weight = if order.weights.is_some() {
            share.weight
        } else {
            1
        };
        let new = Candidate {
            slot: id as usize,
            hash,
            weight,
        };
        let mut policy = order.policy();
        // The policy hears even of an entry that cannot fit, as it may have a ghost to forget.
        let welcome = policy.prepare(&new);
        if weight > order.limits.max_weight {
            return Err(Reason::TooHeavy);
        } else if !welcome {
            return Err(Reason::Policy);
        }
        let mut held = Held(order, Share::default());
        while !held.spend(share) {
            let victim = policy
                .evict(Some(&new))
                .and_then(|slot| self.claim_slot(slot, after));
            order.inherit(&mut held.1, victim.ok_or(Reason::Policy)?);
        }
        held.1 = share;
        while let Some(slot) = policy.overflow(&new) {
            order.give(self.claim_slot(slot, after).ok_or(Reason::Policy)?);
        }
        if !policy.insert(&new) {
            return Err(Reason::Policy);
        }
        held.1 = Share::default();
        self.activate(stripe, id);
        Ok(())
    }

    /// Makes a node visible in the active table, and gives its new word.
    #[inline]
    fn activate(&self, stripe: &Locked<'_>, id: u32) -> Word {
        let node = self.node(id);
        let word = node.word();
        if word.is(State::Reserved) {
            stripe.link(node, id);
            // Release: pairs with the Acquire in `Node::acquire`. Nobody else writes the word of a
            // reserved node.
            node.word.store(word.activated().0, Release);
        } else {
            node.update(Relaxed, |word| Some(word.activated()));
        }
        word.activated()
    }

    /// Makes node `id` a victim if its word is `wanted`, and gives its share of the capacity.
    #[inline]
    fn claim(
        &self,
        id: u32,
        wanted: impl Fn(Word) -> bool,
        after: &mut Aftermath,
    ) -> Option<Share> {
        // Read first, as the node may be recycled as soon as it is no longer active.
        let share = self.order.share(id);
        let hooked = self.hooks.is_some();
        // Without hooks the cache's reference goes in the same step. If it is the last, the entry
        // dies here, or at the hands of a finalizer that is still at work from before a revival.
        let step = |word: Word| match word.count() {
            _ if hooked => word.with_state(State::Claimed),
            1 if !word.has(FINALIZING) => word.minus_one().with_state(State::Dead),
            _ => word.minus_one().with_state(State::Evicted),
        };
        // Acquire: pairs with the Releases in `node::release` and `finalize`, as the entry may die.
        let before = self
            .node(id)
            .update(Acquire, |word| wanted(word).then(|| step(word)))?;
        if !step(before).is(State::Evicted) {
            self.see_out_later(id, after);
        }
        Some(share)
    }

    /// Claims the victim that a policy named. A faulty policy may name anything.
    #[inline]
    fn claim_slot(&self, slot: usize, after: &mut Aftermath) -> Option<Share> {
        let node = self.nodes.get(slot)?;
        prefetch_for_write(node);
        self.index.prefetch(node.hash.load(Relaxed));
        self.claim(slot as u32, Word::is_active, after)
    }

    /// Claims the ring's next victim, unless the ring looks empty.
    #[inline]
    fn claim_from(&self, ring: &Ring, search: &Search, after: &mut Aftermath) -> Option<Share> {
        // Hits on other threads could keep setting bits, so they count for one lap only.
        let mut chances = self.order.limits.capacity;
        loop {
            let oldest = ring.pop(&self.nodes, &self.index);
            let ticket = oldest.or_else(|| ring.pop_straggler(search.depth))?;
            let unmark = |word: Word| {
                (word.has(REFERENCED) && ticket.matches(word)).then(|| word.without(REFERENCED))
            };
            if chances > 0 && self.node(ticket.id()).update(Relaxed, unmark).is_some() {
                chances -= 1;
                ring.push(&self.nodes, ticket);
            } else if let Some(share) = self.claim(ticket.id(), |word| ticket.matches(word), after)
            {
                return Some(share);
            }
        }
    }

    /// Claims the policy's next victim, and says whether there was one.
    pub(super) fn claim_next(&self, after: &mut Aftermath) -> bool {
        let give = |share| self.order.give(share);
        let Some(ring) = &self.order.ring else {
            let mut policy = self.order.policy();
            let slot = (self.len() > 0).then(|| policy.evict(None)).flatten();
            return slot
                .and_then(|slot| self.claim_slot(slot, after))
                .map(give)
                .is_some();
        };
        let mut search = Search::new();
        while self.len() > 0 {
            if self.claim_from(ring, &search, after).map(give).is_some() {
                return true;
            }
            search.widen();
        }
        false
    }

    /// Takes node `id` out of the order if it is active: as a victim if `evict`, and otherwise as
    /// detached. The caller has a reference, or holds the lock of the stripe that links it.
    pub(super) fn withdraw(&self, id: u32, evict: bool, after: &mut Aftermath) -> bool {
        let policy = self.order.ring.is_none().then(|| self.order.policy());
        let share = if evict {
            self.claim(id, Word::is_active, after)
        } else {
            let detach = |word: Word| word.is_active().then(|| word.with_state(State::Detached));
            self.node(id).update(Relaxed, detach).map(|_| {
                self.release_later(id, after);
                self.order.share(id)
            })
        };
        let Some(share) = share else {
            return false;
        };
        self.order.give(share);
        if let Some(mut policy) = policy {
            after.caught.catch(|| policy.remove(id as usize));
        }
        true
    }

    /// Handles to the next `limit` victims.
    pub(in crate::refcache) fn victims(&self, limit: usize) -> Vec<Handle<K, V>> {
        // Declared before the policy's guard: handles must not be dropped under it.
        let mut found = Vec::new();
        let Some(ring) = &self.order.ring else {
            let policy = self.order.policy();
            policy.victims(&mut |slot| {
                let node = self.nodes.get(slot).filter(|_| found.len() < limit);
                found.extend(node.and_then(|node| Some(self.acquire(node, Word::is_active)?.0)));
                found.len() < limit
            });
            drop(policy);
            return found;
        };
        let take = |ticket: Ticket| {
            Some(
                self.acquire(self.node(ticket.id()), |word| ticket.matches(word))?
                    .0,
            )
        };
        let mut spared = Vec::new();
        let live = ring.tickets(&self.nodes).filter_map(|ticket| {
            let word = self.node(ticket.id()).word();
            ticket.matches(word).then_some((ticket, word))
        });
        for (ticket, word) in live.take(if limit == 0 { 0 } else { self.len() }) {
            if !word.has(REFERENCED) {
                found.extend(take(ticket));
                if found.len() == limit {
                    break;
                }
            } else if spared.len() < limit {
                spared.push(ticket);
            }
        }
        let missing = limit - found.len();
        found.extend(spared.into_iter().filter_map(take).take(missing));
        found
    }
}
