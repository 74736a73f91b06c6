//! The checker must fail: on histories that are wrong, and on maps that are broken on purpose.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fastrand::Rng;

use super::history::Register::{Exact, Forgets};
use super::history::{Event, Left, Register, Saw, Step, Verdict};
use super::probe::{Keys, Value, id, lock};
use super::round::{Choice, Round, Subject, Tally, Worker};
use super::targets::{self, Target};

fn history(calls: &[(u64, u64, Step)]) -> Vec<Event> {
    let event = |(thread, &(start, end, step))| Event {
        thread,
        call: "call",
        start,
        end,
        step,
    };
    calls.iter().enumerate().map(event).collect()
}

fn passes(register: Register, calls: &[(u64, u64, Step)]) -> bool {
    register.check(&history(calls)) == Verdict::Linearizable
}

fn put(value: u64) -> Step {
    Step::write(Saw::Unknown, value)
}

fn got(value: impl Into<Option<u64>>) -> Step {
    Step::read(value.into())
}

#[test]
fn a_read_beside_a_write_sees_either_value_but_never_goes_back() {
    let reads = |first, second| {
        passes(
            Exact,
            &[
                (0, 1, put(1)),
                (2, 9, put(2)),
                (3, 4, got(first)),
                (5, 6, got(second)),
            ],
        )
    };
    assert!(reads(1, 1) && reads(1, 2) && reads(2, 2));
    assert!(!reads(2, 1));
}

#[test]
fn a_cache_may_forget_but_the_value_never_comes_back() {
    let forgotten = [(0, 1, put(1)), (2, 3, got(None)), (4, 5, got(1))];
    assert!(passes(Forgets, &forgotten[..2]));
    assert!(!passes(Exact, &forgotten[..2]));
    assert!(!passes(Forgets, &forgotten));
}

#[test]
fn clear_spares_only_a_value_written_during_it() {
    let clear = Step(Saw::Unknown, Left::Swept);
    for found in [None, Some(2)] {
        let calls = [
            (0, 1, put(1)),
            (2, 5, clear),
            (3, 4, Step::write(Some(1), 2)),
            (6, 7, got(found)),
        ];
        assert!(passes(Exact, &calls));
    }
    assert!(!passes(
        Forgets,
        &[(0, 1, put(1)), (2, 5, clear), (6, 7, got(1))]
    ));
}

#[test]
fn a_failed_write_counts_or_does_not_but_for_good() {
    let failed = Step(Saw::Unknown, Left::Perhaps(Some(2)));
    let reads = |first, second| {
        passes(
            Exact,
            &[
                (0, 1, put(1)),
                (2, 3, failed),
                (4, 5, got(first)),
                (6, 7, got(second)),
            ],
        )
    };
    assert!(reads(1, 1) && reads(2, 2));
    assert!(!reads(1, 2) && !reads(2, 1));
}

#[test]
fn too_much_overlap_is_undecided_and_not_a_pass() {
    let calls: Vec<_> = (0..40).map(|call| (call, 100 + call, put(call))).collect();
    assert_eq!(Exact.check(&history(&calls)), Verdict::Undecided);
}

/// Tries every order of `events`.
fn some_order_fits(register: Register, events: &[Event], content: Option<u64>) -> bool {
    let goes_first = |at: usize| {
        let mut rest = events.to_vec();
        let Event {
            start,
            step: Step(saw, left),
            ..
        } = rest.remove(at);
        let fits = |content: Option<u64>| {
            let after = match left {
                Left::Same => content,
                Left::Value(value) => Some(value),
                Left::Absent => None,
                Left::Swept | Left::Perhaps(_) => unreachable!("the random histories have neither"),
            };
            [Saw::Unknown, content.into(), content.is_some().into()].contains(&saw)
                && some_order_fits(register, &rest, after)
        };
        rest.iter().all(|other| other.end > start)
            && (fits(content) || register == Forgets && fits(None))
    };
    events.is_empty() || (0..events.len()).any(goes_first)
}

