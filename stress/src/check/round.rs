//! One round: a fresh subject, some bursts of calls from many threads, and the checks between them.

use std::fmt::Write;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicIsize, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, OnceLock, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::history::{Event, Left, Register, Saw, Step, Verdict};
use super::probe;

/// Something to check, as built for one round.
pub trait Subject: Sync {
    /// Makes one random call.
    fn step(&self, worker: &mut Worker);

    /// The number of keys, and the model of each. A subject with no keys records no history.
    fn keys(&self) -> (u32, Register) {
        (0, Register::Exact)
    }

    /// Looks a key up between bursts.
    fn read(&self, _key: u32) -> Option<u64> {
        None
    }

    /// Checks its invariants between bursts, when `present` of its keys were found.
    fn audit(&self, present: usize);

    /// Ends the round. Afterwards no counted key or value may be alive.
    fn close(self: Box<Self>) {}
}

/// Builds a subject, choosing its sizes and options at random.
pub type Build = dyn Fn(&Arc<Round>, &mut Rng) -> Box<dyn Subject> + Send + Sync;

/// What the threads of a round, and the watchdog, share.
#[derive(Debug)]
pub struct Round {
    clock: AtomicU64,
    values: AtomicU64,
    /// The keys and values that exist.
    pub(super) alive: AtomicIsize,
    /// The call that each thread is in.
    calls: Vec<Mutex<Option<&'static str>>>,
    failure: OnceLock<String>,
    patience: Duration,
}

/// What some rounds have covered.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub rounds: u64,
    pub calls: u64,
    /// The events that say whether their key was present, and those of them that found it so.
    pub looked: u64,
    pub found: u64,
    pub histories: u64,
    pub undecided: u64,
}

impl Round {
    pub fn threads(&self) -> usize {
        self.calls.len()
    }

    /// A value that nobody else writes. It is never 0.
    pub fn fresh(&self) -> u64 {
        self.values.fetch_add(1, Relaxed) + 1
    }

    /// Fails the round, unless it has failed already.
    pub fn fail(&self, why: String) {
        let _ = self.failure.set(why);
    }

    /// Polls until `done`, for work that other threads finish in their own time. If that takes half
    /// the watchdog's patience, fails the round with `why`.
    pub fn wait_until(&self, why: &str, done: impl Fn() -> bool) {
        let start = Instant::now();
        while !done() {
            if start.elapsed() > self.patience / 2 {
                return self.fail(why.into());
            }
            thread::yield_now();
        }
    }

    fn tick(&self) -> u64 {
        self.clock.fetch_add(1, SeqCst)
    }

    /// Runs a round, and adds it to `tally`. It fails if no call starts or ends for `patience`; the
    /// threads that hang are then left behind.
    pub fn run(
        build: &Arc<Build>,
        seed: u64,
        threads: usize,
        patience: Duration,
        tally: &mut Tally,
    ) -> Result<(), String> {
        let round = Arc::new(Self {
            // Ticks 0 and 1 are for the values that a burst starts with.
            clock: AtomicU64::new(2),
            values: AtomicU64::new(0),
            alive: AtomicIsize::new(0),
            calls: (0..threads).map(|_| Mutex::new(None)).collect(),
            failure: OnceLock::new(),
            patience,
        });
        let (finish, finished) = mpsc::channel();
        let (theirs, build, mut sum) = (Arc::clone(&round), Arc::clone(build), *tally);
        let leader = thread::Builder::new().spawn(move || {
            theirs.lead(&*build, &mut Rng::with_seed(seed), &mut sum);
            let _ = finish.send(sum);
        });
        let leader = leader.map_err(|error| format!("cannot start a thread: {error}"))?;

        let mut last = round.clock.load(Relaxed);
        loop {
            match finished.recv_timeout(patience) {
                Ok(sum) => *tally = sum,
                Err(mpsc::RecvTimeoutError::Disconnected) => {}
                Err(mpsc::RecvTimeoutError::Timeout) => {
                    if std::mem::replace(&mut last, round.clock.load(Relaxed)) != last {
                        continue;
                    }
                    round.fail(round.describe_hang());
                    break;
                }
            }
            round.join(leader.join());
            break;
        }
        round.failure.get().cloned().map_or(Ok(()), Err)
    }

