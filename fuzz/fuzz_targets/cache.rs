//! Sequences of calls on `xcache::Cache`, against a map that may forget.
//!
//! The first byte chooses the features and how many keys collide, and the second the capacity.
//! Each call takes three more.

#![no_main]

use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use libfuzzer_sys::fuzz_target;
use xcache::cache::{Computed, Inserted, Op};
use xcache::{Cache, DefaultHashBuilder};

const MAX_CALLS: usize = 100;

/// Only the bits of `id` under `mask` are hashed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    id: u16,
    mask: u16,
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u16(self.id & self.mask);
    }
}

/// A serial number and a weight, boxed so that the sanitizer sees a leak, a double drop or a late
/// read.
type Value = Box<(u32, u8)>;

struct Checked {
    cache: Cache<Key, Value>,
    weighted: bool,
    now: Arc<AtomicU64>,
    /// The listener's calls, if there is one.
    heard: Option<Arc<AtomicU64>>,
    stored: u64,
    serial: u32,
    /// What each key may hold, and until when. A key that was seen to be absent is not here.
    latest: BTreeMap<Key, (Value, u64)>,
}

impl Checked {
    fn new(features: u8, capacity: u8) -> Self {
        let weighted = features & 1 != 0;
        let now = Arc::new(AtomicU64::new(0));
        let heard = (features & 2 != 0).then(Arc::<AtomicU64>::default);
        let mut builder = Cache::builder(usize::from(capacity).pow(2) / 16)
            .hasher(DefaultHashBuilder::with_seed(1));
        if weighted {
            builder = builder.weigher(|_: &Key, value: &Value| value.1.into());
        }
        if let Some(heard) = heard.clone() {
            builder = builder.listener(move |_| _ = heard.fetch_add(1, Relaxed));
        }
        if features & 4 != 0 {
            let now = now.clone();
            builder = builder
                .expiring()
                .clock(move || Duration::from_secs(now.load(Relaxed)));
            if features & 8 != 0 {
                builder = builder.time_to_idle(Duration::from_secs(50));
            }
        }
        let (cache, latest) = (builder.build(), BTreeMap::new());
        Self {
            cache,
            weighted,
            now,
            heard,
            stored: 0,
            serial: 0,
            latest,
        }
    }

    fn value(&mut self, weight: u8) -> Value {
        self.serial += 1;
        Box::new((self.serial, weight))
    }

    fn weigh(&self, value: &Value) -> u64 {
        if self.weighted {
            value.1.max(1).into()
        } else {
            1
        }
    }

    /// Checks what the cache said that `key` holds: never an old, expired or forgotten value.
    fn saw(&mut self, key: Key, found: Option<&Value>) {
        match found {
            None => _ = self.latest.remove(&key),
            Some(found) => {
                let (value, deadline) = &self.latest[&key];
                assert!(found == value && self.now.load(Relaxed) < *deadline);
            }
        }
    }

    /// Checks the state just after `value` was written.
    fn wrote(&mut self, key: Key, value: Value, deadline: u64) {
        let fits = self.weigh(&value) <= self.cache.capacity();
        assert_eq!(self.cache.peek(&key).as_ref(), fits.then_some(&value));
        self.latest.remove(&key);
        if fits {
            self.stored += 1;
            self.latest.insert(key, (value, deadline));
        }
    }

    fn insert(&mut self, key: Key, weight: u8, lifetime: Option<u64>) {
        let value = self.value(weight);
        let inserted = match lifetime.map(Duration::from_secs) {
            Some(lifetime) => self.cache.insert_with_ttl(key, value.clone(), lifetime),
            None => self.cache.insert(key, value.clone()),
        };
        if let Inserted::Replaced(old) = &inserted {
            self.saw(key, Some(old));
        }
        assert_eq!(
            inserted.is_stored(),
            self.weigh(&value) <= self.cache.capacity()
        );
        let deadline = lifetime.map_or(u64::MAX, |lifetime| self.now.load(Relaxed) + lifetime);
        self.wrote(key, value, deadline);
    }

    fn load(&mut self, key: Key, weight: u8) {
        let value = self.value(weight);
        match self.cache.get_or_insert_with(key, || value.clone()) {
            loaded if loaded == value => self.wrote(key, value, u64::MAX),
            found => self.saw(key, Some(&found)),
        }
    }

