//! One load a key.
//!
//! A [`Load`] is listed in its key's set from the miss until its leader ends it. A write or
//! removal of the key makes it **void**: its result then goes to those who already wait, is not
//! stored, and is not offered to anyone who comes later. The first waiter creates the [`Flight`]
//! that all of them wait on; it lands once, with a value or, if the loader failed, without. Waiters
//! that get none start over, and one of them leads.

use std::mem;
use std::task::{Context, Poll, Waker};

use xhash::Equivalent;
use xsync::unwind::FirstPanic;
use xsync::{Arc, Condvar, Mutex};

use super::{Core, reentry};
use crate::cache::stats::Event;

struct Load<K, V> {
    key: K,
    hash: u64,
    void: bool,
    flight: Option<Arc<Flight<V>>>,
    next: Loads<K, V>,
}

impl<K, V> Load<K, V> {
    /// Unique while the load is listed, as it is boxed.
    fn id(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }
}

/// The loads of one set.
pub struct Loads<K, V>(Option<Box<Load<K, V>>>);

impl<K, V> Loads<K, V> {
    pub const NONE: Self = Self(None);

    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    fn push(&mut self, mut load: Box<Load<K, V>>) {
        load.next.0 = self.0.take();
        self.0 = Some(load);
    }

    fn pop(&mut self) -> Option<Box<Load<K, V>>> {
        let mut load = self.0.take()?;
        self.0 = load.next.0.take();
        Some(load)
    }

    /// The rest of the list from the first load that `wanted` accepts.
    fn seek(&mut self, mut wanted: impl FnMut(&mut Load<K, V>) -> bool) -> &mut Self {
        let mut rest = self;
        while rest.0.as_deref_mut().is_some_and(|load| !wanted(load)) {
            rest = &mut rest.0.as_mut().expect("just seen").next;
        }
        rest
    }

    fn running<Q: Equivalent<K> + ?Sized>(
        &mut self,
        hash: u64,
        key: &Q,
    ) -> Option<&mut Load<K, V>> {
        let rest = self.seek(|load| load.hash == hash && !load.void && key.equivalent(&load.key));
        rest.0.as_deref_mut()
    }

    pub fn void<Q: Equivalent<K> + ?Sized>(&mut self, hash: u64, key: &Q) {
        if let Some(load) = self.running(hash, key) {
            load.void = true;
        }
    }

    pub fn void_all(&mut self) {
        self.seek(|load| {
            load.void = true;
            false
        });
    }

    /// Moves the loads whose hashes `moves` picks.
    pub fn transfer(&mut self, to: &mut Self, moves: impl Fn(u64) -> bool) {
        let mut all = mem::replace(self, Self::NONE);
        while let Some(load) = all.pop() {
            if moves(load.hash) {
                &mut *to
            } else {
                &mut *self
            }
            .push(load);
        }
    }
}

/// The wakers of the tasks that wait, and the seats that cancelled ones have left.
#[derive(Default)]
struct Seats {
    wakers: Vec<Option<Waker>>,
    free: Vec<usize>,
}

enum Outcome<V> {
    Pending(Seats),
    Landed(Option<V>),
}

/// What the waiters of one load share.
pub struct Flight<V> {
    outcome: Mutex<Outcome<V>>,
    landed: Condvar,
}

impl<V> Flight<V> {
    /// Blocks until the load ends. `None` if it failed.
    pub fn wait(&self) -> Option<V>
    where
        V: Clone,
    {
        let mut outcome = self.outcome.lock();
        loop {
            match &*outcome {
                Outcome::Landed(value) => return value.clone(),
                Outcome::Pending(_) => outcome = self.landed.wait(outcome),
            }
        }
    }

    /// Like [`wait`](Self::wait), for a task.
    pub async fn arrival(&self) -> Option<V>
    where
        V: Clone,
    {
        let mut seat = Seat {
            flight: self,
            number: None,
        };
        std::future::poll_fn(|context| seat.poll(context)).await
    }
}

/// A task's place among the waiters, which it gives up when it is cancelled.
struct Seat<'a, V> {
    flight: &'a Flight<V>,
    number: Option<usize>,
}

impl<V: Clone> Seat<'_, V> {
    fn poll(&mut self, context: &Context<'_>) -> Poll<Option<V>> {
        // Declared first, so that the waker it is exchanged for is dropped after the unlock.
        let mut waker = Some(context.waker().clone());
        match &mut *self.flight.outcome.lock() {
            Outcome::Landed(value) => return Poll::Ready(value.clone()),
            Outcome::Pending(seats) => {
                let number = *self.number.get_or_insert_with(|| {
                    seats.free.pop().unwrap_or_else(|| {
                        seats.wakers.push(None);
                        seats.wakers.len() - 1
                    })
                });
                mem::swap(&mut seats.wakers[number], &mut waker);
            }
        }
        Poll::Pending
    }
}