    fn describe_hang(&self) -> String {
        let patience = self.patience;
        let mut text = format!("a hang: no call started or ended for {patience:?}");
        for (thread, call) in self.calls.iter().enumerate() {
            if let Some(call) = *probe::lock(call) {
                let _ = write!(text, "\n  thread {thread} is in {call}");
            }
        }
        text
    }

    fn join<T>(&self, joined: thread::Result<T>) -> Option<T> {
        let report = |panic: Box<dyn std::any::Any + Send>| {
            let text = panic
                .downcast_ref::<String>()
                .map(String::as_str)
                .or(panic.downcast_ref().copied());
            self.fail(format!("a panic: {}", text.unwrap_or("with no message")));
        };
        joined.map_err(report).ok()
    }

    fn lead(self: &Arc<Self>, build: &Build, rng: &mut Rng, tally: &mut Tally) {
        let subject = build(self, rng);
        let mut contents = vec![None; subject.keys().0 as usize];
        for _ in 0..rng.u32(1..=12) {
            let workers = self.burst(&*subject, rng);
            tally.calls += workers.iter().map(|worker| worker.calls).sum::<u64>();
            self.judge(&*subject, workers, &mut contents, tally);
            subject.audit(contents.iter().flatten().count());
            if self.failure.get().is_some() {
                return;
            }
        }
        subject.close();
        let alive = self.alive.load(Relaxed);
        expect!(
            self,
            alive <= 0,
            "a leak: {alive} keys and values were never dropped"
        );
        expect!(
            self,
            alive >= 0,
            "{} keys and values were dropped twice",
            -alive
        );
        tally.rounds += 1;
    }

    /// Lets every thread make some calls. Some bursts are very short, since a lost wake-up shows only
    /// if no later call makes up for it.
    fn burst(&self, subject: &dyn Subject, rng: &mut Rng) -> Vec<Worker<'_>> {
        let steps = [1, 3, 20, 150, 600][rng.usize(..5)];
        let reads = [10, 50, 80, 99][rng.usize(..4)];
        let pauses = [10, 60, 500][rng.usize(..3)];
        let keys = subject.keys().0;
        let hot = rng.u32(1..=keys.max(1)).min(self.threads() as u32);
        let absent = AtomicUsize::new(self.threads());
        thread::scope(|scope| {
            let mut start = |thread| {
                let mut worker = Worker {
                    round: self,
                    thread,
                    rng: rng.fork(),
                    keys,
                    hot,
                    reads,
                    calls: 0,
                    events: Vec::new(),
                };
                let absent = &absent;
                let work = move || {
                    probe::pause_once_in(pauses, worker.rng.u64(..));
                    absent.fetch_sub(1, Relaxed);
                    while absent.load(Relaxed) > 0 && self.failure.get().is_none() {
                        thread::yield_now();
                    }
                    for _ in (0..steps).take_while(|_| self.failure.get().is_none()) {
                        subject.step(&mut worker);
                    }
                    worker
                };
                let spawned = thread::Builder::new().spawn_scoped(scope, work);
                spawned
                    .map_err(|error| self.fail(format!("cannot start a thread: {error}")))
                    .ok()
            };
            let threads: Vec<_> = (0..self.threads()).map_while(&mut start).collect();
            threads
                .into_iter()
                .filter_map(|thread| self.join(thread.join()))
                .collect()
        })
    }

    /// Checks each key's history, from its content before the burst to its content now.
    fn judge(
        &self,
        subject: &dyn Subject,
        workers: Vec<Worker>,
        contents: &mut [Option<u64>],
        tally: &mut Tally,
    ) {
        let mut histories = vec![Vec::new(); contents.len()];
        for (key, event) in workers.into_iter().flat_map(|worker| worker.events) {
            tally.looked += u64::from(event.step.0 != Saw::Unknown);
            tally.found += u64::from(matches!(event.step.0, Saw::Present | Saw::Value(_)));
            histories[key as usize].push(event);
        }
        let (register, thread) = (subject.keys().1, self.threads());
        for (key, (mut history, content)) in histories.into_iter().zip(contents).enumerate() {
            if self.failure.get().is_some() {
                return;
            }
            let before = content.map(|value| Step::write(Saw::Unknown, value));
            history.extend(before.map(|step| Event {
                thread,
                call: "earlier calls",
                start: 0,
                end: 1,
                step,
            }));
            *content = subject.read(key as u32);
            let (start, end, step) = (self.tick(), self.tick(), Step::read(*content));
            history.push(Event {
                thread,
                call: "the last lookup",
                start,
                end,
                step,
            });

            tally.histories += 1;
            match register.check(&history) {
                Verdict::Linearizable => {}
                Verdict::Undecided => tally.undecided += 1,
                Verdict::Violated(tick) => {
                    let short = register.shorten(&history, tick);
                    let mut text = format!(
                        "key {key} is not linearizable: no order explains these of its {} calls",
                        history.len()
                    );
                    short
                        .iter()
                        .for_each(|event| _ = write!(text, "\n  {event}"));
                    self.fail(text);
                }
            }
        }
    }
}

