//! Every schedule of a few calls. A lost wake-up shows as a job left waiting beside a free permit.
#![cfg(loom)]

mod common;

use common::{Queue, Take, give, taken_and_waiting};
use xsync::model::{Model, check};
use xsync::{Arc, thread};

/// Calls `before`, then runs the calls on a thread each. Returns the permits taken and the jobs left.
fn race(before: fn(&Queue), calls: &[fn(&Queue)]) -> (usize, usize) {
    let queue = Arc::new(Queue::default());
    before(&queue);
    let start = |&call: &fn(&Queue)| {
        let queue = Arc::clone(&queue);
        thread::spawn(move || call(&queue))
    };
    let others: Vec<_> = calls[1..].iter().map(start).collect();
    calls[0](&queue);
    others.into_iter().for_each(|other| other.join().unwrap());
    taken_and_waiting(&queue)
}

fn take_one(queue: &Queue) {
    queue.submit(Take(1));
}

fn give_one(queue: &Queue) {
    give(queue, 1);
}

/// The signaller's test for an empty queue must not miss an append whose own test missed the permit.
#[test]
fn a_signal_is_ordered_with_an_append() {
    Model::new()
        .preemptions(4)
        .check(|| assert_eq!(race(|_| (), &[take_one, give_one]), (1, 0)));
}

/// A waker reads false, another thread makes it true and finds the queue busy, the waker leaves.
#[test]
fn a_signal_to_a_busy_queue_forces_another_pass() {
    let model = Model::new().preemptions(4);
    model.check(|| assert_eq!(race(take_one, &[Queue::signal, give_one]), (1, 0)));
}

#[test]
fn a_signal_reaches_a_job_that_is_about_to_ask_for_a_retry() {
    check(|| {
        assert_eq!(
            race(|queue| queue.submit(Take(2)), &[give_one, give_one]),
            (2, 0)
        )
    });
}

#[test]
fn the_loser_of_two_inline_jobs_gets_the_next_permit() {
    check(|| assert_eq!(race(give_one, &[take_one, take_one, give_one]), (2, 0)));
}

#[test]
fn a_job_appended_as_the_waker_leaves_is_run() {
    check(|| assert_eq!(race(take_one, &[|queue| give(queue, 2), take_one]), (2, 0)));
}

#[test]
fn a_newcomer_does_not_overtake_a_waiter() {
    check(|| {
        assert_eq!(
            race(|queue| queue.submit(Take(2)), &[give_one, take_one]),
            (0, 2)
        )
    });
}

#[test]
fn a_job_in_the_wakers_hands_is_still_counted() {
    check(|| {
        let cancel_and_give = |queue: &Queue| {
            if !queue.take_waiting().is_empty() {
                take_one(queue);
            }
            give_one(queue);
        };
        assert_eq!(race(take_one, &[Queue::signal, cancel_and_give]), (1, 0));
    });
}
