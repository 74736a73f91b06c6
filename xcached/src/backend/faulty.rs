//! A wrapper that makes a backend slow and unreliable.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use xsync::thread::{self, JoinHandle};
use xsync::{Condvar, Mutex};

use super::{Backend, Io, IoKind, workers};
use crate::engine::agenda;

/// Longer delays are cut to this, so that a deadline can always be represented.
const LONGEST_DELAY: Duration = Duration::from_secs(365 * 24 * 3600);

/// What a [`Faulty`] backend does to requests. By default, nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[must_use]
pub struct Faults {
    delay: Duration,
    jitter: Duration,
    errors: f64,
    short: f64,
    full: bool,
    seed: u64,
}

impl Faults {
    /// No faults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Holds each request for this long. Any number are held at once.
    pub fn delay(mut self, delay: Duration) -> Self {
        self.delay = delay;
        self
    }

    /// Holds each request for a random time up to this much longer, which reorders them.
    pub fn jitter(mut self, jitter: Duration) -> Self {
        self.jitter = jitter;
        self
    }

    /// Fails this share of requests, from 0 to 1, without passing them on.
    pub fn errors(mut self, share: f64) -> Self {
        self.errors = share;
        self
    }

    /// Passes on only the first half of this share of reads and writes, from 0 to 1.
    pub fn short_transfers(mut self, share: f64) -> Self {
        self.short = share;
        self
    }

    /// Fails every write and copy with [`io::ErrorKind::StorageFull`].
    pub fn disk_full(mut self, full: bool) -> Self {
        self.full = full;
        self
    }

    /// Seeds the random choices. Another release may make other choices from the same seed.
    pub fn seed(mut self, seed: u64) -> Self {
        self.seed = seed;
        self
    }
}

/// Adds delay and faults to another backend, for tests and benchmarks.
///
/// Keep it in an `Arc` to change the faults while a cache uses it. Delayed requests are passed on by
/// one thread.
///
/// ```
/// use std::sync::Arc;
/// use xcached::backend::{Faults, Faulty, Memory};
/// use xcached::{BlockCache, WritePolicy};
///
/// let store = Arc::new(Faulty::new(Memory::new(), Faults::new().disk_full(true)));
/// let builder = BlockCache::builder(store.clone(), 1 << 20);
/// let cache = builder.write_policy(WritePolicy::WriteBack).build()?;
/// cache.write("a", 0, b"kept")?;
/// assert!(cache.flush().is_err());
///
/// store.set_faults(Faults::new());
/// cache.close()?;
/// assert_eq!(&store.inner().contents("a").unwrap()[..4], b"kept");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Faulty<B>(Arc<Shared<B>>);

struct Shared<B> {
    inner: B,
    state: Mutex<State>,
    sooner: Condvar,
}

struct State {
    faults: Faults,
    random: fastrand::Rng,
    /// By deadline and then by arrival.
    held: BTreeMap<(Instant, u64), (Io, Option<ErrorKind>)>,
    arrivals: u64,
    timer: Option<JoinHandle<()>>,
    closed: bool,
}

impl<B: Backend> Faulty<B> {
    /// Wraps `inner`.
    pub fn new(inner: B, faults: Faults) -> Self {
        let state = Mutex::new(State {
            faults,
            random: fastrand::Rng::with_seed(faults.seed),
            held: BTreeMap::new(),
            arrivals: 0,
            timer: None,
            closed: false,
        });
        Self(Arc::new(Shared {
            inner,
            state,
            sooner: Condvar::new(),
        }))
    }

    /// Changes the faults, for requests submitted from now on.
    pub fn set_faults(&self, faults: Faults) {
        let mut state = self.0.state.lock();
        state.faults = faults;
        state.random.seed(faults.seed);
    }

    /// The wrapped backend.
    pub fn inner(&self) -> &B {
        &self.0.inner
    }
}

impl<B: Backend> Shared<B> {
    fn pass_on(&self, io: Io, error: Option<ErrorKind>) {
        match error {
            Some(kind) => io.complete(Err(io::Error::new(kind, "an injected fault"))),
            None => self.inner.submit(io),
        }
    }

    fn run_timer(&self) {
        let mut state = self.state.lock();
        loop {
            let closed = state.closed;
            let Some(first) = state.held.first_entry() else {
                if closed {
                    return;
                }
                state = self.sooner.wait(state);
                continue;
            };
            let wait = first.key().0.saturating_duration_since(Instant::now());
            if wait.is_zero() || closed {
                let (io, error) = first.remove();
                drop(state);
                agenda::run(|| self.pass_on(io, error));
                state = self.state.lock();
            } else {
                state = self.sooner.wait_timeout(state, wait).0;
            }
        }
    }
}

impl<B: Backend> Backend for Faulty<B> {
    fn submit(&self, mut io: Io) {
        let mut state = self.0.state.lock();
        let (faults, kind) = (state.faults, io.kind());
        let mut error = (state.random.f64() < faults.errors).then_some(ErrorKind::Other);
        if faults.full && matches!(kind, IoKind::Write | IoKind::WriteZeros | IoKind::Copy) {
            error = Some(ErrorKind::StorageFull);
        }
        if matches!(kind, IoKind::Read | IoKind::Write) && state.random.f64() < faults.short {
            let half = io.len() / 2;
            io = io.with_len(half);
        }
        let jitter = faults.jitter.min(LONGEST_DELAY).mul_f64(state.random.f64());
        let delay = faults.delay.min(LONGEST_DELAY) + jitter;
        if delay.is_zero() {
            drop(state);
            return self.0.pass_on(io, error);
        }
        if state.timer.is_none() {
            let shared = self.0.clone();
            let builder = thread::Builder::new().name("xcached-delay".into());
            match builder.spawn(move || shared.run_timer()) {
                Ok(timer) => state.timer = Some(timer),
                Err(error) => {
                    drop(state);
                    return io.complete(Err(error));
                }
            }
        }
        state.arrivals += 1;
        let key = (Instant::now() + delay, state.arrivals);
        let soonest = state
            .held
            .first_key_value()
            .is_none_or(|(first, _)| key < *first);
        state.held.insert(key, (io, error));
        drop(state);
        if soonest {
            self.0.sooner.notify_one();
        }
    }

    fn limit(&self, name: &str, object_size: u64) -> io::Result<u64> {
        self.0.inner.limit(name, object_size)
    }
}

impl<B> Drop for Faulty<B> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.closed = true;
        let timer = state.timer.take();
        drop(state);
        self.0.sooner.notify_one();
        timer.into_iter().for_each(workers::join);
    }
}

impl<B> std::fmt::Debug for Faulty<B> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let faults = self.0.state.lock().faults;
        f.debug_struct("Faulty")
            .field("faults", &faults)
            .finish_non_exhaustive()
    }
}
