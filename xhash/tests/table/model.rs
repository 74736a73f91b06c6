//! Seeded runs against a plain map.

use std::collections::{BTreeMap, BTreeSet};

use xhash::Op;
use xhash::table::Computed;
use xhash::table::strategy::Strategy;

use crate::support::{Census, Id, Item, Items, Masked, contents, items};

fn step<S: Strategy<Item, Item>>(
    (table, census): (&Items<S>, &Census),
    model: &mut BTreeMap<u64, u64>,
    rng: &mut fastrand::Rng,
    keys: u64,
) {
    let (k, v) = (rng.u64(..keys), rng.u64(..1000));
    let (key, value) = (|| census.item(k), || census.item(v));
    let id = |item: Option<Item>| item.map(|item| item.id);
    let before = model.get(&k).copied();
    let after = match rng.u32(..1000) {
        0..300 => {
            assert_eq!(id(table.insert(key(), value())), before);
            Some(v)
        }
        300..400 => {
            let refused = table.insert_if_absent(key(), value()).err();
            assert_eq!(
                refused.map(|it| (it.key.id, it.value.id)),
                before.map(|_| (k, v))
            );
            before.or(Some(v))
        }
        400..450 => {
            let stored = table.get_or_insert_with(key(), value).id;
            assert_eq!(stored, before.unwrap_or(v));
            Some(stored)
        }
        450..500 => {
            let swap = |old: &mut Item| std::mem::replace(&mut old.id, v);
            assert_eq!(table.update(&Id(k), swap), before);
            before.map(|_| v)
        }
        500..550 => {
            let done = table.update_or_insert_with(key(), |old| old.id += 1, value);
            assert_eq!(done.is_some(), before.is_some());
            Some(before.map_or(v, |old| old + 1))
        }
        550..650 => {
            let (op, after) = match v % 3 {
                0 => (Op::Keep, before),
                1 => (Op::Set(value()), Some(v)),
                _ => (Op::Remove, None),
            };
            let decide = |seen: Option<&Item>| {
                assert_eq!(seen.map(|seen| seen.id), before);
                op
            };
            match (table.compute(key(), decide), v % 3, before) {
                (Computed::Unchanged, 0, _) | (Computed::Unchanged, 2, None) => {}
                (Computed::Stored, 1, None) => {}
                (Computed::Replaced(old), 1, _) | (Computed::Removed(old), 2, _) => {
                    assert_eq!(Some(old.id), before);
                }
                _ => panic!("`compute` misreported what it did"),
            }
            after
        }
        650..780 => {
            assert_eq!(id(table.remove(&Id(k))), before);
            None
        }
        780..830 => {
            let removed = id(table.remove_if(&Id(k), |old| old.id < v));
            assert_eq!(removed, before.filter(|&old| old < v));
            before.filter(|&old| old >= v)
        }
        830..990 => before,
        whole => {
            match whole {
                990 if v < 100 => {
                    table.clear();
                    model.clear();
                }
                990 | 991 => {
                    table.retain(|_, value| value.id < v + 200);
                    model.retain(|_, value| *value < v + 200);
                }
                992..995 => table.reserve(v as usize),
                995..998 => table.shrink_to_fit(),
                _ => assert_eq!(contents(table), Vec::from_iter(model.clone())),
            }
            model.get(&k).copied()
        }
    };
    match after {
        Some(value) => model.insert(k, value),
        None => model.remove(&k),
    };
    assert_eq!(id(table.get(&Id(k))), after);
    assert_eq!(table.read(&Id(k), |value| value.id), after);
    assert_eq!(table.contains_key(&Id(k)), after.is_some());
    assert_eq!(table.len(), model.len());
}

pub fn agrees_with_a_plain_map<S: Strategy<Item, Item>>() {
    let runs = [
        (Masked::IDENTITY, 3),
        (Masked::IDENTITY, 70),
        (Masked::IDENTITY, 2000),
        (Masked::EIGHT_HASHES, 600),
        (Masked::CONSTANT, 150),
    ];
    for (seed, (hasher, keys)) in (0..).zip(runs) {
        let (table, census) = (items::<S>(hasher), Census::default());
        let (mut model, mut rng) = (BTreeMap::new(), fastrand::Rng::with_seed(seed));
        for _ in 0..3000 {
            step((&table, &census), &mut model, &mut rng, keys);
        }
        let entries = table.into_iter().map(|(key, value)| (key.id, value.id));
        let mut entries = Vec::from_iter(entries);
        entries.sort_unstable();
        assert_eq!(entries, Vec::from_iter(model), "seed {seed}");
        census.settles_at(0);
    }
}

pub fn a_walk_survives_resizing_between_its_steps<S: Strategy<Item, Item>>() {
    for seed in 0..4 {
        let (table, census) = (items::<S>(Masked::IDENTITY), Census::default());
        let mut rng = fastrand::Rng::with_seed(seed);
        (&table).extend((0..200).map(|k| (census.item(k), census.item(k))));
        let mut seen = BTreeSet::new();
        for (key, _) in &table {
            assert!(seen.insert(key.id), "seed {seed}: {key:?} came twice");
            match rng.u32(..12) {
                0 => table.reserve(rng.usize(..2000)),
                1 => table.shrink_to_fit(),
                2 => drop(table.insert(census.item(rng.u64(200..999)), key)),
                // A key that was seen and comes back is not seen again.
                3 => drop(table.insert(key.clone(), table.remove(&key).unwrap())),
                _ => {}
            }
        }
        assert_eq!(seen.range(..200).count(), 200, "seed {seed}");
    }
}
