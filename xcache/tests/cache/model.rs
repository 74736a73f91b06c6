//! Seeded random calls, with every mix of features, against a plain map.
//!
//! The model does not predict victims. It checks that each was allowed to go, and then follows.

use std::collections::HashMap;

use xcache::Cache;
use xcache::cache::{Cause, Computed, Inserted, Op};

use crate::support::{Heard, Masked, Notice, Time, seconds};

const NEVER: u64 = u64::MAX;

#[derive(Clone, Copy)]
struct Entry {
    value: u64,
    used: u64,
    limit: u64,
}

struct Model {
    entries: HashMap<u64, Entry>,
    capacity: u64,
    weighted: bool,
    time_to_live: u64,
    time_to_idle: u64,
    time: Time,
    /// The values that the last call must have announced, unless they had expired.
    leaving: Vec<(u64, u64, Cause)>,
}

impl Model {
    fn weigh(&self, value: u64) -> u64 {
        if self.weighted { (value % 8).max(1) } else { 1 }
    }

    fn is_live(&self, entry: &Entry) -> bool {
        self.time.now()
            < entry
                .limit
                .min(entry.used.saturating_add(self.time_to_idle))
    }

    fn live(&self) -> impl Iterator<Item = (u64, u64)> {
        let live = self.entries.iter().filter(|(_, entry)| self.is_live(entry));
        live.map(|(&key, entry)| (key, entry.value))
    }

    fn peek(&self, key: u64) -> Option<u64> {
        let entry = self.entries.get(&key)?;
        self.is_live(entry).then_some(entry.value)
    }

    fn get(&mut self, key: u64) -> Option<u64> {
        let value = self.peek(key)?;
        self.entries.get_mut(&key)?.used = self.time.now();
        Some(value)
    }

    fn take(&mut self, key: u64, cause: Cause) -> Option<u64> {
        let live = self.peek(key);
        let value = self.entries.remove(&key)?.value;
        self.leaving
            .push((key, value, live.map_or(Cause::Expired, |_| cause)));
        live
    }

    /// The old value, or `Err` if the new one is refused.
    fn insert(&mut self, key: u64, value: u64, lifetime: u64) -> Result<Option<u64>, ()> {
        let (old, used) = (self.take(key, Cause::Replaced), self.time.now());
        if lifetime == 0 || self.weigh(value) > self.capacity {
            return Err(());
        }
        let limit = used.saturating_add(lifetime);
        self.entries.insert(key, Entry { value, used, limit });
        Ok(old)
    }

    fn take_all(&mut self, cause: Cause, which: impl Fn(u64) -> bool) {
        let keys: Vec<_> = self.entries.keys().copied().filter(|&k| which(k)).collect();
        keys.into_iter().for_each(|key| _ = self.take(key, cause));
    }

    /// Follows what the listener heard during one call.
    fn follow(&mut self, heard: Vec<Notice>) {
        let demand: u64 = self.live().map(|(_, value)| self.weigh(value)).sum();
        for (key, value, cause, _) in heard {
            if let Some(at) = self.leaving.iter().position(|&l| l == (key, value, cause)) {
                self.leaving.swap_remove(at);
                continue;
            }
            let entry = self.entries.remove(&key).expect("a stored key");
            assert_eq!(entry.value, value);
            match cause {
                Cause::Expired => assert!(!self.is_live(&entry)),
                Cause::Evicted => assert!(self.is_live(&entry) && demand > self.capacity),
                _ => panic!("{key} left as {cause:?}"),
            }
        }
        assert_eq!(self.leaving, []);
    }
}

fn outcome(inserted: Inserted<u64, u64>) -> Result<Option<u64>, ()> {
    match inserted {
        Inserted::Stored => Ok(None),
        Inserted::Replaced(old) => Ok(Some(old)),
        _ => Err(()),
    }
}

fn sorted(entries: impl Iterator<Item = (u64, u64)>) -> Vec<(u64, u64)> {
    let mut entries: Vec<_> = entries.collect();
    entries.sort_unstable();
    entries
}