/// One thread's share of a burst.
#[derive(Debug)]
pub struct Worker<'a> {
    pub round: &'a Round,
    pub thread: usize,
    pub rng: Rng,
    keys: u32,
    /// Half the calls go to the first `hot` keys.
    hot: u32,
    /// The percentage of calls that should only read.
    reads: u32,
    calls: u64,
    events: Vec<(u32, Event)>,
}

impl Worker<'_> {
    /// Chooses the key of the next call.
    pub fn key(&mut self) -> u32 {
        let keys = if self.rng.bool() { self.hot } else { self.keys };
        self.rng.u32(..keys)
    }

    /// Chooses the next call: `Read` of a number below 100, or `Write` of one.
    pub fn choose(&mut self) -> Choice {
        let number = self.rng.u32(..100);
        if self.rng.u32(..100) < self.reads {
            Choice::Read(number)
        } else {
            Choice::Write(number)
        }
    }

    /// Makes a call on one key, and records it.
    pub fn call(&mut self, name: &'static str, key: u32, call: impl FnOnce() -> Step) {
        let start = self.mark(Some(name));
        let step = call();
        self.record(name, start, &mut std::iter::once((key, step)));
    }

    /// Makes a call that leaves every key's value as it is.
    pub fn call_aside(&mut self, name: &'static str, call: impl FnOnce()) {
        self.call_on_many(name, || {
            call();
            []
        });
    }

    /// Makes a call that removes every value written before it.
    pub fn clear(&mut self, call: impl FnOnce()) {
        let keys = self.keys;
        self.call_on_many("clear", || {
            call();
            (0..keys).map(|key| (key, Step(Saw::Unknown, Left::Swept)))
        });
    }

    /// Makes a call that takes one atomic step on each of several keys, and records it.
    pub fn call_on_many<I>(&mut self, name: &'static str, call: impl FnOnce() -> I)
    where
        I: IntoIterator<Item = (u32, Step)>,
    {
        let start = self.mark(Some(name));
        let steps = call();
        self.record(name, start, &mut steps.into_iter());
    }

    /// Ends a call. Hundreds of callers share this one copy, which keeps the build short.
    #[inline(never)]
    fn record(
        &mut self,
        name: &'static str,
        start: u64,
        steps: &mut dyn Iterator<Item = (u32, Step)>,
    ) {
        let end = self.mark(None);
        self.calls += 1;
        let thread = self.thread;
        self.events.extend(steps.map(|(key, step)| {
            (
                key,
                Event {
                    thread,
                    call: name,
                    start,
                    end,
                    step,
                },
            )
        }));
    }

    #[inline(never)]
    fn mark(&self, call: Option<&'static str>) -> u64 {
        *probe::lock(&self.round.calls[self.thread]) = call;
        self.round.tick()
    }
}

/// The kind of a call, and a number from 0 to 99 to choose among calls of that kind by.
#[derive(Clone, Copy, Debug)]
pub enum Choice {
    Read(u32),
    Write(u32),
}
