//! `RefCache` under each policy. A key's value is its entry in either table.
//!
//! Threads keep handles for a while, so that entries are evicted in use and re-inserted. Some entries
//! are *dirty*: `on_finalize` revives them, as write-back does, until some thread flushes them.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};

use fastrand::Rng;
use xcache::RefCache;
use xcache::refcache::admission::SecondHit;
use xcache::refcache::policy::{self, Policy};
use xcache::refcache::{self, Hooks, Outcome, Status};
use xhash::DefaultHashBuilder;

use super::Target;
use crate::check::history::{Register, Saw, Step};
use crate::check::probe::{Key, Keys, Value, lock, pause};
use crate::check::round::Choice::{Read, Write};
use crate::check::round::{Round, Subject, Worker};

type Handle = refcache::Handle<Key, Resource>;
type Entry<'a> = refcache::Entry<'a, Key, Resource>;

struct Resource {
    value: Value,
    dirty: AtomicBool,
    finalizing: AtomicBool,
    finalized: AtomicBool,
    put: bool,
}

/// Checks the order of each entry's hooks, and counts them.
struct Watcher {
    round: Arc<Round>,
    /// The entries that `on_finalize` has revived.
    flushing: Mutex<Vec<Handle>>,
    counts: Counts,
}

#[derive(Debug, Default)]
struct Counts {
    on_init: AtomicU64,
    post_evict: AtomicU64,
    on_evict: AtomicU64,
    on_reinsert: AtomicU64,
    on_put: AtomicU64,
    on_free: AtomicU64,
    /// The entries that calls say they have stored.
    stored: AtomicU64,
}

fn count(counter: &AtomicU64) -> bool {
    pause();
    counter.fetch_add(1, Relaxed);
    true
}

impl Hooks<Key, Resource> for Watcher {
    fn on_init(&self, _: &Key, _: &mut Resource) -> bool {
        count(&self.counts.on_init)
    }

    fn post_evict(&self, _: Entry) -> bool {
        count(&self.counts.post_evict)
    }

    fn on_evict(&self, _: Entry) {
        count(&self.counts.on_evict);
    }

    fn on_reinsert(&self, _: Entry) {
        count(&self.counts.on_reinsert);
    }

    fn on_finalize(&self, entry: Entry) {
        let resource = entry.value();
        expect!(
            self.round,
            !resource.finalizing.swap(true, Relaxed),
            "on_finalize overlapped itself"
        );
        if resource.dirty.load(Relaxed) {
            let handle = entry.handle();
            lock(&self.flushing).push(handle);
        }
        pause();
        resource.finalized.store(true, Relaxed);
        resource.finalizing.store(false, Relaxed);
    }

    fn on_put(&self, _: &Key, resource: &mut Resource) {
        expect!(
            self.round,
            !std::mem::replace(&mut resource.put, true),
            "on_put ran twice for an entry"
        );
        expect!(
            self.round,
            *resource.finalized.get_mut(),
            "on_put ran before on_finalize"
        );
        expect!(
            self.round,
            !*resource.dirty.get_mut(),
            "on_put ran for a dirty entry, whose data is lost"
        );
        count(&self.counts.on_put);
    }

    fn on_free(&self) {
        count(&self.counts.on_free);
    }
}

impl Watcher {
    /// Cleans one revived entry and lets it go. Returns whether there was one.
    fn flush(&self) -> bool {
        let revived = lock(&self.flushing).pop();
        revived
            .map(|handle| handle.dirty.store(false, Relaxed))
            .is_some()
    }
}

struct References {
    cache: RefCache<Key, Resource>,
    watcher: Arc<Watcher>,
    keys: Keys,
    nodes: usize,
    budget: u64,
    /// Handles that outlive the calls which took them.
    held: Vec<Mutex<Option<Handle>>>,
    /// Whether calls may remove and replace entries. If not, a key never has two entries in use.
    removes: bool,
}

pub fn targets() -> [Target; 9] {
    fn target<P: Policy + 'static>(name: &str, new: fn() -> P) -> Target {
        Target::new(format!("refcache/{name}"), move |round, rng| {
            build(round, rng, Box::new(new()))
        })
    }
    [
        target("fifo", policy::Fifo::new),
        target("clock", policy::Clock::new),
        target("lru", policy::Lru::new),
        target("lfu", policy::Lfu::new),
        target("sieve", policy::Sieve::new),
        target("s3fifo", policy::S3Fifo::new),
        target("arc", policy::AdaptiveReplacement::new),
        target("twoq", policy::TwoQ::new),
        target("mq", policy::Mq::new),
    ]
}

