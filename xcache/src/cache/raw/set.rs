//! One set, while its lock is held.
//!
//! A set is in three places: a [`Head`], which is one cache line and lasts as long as the cache; a
//! body (see `page`); and [`Links`] to what few sets have. Body and links exist only while the set
//! is **live**. A set that is not is **dormant**: never split off yet, or merged back.

use std::mem::ManuallyDrop;
use std::ptr::NonNull;

use xhash::Equivalent;
use xhash::raw::{Bits, Block, Slots, prefetch_for_write};
use xsync::cell::UnsafeCell;

use super::ghosts::Ghosts;
use super::latch::{Latch, Readers, Seat};
use super::loads::Loads;
use super::page::{Extra, Index, Item, Page};
use super::sets::{Sets, Site};
use super::time::NEVER;

/// The depth of a dormant set.
const DORMANT: u8 = u8::MAX;

/// A set's lock, and all that a hit reads or writes apart from the entry.
#[repr(C, align(64))]
pub struct Head {
    state: UnsafeCell<State>,
    pub lock: Latch,
}

const _: () = assert!(xsync::MODEL || size_of::<Head>() == 64);

#[repr(C, packed)]
struct State {
    index: Index,
    /// Bit `tag % 16` is set for each tag in the overflow pages. It is 0 only if there are none.
    overflow_tags: u16,
    /// The set owns the hashes of its column whose lowest `depth` row bits are its row.
    depth: u8,
    /// The hits since the last write, and [`LOADING`].
    activity: u8,
}

/// Says that the links may hold a load.
const LOADING: u8 = Readers::MAX_PATIENCE + 1;

impl State {
    const DORMANT: Self = Self {
        index: Index::EMPTY,
        overflow_tags: 0,
        depth: DORMANT,
        activity: 0,
    };

    #[inline(always)]
    fn may_overflow(&self, tag: u8) -> bool {
        self.overflow_tags >> (tag % 16) & 1 != 0
    }
}

impl Head {
    pub fn dormant() -> Self {
        Self {
            state: UnsafeCell::new(State::DORMANT),
            lock: Latch::new(),
        }
    }

    /// Whether the set, which is in `row`, owns hashes with these row bits; `None` if it is dormant.
    ///
    /// # Safety
    ///
    /// As for [`depth`](Self::depth).
    pub unsafe fn owns(&self, row: usize, bits: u32) -> Option<bool> {
        // SAFETY: the caller's contract is the same.
        let depth = unsafe { self.depth() };
        (depth != DORMANT).then(|| (bits ^ row as u32).trailing_zeros() >= u32::from(depth))
    }

    /// # Safety
    ///
    /// The caller holds the lock, or a seat for the set.
    #[inline(always)]
    pub unsafe fn depth(&self) -> u8 {
        // SAFETY: either keeps other threads from writing the state.
        self.state.with(|state| unsafe { (*state).depth })
    }

    /// Makes a dormant set live, with nothing in it.
    ///
    /// # Safety
    ///
    /// The caller holds the lock, and initialises the set's body and links before it unlocks.
    pub unsafe fn wake(&self, depth: u8) {
        // SAFETY: the lock guards the state.
        self.state
            .with_mut(|state| unsafe { (*state).depth = depth });
    }
}

/// An overflow page. It does not drop its entries.
pub struct Spill {
    index: Index,
    body: Block,
}

/// A set's overflow pages, boxed so that a set without any pays one word.
pub type Overflow = Box<Vec<Spill>>;

pub struct Links<K, V> {
    overflow: Option<Overflow>,
    loads: Loads<K, V>,
}

impl<K, V> Links<K, V> {
    pub const NONE: Self = Self {
        overflow: None,
        loads: Loads::NONE,
    };
}

/// Where an entry is in its set. Taking any entry out of the set outdates it.
#[derive(Clone, Copy)]
pub struct Place {
    /// 0 for the first page, and then the overflow pages.
    pub page: usize,
    pub slot: usize,
}

/// A live set, locked until this is dropped.
pub struct Set<'a, K, V> {
    sets: &'a Sets<K, V>,
    head: &'a Head,
    /// Not a reference, as that would have to stay valid past the unlock in `drop`.
    state: NonNull<State>,
    body: NonNull<u8>,
    site: Site,
}

impl<K, V> Drop for Set<'_, K, V> {
    #[inline(always)]
    fn drop(&mut self) {
        // SAFETY: `new` took over the lock, and every borrow of the set has ended.
        unsafe { self.head.lock.unlock() };
    }
}