impl<V> Drop for Seat<'_, V> {
    fn drop(&mut self) {
        let mut outcome = self.flight.outcome.lock();
        if let (Outcome::Pending(seats), Some(number)) = (&mut *outcome, self.number) {
            let waker = seats.wakers[number].take();
            seats.free.push(number);
            drop(outcome);
            drop(waker);
        }
    }
}

/// Lands a flight when it is dropped, so that no panic leaves a waiter behind.
struct Landing<V> {
    flight: Option<Arc<Flight<V>>>,
    value: Option<V>,
}

impl<V> Drop for Landing<V> {
    fn drop(&mut self) {
        if let Some(flight) = &self.flight {
            let landed = Outcome::Landed(self.value.take());
            let before = mem::replace(&mut *flight.outcome.lock(), landed);
            flight.landed.notify_all();
            if let Outcome::Pending(seats) = before {
                let mut panic = FirstPanic::new();
                for waker in seats.wakers.into_iter().flatten() {
                    panic.catch(|| waker.wake());
                }
                panic.resume_unless_unwinding();
            }
        }
    }
}

/// What a caller that missed is to do.
pub enum Begun<'a, K, V> {
    /// Nothing: the value has arrived meanwhile.
    Hit(V),
    Lead(Lead<'a, K, V>),
    /// Wait, and start over with the key if the load fails.
    Wait(K, Arc<Flight<V>>),
}

impl<K: Eq, V: Clone> Core<K, V> {
    pub fn begin_load(&self, hash: u64, key: K) -> Begun<'_, K, V> {
        // Both a waiter and a leader may have to wait for a set.
        reentry::before_waiting(self.sets.id());
        let mut access = self.access(hash);
        if let Some(place) = access.find(&key) {
            return Begun::Hit(access.use_value(place).clone());
        }
        let joined = access.set.with_loads(|loads| {
            let load = loads.running(hash, &key)?;
            reentry::before_joining(load.id());
            let flight = load.flight.get_or_insert_with(|| {
                Arc::new(Flight {
                    outcome: Mutex::new(Outcome::Pending(Seats::default())),
                    landed: Condvar::new(),
                })
            });
            Some(Arc::clone(flight))
        });
        if let Some(flight) = joined {
            access.finish();
            return Begun::Wait(key, flight);
        }
        let load = Box::new(Load {
            key,
            hash,
            void: false,
            flight: None,
            next: Loads::NONE,
        });
        let id = load.id();
        access.set.with_loads(|loads| loads.push(load));
        // Made before the listener runs, and dropped after the unlock if that panics.
        let lead = Lead {
            core: self,
            hash,
            id: Some(id),
        };
        access.finish();
        self.count(Event::Load);
        Begun::Lead(lead)
    }
}

/// The duty to end a load. Dropping it ends the load as failed.
pub struct Lead<'a, K, V> {
    core: &'a Core<K, V>,
    hash: u64,
    /// `None` once the load is off its list.
    id: Option<usize>,
}

impl<K, V> Lead<'_, K, V> {
    /// Runs the loader, or polls it once.
    pub fn run<R>(&self, loader: impl FnOnce() -> R) -> R {
        reentry::in_loader(self.id.unwrap_or(0), loader)
    }

    fn seek<'l>(&self, loads: &'l mut Loads<K, V>) -> &'l mut Loads<K, V> {
        loads.seek(|load| Some(load.id()) == self.id)
    }

    /// Stores `value` unless the load is void, and hands it to the waiters.
    pub fn complete(mut self, value: V, rehash: impl Fn(&K) -> u64) -> V
    where
        V: Clone,
    {
        let (core, copy) = (self.core, value.clone());
        let mut access = core.access_to_store(self.hash, rehash);
        let listed = access.set.with_loads(|loads| {
            let rest = self.seek(loads);
            let key = &rest.0.as_ref()?.key;
            let weight = core.locked_call(|| core.weigh(key, &copy));
            Some((weight, rest.pop()?))
        });
        self.id = None;
        let (weight, load) = listed.expect("only its leader takes a load off the list");
        let mut landing = Landing {
            flight: load.flight,
            value: None,
        };
        let entry = (load.key, copy);
        let unstored = match access.terms(weight, None) {
            Ok(extra) if !load.void => {
                access.admit_new(entry, extra);
                None
            }
            _ => Some(entry),
        };
        access.finish_with(|| {
            landing.value = landing.flight.is_some().then(|| value.clone());
            drop(landing);
        });
        drop(unstored);
        value
    }
}

impl<K, V> Drop for Lead<'_, K, V> {
    fn drop(&mut self) {
        if self.id.is_some() {
            let mut set = self.core.sets.lock_owner(self.hash);
            let mut load = set.with_loads(|loads| self.seek(loads).pop());
            drop(set);
            self.core.count(Event::FailedLoad);
            drop(Landing {
                flight: load.as_mut().and_then(|load| load.flight.take()),
                value: None,
            });
        }
    }
}
