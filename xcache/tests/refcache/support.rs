//! What the ordinary tests and the models of `RefCache` share.
//!
//! The records here use the standard library's locks and atomics, which a checker does not see, so
//! they order nothing that the cache itself does not.

#![allow(dead_code, reason = "each test binary uses a part")]

use std::collections::BTreeMap;
use std::hash::{BuildHasher, Hasher};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use xcache::RefCache;
use xcache::refcache::policy::{self, Policy};
use xcache::refcache::{Builder, Entry, Handle, Hooks, Inserted};
use xsync::cell::UnsafeCell;

pub type MakePolicy = fn() -> Box<dyn Policy>;

fn make<P: Policy + Default>() -> Box<dyn Policy> {
    Box::new(P::default())
}

pub const FIFO: MakePolicy = make::<policy::Fifo>;
pub const CLOCK: MakePolicy = make::<policy::Clock>;
pub const LRU: MakePolicy = make::<policy::Lru>;

pub const POLICIES: [(&str, MakePolicy); 9] = [
    ("fifo", FIFO),
    ("clock", CLOCK),
    ("lru", LRU),
    ("lfu", make::<policy::Lfu>),
    ("sieve", make::<policy::Sieve>),
    ("s3fifo", make::<policy::S3Fifo>),
    ("arc", make::<policy::AdaptiveReplacement>),
    ("twoq", make::<policy::TwoQ>),
    ("mq", make::<policy::Mq>),
];

/// The poorest hashers: an integer key times a factor. They also make runs repeat.
#[derive(Clone, Copy)]
pub struct Times(u64, u64);

pub const IDENTITY: Times = Times(1, 0);
pub const CONSTANT: Times = Times(0, 0);

impl BuildHasher for Times {
    type Hasher = Self;

    fn build_hasher(&self) -> Self {
        *self
    }
}

impl Hasher for Times {
    fn write(&mut self, bytes: &[u8]) {
        self.1 = bytes
            .iter()
            .rfold(self.1, |sum, &byte| sum << 8 | u64::from(byte));
    }

    fn finish(&self) -> u64 {
        self.0 * self.1
    }
}

/// Plain memory, on which loom reports any access that is not ordered with a write.
#[derive(Default)]
pub struct Plain(UnsafeCell<()>);

// SAFETY: nothing is ever read or written through the cell's pointers.
unsafe impl Sync for Plain {}

impl Plain {
    pub fn read(&self) {
        self.0.with(|_| ());
    }

    pub fn write(&self) {
        self.0.with_mut(|_| ());
    }
}

impl Drop for Plain {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.write();
        }
    }
}

/// A value that knows its key, and that counts itself out of its audit when dropped.
pub struct Probe {
    pub id: usize,
    key: u64,
    pub weight: u64,
    contents: Plain,
    finalizing: AtomicBool,
    finalizer_state: Plain,
    alive: Arc<AtomicUsize>,
}

impl Probe {
    /// Uses the value as a holder would, and checks that it is the one for `key`.
    pub fn check(&self, key: u64) {
        self.contents.read();
        assert_eq!(self.key, key, "another key's value");
    }
}

impl Drop for Probe {
    fn drop(&mut self) {
        self.alive.fetch_sub(1, Relaxed);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    Init,
    PostEvict,
    Evict,
    Reinsert,
    Finalize,
    Put,
    Free,
}

/// Hooks that record every call, and the maker of the values that they are called for.
#[derive(Default)]
pub struct Audit {
    /// Each event with its value's id; 0 for `Free`, which has none.
    log: Mutex<Vec<(Event, usize)>>,
    made: AtomicUsize,
    alive: Arc<AtomicUsize>,
}

impl Audit {
    pub fn probe(&self, key: u64) -> Probe {
        self.weighing(key, 1)
    }

    pub fn weighing(&self, key: u64, weight: u64) -> Probe {
        self.alive.fetch_add(1, Relaxed);
        Probe {
            id: self.made.fetch_add(1, Relaxed) + 1,
            key,
            weight,
            contents: Plain::default(),
            finalizing: AtomicBool::new(false),
            finalizer_state: Plain::default(),
            alive: self.alive.clone(),
        }
    }

    pub fn alive(&self) -> usize {
        self.alive.load(Relaxed)
    }

    pub fn take_log(&self) -> Vec<(Event, usize)> {
        std::mem::take(&mut self.log.lock().unwrap())
    }

    fn note(&self, event: Event, id: usize) {
        self.log.lock().unwrap().push((event, id));
    }

    fn note_entry(&self, event: Event, entry: Entry<'_, u64, Probe>) {
        entry.value().check(*entry.key());
        self.note(event, entry.value().id);
    }

    /// Checks, once every entry has ended, that each lived a legal life.
    pub fn check_lives(&self) {
        use Event::*;

        assert_eq!(self.alive(), 0, "values were leaked");
        let mut lives = BTreeMap::<_, Vec<_>>::new();
        for (event, id) in self.take_log() {
            lives.entry(id).or_default().push(event);
        }
        let frees = lives.remove(&0).unwrap_or_default();
        assert_eq!(frees.len(), lives.len(), "one on_free for each on_init");
        for life in lives.values().filter(|life| **life != [Init]) {
            let [Init, middle @ .., Finalize, Put] = &life[..] else {
                panic!("illegal life: {life:?}");
            };
            let (mut moves, mut evictions, mut returns) = (0, 0, 0);
            for event in middle {
                match event {
                    PostEvict => moves += 1,
                    Evict => evictions += 1,
                    Reinsert => returns += 1,
                    Finalize => {}
                    Init | Put | Free => panic!("illegal life: {life:?}"),
                }
                assert!(evictions <= moves && returns <= moves, "{life:?}");
            }
            assert!(evictions == moves && moves <= returns + 1, "{life:?}");
        }
    }
}

impl Hooks<u64, Probe> for Audit {
    fn on_init(&self, key: &u64, value: &mut Probe) -> bool {
        value.check(*key);
        value.contents.write();
        self.note(Event::Init, value.id);
        true
    }