impl<'a, K, V> Set<'a, K, V> {
    /// # Safety
    ///
    /// `head` belongs to the set at `site` of `sets`, which is live. The caller holds its lock, and
    /// hands that over.
    #[inline(always)]
    pub unsafe fn new(sets: &'a Sets<K, V>, head: &'a Head, site: Site) -> Self {
        // SAFETY: neither is null: one is a field, and the other is allocated for a live set.
        let (state, body) = unsafe {
            (
                head.state.with_mut(|state| NonNull::new_unchecked(state)),
                NonNull::new_unchecked(sets.body_address(site)),
            )
        };
        Self {
            sets,
            head,
            state,
            body,
            site,
        }
    }

    #[inline(always)]
    fn state(&mut self) -> &mut State {
        // SAFETY: we hold the lock, and the result borrows `self` exclusively.
        unsafe { self.state.as_mut() }
    }

    #[inline(always)]
    fn links(&mut self) -> &mut Links<K, V> {
        // SAFETY: a live set's links are initialised, and the lock guards them.
        unsafe { &mut *self.sets.links_address(self.site) }
    }

    #[inline(always)]
    pub fn ghosts(&mut self) -> &mut Ghosts {
        // SAFETY: a live set's ghosts are initialised at this offset, and the lock guards them.
        unsafe { self.body.add(self.sets.columns.ghosts).cast().as_mut() }
    }

    /// No entry of the set expires before this. The schedule has the same figure.
    #[inline(always)]
    fn earliest(&mut self) -> Option<&mut u64> {
        let offset = self.sets.columns.earliest?;
        // SAFETY: in a live set it is initialised at this offset, and the lock guards it.
        Some(unsafe { self.body.add(offset).cast().as_mut() })
    }

    pub fn number(&self) -> usize {
        self.site.number
    }

    pub fn depth(&mut self) -> &mut u8 {
        &mut self.state().depth
    }

    /// Makes the set dormant and unlocks it. It has to be empty, or its entries leak.
    pub fn retire(mut self) {
        self.reschedule(NEVER);
        *self.links() = Links::NONE;
        *self.state() = State::DORMANT;
    }

