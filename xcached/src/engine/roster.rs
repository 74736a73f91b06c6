//! A list in order of arrival, from which a member can remove itself.

use std::collections::BTreeMap;

/// A member's place in a [`Roster`], if it has one.
pub(super) type Place = Option<u64>;

pub(super) struct Roster<T> {
    pub(super) members: BTreeMap<u64, T>,
    /// The place of the next to join. Places are not reused.
    pub(super) next: u64,
}

impl<T> Roster<T> {
    pub(super) fn new() -> Self {
        Self {
            members: BTreeMap::new(),
            next: 0,
        }
    }

    /// Joins or leaves, if `place` does not already agree with `listed`. Returns what left.
    pub(super) fn set(
        &mut self,
        place: &mut Place,
        listed: bool,
        member: impl FnOnce() -> T,
    ) -> Option<T> {
        if !listed {
            return self.members.remove(&place.take()?);
        }
        if place.is_none() {
            self.members.insert(self.next, member());
            *place = Some(self.next);
            self.next += 1;
        }
        None
    }

    pub(super) fn to_vec(&self) -> Vec<T>
    where
        T: Clone,
    {
        self.members.values().cloned().collect()
    }
}
