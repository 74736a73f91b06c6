//! The protocols of `RefCache`, each as two racing threads.
//!
//! In a model a stripe has one slot, a run two positions, and there are two lanes. Keys 1 and 3
//! share a stripe, and 2 and 4 have another.

#![cfg(loom)]

#[path = "refcache/support.rs"]
mod support;

use std::cell::Cell;
use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::task::{Context, Wake, Waker};

use support::{CLOCK, CONSTANT, FIFO, IDENTITY, LRU, MakePolicy, Plain, Rig};
use xcache::RefCache;
use xcache::refcache::admission::{Admission, SecondHit};
use xcache::refcache::{Entry, Handle, Hooks, Outcome, Reason, Status};
use xsync::atomic::AtomicBool;
use xsync::model::Model;
use xsync::thread;

std::thread_local!(static THERE_FIRST: Cell<bool> = const { Cell::new(false) });

/// Explores `model` twice, with each side of its race starting first: which reorderings loom finds
/// worth trying depends on that.
fn check_with(preemptions: usize, model: impl Fn() + Send + Sync + 'static) {
    let model = Arc::new(model);
    for there_first in [false, true] {
        THERE_FIRST.set(there_first);
        let model = model.clone();
        Model::new().preemptions(preemptions).check(move || model());
    }
}

fn check(model: impl Fn() + Send + Sync + 'static) {
    check_with(3, model);
}

/// Runs `there` on a new thread and `here` on this one.
fn race<T: Send + Sync + 'static, A: Send + 'static, B>(
    shared: &Arc<T>,
    there: impl FnOnce(&T) -> A + Send + 'static,
    here: impl FnOnce(&T) -> B,
) -> (A, B) {
    let theirs = shared.clone();
    let thread = thread::spawn(move || there(&theirs));
    if THERE_FIRST.get() {
        thread::yield_now();
    }
    let ours = here(shared);
    (thread.join().unwrap(), ours)
}

/// Checks `model` on the ring with and without hooks, and on a policy under the mutex.
fn check_each(capacity: usize, model: fn(&Arc<Rig>)) {
    for (policy, hooked) in [(CLOCK, false), (FIFO, true), (LRU, true)] {
        check_rig(
            move || Rig::build(Rig::builder(capacity, policy).spare_nodes(2), hooked),
            model,
        );
    }
}

fn check_rig(build: impl Fn() -> Rig + Send + Sync + 'static, model: fn(&Arc<Rig>)) {
    check(move || {
        let rig = Arc::new(build());
        model(&rig);
        rig.finish();
    });
}

/// Keeps a dirty entry alive, as a cache that has yet to write it back would.
#[derive(Default)]
struct WriteBack {
    flushing: Mutex<Vec<Handle<u64, AtomicBool>>>,
}

impl Hooks<u64, AtomicBool> for WriteBack {
    fn on_finalize(&self, entry: Entry<'_, u64, AtomicBool>) {
        if entry.value().load(Relaxed) {
            let handle = entry.handle();
            self.flushing.lock().unwrap().push(handle);
        }
    }

    fn on_put(&self, _: &u64, dirty: &mut AtomicBool) {
        assert!(!dirty.load(Relaxed), "a dirty entry was lost");
    }
}

/// The count goes 0, 1, 0 while the first finalizer has already judged the entry clean.
#[test]
fn last_release_against_reinsertion_keeps_a_dirty_entry() {
    for policy in [CLOCK, LRU] {
        check(move || {
            let hooks = Arc::new(WriteBack::default());
            let builder = RefCache::builder(1).policy(policy()).hasher(IDENTITY);
            let cache = Arc::new(builder.hooks(hooks.clone()).build().unwrap());
            let last = cache.insert(1, AtomicBool::new(false)).unwrap();
            cache.evict();
            let dirty_again = |cache: &RefCache<_, AtomicBool, _>| {
                let entry = cache.get_or_reinsert(&1);
                entry
                    .inspect(|dirty| dirty.store(true, Relaxed))
                    .is_some_and(|_| cache.evict())
            };
            let (dirtied, ()) = race(&cache, dirty_again, |_| drop(last));
            assert_eq!(cache.find(&1).is_some(), dirtied);
            let flushing = std::mem::take(&mut *hooks.flushing.lock().unwrap());
            assert_eq!(flushing.len(), usize::from(dirtied));
            flushing
                .into_iter()
                .for_each(|dirty| dirty.store(false, Relaxed));
            assert_eq!(cache.stats().free, 2);
        });
    }
}

