//! Keeps the result of a search out of the cache when a write may have overtaken it.
//!
//! Keys are striped over gates. A gate has a generation and a count of writers:
//!
//! - A writer raises the count and then removes the negative entry, both before it commits. After
//!   the commit or abort it bumps the generation and lowers the count, in one step.
//! - A reader notes the generation before it searches. It fills only if the generation is
//!   unchanged and the count is 0, testing and inserting under the gate's lock.
//!
//! So a fill either precedes the raise, and the writer removes it, or follows the bump that its
//! reader noted, and then the search saw the commit. The table never hides an entry from a
//! removal, not even while displacing it.
//!
//! Each gate keeps that pair twice: one for writes to its keys, which void negative fills, and
//! one for writes to the whole store, which raise both pairs and void positive fills too.
//!
//! Lock order: one gate, then a table's locks. Hits do not touch a gate.

use std::fmt;
use std::hash::{BuildHasher, Hash};

use xhash::CuckooTable;
use xsync::{CachePadded, MODEL, Mutex};

const GATE_BITS: u32 = if MODEL { 1 } else { 8 };

/// Which writes void a fill.
#[derive(Clone, Copy)]
pub(super) enum Scope {
    /// Those that may create a key of this gate.
    Keys,
    /// Those that may change the whole store.
    Store,
}

#[derive(Clone, Copy, Default)]
struct Writes {
    generation: u64,
    writers: u64,
}

/// Statistics of the slow paths, which hold a gate's lock anyway.
#[derive(Clone, Copy, Default)]
pub(super) struct Counters {
    pub searches: u64,
    pub stale: u64,
    pub read_errors: u64,
    pub search_errors: u64,
    pub voided_fills: u64,
}

#[derive(Default)]
struct State {
    /// By [`Scope`].
    writes: [Writes; 2],
    counters: Counters,
}

#[derive(Default)]
pub(super) struct Gate(Mutex<State>);

impl Gate {
    pub fn count(&self, count: fn(&mut Counters)) {
        count(&mut self.0.lock().counters);
    }

    pub fn begin_search(&self) -> Ticket<'_> {
        let mut state = self.0.lock();
        state.counters.searches += 1;
        Ticket {
            gate: self,
            generations: state.writes.map(|writes| writes.generation),
        }
    }

    pub fn begin_write(&self) -> WriteGuard<'_> {
        self.raise(&[Scope::Keys]);
        WriteGuard(self)
    }

    fn raise(&self, scopes: &[Scope]) {
        let mut state = self.0.lock();
        for &scope in scopes {
            state.writes[scope as usize].writers += 1;
        }
    }

    fn lower(&self, scopes: &[Scope]) {
        let mut state = self.0.lock();
        for &scope in scopes {
            let writes = &mut state.writes[scope as usize];
            writes.generation += 1;
            writes.writers -= 1;
        }
    }
}

/// The generations that a reader noted before its search.
pub(super) struct Ticket<'a> {
    gate: &'a Gate,
    generations: [u64; 2],
}

impl Ticket<'_> {
    /// Inserts the entry, unless a write in `scope` overlaps the search.
    pub fn fill<K, V, S>(self, scope: Scope, table: &CuckooTable<K, V, S>, key: K, value: V)
    where
        K: Hash + Eq,
        S: BuildHasher,
    {
        let mut state = self.gate.0.lock();
        let writes = state.writes[scope as usize];
        if writes.writers != 0 || writes.generation != self.generations[scope as usize] {
            state.counters.voided_fills += 1;
            return;
        }
        let pushed_out = table.insert(key, value);
        drop(state);
        drop(pushed_out);
    }
}

/// A write in progress, from [`LookupCache::begin_write`](super::LookupCache::begin_write). Drop
/// it once the commit has succeeded or failed.
///
/// It holds no lock, and may be kept across `.await`. While it lives, lookups work as usual, but
/// its key and about one in 256 of the others are not cached as absent. Leaking it makes that
/// permanent, and does no other harm.
#[must_use = "the write ends when this is dropped, which must be after the commit"]
pub struct WriteGuard<'a>(&'a Gate);

impl Drop for WriteGuard<'_> {
    fn drop(&mut self) {
        self.0.lower(&[Scope::Keys]);
    }
}

impl fmt::Debug for WriteGuard<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("WriteGuard").finish_non_exhaustive()
    }
}

pub(super) struct Gates(Box<[CachePadded<Gate>]>);

impl Gates {
    pub fn new() -> Self {
        let gates = (0..1 << GATE_BITS).map(|_| CachePadded::default());
        Self(gates.collect())
    }

    #[inline]
    pub fn of(&self, hash: u64) -> &Gate {
        // The product's top bits depend on all of the hash, so a poor one still spreads.
        &self.0[(hash.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - GATE_BITS)) as usize]
    }

    /// Starts a write to the whole store, which lasts until the result is dropped.
    pub fn begin_write_all(&self) -> impl Drop {
        const BOTH: &[Scope] = &[Scope::Keys, Scope::Store];
        struct Guard<'a>(&'a Gates);
        impl Drop for Guard<'_> {
            fn drop(&mut self) {
                self.0.0.iter().for_each(|gate| gate.lower(BOTH));
            }
        }

        self.0.iter().for_each(|gate| gate.raise(BOTH));
        Guard(self)
    }

    pub fn counters(&self) -> impl Iterator<Item = Counters> {
        self.0.iter().map(|gate| gate.0.lock().counters)
    }
}
