//! One object's buckets: their states, their memory and their bytes.
//!
//! A bucket that is not INVALID has a frame, and so does a pinned one. An INVALID bucket keeps its
//! frame only while it is pinned.

use std::ops::Range;

use super::Env;
use crate::arena::{Arena, Frame};
use crate::state::AllocationState::{Claimed, Free};
use crate::state::BucketState::{self, Dirty, Invalid, Loading, Valid, Writing};

/// How many gentle sweeps a bucket survives after it is filled, and after it is used again.
const WARM: u8 = 1;
pub(crate) const HOT: u8 = 2;

struct Bucket {
    frame: Option<Frame>,
    /// The parked tasks whose range includes it.
    pins: u16,
    state: BucketState,
    heat: u8,
}

const _: () = assert!(size_of::<Bucket>() == 8);

impl Bucket {
    const FREE: Self = Self {
        frame: None,
        pins: 0,
        state: Invalid,
        heat: 0,
    };
}

pub(super) struct Buckets {
    /// Grown on demand: a bucket past the end is free.
    table: Vec<Bucket>,
    /// The buckets in each state, counting an INVALID one only if it has a frame.
    counts: [u32; 5],
    size: usize,
}

pub(super) fn is_readable(state: BucketState) -> bool {
    matches!(state, Valid | Dirty | Writing)
}

impl Buckets {
    pub(super) fn new(size: usize) -> Self {
        Self {
            table: Vec::new(),
            counts: [0; 5],
            size,
        }
    }

    /// Moves the buckets out, and leaves none.
    pub(super) fn take(&mut self) -> Self {
        std::mem::replace(self, Self::new(self.size))
    }

    /// The buckets that a range of bytes touches.
    #[inline]
    pub(super) fn covering(&self, bytes: &Range<usize>) -> Range<usize> {
        // Both fit in 32 bits, whose division is the faster.
        let size = self.size as u32;
        (bytes.start as u32 / size) as usize..(bytes.end as u32).div_ceil(size) as usize
    }

    /// The bytes of a range of buckets.
    pub(super) fn bytes(&self, buckets: &Range<usize>) -> Range<usize> {
        buckets.start * self.size..buckets.end * self.size
    }

    pub(super) fn all(&self) -> Range<usize> {
        0..self.table.len()
    }

    #[inline]
    pub(super) fn count(&self, state: BucketState) -> usize {
        self.counts[state as usize] as usize
    }

    pub(super) fn claimed(&self) -> usize {
        self.counts.iter().sum::<u32>() as usize
    }

    #[inline]
    pub(super) fn state(&self, index: usize) -> BucketState {
        self.table.get(index).map_or(Invalid, |bucket| bucket.state)
    }

    #[inline]
    pub(super) fn any(&self, range: Range<usize>, test: impl Fn(BucketState) -> bool) -> bool {
        range.into_iter().any(|index| test(self.state(index)))
    }

    #[inline]
    pub(super) fn set(&mut self, index: usize, to: BucketState, env: &mut Env<'_>) {
        let bucket = &mut self.table[index];
        self.counts[bucket.state as usize] -= 1;
        self.counts[to as usize] += 1;
        if matches!(bucket.state, Invalid | Loading) {
            bucket.heat = WARM;
        }
        env.tally.change(&mut bucket.state, to);
    }

    /// Moves those of `range` that are in state `from`.
    pub(super) fn shift(
        &mut self,
        range: Range<usize>,
        from: BucketState,
        to: BucketState,
        env: &mut Env<'_>,
    ) {
        for index in range {
            if self.state(index) == from {
                self.set(index, to, env);
            }
        }
    }

    /// The first run of at most `longest` adjacent buckets of `range` that are in `state`.
    pub(super) fn run(
        &self,
        mut range: Range<usize>,
        state: BucketState,
        longest: usize,
    ) -> Option<Range<usize>> {
        let start = range.find(|&index| self.state(index) == state)?;
        let rest = range.take(longest - 1);
        Some(start..start + 1 + rest.take_while(|&index| self.state(index) == state).count())
    }

    /// How many buckets of `range` have no frame.
    pub(super) fn missing(&self, range: Range<usize>) -> usize {
        let claimed = |index: &usize| self.table.get(*index).is_some_and(|b| b.frame.is_some());
        range.filter(|index| !claimed(index)).count()
    }

