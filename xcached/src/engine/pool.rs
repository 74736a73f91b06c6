//! The free frames, the tasks that wait for them, and the sweep that gets them back.
//!
//! A claim is all or nothing, a waiter pins nothing, and no newcomer claims ahead of a waiter. When
//! the first waiter finds too few frames, one sweep visits the objects that have some:
//!
//! | phase | a visit | next |
//! |---|---|---|
//! | gentle | frees cold clean buckets, cools the rest, flushes dirty ones | forced, after enough laps to cool any bucket |
//! | forced | frees every unpinned clean bucket, flushes dirty ones | spent, after one lap |
//! | spent | none: what is left is pinned, being written, or cannot be written | calm, when nobody waits |
//!
//! In the last two the pool is *under pressure*, and every object ends each of its jobs with a forced
//! visit of its own. No frame is overlooked: an object learns of the pressure through its queue, if
//! it was listed when the forced lap began, and otherwise through the lock when it lists itself.

use std::sync::Arc;

use xsync::Mutex;
use xsync::atomic::{AtomicBool, Ordering::Relaxed};
use xwaitq::{Outcome, WaitQueue};

use super::roster::{Place, Roster};
use super::{Engine, Handle, Name, agenda};
use crate::Error;
use crate::arena::Frame;
use crate::machine::{Failure, FrameSource, HOT, Task};

pub(super) struct Pool {
    state: Mutex<State>,
    /// Whether the phase is forced or spent. Written under the lock.
    pressure: AtomicBool,
    waiters: WaitQueue<(), Waiter>,
}

struct State {
    free: Vec<Frame>,
    /// The objects that have frames.
    residents: Roster<Name>,
    /// The most that a waiter has failed to claim. Whoever clears it signals the waiters.
    wanted: usize,
    /// The unwritten buckets of objects whose last flush failed, and the latest such failure.
    stuck: usize,
    failure: Option<Failure>,
    phase: Phase,
    /// The place from which the gentle phase goes on.
    hand: u64,
    /// A visit is under way, and will be followed by a look for the next.
    sweeping: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Calm,
    Gentle { visits: usize },
    Forced { next: u64, end: u64 },
    Spent,
}

pub(super) struct Waiter {
    pub(super) object: Handle,
    pub(super) task: Box<Task>,
    pub(super) frames: usize,
}

impl Pool {
    pub(super) fn new(free: Vec<Frame>) -> Self {
        let state = State {
            free,
            residents: Roster::new(),
            wanted: 0,
            stuck: 0,
            failure: None,
            phase: Phase::Calm,
            hand: 0,
            sweeping: false,
        };
        Self {
            state: Mutex::new(state),
            pressure: AtomicBool::new(false),
            waiters: WaitQueue::new(()),
        }
    }

    pub(super) fn is_under_pressure(&self) -> bool {
        self.pressure.load(Relaxed)
    }

    pub(super) fn set_resident(&self, place: &mut Place, resident: bool, name: &Name) {
        if place.is_some() != resident {
            self.state
                .lock()
                .residents
                .set(place, resident, || name.clone());
        }
    }

    pub(super) fn residents(&self) -> Vec<Name> {
        self.state.lock().residents.to_vec()
    }

    fn enter(&self, state: &mut State, phase: Phase) {
        let pressing = |phase| matches!(phase, Phase::Forced { .. } | Phase::Spent);
        if pressing(phase) != pressing(state.phase) {
            self.pressure.store(pressing(phase), Relaxed);
        }
        state.phase = phase;
    }

    /// Takes `count` frames if they are there. `last` is whether nobody else is waiting.
    fn take(&self, state: &mut State, count: usize, last: bool) -> Option<Vec<Frame>> {
        let keep = state.free.len().checked_sub(count)?;
        if last && state.wanted == 0 {
            self.enter(state, Phase::Calm);
        }
        Some(state.free.split_off(keep))
    }

