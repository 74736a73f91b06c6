//! The queue of FIFO and CLOCK: a ring of tickets, worked by compare-and-swap alone.
//!
//! A ticket names a node and the generation in which it became active. It is *live* while the node
//! is active in that generation. Removing an entry leaves its ticket behind, dead.
//!
//! Safety rests on the cells alone: a ticket enters an empty or dead cell by compare-and-swap and
//! leaves by swap, so each live ticket is in one cell or in one thread's hand. The head, the tail
//! and the lanes' cursors only choose the order. If they race, a ticket is met early or a lap
//! late, and never lost.
//!
//! Threads claim positions at both ends in runs, so the ends are written once a run. One thread
//! uses its runs in order, and sees an exact queue. A run that an idle thread holds needs no
//! handing back: its tickets are met on the next lap, or by [`Ring::pop_straggler`].
//!
//! When dead tickets have stretched the queue to the size of the ring, the next push cycles it
//! once, which drops them and keeps the order of the rest.

use xhash::raw::prefetch_for_write;
use xsync::atomic::AtomicU64;
use xsync::atomic::Ordering::{Acquire, Relaxed, Release};
use xsync::{CachePadded, MODEL};

use super::array::Array;
use super::index::Index;
use super::node::Node;
use super::word::Word;
use super::{lane_count, own_lane};
use crate::refcache::BuildError;

const MAX_RUN: usize = 64;
/// How many pops ahead a victim's node is fetched.
const NODE_LOOKAHEAD: u64 = 6;
/// How many pops ahead a victim's stripe is fetched, by the hash in its node.
const STRIPE_LOOKAHEAD: u64 = 2;
const CELLS_IN_A_LINE: usize = 8;
const EMPTY: u64 = 0;

/// The generation in the high half, and the node's number plus 1 in the low half.
#[derive(Clone, Copy)]
pub(super) struct Ticket(u64);

impl Ticket {
    #[inline]
    pub(super) fn new(id: u32, word: Word) -> Self {
        Self(u64::from(word.generation()) << 32 | u64::from(id + 1))
    }

    /// The node's number; out of range for an empty cell.
    #[inline]
    pub(super) fn id(self) -> u32 {
        (self.0 as u32).wrapping_sub(1)
    }

    /// Whether the ticket is live, given its node's word.
    #[inline]
    pub(super) fn matches(self, word: Word) -> bool {
        word.is_active() && u64::from(word.generation()) == self.0 >> 32
    }

    fn is_live<K, V>(self, nodes: &[Node<K, V>]) -> bool {
        let node = nodes.get(self.id() as usize);
        node.is_some_and(|node| self.matches(node.word()))
    }
}

/// A position at each end. In a lane, a multiple of the run's length means that the run is used up.
#[derive(Default)]
struct Ends {
    head: AtomicU64,
    tail: AtomicU64,
}

pub(super) struct Ring {
    /// A power of two in length.
    cells: Array<AtomicU64>,
    lanes: Box<[CachePadded<Ends>]>,
    /// The length of a run, a power of two.
    run: u64,
    /// How far behind the tail a lane may still push.
    lag: u64,
    /// The first positions that no lane has claimed.
    ends: CachePadded<Ends>,
}

impl Ring {
    pub(super) fn new(entries: usize, weighted: bool) -> Result<Self, BuildError> {
        let lanes = lane_count();
        // All lanes' runs together cover a sixteenth of the cache at most. Weights can make it hold
        // any number of entries, so with them no position is claimed ahead.
        let longest = match (weighted, MODEL) {
            (true, _) => 1,
            (false, true) => entries.min(2),
            (false, false) => entries / (16 * lanes),
        };
        let run = 1 << longest.clamp(1, MAX_RUN).ilog2();
        let cells = (entries + entries / 2 + 2 * run).checked_next_power_of_two();
        Ok(Self {
            cells: Array::new(cells.ok_or(BuildError::OutOfMemory)?, || {
                AtomicU64::new(EMPTY)
            })?,
            lanes: (0..lanes).map(|_| CachePadded::default()).collect(),
            run: run as u64,
            lag: (entries / 8).max(run) as u64,
            ends: CachePadded::default(),
        })
    }

