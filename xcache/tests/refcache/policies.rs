//! Eviction orders. The shared traces check the nine policies' miss counts; these check the rest.

use xcache::RefCache;
use xcache::refcache::policy::{Candidate, Limits, Mq, Policy, S3Fifo, TwoQ};
use xcache::refcache::{BuildError, Handle, Reason};

use crate::support::{CLOCK, FIFO, MakePolicy, POLICIES, Rig};

fn named(name: &str) -> MakePolicy {
    POLICIES.iter().find(|(it, _)| *it == name).unwrap().1
}

/// The keys that a cache evicts, in order, from a request for each letter until it is empty.
fn evictions(policy: &str, capacity: usize, requests: &str) -> String {
    let builder = RefCache::<char, ()>::builder(capacity).policy(named(policy)());
    let cache = builder.build().unwrap();
    let mut order = String::new();
    let mut note = |change: &dyn Fn()| {
        let before: Vec<char> = cache.iter().map(|entry| *entry.key()).collect();
        change();
        order.extend(before.iter().filter(|&key| !cache.contains_key(key)));
    };
    for key in requests.chars() {
        note(&|| drop(cache.get_or_insert_with(key, || ())));
    }
    (0..capacity).for_each(|_| note(&|| _ = cache.evict()));
    order
}

#[test]
fn orders_worked_out_from_the_definitions() {
    assert_eq!(evictions("fifo", 3, "abcad"), "abcd");
    assert_eq!(evictions("lru", 3, "abcbad"), "cbad");
    // The hand clears a and b, which go round in their old order.
    assert_eq!(evictions("clock", 3, "abcbad"), "cabd");
    // The hand passes a and stays between b and c, so a outlasts d.
    assert_eq!(evictions("sieve", 3, "abcad"), "bcda");
    assert_eq!(evictions("lfu", 3, "aaabbcd"), "cdba");
    assert_eq!(evictions("mq", 3, "aaaabbcd"), "cdba");
    // a returns as a ghost and joins the main queue, which gives way once the FIFO is down to 1.
    assert_eq!(evictions("twoq", 4, "abcdea"), "abcdae");
    // b returns as a ghost, which raises the target to 1, so the frequent a goes before c.
    assert_eq!(evictions("arc", 2, "aabcb"), "babc");
    // a is hit twice in the small queue, and moves behind b and c, which filled the main one.
    assert_eq!(evictions("s3fifo", 3, "abcaad"), "bdca");
}

/// Hides a policy from the cache, which then runs its list under the mutex.
struct Wrapped(Box<dyn Policy>);

impl Policy for Wrapped {
    fn init(&mut self, limits: Limits) -> Result<(), BuildError> {
        self.0.init(limits)
    }

    fn evict(&mut self, new: Option<&Candidate>) -> Option<usize> {
        self.0.evict(new)
    }

    fn insert(&mut self, new: &Candidate) -> bool {
        self.0.insert(new)
    }

    fn access(&mut self, slot: usize) {
        self.0.access(slot);
    }

    fn remove(&mut self, slot: usize) {
        self.0.remove(slot);
    }

    fn victims(&self, visit: &mut dyn FnMut(usize) -> bool) {
        self.0.victims(visit);
    }
}

/// With removals, re-insertions, peeks and weights, and with runs of 1 position and of many.
#[test]
fn on_one_thread_the_ring_keeps_the_order_of_a_list() {
    let shapes = [
        (1, 3, 1),
        (5, 9, 1),
        (40, 99, 9),
        (20_000, 30, 1),
        (600, 900, 1),
        (9000, 999, 30),
    ];
    for policy in [FIFO, CLOCK] {
        for (capacity, keys, heaviest) in shapes {
            let [ring, list] = [policy(), Box::new(Wrapped(policy()))].map(|policy| {
                let mut builder = Rig::builder(capacity, FIFO).policy(policy).spare_nodes(9);
                if heaviest > 1 {
                    builder = builder.max_weight(heaviest * 10, |_, probe| probe.weight);
                }
                let rig = Rig::build(builder, false);
                let (mut rng, mut held) = (fastrand::Rng::with_seed(keys), Vec::new());
                let order = |_| {
                    (0..50).for_each(|_| rig.step(&mut rng, keys, &mut held, heaviest));
                    let victims = rig.cache.victims(usize::MAX);
                    victims.iter().map(|entry| entry.id).collect::<Vec<_>>()
                };
                (0..120).map(order).collect::<Vec<_>>()
            });
            assert!(ring == list, "capacity {capacity}");
        }
    }
}

