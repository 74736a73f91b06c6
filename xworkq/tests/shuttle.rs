//! Longer flows than loom can explore.
#![cfg(shuttle)]

use xsync::{Arc, model, thread};
use xworkq::WorkQueue;

const THREADS: usize = 4;
const JOBS: usize = 5;

#[derive(Default)]
struct Counts {
    next: [usize; THREADS],
    follow_ups: usize,
}

#[test]
fn every_job_and_its_follow_up_runs_once_in_order_and_alone() {
    model::check(|| {
        let queue: Arc<WorkQueue<Counts>> = Arc::default();
        let produce = |id: usize| {
            let queue = Arc::clone(&queue);
            thread::spawn(move || {
                for turn in 0..JOBS {
                    let own = Arc::clone(&queue);
                    let job = move |counts: &mut Counts| {
                        let before = counts.follow_ups;
                        own.execute(|counts| counts.follow_ups += 1);
                        assert_eq!((counts.next[id], counts.follow_ups), (turn, before));
                        counts.next[id] += 1;
                    };
                    if (id + turn).is_multiple_of(2) {
                        queue.execute(job);
                    } else {
                        queue.enqueue(Box::new(job));
                        queue.signal();
                    }
                }
            })
        };
        let producers: Vec<_> = (0..THREADS).map(produce).collect();
        producers
            .into_iter()
            .for_each(|producer| producer.join().unwrap());
        let counts = queue.try_run(|counts| (counts.next, counts.follow_ups));
        assert_eq!(counts, Some(([JOBS; THREADS], THREADS * JOBS)));
    });
}
