//! What the calls on one key saw and did, and whether some order of them explains that.
//!
//! The sequential model is a register that is empty or holds a value, and no value is written
//! twice. A register that *forgets* may also become empty at any moment. So a cache may miss when it
//! likes, but a value that was replaced, removed or missed must never be seen again.
//!
//! The check follows the starts and ends of the calls in time, and keeps every state that the calls
//! so far allow. A call is placed as late as possible: when it ends, or when a call that ends needs
//! it. The work is linear in the history, and exponential only in the calls that overlap.

use std::collections::HashSet;
use std::fmt;

/// The most calls on one key that may overlap.
pub const MAX_OVERLAP: usize = u128::BITS as usize;

/// The most states that the check keeps before it gives a history up.
const MAX_STATES: usize = 200_000;

/// What a call found under its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Saw {
    /// The call does not say.
    Unknown,
    Absent,
    /// Some value.
    Present,
    Value(u64),
}

/// What a call left under its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Left {
    Same,
    Absent,
    Value(u64),
    /// Absent, but a value written during the call may stay. This is what `clear` promises.
    Swept,
    /// This, or the same as before: a change that failed, but may have been applied.
    Perhaps(Option<u64>),
}

/// What a call saw and left, in one atomic step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step(pub Saw, pub Left);

impl Step {
    /// A call that tells nothing and changes nothing.
    pub const NONE: Self = Self(Saw::Unknown, Left::Same);

    pub fn read(found: impl Into<Saw>) -> Self {
        Self(found.into(), Left::Same)
    }

    pub fn write(found: impl Into<Saw>, value: u64) -> Self {
        Self(found.into(), Left::Value(value))
    }

    pub fn remove(found: impl Into<Saw>) -> Self {
        Self(found.into(), Left::Absent)
    }

    /// A write that takes place only if the key is present.
    pub fn update(found: Option<u64>, value: u64) -> Self {
        found.map_or(Self::read(None), |old| Self::write(Some(old), value))
    }

    /// A write that takes place only if the key is absent. `found` is the value that it has after.
    pub fn fill(found: u64, value: u64) -> Self {
        if found == value {
            Self::write(None, value)
        } else {
            Self::read(Some(found))
        }
    }

    /// The removal of the value `found`, if `removed`.
    pub fn remove_if(found: Option<u64>, removed: bool) -> Self {
        if removed {
            Self::remove(found)
        } else {
            Self::read(found)
        }
    }
}

impl From<Option<u64>> for Saw {
    fn from(found: Option<u64>) -> Self {
        found.map_or(Self::Absent, Self::Value)
    }
}

impl From<bool> for Saw {
    fn from(present: bool) -> Self {
        if present { Self::Present } else { Self::Absent }
    }
}

/// One call on one key. Its times are ticks of a counter that all threads share.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event {
    pub thread: usize,
    pub call: &'static str,
    pub start: u64,
    pub end: u64,
    pub step: Step,
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            thread,
            call,
            start,
            end,
            step,
        } = self;
        write!(f, "ticks {start}..{end}, thread {thread}: {call}")?;
        match step.0 {
            Saw::Unknown => {}
            Saw::Absent => write!(f, ", found nothing")?,
            Saw::Present => write!(f, ", found a value")?,
            Saw::Value(value) => write!(f, ", found {value}")?,
        }
        match step.1 {
            Left::Same | Left::Swept => Ok(()),
            Left::Absent => write!(f, ", left nothing"),
            Left::Perhaps(None) => write!(f, ", failed, and may have left nothing"),
            Left::Perhaps(Some(value)) => write!(f, ", failed, and may have left {value}"),
            Left::Value(value) => write!(f, ", left {value}"),
        }
    }
}

/// The sequential model.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Register {
    Exact,
    Forgets,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Linearizable,
    /// No order explains the calls that had started by this tick.
    Violated(u64),
    /// Too many calls overlap.
    Undecided,
}

/// The register's value, with the tick at which the call that wrote it ended.
type Content = Option<(u64, u64)>;

/// A way that things may stand: the content, and which of the calls in progress have taken effect.
type State = (Content, u128);

impl Register {
    /// The contents that `event` may leave if it takes effect on `content`.
    fn apply(self, event: &Event, content: Content) -> [Option<Content>; 2] {
        let content = match (event.step.0, content) {
            (Saw::Unknown, _) | (Saw::Absent, None) | (Saw::Present, Some(_)) => content,
            (Saw::Value(seen), Some((value, _))) if seen == value => content,
            (Saw::Absent, Some(_)) if self == Self::Forgets => None,
            _ => return [None, None],
        };
        match event.step.1 {
            Left::Same => [Some(content), None],
            Left::Value(value) => [Some(Some((value, event.end))), None],
            Left::Swept if content.is_some_and(|(_, written)| written > event.start) => {
                [Some(None), Some(content)]
            }
            Left::Absent | Left::Swept => [Some(None), None],
            Left::Perhaps(value) => [Some(content), Some(value.map(|value| (value, event.end)))],
        }
    }

