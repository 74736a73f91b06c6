//! The states of objects, buckets and requests, and the one table of legal transitions.
//!
//! Every change of state is looked up in that table, [`Transition::all`], and counted.
//! [`Stats`](crate::Stats) gives the count of each state and of each transition.
//!
//! ```
//! use xcached::state::{BucketState, State, Transition};
//!
//! let dirty = State::from(BucketState::Dirty);
//! assert_eq!(dirty.to_string(), "bucket_dirty");
//! assert!(Transition::all().any(|t| t.from == Some(dirty) && t.to == Some(BucketState::Writing.into())));
//! ```

use std::fmt;

/// The state of a cached object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ObjectState {
    /// Serving, with no flush in flight.
    Ready,
    /// Serving while its dirty buckets are written.
    Flushing,
    /// Serving. Its last flush failed, and it keeps its data for another try.
    Failed,
    /// Being deleted or replaced by a copy. New requests wait.
    Deleting,
    /// Deleted or replaced. Its name is free for a new object.
    Invalidated,
}

/// Whether a bucket has memory from the pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum AllocationState {
    /// It has none.
    Free,
    /// It has some.
    Claimed,
}

/// What a bucket holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum BucketState {
    /// Nothing.
    Invalid,
    /// Nothing yet: its bytes are being read from the backend.
    Loading,
    /// The same bytes as the backend.
    Valid,
    /// Newer bytes than the backend.
    Dirty,
    /// Newer bytes than the backend, which a flush is writing.
    Writing,
}

/// The state of a request on one object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RequestState {
    /// It has arrived, and may be waiting for a node or for buckets.
    Accepted,
    /// A read or a size request is waiting for the backend.
    Reading,
    /// Any other request is waiting for the backend.
    Writing,
    /// It has succeeded.
    Served,
    /// It has failed.
    Failed,
}

/// A state of any of the four kinds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum State {
    /// An object's.
    Object(ObjectState),
    /// That of a bucket's memory.
    Allocation(AllocationState),
    /// That of a bucket's contents.
    Bucket(BucketState),
    /// A request's.
    Request(RequestState),
}

macro_rules! into_state {
    ($($variant:ident($kind:ty)),*) => {$(
        impl From<$kind> for State {
            fn from(state: $kind) -> Self {
                Self::$variant(state)
            }
        }
    )*};
}
into_state!(
    Object(ObjectState),
    Allocation(AllocationState),
    Bucket(BucketState),
    Request(RequestState)
);

impl State {
    /// Every state, once.
    pub fn all() -> impl Iterator<Item = Self> {
        let mut states: Vec<_> = TABLE.iter().filter_map(|row| row.to).collect();
        states.sort_by_key(|state| code(Some(*state)));
        states.dedup();
        states.into_iter()
    }
}

/// Writes a name such as `bucket_dirty`, which is its field in the server's statistics.
impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = match self {
            Self::Object(state) => format!("object_{state:?}"),
            Self::Allocation(state) => format!("bucket_{state:?}"),
            Self::Bucket(state) => format!("bucket_{state:?}"),
            Self::Request(state) => format!("request_{state:?}"),
        };
        f.pad(&name.to_lowercase())
    }
}

/// A legal change of state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Transition {
    /// The state before it, or `None` for something new.
    pub from: Option<State>,
    /// The state after it, or `None` for an object that leaves the cache.
    pub to: Option<State>,
    /// What causes it, in words that are meant for people and may change.
    pub event: &'static str,
}

impl Transition {
    /// Every legal transition, once. A release may add to them and change their order.
    pub fn all() -> impl Iterator<Item = Self> {
        TABLE.iter().copied()
    }
}

macro_rules! table {
    (@state $variant:ident $kind:ident None) => { None };
    (@state $variant:ident $kind:ident $state:ident) => { Some(State::$variant($kind::$state)) };
    ($($variant:ident($kind:ident) { $($from:ident => $to:ident: $event:literal,)* })*) => {
        &[$($(Transition {
            from: table!(@state $variant $kind $from),
            to: table!(@state $variant $kind $to),
            event: $event,
        },)*)*]
    };
}