/// The ring is a fixed size, so this goes round it many times with the old entries still in it.
#[test]
fn removals_give_back_their_room_and_leave_the_order_alone() {
    for capacity in [4, 600] {
        let rig = Rig::build(Rig::builder(capacity, FIFO), false);
        let old = 0..capacity as u64 - 1;
        old.clone().for_each(|key| drop(rig.add(key)));
        for key in 1000..1000 + 20 * old.end {
            assert!(rig.cache.remove_entry(&rig.add(key).handle));
        }
        assert!(
            rig.cache
                .victims(capacity)
                .iter()
                .map(|entry| *entry.key())
                .eq(old.clone())
        );
        for key in old {
            assert!(rig.cache.contains_key(&key) && rig.cache.evict());
            assert!(!rig.cache.contains_key(&key));
        }
    }
}

#[test]
fn the_peeked_victim_is_the_one_that_goes() {
    for (name, policy) in POLICIES {
        let rig = Rig::new(20, policy);
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..300 {
            (0..8).for_each(|_| drop(rig.add(rng.u64(..6) * rng.u64(..9))));
            let mut all: Vec<_> = rig.cache.victims(99).iter().map(|entry| entry.id).collect();
            let victim = rig.cache.peek_victim().unwrap();
            assert_eq!((victim.id, Handle::ref_count(&victim)), (all[0], 2));
            all.sort_unstable();
            all.dedup();
            assert_eq!(all.len(), rig.cache.len(), "{name}");
            assert!(
                rig.cache.evict() && !rig.cache.contains_key(victim.key()),
                "{name}"
            );
        }
        assert!(rig.cache.victims(0).is_empty());
        rig.finish();
    }
}

#[test]
fn peek_and_find_do_not_count_as_hits() {
    for name in ["clock", "lru"] {
        let rig = Rig::new(2, named(name));
        (1..=2).for_each(|key| drop(rig.add(key)));
        assert!(rig.cache.peek(&1).is_some() && rig.cache.find(&1).is_some());
        assert_eq!(*rig.cache.peek_victim().unwrap().key(), 1);
        drop(rig.add(1));
        assert_eq!(*rig.cache.peek_victim().unwrap().key(), 2);
    }
}

#[test]
fn s3fifo_and_2q_refuse_what_would_fill_their_first_queue() {
    for (name, heaviest) in [("s3fifo", 9), ("twoq", 25)] {
        let builder = RefCache::builder(9).policy(named(name)());
        let cache = builder
            .max_weight(100, |_, &weight| weight)
            .build()
            .unwrap();
        assert!(cache.insert(1, heaviest).is_ok());
        for weight in [heaviest + 1, heaviest + 2] {
            assert_eq!(cache.insert(2, weight).unwrap_err().reason, Reason::Policy);
        }
        assert_eq!(cache.weight(), heaviest);
    }
}

#[test]
fn parameters_out_of_range_are_named() {
    let cases: [(Box<dyn Policy>, &str); 7] = [
        (Box::new(S3Fifo::new().small_ratio(f64::NAN)), "small ratio"),
        (Box::new(S3Fifo::new().ghost_ratio(-1.0)), "ghost ratio"),
        (Box::new(S3Fifo::new().promote_after(4)), "promote"),
        (Box::new(TwoQ::new().in_ratio(1.0)), "in ratio"),
        (Box::new(TwoQ::new().out_ratio(f64::INFINITY)), "out ratio"),
        (Box::new(Mq::new().queues(0)), "queues"),
        (Box::new(Mq::new().ghost_ratio(17.0)), "ghost ratio"),
    ];
    for (policy, name) in cases {
        let error = RefCache::<u64, u64>::builder(100)
            .policy(policy)
            .build()
            .unwrap_err();
        assert!(error.to_string().contains(name), "{error}");
    }
}
