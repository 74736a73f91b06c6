//! `LookupCache`: with its store, it must behave as an exact map, while records move and reads fail.

use std::sync::{Arc, Mutex};

use fastrand::Rng;
use xcache::LookupCache;
use xcache::lookup::Store;
use xhash::DefaultHashBuilder;

use crate::check::history::{Register, Step};
use crate::check::probe::{Key, Keys, lock, pause};
use crate::check::round::Choice::{Read, Write};
use crate::check::round::{Round, Subject, Worker};

/// A key and its value.
type Record = (u32, u64);

/// One row for each key, so that the rows are reused all the time.
struct Rows(Mutex<Vec<Option<Record>>>);

impl Rows {
    fn with<R>(&self, access: impl FnOnce(&mut Vec<Option<Record>>) -> R) -> R {
        pause();
        let result = access(&mut lock(&self.0));
        pause();
        result
    }

    /// Deletes the key's record and, given a `value`, writes a new one in the first free row.
    fn commit(&self, key: u32, value: Option<u64>) -> Option<u64> {
        self.with(|rows| {
            let old = rows
                .iter_mut()
                .find_map(|row| row.take_if(|record| record.0 == key));
            let free = rows
                .iter_mut()
                .find(|row| row.is_none())
                .expect("each key has a row");
            *free = value.map(|value| (key, value));
            old.map(|record| record.1)
        })
    }
}

/// The rows as one lookup sees them.
struct View<'a> {
    rows: &'a Rows,
    fails: bool,
}

impl Store<Key> for View<'_> {
    type Location = usize;
    type Record = Record;
    type Error = ();

    fn search(&self, key: &Key) -> Result<Option<(usize, Record)>, ()> {
        let key = key.number();
        let found = self.rows.with(|rows| {
            (0..)
                .zip(rows)
                .find_map(|(at, row)| Some((at, row.filter(|record| record.0 == key)?)))
        });
        (!self.fails).then_some(found).ok_or(())
    }

    fn read(&self, location: &usize) -> Result<Option<Record>, ()> {
        (!self.fails)
            .then(|| self.rows.with(|rows| rows[*location]))
            .ok_or(())
    }

    fn has_key(&self, record: &Record, key: &Key) -> bool {
        record.0 == key.number()
    }
}

pub struct Lookup {
    cache: LookupCache<Key, usize>,
    rows: Rows,
    keys: Keys,
}

pub fn build(round: &Arc<Round>, rng: &mut Rng) -> Lookup {
    let keys = Keys::new(round, rng);
    let builder = LookupCache::builder(0)
        .bits(rng.u32(1..5))
        .slots(rng.usize(1..=4))
        .negative([0, 4, 16, 400][rng.usize(..4)]);
    let cache = builder
        .hasher(DefaultHashBuilder::with_seed(rng.u64(..)))
        .build();
    let rows = Rows(Mutex::new(vec![None; keys.count as usize]));
    Lookup {
        cache: cache.expect("the shape is valid"),
        rows,
        keys,
    }
}

impl Lookup {
    fn get(&self, key: u32, fails: bool) -> Result<Option<u64>, ()> {
        let found = self.cache.get(
            &View {
                rows: &self.rows,
                fails,
            },
            &self.keys.key(key),
        )?;
        Ok(found.map(|record| record.1))
    }
}

impl Subject for Lookup {
    fn keys(&self) -> (u32, Register) {
        (self.keys.count, Register::Exact)
    }

    fn step(&self, worker: &mut Worker) {
        let (cache, rows) = (&self.cache, &self.rows);
        let (k, new) = (worker.key(), worker.round.fresh());
        let create = || Step::write(rows.commit(k, Some(new)), new);
        match worker.choose() {
            Read(dice) => worker.call("get", k, || {
                self.get(k, dice < 3).map_or(Step::NONE, Step::read)
            }),
            Write(..45) => worker.call("write", k, || cache.write([&self.keys.key(k)], create)),
            Write(..50) => worker.call_aside("an aborted write", || {
                cache.write([&self.keys.key(k)], pause)
            }),
            Write(..96) => worker.call("delete", k, || Step::remove(rows.commit(k, None))),
            Write(..98) => worker.call("write_all", k, || cache.write_all(create)),
            Write(_) => worker.call_aside("clear", || cache.clear()),
        }
    }

    fn read(&self, key: u32) -> Option<u64> {
        self.get(key, false).expect("this store does not fail")
    }

    fn audit(&self, _: usize) {
        let (len, capacity, listed) = (
            self.cache.len(),
            self.cache.capacity(),
            self.cache.dump().count(),
        );
        expect!(
            self.keys.round,
            len == listed && len <= capacity,
            "len is {len} of {capacity}, and the dump has {listed}"
        );
    }
}
