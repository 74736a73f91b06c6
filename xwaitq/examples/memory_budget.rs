//! Uploads that share a memory budget, with no thread parked while an upload waits for its share.
//!
//! An upload starts when its whole buffer fits. One that does not fit keeps its place, so a stream of
//! small uploads cannot starve a large one. Each completion gives its bytes back and starts the next.

#[cfg(not(any(loom, shuttle)))]
fn main() {
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
    use std::sync::mpsc::{self, Sender};
    use std::thread;

    use xwaitq::{Condition, Job, Outcome, WaitQueue};

    const BUDGET: usize = 1000;
    const SIZES: [usize; 8] = [400, 400, 900, 100, 100, 300, 1000, 50];

    struct Budget {
        free: AtomicUsize,
        network: Sender<Vec<u8>>,
    }

    impl Condition for Budget {
        fn holds(&self) -> bool {
            self.free.load(Relaxed) > 0
        }
    }

    struct Upload {
        bytes: usize,
    }

    impl Job<Budget> for Upload {
        fn run(self, budget: &Budget) -> Outcome<Self> {
            let claim = |free: usize| free.checked_sub(self.bytes);
            let Ok(free) = budget.free.fetch_update(Relaxed, Relaxed, claim) else {
                return Outcome::Retry(self);
            };
            println!(
                "start {:>4} bytes, {:>4} left",
                self.bytes,
                free - self.bytes
            );
            budget
                .network
                .send(vec![0; self.bytes])
                .expect("the network outlives the uploads");
            Outcome::Done
        }
    }

    let (network, in_flight) = mpsc::channel();
    let uploads = WaitQueue::new(Budget {
        free: AtomicUsize::new(BUDGET),
        network,
    });
    thread::scope(|scope| {
        let uploads = &uploads;
        scope.spawn(move || {
            for buffer in in_flight.iter().take(SIZES.len()) {
                let bytes = buffer.len();
                drop(buffer);
                uploads.condition().free.fetch_add(bytes, Relaxed);
                uploads.signal();
            }
        });
        for bytes in SIZES {
            uploads.submit(Upload { bytes });
        }
    });
    assert_eq!(uploads.condition().free.load(Relaxed), BUDGET);
}

#[cfg(any(loom, shuttle))]
fn main() {}
