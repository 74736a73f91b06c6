//! What a slot holds: the entry itself, or a pointer to it for readers that take no lock.

use std::convert::Infallible;
use std::marker::PhantomData;
use std::mem::MaybeUninit;

use xsync::atomic::AtomicPtr;
use xsync::cell::UnsafeCell;

use super::group::{Overflow, WIDTH};
use crate::raw::{Block, Tags};

/// The entry type of a store.
pub type Entry<St> = (<St as Store>::Key, <St as Store>::Value);

/// A value that has left the table. It is dropped or unwrapped once the lock is released.
pub trait Departed<T> {
    fn into_inner(self) -> T;
}

/// A value that no reader can still be using.
pub struct Owned<T>(T);

impl<T> Departed<T> for Owned<T> {
    #[inline]
    fn into_inner(self) -> T {
        self.0
    }
}

impl<K, V> Departed<V> for Owned<(K, V)> {
    #[inline]
    fn into_inner(self) -> V {
        self.0.1
    }
}

/// The way that a table keeps its tags and entries.
///
/// Unless it says otherwise, an unsafe method needs the bucket's write lock and a filled slot.
pub trait Store: Default + Sized {
    type Key;
    type Value;
    /// The tags of a group. The default is all empty.
    type Tags: Default;
    /// The default is an empty slot.
    type Slot: Default;
    /// What a reader holds instead of a lock. It is uninhabited if readers must lock.
    type Guard<'a>
    where
        Self: 'a;
    type Removed<'a>: Departed<Self::Value> + Departed<Entry<Self>>
    where
        Self: 'a;
    type Replaced<'a>: Departed<Self::Value>
    where
        Self: 'a;

    /// Whether readers take a guard. If not, they lock, and no guard may be asked for.
    const GUARDED: bool = false;