    /// Pins `range`, taking the frames that it lacks from the back of `frames`.
    pub(super) fn pin(&mut self, range: Range<usize>, frames: &mut Vec<Frame>, env: &mut Env<'_>) {
        if self.table.len() < range.end {
            let whole = env.config.object_size / self.size;
            let len = range.end.next_power_of_two().min(whole);
            self.table.reserve_exact(len - self.table.len());
            self.table.resize_with(len, || Bucket::FREE);
        }
        for bucket in &mut self.table[range] {
            bucket.pins += 1;
            if bucket.frame.is_none() {
                bucket.frame = Some(frames.pop().expect("a claim is all or nothing"));
                self.counts[Invalid as usize] += 1;
                env.tally
                    .transition(Some(Free.into()), Some(Claimed.into()));
            }
        }
    }

    pub(super) fn unpin(&mut self, range: Range<usize>, env: &mut Env<'_>) {
        for index in range {
            self.table[index].pins -= 1;
            self.free_if_unused(index, env);
        }
    }

    /// Forgets what a VALID or DIRTY bucket holds.
    pub(super) fn invalidate(&mut self, index: usize, env: &mut Env<'_>) {
        self.set(index, Invalid, env);
        self.free_if_unused(index, env);
    }

    fn free_if_unused(&mut self, index: usize, env: &mut Env<'_>) {
        let bucket = &mut self.table[index];
        if bucket.state == Invalid && bucket.pins == 0 {
            env.freed.extend(bucket.frame.take());
            self.counts[Invalid as usize] -= 1;
            env.tally
                .transition(Some(Claimed.into()), Some(Free.into()));
        }
    }

    /// Frees the VALID buckets that nobody has pinned. Unless `force`, a bucket that was used
    /// lately only cools.
    pub(super) fn shed(&mut self, force: bool, env: &mut Env<'_>) {
        let mut left = self.count(Valid);
        // Backwards, so that the pool's stack hands the frames out in their old order.
        for index in self.all().rev() {
            if left == 0 {
                break;
            }
            let bucket = &mut self.table[index];
            if bucket.state != Valid {
                continue;
            }
            left -= 1;
            if bucket.pins > 0 {
                continue;
            }
            if force || bucket.heat == 0 {
                self.invalidate(index, env);
            } else {
                bucket.heat -= 1;
            }
        }
    }

    /// If every bucket of `range` is readable, marks them as used and says so.
    #[inline]
    pub(super) fn touch(&mut self, range: Range<usize>) -> bool {
        let Some(buckets) = self.table.get_mut(range) else {
            return false;
        };
        if !buckets.iter().all(|bucket| is_readable(bucket.state)) {
            return false;
        }
        // Writing only on a change keeps the table shared between cores.
        for bucket in buckets.iter_mut().filter(|bucket| bucket.heat != HOT) {
            bucket.heat = HOT;
        }
        true
    }

    /// Whether [`touch`](Self::touch) would say yes and change nothing.
    #[inline]
    pub(super) fn are_hot(&self, range: Range<usize>) -> bool {
        let is_hot = |bucket: &Bucket| is_readable(bucket.state) && bucket.heat == HOT;
        self.table
            .get(range)
            .is_some_and(|buckets| buckets.iter().all(is_hot))
    }

    /// Copies out of claimed buckets.
    #[inline]
    pub(super) fn read(&self, arena: &Arena, offset: usize, out: &mut [u8]) {
        let range = self.covering(&(offset..offset + out.len()));
        let skip = offset - range.start * self.size;
        let frames = self.table[range].iter().map_while(|b| b.frame.as_ref());
        arena.read(frames, skip, out);
    }

    /// Copies `data` into claimed buckets, or zeros if there is none.
    #[inline]
    pub(super) fn write(&mut self, arena: &Arena, bytes: Range<usize>, data: Option<&[u8]>) {
        let range = self.covering(&bytes);
        let skip = bytes.start - range.start * self.size;
        let frames = self.table[range].iter_mut().map_while(|b| b.frame.as_mut());
        arena.write(frames, skip, bytes.len(), |at, piece| match data {
            Some(data) => piece.copy_from_slice(&data[at..at + piece.len()]),
            None => piece.fill(0),
        });
    }
}