    #[inline(always)]
    pub fn first_page(&mut self) -> Page<'_, K, V> {
        let (body, columns) = (self.body, &self.sets.columns);
        // SAFETY: index and body are this set's, and the result borrows `self` exclusively.
        unsafe { Page::new(&mut self.state().index, body, columns) }
    }

    #[inline(always)]
    pub fn page(&mut self, page: usize) -> Page<'_, K, V> {
        if page == 0 {
            return self.first_page();
        }
        let columns = &self.sets.columns;
        let spill = &mut self.overflow()[page - 1];
        // SAFETY: `put` allocated the body by these columns, and the spill owns both parts.
        unsafe { Page::new(&mut spill.index, spill.body.start(), columns) }
    }

    #[inline]
    fn overflow(&mut self) -> &mut [Spill] {
        let overflow = self.links().overflow.as_deref_mut();
        overflow.map_or(&mut [], |pages| pages)
    }

    #[inline(always)]
    pub fn pages(&mut self) -> usize {
        match self.state().overflow_tags {
            0 => 1,
            _ => 1 + self.overflow().len(),
        }
    }

    #[inline]
    pub fn len(&mut self) -> usize {
        let pages = 0..self.pages();
        pages
            .map(|p| self.page(p).used().count_ones() as usize)
            .sum()
    }

    /// Whether an entry with `tag` can be past the first page.
    #[inline(always)]
    pub fn may_overflow(&mut self, tag: u8) -> bool {
        self.state().may_overflow(tag)
    }

    /// The page, if one is not empty, in which a key with `tag` replaces another.
    #[inline(always)]
    pub fn page_for(&mut self, tag: u8, lot: usize) -> Option<usize> {
        if !self.may_overflow(tag) && self.first_page().used() != 0 {
            return Some(0);
        }
        let start = lot % self.pages();
        self.first_used_page(start)
    }

    /// A page that is not empty, picked by `lot` about in proportion to its entries.
    #[inline]
    pub fn pick_page(&mut self, lot: usize) -> Option<usize> {
        let (pages, tags) = (self.pages(), self.state().overflow_tags);
        let start = match pages {
            1 => 0,
            2 => usize::from(lot % 32 < tags.count_ones() as usize),
            _ => lot % pages,
        };
        self.first_used_page(start)
    }

    fn first_used_page(&mut self, start: usize) -> Option<usize> {
        let mut order = (start..self.pages()).chain(0..start);
        order.find(|&page| self.page(page).used() != 0)
    }

    /// Starts to fetch the lines that the insert after a miss is likely to write.
    #[inline(always)]
    pub fn prefetch_for_insert(&mut self, hash: u64) {
        let body = self.body.as_ptr();
        prefetch_for_write(body.wrapping_add(self.sets.columns.ghosts + Ghosts::offset(hash)));
        let mut page = self.first_page();
        let slot = page.ranks().hand();
        page.prefetch_extra(slot);
        prefetch_for_write(body.cast::<(K, V)>().wrapping_add(slot));
    }

    #[inline(always)]
    pub fn find<Q>(&mut self, tag: u8, key: &Q) -> Option<Place>
    where
        Q: Equivalent<K> + ?Sized,
    {
        if let Some((slot, _)) = self.first_page().find(tag, key) {
            return Some(Place { page: 0, slot });
        }
        if !self.may_overflow(tag) {
            return None;
        }
        self.find_in_overflow(tag, key)
    }

    #[cold]
    fn find_in_overflow<Q>(&mut self, tag: u8, key: &Q) -> Option<Place>
    where
        Q: Equivalent<K> + ?Sized,
    {
        (1..self.pages()).find_map(|page| {
            let slot = self.page(page).find(tag, key)?.0;
            Some(Place { page, slot })
        })
    }

    #[inline(always)]
    pub fn entry(&mut self, place: Place) -> &mut (K, V) {
        self.page(place.page).into_entry(place.slot)
    }

    #[inline(always)]
    pub fn extra(&mut self, place: Place) -> Extra {
        self.page(place.page).extra(place.slot)
    }

    #[inline(always)]
    pub fn set_extra(&mut self, place: Place, extra: Extra) {
        self.page(place.page).set_extra(place.slot, extra);
        self.note_deadline(extra.deadline);
    }

    /// Stores `item` in the first free slot from `start` on, of the first page that has one.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn put(&mut self, item: Item<K, V>, start: usize) {
        self.note_deadline(item.extra.deadline);
        let mut first = self.first_page();
        match first.free_from(start) {
            Some(slot) => first.put(slot, item),
            None => self.put_in_overflow(item, start),
        }
    }

    #[cold]
    fn put_in_overflow(&mut self, item: Item<K, V>, start: usize) {
        let sets = self.sets;
        self.state().overflow_tags |= 1 << (item.tag % 16);
        let overflow = &mut self.links().overflow;
        overflow.get_or_insert_with(|| sets.take_spare());
        for number in 1.. {
            if let Some(pages) = &mut self.links().overflow
                && pages.len() < number
            {
                // Few sets ever need a second one.
                if number == 1 {
                    pages.reserve_exact(1);
                }
                pages.push(Spill {
                    index: Index::EMPTY,
                    body: Block::new(sets.columns.overflow),
                });
            }
            let mut page = self.page(number);
            if let Some(slot) = page.free_from(start) {
                return page.put(slot, item);
            }
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn take(&mut self, place: Place) -> Item<K, V> {
        let item = self.page(place.page).take(place.slot);
        if place.page != 0 {
            self.tidy_overflow();
        }
        item
    }

    /// Offers each entry in turn to `pick`, and moves those that it picks to `sink`.
    pub fn extract(
        &mut self,
        mut pick: impl FnMut(&(K, V), Extra) -> bool,
        mut sink: impl FnMut(Item<K, V>),
    ) {
        let pages = self.pages();
        for number in 0..pages {
            let mut page = self.page(number);
            for slot in Bits(page.used()) {
                let extra = page.extra(slot);
                if pick(page.entry(slot), extra) {
                    sink(page.take(slot));
                }
            }
        }
        if pages > 1 {
            self.tidy_overflow();
        }
    }

    /// Offers each entry to `visit`, in the order of [`extract`](Self::extract).
    pub fn for_each(&mut self, mut visit: impl FnMut(&(K, V), Extra)) {
        let keep = |entry: &_, extra| {
            visit(entry, extra);
            false
        };
        self.extract(keep, drop);
    }

    /// Moves overflowed entries to the first page, as far as it has room.
    pub fn compact(&mut self, home: impl Fn(u8) -> usize) {
        while self.pages() > 1 && self.first_page().free_from(0).is_some() {
            match Bits(self.page(1).used()).next() {
                Some(slot) => {
                    let item = self.take(Place { page: 1, slot });
                    let start = home(item.tag);
                    self.put(item, start);
                }
                None => self.tidy_overflow(),
            }
        }
    }

    /// Frees empty overflow pages, and makes the summary of the others exact.
    #[cold]
    fn tidy_overflow(&mut self) {
        let mut tags = 0;
        for number in (1..self.pages()).rev() {
            let own = self
                .page(number)
                .tags()
                .fold(0, |t, tag| t | 1 << (tag % 16));
            tags |= own;
            if own == 0
                && let Some(pages) = &mut self.links().overflow
                && pages.len() > 1
            {
                // Keeps the order, on which a split relies from one pass to the next.
                pages.remove(number - 1);
            }
        }
        self.state().overflow_tags = tags;
        if tags == 0
            && let Some(spare) = self.links().overflow.take()
        {
            self.sets.give_spare(spare);
        }
    }

    /// Whether an entry may have expired by `now`.
    #[inline]
    pub fn is_due(&mut self, now: u64) -> bool {
        self.earliest().is_some_and(|earliest| *earliest <= now)
    }

    #[inline(always)]
    fn note_deadline(&mut self, deadline: u64) {
        if self.earliest().is_some_and(|earliest| deadline < *earliest) {
            self.reschedule(deadline);
        }
    }

    /// Declares that no entry of the set expires before `deadline`.
    pub fn reschedule(&mut self, deadline: u64) {
        if let Some(earliest) = self.earliest() {
            *earliest = deadline;
            self.sets.schedule.set(self.site.number, deadline);
        }
    }

    /// Calls `change` on the set's loads.
    #[inline(always)]
    pub fn with_loads<R>(&mut self, change: impl FnOnce(&mut Loads<K, V>) -> R) -> R {
        self.state().activity = LOADING;
        let loads = &mut self.links().loads;
        let result = change(loads);
        self.state().activity = if loads.is_empty() { 0 } else { LOADING };
        result
    }

    #[inline(always)]
    pub fn is_loading(&mut self) -> bool {
        self.state().activity & LOADING != 0
    }

    /// Notes a write.
    #[inline(always)]
    pub fn end_run_of_hits(&mut self) {
        self.state().activity &= LOADING;
    }

    /// Unlocks, and leaves the set shared if it has had a long run of hits.
    #[inline(always)]
    pub fn unlock_after_hit(mut self) {
        let readers = &self.sets.readers;
        if self.state().activity & !LOADING < readers.patience {
            self.state().activity += 1;
            return;
        }
        self.end_run_of_hits();
        let set = ManuallyDrop::new(self);
        // SAFETY: the set is live, and this takes the place of the unlock in `drop`.
        unsafe { set.head.lock.share(readers, set.site.number) };
    }
}

/// A shared set, which cannot change until this is dropped.
pub struct Shared<'a, K, V> {
    head: &'a Head,
    slots: *const Slots<(K, V), 32>,
    _seat: Seat<'a>,
}

