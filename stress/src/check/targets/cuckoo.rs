//! `CuckooTable`: so small that most insertions displace something.

use std::sync::Arc;

use fastrand::Rng;
use xhash::cuckoo::Inserted;
use xhash::{CuckooTable, DefaultHashBuilder};

use super::table::remove_if_even;
use crate::check::history::{Register, Step};
use crate::check::probe::{Key, Keys, Value, id};
use crate::check::round::Choice::{Read, Write};
use crate::check::round::{Round, Subject, Worker};

pub struct Cuckoo {
    table: CuckooTable<Key, Value>,
    keys: Keys,
}

pub fn build(round: &Arc<Round>, rng: &mut Rng) -> Cuckoo {
    let builder = CuckooTable::builder(0)
        .bits(rng.u32(1..5))
        .slots(rng.usize(1..=4));
    let table = builder
        .hasher(DefaultHashBuilder::with_seed(rng.u64(..)))
        .build();
    Cuckoo {
        table: table.expect("the shape is valid"),
        keys: Keys::new(round, rng),
    }
}

impl Subject for Cuckoo {
    fn keys(&self) -> (u32, Register) {
        (self.keys.count, Register::Forgets)
    }

    fn step(&self, worker: &mut Worker) {
        let (table, k, new) = (&self.table, worker.key(), worker.round.fresh());
        let key = self.keys.key(k);
        match worker.choose() {
            Read(..70) => worker.call("get", k, || Step::read(id(table.get(&key)))),
            Read(_) => worker.call("peek", k, || Step::read(id(table.peek(&key)))),
            Write(..65) => {
                worker.call_on_many("insert", || match table.insert(key, self.keys.value(new)) {
                    Inserted::Replaced(old) => vec![(k, Step::write(Some(old.id()), new))],
                    Inserted::Evicted(victim, old) => {
                        vec![
                            (k, Step::write(None, new)),
                            (victim.number(), Step::remove(Some(old.id()))),
                        ]
                    }
                    _ => vec![(k, Step::write(None, new))],
                })
            }
            Write(..80) => worker.call("update", k, || {
                Step::update(table.update(&key, |old| old.replace(new)), new)
            }),
            Write(..92) => worker.call("remove", k, || Step::remove(id(table.remove(&key)))),
            Write(..99) => worker.call("remove_if", k, || {
                remove_if_even(|even| table.remove_if(&key, even))
            }),
            Write(_) => worker.clear(|| table.clear()),
        }
    }

    fn read(&self, key: u32) -> Option<u64> {
        id(self.table.peek(&self.keys.key(key)))
    }

    fn audit(&self, present: usize) {
        let (len, capacity) = (self.table.len(), self.table.capacity());
        expect!(
            self.keys.round,
            len == present && len <= capacity,
            "len is {len} of {capacity} with {present} keys present"
        );
    }
}