#[test]
fn last_release_against_reinsertion_ends_the_entry_once() {
    check_each(1, |rig| {
        let last = rig.add(1).handle;
        rig.cache.evict();
        let again = |rig: &Rig| {
            drop(rig.add(1));
            assert!(rig.cache.evict());
        };
        race(rig, again, move |_| last.check(1));
    });
}

#[test]
fn last_release_against_invalidation() {
    check_each(1, |rig| {
        let last = rig.add(1).handle;
        rig.cache.evict();
        let reuse = move |rig: &Rig| {
            drop(last);
            drop(rig.add(2));
        };
        race(rig, |rig| rig.cache.invalidate(&1), reuse);
        assert!(rig.cache.contains_key(&2));
    });
}

#[test]
fn two_last_holders() {
    check_each(1, |rig| {
        let first = rig.add(1).handle;
        let second = first.clone();
        rig.cache.remove_entry(&first);
        race(rig, move |_| first.check(1), move |_| second.check(1));
    });
}

#[test]
fn eviction_against_lookup() {
    check_each(1, |rig| {
        drop(rig.add(1));
        let lookup = |rig: &Rig| rig.cache.get(&1).map(|entry| entry.check(1));
        let (_, evicted) = race(rig, lookup, |rig| rig.cache.evict());
        assert!(evicted && rig.cache.find(&1).is_none());
    });
}

/// The key is in one table or the other at every moment of its move.
#[test]
fn eviction_against_reinsertion() {
    check_each(1, |rig| {
        let held = rig.add(1).handle;
        let (again, _) = race(rig, |rig| rig.add(1), |rig| rig.add(2));
        assert!(Handle::ptr_eq(&held, &again.handle));
        assert_eq!(rig.cache.len(), 1);
    });
}

#[test]
fn two_inserts_of_one_key() {
    check_each(2, |rig| {
        let (a, b) = race(rig, |rig| rig.add(1), |rig| rig.add(1));
        assert!(Handle::ptr_eq(&a.handle, &b.handle));
        assert_ne!(a.outcome == Outcome::New, b.outcome == Outcome::New);
        assert_eq!(rig.cache.len(), 1);
    });
}

#[test]
fn insert_against_lookup() {
    check_each(1, |rig| {
        let twice = |rig: &Rig| [(); 2].map(|()| rig.cache.get(&1).map(|entry| entry.check(1)));
        let (seen, _) = race(rig, twice, |rig| rig.add(1));
        assert_ne!(seen, [Some(()), None]);
    });
}

/// An entry that is evicted before its insert returns is not made visible again. On the ring this is
/// also a pop that races the first push into an empty queue.
#[test]
fn insert_against_immediate_eviction() {
    check_each(2, |rig| {
        let (evicted, new) = race(rig, |rig| rig.cache.evict(), |rig| rig.add(1));
        assert_eq!(Handle::status(&new.handle) == Status::Evicted, evicted);
        assert_eq!(rig.cache.contains_key(&1), !evicted);
    });
}

#[test]
fn remove_against_eviction() {
    check_each(1, |rig| {
        let entry = rig.add(1).handle;
        let (evicted, removed) = race(
            rig,
            |rig| rig.cache.evict(),
            |rig| rig.cache.remove_entry(&entry),
        );
        assert_ne!(evicted, removed);
        assert_eq!((Handle::ref_count(&entry), rig.cache.len()), (1, 0));
    });
}

