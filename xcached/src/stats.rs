//! Counting transitions and traffic.

use xsync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::state::{self, AllocationState, BucketState, RequestState};
use crate::state::{State, TRANSITIONS, Transition};
use crate::stripes::Stripes;

/// What is counted besides transitions.
#[derive(Clone, Copy)]
pub(crate) enum Event {
    /// A hit that was served without becoming a task, and so without its two transitions.
    InlineRead,
    InlineWrite,
    ReadHit,
    ReadMiss,
    WriteHit,
    WriteMiss,
    BackendRead,
    BackendBytesRead,
    BackendWrite,
    BackendBytesWritten,
    BackendSync,
    BackendError,
}

const COUNTERS: usize = TRANSITIONS + Event::BackendError as usize + 1;
const _: () = assert!(COUNTERS <= u64::BITS as usize);

/// What one job has counted, to be added to the [`Counters`] at its end.
pub(crate) struct Tally {
    counts: [u32; COUNTERS],
    /// A bit for each count that is not 0.
    touched: u64,
}

impl Tally {
    #[inline]
    pub(crate) fn new() -> Self {
        Self {
            counts: [0; COUNTERS],
            touched: 0,
        }
    }

    /// Moves `state` to `to`, which must be legal.
    #[inline]
    pub(crate) fn change<S: Copy + Into<State>>(&mut self, state: &mut S, to: S) {
        self.transition(Some((*state).into()), Some(to.into()));
        *state = to;
    }

    #[inline]
    pub(crate) fn transition(&mut self, from: Option<State>, to: Option<State>) {
        self.bump(state::row(from, to));
    }

    #[inline]
    pub(crate) fn event(&mut self, event: Event) {
        self.bump(TRANSITIONS + event as usize);
    }

    #[inline]
    fn bump(&mut self, counter: usize) {
        self.counts[counter] += 1;
        self.touched |= 1 << counter;
    }
}

/// A cache's totals, striped by thread so that hits on two cores share no line.
pub(crate) struct Counters {
    stripes: Stripes<[AtomicU64; COUNTERS]>,
}

impl Counters {
    pub(crate) fn new() -> Self {
        let stripes = Stripes::new(|| std::array::from_fn(|_| AtomicU64::new(0)));
        Self { stripes }
    }

    #[inline]
    pub(crate) fn add(&self, event: Event, amount: u64) {
        self.stripes.own()[TRANSITIONS + event as usize].fetch_add(amount, Relaxed);
    }

    /// Counts one transition outside any job.
    pub(crate) fn transition(&self, from: Option<State>, to: Option<State>) {
        self.stripes.own()[state::row(from, to)].fetch_add(1, Relaxed);
    }

    #[inline]
    pub(crate) fn absorb(&self, tally: &Tally) {
        let stripe = self.stripes.own();
        let mut touched = tally.touched;
        while touched != 0 {
            let counter = touched.trailing_zeros() as usize;
            stripe[counter].fetch_add(tally.counts[counter].into(), Relaxed);
            touched &= touched - 1;
        }
    }

    pub(crate) fn snapshot(&self, buckets: usize, plugged_in: bool) -> Stats {
        let sum = |counter: usize| -> u64 {
            let stripes = self.stripes.iter();
            stripes.map(|stripe| stripe[counter].load(Relaxed)).sum()
        };
        let event = |event| sum(TRANSITIONS + event as usize);
        let (inline_reads, inline_writes) = (event(Event::InlineRead), event(Event::InlineWrite));
        let mut taken: [u64; TRANSITIONS] = std::array::from_fn(sum);
        let accepted = Some(RequestState::Accepted.into());
        for (from, to) in [
            (None, accepted),
            (accepted, Some(RequestState::Served.into())),
        ] {
            taken[state::row(from, to)] += inline_reads + inline_writes;
        }
        Stats {
            plugged_in,
            buckets: buckets as u64,
            read_hits: inline_reads + event(Event::ReadHit),
            read_misses: event(Event::ReadMiss),
            write_hits: inline_writes + event(Event::WriteHit),
            write_misses: event(Event::WriteMiss),
            backend_reads: event(Event::BackendRead),
            backend_bytes_read: event(Event::BackendBytesRead),
            backend_writes: event(Event::BackendWrite),
            backend_bytes_written: event(Event::BackendBytesWritten),
            backend_syncs: event(Event::BackendSync),
            backend_errors: event(Event::BackendError),
            taken,
        }
    }
}

/// A cache's counters, from [`BlockCache::stats`](crate::BlockCache::stats).
///
/// They are exact when the cache is idle. Otherwise they are read one by one as they change.
///
/// ```
/// use xcached::{BlockCache, WritePolicy, backend::Memory, state::BucketState};
///
/// let builder = BlockCache::builder(Memory::new(), 1 << 20);
/// let cache = builder.write_policy(WritePolicy::WriteBack).build()?;
/// cache.write("a", 0, &[7; 8192])?;
/// assert_eq!(cache.stats().count(BucketState::Dirty), 2);
/// assert_eq!(cache.stats().backend_writes, 0);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Whether the cache is plugged in.
    pub plugged_in: bool,
    /// The buckets that the pool has memory for.
    pub buckets: u64,
    /// Reads served with no backend I/O on their bytes.
    pub read_hits: u64,
    /// Reads served after backend I/O.
    pub read_misses: u64,
    /// Writes served with no backend I/O on their bytes.
    pub write_hits: u64,
    /// Writes served after backend I/O.
    pub write_misses: u64,
    /// Reads that the backend has completed.
    pub backend_reads: u64,
    /// The bytes in those reads.
    pub backend_bytes_read: u64,
    /// Writes that the backend has completed.
    pub backend_writes: u64,
    /// The bytes in those writes.
    pub backend_bytes_written: u64,
    /// Syncs that the backend has completed.
    pub backend_syncs: u64,
    /// Backend requests of any kind that failed or came back short.
    pub backend_errors: u64,
    taken: [u64; TRANSITIONS],
}

impl Stats {
    /// How many objects, buckets or requests are in `state`.
    ///
    /// Free buckets are those that the pool has memory left for, and invalid ones are counted only
    /// while claimed. Served and failed requests are totals. A flush or copy is one request for
    /// each object that it works on.
    pub fn count(&self, state: impl Into<State>) -> u64 {
        let state = state.into();
        let start = match state {
            State::Allocation(AllocationState::Free) => self.buckets,
            State::Bucket(BucketState::Invalid) => self.count(AllocationState::Claimed),
            _ => 0,
        };
        let (mut entered, mut left) = (start, 0);
        for (transition, times) in self.transitions() {
            entered += times * u64::from(transition.to == Some(state));
            left += times * u64::from(transition.from == Some(state));
        }
        entered.saturating_sub(left)
    }

    /// Each legal transition, and how often it has been taken.
    pub fn transitions(&self) -> impl Iterator<Item = (Transition, u64)> {
        Transition::all().zip(self.taken)
    }
}
