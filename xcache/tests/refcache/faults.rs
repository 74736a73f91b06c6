//! Awkward sizes, types and hashers, and a user's code that panics or calls back.

use std::hash::{Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicIsize, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};

use xcache::RefCache;
use xcache::refcache::admission::Admission;
use xcache::refcache::policy::{Candidate, Limits, Lru, Policy};
use xcache::refcache::{BuildError, Entry, Hooks, Reason};

use crate::support::{CLOCK, CONSTANT, IDENTITY, LRU, POLICIES, Rig};

#[test]
fn a_cache_of_n_holds_exactly_n() {
    for (name, policy) in POLICIES {
        for capacity in (1..=33).chain([100, 1000]) {
            let rig = Rig::new(capacity, policy);
            let keys = 0..capacity as u64;
            keys.clone().for_each(|key| drop(rig.add(key)));
            assert!(
                keys.clone().all(|key| rig.cache.contains_key(&key)),
                "{name} {capacity}"
            );
            drop(rig.add(keys.end));
            assert_eq!(
                (rig.cache.len(), rig.cache.capacity()),
                (capacity, capacity)
            );
            rig.finish();
        }
    }
}

#[test]
fn a_capacity_of_zero_stores_nothing_and_says_so() {
    for (_, policy) in POLICIES {
        let cache = RefCache::builder(0).policy(policy()).build().unwrap();
        let refused = cache.insert(1, 2).unwrap_err();
        assert_eq!(
            (refused.reason, refused.key, refused.value),
            (Reason::NoCapacity, 1, 2)
        );
        assert!(cache.get(&1).is_none() && !cache.evict() && cache.peek_victim().is_none());
    }
}

#[test]
fn an_impossible_size_is_an_error() {
    assert!(matches!(
        RefCache::<u64, u64>::new(usize::MAX),
        Err(BuildError::TooLarge)
    ));
    // 260 terabytes, which is beyond the address space however the system overcommits.
    let billion = RefCache::<u64, [u8; 1 << 17]>::new(1_000_000_000);
    assert!(matches!(billion, Err(BuildError::OutOfMemory)));
    let no_spare = RefCache::<u64, u64>::builder(1).spare_nodes(0).build();
    assert!(matches!(no_spare, Err(BuildError::Parameter(_))));
}

#[test]
fn the_whole_budget_fits_and_more_is_refused_with_the_old_value_gone() {
    // S3-FIFO and 2Q have lower limits of their own.
    for (_, policy) in POLICIES
        .iter()
        .filter(|(name, _)| !["s3fifo", "twoq"].contains(name))
    {
        for budget in [100, u64::MAX - 1] {
            let builder = RefCache::builder(50).policy(policy());
            let cache = builder
                .max_weight(budget, |_, &weight| weight)
                .build()
                .unwrap();
            (0..50).for_each(|key| drop(cache.insert(key, 2).unwrap()));
            cache.insert(99, budget).unwrap();
            assert_eq!((cache.len(), cache.weight()), (1, budget));
            assert_eq!(
                cache.insert(7, budget + 1).unwrap_err().reason,
                Reason::TooHeavy
            );
            assert!(cache.contains_key(&99));
            assert_eq!(
                cache.insert(99, budget + 1).unwrap_err().reason,
                Reason::TooHeavy
            );
            assert!(cache.find(&99).is_none() && cache.weight() == 0);
        }
    }
}

#[test]
fn holding_every_node_gives_a_prompt_refusal() {
    for (_, policy) in POLICIES {
        let cache = RefCache::builder(4).policy(policy()).build().unwrap();
        let mut held: Vec<_> = (0..8).map(|key| cache.insert(key, key).unwrap()).collect();
        assert_eq!(cache.insert(8, 8).unwrap_err().reason, Reason::Full);
        assert_eq!(cache.len(), 4);
        // A value that could not be replaced is not served.
        assert_eq!(cache.insert(7, 0).unwrap_err().reason, Reason::Full);
        assert!(cache.find(&7).is_none());
        held.pop();
        cache.insert(8, 8).unwrap();
        // The only node that can be had is that of the entry being replaced.
        assert_eq!(*cache.insert(8, 9).unwrap(), 9);
    }
}

