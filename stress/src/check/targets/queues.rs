//! The two queues. Their jobs may run after the call that brought them has returned, so the jobs
//! themselves check order and exclusion, and the audit looks for lost wake-ups.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use fastrand::Rng;
use xwaitq::{Condition, Outcome, WaitQueue};
use xworkq::WorkQueue;

use crate::check::probe::{Value, pause};
use crate::check::round::{Round, Subject, Worker};

fn counters(round: &Round) -> Vec<AtomicU64> {
    (0..round.threads()).map(|_| AtomicU64::new(0)).collect()
}

fn values(counters: &[AtomicU64]) -> Vec<u64> {
    counters
        .iter()
        .map(|counter| counter.load(SeqCst))
        .collect()
}

pub struct Work {
    round: Arc<Round>,
    /// The state is the number of each thread's jobs that have run.
    queue: WorkQueue<Vec<u64>, Task>,
    /// The number of each thread's calls that have returned.
    submitted: Vec<AtomicU64>,
    running: AtomicBool,
}

struct Task {
    /// Its thread and its place among that thread's jobs; `None` if another job submitted it.
    turn: Option<(usize, u64)>,
    /// A thread, and how many of its jobs were in the queue before this one.
    after: (usize, u64),
    payload: Value,
}

pub fn work(round: &Arc<Round>, _: &mut Rng) -> Work {
    Work {
        round: Arc::clone(round),
        queue: WorkQueue::new(vec![0; round.threads()]),
        submitted: counters(round),
        running: AtomicBool::new(false),
    }
}

impl Work {
    fn run(
        &self,
        ran: &mut [u64],
        Task {
            turn,
            after,
            payload,
        }: Task,
    ) {
        expect!(
            self.round,
            !self.running.swap(true, Relaxed),
            "two jobs ran at once"
        );
        expect!(
            self.round,
            ran[after.0] >= after.1,
            "a job overtook job {} of thread {}",
            after.1,
            after.0
        );
        if let Some((thread, turn)) = turn {
            expect!(
                self.round,
                ran[thread] == turn,
                "job {turn} of thread {thread} ran after {} of them",
                ran[thread]
            );
            ran[thread] += 1;
            if payload.id().is_multiple_of(5) {
                let follow_up = Task {
                    turn: None,
                    after: (thread, turn + 1),
                    payload,
                };
                self.queue
                    .submit_with(follow_up, |ran, task| self.run(ran, task));
            }
        }
        self.running.store(false, Relaxed);
    }
}

impl Subject for Work {
    fn step(&self, worker: &mut Worker) {
        let (own, other) = (
            &self.submitted[worker.thread],
            worker.rng.usize(..self.submitted.len()),
        );
        let task = Task {
            turn: Some((worker.thread, own.load(SeqCst))),
            after: (other, self.submitted[other].load(SeqCst)),
            payload: Value::new(&self.round, self.round.fresh()),
        };
        let run = |ran: &mut Vec<u64>, task| self.run(ran, task);
        match worker.rng.u32(..5) {
            0 => {
                return worker
                    .call_aside("try_run", || _ = self.queue.try_run_with(|_| pause(), run));
            }
            1 => worker.call_aside("enqueue and signal", || {
                self.queue.enqueue(task);
                pause();
                self.queue.signal_with(run);
            }),
            _ => worker.call_aside("submit", || self.queue.submit_with(task, run)),
        }
        own.fetch_add(1, SeqCst);
    }

    fn audit(&self, _: usize) {
        let (ran, submitted) = (
            self.queue.try_run_with(|ran| ran.clone(), |_, _| ()),
            values(&self.submitted),
        );
        expect!(
            self.round,
            ran.as_ref() == Some(&submitted),
            "a lost job: {submitted:?} were submitted, and {ran:?} ran"
        );
    }
}

pub struct Wait {
    round: Arc<Round>,
    queue: WaitQueue<Permits, Claim>,
    /// The number of each thread's jobs that were submitted, and that got their permits.
    submitted: Vec<AtomicU64>,
    served: Vec<AtomicU64>,
    /// The permits that jobs have taken, and that no thread has given back yet.
    taken: AtomicU64,
}

const PERMITS: u64 = 4;

struct Permits(AtomicU64);

impl Condition for Permits {
    fn holds(&self) -> bool {
        let holds = self.0.load(Relaxed) > 0;
        pause();
        holds
    }
}

struct Claim {
    thread: usize,
    turn: u64,
    permits: Value,
}

pub fn wait(round: &Arc<Round>, _: &mut Rng) -> Wait {
    let queue = WaitQueue::new(Permits(AtomicU64::new(PERMITS)));
    Wait {
        round: Arc::clone(round),
        queue,
        submitted: counters(round),
        served: counters(round),
        taken: AtomicU64::new(0),
    }
}

impl Wait {
    fn run(&self, free: &Permits, claim: Claim) -> Outcome<Claim> {
        let (Claim { thread, turn, .. }, permits) = (&claim, claim.permits.id());
        if free
            .0
            .fetch_update(Relaxed, Relaxed, |free| free.checked_sub(permits))
            .is_err()
        {
            pause();
            return Outcome::Retry(claim);
        }
        let served = self.served[*thread].fetch_add(1, SeqCst);
        expect!(
            self.round,
            served == *turn,
            "job {turn} of thread {thread} ran after {served} of them"
        );
        self.taken.fetch_add(permits, Relaxed);
        Outcome::Done
    }
}

impl Subject for Wait {
    fn step(&self, worker: &mut Worker) {
        let run = |free: &_, claim| self.run(free, claim);
        if self.queue.len() < 4 && worker.rng.bool() {
            let (thread, permits) = (
                worker.thread,
                Value::new(&self.round, worker.rng.u64(1..=PERMITS)),
            );
            let claim = Claim {
                thread,
                turn: self.submitted[thread].fetch_add(1, SeqCst),
                permits,
            };
            worker.call_aside("submit", || self.queue.submit_with(claim, run));
        } else {
            self.queue
                .condition()
                .0
                .fetch_add(self.taken.swap(0, Relaxed), Relaxed);
            pause();
            worker.call_aside("signal", || self.queue.signal_with(run));
        }
    }

    fn audit(&self, _: usize) {
        let (free, waiting) = (
            self.queue.condition().0.load(Relaxed),
            self.queue.take_waiting(),
        );
        let needed = waiting.first().map_or(u64::MAX, |first| first.permits.id());
        expect!(
            self.round,
            needed > free,
            "a lost wake-up: the first job needs {needed} permits, and {free} are free"
        );

        let (mut known, submitted) = (values(&self.served), values(&self.submitted));
        waiting.iter().for_each(|claim| known[claim.thread] += 1);
        expect!(
            self.round,
            known == submitted,
            "a lost job: {submitted:?} were submitted, and {known:?} ran or wait"
        );
        for claim in waiting {
            self.queue
                .submit_with(claim, |free, claim| self.run(free, claim));
        }
    }
}
