//! Ways into the active table: a new entry, and the return of an evicted one.

use std::mem::ManuallyDrop;

use xsync::unwind::FirstPanic;

use super::aftermath::Aftermath;
use super::index::Locked;
use super::word::{State, Word};
use super::{Core, Node, short};
use crate::refcache::{Handle, Hooks, Inserted, Outcome, Reason, Refused};

/// What an insert does about an entry that has its key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::refcache) enum OnConflict {
    Replace,
    Keep,
}

/// The ownership of a reserved node. Dropping it discards the node.
pub(in crate::refcache) struct Draft<'a, K, V> {
    core: &'a Core<K, V>,
    node: &'a Node<K, V>,
    hash: u64,
}

/// A draft, and the payload that its value displaced.
type Filled<'a, K, V> = (Draft<'a, K, V>, Option<V>);

/// How far [`Draft::publish`] got under the stripe's lock.
enum Step {
    Entered,
    /// With a reference to this node, which holds the key.
    Met(u32, Outcome),
    Refused(Reason),
}

impl<K, V> Core<K, V> {
    #[inline]
    fn take_node(&self) -> Result<&Node<K, V>, Reason> {
        if self.limits().capacity == 0 {
            return Err(Reason::NoCapacity);
        }
        Ok(self.node(self.pool.take(&self.nodes).ok_or(Reason::Full)?))
    }

    /// Reserves a node for `key` and `value`.
    #[inline]
    pub(in crate::refcache) fn draft(
        &self,
        hash: u64,
        key: K,
        value: V,
    ) -> Result<Filled<'_, K, V>, Refused<K, V>> {
        self.index.prefetch(short(hash));
        match self.take_node() {
            Ok(node) => {
                // SAFETY: the node comes from the pool, and a value is given.
                let payload = unsafe { node.fill(short(hash), key, Some(value)) };
                Ok((
                    Draft {
                        core: self,
                        node,
                        hash,
                    },
                    payload,
                ))
            }
            Err(reason) => Err(Refused { reason, key, value }),
        }
    }

    /// Reserves a node for `key`, with the node's payload as its value.
    pub(in crate::refcache) fn draft_reusing(
        &self,
        hash: u64,
        key: K,
    ) -> Result<Draft<'_, K, V>, Reason> {
        let node = self.take_node()?;
        if !node.has_payload() {
            let mut caught = FirstPanic::new();
            self.free(node, &mut caught);
            caught.resume_unless_unwinding();
            return Err(Reason::NoPayload);
        }
        // SAFETY: the node comes from the pool, and has a payload.
        unsafe { node.fill(short(hash), key, None) };
        Ok(Draft {
            core: self,
            node,
            hash,
        })
    }

    /// Brings back the entry in node `id` if it is evicted; the caller has a reference to it.
    /// Gives `None` if it is in neither table.
    fn revive(
        &self,
        stripe: &Locked<'_>,
        id: u32,
        hash: u64,
        after: &mut Aftermath,
    ) -> Option<Outcome> {
        if self.node(id).word().is_active() {
            return Some(Outcome::Existing);
        }
        self.settle(stripe, id, &mut after.caught);
        self.node(id).word().is(State::Evicted).then(|| {
            // An entry that the policy turns away stays evicted, and is still the key's entry.
            let entered = self.enter(stripe, id, hash, after);
            entered.map_or(Outcome::Existing, |()| Outcome::Reinserted)
        })
    }

    /// Ends a call that met an entry: the victims' hooks run first, and the entry's own last.
    fn conclude_meeting(&self, handle: &Handle<K, V>, outcome: Outcome, after: &mut Aftermath) {
        self.finish(after);
        if outcome == Outcome::Existing {
            self.touch(handle, handle.node().word());
        } else if let Some(hooks) = &self.hooks {
            after.caught.catch(|| hooks.on_reinsert(handle.entry()));
        }
        after.caught.resume_unless_unwinding();
    }

    /// The entry for `key`, made active again if it was evicted.
    #[inline]
    pub(in crate::refcache) fn reinsert<Q>(&self, hash: u64, key: &Q) -> Option<Inserted<K, V>>
    where
        Q: xhash::Equivalent<K> + ?Sized,
    {
        loop {
            let (handle, seen) = self.lookup(hash, key, Word::is_tracked)?;
            if seen.is_active() {
                self.touch(&handle, seen);
                return Some(Inserted {
                    handle,
                    outcome: Outcome::Existing,
                });
            }
            let mut after = Aftermath::default();
            let id = self.id(handle.node());
            let revived = self.revive(&self.lock_stripe_of(id), id, hash, &mut after);
            if let Some(outcome) = revived {
                self.conclude_meeting(&handle, outcome, &mut after);
                return Some(Inserted { handle, outcome });
            }
            // It was invalidated meanwhile, and the key may have a new entry.
            self.conclude(&mut after);
        }
    }
}

