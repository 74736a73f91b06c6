//! The quick ways into a set. Every instruction here delays the fetch of the next call's lines.

use xhash::raw::{prefetch, prefetch_for_write};

use super::ghosts::Ghosts;
use super::page::{LINE, home};
use super::set::{Head, Set, Shared};
use super::sets::{Sets, Site};

/// The set that probably owns a hash.
pub struct Address<'a, K, V> {
    sets: &'a Sets<K, V>,
    head: &'a Head,
    hash: u64,
    /// The set is live and owns the hash if it has this depth.
    depth: u8,
    site: Site,
    /// Where the set's body was before the set was entered, which is good only for a prefetch.
    body: *const u8,
}

impl<'a, K, V> Address<'a, K, V> {
    /// # Safety
    ///
    /// `head` belongs to the set at `site` of `sets`, and `depth` is one that a live set can have.
    #[inline(always)]
    pub unsafe fn new(
        sets: &'a Sets<K, V>,
        head: &'a Head,
        hash: u64,
        depth: u8,
        site: Site,
    ) -> Self {
        Self {
            sets,
            head,
            hash,
            depth,
            site,
            body: sets.body_address(site),
        }
    }

    /// The slot near which the key most likely is.
    #[inline(always)]
    fn home(&self) -> usize {
        home::<K, V>((self.hash >> 56) as u8)
    }

    #[inline(always)]
    fn home_line(&self) -> *const (K, V) {
        self.body.cast::<(K, V)>().wrapping_add(self.home())
    }

    /// Starts to fetch the head and the key's home.
    #[inline(always)]
    pub fn prefetch(&self, to_lock: bool) {
        // Taking the lock waits for this thread's earlier stores, and a prefetch does not.
        if to_lock {
            prefetch_for_write(self.head);
        } else {
            prefetch(self.head);
        }
        prefetch(self.home_line());
    }

    /// Starts to fetch what a lookup may need next where misses are common: the slots after the
    /// key's home, and its ghosts.
    #[inline(always)]
    pub fn prefetch_ahead(&self) {
        prefetch(self.home_line().wrapping_byte_add(LINE));
        let ghosts = self.sets.columns.ghosts + Ghosts::offset(self.hash);
        prefetch(self.body.wrapping_add(ghosts));
    }

    /// Starts to fetch the key's deadline.
    #[inline(always)]
    pub fn prefetch_deadline(&self) {
        let offset = self.sets.columns.deadline(self.home());
        prefetch(self.body.wrapping_add(offset.unwrap_or(0)));
    }

    #[inline(always)]
    pub fn may_share(&self) -> bool {
        self.sets.readers.may_share(self.site.number)
    }

    /// Starts to read the set, if it is shared and owns the hash.
    #[inline(always)]
    pub fn try_share(&self) -> Option<Shared<'a, K, V>> {
        let (sets, head) = (self.sets, self.head);
        let seat = sets.readers.enter(&head.lock, self.site.number)?;
        // SAFETY: the seat is for this set.
        unsafe {
            (head.depth() == self.depth)
                .then(|| Shared::new(head, sets.body_address(self.site), seat))
        }
    }

    /// Locks the set, if that takes no wait and it owns the hash.
    #[inline(always)]
    pub fn try_lock(&self) -> Option<Set<'a, K, V>> {
        let head = self.head;
        if head.lock.try_lock_free() {
            // SAFETY: we hold the lock, and a set of that depth is live.
            unsafe {
                if head.depth() == self.depth {
                    return Some(Set::new(self.sets, head, self.site));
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
