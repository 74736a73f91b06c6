//! A connection's unsent replies, kept in request order while reads complete in any.

use std::collections::VecDeque;

use crate::chunk::View;

/// What an idle connection's buffers shrink to.
pub(super) const IDLE_BUFFER: usize = 16 << 10;

/// The place of a reply that waits for the device, and the replies that came after it.
struct Gap {
    /// What its read holds meanwhile.
    reserved: usize,
    reply: Option<Vec<u8>>,
    after: Vec<u8>,
}

#[derive(Default)]
pub(super) struct Replies {
    /// Everything before the first gap, of which `sent` bytes are gone.
    bytes: Vec<u8>,
    sent: usize,
    gaps: VecDeque<Gap>,
    /// The ticket of the first gap.
    first: u64,
}

impl Replies {
    /// Where the next reply goes.
    pub(super) fn tail(&mut self) -> &mut Vec<u8> {
        self.gaps
            .back_mut()
            .map_or(&mut self.bytes, |gap| &mut gap.after)
    }

    pub(super) fn gaps(&self) -> usize {
        self.gaps.len()
    }

    /// The bytes that are unsent, or on their way from the device.
    pub(super) fn backlog(&self) -> usize {
        let gaps = self.gaps.iter().map(|gap| gap.reserved + gap.after.len());
        self.bytes.len() - self.sent + gaps.sum::<usize>()
    }

    /// Leaves a gap for a reply of about `len` bytes, and returns its ticket.
    pub(super) fn reserve(&mut self, len: usize) -> u64 {
        self.gaps.push_back(Gap {
            reserved: len,
            reply: None,
            after: Vec::new(),
        });
        self.first + self.gaps.len() as u64 - 1
    }

    /// Where to write the reply for `ticket`, before [`fill`](Self::fill).
    pub(super) fn gap(&mut self, ticket: u64) -> &mut Vec<u8> {
        match (ticket - self.first) as usize {
            0 => &mut self.bytes,
            position => self.gaps[position].reply.get_or_insert_default(),
        }
    }

    /// Declares the reply for `ticket` complete, even if it is empty.
    pub(super) fn fill(&mut self, ticket: u64) {
        self.gaps[(ticket - self.first) as usize]
            .reply
            .get_or_insert_default();
        while let Some(gap) = self.gaps.pop_front_if(|gap| gap.reply.is_some()) {
            self.bytes.extend(gap.reply.unwrap_or_default());
            self.bytes.extend(gap.after);
            self.first += 1;
        }
    }

    pub(super) fn sendable(&self) -> &[u8] {
        &self.bytes[self.sent..]
    }

    pub(super) fn mark_sent(&mut self, len: usize) {
        self.sent += len;
        // To move the rest up costs no more than sending what it replaces.
        if self.sent >= self.bytes.len() - self.sent {
            self.bytes.drain(..self.sent);
            self.sent = 0;
        }
    }

    pub(super) fn shrink(&mut self) {
        if self.bytes.is_empty() {
            self.bytes.shrink_to(4 * IDLE_BUFFER);
        }
    }
}

pub(super) fn push_number(out: &mut Vec<u8>, number: u64) {
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}

pub(super) fn push_value(out: &mut Vec<u8>, item: View<'_>, with_cas: bool) {
    out.reserve(item.key.len() + item.value.len() + 64);
    out.extend_from_slice(b"VALUE ");
    out.extend_from_slice(item.key);
    let numbers = [item.flags.into(), item.value.len() as u64, item.version];
    for &number in &numbers[..2 + usize::from(with_cas)] {
        out.push(b' ');
        push_number(out, number);
    }
    out.extend_from_slice(b"\r\n");
    out.extend_from_slice(item.value);
    out.extend_from_slice(b"\r\n");
}
