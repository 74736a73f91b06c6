//! Sequences of calls on `xhash::Table`, against a plain map.
//!
//! The first two bytes choose the strategy and the hasher's quality. Each call takes three more.

#![no_main]

use std::collections::BTreeMap;
use std::hash::{BuildHasher, Hasher};

use libfuzzer_sys::fuzz_target;
use xhash::table::strategy::{Adaptive, Epoch, RwLockPool, Seize, Strategy, Unlocked};
use xhash::{Op, Table};

const MAX_CALLS: usize = 100;

/// Hashes a key to itself under a mask.
#[derive(Clone, Copy)]
struct Masked(u8);

impl BuildHasher for Masked {
    type Hasher = Self;

    fn build_hasher(&self) -> Self {
        *self
    }
}

impl Hasher for Masked {
    fn write(&mut self, bytes: &[u8]) {
        self.0 &= bytes[0];
    }

    fn finish(&self) -> u64 {
        self.0.into()
    }
}

/// Values are boxes, so that the sanitizer sees a leak, a double drop or a late read.
fn run<S: Strategy<u8, Box<u8>>>(mask: u8, calls: &[[u8; 3]]) {
    let builder = Table::builder().strategy::<S>().stripes(2);
    let (table, mut model) = (builder.hasher(Masked(mask)).build(), BTreeMap::new());
    for &[call, key, byte] in calls.iter().take(MAX_CALLS) {
        let value = || Box::new(byte);
        let run_of_keys = (key..=u8::MAX).take(usize::from(byte % 64));
        match call % 12 {
            0 => assert_eq!(table.insert(key, value()), model.insert(key, value())),
            1 => assert_eq!(table.remove(&key), model.remove(&key)),
            2 => {
                let stored = table.insert_if_absent(key, value()).is_ok();
                assert_eq!(stored, !model.contains_key(&key));
                model.entry(key).or_insert_with(value);
            }
            3 => {
                let flip = |old: &mut Box<u8>| **old ^= byte;
                assert_eq!(table.update(&key, flip), model.get_mut(&key).map(flip));
            }
            4 => {
                let (op, displaced) = match byte % 3 {
                    0 => (Op::Keep, None),
                    1 => (Op::Set(value()), model.insert(key, value())),
                    _ => (Op::Remove, model.remove(&key)),
                };
                assert_eq!(table.compute(key, |_| op).into_old(), displaced);
            }
            5 => {
                (&table).extend(run_of_keys.clone().map(|key| (key, value())));
                model.extend(run_of_keys.map(|key| (key, value())));
            }
            6 => run_of_keys.for_each(|key| assert_eq!(table.remove(&key), model.remove(&key))),
            7 => {
                table.retain(|k, _| k & key != byte & key);
                model.retain(|k, _| k & key != byte & key);
            }
            8 => table.reserve(usize::from(byte) * 2),
            9 => table.shrink_to(byte.into()),
            10 => {
                let mut walk = table.iter();
                let mut met: Vec<_> = walk.by_ref().take(key.into()).collect();
                match byte % 2 {
                    0 => table.shrink_to_fit(),
                    _ => table.reserve(byte.into()),
                }
                met.extend(walk);
                met.sort_unstable();
                assert_eq!(met, Vec::from_iter(model.clone()));
            }
            _ => assert_eq!(
                table.get_or_insert_with(key, value),
                *model.entry(key).or_insert_with(value)
            ),
        }
        assert_eq!(table.get(&key).as_ref(), model.get(&key));
        assert_eq!(table.len(), model.len());
    }
    assert_eq!(BTreeMap::from_iter(table), model);
}

fuzz_target!(|input: &[u8]| {
    if let [strategy, mask, calls @ ..] = input {
        let runs = [
            run::<Adaptive>,
            run::<RwLockPool>,
            run::<Unlocked>,
            run::<Epoch>,
            run::<Seize>,
        ];
        runs[usize::from(*strategy) % runs.len()](*mask, calls.as_chunks().0);
    }
});
