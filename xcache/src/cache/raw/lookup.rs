//! A lookup: the quick cases first, and then the general one.

use xhash::Equivalent;
use xhash::raw::tag_of;

use super::address::Address;
use super::set::Sighting;
use super::{Core, Expiry, mood};
use crate::cache::stats::Event;

/// How a lookup enters its set.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Plan {
    /// By the lock, as the thread often misses.
    Lock,
    /// By the lock, and a hit counts towards sharing the set.
    LockCalmly,
    /// By a seat, as the set is probably shared.
    Share,
}

impl Plan {
    /// Decides, and starts to fetch the lines that the lookup will then need.
    #[inline(always)]
    fn prefetch<K, V>(address: &Address<'_, K, V>) -> Self {
        if !mood::is_calm() {
            address.prefetch(true);
            address.prefetch_ahead();
            Self::Lock
        } else if address.may_share() {
            address.prefetch(false);
            Self::Share
        } else {
            address.prefetch(true);
            Self::LockCalmly
        }
    }
}

impl<K, V> Core<K, V> {
    /// Looks `key` up, and calls `read` on its value while the set cannot change.
    #[inline(always)]
    pub fn read<Q, R>(&self, hash: u64, key: &Q, read: impl FnOnce(&V) -> R) -> Option<R>
    where
        Q: Equivalent<K> + ?Sized,
    {
        if !self.plain_reads {
            return self.read_with_features(hash, key, read);
        }
        let address = self.sets.address(hash);
        let plan = Plan::prefetch(&address);
        Self::read_quickly::<true, _, _, _>(address, plan, hash, key, || true, read)
            .unwrap_or_else(|read| self.read_in_full(hash, key, read))
    }

    /// Like [`read`](Self::read), but it is no use of the entry.
    #[inline]
    pub fn peek<Q, R>(&self, hash: u64, key: &Q, mut read: impl FnOnce(&V) -> R) -> Option<R>
    where
        Q: Equivalent<K> + ?Sized,
    {
        if self.features.expiry.is_none() {
            let address = self.sets.address(hash);
            let plan = Plan::prefetch(&address);
            match Self::read_quickly::<false, _, _, _>(address, plan, hash, key, || true, read) {
                Ok(found) => return found,
                Err(unused) => read = unused,
            }
        }
        let mut access = self.access(hash);
        let place = access.find(key)?;
        Some(read(access.value(place)))
    }

    #[inline(never)]
    fn read_with_features<Q, R>(&self, hash: u64, key: &Q, read: impl FnOnce(&V) -> R) -> Option<R>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let expiry = self.features.expiry.as_ref();
        if expiry.is_some_and(Expiry::idles) {
            return self.read_in_full(hash, key, read);
        }
        let address = self.sets.address(hash);
        let plan = Plan::prefetch(&address);
        let now = expiry.map_or(0, Expiry::now);
        // While no set is due, no deadline need be read. The schedule is asked inside the set, as
        // only then does it surely account for the entry.
        let is_fresh = || !self.sets.schedule.is_due(now);
        if !is_fresh() {
            return self.read_in_full(hash, key, read);
        }
        Self::read_quickly::<true, _, _, _>(address, plan, hash, key, is_fresh, read)
            .inspect(|found| self.count(found.as_ref().map_or(Event::Miss, |_| Event::Hit)))
            .unwrap_or_else(|read| self.read_in_full(hash, key, read))
    }

    /// Gives `read` back if the lookup would need a wait, a detour or an overflow page. With
    /// `USE`, a hit is a use of the entry.
    #[inline(always)]
    fn read_quickly<const USE: bool, Q, R, F: FnOnce(&V) -> R>(
        address: Address<'_, K, V>,
        plan: Plan,
        hash: u64,
        key: &Q,
        is_fresh: impl FnOnce() -> bool,
        read: F,
    ) -> Result<Option<R>, F>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let tag = tag_of(hash);
        if plan == Plan::Share
            && let Some(shared) = address.try_share()
        {
            match shared.look_up(tag, key, USE) {
                Sighting::Hit(value) if is_fresh() => {
                    mood::note_hit();
                    return Ok(Some(read(value)));
                }
                Sighting::Miss => {
                    mood::note_miss();
                    return Ok(None);
                }
                _ => {}
            }
        } else if let Some(mut set) = address.try_lock()
            && is_fresh()
        {
            let mut page = set.first_page();
            if let Some((slot, value)) = page.find(tag, key) {
                let result = read(value);
                if USE {
                    page.ranks().touch(slot);
                }
                mood::note_hit();
                if plan != Plan::Lock {
                    set.unlock_after_hit();
                }
                return Ok(Some(result));
            }
            if !set.may_overflow(tag) {
                if USE {
                    set.prefetch_for_insert(hash);
                }
                mood::note_miss();
                return Ok(None);
            }
        }
        Err(read)
    }

    #[inline(never)]
    fn read_in_full<Q, R>(&self, hash: u64, key: &Q, read: impl FnOnce(&V) -> R) -> Option<R>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let mut access = self.access(hash);
        let Some(place) = access.find(key) else {
            self.count(Event::Miss);
            return None;
        };
        self.count(Event::Hit);
        Some(read(access.use_value(place)))
    }
}