    /// The next object for the sweep to visit, and whether by force. `None` ends the sweep.
    fn next_visit(&self) -> Option<(Name, bool)> {
        let state = &mut *self.state.lock();
        while state.wanted > 0 {
            let members = &state.residents.members;
            match state.phase {
                Phase::Gentle { visits } => {
                    let next = members
                        .range(state.hand..)
                        .next()
                        .or(members.first_key_value());
                    if let Some((place, name)) = next.filter(|_| visits > 0) {
                        state.hand = place + 1;
                        state.phase = Phase::Gentle { visits: visits - 1 };
                        return Some((name.clone(), false));
                    }
                    let end = state.residents.next;
                    self.enter(state, Phase::Forced { next: 0, end });
                }
                Phase::Forced { next, end } => {
                    if let Some((place, name)) = members.range(next..end).next() {
                        state.phase = Phase::Forced {
                            next: place + 1,
                            end,
                        };
                        return Some((name.clone(), true));
                    }
                    state.phase = Phase::Spent;
                }
                Phase::Calm | Phase::Spent => break,
            }
        }
        state.sweeping = false;
        None
    }
}

impl FrameSource for Pool {
    fn claim(&self, count: usize) -> Option<Vec<Frame>> {
        if !self.waiters.is_empty() {
            return None;
        }
        self.take(&mut self.state.lock(), count, true)
    }
}

impl Engine {
    /// Gives frames back to the pool.
    pub(super) fn free_frames(self: &Arc<Self>, frames: &mut Vec<Frame>) {
        if frames.is_empty() {
            return;
        }
        let mut state = self.pool.state.lock();
        state.free.append(frames);
        if state.wanted == 0 {
            return;
        }
        if state.free.len() >= state.wanted {
            state.wanted = 0;
        }
        drop(state);
        self.later(Self::wake_frame_waiters);
    }

    /// Notes that an object has `now` buckets that cannot be written, where it had `before`.
    pub(super) fn set_stuck(
        self: &Arc<Self>,
        before: usize,
        now: usize,
        failure: Option<&Failure>,
    ) {
        let mut state = self.pool.state.lock();
        state.stuck = state.stuck - before + now;
        state.failure = failure.cloned().or(state.failure.take());
        drop(state);
        self.later(Self::wake_frame_waiters);
    }

    /// The error for a request whose room is held by objects that cannot be flushed.
    pub(super) fn full(&self) -> Error {
        let failure = self.pool.state.lock().failure.clone();
        Error::Full(failure.expect("a failure is noted before its object counts as failed"))
    }

    pub(super) fn wait_for_frames(self: &Arc<Self>, waiter: Waiter) {
        self.pool
            .waiters
            .submit_with(waiter, |(), waiter| self.grant(waiter));
    }

    fn wake_frame_waiters(self: &Arc<Self>) {
        self.pool
            .waiters
            .signal_with(|(), waiter| self.grant(waiter));
    }

    /// Sends a waiter back to its object with its frames, fails it, or starts the sweep for it.
    fn grant(self: &Arc<Self>, mut waiter: Waiter) -> Outcome<Waiter> {
        let pool = &self.pool;
        let mut state = pool.state.lock();
        if let Some(frames) = pool.take(&mut state, waiter.frames, pool.waiters.len() <= 1) {
            drop(state);
            waiter.task.grant = frames;
            self.later(|engine| engine.submit_task(&{ waiter.object }, waiter.task));
            return Outcome::Done;
        }
        if waiter.frames > self.config.buckets.saturating_sub(state.stuck) {
            state.wanted = 0;
            pool.enter(&mut state, Phase::Calm);
            drop(state);
            self.later(Self::wake_frame_waiters);
            self.fail(*waiter.task, self.full());
            return Outcome::Done;
        }
        state.wanted = state.wanted.max(waiter.frames);
        if matches!(state.phase, Phase::Calm) {
            let visits = state.residents.members.len() * usize::from(HOT + 1);
            state.phase = Phase::Gentle { visits };
        }
        let start = !state.sweeping && state.phase != Phase::Spent;
        state.sweeping |= start;
        drop(state);
        if start {
            self.later(Self::sweep);
        }
        Outcome::Retry(waiter)
    }

    /// Makes the sweep's next visit, which in turn calls this.
    fn sweep(self: &Arc<Self>) {
        while let Some((name, force)) = self.pool.next_visit() {
            // An object that is not found is on its way out, and gives its frames back itself.
            if let Some(object) = self.objects.find(&name) {
                let engine = self.clone();
                return self.post(&object, move |object, env| {
                    object.machine.shed(force, env);
                    object.machine.flush(env);
                    // This runs after the job has given back what it freed.
                    agenda::defer(move || engine.sweep());
                });
            }
        }
    }
}
