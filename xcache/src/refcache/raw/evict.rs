//! Ways out of the tables: eviction, removal and invalidation.

use xhash::Equivalent;
use xsync::atomic::Ordering::Relaxed;
use xsync::unwind::FirstPanic;

use super::aftermath::Aftermath;
use super::index::Locked;
use super::word::State;
use super::{Core, short};
use crate::refcache::{Entry, Handle};

impl<K, V> Core<K, V> {
    /// Locks the stripe of a node that cannot be recycled meanwhile.
    #[inline]
    pub(super) fn lock_stripe_of(&self, id: u32) -> Locked<'_> {
        self.index.lock(self.node(id).hash.load(Relaxed))
    }

    /// The node that holds `key` in either table.
    #[inline]
    pub(super) fn locate<Q>(&self, stripe: &Locked<'_>, hash: u64, key: &Q) -> Option<u32>
    where
        Q: Equivalent<K> + ?Sized,
    {
        stripe.find(&self.nodes, short(hash), |node| {
            // SAFETY: the node is linked in a stripe whose lock we hold.
            let same = node.word().is_tracked() && key.equivalent(unsafe { node.key() });
            same.then(|| self.id(node))
        })
    }

    /// Moves node `id` on from `Claimed`, if it is there, so that nobody waits for its evictor.
    pub(super) fn settle(&self, stripe: &Locked<'_>, id: u32, caught: &mut FirstPanic) {
        let node = self.node(id);
        let Some(hooks) = self
            .hooks
            .as_ref()
            .filter(|_| node.word().is(State::Claimed))
        else {
            return;
        };
        // SAFETY: the evictor drops its reference only after it has held this stripe's lock.
        let entry = unsafe { Entry::new(self, node) };
        let track = caught.catch(|| hooks.post_evict(entry)).unwrap_or(true);
        let state = if track {
            State::Evicted
        } else {
            State::Detached
        };
        node.update(Relaxed, |word| Some(word.with_state(state)));
        if !track {
            stripe.unlink(&self.nodes, id);
        }
    }

    /// Completes the eviction of a victim that the caller claimed.
    #[inline]
    pub(super) fn see_out(&self, id: u32, caught: &mut FirstPanic) {
        let Some(hooks) = &self.hooks else {
            // SAFETY: without hooks, only a victim that the caller made `Dead` is seen out.
            return unsafe { self.bury(id, caught) };
        };
        self.settle(&self.lock_stripe_of(id), id, caught);
        // SAFETY: the caller inherited the cache's reference, which is dropped below.
        let entry = unsafe { Entry::new(self, self.node(id)) };
        caught.catch(|| hooks.on_evict(entry));
        self.release(id, caught);
    }

    /// Takes node `id` out of whichever table it is in, and says whether it was in one.
    pub(super) fn detach(&self, stripe: &Locked<'_>, id: u32, after: &mut Aftermath) -> bool {
        // Under the stripe's lock an entry can still leave `Active`, but not come back.
        let detached = self.withdraw(id, false, after) || {
            self.settle(stripe, id, &mut after.caught);
            let detach = |word: super::Word| {
                word.is(State::Evicted)
                    .then(|| word.with_state(State::Detached))
            };
            self.node(id).update(Relaxed, detach).is_some()
        };
        if detached {
            stripe.unlink(&self.nodes, id);
        }
        detached
    }

    /// Runs `change`, which drops any lock that it takes, and then its aftermath.
    #[inline]
    pub(super) fn change<R>(&self, change: impl FnOnce(&mut Aftermath) -> R) -> R {
        let mut after = Aftermath::default();
        let result = change(&mut after);
        self.conclude(&mut after);
        result
    }

    /// Runs `change` on the handle's node, if that is one of ours.
    fn change_entry(
        &self,
        handle: &Handle<K, V>,
        change: impl FnOnce(u32, &mut Aftermath) -> bool,
    ) -> bool {
        handle.belongs_to(self) && self.change(|after| change(self.id(handle.node()), after))
    }

    pub(in crate::refcache) fn evict(&self) -> bool {
        self.change(|after| self.claim_next(after))
    }

    pub(in crate::refcache) fn evict_entry(&self, handle: &Handle<K, V>) -> bool {
        self.change_entry(handle, |id, after| self.withdraw(id, true, after))
    }

    pub(in crate::refcache) fn remove(&self, handle: &Handle<K, V>) -> bool {
        self.change_entry(handle, |id, after| {
            let stripe = self.lock_stripe_of(id);
            let removed = self.withdraw(id, false, after);
            if removed {
                stripe.unlink(&self.nodes, id);
            }
            removed
        })
    }

    pub(in crate::refcache) fn remove_key<Q>(&self, hash: u64, key: &Q) -> Option<Handle<K, V>>
    where
        Q: Equivalent<K> + ?Sized,
    {
        self.change(|after| {
            let stripe = self.index.lock(short(hash));
            let id = self.locate(&stripe, hash, key)?;
            self.withdraw(id, false, after).then(|| {
                stripe.unlink(&self.nodes, id);
                // SAFETY: the cache's reference is not dropped until the aftermath.
                unsafe { Entry::new(self, self.node(id)) }.handle()
            })
        })
    }

    pub(in crate::refcache) fn invalidate_entry(&self, handle: &Handle<K, V>) -> bool {
        self.change_entry(handle, |id, after| {
            self.detach(&self.lock_stripe_of(id), id, after)
        })
    }

    pub(in crate::refcache) fn invalidate<Q>(&self, hash: u64, key: &Q) -> bool
    where
        Q: Equivalent<K> + ?Sized,
    {
        self.change(|after| {
            let stripe = self.index.lock(short(hash));
            self.locate(&stripe, hash, key)
                .is_some_and(|id| self.detach(&stripe, id, after))
        })
    }

    /// Invalidates every entry, a stripe at a time, and gives any panic of a user's code.
    pub(super) fn detach_all(&self) -> FirstPanic {
        let mut after = Aftermath::default();
        for stripe in self.index.lock_each() {
            stripe.for_each(&self.nodes, |id| {
                self.detach(&stripe, id, &mut after);
            });
            drop(stripe);
            self.finish(&mut after);
        }
        after.caught
    }

    pub(in crate::refcache) fn clear(&self) {
        self.detach_all().resume();
    }
}
