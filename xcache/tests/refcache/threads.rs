//! Real threads, at sizes that the models cannot reach.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Wake, Waker};
use std::thread;
use std::time::Duration;

use xcache::RefCache;
use xcache::refcache::{Outcome, Reason};

use crate::support::{CLOCK, FIFO, LRU, POLICIES, Rig};

fn on_threads(threads: u64, work: impl Fn(u64) + Sync) {
    let work = &work;
    thread::scope(|scope| (0..threads).for_each(|number| drop(scope.spawn(move || work(number)))));
}

#[test]
fn mixed_calls_keep_the_accounts() {
    for (_, policy) in POLICIES {
        for (capacity, keys, heaviest) in [(3, 8, 1), (600, 1500, 9)] {
            let mut builder = Rig::builder(capacity, policy);
            if heaviest > 1 {
                builder = builder.max_weight(300, |_, probe| probe.weight);
            }
            let rig = Rig::build(builder, true);
            on_threads(4, |number| {
                let (mut rng, mut held) = (fastrand::Rng::with_seed(number), Vec::new());
                (0..1500).for_each(|_| rig.step(&mut rng, keys, &mut held, heaviest));
            });
            rig.finish();
        }
    }
}

#[test]
fn threads_that_miss_together_fill_the_cache_with_one_entry_a_key() {
    for policy in [CLOCK, LRU] {
        let (rig, new) = (Rig::new(2000, policy), AtomicUsize::new(0));
        on_threads(4, |_| {
            let won = (0..2000).filter(|&key| rig.add(key).outcome == Outcome::New);
            new.fetch_add(won.count(), Relaxed);
        });
        assert_eq!((new.into_inner(), rig.cache.len()), (2000, 2000));
        rig.finish();
    }
}

/// Threads that have gone hold runs of the queue and stacks of nodes.
#[test]
fn what_idle_threads_hold_stays_within_reach() {
    let rig = Rig::build(Rig::builder(5000, FIFO), false);
    on_threads(6, |number| {
        (0..1003).for_each(|key| drop(rig.add(number * 10_000 + key)))
    });
    rig.finish();
    let held: Vec<_> = (0..10_000).map(|key| rig.add(key)).collect();
    assert_eq!(rig.cache.stats().free, 0);
    drop(held);
    rig.finish();
}

/// A thread that inserts rarely must not go on using places that have grown old.
#[test]
fn a_slow_threads_entry_is_not_evicted_early() {
    let rig = Rig::build(Rig::builder(5000, FIFO), false);
    let others = |keys: std::ops::Range<u64>| {
        on_threads(1, |_| keys.clone().for_each(|key| drop(rig.add(key))));
    };
    drop(rig.add(0));
    others(10..4900);
    drop(rig.add(1));
    others(5000..9000);
    assert!(rig.cache.contains_key(&1));
}

#[test]
fn waiters_share_scarce_nodes() {
    let cache = RefCache::new(1).unwrap();
    on_threads(4, |number| {
        for key in number * 1000..number * 1000 + 200 {
            while let Err(refused) = cache.insert(key, ()) {
                assert_eq!(refused.reason, Reason::Full);
                cache.wait_for_node();
            }
        }
    });
    assert_eq!((cache.len(), cache.stats().free), (1, 1));
}

#[test]
fn a_wait_can_time_out() {
    let cache = RefCache::new(1).unwrap();
    let held = [1, 2].map(|key| cache.insert(key, ()).unwrap());
    assert!(!cache.wait_for_node_timeout(Duration::ZERO));
    assert!(!cache.wait_for_node_timeout(Duration::from_millis(5)));
    let holder = thread::spawn(move || drop(held));
    assert!(cache.wait_for_node_timeout(Duration::MAX));
    holder.join().unwrap();
}

#[test]
fn a_task_holds_a_handle_across_await_and_is_woken_for_a_node() {
    #[derive(Default)]
    struct Wakes(AtomicUsize);

    impl Wake for Wakes {
        fn wake(self: Arc<Self>) {
            self.0.fetch_add(1, Relaxed);
        }
    }

    fn sendable<F: Future + Send>(future: F) -> F {
        future
    }

    let cache = RefCache::new(1).unwrap();
    let evicted = cache.insert(1, 10).unwrap();
    let wakes = Arc::new(Wakes::default());
    let waker = Waker::from(wakes.clone());
    let mut context = Context::from_waker(&waker);
    let mut task = pin!(sendable(async {
        let held = cache.insert(2, 20).unwrap();
        cache.node_available().await;
        *held + *cache.insert(3, 30).unwrap()
    }));
    assert!(task.as_mut().poll(&mut context).is_pending());
    // Neither a second poll nor an abandoned future leaves a waker behind.
    assert!(task.as_mut().poll(&mut context).is_pending());
    assert!(pin!(cache.node_available()).poll(&mut context).is_pending());
    drop(evicted);
    assert_eq!(wakes.0.load(Relaxed), 1);
    assert_eq!(task.poll(&mut context), 50.into());
}