    #[inline]
    pub(super) fn len(&self) -> u64 {
        self.cells.len() as u64
    }

    #[inline]
    fn cell(&self, position: u64) -> &AtomicU64 {
        &self.cells[position as usize & (self.cells.len() - 1)]
    }

    /// What is in a cell, to be judged live or dead.
    #[inline]
    fn read(&self, position: u64) -> Ticket {
        // Acquire: pairs with the Release in `place`; else a live ticket could look dead.
        Ticket(self.cell(position).load(Acquire))
    }

    /// The positions left in the run of a lane's cursor.
    #[inline]
    fn left(&self, cursor: u64) -> u64 {
        cursor.wrapping_neg() & (self.run - 1)
    }

    /// Adds `ticket` at the new end.
    #[inline]
    pub(super) fn push<K, V>(&self, nodes: &[Node<K, V>], ticket: Ticket) {
        let lane = own_lane(&self.lanes);
        if self
            .push_cursor(lane)
            .is_some_and(|at| self.place(nodes, lane, at, ticket))
        {
            return;
        }
        self.compact_if_stretched(nodes, lane);
        self.append(nodes, lane, ticket);
    }

    /// Pushes into the lane's run, or into new runs, until a cell takes the ticket. One will,
    /// because the ring has more cells than there can be live tickets.
    fn append<K, V>(&self, nodes: &[Node<K, V>], lane: &Ends, ticket: Ticket) {
        loop {
            let claim = || self.prefetch_run(self.ends.tail.fetch_add(self.run, Relaxed));
            let position = self.push_cursor(lane).unwrap_or_else(claim);
            if self.place(nodes, lane, position, ticket) {
                return;
            }
        }
    }

    /// The lane's next position to push at, unless its run is used up or is no longer near the
    /// new end.
    #[inline]
    fn push_cursor(&self, lane: &Ends) -> Option<u64> {
        let position = lane.tail.load(Relaxed);
        if self.left(position) == 0 || self.ends.tail.load(Relaxed) > position + self.lag {
            return None;
        }
        if position < self.ends.head.load(Relaxed) {
            // The run was claimed for popping. It is of use only if this lane will pop here.
            let pop = lane.head.load(Relaxed);
            return (pop..pop + self.left(pop))
                .contains(&position)
                .then_some(position);
        }
        Some(position)
    }

    /// Puts `ticket` at `position` unless a live ticket is there, and moves the lane past it.
    #[inline]
    fn place<K, V>(
        &self,
        nodes: &[Node<K, V>],
        lane: &Ends,
        position: u64,
        ticket: Ticket,
    ) -> bool {
        lane.tail.store(position + 1, Relaxed);
        let cell = self.cell(position);
        // Release: pairs with the Acquires in `take` and `read`, for the node's word and weight.
        let replace = |old| {
            cell.compare_exchange(old, ticket.0, Release, Relaxed)
                .is_ok()
        };
        replace(EMPTY) || {
            let old = self.read(position);
            !old.is_live(nodes) && replace(old.0)
        }
    }

    #[inline]
    fn take(&self, position: u64) -> Option<Ticket> {
        // Acquire: pairs with the Release in `place`.
        let old = self.cell(position).swap(EMPTY, Acquire);
        (old != EMPTY).then_some(Ticket(old))
    }

    fn compact_if_stretched<K, V>(&self, nodes: &[Node<K, V>], lane: &Ends) {
        let tail = self.ends.tail.load(Relaxed);
        // The queue also takes up the run being popped, and the run about to be claimed.
        if tail + 2 * self.run <= self.ends.head.load(Relaxed) + self.len() {
            return;
        }
        while let Some((_, ticket)) = self.pop_before(nodes, lane, tail) {
            if ticket.is_live(nodes) {
                self.append(nodes, lane, ticket);
            }
        }
    }

    /// Takes the oldest ticket, live or dead, and prepares for evicting those that follow.
    #[inline]
    pub(super) fn pop<K, V>(&self, nodes: &[Node<K, V>], index: &Index) -> Option<Ticket> {
        let (position, ticket) = self.pop_before(nodes, own_lane(&self.lanes), u64::MAX)?;
        let left = self.left(position + 1);
        let ahead = |by| (by <= left).then(|| self.hint(nodes, position + by))?;
        if let Some(node) = ahead(NODE_LOOKAHEAD) {
            prefetch_for_write(node);
        }
        if let Some(node) = ahead(STRIPE_LOOKAHEAD) {
            index.prefetch(node.hash.load(Relaxed));
        }
        Some(ticket)
    }

