//! `Cache`, with each of its features.

use std::collections::HashMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fastrand::Rng;
use xcache::Cache;
use xcache::cache::{Computed, Inserted, Reason};
use xhash::{DefaultHashBuilder, Op};

use super::Target;
use super::table::{remove_if_even, retain_some};
use crate::check::history::{Left, Register, Saw, Step};
use crate::check::probe::{Key, Keys, Value, id, lock, pause};
use crate::check::round::Choice::{Read, Write};
use crate::check::round::{Round, Subject, Worker};

#[derive(Clone, Copy, PartialEq)]
enum Variant {
    /// No feature at all.
    Plain,
    /// As much room as there are keys, so it may not forget.
    Roomy,
    Weighted,
    Expiring,
    /// The capacity changes, and each other feature is on in half the rounds.
    Resizing,
}

/// A loader's value has its key, plus 1, in the bits from here up.
const LOADED_KEY_SHIFT: u32 = 40;

/// For each value, how often it was stored less how often the listener heard of it.
#[derive(Default)]
struct Ledger(Mutex<HashMap<u64, i32>>);

impl Ledger {
    fn add(&self, value: u64, change: i32) {
        *lock(&self.0).entry(value).or_default() += change;
    }
}

struct Values {
    cache: Cache<Key, Value>,
    keys: Keys,
    variant: Variant,
    /// The most that the capacity ever is.
    capacity: u64,
    weighs: bool,
    /// The cache's time in nanoseconds, if entries expire.
    clock: Option<Arc<AtomicU64>>,
    /// Times by which values have certainly expired.
    deadlines: Mutex<HashMap<u64, u64>>,
    ledger: Option<Arc<Ledger>>,
}

pub fn targets() -> [Target; 5] {
    [
        ("cache/plain", Variant::Plain),
        ("cache/roomy", Variant::Roomy),
        ("cache/weighted", Variant::Weighted),
        ("cache/expiring", Variant::Expiring),
        ("cache/resizing", Variant::Resizing),
    ]
    .map(|(name, variant)| Target::new(name, move |round, rng| build(round, rng, variant)))
}

fn weight(value: u64) -> u64 {
    [0, 1, 1, 2, 3, 7, 30][(value % 7) as usize]
}

fn build(round: &Arc<Round>, rng: &mut Rng, variant: Variant) -> Values {
    let keys = Keys::new(round, rng);
    let mut has = |feature| variant == feature || (variant == Variant::Resizing && rng.bool());
    let (weighs, clock) = (
        has(Variant::Weighted),
        has(Variant::Expiring).then(Arc::<AtomicU64>::default),
    );
    let ledger = (variant != Variant::Plain && rng.u32(..4) > 0).then(Arc::<Ledger>::default);
    let capacity = match variant {
        Variant::Roomy => keys.count.into(),
        _ => [1, 3, 10, 60, 200][rng.usize(..5)] * if weighs { 4 } else { 1 },
    };

    let mut builder = Cache::builder(0).capacity(capacity);
    if weighs {
        builder = builder.weigher(|_, value: &Value| weight(value.id()));
    }
    if let Some(clock) = clock.clone() {
        builder = builder.clock(move || Duration::from_nanos(clock.load(SeqCst)));
        if rng.bool() {
            builder = builder.time_to_idle(Duration::from_secs(40));
        }
    }
    if let Some(ledger) = ledger.clone() {
        builder = builder.listener(move |removal| ledger.add(removal.value().id(), -1));
    }
    let cache = builder
        .hasher(DefaultHashBuilder::with_seed(rng.u64(..)))
        .build();
    Values {
        cache,
        keys,
        variant,
        capacity,
        weighs,
        clock,
        deadlines: Mutex::default(),
        ledger,
    }
}

impl Values {
    /// Notes that `step` has stored its value, if it has one.
    fn note(&self, step: Step) -> Step {
        if let (Some(ledger), Left::Value(value) | Left::Perhaps(Some(value))) =
            (&self.ledger, step.1)
        {
            ledger.add(value, 1);
        }
        step
    }

