//! One load a key.

use std::future::{pending, poll_fn};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};

use xcache::Cache;
use xcache::cache::Op;

use crate::support::{Masked, on_threads, panic_of, seeded};

#[derive(Default)]
struct Wakes(AtomicUsize);

impl Wake for Wakes {
    fn wake(self: Arc<Self>) {
        self.0.fetch_add(1, SeqCst);
    }
}

fn poll<F: Future + ?Sized>(future: Pin<&mut F>, wakes: &Arc<Wakes>) -> Poll<F::Output> {
    future.poll(&mut Context::from_waker(&Waker::from(wakes.clone())))
}

async fn when(open: &AtomicBool, value: u64) -> u64 {
    let state = || open.load(SeqCst).then_some(value);
    poll_fn(|_| state().map_or(Poll::Pending, Poll::Ready)).await
}

#[test]
fn threads_that_miss_together_load_once() {
    let (cache, loads) = (Cache::new(1000), AtomicUsize::new(0));
    on_threads(6, |_| {
        for key in 0..500 {
            let value = cache.get_or_insert_with(key, || {
                loads.fetch_add(1, SeqCst);
                std::thread::yield_now();
                key * 2
            });
            assert_eq!(value, key * 2);
        }
    });
    assert_eq!(loads.into_inner(), 500);
}

#[test]
fn a_write_during_a_load_wins_and_the_waiters_get_the_load() {
    type Write = fn(&Cache<u64, u64>);
    let writes: [(Write, Option<u64>); 8] = [
        (|cache| _ = cache.remove(&1), None),
        (|cache| cache.clear(), None),
        (|cache| drop(cache.drain()), None),
        (|cache| cache.retain(|_, _| true), None),
        (|cache| _ = cache.compute(1, |_| Op::Remove), None),
        (|cache| _ = cache.insert(1, 7), Some(7)),
        (|cache| cache.insert_if_absent(1, 7).unwrap(), Some(7)),
        (|cache| _ = cache.remove(&2), Some(5)),
    ];
    for (write, left) in writes {
        let (cache, open, wakes) = (Cache::new(10), AtomicBool::new(false), Arc::default());
        let mut leader = pin!(cache.get_or_insert_with_async(1, || when(&open, 5)));
        let mut waiter = pin!(cache.get_or_insert_with_async(1, || async { 6 }));
        assert!(poll(leader.as_mut(), &wakes).is_pending());
        assert!(poll(waiter.as_mut(), &wakes).is_pending());
        write(&cache);
        open.store(true, SeqCst);
        assert_eq!(poll(leader, &wakes), Poll::Ready(5));
        assert_eq!(wakes.0.load(SeqCst), 1);
        assert_eq!(poll(waiter, &wakes), Poll::Ready(5));
        assert_eq!(cache.get(&1), left);
    }
}

#[test]
fn a_caller_after_a_removal_does_not_get_the_older_load() {
    let cache = Cache::new(10);
    let old = cache.get_or_insert_with(1, || {
        cache.remove(&1);
        assert_eq!(cache.get_or_insert_with(1, || "new"), "new");
        "old"
    });
    assert_eq!((old, cache.get(&1)), ("old", Some("new")));
}

#[test]
fn one_waiter_takes_over_from_a_loader_that_is_dropped_fails_or_panics() {
    for ending in ["dropped", "fails", "panics"] {
        let (cache, wakes) = (Cache::new(10), Arc::<Wakes>::default());
        let [first, second] = [false; 2].map(AtomicBool::new);
        let mut leader = Box::pin(cache.try_get_or_insert_with_async(1, || async {
            when(&first, 0).await;
            assert_eq!(ending, "fails");
            Err("no")
        }));
        let mut heir = pin!(cache.get_or_insert_with_async(1, || when(&second, 2)));
        let mut other = pin!(cache.get_or_insert_with_async(1, pending));
        let mut cancelled = Box::pin(cache.get_or_insert_with_async(1, pending));
        assert!(poll(leader.as_mut(), &wakes).is_pending());
        assert!(poll(heir.as_mut(), &wakes).is_pending());
        assert!(poll(cancelled.as_mut(), &wakes).is_pending());
        drop(cancelled);
        assert!(poll(other.as_mut(), &wakes).is_pending());

        first.store(true, SeqCst);
        match ending {
            "dropped" => drop(leader),
            "fails" => assert_eq!(poll(leader.as_mut(), &wakes), Poll::Ready(Err("no"))),
            _ => assert!(panic_of(|| poll(leader.as_mut(), &wakes)).is_some()),
        }
        assert_eq!(wakes.0.load(SeqCst), 2);
        assert!(poll(heir.as_mut(), &wakes).is_pending());
        assert!(poll(other.as_mut(), &wakes).is_pending());
        second.store(true, SeqCst);
        assert_eq!(poll(heir, &wakes), Poll::Ready(2));
        assert_eq!(poll(other, &wakes), Poll::Ready(2));
    }
}