#[test]
fn random_histories_get_the_verdict_of_an_exhaustive_search() {
    let mut rng = Rng::with_seed(1);
    let mut verdicts = [0; 2];
    for _ in 0..3000 {
        let mut ticks: Vec<_> = (0..12).collect();
        rng.shuffle(&mut ticks);
        let call = |(value, ticks): (u64, &[u64])| {
            let saw = [
                Saw::Unknown,
                Saw::Unknown,
                Saw::Absent,
                Saw::Present,
                Saw::Value(rng.u64(..3)),
            ][rng.usize(..5)];
            let left = [
                Left::Value(value),
                Left::Value(value),
                Left::Same,
                Left::Absent,
            ][rng.usize(..4)];
            (
                ticks[0].min(ticks[1]),
                ticks[0].max(ticks[1]),
                Step(saw, left),
            )
        };
        let events = history(&(0..).zip(ticks.chunks(2)).map(call).collect::<Vec<_>>());
        for register in [Exact, Forgets] {
            let (verdict, fits) = (
                register.check(&events),
                some_order_fits(register, &events, None),
            );
            assert_eq!(
                verdict == Verdict::Linearizable,
                fits,
                "{register:?} {events:#?}"
            );
            verdicts[usize::from(fits)] += 1;
            if let Verdict::Violated(tick) = verdict {
                assert!(!some_order_fits(
                    register,
                    &register.shorten(&events, tick),
                    None
                ));
            }
        }
    }
    assert!(verdicts.iter().all(|&count| count > 1000), "{verdicts:?}");
}