#[test]
fn a_new_working_set_gets_in() {
    // LFU never forgets, by its definition.
    for (name, policy) in POLICIES.iter().filter(|(name, _)| *name != "lfu") {
        let cache = RefCache::builder(200).policy(policy()).build().unwrap();
        let pass = |keys: std::ops::Range<u64>| {
            let mut hits = 0;
            for key in keys {
                match cache.get(&key) {
                    Some(_) => hits += 1,
                    None => drop(cache.insert(key, ())),
                }
            }
            hits
        };
        (0..3).for_each(|_| _ = pass(0..200));
        (0..4).for_each(|_| _ = pass(1000..1100));
        let hits = pass(1000..1100);
        assert!(hits > 90, "{name}: {hits}");
    }
}

#[test]
fn a_value_is_dropped_when_its_last_user_lets_go() {
    for hooked in [false, true] {
        let rig = Rig::build(Rig::builder(4, CLOCK), hooked);
        let held = rig.add(1).handle;
        drop(rig.add(2));
        rig.cache.invalidate(&2);
        rig.cache.evict();
        assert_eq!(rig.audit.alive(), 1);
        drop(held);
        assert_eq!(rig.audit.alive(), 0);
    }
}

#[test]
fn poor_hashers_give_right_results() {
    for hasher in [CONSTANT, IDENTITY] {
        for (_, policy) in POLICIES {
            let rig = Rig::build(Rig::builder(40, policy).hasher(hasher), true);
            for key in 0..300 {
                drop(rig.add(key));
                rig.cache.get(&key).unwrap().check(key);
                assert!(rig.cache.find(&(key + 1)).is_none());
                rig.cache
                    .get(&(key / 2))
                    .inspect(|entry| entry.check(key / 2));
            }
            rig.finish();
        }
    }
}

#[test]
fn empty_large_and_over_aligned_types_work() {
    #[derive(PartialEq, Eq, Hash)]
    #[repr(align(512))]
    struct Aligned(u8);

    let empty = RefCache::new(2).unwrap();
    empty.insert((), ()).unwrap();
    assert!(empty.contains_key(&()));

    let large = RefCache::new(100).unwrap();
    for byte in 0..=255 {
        let entry = large.insert(Aligned(byte), [byte; 4096]).unwrap();
        assert!(std::ptr::from_ref(entry.key()).is_aligned());
    }
    assert_eq!(*large.get(&Aligned(255)).unwrap(), [255; 4096]);
}

/// Calls the cache from every hook that may.
#[derive(Default)]
struct Caller {
    cache: OnceLock<Weak<RefCache<u64, ()>>>,
    calls: AtomicUsize,
}

impl Caller {
    /// Locks the stripe of key 1, which is the one in use, and the policy's mutex.
    fn call(&self) {
        if let Some(cache) = self.cache.get().and_then(Weak::upgrade) {
            cache.invalidate(&2);
            cache.victims(1);
            self.calls.fetch_add(1, Relaxed);
        }
    }
}

impl Hooks<u64, ()> for Caller {
    fn on_init(&self, _: &u64, (): &mut ()) -> bool {
        self.call();
        true
    }

    fn on_evict(&self, _: Entry<'_, u64, ()>) {
        self.call();
    }

    fn on_reinsert(&self, _: Entry<'_, u64, ()>) {
        self.call();
    }

    fn on_finalize(&self, _: Entry<'_, u64, ()>) {
        self.call();
    }

    fn on_put(&self, _: &u64, (): &mut ()) {
        self.call();
    }

    fn on_free(&self) {
        self.call();
    }
}

#[test]
fn hooks_may_call_the_cache() {
    let hooks = Arc::new(Caller::default());
    // A cache this small has one stripe.
    let cache = RefCache::builder(1).policy(Lru::new()).hooks(hooks.clone());
    let cache = Arc::new(cache.build().unwrap());
    hooks.cache.set(Arc::downgrade(&cache)).unwrap();
    let held = cache.insert(1, ()).unwrap();
    cache.evict();
    cache.get_or_reinsert(&1).unwrap();
    drop(held);
    cache.clear();
    assert_eq!(hooks.calls.load(Relaxed), 6);
}

/// Every kind of user's code at once. The call that runs the fuse down panics.
#[derive(Default)]
struct Fuse {
    left: AtomicIsize,
    alive: AtomicIsize,
}

impl Fuse {
    fn burn(&self) -> bool {
        if self.left.fetch_sub(1, Relaxed) == 1 {
            // Unlike `panic!`, this prints nothing.
            std::panic::resume_unwind(Box::new("fuse"));
        }
        true
    }
}

struct Charge(u64, Arc<Fuse>);

impl Charge {
    fn new(number: u64, fuse: &Arc<Fuse>) -> Self {
        fuse.alive.fetch_add(1, Relaxed);
        Self(number, fuse.clone())
    }
}

