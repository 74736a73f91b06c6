//! The queue's guarantees, on real threads.
#![cfg(not(any(loom, shuttle)))]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, panic_any};
use std::sync::{Arc, mpsc};
use std::thread;

use xworkq::WorkQueue;

thread_local!(static ALLOCATIONS: Cell<usize> = const { Cell::new(0) });

struct Counting;

// SAFETY: every call is passed on to the system allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's contract is the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's contract is the same.
        unsafe { System.dealloc(block, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

struct PanicsOnDrop;

impl Drop for PanicsOnDrop {
    fn drop(&mut self) {
        panic!("dropped");
    }
}

#[test]
fn enqueue_runs_nothing_and_a_submission_does_not_overtake() {
    let mut queue = WorkQueue::new(Vec::new());
    queue.enqueue(1);
    queue.enqueue(2);
    assert!(queue.get_mut().is_empty());
    assert!(!queue.is_idle());
    assert_eq!(queue.try_run_with(|_| (), Vec::push), None);
    queue.submit_with(3, Vec::push);
    assert!(queue.is_idle());
    assert_eq!(queue.into_inner(), [1, 2, 3]);
}

#[test]
fn only_a_job_that_is_queued_allocates() {
    let closures = WorkQueue::new(0u64);
    let messages = WorkQueue::new(0u64);
    let add = |total: &mut u64, n: u64| *total += n;
    let before = ALLOCATIONS.get();
    for n in 0..10 {
        closures.execute(move |total| *total += n);
        messages.submit_with(n, add);
    }
    assert_eq!(closures.try_run(|total| *total), Some(45));
    assert_eq!(ALLOCATIONS.get(), before);
    messages.enqueue(1);
    assert_eq!(ALLOCATIONS.get(), before + 1);
}

#[test]
fn a_job_that_submits_to_its_own_queue_is_not_nested() {
    fn count_down(queue: &WorkQueue<u32, u32>, left: u32) {
        queue.submit_with(left, |depth, left| {
            *depth += 1;
            assert_eq!(*depth, 1);
            if left > 0 {
                count_down(queue, left - 1);
                assert!(!queue.is_idle());
            }
            *depth -= 1;
        });
    }
    let queue = WorkQueue::new(0);
    count_down(&queue, 100_000);
    assert!(queue.is_idle());
}

#[test]
fn a_submitter_does_not_wait_for_a_busy_runner() {
    let queue = WorkQueue::new(Vec::new());
    let (started, has_started) = mpsc::channel();
    let (release, released) = mpsc::channel();
    thread::scope(|scope| {
        let runner = scope.spawn(|| {
            queue.execute(move |_| {
                started.send(()).unwrap();
                released.recv().unwrap()
            });
        });
        has_started.recv().unwrap();
        queue.execute(|ran_on| ran_on.push(thread::current().id()));
        release.send(()).unwrap();
        let id = runner.thread().id();
        runner.join().unwrap();
        assert_eq!(queue.try_run(|ran_on| ran_on.clone()), Some(vec![id]));
    });
}

#[test]
fn a_job_may_drop_the_last_other_reference() {
    let queue: Arc<WorkQueue<u8>> = Arc::default();
    let weak = Arc::downgrade(&queue);
    let (ran, has_run) = mpsc::channel();
    let last = Arc::clone(&queue);
    queue.enqueue(Box::new(move |_| drop(last)));
    queue.enqueue(Box::new(move |_| ran.send(()).unwrap()));
    drop(queue);
    weak.upgrade().unwrap().signal();
    assert_eq!(has_run.try_recv(), Ok(()));
    assert!(weak.upgrade().is_none());
}

#[test]
fn a_panic_is_resumed_after_the_other_jobs_have_run() {
    let queue = WorkQueue::new(Vec::new());
    let panic = catch_unwind(AssertUnwindSafe(|| {
        queue.try_run(|_| {
            queue.execute(|done| done.push(1));
            queue.execute(|_| panic_any(PanicsOnDrop));
            queue.execute(|done| done.push(2));
            panic!("first")
        })
    }));
    assert_eq!(panic.unwrap_err().downcast_ref(), Some(&"first"));
    assert_eq!(queue.try_run(|done| done.clone()), Some(vec![1, 2]));
}

#[test]
fn dropping_the_queue_drops_pending_jobs_even_if_one_panics() {
    let token = Arc::new(());
    let queue = WorkQueue::new(());
    for bomb in [None, Some(PanicsOnDrop), None] {
        queue.enqueue((Arc::clone(&token), bomb));
    }
    assert!(catch_unwind(AssertUnwindSafe(|| drop(queue))).is_err());
    assert_eq!(Arc::strong_count(&token), 1);
}

#[test]
fn jobs_may_be_zero_sized_or_over_aligned() {
    #[repr(align(4096))]
    struct Page([u8; 4096]);

    let units = WorkQueue::new(0);
    let pages = WorkQueue::new(0);
    for _ in 0..3 {
        units.enqueue(());
        pages.enqueue(Page([2; 4096]));
    }
    units.signal_with(|count, ()| *count += 1);
    pages.signal_with(|sum, page| *sum += page.0[4095]);
    assert_eq!((units.into_inner(), pages.into_inner()), (3, 6));
}

#[test]
fn each_thread_sees_its_jobs_run_once_and_in_order() {
    const THREADS: usize = 4;
    const JOBS: u32 = 20_000;
    let queue = WorkQueue::new([0; THREADS]);
    thread::scope(|scope| {
        for id in 0..THREADS {
            let queue = &queue;
            scope.spawn(move || {
                for job in 0..JOBS {
                    queue.execute(move |next| {
                        assert_eq!(next[id], job);
                        next[id] += 1;
                    });
                }
            });
        }
    });
    assert_eq!(queue.into_inner(), [JOBS; THREADS]);
}