#[test]
fn a_waker_that_panics_leaves_no_other_waiter_asleep() {
    struct Panics;
    impl Wake for Panics {
        fn wake(self: Arc<Self>) {
            panic!("in a waker");
        }
    }
    let (cache, open, wakes) = (Cache::new(10), AtomicBool::new(false), Arc::default());
    let mut leader = pin!(cache.get_or_insert_with_async(1, || when(&open, 5)));
    let mut first = pin!(cache.get_or_insert_with_async(1, pending));
    let mut second = pin!(cache.get_or_insert_with_async(1, pending));
    assert!(poll(leader.as_mut(), &wakes).is_pending());
    let panics = Waker::from(Arc::new(Panics));
    assert!(
        first
            .as_mut()
            .poll(&mut Context::from_waker(&panics))
            .is_pending()
    );
    assert!(poll(second.as_mut(), &wakes).is_pending());
    open.store(true, SeqCst);
    assert!(
        panic_of(|| poll(leader, &wakes))
            .unwrap()
            .contains("in a waker")
    );
    assert_eq!(wakes.0.load(SeqCst), 1);
    assert_eq!(poll(second, &wakes), Poll::Ready(5));
    assert_eq!(cache.get(&1), Some(5));
}

#[test]
fn a_slow_loader_holds_up_no_other_key_even_of_the_same_hash() {
    let cache = Cache::builder(10).hasher(Masked(0)).build();
    cache.get_or_insert_with(1u64, || {
        on_threads(1, |_| assert_eq!(cache.get_or_insert_with(2, || 20), 20));
        cache.get_or_insert_with(3, || 30) + 1
    });
    assert_eq!([1, 2, 3].map(|key| cache.get(&key)), [31, 20, 30].map(Some));
}

#[test]
fn loads_follow_their_keys_as_sets_split_and_merge() {
    let (cache, open) = (seeded(5000).build(), AtomicBool::new(false));
    let wakes = Arc::default();
    let start = |key| Box::pin(cache.get_or_insert_with_async(key, || when(&open, 1)));
    let mut loads: Vec<_> = (0..100).map(start).collect();
    assert!(
        loads
            .iter_mut()
            .all(|l| poll(l.as_mut(), &wakes).is_pending())
    );
    (100..5000).for_each(|key| _ = cache.insert(key, 0));
    (0..25).for_each(|key| _ = cache.remove(&key));
    cache.set_capacity(1);
    cache.set_capacity(500);
    (25..50).for_each(|key| _ = cache.remove(&key));
    open.store(true, SeqCst);
    assert!(
        loads
            .iter_mut()
            .all(|l| poll(l.as_mut(), &wakes).is_ready())
    );
    assert!((0..100).all(|key| cache.contains_key(&key) == (key >= 50)));
}

#[test]
fn loading_ones_own_key_is_a_clear_panic() {
    let cache = Cache::new(10);
    let blocking = || cache.get_or_insert_with(1, || cache.get_or_insert_with(1, || 0));
    let inner = || cache.get_or_insert_with_async(1, || async { 0 });
    let task = || {
        poll(
            pin!(cache.get_or_insert_with_async(1, inner)),
            &Arc::default(),
        )
    };
    for message in [panic_of(blocking), panic_of(task)] {
        assert!(message.unwrap().contains("the key that it is loading"));
    }
    assert_eq!(cache.get_or_insert_with(1, || 3), 3);
}

#[test]
fn futures_are_send_and_a_looked_up_value_can_be_held_across_await() {
    fn sent<F: Future + Send>(future: F) -> F {
        future
    }
    let cache = Cache::<String, Arc<str>>::new(10);
    let task = sent(async {
        let load = || async { Arc::from("value") };
        let held = cache.get_or_insert_with_async("key".into(), load).await;
        cache.remove("key");
        let load = || async { Ok::<_, ()>(held.clone()) };
        cache.try_get_or_insert_with_async("key".into(), load).await
    });
    let value = poll(pin!(task), &Arc::default());
    assert_eq!(value, Poll::Ready(Ok("value".into())));
}