    fn remove(&mut self, key: Key) {
        let found = self.cache.remove(&key);
        self.saw(key, found.as_ref());
        self.latest.remove(&key);
    }

    fn compute(&mut self, key: Key, byte: u8) {
        let (value, mut seen) = (self.value(byte), None);
        let computed = self.cache.compute(key, |found| {
            seen = found.cloned();
            match byte % 3 {
                0 => Op::Keep,
                1 => Op::Set(value.clone()),
                _ => Op::Remove,
            }
        });
        self.saw(key, seen.as_ref());
        match computed {
            Computed::Unchanged => assert_eq!(self.cache.peek(&key), seen),
            Computed::Removed(old) => assert_eq!(self.latest.remove(&key).unwrap().0, old),
            _ => self.wrote(key, value, u64::MAX),
        }
    }

    /// Checks a list of the whole contents, and returns its length and weight.
    fn saw_all(&mut self, entries: Vec<(Key, Value)>) -> (usize, u64) {
        let (len, entries) = (entries.len(), BTreeMap::from_iter(entries));
        assert_eq!(len, entries.len(), "a key came twice");
        entries
            .iter()
            .for_each(|(&key, value)| self.saw(key, Some(value)));
        self.latest.retain(|key, _| entries.contains_key(key));
        (len, entries.values().map(|value| self.weigh(value)).sum())
    }

    fn audit(&mut self) {
        self.cache.purge_expired();
        let totals = self.saw_all(self.cache.iter().collect());
        assert_eq!(totals, (self.cache.len(), self.cache.weight()));
    }
}

fuzz_target!(|input: &[u8]| {
    let &[features, capacity, ref calls @ ..] = input else {
        return;
    };
    let mask = [u16::MAX, u16::MAX, 3, 0][usize::from(features >> 6)];
    let mut it = Checked::new(features, capacity);
    for &[call, id, byte] in calls.as_chunks().0.iter().take(MAX_CALLS) {
        let key = Key {
            id: u16::from(id) * 4,
            mask,
        };
        let run = (0..u16::from(byte % 48)).map(|n| Key {
            id: key.id + n,
            mask,
        });
        let weight = |key: Key| (key.id % (1 + u16::from(call / 16))) as u8;
        match call % 16 {
            0 => it.insert(key, byte, None),
            1 if features & 4 != 0 => {
                run.for_each(|key| it.insert(key, weight(key), Some(1 + u64::from(key.id % 9))));
            }
            1 | 2 => run.for_each(|key| it.insert(key, weight(key), None)),
            3 => run.for_each(|key| it.load(key, weight(key))),
            4 => run.for_each(|key| it.saw(key, it.cache.get(&key).as_ref())),
            5 => run.for_each(|key| it.remove(key)),
            6 => it.compute(key, byte),
            7 => {
                let (held, value) = (it.cache.peek(&key), it.value(byte));
                it.saw(key, held.as_ref());
                match it.cache.insert_if_absent(key, value.clone()) {
                    Err(_) if held.is_some() => assert_eq!(it.cache.peek(&key), held),
                    _ => it.wrote(key, value, u64::MAX),
                }
            }
            8 => {
                // A new weight may be more than the cache can hold.
                let old = it.cache.update(&key, |value| {
                    let old = value.clone();
                    value.1 = byte;
                    old
                });
                it.saw(key, old.as_ref());
                it.latest.entry(key).and_modify(|(value, _)| value.1 = byte);
            }
            9 => _ = it.now.fetch_add(u64::from(byte % 32), Relaxed),
            10 => it.cache.set_capacity(u64::from(id) * u64::from(byte) / 16),
            11 => it.cache.shrink_to_fit(),
            12 => {
                let keep = |key: &Key| key.id & u16::from(byte) == 0;
                it.cache.retain(|key, _| keep(key));
                it.latest.retain(|key, _| keep(key));
            }
            13 if byte < 64 => {
                match byte % 2 {
                    0 => it.cache.clear(),
                    _ => _ = it.saw_all(it.cache.drain().collect()),
                }
                it.latest.clear();
            }
            _ => it.audit(),
        }
        assert!(it.cache.weight() <= it.cache.capacity());
    }
    it.audit();
    drop(it.cache);
    assert!(
        it.heard
            .is_none_or(|heard| heard.load(Relaxed) == it.stored)
    );
});