/// What a lookup can tell without writing.
pub enum Sighting<'a, V> {
    Hit(&'a V),
    Miss,
    /// The hit has to be noted, or the key may be in an overflow page.
    NeedsLock,
}

impl<'a, K, V> Shared<'a, K, V> {
    /// # Safety
    ///
    /// `seat` is for the set of `head`, and `body` is that set's, read after the seat was taken.
    #[inline(always)]
    pub unsafe fn new(head: &'a Head, body: *const u8, seat: Seat<'a>) -> Self {
        Self {
            head,
            slots: body.cast(),
            _seat: seat,
        }
    }

    #[inline(always)]
    pub fn look_up<Q: Equivalent<K> + ?Sized>(
        &self,
        tag: u8,
        key: &Q,
        is_use: bool,
    ) -> Sighting<'_, V> {
        // SAFETY: the seat keeps writers out for as long as `self` is borrowed. Other threads read
        // the same keys and values only if the cache is `Sync`, and then so are they.
        let (state, slots) = self.head.state.with(|s| unsafe { (&*s, &*self.slots) });
        // SAFETY: index and slots are of one set, and the slot that is found is used.
        unsafe {
            match state.index.find(slots, tag, key) {
                Some(slot) if !is_use || state.index.ranks().is_touched(slot) => {
                    Sighting::Hit(&slots.get(slot).1)
                }
                None if !state.may_overflow(tag) => Sighting::Miss,
                _ => Sighting::NeedsLock,
            }
        }
    }
}
