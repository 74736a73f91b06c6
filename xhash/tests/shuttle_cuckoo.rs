//! Mixed flows on a crowded cuckoo table.
#![cfg(shuttle)]

#[allow(dead_code, reason = "shared with other tests")]
#[path = "cuckoo/tiny.rs"]
mod tiny;

use std::collections::BTreeSet;

use tiny::{Tiny, checked_keys};
use xhash::CuckooTable;
use xhash::cuckoo::Inserted;
use xsync::model::check;
use xsync::{Arc, thread};

/// Sixteen slots, so that chains of several moves occur.
fn crowded(keys: std::ops::Range<u64>) -> Arc<Tiny> {
    let builder = CuckooTable::builder(0).bits(2).slots(2);
    let table: Tiny = builder.hasher(Default::default()).build().unwrap();
    for key in keys {
        table.insert(key, key);
    }
    Arc::new(table)
}

#[test]
fn every_value_leaves_exactly_once_or_stays() {
    check(|| {
        let table = crowded(0..10);
        let mut entered: Vec<_> = checked_keys(&table);
        let workers: Vec<_> = (1..=3_u64)
            .map(|id| {
                let table = table.clone();
                let keys = [10 + id, 14, 20 + id, id];
                entered.extend(keys.map(|key| 100 * id + key));
                thread::spawn(move || {
                    let mut left = Vec::new();
                    for key in keys {
                        if let Inserted::Replaced(value) | Inserted::Evicted(_, value) =
                            table.insert(key, 100 * id + key)
                        {
                            left.push(value);
                        }
                        assert!(table.get(&14).is_none_or(|value| value % 100 == 14));
                    }
                    left.extend(table.remove(&(3 + id)));
                    left
                })
            })
            .collect();
        let left = workers.into_iter().flat_map(|it| it.join().unwrap());
        let mut seen: Vec<_> = left.collect();
        seen.extend(checked_keys(&table).iter().filter_map(|it| table.peek(it)));
        seen.sort_unstable();
        entered.sort_unstable();
        assert_eq!(seen, entered);
    });
}

#[test]
fn overlapping_clears_each_remove_every_older_entry() {
    check(|| {
        let table = crowded(0..13);
        let old: BTreeSet<_> = checked_keys(&table).into_iter().collect();
        let threads: Vec<_> = (0..4_u64)
            .map(|id| {
                let (table, old) = (table.clone(), old.clone());
                thread::spawn(move || {
                    if id < 2 {
                        table.clear();
                        assert!(table.dump().all(|entry| !old.contains(&entry.key)));
                    } else {
                        for key in 10 * id..10 * id + 4 {
                            table.insert(key, key);
                        }
                    }
                })
            })
            .collect();
        threads.into_iter().for_each(|it| it.join().unwrap());
        checked_keys(&table);
    });
}
