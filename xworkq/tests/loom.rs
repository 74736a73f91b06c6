//! Every schedule of a few calls. The state lies in a loom cell, so each model also shows that jobs
//! never overlap and that each sees the effects of the one before.
#![cfg(loom)]

use xsync::model::{Model, check};
use xsync::{Arc, thread};
use xworkq::WorkQueue;

type Queue = WorkQueue<Vec<u8>, u8>;

/// Runs the calls on a thread each, and returns the jobs that had run when the last call returned.
fn race(calls: &[fn(&Queue)]) -> Vec<u8> {
    let queue = Arc::new(Queue::default());
    let start = |&call: &fn(&Queue)| {
        let queue = Arc::clone(&queue);
        thread::spawn(move || call(&queue))
    };
    let others: Vec<_> = calls[1..].iter().map(start).collect();
    calls[0](&queue);
    others.into_iter().for_each(|other| other.join().unwrap());
    queue
        .try_run_with(|ran| ran.clone(), Vec::push)
        .expect("a job was left behind")
}

fn submit(queue: &Queue, job: u8) {
    queue.submit_with(job, Vec::push);
}

fn enqueue_and_signal(queue: &Queue, job: u8) {
    queue.enqueue(job);
    queue.signal_with(Vec::push);
}

fn sorted(mut jobs: Vec<u8>) -> Vec<u8> {
    jobs.sort();
    jobs
}

/// The runner finds nothing more, a producer enqueues and finds it running, the runner leaves.
#[test]
fn a_job_enqueued_as_the_runner_leaves_is_run() {
    Model::new().preemptions(4).check(|| {
        let ran = race(&[
            |queue| enqueue_and_signal(queue, 1),
            |queue| enqueue_and_signal(queue, 2),
        ]);
        assert_eq!(sorted(ran), [1, 2]);
    });
}

#[test]
fn a_job_submitted_as_an_inline_job_ends_is_run() {
    Model::new().preemptions(4).check(|| {
        let ran = race(&[|queue| submit(queue, 1), |queue| submit(queue, 2)]);
        assert_eq!(sorted(ran), [1, 2]);
    });
}

#[test]
fn a_signal_may_take_a_job_from_another_thread() {
    check(|| {
        let ran = race(&[
            |queue| enqueue_and_signal(queue, 1),
            |queue| queue.signal_with(Vec::push),
        ]);
        assert_eq!(ran, [1]);
    });
}

#[test]
fn three_threads_keep_their_order() {
    check(|| {
        let ran = race(&[
            |queue| (1..=2).for_each(|job| submit(queue, job)),
            |queue| enqueue_and_signal(queue, 3),
            |queue| _ = queue.try_run_with(|ran| ran.reserve(1), Vec::push),
        ]);
        assert!(ran.iter().filter(|&&job| job < 3).is_sorted());
        assert_eq!(sorted(ran), [1, 2, 3]);
    });
}

#[test]
fn a_job_submitted_by_a_job_runs_after_it() {
    check(|| {
        let outer = |queue: &Queue| {
            let job = |ran: &mut Vec<u8>| {
                submit(queue, 2);
                ran.push(1);
            };
            queue.try_run_with(job, Vec::push);
        };
        let ran = race(&[outer, |queue| submit(queue, 3)]);
        assert!(
            [&[3][..], &[3, 1, 2], &[1, 3, 2], &[1, 2, 3]].contains(&&ran[..]),
            "{ran:?}"
        );
    });
}

#[test]
fn the_last_owner_drops_the_pending_jobs() {
    check(|| {
        let token = std::sync::Arc::new(());
        let queue = Arc::new(WorkQueue::new(()));
        let (theirs, job) = (Arc::clone(&queue), token.clone());
        let other = thread::spawn(move || theirs.enqueue(job));
        queue.enqueue(token.clone());
        drop(queue);
        other.join().unwrap();
        assert_eq!(std::sync::Arc::strong_count(&token), 1);
    });
}
