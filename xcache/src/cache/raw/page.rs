//! A page: inline slots, and the tags and ranks that describe them.
//!
//! The description ([`Index`]) and the **body** lie apart. A body is the slots and then a column
//! of 32 numbers for each feature that needs one. A set's first body goes on with the set's
//! earliest deadline and its ghosts.
//!
//! Invariant: a slot and its columns are initialised exactly when its tag is not 0.

use std::alloc::Layout;
use std::marker::PhantomData;
use std::ptr::NonNull;

use xhash::Equivalent;
use xhash::raw::{Bits, Slots, Tags, prefetch_for_write};

use super::ghosts::Ghosts;
use super::ranks::{Rank, Ranks, first_from};
use super::time::NEVER;

/// The slots that a page uses. Models use few, so that they reach overflow.
pub const SLOTS: usize = if xsync::MODEL { 2 } else { 32 };
const ALL: u32 = u32::MAX >> (32 - SLOTS);
pub const LINE: usize = 64;

/// Which slots of a page are used, by what, and how much.
#[repr(C)]
pub struct Index {
    tags: Tags<32>,
    ranks: Ranks,
}

impl Index {
    pub const EMPTY: Self = Self {
        tags: Tags::EMPTY,
        ranks: Ranks::NEW,
    };

    /// # Safety
    ///
    /// `slots` are the ones that this describes.
    #[inline(always)]
    pub unsafe fn find<K, V, Q>(&self, slots: &Slots<(K, V), 32>, tag: u8, key: &Q) -> Option<usize>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let mut candidates = self.tags.matches(tag.max(1));
        // SAFETY: each candidate has a tag that is not 0.
        candidates.find(|&slot| key.equivalent(unsafe { &slots.get(slot).0 }))
    }

    #[inline(always)]
    pub fn ranks(&self) -> &Ranks {
        &self.ranks
    }
}

/// What features keep for an entry. A cache without the feature stores nothing, and reads back
/// the value in [`Extra::PLAIN`].
#[derive(Clone, Copy)]
pub struct Extra {
    pub weight: u64,
    /// When the entry expires unless it is used first.
    pub deadline: u64,
    /// When the entry expires even if it is used.
    pub limit: u64,
}

impl Extra {
    pub const PLAIN: Self = Self {
        weight: 1,
        deadline: NEVER,
        limit: NEVER,
    };
}

/// An entry on its way into or out of a page.
pub struct Item<K, V> {
    pub tag: u8,
    pub entry: (K, V),
    pub rank: Rank,
    pub extra: Extra,
}

impl<K, V> Item<K, V> {
    #[inline(always)]
    pub fn new(tag: u8, entry: (K, V), rank: Rank, extra: Extra) -> Self {
        Self {
            tag,
            entry,
            rank,
            extra,
        }
    }
}

/// Where the parts of a body are, as offsets in bytes.
pub struct Columns {
    weights: Option<usize>,
    deadlines: Option<usize>,
    limits: Option<usize>,
    /// Whether there is any column.
    any: bool,
    pub earliest: Option<usize>,
    pub ghosts: usize,
    /// The body of an overflow page.
    pub overflow: Layout,
    /// The first body of a set.
    pub first: Layout,
}

impl Columns {
    pub fn new<K, V>(weights: bool, deadlines: bool, limits: bool) -> Self {
        // The compiler refuses types long before 32 of them and 1 KiB more could pass `isize::MAX`.
        let append = |layout: &mut Layout, part: Layout| {
            let offset;
            (*layout, offset) = layout.extend(part).expect("a page fits in memory");
            offset
        };
        let mut body = Layout::new::<Slots<(K, V), 32>>();
        let mut column = |on: bool| on.then(|| append(&mut body, Layout::new::<[u64; 32]>()));
        let [weights, deadlines, limits] = [weights, deadlines, limits].map(&mut column);
        let overflow = body;
        let earliest = deadlines.map(|_| append(&mut body, Layout::new::<u64>()));
        let ghosts = append(&mut body, Layout::new::<Ghosts>());
        Self {
            weights,
            deadlines,
            limits,
            any: weights.or(deadlines).is_some(),
            earliest,
            ghosts,
            overflow,
            first: body,
        }
    }

    /// Where the deadline of `slot` is.
    #[inline(always)]
    pub fn deadline(&self, slot: usize) -> Option<usize> {
        self.deadlines
            .map(|column| column + slot * size_of::<u64>())
    }
}

/// The slot from which a place for `tag` is sought: the first of a cache line, so that a lookup
/// can fetch that line before it has seen the tags.
#[inline(always)]
pub fn home<K, V>(tag: u8) -> usize {
    let per_line = const {
        let size = size_of::<(K, V)>().next_power_of_two();
        if size < LINE { LINE / size } else { 1 }
    };
    usize::from(tag) % SLOTS / per_line * per_line
}

/// Exclusive access to a page.
pub struct Page<'a, K, V> {
    index: &'a mut Index,
    body: NonNull<u8>,
    columns: &'a Columns,
    entries: PhantomData<&'a mut (K, V)>,
}

impl<'a, K, V> Page<'a, K, V> {
    /// # Safety
    ///
    /// `body` is the body that `index` describes, laid out by `columns` for these `K` and `V`, and
    /// nothing else touches its slots and columns during `'a`.
    #[inline(always)]
    pub unsafe fn new(index: &'a mut Index, body: NonNull<u8>, columns: &'a Columns) -> Self {
        Self {
            index,
            body,
            columns,
            entries: PhantomData,
        }
    }

