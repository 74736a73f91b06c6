//! The quick ways into a set. Every instruction here delays the fetch of the next call's lines.

use xhash::raw::{prefetch, prefetch_for_write, tag_of};

use super::page::home;
use super::set::{Head, Set, Shared};
use super::sets::Sets;

/// The set that probably owns a hash.
pub struct Address<'a, K, V> {
    sets: &'a Sets<K, V>,
    head: &'a Head,
    hash: u64,
    /// The set is live and owns the hash if it has this depth.
    depth: u8,
    segment: usize,
    number: usize,
}

impl<'a, K, V> Address<'a, K, V> {
    /// # Safety
    ///
    /// `head` belongs to set `number` of `sets`, which is in `segment`, and `depth` is one that a
    /// live set can have.
    #[inline(always)]
    pub unsafe fn new(
        sets: &'a Sets<K, V>,
        head: &'a Head,
        hash: u64,
        depth: u8,
        segment: usize,
        number: usize,
    ) -> Self {
        Self {
            sets,
            head,
            hash,
            depth,
            segment,
            number,
        }
    }

    /// Where the set's body is. That can be relied on only if it is read after entering the set.
    #[inline(always)]
    fn body(&self) -> *mut u8 {
        self.sets.body_address(self.segment, self.number)
    }

    #[inline(always)]
    fn home(&self) -> usize {
        home::<K, V>(tag_of(self.hash))
    }

    /// Starts to fetch the slots in which the key most likely is.
    #[inline(always)]
    fn prefetch_home(&self) {
        prefetch(self.body().cast::<(K, V)>().wrapping_add(self.home()));
    }

    /// Starts to fetch what a lookup needs, for while the clock is read.
    #[inline(always)]
    pub fn prefetch(&self, to_lock: bool) {
        if to_lock {
            prefetch_for_write(self.head);
        } else {
            prefetch(self.head);
        }
        self.prefetch_home();
    }

    /// Like [`prefetch`](Self::prefetch), for a call that locks and reads the key's deadline.
    #[inline(always)]
    pub fn prefetch_expiring(&self) {
        self.prefetch(true);
        let offset = self.sets.columns.deadline(self.home());
        prefetch(self.body().wrapping_add(offset.unwrap_or(0)));
    }

    #[inline(always)]
    pub fn may_share(&self) -> bool {
        self.sets.readers.may_share(self.number)
    }

    /// Starts to read the set, if it is shared and owns the hash.
    #[inline(always)]
    pub fn try_share(&self) -> Option<Shared<'a, K, V>> {
        let (readers, head) = (&self.sets.readers, self.head);
        if !self.may_share() {
            return None;
        }
        prefetch(head);
        self.prefetch_home();
        let seat = readers.enter(&head.lock, self.number)?;
        // SAFETY: the seat is for this set.
        unsafe { (head.depth() == self.depth).then(|| Shared::new(head, self.body(), seat)) }
    }

    /// Locks the set, if that takes no wait and it owns the hash.
    #[inline(always)]
    pub fn try_lock(&self) -> Option<Set<'a, K, V>> {
        let head = self.head;
        // Taking the lock waits for this thread's earlier stores, and a prefetch does not.
        prefetch_for_write(head);
        self.prefetch_home();
        if head.lock.try_lock_free() {
            // SAFETY: we hold the lock, and a set of that depth is live.
            unsafe {
                if head.depth() == self.depth {
                    return Some(Set::new(self.sets, head, self.segment, self.number));
                }
                head.lock.unlock();
            }
        }
        std::hint::cold_path();
        None
    }

    /// Locks the owner of the hash, wherever it is.
    #[inline(always)]
    pub fn lock(&self) -> Set<'a, K, V> {
        match self.try_lock() {
            Some(set) => set,
            None => self.sets.lock_owner(self.hash),
        }
    }
}
