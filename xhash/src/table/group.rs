//! The contents of a bucket: a chain of groups, each with its tags and its slots.
//!
//! The first group is part of the bucket's header. The others are boxes, which exist only while
//! they hold an entry. Under the bucket's lock, a slot is filled exactly if its tag is not 0.

use std::ptr;

use xsync::MODEL;
use xsync::atomic::AtomicPtr;
use xsync::atomic::Ordering::{Relaxed, Release};

use super::store::{Entry, Store};
use crate::raw::{Bits, Tags, tag_of};

/// The tags that are matched at once.
pub const WIDTH: usize = 32;
/// The slots in a group.
pub const SLOTS: usize = if MODEL { 2 } else { WIDTH };
/// The size of a cache line on most processors. Another size costs only speed.
const LINE: usize = 64;

pub type SlotArray<St> = [<St as Store>::Slot; SLOTS];

pub struct Group<St: Store> {
    tags: St::Tags,
    /// Null while the bucket is out of use.
    slots: AtomicPtr<SlotArray<St>>,
    next: AtomicPtr<Overflow<St>>,
}

/// A group past the first, with its slots.
pub struct Overflow<St: Store> {
    group: Group<St>,
    slots: SlotArray<St>,
}

// SAFETY: an overflow group changes threads by itself only to be freed, when it holds no entry.
unsafe impl<St: Store> Send for Overflow<St> {}

/// An overflow group that has been unlinked. Dropping this frees it, so no lock may be held then.
pub struct Spare<'a, St: Store> {
    store: &'a St,
    group: *mut Overflow<St>,
}

impl<St: Store> Drop for Spare<'_, St> {
    fn drop(&mut self) {
        // SAFETY: `unlink_empty` made this from an empty box that it had just unlinked.
        unsafe { self.store.discard_group(self.group) }
    }
}

/// The slot from which an entry's place is sought, on insertion and on lookup. It begins a cache
/// line, which can be fetched while the tags are still on their way.
#[inline]
pub fn first_choice<St: Store>(hash: u64) -> usize {
    let a_line = const { (LINE / size_of::<St::Slot>().next_power_of_two()).next_power_of_two() };
    (hash >> 48) as usize % SLOTS / a_line * a_line
}

/// The members of `slots`, going round from `start`.
#[inline]
fn round_from(slots: Bits, start: usize) -> impl Iterator<Item = usize> {
    Bits(slots.0.rotate_right(start as u32)).map(move |offset| (start + offset) % WIDTH)
}

/// Makes `slots` a valid, empty array without passing one over the stack.
///
/// # Safety
///
/// `slots` is valid for writes, and nobody else is using it.
pub unsafe fn init_slots<St: Store>(slots: *mut SlotArray<St>) {
    for slot in 0..SLOTS {
        // SAFETY: the slot is within the array.
        unsafe {
            slots
                .cast::<St::Slot>()
                .add(slot)
                .write(St::Slot::default())
        };
    }
}

/// A slot and its tag, in a bucket that is locked for as long as this is used.
pub struct Place<'a, St: Store> {
    group: &'a Group<St>,
    pub slot: usize,
}

impl<'a, St: Store> Place<'a, St> {
    #[inline]
    pub fn cell(&self) -> &'a St::Slot {
        // SAFETY: a place is made only under the lock of a bucket in use, whose groups have slots.
        unsafe { &(*self.group.slots.load(Relaxed))[self.slot] }
    }

    /// # Safety
    ///
    /// The bucket's write lock is held, and the slot is about to agree with the tag.
    #[inline]
    pub unsafe fn set_tag(&self, tag: u8) {
        // SAFETY: the caller holds the write lock.
        unsafe { St::set_tag(&self.group.tags, self.slot, tag) }
    }

    /// Empties a slot whose entry has been [copied](Chain::copy_in).
    ///
    /// # Safety
    ///
    /// The bucket's write lock has been held since the copy.
    #[inline]
    pub unsafe fn forget(&self) {
        // SAFETY: the caller holds the write lock, and the entry has another slot.
        unsafe {
            St::forget(self.cell());
            self.set_tag(0);
        }
    }
}

