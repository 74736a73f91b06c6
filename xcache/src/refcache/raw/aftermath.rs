//! What a call has left to do once it holds no lock.
//!
//! Every piece of a user's code that runs in the middle of a change goes through [`Caught`], so the
//! change is always completed. The first panic then carries on from the end of the call.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use xsync::MODEL;

use super::Core;

const INLINE: usize = if MODEL { 1 } else { 6 };
/// Marks a node whose reference is to be dropped, as opposed to a victim.
const RELEASE: u32 = 1 << 31;

/// The first panic of a user's code during a call.
#[derive(Default)]
pub(super) struct Caught(Option<Box<dyn Any + Send>>);

impl Caught {
    /// Runs `code`, and gives `None` if it panics.
    #[inline]
    pub(super) fn run<R>(&mut self, code: impl FnOnce() -> R) -> Option<R> {
        let result = catch_unwind(AssertUnwindSafe(code));
        result.map_err(|panic| self.keep(panic)).ok()
    }

    #[cold]
    pub(super) fn keep(&mut self, panic: Box<dyn Any + Send>) {
        match self.0 {
            // Dropping it would be a user's code again.
            Some(_) => std::mem::forget(panic),
            None => self.0 = Some(panic),
        }
    }

    /// Carries on with the panic, unless the thread is already unwinding from another.
    #[inline]
    pub(super) fn resume(&mut self) {
        if let Some(panic) = self.0.take()
            && !std::thread::panicking()
        {
            resume_unwind(panic);
        }
    }
}

/// Victims to see out and references to drop, in order.
#[derive(Default)]
#[must_use = "its nodes leak unless it is finished"]
pub(super) struct Aftermath {
    len: usize,
    inline: [u32; INLINE],
    rest: Option<Vec<u32>>,
    pub(super) caught: Caught,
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
        after.caught.resume();
    }

    #[inline]
    fn finish_one(&self, item: u32, caught: &mut Caught) {
        if item & RELEASE == 0 {
            self.see_out(item, caught);
        } else {
            self.release(item & !RELEASE, caught);
        }
    }
}
