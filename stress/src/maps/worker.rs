//! The request loops, compiled once for each map.

use std::sync::Arc;

/// The calls that a workload makes. Each says what the key held before.
pub trait Access {
    /// Looks `key` up.
    fn get(&self, key: u64) -> Option<u64>;
    /// Stores `value`, and says whether `key` had one.
    fn insert(&mut self, key: u64, value: u64) -> bool;
    /// Removes `key`, and says whether it had a value.
    fn remove(&mut self, key: u64) -> bool;
}

/// One thread's handle to a map.
pub trait Map: Send + 'static {
    /// Starts a batch of calls.
    fn access(&mut self) -> impl Access;

    /// The map's locks, if it tells.
    fn locking(&self) -> Locking {
        Locking::default()
    }
}

/// A map's locks and their use.
#[derive(Clone, Copy, Debug, Default)]
pub struct Locking {
    /// The number of locks.
    pub locks: usize,
    /// How often one was taken, if the map counts that.
    pub acquisitions: u64,
    /// How many of those had to wait.
    pub contended: u64,
}

/// What is done with each request of a batch.
#[derive(Clone, Copy, Debug)]
pub enum Phase {
    /// Insert a key that is absent.
    Insert,
    /// Read a key that is present.
    Read,
    /// Remove a key that is present.
    Remove,
    /// Read a key that is present or, if the lowest bit is set, replace its value.
    Mix,
}

/// A [`Map`] with its type erased.
pub trait Worker: Send {
    /// Makes a call for each request, and returns the number of wrong answers.
    fn run(&mut self, phase: Phase, requests: &[u64]) -> usize;
    /// See [`Map::locking`].
    fn locking(&self) -> Locking;
}

/// A worker for each thread, all on one map.
pub type Workers = Vec<Box<dyn Worker>>;

/// Shares `map` among `threads` workers, each with the handle that `wrap` makes.
pub fn shared<T, M: Map>(map: T, threads: usize, wrap: fn(Arc<T>) -> M) -> Workers {
    let handles = std::iter::repeat_n(Arc::new(map), threads);
    handles.map(|map| Box::new(wrap(map)) as _).collect()
}

impl<M: Map> Worker for M {
    fn run(&mut self, phase: Phase, requests: &[u64]) -> usize {
        let mut map = self.access();
        // Plain loops, so that nothing here stands between a map and its being inlined.
        macro_rules! count {
            (|$request:ident| $is_wrong:expr) => {{
                let mut wrong = 0;
                for &$request in requests {
                    wrong += usize::from($is_wrong);
                }
                wrong
            }};
        }
        match phase {
            Phase::Insert => count!(|key| map.insert(key, !key)),
            Phase::Read => count!(|key| map.get(key) != Some(!key)),
            Phase::Remove => count!(|key| !map.remove(key)),
            Phase::Mix => count!(|request| match (request & !1, request & 1) {
                (key, 0) => map.get(key) != Some(!key),
                (key, _) => !map.insert(key, !key),
            }),
        }
    }

    fn locking(&self) -> Locking {
        Map::locking(self)
    }
}
