//! The end of an entry, and the end of the core.
//!
//! # Finalization
//!
//! The thread that takes the count to 0 becomes the finalizer in the same step. While it runs
//! `on_finalize`, others may take references and drop them again; reaching 0 then only sets
//! `AGAIN`. So the hook never overlaps itself, and a count of 0 with `AGAIN` clear proves that
//! nobody has touched the entry since the hook began. Only then does it die.
//!
//! # Pins
//!
//! Handles outlive the cache, yet counting them all in one place would make every hit write one
//! shared line. Instead a handle relies on its node, and the core is pinned by
//!
//! - the cache, until it is dropped, with so many pins that others cannot use them up meanwhile;
//! - each node that is still in use then, marked `ORPHAN`, until it is freed;
//! - each handle's `drop` that has become a finalizer, as it goes on after freeing its node.

use std::ptr::NonNull;

use xsync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use xsync::unwind::FirstPanic;

use super::word::{AGAIN, FINALIZING, ORPHAN, State, Word};
use super::{Core, Node};
use crate::refcache::Entry;

/// The pins that the cache holds. On closing it leaves one to each orphan.
pub(super) const CACHE_PINS: usize = usize::MAX / 2;

impl<K, V> Core<K, V> {
    /// Drops a reference that the caller owns. The core is pinned, and no lock is held.
    pub(super) fn release(&self, id: u32, caught: &mut FirstPanic) {
        if super::release(&self.node(id).word) {
            self.finalize(id, caught);
        }
    }

    /// Plays the finalizer's role, which the caller has just been given.
    fn finalize(&self, id: u32, caught: &mut FirstPanic) {
        let node = self.node(id);
        let step = |word: Word| match (word.count(), word.has(AGAIN)) {
            (0, false) => word.with_state(State::Dead),
            (0, true) => word.without(AGAIN),
            _ => word.without(FINALIZING | AGAIN),
        };
        loop {
            if let Some(hooks) = &self.hooks {
                // Acquire: pairs with the Release in `node::release`, so that the hook sees what
                // every holder did.
                node.word.load(Acquire);
                // SAFETY: only the finalizer can end the entry.
                let entry = unsafe { Entry::new(self, node) };
                caught.catch(|| hooks.on_finalize(entry));
            }
            // Acquire: as above, for burying the entry. Release: pairs with those Acquires in
            // whoever ends the entry, if this finalizer stands down.
            match node.update(AcqRel, |word| Some(step(word))).map(step) {
                // SAFETY: this thread made the node `Dead`.
                Some(word) if word.is(State::Dead) => return unsafe { self.bury(id, caught) },
                Some(word) if word.has(FINALIZING) => {}
                _ => return,
            }
        }
    }

    /// Unlinks a dead node, fires `on_put`, and recycles it.
    ///
    /// # Safety
    ///
    /// The caller made the node `Dead`.
    #[inline]
    pub(super) unsafe fn bury(&self, id: u32, caught: &mut FirstPanic) {
        let node = self.node(id);
        // Even a detached node needs the lock, as whoever detached it may still be unlinking it.
        self.lock_stripe_of(id).unlink(&self.nodes, id);
        if let Some(hooks) = &self.hooks {
            // SAFETY: a dead node that is not linked is out of everyone else's reach.
            caught.catch(|| unsafe { hooks.on_put(node.key(), node.value_mut()) });
        }
        // SAFETY: as above.
        unsafe { self.recycle(node, caught) }
    }

    /// Drops a node's contents and frees it.
    ///
    /// # Safety
    ///
    /// The caller owns the node, which is reserved or dead and not linked.
    #[inline]
    pub(super) unsafe fn recycle(&self, node: &Node<K, V>, caught: &mut FirstPanic) {
        // SAFETY: by the caller's promise; the node is freed below.
        let (key, value) = unsafe { node.take() };
        caught.catch(|| drop(value));
        caught.catch(|| drop(key));
        self.free(node, caught);
    }

    /// Puts a node that the caller owns, and has emptied, back in the pool.
    #[inline]
    pub(super) fn free(&self, node: &Node<K, V>, caught: &mut FirstPanic) {
        let word = node.word();
        if !word.has(FINALIZING) {
            // Only a finalizer can be here once the cache is closing.
            node.word.store(word.freed().0, Relaxed);
        // Release: pairs with the Acquire in `close`, so that if that finds the node free it also
        // counts the caller's pin.
        } else if Word(node.word.swap(word.freed().0, Release)).has(ORPHAN) {
            // Never the last pin: the caller has one too.
            self.pins.fetch_sub(1, Relaxed);
        }
        if self.pool.push(node, self.id(node)) {
            caught.catch(|| self.pool.wake());
        }
        if let Some(hooks) = &self.hooks {
            caught.catch(|| hooks.on_free());
        }
    }

    /// Finalizes on behalf of a handle's `drop`.
    ///
    /// # Safety
    ///
    /// `node` belongs to the core, and `node::release` has just made the caller its finalizer.
    #[cold]
    pub(in crate::refcache) unsafe fn finalize_for_handle(
        this: NonNull<Self>,
        node: NonNull<Node<K, V>>,
    ) {
        let mut caught = FirstPanic::new();
        // SAFETY: the node is not free, so the cache or the node itself pins the core until the
        // pin taken here does.
        unsafe {
            let core = this.as_ref();
            core.pins.fetch_add(1, Relaxed);
            core.finalize(core.id(node.as_ref()), &mut caught);
            Self::unpin(this, 1, &mut caught);
        }
        caught.resume_unless_unwinding();
    }

    /// Empties the tables, and leaves the core to the entries that are still in use.
    ///
    /// # Safety
    ///
    /// `this` comes from [`open`](Self::open), and the caller gives up the cache's pin.
    pub(in crate::refcache) unsafe fn close(this: NonNull<Self>) {
        // SAFETY: the cache's pin is held until `unpin`.
        let core = unsafe { this.as_ref() };
        let mut caught = core.detach_all();
        let mut pins = CACHE_PINS;
        for node in core.nodes.iter() {
            // Acquire: pairs with the Release in `free`.
            let in_use = || !Word(node.word.load(Acquire)).is(State::Free);
            while in_use() {
                let adopt = |word: Word| (!word.is(State::Free)).then(|| word.with(ORPHAN));
                if node.update(Relaxed, adopt).is_some() {
                    pins -= 1;
                    break;
                }
            }
        }
        // SAFETY: the caller gives up these pins.
        unsafe { Self::unpin(this, pins, &mut caught) };
        caught.resume_unless_unwinding();
    }

    /// # Safety
    ///
    /// The caller owns `count` pins, at least one, and does not use the core again.
    unsafe fn unpin(this: NonNull<Self>, count: usize, caught: &mut FirstPanic) {
        // SAFETY: a pin keeps the core alive until it is dropped below.
        let (home, pins) = unsafe { (this.as_ref().home, &this.as_ref().pins) };
        // AcqRel: pairs with itself, so that every use of the core comes before its drop.
        if pins.fetch_sub(count, AcqRel) == count {
            // SAFETY: that was the last pin, and the pointer is that of the leaked `Box`.
            caught.catch(|| drop(unsafe { Box::from_raw(home.as_ptr()) }));
        }
    }
}
