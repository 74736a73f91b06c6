//! The store for readers that take no lock: each entry is an immutable box, freed after a delay.
//!
//! A slot's pointer decides whether the entry is there, and its tag is only a filter. So the tag
//! is set before the pointer and cleared after it, and a change of value swaps the pointer.
//!
//! Every store to a tag or a slot is `Release`, and every load by a search is `Acquire`. For a
//! pointer that publishes the box. For an emptied tag or slot it publishes the change of shape
//! that came before, by which a reader learns that an entry has moved rather than gone.

use std::marker::PhantomData;
use std::ptr;

use xsync::atomic::Ordering::{Acquire, Relaxed, Release};
use xsync::atomic::{AtomicPtr, AtomicU64};
use xsync::reclaim::{Guard, Reclaim};

use super::group::{Overflow, SLOTS, WIDTH};
use super::store::{Departed, Store};
use crate::raw::{Bits, Block, Tags};

pub struct Boxed<K, V, R> {
    reclaim: R,
    entries: PhantomData<(K, V)>,
}

impl<K, V, R: Default> Default for Boxed<K, V, R> {
    fn default() -> Self {
        Self {
            reclaim: R::default(),
            entries: PhantomData,
        }
    }
}

/// An unlinked entry that readers may still be using. Dropping this retires it.
pub struct Unlinked<'a, T: Send + 'static, R: Reclaim> {
    reclaim: &'a R,
    entry: *mut T,
}

impl<T: Send + 'static, R: Reclaim> Drop for Unlinked<'_, T, R> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: `exchange` took the box out of its only slot. Readers use it under a guard from
        // `reclaim`, and writers only under the lock that was held then.
        unsafe { self.reclaim.retire(self.entry) }
    }
}

impl<T: Clone + Send + 'static, R: Reclaim> Departed<T> for Unlinked<'_, T, R> {
    #[inline]
    fn into_inner(self) -> T {
        // SAFETY: the box is not retired until `self` is dropped.
        unsafe { &*self.entry }.clone()
    }
}

impl<K, V, R> Departed<V> for Unlinked<'_, (K, V), R>
where
    K: Send + 'static,
    V: Clone + Send + 'static,
    R: Reclaim,
{
    #[inline]
    fn into_inner(self) -> V {
        // SAFETY: the box is not retired until `self` is dropped.
        unsafe { &*self.entry }.1.clone()
    }
}

pub struct Pointer<T>(AtomicPtr<T>);

impl<T> Default for Pointer<T> {
    #[inline]
    fn default() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()))
    }
}

impl<T> Pointer<T> {
    /// For the holder of the lock, which orders this after every store.
    #[inline]
    fn get(&self) -> *mut T {
        self.0.load(Relaxed)
    }

    #[inline]
    fn set(&self, entry: *mut T) {
        // Release: pairs with the load in `peek`.
        self.0.store(entry, Release);
    }
}

impl<K: Send + 'static, V: Send + 'static, R: Reclaim> Boxed<K, V, R> {
    /// # Safety
    ///
    /// The slot is filled and locked, and `new` is null or a box that is given up.
    #[inline]
    unsafe fn exchange(&self, slot: &Pointer<(K, V)>, new: *mut (K, V)) -> Unlinked<'_, (K, V), R> {
        let (reclaim, entry) = (&self.reclaim, slot.get());
        slot.set(new);
        Unlinked { reclaim, entry }
    }
}

