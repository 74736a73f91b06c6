//! A node's state word.
//!
//! | bits | field |
//! |---|---|
//! | 0 to 31 | reference count |
//! | 32 to 34 | [`State`] |
//! | 35 to 39 | flags |
//! | 40 to 63 | generation: how often the node has become active |

const STATE_SHIFT: u32 = 32;
const STATE_MASK: u64 = 7 << STATE_SHIFT;
const GENERATION_SHIFT: u32 = 40;

/// CLOCK's bit: the entry was hit since the hand last passed.
pub(super) const REFERENCED: u64 = 1 << 35;
/// One thread is the entry's finalizer.
pub(super) const FINALIZING: u64 = 1 << 36;
/// The count reached 0 again while the finalizer was at work.
pub(super) const AGAIN: u64 = 1 << 37;
/// The cache is gone, and this node pins the core.
pub(super) const ORPHAN: u64 = 1 << 38;
/// The value outlives the node's entries.
pub(super) const PAYLOAD: u64 = 1 << 39;

/// Where a node is in its life. The table in [`super`] has the rules.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::refcache) enum State {
    Free,
    Reserved,
    Active,
    Claimed,
    Evicted,
    Detached,
    Dead,
}

/// A value of the state word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::refcache) struct Word(pub(super) u64);

impl Word {
    #[inline]
    pub(in crate::refcache) fn count(self) -> u32 {
        self.0 as u32
    }

    #[inline]
    pub(in crate::refcache) fn state(self) -> State {
        match (self.0 & STATE_MASK) >> STATE_SHIFT {
            0 => State::Free,
            1 => State::Reserved,
            2 => State::Active,
            3 => State::Claimed,
            4 => State::Evicted,
            5 => State::Detached,
            _ => State::Dead,
        }
    }

    #[inline]
    pub(super) fn is(self, state: State) -> bool {
        self.0 & STATE_MASK == (state as u64) << STATE_SHIFT
    }

    #[inline]
    pub(in crate::refcache) fn is_active(self) -> bool {
        self.is(State::Active)
    }

    /// Whether the entry is in either table.
    #[inline]
    pub(in crate::refcache) fn is_tracked(self) -> bool {
        self.is_active() || self.is(State::Claimed) || self.is(State::Evicted)
    }

    #[inline]
    pub(super) fn generation(self) -> u32 {
        (self.0 >> GENERATION_SHIFT) as u32
    }

    #[inline]
    pub(super) fn has(self, flag: u64) -> bool {
        self.0 & flag != 0
    }

    #[inline]
    pub(super) fn with(self, flags: u64) -> Self {
        Self(self.0 | flags)
    }

    #[inline]
    pub(super) fn without(self, flags: u64) -> Self {
        Self(self.0 & !flags)
    }

    #[inline]
    pub(super) fn with_state(self, state: State) -> Self {
        self.without(STATE_MASK).with((state as u64) << STATE_SHIFT)
    }

    /// With one more reference.
    #[inline]
    pub(super) fn plus_one(self) -> Self {
        self.check_count();
        Self(self.0 + 1)
    }

    /// With one reference less.
    #[inline]
    pub(super) fn minus_one(self) -> Self {
        debug_assert!(self.count() > 0);
        Self(self.0 - 1)
    }

    /// Aborts, as `Arc` does, long before leaked handles could make the count wrap.
    #[inline]
    pub(super) fn check_count(self) {
        if self.count() > i32::MAX as u32 {
            std::process::abort();
        }
    }

    /// Active in a new generation, with the cache's reference added.
    #[inline]
    pub(super) fn activated(self) -> Self {
        let next = Self(self.0.wrapping_add(1 << GENERATION_SHIFT));
        next.with_state(State::Active)
            .without(REFERENCED)
            .plus_one()
    }

    /// Free, with only what outlives an entry.
    #[inline]
    pub(super) fn freed(self) -> Self {
        Self(self.0 & (PAYLOAD | u64::MAX << GENERATION_SHIFT))
    }
}