const TABLE: &[Transition] = table! {
    Object(ObjectState) {
        None => Ready: "a request names an object that is not cached",
        Ready => Flushing: "a flush finds dirty buckets",
        Flushing => Ready: "the flush's last write returns, and all succeeded",
        Flushing => Failed: "the flush's last write returns, and one failed",
        Failed => Flushing: "the flush is tried again",
        Ready => Deleting: "a delete or copy finds no I/O in flight",
        Failed => Deleting: "a delete or copy finds no I/O in flight",
        Deleting => Invalidated: "the backend confirms",
        Deleting => Ready: "the backend refuses",
        Deleting => Failed: "the backend refuses",
        Ready => None: "the last reference to a clean, evicted object is dropped",
        Invalidated => None: "the last reference is dropped",
    }
    Allocation(AllocationState) {
        Free => Claimed: "a request takes memory from the pool",
        Claimed => Free: "an unpinned, invalid bucket gives its memory back",
    }
    Bucket(BucketState) {
        Invalid => Loading: "a read misses, or a write covers it in part",
        Loading => Valid: "the load succeeds",
        Loading => Invalid: "the load fails",
        Invalid => Valid: "the backend confirms a forwarded write",
        Valid => Valid: "the backend confirms a forwarded write",
        Valid => Invalid: "a forwarded write fails, or the bucket is reclaimed",
        Invalid => Dirty: "a write-back write covers it whole",
        Valid => Dirty: "a write-back write",
        Dirty => Dirty: "a write-back write",
        Writing => Dirty: "a write-back write, or the flush's write fails",
        Dirty => Writing: "a flush takes it",
        Writing => Valid: "the flush's write succeeds",
        Dirty => Invalid: "its object is deleted or replaced",
    }
    Request(RequestState) {
        None => Accepted: "it arrives",
        Accepted => Reading: "it has to wait for the backend",
        Accepted => Writing: "it has to wait for the backend",
        Reading => Reading: "it runs again and needs more I/O",
        Writing => Writing: "it runs again and needs more I/O",
        Accepted => Served: "all is done",
        Reading => Served: "all is done",
        Writing => Served: "all is done",
        Accepted => Failed: "it is out of range, or only failed objects have the room it needs",
        Reading => Failed: "a part failed, and none is in flight",
        Writing => Failed: "a part failed, and none is in flight",
    }
};

/// The number of legal transitions.
pub(crate) const TRANSITIONS: usize = TABLE.len();

/// The room that [`code`] gives each kind of state.
const KIND: usize = 5;
const CODES: usize = 4 * KIND + 1;

#[inline]
const fn code(state: Option<State>) -> usize {
    match state {
        Some(State::Object(state)) => state as usize,
        Some(State::Allocation(state)) => KIND + state as usize,
        Some(State::Bucket(state)) => 2 * KIND + state as usize,
        Some(State::Request(state)) => 3 * KIND + state as usize,
        None => 4 * KIND,
    }
}

/// The row of [`TABLE`] for each pair of codes, or `u8::MAX`.
static ROWS: [[u8; CODES]; CODES] = {
    let mut rows = [[u8::MAX; CODES]; CODES];
    let mut row = 0;
    while row < TRANSITIONS {
        let cell = &mut rows[code(TABLE[row].from)][code(TABLE[row].to)];
        assert!(*cell == u8::MAX, "two transitions share their codes");
        *cell = row as u8;
        row += 1;
    }
    rows
};

/// The row of a transition in [`Transition::all`].
///
/// # Panics
///
/// If the transition is not legal, which is a bug in this crate.
#[inline]
pub(crate) fn row(from: Option<State>, to: Option<State>) -> usize {
    let row = usize::from(ROWS[code(from)][code(to)]);
    assert!(row < TRANSITIONS, "illegal transition: {from:?} to {to:?}");
    row
}

#[cfg(all(test, not(any(loom, shuttle))))]
mod tests {
    use super::*;

    #[test]
    #[should_panic(expected = "illegal transition")]
    fn a_transition_outside_the_table_is_refused() {
        row(
            Some(BucketState::Loading.into()),
            Some(BucketState::Dirty.into()),
        );
    }

    #[test]
    fn states_have_distinct_names() {
        let names: std::collections::HashSet<_> = State::all().map(|s| s.to_string()).collect();
        assert_eq!(names.len(), 17);
        assert!(names.contains("bucket_dirty"));
    }
}
