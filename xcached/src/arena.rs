//! The pool's memory: one mapping, cut into frames that each have one owner.
//!
//! [`Arena::new`] makes one [`Frame`] for each piece of the mapping, and a frame cannot be cloned.
//! So `&Frame` is the right to read that piece and `&mut Frame` the right to write it. A cache has one
//! arena and its frames never leave it, so a frame is only ever shown to the arena that made it.

use std::num::NonZeroU32;
use std::{io, slice};

use memmap2::{MmapMut, MmapRaw};

/// The ownership of one bucket's worth of memory. It holds its index plus one.
#[derive(Debug)]
pub(crate) struct Frame(NonZeroU32);

pub(crate) struct Arena {
    map: MmapRaw,
    frame_size: usize,
}

impl Arena {
    /// Maps `frames` frames, and returns them in descending order of address.
    pub(crate) fn new(frames: usize, frame_size: usize) -> io::Result<(Self, Vec<Frame>)> {
        let count = u32::try_from(frames).map_err(io::Error::other)?;
        let len = frames.checked_mul(frame_size);
        let map = MmapMut::map_anon(len.ok_or(io::ErrorKind::OutOfMemory)?)?;
        // Only a hint: the pool works without huge pages.
        #[cfg(target_os = "linux")]
        let _ = map.advise(memmap2::Advice::HugePage);
        let mut all = Vec::new();
        all.try_reserve_exact(frames)?;
        all.extend((1..=count).rev().filter_map(NonZeroU32::new).map(Frame));
        let map = map.into();
        Ok((Self { map, frame_size }, all))
    }

    /// Fills `out` from `frames` laid end to end, starting `skip` bytes into the first.
    #[inline]
    pub(crate) fn read<'a>(
        &self,
        frames: impl Iterator<Item = &'a Frame>,
        skip: usize,
        out: &mut [u8],
    ) {
        self.runs(
            frames.map(|frame| frame.0),
            skip,
            out.len(),
            |at, start, len| {
                // SAFETY: the run lies in the mapping, which starts out zeroed, and in frames that are
                // borrowed for this whole call, so nobody writes it.
                out[at..at + len].copy_from_slice(unsafe { slice::from_raw_parts(start, len) });
            },
        );
    }

    /// Has `fill` write `len` bytes of `frames` laid end to end, starting `skip` bytes into the
    /// first. It is given each piece, after the piece's distance from that start.
    #[inline]
    pub(crate) fn write<'a>(
        &self,
        frames: impl Iterator<Item = &'a mut Frame>,
        skip: usize,
        len: usize,
        mut fill: impl FnMut(usize, &mut [u8]),
    ) {
        self.runs(frames.map(|frame| frame.0), skip, len, |at, start, len| {
            // SAFETY: the run lies in the mapping, which starts out zeroed, and in frames that are
            // mutably borrowed for this whole call, so nobody else touches it.
            fill(at, unsafe { slice::from_raw_parts_mut(start, len) });
        });
    }

    /// Visits the range as runs of frames that are adjacent in memory, since one long copy is
    /// faster than many short ones. Each run is within the mapping and within `frames`.
    #[inline]
    fn runs(
        &self,
        frames: impl Iterator<Item = NonZeroU32>,
        mut skip: usize,
        len: usize,
        mut visit: impl FnMut(usize, *mut u8, usize),
    ) {
        assert!(skip < self.frame_size);
        let mut starts = frames.map(|frame| (frame.get() as usize - 1) * self.frame_size);
        let mut next = starts.next();
        let mut at = 0;
        while at < len {
            let first = next.expect("the frames cover the range");
            let mut end = first + self.frame_size;
            next = starts.next();
            while next == Some(end) {
                end += self.frame_size;
                next = starts.next();
            }
            assert!(end <= self.map.len());
            let run = (end - first - skip).min(len - at);
            visit(at, self.map.as_mut_ptr().wrapping_add(first + skip), run);
            at += run;
            skip = 0;
        }
    }
}
