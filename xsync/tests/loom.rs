//! The spin lock under loom.
#![cfg(loom)]

use xsync::cell::UnsafeCell;
use xsync::{Arc, RawSpinLock, model, thread, thread_index};

#[test]
fn spin_lock_excludes_and_publishes() {
    fn add((lock, count): &(RawSpinLock, UnsafeCell<u32>)) -> u32 {
        lock.lock();
        // SAFETY: the lock is held from above until it is released here.
        unsafe {
            count.with_mut(|count| *count += 1);
            let seen = count.with(|count| *count);
            lock.unlock();
            seen
        }
    }

    model::check(|| {
        let shared = Arc::new((RawSpinLock::new(), UnsafeCell::new(0)));
        let theirs = shared.clone();
        let other = thread::spawn(move || add(&theirs));
        assert_eq!(add(&shared) + other.join().unwrap(), 3);
    });
}

#[test]
fn thread_numbers_start_afresh_in_each_schedule() {
    model::check(|| {
        let other = thread::spawn(thread_index);
        assert_eq!(thread_index() + other.join().unwrap(), 1);
    });
}