fn build(round: &Arc<Round>, rng: &mut Rng, policy: Box<dyn Policy>) -> References {
    let (capacity, spare) = (
        [1, 3, 10, 40, 200][rng.usize(..5)],
        [2, 16, 200][rng.usize(..3)],
    );
    let watcher = Arc::new(Watcher {
        round: Arc::clone(round),
        flushing: Mutex::default(),
        counts: Counts::default(),
    });
    let mut builder = RefCache::builder(capacity)
        .spare_nodes(spare)
        .policy(policy)
        .hooks(Arc::clone(&watcher));
    let mut budget = capacity as u64;
    if rng.u32(..3) == 0 {
        budget *= 2;
        builder = builder.max_weight(budget, |_, resource: &Resource| resource.value.id() % 5);
    }
    if rng.u32(..6) == 0 {
        builder = builder.admission(SecondHit::new(64).expect("the window is valid"));
    }
    References {
        cache: builder
            .hasher(DefaultHashBuilder::with_seed(rng.u64(..)))
            .build()
            .expect("the settings are valid"),
        watcher,
        keys: Keys::new(round, rng),
        nodes: capacity + spare,
        budget,
        held: (0..spare.min(12) / 2).map(|_| Mutex::default()).collect(),
        removes: rng.u32(..3) > 0,
    }
}

impl References {
    /// Uses a handle that a call returned for `key`, and returns its value.
    fn take(&self, key: u32, handle: Handle) -> u64 {
        let (round, id) = (&self.keys.round, handle.value.id());
        expect!(
            round,
            handle.key().number() == key && !handle.put,
            "a handle for key {key} leads to a recycled node"
        );
        if fastrand::u32(..16) == 0 {
            handle.dirty.store(true, Relaxed);
        }
        let mut pocket = lock(&self.held[key as usize % self.held.len()]);
        if let Some(held) = pocket
            .as_ref()
            .filter(|held| !self.removes && held.key().number() == key)
        {
            expect!(
                round,
                Handle::ptr_eq(held, &handle),
                "key {key} has two entries in use at once"
            );
        }
        let dropped = if fastrand::u32(..4) == 0 {
            pocket.replace(handle)
        } else {
            Some(handle)
        };
        drop(pocket);
        drop(dropped);
        id
    }

    fn found(&self, key: u32, handle: Option<Handle>) -> Option<u64> {
        handle.map(|handle| self.take(key, handle))
    }

    /// A miss in the active table says nothing about the evicted one.
    fn found_active(&self, key: u32, handle: Option<Handle>) -> Step {
        self.found(key, handle)
            .map_or(Step::NONE, |id| Step::read(Some(id)))
    }

    fn stored(&self, key: u32, handle: Handle) -> u64 {
        count(&self.watcher.counts.stored);
        self.take(key, handle)
    }

    fn check_limits(&self) {
        let (len, weight) = (self.cache.len(), self.cache.weight());
        expect!(
            self.keys.round,
            len <= self.cache.capacity() && weight <= self.budget,
            "{len} entries that weigh {weight} pass the limits"
        );
    }
}

impl Subject for References {
    fn keys(&self) -> (u32, Register) {
        (self.keys.count, Register::Forgets)
    }