impl<K, V> Draft<'_, K, V> {
    #[inline]
    pub(in crate::refcache) fn hash(&self) -> u64 {
        self.hash
    }

    #[inline]
    pub(in crate::refcache) fn key(&self) -> &K {
        // SAFETY: the draft holds the node's only reference.
        unsafe { self.node.key() }
    }

    #[inline]
    pub(in crate::refcache) fn value(&self) -> &V {
        // SAFETY: the draft holds the node's only reference.
        unsafe { self.node.value() }
    }

    #[inline]
    pub(in crate::refcache) fn value_mut(&mut self) -> &mut V {
        // SAFETY: the draft owns the reserved node, and is borrowed exclusively.
        unsafe { self.node.value_mut() }
    }

    /// Fires `on_init`, and says whether the entry may go on.
    #[inline]
    pub(in crate::refcache) fn init(&mut self) -> bool {
        // SAFETY: the draft owns the reserved node, and is borrowed exclusively.
        let init = |hooks: &dyn Hooks<K, V>| unsafe {
            hooks.on_init(self.node.key(), self.node.value_mut())
        };
        self.core.hooks.as_deref().is_none_or(init)
    }

    /// Discards the node, and gives back what [`Core::draft`] put in it. `payload` is what came out.
    pub(in crate::refcache) fn undo(mut self, payload: Option<V>) -> (K, V) {
        let displacer = payload.map(|payload| std::mem::replace(self.value_mut(), payload));
        let this = ManuallyDrop::new(self);
        // SAFETY: the draft owns the reserved node, which is freed next.
        let (key, value) = unsafe { this.node.take() };
        let mut caught = FirstPanic::new();
        this.core.free(this.node, &mut caught);
        caught.resume_unless_unwinding();
        (
            key,
            displacer
                .or(value)
                .expect("a node has a payload or gives up its value"),
        )
    }

    /// Makes the draft its key's entry, or gives the entry that is kept instead. A key that has
    /// no entry is refused unless `admitted`.
    #[inline]
    pub(in crate::refcache) fn publish(
        self,
        weight: u64,
        admitted: bool,
        conflict: OnConflict,
    ) -> Result<Inserted<K, V>, (Self, Reason)>
    where
        K: Eq,
    {
        let core = self.core;
        let mut after = Aftermath::default();
        core.set_weight(core.id(self.node), weight);
        match self.link(admitted, conflict, &mut after) {
            Step::Entered => {
                // SAFETY: the draft's reference passes to the handle.
                let handle = unsafe { Handle::adopt(core, ManuallyDrop::new(self).node) };
                core.conclude(&mut after);
                Ok(Inserted {
                    handle,
                    outcome: Outcome::New,
                })
            }
            Step::Met(id, outcome) => {
                // SAFETY: `link` took a reference, which passes to the handle.
                let handle = unsafe { Handle::adopt(core, core.node(id)) };
                after.caught.catch(|| drop(self));
                core.conclude_meeting(&handle, outcome, &mut after);
                Ok(Inserted { handle, outcome })
            }
            Step::Refused(reason) => {
                core.conclude(&mut after);
                Err((self, reason))
            }
        }
    }

    /// The part of `publish` under the stripe's lock. Only `Eq` can unwind from here, and it runs
    /// before anything has changed.
    #[inline]
    fn link(&self, admitted: bool, conflict: OnConflict, after: &mut Aftermath) -> Step
    where
        K: Eq,
    {
        let (core, hash) = (self.core, self.hash);
        let stripe = core.index.lock(short(hash));
        match core.locate(&stripe, hash, self.key()) {
            None if !admitted => return Step::Refused(Reason::Admission),
            None => {}
            Some(old) if conflict == OnConflict::Replace => {
                core.detach(&stripe, old, after);
            }
            Some(old) if core.node(old).acquire(Word::is_tracked).is_some() => {
                match core.revive(&stripe, old, hash, after) {
                    Some(outcome) => return Step::Met(old, outcome),
                    None => core.release_later(old, after),
                }
            }
            // It has just died.
            Some(_) => {}
        }
        let entered = core.enter(&stripe, core.id(self.node), hash, after);
        entered.map_or_else(Step::Refused, |()| Step::Entered)
    }
}

impl<K, V> Drop for Draft<'_, K, V> {
    fn drop(&mut self) {
        let mut caught = FirstPanic::new();
        // SAFETY: the draft owns the reserved node, which was never linked.
        unsafe { self.core.recycle(self.node, &mut caught) };
        caught.resume_unless_unwinding();
    }
}
