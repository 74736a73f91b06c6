//! Reads that write nothing of their object's.
//!
//! A hit on an object's queue takes the object's cache line from the core that used it last, and
//! shuts other hits out while it copies. So an object that is only being read *lends* its buckets:
//! they move into an `Arc`, and a thread that keeps hitting gets a clone, its *lease*, in its own
//! stripe of [`Leases`]. Any number of threads then read it at once, each under its own stripe's lock.
//!
//! # Invariants
//!
//! 1. Nothing changes while there is a loan. The only way to the machine, [`Tenant::object`], first
//!    takes every lease back, waiting for the copies under way. So a leased read returns what a read
//!    on the queue would.
//! 2. An object with a loan stays findable: `on_finalize` has it recalled first. So no second object
//!    of its name can be written while a lease serves the first.
//!
//! A stripe is locked for writing in an object's job, and nothing is locked under it.

use std::collections::HashMap;
use std::sync::Arc;

use xhash::DefaultHashBuilder;
use xsync::atomic::Ordering::Relaxed;
use xsync::{CachePadded, RwLock};

use super::object::Object;
use super::{Engine, Handle, Name};
use crate::arena::Arena;
use crate::machine::Lent;
use crate::stripes::Stripes;

/// The read hits in a row on an object's queue that earn one lease. They pay for taking it back.
const HITS_FOR_A_LEASE: u32 = if xsync::MODEL { 1 } else { 64 };

pub(super) struct Leases(Stripes<RwLock<HashMap<Name, Arc<Lent>, DefaultHashBuilder>>>);

impl Leases {
    pub(super) fn new() -> Self {
        Self(Stripes::new(|| RwLock::new(HashMap::default())))
    }

    /// Serves a read if this thread has a lease that can. It gives way to a job that wants its stripe.
    #[inline]
    pub(super) fn read(&self, arena: &Arena, name: &str, offset: usize, out: &mut [u8]) -> bool {
        self.0.own().try_read().is_some_and(|leases| {
            let lent = leases.get(name);
            lent.is_some_and(|lent| lent.read(arena, offset, out))
        })
    }
}

/// The state of an object's queue. What every hit writes is here, on the line of the queue's word;
/// what a hit only reads is boxed, so that it stays on every core.
pub(super) struct Tenant {
    /// Read hits since the last lease, or since anything else ran.
    hits: u32,
    boxed: Box<CachePadded<(Object, Option<Loan>)>>,
}

struct Loan {
    lent: Arc<Lent>,
    /// The stripes that have a lease.
    stripes: Vec<usize>,
}

impl Tenant {
    pub(super) fn new(object: Object) -> Self {
        let boxed = Box::new(CachePadded::new((object, None)));
        Self { hits: 0, boxed }
    }

    /// The object, with its buckets back.
    #[inline]
    pub(super) fn object(&mut self, engine: &Engine, handle: &Handle) -> &mut Object {
        self.hits = 0;
        if self.boxed.1.is_some() {
            self.recall(engine, handle);
        }
        &mut self.boxed.0
    }

    /// The object of an entry that has left the cache.
    pub(super) fn departed(&mut self) -> &mut Object {
        assert!(self.boxed.1.is_none(), "an object left with a loan");
        &mut self.boxed.0
    }

    /// Serves a read if all its bytes are cached, and now and then gives this thread a lease.
    #[inline]
    pub(super) fn read(
        &mut self,
        engine: &Engine,
        handle: &Handle,
        offset: usize,
        out: &mut [u8],
    ) -> bool {
        let arena = &engine.arena;
        let hit = match &mut **self.boxed {
            (object, None) => object.machine.read_hit(arena, offset, out),
            (_, Some(loan)) if loan.lent.read(arena, offset, out) => true,
            _ => self
                .object(engine, handle)
                .machine
                .read_hit(arena, offset, out),
        };
        self.hits = if hit { self.hits + 1 } else { 0 };
        if self.hits == HITS_FOR_A_LEASE {
            self.grant(engine, handle);
        }
        hit
    }

    #[cold]
    fn grant(&mut self, engine: &Engine, handle: &Handle) {
        self.hits = 0;
        let (object, loan) = &mut **self.boxed;
        let Loan { lent, stripes } = loan.get_or_insert_with(|| {
            handle.lent.store(true, Relaxed);
            let (lent, stripes) = (Arc::new(object.machine.lend()), Vec::new());
            Loan { lent, stripes }
        });
        let stripe = engine.leases.0.own_index();
        if !stripes.contains(&stripe) {
            stripes.push(stripe);
            let mut leases = engine.leases.0[stripe].write();
            leases.insert(handle.key().clone(), lent.clone());
        }
    }

    #[cold]
    fn recall(&mut self, engine: &Engine, handle: &Handle) {
        let (object, loan) = &mut **self.boxed;
        let Loan { lent, stripes } = loan.take().expect("the caller has looked");
        for stripe in stripes {
            engine.leases.0[stripe].write().remove(handle.key());
        }
        let lent = Arc::into_inner(lent).expect("a lease never leaves its stripe");
        object.machine.take_back(lent);
        handle.lent.store(false, Relaxed);
    }
}