    /// Starts a run of reads without a lock.
    fn pin(&self) -> Self::Guard<'_> {
        unreachable!("this store's readers lock")
    }

    /// Runs one read without a lock.
    fn guarded<'a, R>(&'a self, read: impl FnOnce(&Self::Guard<'a>) -> R) -> R {
        read(&self.pin())
    }

    /// Loads a pointer to memory that may be [discarded](Self::discard_group) meanwhile.
    fn protect<T>(guard: &Self::Guard<'_>, shared: &AtomicPtr<T>) -> *mut T;

    /// Borrows what `slot` holds, if anything. `guard` must come from the slot's own table.
    unsafe fn peek<'g, 'a>(
        guard: &'g Self::Guard<'a>,
        slot: &Self::Slot,
    ) -> Option<&'g Entry<Self>>
    where
        Self: 'a;

    /// For a reader without a lock: the likeliest slot with `tag`, judging by those near `start`.
    fn guess(_tags: &Self::Tags, _tag: u8, _start: usize) -> Option<usize> {
        None
    }

    /// Needs a read lock or a guard.
    unsafe fn tags(tags: &Self::Tags) -> Tags<WIDTH>;

    /// The slot need not be filled.
    unsafe fn set_tag(tags: &Self::Tags, slot: usize, tag: u8);

    /// Needs a read lock, for as long as the result is used.
    unsafe fn entry(slot: &Self::Slot) -> &Entry<Self>;

    /// Fills an empty slot.
    unsafe fn put(slot: &Self::Slot, entry: Entry<Self>);

    /// Makes the empty slot `to` hold the entry of `from`, which must then be
    /// [forgotten](Self::forget) before either bucket is unlocked.
    unsafe fn copy(from: &Self::Slot, to: &Self::Slot);

    /// Empties a slot whose entry has been copied.
    unsafe fn forget(slot: &Self::Slot);

    /// Empties a slot.
    unsafe fn take(&self, slot: &Self::Slot) -> Self::Removed<'_>;

    unsafe fn replace(&self, slot: &Self::Slot, value: Self::Value) -> Self::Replaced<'_>;

    /// Changes the value, in place or by replacing it with a changed clone.
    unsafe fn modify<R>(
        &self,
        slot: &Self::Slot,
        change: impl FnOnce(&mut Self::Value) -> R,
    ) -> (R, Option<Self::Replaced<'_>>);

    /// Drops the entry, in a table that nobody else can reach.
    unsafe fn destroy(slot: &Self::Slot);

    /// Frees a boxed, empty and unlinked group once no reader is in it. No lock may be held.
    unsafe fn discard_group(&self, group: *mut Overflow<Self>);

    /// Frees memory that no header points to, once no reader is in it. No lock may be held.
    fn discard_blocks(&self, blocks: Vec<Block>);

    /// Frees what it can of the garbage.
    fn flush(&self) {}
}

/// Entries lie in the slots, and every access holds the bucket's lock.
pub struct Inline<K, V>(PhantomData<(K, V)>);

impl<K, V> Default for Inline<K, V> {
    fn default() -> Self {
        Self(PhantomData)
    }
}

/// A cell for each slot, rather than one for a group, lets loom tell the entries apart.
pub struct InlineSlot<T>(UnsafeCell<MaybeUninit<T>>);

impl<T> Default for InlineSlot<T> {
    #[inline]
    fn default() -> Self {
        Self(UnsafeCell::new(MaybeUninit::uninit()))
    }
}

impl<T> InlineSlot<T> {
    #[inline]
    fn shared(&self) -> *const T {
        self.0.with(|slot| slot.cast())
    }

    #[inline]
    fn exclusive(&self) -> *mut T {
        self.0.with_mut(|slot| slot.cast())
    }
}

impl<K, V> Store for Inline<K, V> {
    type Key = K;
    type Value = V;
    type Tags = UnsafeCell<[u8; WIDTH]>;
    type Slot = InlineSlot<(K, V)>;
    type Guard<'a>
        = Infallible
    where
        Self: 'a;
    type Removed<'a>
        = Owned<(K, V)>
    where
        Self: 'a;
    type Replaced<'a>
        = Owned<V>
    where
        Self: 'a;

    fn protect<T>(guard: &Infallible, _: &AtomicPtr<T>) -> *mut T {
        match *guard {}
    }

    unsafe fn peek<'g, 'a>(guard: &'g Self::Guard<'a>, _: &Self::Slot) -> Option<&'g (K, V)>
    where
        Self: 'a,
    {
        match *guard {}
    }

    #[inline]
    unsafe fn tags(tags: &Self::Tags) -> Tags<WIDTH> {
        // SAFETY: there are no guards, so the caller holds a lock, which keeps writers out.
        Tags(tags.with(|tags| unsafe { *tags }))
    }

    #[inline]
    unsafe fn set_tag(tags: &Self::Tags, slot: usize, tag: u8) {
        // SAFETY: the caller holds the write lock.
        tags.with_mut(|tags| unsafe { (*tags)[slot] = tag });
    }

    #[inline]
    unsafe fn entry(slot: &Self::Slot) -> &(K, V) {
        // SAFETY: the slot is filled, and the caller's lock keeps writers out.
        unsafe { &*slot.shared() }
    }

    #[inline]
    unsafe fn put(slot: &Self::Slot, entry: (K, V)) {
        // SAFETY: the caller holds the write lock.
        unsafe { slot.exclusive().write(entry) }
    }

    #[inline]
    unsafe fn copy(from: &Self::Slot, to: &Self::Slot) {
        // SAFETY: the caller holds both locks, and the slots differ, as only one is filled.
        unsafe { to.exclusive().copy_from_nonoverlapping(from.exclusive(), 1) }
    }

    #[inline]
    unsafe fn forget(_: &Self::Slot) {}

    #[inline]
    unsafe fn take(&self, slot: &Self::Slot) -> Owned<(K, V)> {
        // SAFETY: the slot is filled and locked, and counts as empty from now on.
        Owned(unsafe { slot.exclusive().read() })
    }

    #[inline]
    unsafe fn replace(&self, slot: &Self::Slot, value: V) -> Owned<V> {
        // SAFETY: the slot is filled, and the caller holds the write lock.
        let entry = unsafe { &mut *slot.exclusive() };
        Owned(std::mem::replace(&mut entry.1, value))
    }

    #[inline]
    unsafe fn modify<R>(
        &self,
        slot: &Self::Slot,
        change: impl FnOnce(&mut V) -> R,
    ) -> (R, Option<Owned<V>>) {
        // SAFETY: the slot is filled, and the caller holds the write lock.
        (change(unsafe { &mut (*slot.exclusive()).1 }), None)
    }

    #[inline]
    unsafe fn destroy(slot: &Self::Slot) {
        // SAFETY: the slot is filled, and will not be used again.
        unsafe { slot.exclusive().drop_in_place() }
    }

    unsafe fn discard_group(&self, group: *mut Overflow<Self>) {
        // SAFETY: it is a box, and it was unlinked under the lock that all its readers take.
        drop(unsafe { Box::from_raw(group) });
    }

    fn discard_blocks(&self, blocks: Vec<Block>) {
        drop(blocks);
    }
}