    fn inserted(&self, outcome: Inserted<Key, Value>, new: u64) -> Step {
        self.note(match outcome {
            Inserted::Stored => Step::write(None, new),
            Inserted::Replaced(old) => Step::write(Some(old.id()), new),
            _ => Step::remove(Saw::Unknown),
        })
    }

    /// A lookup, which must not return a value that had expired before it began.
    fn look(&self, lookup: impl FnOnce() -> Option<u64>) -> Step {
        let Some(clock) = &self.clock else {
            return Step::read(lookup());
        };
        let (now, found) = (clock.load(SeqCst), lookup());
        let deadline = found.and_then(|value| lock(&self.deadlines).get(&value).copied());
        expect!(
            self.keys.round,
            deadline.is_none_or(|deadline| now < deadline),
            "{found:?} was returned after it had expired"
        );
        Step::read(found)
    }

    fn insert_with_ttl(&self, clock: &AtomicU64, key: Key, new: u64) -> Step {
        let lifetime = Duration::from_secs(new % 20);
        let outcome = self
            .cache
            .insert_with_ttl(key, self.keys.value(new), lifetime);
        lock(&self.deadlines).insert(new, clock.load(SeqCst) + lifetime.as_nanos() as u64);
        self.inserted(outcome, new)
    }

    fn update(&self, key: &Key, new: u64) -> Step {
        let old = self.cache.update(key, |value| value.replace(new));
        // The listener does not hear of a change in place.
        if let (Some(ledger), Some(old)) = (&self.ledger, old) {
            ledger.add(old, -1);
        }
        self.note(Step::update(old, new))
    }

    fn compute(&self, key: Key, new: u64, dice: u32) -> Step {
        let mut found = None;
        let outcome = self.cache.compute(key, |old| {
            found = old.map(Value::id);
            match dice % 3 {
                0 => Op::Keep,
                1 => Op::Set(self.keys.value(new)),
                _ => Op::Remove,
            }
        });
        let step = self.note(match outcome {
            Computed::Stored => Step::write(None, new),
            Computed::Replaced(old) => Step::write(Some(old.id()), new),
            Computed::Removed(old) => Step::remove(Some(old.id())),
            Computed::Refused(_) => Step::remove(found),
            _ => Step::read(found),
        });
        expect!(
            self.keys.round,
            step.0 == found.into(),
            "compute was shown {found:?} and reports {step:?}"
        );
        step
    }

    /// Loads a key. Some loaders fail, and some remove their key, so that their value must not be
    /// stored.
    fn load(&self, k: u32, new: u64, dice: u32) -> Step {
        let new = new | u64::from(k + 1) << LOADED_KEY_SHIFT;
        let mut removed = None;
        let result = self.cache.try_get_or_insert_with(self.keys.key(k), || {
            pause();
            removed = dice
                .is_multiple_of(5)
                .then(|| Step::remove(id(self.cache.remove(&self.keys.key(k)))));
            (dice % 5 != 1).then(|| self.keys.value(new)).ok_or(())
        });
        match (id(result.ok()), removed) {
            (_, Some(removal)) => removal,
            (None, _) => Step::read(None),
            (Some(own), _) if own == new => self.note(Step(Saw::Absent, Left::Perhaps(Some(new)))),
            (Some(found), _) if found >> LOADED_KEY_SHIFT == 0 => Step::read(Some(found)),
            // A waiter is given a load's value even if that is never stored.
            (Some(found), _) => {
                expect!(
                    self.keys.round,
                    found >> LOADED_KEY_SHIFT == new >> LOADED_KEY_SHIFT,
                    "key {k} was given another key's load"
                );
                Step::NONE
            }
        }
    }
}

impl Subject for Values {
    fn keys(&self) -> (u32, Register) {
        (
            self.keys.count,
            if self.variant == Variant::Roomy {
                Register::Exact
            } else {
                Register::Forgets
            },
        )
    }

