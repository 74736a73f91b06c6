//! A node: one entry's storage, and the steps that its state word can take.

use std::mem::MaybeUninit;

use xsync::atomic::Ordering::{self, Acquire, Relaxed, Release};
use xsync::atomic::{AtomicU32, AtomicU64};
use xsync::cell::UnsafeCell;

use super::NIL;
use super::word::{AGAIN, FINALIZING, PAYLOAD, State, Word};

/// The word comes first, so that it shares a cache line with the hash and a small key.
#[repr(C)]
pub(in crate::refcache) struct Node<K, V> {
    pub(in crate::refcache) word: AtomicU64,
    /// The short hash of the key. Only a hint, unless the key itself may be read.
    pub(super) hash: AtomicU32,
    /// The next node in a stripe's chain or in a free list.
    pub(super) next: AtomicU32,
    /// Initialised unless the node is free.
    key: UnsafeCell<MaybeUninit<K>>,
    /// Initialised unless the node is free and has no [`PAYLOAD`].
    value: UnsafeCell<MaybeUninit<V>>,
}

#[inline]
fn update(
    cell: &AtomicU64,
    order: Ordering,
    mut step: impl FnMut(Word) -> Option<Word>,
) -> Option<Word> {
    let mut seen = Word(cell.load(Relaxed));
    loop {
        let new = step(seen)?.0;
        match cell.compare_exchange_weak(seen.0, new, order, Relaxed) {
            Ok(_) => return Some(seen),
            Err(now) => seen = Word(now),
        }
    }
}

/// Drops a reference, and says whether that made the caller the finalizer.
///
/// Reaching 0 and taking the role are one step. Were they two, others could revive, release
/// and free the node in between.
///
/// It borrows only the node's word: once the reference is gone another thread may free the core, and
/// a borrow of the whole node would have to outlast the call.
#[inline]
#[must_use]
pub(in crate::refcache) fn release(cell: &AtomicU64) -> bool {
    // Release: pairs with the Acquires in `Core::finalize` and `Core::claim`, so that a
    // holder's use of the entry comes before its finalization.
    let before = update(cell, Release, |word| {
        let role = match (word.count(), word.has(FINALIZING)) {
            (1, false) => FINALIZING,
            (1, true) => AGAIN,
            _ => 0,
        };
        Some(word.minus_one().with(role))
    });
    before.is_some_and(|word| word.count() == 1 && !word.has(FINALIZING))
}

impl<K, V> Node<K, V> {
    pub(super) fn new() -> Self {
        Self {
            word: AtomicU64::new(0),
            hash: AtomicU32::new(0),
            next: AtomicU32::new(NIL),
            key: UnsafeCell::new(MaybeUninit::uninit()),
            value: UnsafeCell::new(MaybeUninit::uninit()),
        }
    }

    /// Gives a new node the value that all its entries will use.
    pub(super) fn keep(&mut self, payload: V) {
        self.value.get_mut().write(payload);
        self.word.store(PAYLOAD, Relaxed);
    }

    #[inline]
    pub(in crate::refcache) fn word(&self) -> Word {
        Word(self.word.load(Relaxed))
    }

    #[inline]
    pub(super) fn has_payload(&self) -> bool {
        self.word().has(PAYLOAD)
    }

    /// Applies `step` to the word atomically, unless it declines. Gives the word as it was.
    #[inline]
    pub(super) fn update(
        &self,
        order: Ordering,
        step: impl FnMut(Word) -> Option<Word>,
    ) -> Option<Word> {
        update(&self.word, order, step)
    }

    /// Takes a reference if the state is `wanted`. Gives the word as it was.
    #[inline]
    pub(super) fn acquire(&self, wanted: impl Fn(Word) -> bool) -> Option<Word> {
        // Acquire: pairs with the Release store in `Core::activate`, for the key and the value.
        self.update(Acquire, |word| wanted(word).then(|| word.plus_one()))
    }

    /// Takes a reference on behalf of a holder or the finalizer.
    #[inline]
    pub(in crate::refcache) fn retain(&self) {
        Word(self.word.fetch_add(1, Relaxed)).check_count();
    }

    /// Starts an entry, and gives back the payload if `value` displaces one.
    ///
    /// # Safety
    ///
    /// The caller took the node from the pool. `value` is `None` only if the node has a payload.
    #[inline]
    pub(super) unsafe fn fill(&self, hash: u32, key: K, value: Option<V>) -> Option<V> {
        let word = self.word();
        let reserved = word.with_state(State::Reserved).plus_one();
        self.word.store(reserved.0, Relaxed);
        self.hash.store(hash, Relaxed);
        // SAFETY: the caller owns the node, and its key is not initialised.
        self.key.with_mut(|slot| unsafe {
            (*slot).write(key);
        });
        let value = value?;
        // SAFETY: the caller owns the node; the flag says whether there is a value to move out.
        self.value.with_mut(|slot| unsafe {
            let payload = word.has(PAYLOAD).then(|| (*slot).assume_init_read());
            (*slot).write(value);
            payload
        })
    }

    /// # Safety
    ///
    /// The caller has one of the rights to read that [`super`] lists, while the result lives.
    #[inline]
    pub(in crate::refcache) unsafe fn key(&self) -> &K {
        // SAFETY: each of those rights keeps the key initialised and unchanged.
        self.key.with(|key| unsafe { (*key).assume_init_ref() })
    }

    /// # Safety
    ///
    /// As for [`key`](Self::key).
    #[inline]
    pub(in crate::refcache) unsafe fn value(&self) -> &V {
        // SAFETY: each of those rights keeps the value initialised and not mutably borrowed.
        self.value
            .with(|value| unsafe { (*value).assume_init_ref() })
    }

    /// # Safety
    ///
    /// The caller owns the node, which is reserved or dead, and borrows the value only once.
    #[inline]
    #[expect(
        clippy::mut_from_ref,
        reason = "the state word grants exclusive access"
    )]
    pub(in crate::refcache) unsafe fn value_mut(&self) -> &mut V {
        // SAFETY: nobody else can reach the value of such a node.
        self.value
            .with_mut(|value| unsafe { (*value).assume_init_mut() })
    }

    /// Moves the key out, and the value unless it is a payload.
    ///
    /// # Safety
    ///
    /// The caller owns the node, which is reserved or dead and not linked, and frees it next.
    #[inline]
    pub(super) unsafe fn take(&self) -> (K, Option<V>) {
        // SAFETY: both are initialised, and freeing the node marks them as gone.
        unsafe {
            let key = self.key.with_mut(|key| (*key).assume_init_read());
            let value = || self.value.with_mut(|value| (*value).assume_init_read());
            (key, (!self.has_payload()).then(value))
        }
    }
}

impl<K, V> Drop for Node<K, V> {
    /// The core is dropped only once every node is free, so at most a payload is left.
    fn drop(&mut self) {
        // A failed model may unwind outside the checker, where atomics cannot be read.
        if xsync::MODEL && std::thread::panicking() {
            return;
        }
        if std::mem::needs_drop::<V>() && self.has_payload() {
            // SAFETY: the flag says that the value is initialised.
            unsafe { self.value.get_mut().assume_init_drop() }
        }
    }
}
