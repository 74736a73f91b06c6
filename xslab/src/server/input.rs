//! The bytes that a connection has received and not yet consumed.
//!
//! The buffer grows with what has arrived, not with what a client announces. The parser refuses a
//! line or a value before it passes its limit.

use super::replies::IDLE_BUFFER;

#[derive(Default)]
pub(super) struct Input {
    bytes: Vec<u8>,
    start: usize,
    end: usize,
}

impl Input {
    pub(super) fn pending(&self) -> &[u8] {
        &self.bytes[self.start..self.end]
    }

    pub(super) fn consume(&mut self, len: usize) {
        self.start += len;
    }

    /// Room for more of a request, whose whole length is `wanted` if that is known.
    pub(super) fn room(&mut self, wanted: Option<usize>) -> &mut [u8] {
        if self.start > 0 {
            self.bytes.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
        }
        if self.end == self.bytes.len() {
            let len = (2 * self.end).min(wanted.unwrap_or(usize::MAX));
            let len = len.max(IDLE_BUFFER);
            self.bytes.reserve_exact(len - self.end);
            self.bytes.resize(len, 0);
        }
        &mut self.bytes[self.end..]
    }

    /// Takes in the first `len` bytes of the room, and says whether that was all of it.
    pub(super) fn fill(&mut self, len: usize) -> bool {
        self.end += len;
        self.end == self.bytes.len()
    }

    /// Gives back the memory that a large request took, unless the next is large too.
    pub(super) fn shrink(&mut self, wanted: Option<usize>) {
        let len = self.pending().len();
        if self.bytes.len() > 4 * IDLE_BUFFER.max(wanted.unwrap_or(len)) {
            *self = Self {
                bytes: self.pending().to_vec(),
                start: 0,
                end: len,
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_start_of_a_small_request_does_not_keep_a_large_buffer() {
        const LARGE: usize = 1 << 20;
        let mut input = Input::default();
        while input.pending().len() < LARGE {
            let room = input.room(None);
            room.fill(b'x');
            let len = room.len();
            assert!(input.fill(len));
        }
        input.consume(LARGE - 3);
        input.shrink(Some(LARGE));
        assert_eq!(input.bytes.len(), LARGE);
        input.shrink(None);
        input.room(None)[0] = b'y';
        assert!(!input.fill(1));
        assert_eq!(input.pending(), b"xxxy");
        assert!(input.bytes.capacity() <= IDLE_BUFFER);
    }
}