#[test]
fn a_stale_read_is_cut_down_to_its_write_a_later_one_and_itself() {
    let turn = |n: u64| {
        [
            (4 * n, 4 * n + 1, put(n)),
            (4 * n + 2, 4 * n + 3, got(if n == 150 { 149 } else { n })),
        ]
    };
    let events = history(&(0..200).flat_map(turn).collect::<Vec<_>>());
    assert_eq!(Exact.check(&events), Verdict::Violated(603));
    let steps: Vec<_> = Exact
        .shorten(&events, 603)
        .iter()
        .map(|event| event.step)
        .collect();
    assert_eq!(steps, [put(149), put(150), got(149)]);
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Flaw {
    None,
    LosesWrites,
    ReadsAnOldCopy,
    RemoveKeeps,
    UpdateInTwoSteps,
    ReadsAnotherKey,
    Leaks,
    Miscounts,
    Panics,
    Hangs,
}

struct Broken {
    flaw: Flaw,
    map: Mutex<HashMap<u32, Value>>,
    replaced: Mutex<HashMap<u32, u64>>,
    keys: Keys,
    register: Register,
}

impl Broken {
    fn insert(&self, key: u32, new: u64) {
        if self.flaw == Flaw::LosesWrites && new.is_multiple_of(50) {
            return;
        }
        let old = lock(&self.map).insert(key, self.keys.value(new));
        lock(&self.replaced).extend(old.as_ref().map(|old| (key, old.id())));
        if self.flaw == Flaw::Leaks {
            // As a forgotten value would, but with nothing for a leak detector to find.
            self.keys
                .round
                .alive
                .fetch_add(1, std::sync::atomic::Ordering::Relaxed);
        }
    }

    fn update(&self, key: u32, new: u64) -> Option<u64> {
        let early = (self.flaw == Flaw::UpdateInTwoSteps).then(|| {
            let early = self.read(key);
            std::thread::sleep(Duration::from_micros(50));
            early
        });
        let old = lock(&self.map).get_mut(&key).map(|old| old.replace(new));
        old.and(early.flatten().or(old))
    }
}

impl Subject for Broken {
    fn keys(&self) -> (u32, Register) {
        (self.keys.count, self.register)
    }

    fn step(&self, worker: &mut Worker) {
        let (k, new) = (worker.key(), worker.round.fresh());
        match worker.choose() {
            Choice::Read(dice) => worker.call("get", k, || match self.flaw {
                Flaw::ReadsAnOldCopy if dice == 0 => {
                    Step::read(lock(&self.replaced).get(&k).copied())
                }
                Flaw::ReadsAnotherKey if dice == 0 => Step::read(self.read(k ^ 1)),
                Flaw::Panics => panic!("a broken map"),
                Flaw::Hangs => loop {
                    std::thread::park();
                },
                _ => Step::read(self.read(k)),
            }),
            Choice::Write(..40) => worker.call("insert", k, || {
                self.insert(k, new);
                put(new)
            }),
            Choice::Write(..80) => {
                worker.call("update", k, || Step::update(self.update(k, new), new))
            }
            Choice::Write(80) if self.flaw == Flaw::RemoveKeeps => {
                worker.call("remove", k, || Step::remove(self.read(k)))
            }
            Choice::Write(_) => {
                worker.call("remove", k, || Step::remove(id(lock(&self.map).remove(&k))))
            }
        }
    }

    fn read(&self, key: u32) -> Option<u64> {
        lock(&self.map).get(&key).map(Value::id)
    }

    fn audit(&self, present: usize) {
        let len = lock(&self.map).len() + usize::from(self.flaw == Flaw::Miscounts);
        expect!(self.keys.round, len == present, "len is wrong");
    }
}

fn check(target: &Target, rounds: u64, patience: Duration) -> Result<Tally, String> {
    let mut tally = Tally::default();
    (0..rounds).try_for_each(|seed| Round::run(&target.build, seed, 4, patience, &mut tally))?;
    Ok(tally)
}

const LONG: Duration = Duration::from_secs(300);

fn broken(flaw: Flaw, register: Register) -> Target {
    Target::new("broken", move |round: &Arc<Round>, rng: &mut Rng| Broken {
        flaw,
        map: Mutex::default(),
        replaced: Mutex::default(),
        keys: Keys::new(round, rng),
        register,
    })
}

#[test]
fn a_sound_map_passes() {
    let tally = check(&broken(Flaw::None, Exact), 3, LONG).unwrap();
    assert!(
        tally.rounds == 3 && tally.found > 0 && tally.undecided == 0,
        "{tally:?}"
    );
}

#[test]
fn each_broken_map_fails_with_its_cause() {
    for (flaw, register, cause) in [
        (Flaw::LosesWrites, Exact, "not linearizable"),
        (Flaw::LosesWrites, Forgets, "not linearizable"),
        (Flaw::ReadsAnOldCopy, Forgets, "not linearizable"),
        (Flaw::RemoveKeeps, Forgets, "not linearizable"),
        (Flaw::UpdateInTwoSteps, Forgets, "not linearizable"),
        (Flaw::ReadsAnotherKey, Forgets, "not linearizable"),
        (Flaw::Leaks, Exact, "a leak"),
        (Flaw::Miscounts, Exact, "len is wrong"),
        (Flaw::Panics, Exact, "a panic: a broken map"),
    ] {
        let why = check(&broken(flaw, register), 500, LONG).expect_err(cause);
        assert!(
            why.contains(cause) && why.lines().count() < 30,
            "{flaw:?}: {why}"
        );
    }
}

#[test]
fn the_watchdog_turns_a_hang_into_a_failure() {
    let why = check(&broken(Flaw::Hangs, Exact), 500, Duration::from_millis(300)).unwrap_err();
    assert!(why.starts_with("a hang"), "{why}");
}

#[test]
fn every_target_passes_a_round() {
    for target in targets::all() {
        let tally = check(&target, 1, LONG).unwrap_or_else(|why| panic!("{}: {why}", target.name));
        assert!(tally.calls > 0, "{}", target.name);
    }
}