#[test]
fn invalidation_against_eviction() {
    check_each(1, |rig| {
        let entry = rig.add(1).handle;
        let (_, gone) = race(rig, |rig| rig.cache.evict(), |rig| rig.cache.invalidate(&1));
        assert!(gone && Handle::status(&entry) == Status::Detached);
    });
}

/// The place of a removed entry is not used while that entry can still be seen.
#[test]
fn remove_against_insert_keeps_the_capacity() {
    check_each(1, |rig| {
        let old = rig.add(1).handle;
        let theirs = old.clone();
        let insert = |rig: &Rig| {
            let _new = rig.add(2);
            assert_ne!(Handle::status(&old), Status::Active);
        };
        race(rig, move |rig| rig.cache.remove_entry(&theirs), insert);
    });
}

fn colliding(capacity: usize, policy: MakePolicy) -> Rig {
    Rig::build(Rig::builder(capacity, policy).hasher(CONSTANT), false)
}

#[test]
fn node_reuse_against_a_stale_lookup() {
    let model = |rig: &Arc<Rig>| {
        drop(rig.add(1));
        let reuse = |rig: &Rig| {
            rig.cache.invalidate(&1);
            drop(rig.add(2));
        };
        race(
            rig,
            |rig| rig.cache.get(&1).map(|entry| entry.check(1)),
            reuse,
        );
    };
    check_rig(|| colliding(1, CLOCK), model);
    check_rig(|| colliding(1, LRU), model);
}

/// The chain is 3, 2. A search for 2 has to get past 3 while that is unlinked and its link reused.
#[test]
fn a_search_is_not_led_astray_by_a_reused_link() {
    check_rig(
        || colliding(3, FIFO),
        |rig| {
            (1..=3).for_each(|key| drop(rig.add(key)));
            let (found, _) = race(
                rig,
                |rig| rig.cache.contains_key(&2),
                |rig| rig.cache.invalidate(&3),
            );
            assert!(found);
        },
    );
}

#[test]
fn a_search_passes_a_node_that_joins_the_chain() {
    check_rig(
        || colliding(3, FIFO),
        |rig| {
            (1..=2).for_each(|key| drop(rig.add(key)));
            let (found, _) = race(rig, |rig| rig.cache.contains_key(&2), |rig| rig.add(3));
            assert!(found);
        },
    );
}

/// The second insert finds no room and, for a while, nothing in the queue either.
#[test]
fn two_inserts_into_an_empty_queue() {
    check_each(1, |rig| {
        let (a, b) = race(rig, |rig| rig.add(1), |rig| rig.add(2));
        assert_ne!(Handle::status(&a.handle), Handle::status(&b.handle));
    });
}

#[test]
fn two_evictions_from_a_queue_of_one() {
    check_each(2, |rig| {
        drop(rig.add(1));
        rig.cache.get(&1);
        let (a, b) = race(rig, |rig| rig.cache.evict(), |rig| rig.cache.evict());
        assert_ne!(a, b);
    });
}

/// Threads outnumber lanes, so two may share a cursor and a stack of nodes. Both then aim at one
/// cell, and the loser must not take the winner's ticket for a dead one.
#[test]
fn two_inserts_from_one_lane() {
    check(|| {
        let rig = Arc::new(Rig::build(Rig::builder(3, FIFO), false));
        drop(rig.add(1));
        let spare = [rig.add(2), rig.add(3)];
        spare
            .into_iter()
            .for_each(|it| assert!(rig.cache.remove_entry(&it.handle)));
        thread::spawn(xsync::thread_index).join().unwrap();
        race(&rig, |rig| drop(rig.add(2)), |rig| drop(rig.add(3)));
        assert_eq!(rig.cache.len(), 3);
        rig.finish();
    });
}

/// A peek moves the head past dead tickets, and must not take a new one for dead.
#[test]
fn peek_against_insert() {
    check_rig(
        || Rig::build(Rig::builder(1, FIFO), false),
        |rig| {
            race(
                rig,
                |rig| rig.cache.peek_victim().map(|entry| entry.check(1)),
                |rig| rig.add(1),
            );
        },
    );
}