impl<St: Store> Group<St> {
    pub fn new() -> Self {
        Self {
            tags: St::Tags::default(),
            slots: AtomicPtr::new(ptr::null_mut()),
            next: AtomicPtr::new(ptr::null_mut()),
        }
    }

    /// Gives an empty first group its slots, or takes them away.
    ///
    /// # Safety
    ///
    /// The bucket's write lock is held. `slots` is null, or is empty and stays valid until it has
    /// been taken away and [discarded](Store::discard_blocks).
    pub unsafe fn set_slots(&self, slots: *mut SlotArray<St>) {
        // Release: pairs with the load of `slots` in `find_unlocked`.
        self.slots.store(slots, Release);
    }

    fn set_next(&self, next: *mut Overflow<St>) {
        // Release: pairs with the load of `next` in `find_unlocked`. It publishes a new group, or
        // the change of shape that came before a group was emptied and unlinked.
        self.next.store(next, Release);
    }

    /// The likeliest entry for `hash` in this group, without a lock. Whatever a slot holds is
    /// current, so this needs no look at the bucket's shape.
    ///
    /// # Safety
    ///
    /// `guard` comes from this table's store.
    #[inline(always)]
    pub unsafe fn guess<'g>(&self, guard: &'g St::Guard<'_>, hash: u64) -> Option<&'g Entry<St>> {
        let slot = St::guess(&self.tags, tag_of(hash), first_choice::<St>(hash))?;
        // SAFETY: slots are discarded through the store, so the guard keeps them.
        unsafe { St::peek(guard, &St::protect(guard, &self.slots).as_ref()?[slot]) }
    }

    /// Searches the chain that starts here without a lock. It can miss an entry that is moved
    /// meanwhile, but what it finds was in the table at some moment of the call.
    ///
    /// # Safety
    ///
    /// `guard` comes from this table's store.
    #[inline]
    pub unsafe fn find_unlocked<'g>(
        &self,
        guard: &'g St::Guard<'_>,
        hash: u64,
        is_key: impl Fn(&St::Key) -> bool,
    ) -> Option<&'g Entry<St>> {
        let mut group = self;
        loop {
            // SAFETY: slots and groups are discarded through the store, so the guard keeps them.
            unsafe {
                let slots = St::protect(guard, &group.slots).as_ref()?;
                let matches = St::tags(&group.tags).matches(tag_of(hash));
                for slot in round_from(matches, first_choice::<St>(hash)) {
                    match St::peek(guard, &slots[slot]) {
                        Some(entry) if is_key(&entry.0) => return Some(entry),
                        _ => {}
                    }
                }
                group = &St::protect(guard, &group.next).as_ref()?.group;
            }
        }
    }
}

/// The groups of a locked bucket, from a given one on.
pub struct Chain<'a, St: Store>(&'a Group<St>);

impl<St: Store> Clone for Chain<'_, St> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<St: Store> Copy for Chain<'_, St> {}

impl<'a, St: Store> Chain<'a, St> {
    /// # Safety
    ///
    /// The bucket has slots, and is locked for as long as the chain or anything from it is used.
    /// A [`Spare`] from the chain is kept for that long too.
    #[inline]
    pub unsafe fn new(first: &'a Group<St>) -> Self {
        Self(first)
    }

    /// The chain without its first group.
    #[inline]
    pub fn rest(self) -> Option<Self> {
        // SAFETY: `next` is null or a box, which is not freed while the lock is held.
        unsafe { self.0.next.load(Relaxed).as_ref() }.map(|next| Self(&next.group))
    }

    #[inline]
    fn tags(self) -> Tags<WIDTH> {
        // SAFETY: the bucket is locked.
        unsafe { St::tags(&self.0.tags) }
    }