impl<K, V, R> Store for Boxed<K, V, R>
where
    K: Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    R: Reclaim,
{
    type Key = K;
    type Value = V;
    type Tags = [AtomicU64; SLOTS.div_ceil(8)];
    type Slot = Pointer<(K, V)>;
    type Guard<'a> = R::Guard<'a>;
    type Removed<'a> = Unlinked<'a, (K, V), R>;
    type Replaced<'a> = Unlinked<'a, (K, V), R>;

    const GUARDED: bool = true;

    #[inline]
    fn pin(&self) -> R::Guard<'_> {
        self.reclaim.pin()
    }

    #[inline(always)]
    fn guarded<'a, T>(&'a self, read: impl FnOnce(&R::Guard<'a>) -> T) -> T {
        self.reclaim.guarded(read)
    }

    #[inline]
    fn protect<T>(guard: &R::Guard<'_>, shared: &AtomicPtr<T>) -> *mut T {
        guard.protect(shared)
    }

    #[inline]
    unsafe fn peek<'g, 'a>(guard: &'g Self::Guard<'a>, slot: &Self::Slot) -> Option<&'g (K, V)>
    where
        Self: 'a,
    {
        // SAFETY: a slot is null or points to a box that never changes, and that is retired to
        // the back end of `guard`.
        unsafe { guard.protect(&slot.0).as_ref() }
    }

    #[inline]
    fn guess(words: &Self::Tags, tag: u8, start: usize) -> Option<usize> {
        let word = u128::from(words[start / 8].load(Relaxed));
        // The mask changes nothing, but spares a bounds check.
        let matches = Tags(word.to_le_bytes()).matches(tag).0 & 0xff;
        Bits(matches).next().map(|offset| start / 8 * 8 + offset)
    }

    #[inline]
    unsafe fn tags(words: &Self::Tags) -> Tags<WIDTH> {
        let mut tags = Tags::EMPTY;
        for (bytes, word) in tags.0.as_chunks_mut().0.iter_mut().zip(words) {
            // Acquire: pairs with the store in `set_tag`.
            *bytes = word.load(Acquire).to_le_bytes();
        }
        tags
    }

    #[inline]
    unsafe fn set_tag(words: &Self::Tags, slot: usize, tag: u8) {
        let (word, shift) = (&words[slot / 8], slot % 8 * 8);
        let others = word.load(Relaxed) & !(0xff << shift);
        // Release: pairs with the load in `tags`.
        word.store(others | u64::from(tag) << shift, Release);
    }

    #[inline]
    unsafe fn entry(slot: &Self::Slot) -> &(K, V) {
        // SAFETY: the slot is filled, and the caller's lock keeps the box from being retired.
        unsafe { &*slot.get() }
    }

    #[inline]
    unsafe fn put(slot: &Self::Slot, entry: (K, V)) {
        slot.set(Box::into_raw(Box::new(entry)));
    }

    #[inline]
    unsafe fn copy(from: &Self::Slot, to: &Self::Slot) {
        to.set(from.get());
    }

    #[inline]
    unsafe fn forget(slot: &Self::Slot) {
        slot.set(ptr::null_mut());
    }

    #[inline]
    unsafe fn take(&self, slot: &Self::Slot) -> Self::Removed<'_> {
        // SAFETY: the slot is filled and locked.
        unsafe { self.exchange(slot, ptr::null_mut()) }
    }

    #[inline]
    unsafe fn replace(&self, slot: &Self::Slot, value: V) -> Self::Replaced<'_> {
        // SAFETY: the slot is filled and locked, and the box is new.
        unsafe {
            let new = Box::new((Self::entry(slot).0.clone(), value));
            self.exchange(slot, Box::into_raw(new))
        }
    }

    #[inline]
    unsafe fn modify<T>(
        &self,
        slot: &Self::Slot,
        change: impl FnOnce(&mut V) -> T,
    ) -> (T, Option<Self::Replaced<'_>>) {
        // SAFETY: the slot is filled and locked.
        let mut new = Box::new(unsafe { Self::entry(slot) }.clone());
        let result = change(&mut new.1);
        // SAFETY: it still is, and the box is new.
        let old = unsafe { self.exchange(slot, Box::into_raw(new)) };
        (result, Some(old))
    }

    unsafe fn destroy(slot: &Self::Slot) {
        // SAFETY: the slot holds a box, which nobody else can reach.
        drop(unsafe { Box::from_raw(slot.get()) });
    }

    unsafe fn discard_group(&self, group: *mut Overflow<Self>) {
        // SAFETY: it is an unlinked box, and readers that are still in it hold a guard.
        unsafe { self.reclaim.retire(group) }
    }

    fn discard_blocks(&self, blocks: Vec<Block>) {
        // SAFETY: the box is new, and readers that are still in the blocks hold a guard.
        unsafe { self.reclaim.retire(Box::into_raw(Box::new(blocks))) };
        self.flush();
    }

    fn flush(&self) {
        self.reclaim.flush();
    }
}
