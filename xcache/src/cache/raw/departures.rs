//! Entries that have left a set, and wait for its unlock to be dropped or given to the listener.

use std::mem;

use xsync::unwind::FirstPanic;

use super::Core;
use crate::cache::outcome::Cause;
use crate::cache::stats::Event;

/// Up to this many need no allocation.
const INLINE: usize = 4;

/// Delivers its entries when it is dropped, which must be with no lock held.
pub struct Departures<'a, K, V> {
    core: &'a Core<K, V>,
    len: usize,
    first: [Option<((K, V), Cause)>; INLINE],
    rest: Vec<((K, V), Cause)>,
}

impl<'a, K, V> Departures<'a, K, V> {
    #[inline(always)]
    pub fn new(core: &'a Core<K, V>) -> Self {
        Self {
            core,
            len: 0,
            first: [const { None }; INLINE],
            rest: Vec::new(),
        }
    }

    /// Runs no user code.
    #[inline]
    pub fn push(&mut self, entry: (K, V), cause: Cause) {
        match cause {
            Cause::Evicted => self.core.count(Event::Eviction),
            Cause::Expired => self.core.count(Event::Expiration),
            _ => {}
        }
        if mem::needs_drop::<(K, V)>() || self.core.features.listener.is_some() {
            match self.first.get_mut(self.len) {
                Some(free) => *free = Some((entry, cause)),
                None => self.rest.push((entry, cause)),
            }
            self.len += 1;
        }
    }

    /// Each entry gets its call, even if the listener or a `Drop` panics for another.
    #[inline(never)]
    fn deliver(&mut self) {
        let mut panic = FirstPanic::new();
        let first = self.first.iter_mut().map_while(Option::take);
        for (entry, cause) in first.chain(self.rest.drain(..)) {
            panic.catch(|| self.core.hand_over(entry, cause));
        }
        panic.resume_unless_unwinding();
    }
}

impl<K, V> Drop for Departures<'_, K, V> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.len > 0 {
            self.deliver();
        }
    }
}