/// Dead tickets have stretched the queue, so a push cycles it while the other thread removes the
/// entry that is being moved.
#[test]
fn compaction_against_removal() {
    check(|| {
        let rig = Arc::new(Rig::build(Rig::builder(2, FIFO), false));
        drop(rig.add(1));
        for _ in 0..5 {
            rig.cache.remove_entry(&rig.add(2).handle);
        }
        let (removed, _) = race(&rig, |rig| rig.cache.invalidate(&1), |rig| rig.add(2));
        assert!(removed && rig.cache.len() == 1);
        rig.finish();
    });
}

/// Each insert evicts one of two light entries, and then holds half of what the other needs.
#[test]
fn two_heavy_inserts_share_a_budget() {
    check_with(2, || {
        let builder = Rig::builder(2, FIFO).max_weight(2, |_, probe| probe.weight);
        let rig = Arc::new(Rig::build(builder, false));
        (1..=2).for_each(|key| drop(rig.add(key)));
        let heavy =
            |key| move |rig: &Rig| rig.cache.insert(key, rig.audit.weighing(key, 2)).is_ok();
        assert_eq!(race(&rig, heavy(3), heavy(4)), (true, true));
        assert_eq!((rig.cache.len(), rig.cache.weight()), (1, 2));
        rig.finish();
    });
}

/// A cache with no free node, and the handle that holds one back.
fn exhausted() -> (Arc<Rig>, Handle<u64, support::Probe>) {
    let rig = Arc::new(Rig::build(Rig::builder(1, FIFO), false));
    let held = rig.add(1).handle;
    drop(rig.add(2));
    let refused = rig.cache.insert(3, rig.audit.probe(3)).map(drop);
    assert_eq!(refused.unwrap_err().reason, Reason::Full);
    (rig, held)
}

#[test]
fn a_freed_node_wakes_a_blocked_thread() {
    check(|| {
        let (rig, held) = exhausted();
        let insert = |rig: &Rig| {
            rig.cache.wait_for_node();
            drop(rig.add(3));
        };
        race(&rig, insert, move |_| held.check(1));
        rig.finish();
    });
}

#[test]
fn a_freed_node_wakes_a_future() {
    #[derive(Default)]
    struct Flag(std::sync::atomic::AtomicBool);

    impl Wake for Flag {
        fn wake(self: Arc<Self>) {
            self.0.store(true, Relaxed);
        }
    }

    check(|| {
        let (rig, held) = exhausted();
        let woken = Arc::new(Flag::default());
        let waker = Waker::from(woken.clone());
        let mut future = pin!(rig.cache.node_available());
        let poll = |_: &Rig| future.as_mut().poll(&mut Context::from_waker(&waker));
        let ((), polled) = race(&rig, move |_| drop(held), poll);
        assert!(polled.is_ready() || woken.0.load(Relaxed));
    });
}

/// The core, and these hooks with it, go with whoever is last: once, and after every use.
#[test]
fn handles_outlive_the_cache() {
    struct Witness(Plain, #[expect(dead_code, reason = "only counted")] Arc<()>);

    impl Hooks<u64, Plain> for Witness {
        fn on_free(&self) {
            self.0.read();
        }
    }

    check(|| {
        let owners = Arc::new(());
        let hooks = Witness(Plain::default(), owners.clone());
        let cache = RefCache::builder(1)
            .hooks(hooks)
            .hasher(IDENTITY)
            .build()
            .unwrap();
        let entry = cache.insert(1, Plain::default()).unwrap();
        cache.remove_entry(&entry);
        race(&Arc::new(()), move |()| entry.read(), move |()| drop(cache));
        assert_eq!(Arc::strong_count(&owners), 1);
    });
}

#[test]
fn of_two_first_offers_one_passes_the_second_hit_filter() {
    check(|| {
        let filter = Arc::new(SecondHit::new(8).unwrap());
        let offer = |filter: &SecondHit| filter.admit(&(), 7, 1);
        let (a, b) = race(&filter, offer, offer);
        assert_ne!(a, b);
    });
}