    fn post_evict(&self, entry: Entry<'_, u64, Probe>) -> bool {
        self.note_entry(Event::PostEvict, entry);
        true
    }

    fn on_evict(&self, entry: Entry<'_, u64, Probe>) {
        self.note_entry(Event::Evict, entry);
    }

    fn on_reinsert(&self, entry: Entry<'_, u64, Probe>) {
        self.note_entry(Event::Reinsert, entry);
    }

    fn on_finalize(&self, entry: Entry<'_, u64, Probe>) {
        let value = entry.value();
        assert!(
            !value.finalizing.swap(true, Relaxed),
            "on_finalize overlaps itself"
        );
        value.finalizer_state.write();
        // Reading the status lets a checker switch threads inside the hook.
        entry.status();
        self.note_entry(Event::Finalize, entry);
        value.finalizing.store(false, Relaxed);
    }

    fn on_put(&self, key: &u64, value: &mut Probe) {
        value.check(*key);
        value.contents.write();
        self.note(Event::Put, value.id);
    }

    fn on_free(&self) {
        self.note(Event::Free, 0);
    }
}

pub type Audited = RefCache<u64, Probe, Times>;

/// A cache of probes, with their audit.
pub struct Rig {
    pub cache: Audited,
    pub audit: Arc<Audit>,
}

impl Rig {
    pub fn builder(capacity: usize, policy: MakePolicy) -> Builder<u64, Probe, Times> {
        RefCache::builder(capacity)
            .policy(policy())
            .hasher(IDENTITY)
    }

    /// Without hooks the cache takes shorter paths, and the audit sees only the values.
    pub fn build(builder: Builder<u64, Probe, Times>, hooked: bool) -> Self {
        let audit = Arc::new(Audit::default());
        let builder = if hooked {
            builder.hooks(audit.clone())
        } else {
            builder
        };
        Self {
            cache: builder.build().unwrap(),
            audit,
        }
    }

    pub fn new(capacity: usize, policy: MakePolicy) -> Self {
        Self::build(Self::builder(capacity, policy), true)
    }

    /// Inserts `key` unless it is present.
    pub fn add(&self, key: u64) -> Inserted<u64, Probe> {
        let inserted = self
            .cache
            .insert_if_absent(key, self.audit.probe(key))
            .unwrap();
        inserted.handle.check(key);
        inserted
    }

    /// Checks a cache that nobody else uses or holds: the accounts agree, each key is in one table
    /// at most, the policy can evict every entry, and then every node is free.
    pub fn finish(&self) {
        let cache = &self.cache;
        let stats = cache.stats();
        assert_eq!(
            (stats.active, stats.evicted, stats.detached),
            (cache.len(), 0, 0)
        );
        assert!(cache.len() <= cache.capacity());
        let entries: BTreeMap<_, _> = cache.iter().map(|it| (*it.key(), it.weight)).collect();
        assert_eq!(entries.len(), cache.len(), "a key has two entries");
        assert_eq!(entries.values().sum::<u64>(), cache.weight());
        assert!(entries.keys().all(|key| cache.contains_key(key)));
        assert!(entries.keys().all(|_| cache.evict()));
        assert!(!cache.evict());
        assert_eq!(
            (cache.stats().free, cache.weight()),
            (stats.free + stats.active, 0)
        );
        self.audit.check_lives();
    }

    /// One random call on one of `keys` keys, which may add to or drop from `held`.
    pub fn step(
        &self,
        rng: &mut fastrand::Rng,
        keys: u64,
        held: &mut Vec<Handle<u64, Probe>>,
        heaviest: u64,
    ) {
        let (cache, key) = (&self.cache, rng.u64(..keys));
        let weight = rng.u64(1..=heaviest);
        let probe = || self.audit.weighing(key, weight);
        let found = match rng.u8(..16) {
            0..3 => cache.get(&key),
            3..5 => cache.get_or_reinsert(&key),
            5 => cache.find(&key),
            6..10 => cache
                .insert_if_absent(key, probe())
                .ok()
                .map(|it| it.handle),
            10 => cache.insert(key, probe()).ok(),
            other => {
                match (other, held.pop()) {
                    (11, Some(entry)) => _ = cache.remove_entry(&entry),
                    (12, Some(entry)) => _ = cache.evict_entry(&entry),
                    (13, _) => _ = cache.invalidate(&key),
                    (14, _) if key == 0 => cache.clear(),
                    (14, _) => drop(cache.victims(2)),
                    _ => _ = cache.evict(),
                }
                None
            }
        };
        if let Some(entry) = found {
            entry.check(key);
            held.push(entry);
        }
        if held.len() > rng.usize(..3) {
            held.remove(0);
        }
        assert!(cache.len() <= cache.capacity());
    }
}