    /// The node that is probably at `position`.
    #[inline]
    fn hint<'n, K, V>(&self, nodes: &'n [Node<K, V>], position: u64) -> Option<&'n Node<K, V>> {
        // A model has nothing to fetch, and is spared the schedules.
        let ticket = Ticket(if MODEL {
            EMPTY
        } else {
            self.cell(position).load(Relaxed)
        });
        nodes.get(ticket.id() as usize)
    }

    /// The lane's next position to pop at, unless its run is used up or the tail has lapped it.
    #[inline]
    fn pop_cursor(&self, lane: &Ends) -> Option<u64> {
        let position = lane.head.load(Relaxed);
        let usable =
            self.left(position) != 0 && self.ends.tail.load(Relaxed) <= position + self.len();
        usable.then_some(position)
    }

    /// Takes the oldest ticket, claiming no run from `limit` on.
    #[inline]
    fn pop_before<K, V>(
        &self,
        nodes: &[Node<K, V>],
        lane: &Ends,
        limit: u64,
    ) -> Option<(u64, Ticket)> {
        loop {
            let position = self
                .pop_cursor(lane)
                .or_else(|| self.claim_for_pop(nodes, limit))?;
            lane.head.store(position + 1, Relaxed);
            if let Some(ticket) = self.take(position) {
                return Some((position, ticket));
            }
        }
    }

    fn claim_for_pop<K, V>(&self, nodes: &[Node<K, V>], limit: u64) -> Option<u64> {
        let limit = limit.min(self.ends.tail.load(Relaxed));
        let next = |head| (head < limit).then_some(head + self.run);
        let start = self.ends.head.fetch_update(Relaxed, Relaxed, next).ok()?;
        let first = self.prefetch_run(start)..start + self.run.min(NODE_LOOKAHEAD);
        first
            .filter_map(|position| self.hint(nodes, position))
            .for_each(|node| prefetch_for_write(node));
        Some(start)
    }

    /// Starts fetching the cells of the run at `start`, and gives `start`.
    fn prefetch_run(&self, start: u64) -> u64 {
        let lines = (start..start + self.run).step_by(CELLS_IN_A_LINE);
        lines.for_each(|position| prefetch_for_write(self.cell(position)));
        start
    }

    /// Takes the oldest ticket among the last `depth` positions. When the queue looks empty, those
    /// that are left are in other lanes' runs or were pushed late, and so are just behind the ends.
    #[cold]
    pub(super) fn pop_straggler(&self, depth: u64) -> Option<Ticket> {
        let end = self.ends.tail.load(Relaxed) + self.len();
        (end - depth.min(self.len())..end)
            .filter(|&position| self.cell(position).load(Relaxed) != EMPTY)
            .find_map(|position| self.take(position))
    }

    /// Every ticket, live or dead, in the order in which the calling thread would pop them.
    pub(super) fn tickets<K, V>(&self, nodes: &[Node<K, V>]) -> impl Iterator<Item = Ticket> {
        // Dropping dead runs at the old end keeps a loop of looking and removing linear.
        let mut head = self.ends.head.load(Relaxed);
        while head < self.ends.tail.load(Relaxed)
            && !(head..head + self.run).any(|position| self.read(position).is_live(nodes))
        {
            let next = head + self.run;
            let moved = self
                .ends
                .head
                .compare_exchange(head, next, Relaxed, Relaxed);
            head = moved.map_or_else(|now| now, |_| next);
        }
        let own = self.pop_cursor(own_lane(&self.lanes));
        let (start, count) = own.map_or((0, 0), |start| (start, self.left(start)));
        let not_own =
            move |position: &u64| position.wrapping_sub(start) & (self.len() - 1) >= count;
        let positions = (start..start + count).chain((head..head + self.len()).filter(not_own));
        let tickets = positions.map(|position| self.read(position));
        tickets.filter(|ticket| ticket.0 != EMPTY)
    }
}