    #[inline(always)]
    pub fn ranks(&mut self) -> &mut Ranks {
        &mut self.index.ranks
    }

    /// The used slots, as a mask.
    #[inline(always)]
    pub fn used(&self) -> u32 {
        self.index.tags.used().0
    }

    /// The rank of a stranger for which nothing had to leave.
    #[inline(always)]
    pub fn rank_for_free_room(&self) -> Rank {
        self.index.ranks.for_free_room(self.used())
    }

    /// Notes that another set is short of room.
    #[inline]
    pub fn visit(&mut self) {
        let (used, weighted) = (self.used(), self.columns.weights.is_some());
        self.ranks().visit(used, weighted);
    }

    /// The first free slot at or after `start`, wrapping around.
    #[inline(always)]
    pub fn free_from(&self, start: usize) -> Option<usize> {
        let free = !self.used() & ALL;
        (free != 0).then(|| first_from(free, start))
    }

    pub fn tags(&self) -> impl Iterator<Item = u8> {
        Bits(self.used()).map(|slot| self.index.tags.0[slot])
    }

    #[inline(always)]
    fn slots(&mut self) -> &mut Slots<(K, V), 32> {
        // SAFETY: the slots start the body, any bytes are valid for them, and `self` is exclusive.
        unsafe { self.body.cast().as_mut() }
    }

    #[inline(always)]
    fn assert_used(&self, slot: usize) {
        assert!(self.index.tags.0[slot] != 0);
    }

    #[inline(always)]
    pub fn find<Q>(&mut self, tag: u8, key: &Q) -> Option<(usize, &mut V)>
    where
        Q: Equivalent<K> + ?Sized,
    {
        // SAFETY: the slots start the body that the index describes, and the one found is used.
        unsafe {
            let slot = self
                .index
                .find::<K, V, Q>(self.body.cast().as_ref(), tag, key)?;
            Some((slot, &mut self.slots().get_mut(slot).1))
        }
    }

    #[inline(always)]
    pub fn into_entry(self, slot: usize) -> &'a mut (K, V) {
        self.assert_used(slot);
        // SAFETY: the slot is used, and `self` gives up its exclusive access for `'a`.
        unsafe {
            let slots: &mut Slots<(K, V), 32> = self.body.cast().as_mut();
            slots.get_mut(slot)
        }
    }

    #[inline(always)]
    pub fn entry(&mut self, slot: usize) -> &(K, V) {
        self.assert_used(slot);
        // SAFETY: the slot is used.
        unsafe { self.slots().get(slot) }
    }

    /// The place of `slot`, which must be below 32, in the column at `offset`.
    #[inline(always)]
    fn cell(&self, offset: usize, slot: usize) -> *mut u64 {
        let column = self.body.as_ptr().wrapping_add(offset);
        column.cast::<u64>().wrapping_add(slot)
    }

    #[inline(always)]
    pub fn prefetch_extra(&self, slot: usize) {
        if self.columns.any {
            for offset in [self.columns.weights, self.columns.deadlines]
                .into_iter()
                .flatten()
            {
                prefetch_for_write(self.cell(offset, slot));
            }
        }
    }

    #[inline(always)]
    pub fn extra(&self, slot: usize) -> Extra {
        self.assert_used(slot);
        if !self.columns.any {
            return Extra::PLAIN;
        }
        // SAFETY: the column is in the body, and is initialised for a used slot.
        let read = |offset| unsafe { self.cell(offset, slot).read() };
        Extra {
            weight: self.columns.weights.map_or(1, read),
            deadline: self.columns.deadlines.map_or(NEVER, read),
            limit: self.columns.limits.map_or(NEVER, read),
        }
    }

    #[inline(always)]
    pub fn set_extra(&mut self, slot: usize, extra: Extra) {
        self.assert_used(slot);
        if !self.columns.any {
            return;
        }
        let cells = [
            (self.columns.weights, extra.weight),
            (self.columns.deadlines, extra.deadline),
            (self.columns.limits, extra.limit),
        ];
        for (column, value) in cells {
            if let Some(offset) = column {
                // SAFETY: the column is in the body, and `self` is exclusive.
                unsafe { self.cell(offset, slot).write(value) };
            }
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn take(&mut self, slot: usize) -> Item<K, V> {
        let extra = self.extra(slot);
        let tag = std::mem::take(&mut self.index.tags.0[slot]);
        // SAFETY: `extra` checked that the slot was used, and its tag now says that it is empty.
        let entry = unsafe { self.slots().take(slot) };
        Item::new(tag, entry, self.index.ranks.get(slot), extra)
    }

    /// Exchanges the entry in `slot` for another, and leaves its rank and columns as they are.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn exchange(&mut self, slot: usize, tag: u8, entry: (K, V)) -> (K, V) {
        self.assert_used(slot);
        self.index.tags.0[slot] = tag;
        // SAFETY: the slot was used.
        std::mem::replace(unsafe { self.slots().get_mut(slot) }, entry)
    }

    /// Fills `slot`, which is free.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn put(&mut self, slot: usize, item: Item<K, V>) {
        debug_assert_eq!(self.index.tags.0[slot], 0);
        self.slots().write(slot, item.entry);
        self.index.tags.0[slot] = item.tag;
        self.index.ranks.set(slot, item.rank);
        self.set_extra(slot, item.extra);
    }
}
