//! The blocking locks under shuttle.
#![cfg(shuttle)]

use xsync::{Arc, Condvar, Mutex, model, thread, thread_index};

#[test]
fn a_waiter_sees_every_worker_and_its_number() {
    model::check(|| {
        let shared = Arc::new((Mutex::new(Vec::new()), Condvar::new()));
        for _ in 0..3 {
            let shared = shared.clone();
            thread::spawn(move || {
                let index = thread_index();
                shared.0.lock().push(index);
                shared.1.notify_one();
            });
        }
        let mut seen = shared.0.lock();
        while seen.len() < 3 {
            seen = shared.1.wait(seen);
        }
        seen.sort_unstable();
        assert_eq!(*seen, [0, 1, 2]);
    });
}
