//! The model back end of `xsync::reclaim` under loom: it passes right code and fails wrong code.
#![cfg(loom)]

use xsync::atomic::AtomicPtr;
use xsync::atomic::Ordering::{AcqRel, Relaxed, Release};
use xsync::cell::UnsafeCell;
use xsync::reclaim::{Epoch, Guard, Reclaim};
use xsync::{Arc, model, thread};

type Payload = (u32, std::sync::Arc<()>);

fn share(token: &std::sync::Arc<()>) -> Arc<(Epoch, AtomicPtr<Payload>)> {
    let payload = Box::into_raw(Box::new((7, token.clone())));
    Arc::new((Epoch::default(), AtomicPtr::new(payload)))
}

#[test]
fn a_box_outlives_its_readers_and_is_then_freed() {
    model::check(|| {
        let token = std::sync::Arc::new(());
        let shared = share(&token);
        let theirs = shared.clone();
        let reader = thread::spawn(move || {
            let guard = theirs.0.pin();
            let payload = guard.protect(&theirs.1);
            thread::yield_now();
            // SAFETY: the guard that loaded the pointer is alive.
            assert!(payload.is_null() || unsafe { (*payload).0 } == 7);
        });
        // SAFETY: the swap unlinks the box.
        unsafe { shared.0.retire(shared.1.swap(std::ptr::null_mut(), AcqRel)) };
        reader.join().unwrap();
        assert_eq!(std::sync::Arc::strong_count(&token), 1);
    });
}

#[test]
fn a_freed_box_is_poisoned() {
    model::check(|| {
        let shared = share(&std::sync::Arc::new(()));
        let payload = shared.1.swap(std::ptr::null_mut(), Relaxed);
        // SAFETY: the box is unlinked, and this back end keeps its memory until it is dropped.
        unsafe {
            shared.0.retire(payload);
            assert_eq!((*payload).0, 0xDDDD_DDDD);
        }
    });
}

#[test]
fn a_guard_sees_what_was_written_before_the_pointer() {
    model::check(|| {
        let shared = Arc::new((Epoch::default(), AtomicPtr::<UnsafeCell<u32>>::default()));
        let theirs = shared.clone();
        let reader = thread::spawn(move || {
            let guard = theirs.0.pin();
            // SAFETY: the box is retired after this thread ends, and is never written again.
            unsafe {
                if let Some(cell) = guard.protect(&theirs.1).as_ref() {
                    assert_eq!(cell.with(|number| *number), 7);
                }
            }
        });
        let mut cell = Box::new(UnsafeCell::new(0));
        *cell.get_mut() = 7;
        let cell = Box::into_raw(cell);
        shared.1.store(cell, Release);
        reader.join().unwrap();
        // SAFETY: the only reader has ended.
        unsafe { shared.0.retire(cell) };
    });
}
