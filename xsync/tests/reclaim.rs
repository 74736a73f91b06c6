//! The contract of `xsync::reclaim`, on each real back end.
#![cfg(not(any(loom, shuttle)))]

use std::sync::{Arc, Barrier};
use std::thread;

use xsync::reclaim::{Epoch, Reclaim, Seize};

fn retire<T: Send + 'static>(reclaim: &impl Reclaim, value: T) {
    // SAFETY: the box is new, and nothing else can reach it.
    unsafe { reclaim.retire(Box::into_raw(Box::new(value))) }
}

/// Other tests pin the same epochs, so freeing can take more than one flush.
fn flush_until_sole_owner(reclaim: &impl Reclaim, token: &Arc<()>) {
    while Arc::strong_count(token) > 1 {
        reclaim.flush();
        thread::yield_now();
    }
}

fn guards_hold_garbage_back<R: Reclaim>() {
    let (reclaim, token, step) = (R::default(), Arc::new(()), Barrier::new(2));
    let churn = || {
        (0..2000).for_each(|_| retire(&reclaim, token.clone()));
        reclaim.flush();
        Arc::strong_count(&token) - 1
    };

    let own = reclaim.pin();
    assert_eq!(churn(), 2000);
    drop(own);
    flush_until_sole_owner(&reclaim, &token);

    let held = thread::scope(|scope| {
        scope.spawn(|| {
            let _stalled = reclaim.pin();
            step.wait();
            step.wait();
        });
        step.wait();
        let held = churn();
        step.wait();
        held
    });
    assert_eq!(held, 2000);
    flush_until_sole_owner(&reclaim, &token);
}

fn a_panicking_destructor_spares_its_batch<R: Reclaim>() {
    struct Bomb;
    impl Drop for Bomb {
        fn drop(&mut self) {
            panic!("in a retired box");
        }
    }

    let (reclaim, token) = (R::default(), Arc::new(()));
    retire(&reclaim, (Bomb, token.clone()));
    retire(&reclaim, token.clone());
    flush_until_sole_owner(&reclaim, &token);
}

#[test]
fn epoch() {
    guards_hold_garbage_back::<Epoch>();
    a_panicking_destructor_spares_its_batch::<Epoch>();
}

#[test]
fn seize() {
    guards_hold_garbage_back::<Seize>();
    a_panicking_destructor_spares_its_batch::<Seize>();
}
