//! Longer flows than loom can explore.
#![cfg(shuttle)]

mod common;

use common::{Queue, Take, give, taken_and_waiting};
use xsync::{Arc, model, thread};

#[test]
fn every_job_is_served_when_the_permits_add_up() {
    model::check(|| {
        let queue = Arc::new(Queue::default());
        let spawn = |id: usize| {
            let queue = Arc::clone(&queue);
            thread::spawn(move || match id % 2 {
                0 => (1..=3).for_each(|permits| queue.submit(Take(permits))),
                _ => (0..6).for_each(|_| give(&queue, 1)),
            })
        };
        let threads: Vec<_> = (0..4).map(spawn).collect();
        threads
            .into_iter()
            .for_each(|thread| thread.join().unwrap());
        assert_eq!(taken_and_waiting(&queue), (12, 0));
    });
}