    fn step(&self, worker: &mut Worker) {
        let (cache, k, new) = (&self.cache, worker.key(), worker.round.fresh());
        let key = self.keys.key(k);
        let resource = || Resource {
            value: self.keys.value(new),
            dirty: false.into(),
            finalizing: false.into(),
            finalized: false.into(),
            put: false,
        };
        match worker.choose() {
            Read(..50) => worker.call("get", k, || self.found_active(k, cache.get(&key))),
            Read(..55) => worker.call("peek", k, || self.found_active(k, cache.peek(&key))),
            Read(..70) => worker.call("find", k, || Step::read(self.found(k, cache.find(&key)))),
            Read(..92) => worker.call("get_or_reinsert", k, || {
                Step::read(self.found(k, cache.get_or_reinsert(&key)))
            }),
            Read(..98) => worker.call_aside("a flush", || _ = self.watcher.flush()),
            Read(98) => worker.call_aside("victims", || drop(cache.victims(3))),
            Read(_) => worker.call_aside("iter", || cache.iter().for_each(drop)),
            Write(..15) if self.removes => {
                worker.call("insert", k, || match cache.insert(key, resource()) {
                    Ok(handle) => Step::write(Saw::Unknown, self.stored(k, handle)),
                    Err(_) => Step::remove(Saw::Unknown),
                })
            }
            Write(..22) if self.removes => {
                worker.call("invalidate", k, || Step::remove(cache.invalidate(&key)))
            }
            Write(dice @ ..30) if self.removes => {
                let remove = if dice % 2 == 0 {
                    RefCache::remove_entry
                } else {
                    RefCache::invalidate_entry
                };
                worker.call("find and remove by identity", k, || {
                    let removed = cache.find(&key).filter(|handle| remove(cache, handle));
                    removed.map_or(Step::NONE, |handle| Step::remove(Some(handle.value.id())))
                });
            }
            Write(30) if self.removes => worker.clear(|| cache.clear()),
            Write(..75) => worker.call("insert_if_absent", k, || {
                match cache.insert_if_absent(key, resource()) {
                    Ok(inserted) if inserted.outcome == Outcome::New => {
                        Step::write(None, self.stored(k, inserted.handle))
                    }
                    Ok(inserted) => Step::read(Some(self.take(k, inserted.handle))),
                    Err(_) => Step::NONE,
                }
            }),
            Write(..80) => worker.call_aside("evict", || _ = cache.evict()),
            Write(..84) => worker.call_aside("evict_entry", || {
                _ = cache.peek(&key).map(|handle| cache.evict_entry(&handle))
            }),
            Write(_) => worker.call_aside("a flush", || _ = self.watcher.flush()),
        }
        self.check_limits();
    }

    fn read(&self, key: u32) -> Option<u64> {
        self.cache
            .find(&self.keys.key(key))
            .map(|handle| handle.value.id())
    }

    fn audit(&self, present: usize) {
        let (round, stats, len) = (&self.keys.round, self.cache.stats(), self.cache.len());
        let used = stats.active + stats.evicted + stats.detached;
        let adds_up = stats.active == len
            && stats.active + stats.evicted == present
            && used + stats.free == self.nodes;
        expect!(
            round,
            adds_up,
            "{stats:?} with len {len}, {present} keys present and {} nodes",
            self.nodes
        );
        let alive = round.alive.load(Relaxed);
        expect!(
            round,
            alive == 2 * used as isize,
            "{alive} keys and values are alive for {used} entries"
        );

        let mut handles: Vec<_> = self
            .held
            .iter()
            .filter_map(|pocket| lock(pocket).as_ref().map(|handle| handle.value.id()))
            .collect();
        handles.extend(
            lock(&self.watcher.flushing)
                .iter()
                .map(|handle| handle.value.id()),
        );
        for entry in &self.cache {
            let id = entry.value.id();
            let held = handles.iter().filter(|&&other| other == id).count();
            let (active, counted) = (
                refcache::Handle::status(&entry) == Status::Active,
                refcache::Handle::ref_count(&entry),
            );
            expect!(
                round,
                active || held > 0,
                "an evicted entry outlived its last handle"
            );
            expect!(
                round,
                counted == 1 + held + usize::from(active),
                "an entry with {} handles counts {counted} references",
                1 + held
            );
        }
    }

    fn close(self: Box<Self>) {
        self.cache.clear();
        drop(self.held);
        while self.watcher.flush() {}
        let (round, stats, counts) = (&self.keys.round, self.cache.stats(), &self.watcher.counts);
        expect!(
            round,
            stats.free == self.nodes && stats.weight == 0,
            "a leak: {stats:?} in an empty cache of {} nodes",
            self.nodes
        );
        let Counts {
            on_init,
            post_evict,
            on_evict,
            on_reinsert,
            on_put,
            on_free,
            stored,
        } = counts;
        let same = |a: &AtomicU64, b: &AtomicU64| a.load(Relaxed) == b.load(Relaxed);
        let balanced = same(on_init, on_free) && same(post_evict, on_evict) && same(stored, on_put);
        expect!(
            round,
            balanced && on_reinsert.load(Relaxed) <= on_evict.load(Relaxed),
            "the hooks do not add up: {counts:?}"
        );
    }
}
