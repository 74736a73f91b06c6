//! The back end for models: the least forgiving one that keeps the contract.
//!
//! Guards and garbage take tickets from one counter. A box is destroyed as soon as no guard has an
//! earlier ticket. Its memory is then poisoned and kept until the back end is dropped, so that a
//! late reader fails a check instead of meeting a new allocation.

use std::alloc::{Layout, dealloc};
use std::marker::PhantomData;

use super::sealed::Sealed;
use super::{Guard, Reclaim, contain, protection};
use crate::Mutex;
use crate::atomic::AtomicPtr;

const POISON: u8 = 0xDD;

/// The model back end, which frees at the first legal moment and poisons what it frees.
#[derive(Debug, Default)]
pub struct Eager {
    state: Mutex<State>,
    /// Out of the checker's sight, so that testing an address orders nothing.
    poisoned: std::sync::Mutex<Vec<Garbage>>,
}

#[derive(Debug, Default)]
struct State {
    tickets: u64,
    guards: Vec<u64>,
    waiting: Vec<Garbage>,
}

#[derive(Debug)]
struct Garbage {
    ticket: u64,
    memory: *mut u8,
    layout: Layout,
    destroy: unsafe fn(*mut u8),
}

// SAFETY: `retire` takes only boxes that are `Send`.
unsafe impl Send for Garbage {}

impl Drop for Garbage {
    fn drop(&mut self) {
        if self.layout.size() > 0 {
            // SAFETY: this is the memory and layout of a box that was given up.
            unsafe { dealloc(self.memory, self.layout) }
        }
    }
}

impl Eager {
    /// Applies `change`, and then destroys whatever no guard protects.
    fn collect(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.state.lock();
        change(&mut state);
        let oldest = state.guards.first().copied().unwrap_or(u64::MAX);
        let due = state.waiting.partition_point(|box_| box_.ticket < oldest);
        let due: Vec<_> = state.waiting.drain(..due).collect();
        drop(state);
        for garbage in due {
            // SAFETY: every guard that could reach the box is gone, and it has left the list.
            unsafe {
                contain(|| (garbage.destroy)(garbage.memory));
                garbage.memory.write_bytes(POISON, garbage.layout.size());
            }
            self.poisoned.lock().unwrap().push(garbage);
        }
    }
}

#[derive(Debug)]
pub struct EagerGuard<'a> {
    owner: &'a Eager,
    ticket: u64,
    not_send: PhantomData<*const ()>,
}

impl Sealed for Eager {}
impl Sealed for EagerGuard<'_> {}

impl Reclaim for Eager {
    type Guard<'a> = EagerGuard<'a>;

    fn pin(&self) -> EagerGuard<'_> {
        let mut state = self.state.lock();
        state.tickets += 1;
        let ticket = state.tickets;
        state.guards.push(ticket);
        EagerGuard {
            owner: self,
            ticket,
            not_send: PhantomData,
        }
    }

    unsafe fn retire<T: Send + 'static>(&self, unlinked: *mut T) {
        self.collect(|state| {
            state.tickets += 1;
            state.waiting.push(Garbage {
                ticket: state.tickets,
                memory: unlinked.cast(),
                layout: Layout::new::<T>(),
                // SAFETY: `collect` calls this once, with `unlinked`.
                destroy: |memory| unsafe { memory.cast::<T>().drop_in_place() },
            });
        });
    }

    fn flush(&self) {}
}

impl Guard for EagerGuard<'_> {
    fn protect<T>(&self, shared: &AtomicPtr<T>) -> *mut T {
        let loaded = shared.load(protection());
        let is_loaded = |box_: &Garbage| box_.layout.size() > 0 && box_.memory == loaded.cast();
        let freed = self.owner.poisoned.lock().unwrap().iter().any(is_loaded);
        assert!(!freed, "a guard loaded a pointer to a freed box");
        loaded
    }
}

impl Drop for EagerGuard<'_> {
    fn drop(&mut self) {
        // A failed model may not touch the checker's primitives again.
        if !std::thread::panicking() {
            self.owner
                .collect(|state| state.guards.retain(|&guard| guard != self.ticket));
        }
    }
}
