//! The queue's guarantees, on real threads.
#![cfg(not(any(loom, shuttle)))]

mod common;

use std::cell::{Cell, RefCell};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Barrier};
use std::thread;

use common::{Queue, Take, give, taken_and_waiting};
use xwaitq::{Outcome, WaitQueue};

#[test]
fn jobs_run_in_order_while_the_condition_holds() {
    let (room, ran) = (Cell::new(0), RefCell::new(Vec::new()));
    let queue = WaitQueue::new(|| ran.borrow().len() < room.get());
    let record = |_: &_, job| {
        ran.borrow_mut().push(job);
        Outcome::Done
    };
    (1..=3).for_each(|job| queue.submit_with(job, record));
    assert_eq!(queue.len(), 3);
    room.set(2);
    queue.signal_with(record);
    assert_eq!(*ran.borrow(), [1, 2]);
    assert_eq!(queue.take_waiting(), [3]);
    assert!(queue.is_empty());
}

#[test]
fn small_newcomers_do_not_starve_a_large_waiter() {
    let queue = Queue::default();
    queue.submit(Take(3));
    for _ in 0..3 {
        queue.submit(Take(1));
        give(&queue, 1);
    }
    assert_eq!(taken_and_waiting(&queue), (3, 3));
    assert_eq!(queue.take_waiting(), [Take(1), Take(1), Take(1)]);
}

#[test]
fn a_job_that_queues_again_does_not_recurse() {
    fn count_down(queue: &WaitQueue<(), u32>, running: &Cell<bool>, last: &Cell<u32>, left: u32) {
        queue.submit_with(left, |(), left| {
            assert!(!running.replace(true));
            last.set(left);
            if left > 0 {
                count_down(queue, running, last, left - 1);
            }
            running.set(false);
            Outcome::Done
        });
    }
    let last = Cell::new(u32::MAX);
    count_down(&WaitQueue::new(()), &Cell::new(false), &last, 100_000);
    assert_eq!(last.get(), 0);
}

#[test]
fn jobs_that_bounce_between_two_queues_do_not_recurse() {
    fn bounce(queues: &[WaitQueue<(), usize>; 2], ran: &Cell<usize>, left: usize) {
        queues[left % 2].submit_with(left, |(), left| {
            ran.set(ran.get() + 1);
            if left > 1 {
                bounce(queues, ran, left - 1);
            }
            Outcome::Done
        });
    }
    let ran = Cell::new(0);
    bounce(&Default::default(), &ran, 100_000);
    assert_eq!(ran.get(), 100_000);
}

#[test]
fn inline_jobs_run_side_by_side() {
    let queue = WaitQueue::new(());
    let both = Arc::new(Barrier::new(2));
    thread::scope(|scope| {
        for both in [Arc::clone(&both), both] {
            scope.spawn(|| queue.execute(move |()| _ = both.wait()));
        }
    });
    assert!(queue.is_empty());
}

#[test]
fn a_panicking_job_holds_up_nobody() {
    let (open, ran) = (Cell::new(false), Cell::new(0));
    let queue = WaitQueue::new(|| open.get());
    let run = |_: &_, fails: bool| {
        assert!(!fails);
        ran.set(ran.get() + 1);
        Outcome::Done
    };
    [true, false, true, false]
        .into_iter()
        .for_each(|job| queue.submit_with(job, run));
    open.set(true);
    assert!(catch_unwind(AssertUnwindSafe(|| queue.signal_with(run))).is_err());
    assert_eq!((ran.get(), queue.len()), (2, 0));

    // An inline job that queues another before it panics.
    let nested = |condition: &_, fails| {
        if fails {
            queue.submit_with(false, run);
        }
        run(condition, fails)
    };
    assert!(catch_unwind(AssertUnwindSafe(|| queue.submit_with(true, nested))).is_err());
    assert_eq!((ran.get(), queue.len()), (3, 0));
}

#[test]
fn a_panicking_condition_loses_no_job() {
    let broken = Cell::new(true);
    let queue = WaitQueue::new(|| !broken.get() || panic!("broken"));
    assert!(catch_unwind(AssertUnwindSafe(|| queue.execute(|_| ()))).is_err());
    assert_eq!(queue.len(), 1);
    broken.set(false);
    queue.signal();
    assert!(queue.is_empty());
}

#[test]
fn dropping_the_queue_drops_waiting_jobs() {
    let token = Arc::new(());
    let queue = WaitQueue::new(|| false);
    let held = Arc::clone(&token);
    queue.execute(move |_| drop(held));
    assert_eq!(Arc::strong_count(&token), 2);
    drop(queue);
    assert_eq!(Arc::strong_count(&token), 1);
}

#[test]
fn every_job_is_served_when_the_permits_add_up() {
    let queue = Queue::default();
    thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| (0..5000).for_each(|_| queue.submit(Take(2))));
            scope.spawn(|| (0..10_000).for_each(|_| give(&queue, 1)));
        }
    });
    assert_eq!(taken_and_waiting(&queue), (20_000, 0));
}
