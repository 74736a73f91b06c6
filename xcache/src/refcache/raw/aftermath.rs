//! What a call has left to do once it holds no lock.
//!
//! Every piece of a user's code that runs in the middle of a change goes through [`FirstPanic`], so
//! the change is always completed. The first panic then carries on from the end of the call.

use xsync::MODEL;
use xsync::unwind::FirstPanic;

use super::Core;

const INLINE: usize = if MODEL { 1 } else { 6 };
/// Marks a node whose reference is to be dropped, as opposed to a victim.
const RELEASE: u32 = 1 << 31;

/// Victims to see out and references to drop, in order.
#[derive(Default)]
#[must_use = "its nodes leak unless it is finished"]
pub(super) struct Aftermath {
    len: usize,
    inline: [u32; INLINE],
    rest: Option<Vec<u32>>,
    pub(super) caught: FirstPanic,
}

impl<K, V> Core<K, V> {
    /// Notes a victim that the caller has made `Claimed` or, without hooks, `Dead`.
    #[inline]
    pub(super) fn see_out_later(&self, id: u32, after: &mut Aftermath) {
        if let Some(place) = after.inline.get_mut(after.len) {
            *place = id;
            after.len += 1;
        } else {
            self.spill(id, after);
        }
    }

    /// Notes a reference that the caller owns.
    #[inline]
    pub(super) fn release_later(&self, id: u32, after: &mut Aftermath) {
        self.see_out_later(id | RELEASE, after);
    }

    #[cold]
    fn spill(&self, item: u32, after: &mut Aftermath) {
        let buffer = || self.buffers.lock().pop().unwrap_or_default();
        after.rest.get_or_insert_with(buffer).push(item);
    }

    /// Does the work. The caller holds no lock.
    #[inline]
    pub(super) fn finish(&self, after: &mut Aftermath) {
        for &item in &after.inline[..std::mem::take(&mut after.len)] {
            self.finish_one(item, &mut after.caught);
        }
        if let Some(mut rest) = after.rest.take() {
            rest.drain(..)
                .for_each(|item| self.finish_one(item, &mut after.caught));
            self.buffers.lock().push(rest);
        }
    }

    /// Does the work, and carries on with any panic.
    #[inline]
    pub(super) fn conclude(&self, after: &mut Aftermath) {
        self.finish(after);
        after.caught.resume_unless_unwinding();
    }

    #[inline]
    fn finish_one(&self, item: u32, caught: &mut FirstPanic) {
        if item & RELEASE == 0 {
            self.see_out(item, caught);
        } else {
            self.release(item & !RELEASE, caught);
        }
    }
}