    #[inline]
    fn free(self) -> Bits {
        Bits(self.tags().free().0 & (u32::MAX >> (WIDTH - SLOTS)))
    }

    #[inline]
    fn place(self, slot: usize) -> Place<'a, St> {
        Place {
            group: self.0,
            slot,
        }
    }

    /// The free slots in the first group.
    pub fn room(self) -> usize {
        self.free().0.count_ones() as usize
    }

    /// The filled slots. The caller may empty a slot once it has been given.
    #[inline]
    pub fn places(self) -> impl Iterator<Item = Place<'a, St>> {
        std::iter::successors(Some(self), |chain| chain.rest())
            .flat_map(|chain| chain.tags().used().map(move |slot| chain.place(slot)))
    }

    #[inline(always)]
    pub fn find(mut self, hash: u64, is_key: impl Fn(&St::Key) -> bool) -> Option<Place<'a, St>> {
        loop {
            let matches = self.tags().matches(tag_of(hash));
            for slot in round_from(matches, first_choice::<St>(hash)) {
                let place = self.place(slot);
                // SAFETY: the tag is not 0, so the slot is filled, and the bucket is locked.
                if is_key(unsafe { &St::entry(place.cell()).0 }) {
                    return Some(place);
                }
            }
            self = self.rest()?;
        }
    }

    /// Tags the first free slot from `start` on, and says whether that took a new group.
    ///
    /// # Safety
    ///
    /// The write lock is held, and the caller fills the slot at once.
    #[inline(always)]
    pub unsafe fn claim(mut self, tag: u8, start: usize) -> (Place<'a, St>, bool) {
        let mut extended = false;
        loop {
            if let Some(slot) = round_from(self.free(), start).next() {
                let place = self.place(slot);
                // SAFETY: the caller holds the write lock and will fill the slot.
                unsafe { place.set_tag(tag) };
                return (place, extended);
            }
            self = self.rest().unwrap_or_else(|| {
                extended = true;
                self.extend()
            });
        }
    }

    /// Links an empty group after this one, which is the last.
    #[cold]
    fn extend(self) -> Self {
        let new = Box::into_raw(Box::<Overflow<St>>::new_uninit()).cast::<Overflow<St>>();
        // SAFETY: the box is new, and both of its fields are written before it is linked.
        let group = unsafe {
            let slots = &raw mut (*new).slots;
            init_slots::<St>(slots);
            (&raw mut (*new).group).write(Group {
                slots: AtomicPtr::new(slots),
                ..Group::new()
            });
            &(*new).group
        };
        self.0.set_next(new);
        Self(group)
    }

    /// Gives the entry at `from` a second slot, in this chain, from `start` on.
    ///
    /// # Safety
    ///
    /// Both write locks are held, and `from` is filled. It is [forgotten](Place::forget) before
    /// they are released.
    #[inline]
    pub unsafe fn copy_in(self, from: &Place<'_, St>, start: usize) {
        let tag = Chain(from.group).tags().0[from.slot];
        // SAFETY: the caller vouches for the locks and for `from`.
        unsafe { St::copy(from.cell(), self.claim(tag, start).0.cell()) }
    }

    /// Whether emptying `place` has left an overflow group with no entry.
    #[inline]
    pub fn is_left_empty(self, place: &Place<'_, St>) -> bool {
        !ptr::eq(self.0, place.group) && Chain(place.group).tags().used().0 == 0
    }

    /// Unlinks the first overflow group that is empty.
    ///
    /// # Safety
    ///
    /// The write lock is held, and `store` is this table's.
    #[cold]
    pub unsafe fn unlink_empty(mut self, store: &'a St) -> Option<Spare<'a, St>> {
        loop {
            let next = self.rest()?;
            if next.tags().used().0 == 0 {
                let group = self.0.next.load(Relaxed);
                // The group keeps its own link, for a reader that is in it.
                self.0.set_next(next.0.next.load(Relaxed));
                return Some(Spare { store, group });
            }
            self = next;
        }
    }
}
