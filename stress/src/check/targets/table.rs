//! `Table`: an exact map, beside growth, shrinking and iteration.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use fastrand::Rng;
use xhash::table::strategy::{LockFree, Strategy};
use xhash::{DefaultHashBuilder, Op, Table};

use crate::check::history::{Register, Step};
use crate::check::probe::{Key, Keys, Value, id};
use crate::check::round::Choice::{Read, Write};
use crate::check::round::{Round, Subject, Worker};

pub struct Map<S: Strategy<Key, Value>> {
    table: Table<Key, Value, S>,
    keys: Keys,
    /// A lookup through a pinned view, for the strategies that have one.
    pinned: fn(&Table<Key, Value, S>, &Key) -> Option<u64>,
    /// Hurries deferred drops along, for the strategies that defer them.
    collect: Option<fn()>,
}

pub fn locking<S: Strategy<Key, Value>>(round: &Arc<Round>, rng: &mut Rng) -> Map<S> {
    let builder = Table::builder()
        .strategy::<S>()
        .hasher(DefaultHashBuilder::with_seed(rng.u64(..)));
    Map {
        table: builder
            .stripes(1 << rng.u32(..5))
            .padded(rng.bool())
            .build(),
        keys: Keys::new(round, rng),
        pinned: |table, key| table.read(key, Value::id),
        collect: None,
    }
}

pub fn lock_free<S: LockFree<Key, Value>>(round: &Arc<Round>, rng: &mut Rng) -> Map<S> {
    Map {
        pinned: |table, key| table.pin().get(key).map(Value::id),
        collect: Some(|| Table::<Key, Value, S>::default().flush()),
        ..locking(round, rng)
    }
}

/// Does to a key what `dice` says, by way of a `compute` that returns the value it displaced.
fn compute(
    keys: &Keys,
    dice: u32,
    compute: impl FnOnce(&mut dyn FnMut(Option<&Value>) -> Op<Value>) -> Option<Value>,
) -> Step {
    let (new, mut found) = (keys.round.fresh(), None);
    let displaced = id(compute(&mut |old| {
        found = old.map(Value::id);
        match dice % 3 {
            0 => Op::Keep,
            1 => Op::Set(keys.value(new)),
            _ => Op::Remove,
        }
    }));
    let (step, expected) = match dice % 3 {
        0 => (Step::read(found), None),
        1 => (Step::write(found, new), found),
        _ => (Step::remove(found), found),
    };
    expect!(
        keys.round,
        displaced == expected,
        "compute was shown {found:?} and displaced {displaced:?}"
    );
    step
}

/// Removes a key if its value is even, by way of a `remove_if`.
pub fn remove_if_even(
    remove_if: impl FnOnce(&mut dyn FnMut(&Value) -> bool) -> Option<Value>,
) -> Step {
    let mut found = None;
    let removed = id(remove_if(&mut |value| {
        found.insert(value.id()).is_multiple_of(2)
    }));
    Step::remove_if(removed.or(found), removed.is_some())
}

/// Removes the values that are not multiples of 4, by way of a `retain`.
pub fn retain_some(retain: impl FnOnce(&mut dyn FnMut(&Key, &Value) -> bool)) -> Vec<(u32, Step)> {
    let mut steps = Vec::new();
    retain(&mut |key, value| {
        let keep = value.id().is_multiple_of(4);
        steps.push((key.number(), Step::remove_if(Some(value.id()), !keep)));
        keep
    });
    steps
}

impl<S: Strategy<Key, Value> + Sync> Subject for Map<S> {
    fn keys(&self) -> (u32, Register) {
        (self.keys.count, Register::Exact)
    }

    fn step(&self, worker: &mut Worker) {
        let (table, keys) = (&self.table, &self.keys);
        let (k, new) = (worker.key(), worker.round.fresh());
        let (key, value) = (keys.key(k), || keys.value(new));
        match worker.choose() {
            Read(..40) => worker.call("get", k, || Step::read(id(table.get(&key)))),
            Read(..85) => worker.call("read", k, || Step::read((self.pinned)(table, &key))),
            Read(..99) => worker.call("contains_key", k, || Step::read(table.contains_key(&key))),
            Read(_) => worker.call_on_many("iter", || keys.reads(table.iter())),
            Write(..25) => worker.call("insert", k, || {
                Step::write(id(table.insert(key, value())), new)
            }),
            Write(..33) => worker.call("insert_if_absent", k, || {
                match table.insert_if_absent(key, value()) {
                    Ok(()) => Step::write(None, new),
                    Err(_) => Step::read(true),
                }
            }),
            Write(..41) => worker.call("get_or_insert_with", k, || {
                Step::fill(table.get_or_insert_with(key, value).id(), new)
            }),
            Write(..49) => worker.call("update", k, || {
                Step::update(table.update(&key, |old| old.replace(new)), new)
            }),
            Write(..56) => worker.call("update_or_insert_with", k, || {
                Step::write(
                    table.update_or_insert_with(key, |old| old.replace(new), value),
                    new,
                )
            }),
            Write(dice @ ..68) => worker.call("compute", k, || {
                compute(keys, dice, |decide| table.compute(key, decide).into_old())
            }),
            Write(..85) => worker.call("remove", k, || Step::remove(id(table.remove(&key)))),
            Write(..93) => worker.call("remove_if", k, || {
                remove_if_even(|even| table.remove_if(&key, even))
            }),
            Write(..95) => worker.call_aside("reserve", || table.reserve(new as usize % 400)),
            Write(..98) => worker.call_aside("shrink_to_fit", || table.shrink_to_fit()),
            Write(98) => worker.call_on_many("retain", || retain_some(|keep| table.retain(keep))),
            Write(_) => worker.clear(|| table.clear()),
        }
    }

    fn read(&self, key: u32) -> Option<u64> {
        id(self.table.get(&self.keys.key(key)))
    }

    fn audit(&self, present: usize) {
        let (round, len) = (&self.keys.round, self.table.len());
        expect!(
            round,
            len == present,
            "len is {len} with {present} keys present"
        );
        let alive = round.alive.load(Relaxed);
        expect!(
            round,
            self.collect.is_some() || alive == 2 * len as isize,
            "{alive} keys and values are alive for {len} entries"
        );
    }

    fn close(self: Box<Self>) {
        let Self {
            table,
            keys,
            collect,
            ..
        } = *self;
        drop(table);
        if let Some(collect) = collect {
            keys.round.wait_until(
                "a leak: deferred keys and values were never dropped",
                || {
                    collect();
                    keys.round.alive.load(Relaxed) <= 0
                },
            );
        }
    }
}