impl Hash for Charge {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.1.burn();
        state.write_u64(self.0);
    }
}

impl PartialEq for Charge {
    fn eq(&self, other: &Self) -> bool {
        self.1.burn() && self.0 == other.0
    }
}

impl Eq for Charge {}

impl Drop for Charge {
    fn drop(&mut self) {
        self.1.alive.fetch_sub(1, Relaxed);
        self.1.burn();
    }
}

impl Hooks<Charge, Charge> for Fuse {
    fn on_init(&self, _: &Charge, _: &mut Charge) -> bool {
        self.burn()
    }

    fn post_evict(&self, _: Entry<'_, Charge, Charge>) -> bool {
        self.burn()
    }

    fn on_evict(&self, _: Entry<'_, Charge, Charge>) {
        self.burn();
    }

    fn on_reinsert(&self, _: Entry<'_, Charge, Charge>) {
        self.burn();
    }

    fn on_finalize(&self, _: Entry<'_, Charge, Charge>) {
        self.burn();
    }

    fn on_put(&self, _: &Charge, _: &mut Charge) {
        self.burn();
    }

    fn on_free(&self) {
        self.burn();
    }
}

impl Admission<Charge> for Charge {
    fn admit(&self, key: &Charge, _: u64, _: u64) -> bool {
        self.1.burn() && key.0 != self.0
    }
}

#[test]
fn a_panic_at_any_point_reaches_the_caller_and_loses_nothing() {
    for (policy, hooked) in [(CLOCK, false), (CLOCK, true), (LRU, true)] {
        for length in 1.. {
            let fuse = Arc::new(Fuse::default());
            let charge = |number| Charge::new(number, &fuse);
            let builder = RefCache::builder(3)
                .policy(policy())
                .hasher(CONSTANT)
                .admission(charge(9));
            let builder =
                builder.max_weight(3, |_, value: &Charge| value.0 * u64::from(value.1.burn()));
            let cache = if hooked {
                builder.hooks(fuse.clone())
            } else {
                builder
            }
            .build()
            .unwrap();
            fuse.left.store(length, Relaxed);
            let run = catch_unwind(AssertUnwindSafe(|| {
                let held = cache.insert(charge(1), charge(1)).unwrap();
                for (key, weight) in [(2, 1), (2, 1), (3, 3), (4, 4), (9, 1)] {
                    drop(cache.insert(charge(key), charge(weight)));
                }
                drop(cache.insert_if_absent(charge(1), charge(1)));
                cache.evict();
                cache.get_or_reinsert(&charge(1));
                cache.invalidate(&charge(1));
                drop(held);
                drop(cache.insert(charge(5), charge(1)));
                cache.clear();
            }));
            let burnt = fuse.left.swap(0, Relaxed) <= 0;
            assert_eq!(run.is_err(), burnt);
            assert_eq!(
                cache.iter().map(|entry| entry.0).sum::<u64>(),
                cache.weight()
            );
            assert_eq!(cache.stats().active, cache.len());
            while cache.evict() {}
            assert_eq!(cache.stats().free, 6, "after a panic in call {length}");
            drop(cache);
            assert_eq!(fuse.alive.load(Relaxed), 0);
            if !burnt {
                assert!(length > 40);
                break;
            }
        }
    }
}

/// Names its victims by a function of its own.
struct Faulty(fn() -> Option<usize>);

impl Policy for Faulty {
    fn init(&mut self, _: Limits) -> Result<(), BuildError> {
        Ok(())
    }

    fn evict(&mut self, _: Option<&Candidate>) -> Option<usize> {
        self.0()
    }

    fn insert(&mut self, _: &Candidate) -> bool {
        true
    }

    fn access(&mut self, _: usize) {}

    fn remove(&mut self, _: usize) {}
}

#[test]
fn a_faulty_policy_cannot_overfill_or_corrupt_the_cache() {
    let faults: [fn() -> Option<usize>; 4] = [
        || None,
        || Some(usize::MAX),
        || Some(1),
        || std::panic::resume_unwind(Box::new(())),
    ];
    for fault in faults {
        let cache = RefCache::builder(1).policy(Faulty(fault)).build().unwrap();
        cache.insert(1, ()).unwrap();
        if let Ok(inserted) = catch_unwind(AssertUnwindSafe(|| cache.insert(2, ()))) {
            assert_eq!(inserted.unwrap_err().reason, Reason::Policy);
        }
        assert_eq!((cache.len(), cache.stats().free), (1, 1));
        assert!(cache.invalidate(&1) && cache.insert(2, ()).is_ok());
    }
}