    fn step(&self, worker: &mut Worker) {
        let (cache, keys, k, new) = (&self.cache, &self.keys, worker.key(), worker.round.fresh());
        let (key, value) = (keys.key(k), || keys.value(new));
        match (worker.choose(), &self.clock) {
            (Read(..3), Some(clock)) => _ = clock.fetch_add(1_000_000_000, SeqCst),
            (Read(..50), _) => worker.call("get", k, || self.look(|| id(cache.get(&key)))),
            (Read(..70), _) => worker.call("read", k, || self.look(|| cache.read(&key, Value::id))),
            (Read(..78), _) => worker.call("peek", k, || self.look(|| id(cache.peek(&key)))),
            (Read(..84), _) => {
                worker.call("contains_key", k, || Step::read(cache.contains_key(&key)))
            }
            (Read(dice @ ..99), _) => worker.call("a load", k, || self.load(k, new, dice)),
            (Read(_), _) => worker.call_on_many("iter", || keys.reads(cache.iter())),
            (Write(..20), Some(clock)) => worker.call("insert_with_ttl", k, || {
                self.insert_with_ttl(clock, key, new)
            }),
            (Write(..45), _) => worker.call("insert", k, || {
                self.inserted(cache.insert(key, value()), new)
            }),
            (Write(..55), _) => worker.call("insert_if_absent", k, || {
                match cache.insert_if_absent(key, value()) {
                    Ok(()) => self.note(Step::write(None, new)),
                    Err(refused) => Step::read(refused.reason == Reason::Present),
                }
            }),
            (Write(..63), _) => worker.call("update", k, || self.update(&key, new)),
            (Write(dice @ ..75), _) => worker.call("compute", k, || self.compute(key, new, dice)),
            (Write(..87), _) => worker.call("remove", k, || Step::remove(id(cache.remove(&key)))),
            (Write(93..96), _) if self.variant == Variant::Resizing => {
                worker.call_aside("set_capacity", || {
                    cache.set_capacity(fastrand::u64(..=self.capacity))
                });
            }
            (Write(..97), _) => worker.call("remove_if", k, || {
                remove_if_even(|even| cache.remove_if(&key, even))
            }),
            (Write(97), _) => worker.call_aside("shrink_to_fit", || cache.shrink_to_fit()),
            (Write(98), _) => worker.call_aside("purge_expired", || cache.purge_expired()),
            (Write(_), _) if new % 3 == 0 => {
                worker.call_on_many("retain", || retain_some(|keep| cache.retain(keep)))
            }
            (Write(_), _) if new % 3 == 1 => worker.clear(|| cache.drain().take(5).for_each(drop)),
            (Write(_), _) => worker.clear(|| cache.clear()),
        }
        let (len, weight) = (cache.len() as u64, cache.weight());
        expect!(
            keys.round,
            len.max(weight) <= self.capacity,
            "{len} entries that weigh {weight} pass the capacity of {}",
            self.capacity
        );
    }

    fn read(&self, key: u32) -> Option<u64> {
        id(self.cache.peek(&self.keys.key(key)))
    }

    fn audit(&self, present: usize) {
        self.cache.purge_expired();
        let (round, len, capacity) = (&self.keys.round, self.cache.len(), self.cache.capacity());
        expect!(
            round,
            len == present,
            "len is {len} with {present} keys present"
        );
        let weigh = |(_, value): (Key, Value)| {
            if self.weighs {
                weight(value.id()).max(1)
            } else {
                1
            }
        };
        let (counted, summed) = (
            self.cache.weight(),
            self.cache.iter().map(weigh).sum::<u64>(),
        );
        expect!(
            round,
            counted == summed && counted <= capacity,
            "the weight is {counted} of {capacity}, and the entries weigh {summed}"
        );
        let alive = round.alive.load(Relaxed);
        expect!(
            round,
            alive == 2 * len as isize,
            "{alive} keys and values are alive for {len} entries"
        );
    }

    fn close(self: Box<Self>) {
        drop(self.cache);
        let Some(ledger) = self.ledger else { return };
        for (&value, &unheard) in lock(&ledger.0).iter() {
            let perhaps_not_stored = unheard == 1 && value >> LOADED_KEY_SHIFT != 0;
            expect!(
                self.keys.round,
                unheard == 0 || perhaps_not_stored,
                "value {value} was stored {unheard:+} times more than the listener heard of it"
            );
        }
    }
}