    /// Checks the history of a key that starts empty. No tick may be both a start and an end.
    pub fn check(self, events: &[Event]) -> Verdict {
        let edges = events
            .iter()
            .enumerate()
            .flat_map(|(index, event)| [(event.start, index), (event.end, index)]);
        let mut edges: Vec<_> = edges.collect();
        edges.sort_unstable();

        // The calls in progress, each at the place of its bit in a `State`.
        let mut open: Vec<Option<usize>> = Vec::new();
        let mut states: Vec<State> = vec![(None, 0)];
        let mut seen = HashSet::with_hasher(xhash::DefaultHashBuilder::new());
        for (tick, index) in edges {
            let Some(ending) = open.iter().position(|&call| call == Some(index)) else {
                match open.iter().position(Option::is_none) {
                    Some(place) => open[place] = Some(index),
                    None if open.len() == MAX_OVERLAP => return Verdict::Undecided,
                    None => open.push(Some(index)),
                }
                continue;
            };
            let mut unfinished = std::mem::take(&mut states);
            seen.clear();
            while let Some((content, mut done)) = unfinished.pop() {
                let calls = open
                    .iter()
                    .enumerate()
                    .filter_map(|(place, call)| Some((1u128 << place, &events[(*call)?])));
                // A read that fits now rules nothing out by being placed now.
                for (bit, event) in calls.clone() {
                    if event.step.1 == Left::Same && self.apply(event, content)[0] == Some(content)
                    {
                        done |= bit;
                    }
                }
                if !seen.insert((content, done)) {
                    continue;
                }
                if done & 1 << ending != 0 {
                    states.push((content, done & !(1 << ending)));
                    continue;
                }
                for (bit, event) in calls.filter(|(bit, _)| done & bit == 0) {
                    let next = self.apply(event, content).into_iter().flatten();
                    unfinished.extend(next.map(|content| (content, done | bit)));
                }
                if seen.len() > MAX_STATES {
                    return Verdict::Undecided;
                }
            }
            if states.is_empty() {
                return Verdict::Violated(tick);
            }
            open[ending] = None;
        }
        Verdict::Linearizable
    }

    /// Cuts a history that is violated at `tick` down to a few calls that show the violation.
    ///
    /// Leaving out just any call could invent a violation: a read of a value that nobody wrote, say.
    /// So it first ignores as many results as it can, and then leaves out only calls that cannot be
    /// the source of a result that still counts.
    pub fn shorten(self, events: &[Event], tick: u64) -> Vec<Event> {
        let mut kept: Vec<_> = events
            .iter()
            .filter(|event| event.start < tick)
            .copied()
            .collect();
        kept.sort_by_key(|event| event.start);
        self.simplify(&mut kept, |event| {
            Some(Event {
                step: Step(Saw::Unknown, event.step.1),
                ..event
            })
        });

        let witnesses: Vec<_> = kept
            .iter()
            .filter(|event| event.step.0 != Saw::Unknown)
            .copied()
            .collect();
        let needed = |event: &Event| {
            witnesses
                .iter()
                .any(|witness| witness == event || self.may_explain(event, witness, events))
        };
        let needed: HashSet<_> = events
            .iter()
            .filter(|event| needed(event))
            .map(|event| event.start)
            .collect();
        self.simplify(&mut kept, |event| {
            needed.contains(&event.start).then_some(event)
        });
        kept
    }

    /// Applies `simpler` to as many events as it can while the history stays violated.
    fn simplify(self, events: &mut Vec<Event>, simpler: impl Fn(Event) -> Option<Event>) {
        let mut run = events.len().next_power_of_two();
        while run > 0 {
            for first in (0..events.len()).step_by(run).rev() {
                let range = first..events.len().min(first + run);
                let mut trial = events.clone();
                trial.splice(
                    range.clone(),
                    events[range].iter().copied().filter_map(&simpler),
                );
                if trial != *events && matches!(self.check(&trial), Verdict::Violated(_)) {
                    *events = trial;
                }
            }
            run /= 2;
        }
    }

    /// Whether `witness` may have seen what `source` left.
    fn may_explain(self, source: &Event, witness: &Event, all: &[Event]) -> bool {
        let hides = |other: &Event| {
            matches!(other.step.1, Left::Absent | Left::Value(_))
                && source.end < other.start
                && other.end < witness.start
        };
        let is_latest = || source.start < witness.end && !all.iter().any(hides);
        match (witness.step.0, source.step.1) {
            (Saw::Value(seen), Left::Value(value) | Left::Perhaps(Some(value))) => seen == value,
            (Saw::Present, Left::Value(_) | Left::Perhaps(Some(_))) => is_latest(),
            (Saw::Absent, Left::Absent | Left::Swept | Left::Perhaps(None)) => {
                self == Self::Exact && is_latest()
            }
            _ => false,
        }
    }
}