#[test]
fn all_features_together_follow_the_model() {
    for seed in 0..48 {
        let (mut rng, heard) = (fastrand::Rng::with_seed(seed), Heard::default());
        let size = [3, 40, 250][seed as usize / 16];
        let mut model = Model {
            entries: HashMap::new(),
            capacity: size,
            weighted: seed & 1 != 0,
            time_to_live: if seed & 2 != 0 { 40 } else { NEVER },
            time_to_idle: if seed & 4 != 0 { 15 } else { NEVER },
            time: Time::default(),
            leaving: Vec::new(),
        };
        let mask = if seed & 8 != 0 { 0b111 } else { u64::MAX };
        let mut builder = Cache::builder(size as usize)
            .hasher(Masked(mask))
            .clock(model.time.clock())
            .time_to_live(seconds(model.time_to_live))
            .time_to_idle(seconds(model.time_to_idle));
        if model.weighted {
            builder = builder.weigher(|_, value| value % 8);
        }
        let cache = heard.attach(builder).build();
        for value in 0..1500 {
            let (key, lifetime) = (rng.u64(..size * 2), model.time_to_live);
            match rng.u32(..1000) {
                0..150 => assert_eq!(cache.get(&key), model.get(key)),
                150..200 => assert_eq!(cache.peek(&key), model.peek(key)),
                200..250 => assert_eq!(cache.remove(&key), model.take(key, Cause::Removed)),
                250..450 => assert_eq!(
                    outcome(cache.insert(key, value)),
                    model.insert(key, value, lifetime)
                ),
                450..650 => {
                    let lifetime = rng.u64(..30);
                    let inserted = cache.insert_with_ttl(key, value, seconds(lifetime));
                    assert_eq!(outcome(inserted), model.insert(key, value, lifetime));
                }
                650..750 => {
                    let hit = model.get(key);
                    assert_eq!(
                        cache.get_or_insert_with(key, || value),
                        hit.unwrap_or(value)
                    );
                    hit.is_none().then(|| model.insert(key, value, lifetime));
                }
                750..800 => {
                    let stored =
                        model.peek(key).is_none() && model.insert(key, value, lifetime).is_ok();
                    assert_eq!(cache.insert_if_absent(key, value).is_ok(), stored);
                }
                800..850 => {
                    let old = model.get(key);
                    assert_eq!(cache.update(&key, |v| std::mem::replace(v, value)), old);
                    old.inspect(|_| model.entries.get_mut(&key).unwrap().value = value);
                }
                850..900 => {
                    let old = model.get(key);
                    let computed = cache.compute(key, |seen| match seen {
                        Some(seen) if seen % 2 == 0 => Op::Remove,
                        Some(_) => Op::Keep,
                        None => Op::Set(value),
                    });
                    if let Computed::Removed(removed) = computed {
                        assert_eq!(model.take(key, Cause::Removed), Some(removed));
                    } else if old.is_none() {
                        let stored = model.insert(key, value, lifetime).is_ok();
                        assert_eq!(computed == Computed::Stored, stored);
                    } else {
                        assert_eq!(
                            (computed, old.map(|old| old % 2)),
                            (Computed::Unchanged, Some(1))
                        );
                    }
                }
                900..970 => model.time.pass(1),
                970..980 => {
                    model.capacity = rng.u64(..size * 2);
                    cache.set_capacity(model.capacity);
                }
                980..990 => assert_eq!(sorted(cache.iter()), sorted(model.live())),
                990..994 => {
                    cache.purge_expired();
                    assert_eq!(cache.len(), model.live().count());
                }
                994..998 => {
                    cache.retain(|key, _| key % 4 != 0);
                    model.take_all(Cause::Removed, |key| key % 4 == 0);
                }
                998 => {
                    assert_eq!(sorted(cache.drain()), sorted(model.live()));
                    model.take_all(Cause::Removed, |_| true);
                }
                _ => {
                    cache.clear();
                    model.take_all(Cause::Cleared, |_| true);
                }
            }
            model.follow(heard.take());
            let weight = model.entries.values().map(|e| model.weigh(e.value)).sum();
            assert_eq!((cache.len(), cache.weight()), (model.entries.len(), weight));
            assert!(weight <= model.capacity);
        }
        drop(cache);
        model.take_all(Cause::Cleared, |_| true);
        model.follow(heard.take());
    }
}

/// Without a listener, which would take the cache off its fast paths.
#[test]
fn a_plain_cache_forgets_one_entry_for_each_that_does_not_fit() {
    for (seed, capacity) in [1, 2, 24, 33, 100, 900].into_iter().enumerate() {
        let mut rng = fastrand::Rng::with_seed(seed as u64);
        let cache = Cache::builder(capacity).hasher(Masked(u64::MAX)).build();
        let (mut latest, mut len) = (HashMap::new(), 0);
        for value in 0..20_000 {
            let key = rng.u64(..3 * capacity as u64);
            let held = cache.peek(&key);
            assert!(held.is_none() || held == latest.get(&key).copied());
            if held.is_none() {
                latest.remove(&key);
            }
            match rng.u8(..10) {
                0 => {
                    assert_eq!(cache.remove(&key), held);
                    len -= usize::from(latest.remove(&key).is_some());
                }
                1..5 => assert_eq!(cache.get(&key), held),
                _ => {
                    assert_eq!(outcome(cache.insert(key, value)), Ok(held));
                    assert_eq!(cache.peek(&key), Some(value));
                    len = capacity.min(len + usize::from(latest.insert(key, value).is_none()));
                }
            }
            assert_eq!(cache.len(), len);
        }
        assert_eq!(
            latest.keys().filter(|&key| cache.contains_key(key)).count(),
            len
        );
    }
}
