//! Keys and values that count themselves, and that give up the processor at awkward moments.
//!
//! The libraries call `Hash`, `Eq`, `Clone` and `Drop` in the middle of their protocols, so a yield
//! there lets other threads into windows that are otherwise a few instructions wide. None of them is
//! inlined, since they would be into every copy of every structure, at a great cost in build time.

use std::cell::Cell;
use std::hash::{Hash, Hasher};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;

use fastrand::Rng;

use super::history::Step;
use super::round::Round;

thread_local!(static PAUSE_ONCE_IN: Cell<u32> = const { Cell::new(16) });

/// Sets how often [`pause`] yields on this thread, and seeds the thread's other random choices.
pub fn pause_once_in(calls: u32, seed: u64) {
    PAUSE_ONCE_IN.set(calls);
    fastrand::seed(seed);
}

/// Sometimes yields.
#[inline(never)]
pub fn pause() {
    if fastrand::u32(..PAUSE_ONCE_IN.get()) == 0 {
        thread::yield_now();
    }
}

/// Takes a lock, even after a panic: that has failed the round already.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A number on the heap, where a sanitizer can watch it, that is counted while it lives.
#[derive(Debug)]
pub struct Value {
    id: Box<u64>,
    round: Arc<Round>,
}

impl Value {
    #[inline(never)]
    pub fn new(round: &Arc<Round>, id: u64) -> Self {
        round.alive.fetch_add(1, Relaxed);
        Self {
            id: Box::new(id),
            round: Arc::clone(round),
        }
    }

    pub fn id(&self) -> u64 {
        pause();
        *self.id
    }

    /// Becomes `id`, and returns what it was, in two steps that must not be interleaved.
    pub fn replace(&mut self, id: u64) -> u64 {
        let old = *self.id;
        pause();
        *self.id = id;
        old
    }
}

impl Clone for Value {
    #[inline(never)]
    fn clone(&self) -> Self {
        Self::new(&self.round, self.id())
    }
}

impl Drop for Value {
    #[inline(never)]
    fn drop(&mut self) {
        pause();
        self.round.alive.fetch_sub(1, Relaxed);
    }
}

/// The id of a value that a call returned.
pub fn id(value: Option<Value>) -> Option<u64> {
    value.as_ref().map(Value::id)
}

#[derive(Clone, Debug)]
pub struct Key {
    number: Value,
    hash: u32,
}

impl Key {
    pub fn number(&self) -> u32 {
        self.number.id() as u32
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        *self.number.id == other.number.id()
    }
}

impl Eq for Key {}

impl Hash for Key {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        pause();
        hasher.write_u32(self.hash);
    }
}

/// The keys of a round. In some rounds they share a few hashes, or all have the same.
#[derive(Clone, Debug)]
pub struct Keys {
    pub round: Arc<Round>,
    pub count: u32,
    hashes: u32,
}

impl Keys {
    pub fn new(round: &Arc<Round>, rng: &mut Rng) -> Self {
        // Few keys make calls meet; many make tables grow. Either way the calls in progress on one
        // key stay few enough to check.
        let count = [4, 12, 80, 300][rng.usize(..4)].max(round.threads() as u32 / 2);
        let hashes = [1, 5, count, count, count, count][rng.usize(..6)];
        Self {
            round: Arc::clone(round),
            count,
            hashes,
        }
    }

    #[inline(never)]
    pub fn key(&self, number: u32) -> Key {
        Key {
            number: self.value(number.into()),
            hash: number % self.hashes,
        }
    }

    pub fn value(&self, id: u64) -> Value {
        Value::new(&self.round, id)
    }

    /// An iteration as a read of every key. It fails the round if it gives a key twice.
    pub fn reads(&self, entries: impl Iterator<Item = (Key, Value)>) -> Vec<(u32, Step)> {
        let mut found = vec![None; self.count as usize];
        for (key, value) in entries.map(|(key, value)| (key.number(), value.id())) {
            expect!(
                self.round,
                found[key as usize].replace(value).is_none(),
                "an iteration gave key {key} twice"
            );
        }
        (0..).zip(found.into_iter().map(Step::read)).collect()
    }
}
