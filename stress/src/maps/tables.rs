//! `xhash::Table` under each of its strategies, as a [`Map`].

use std::ops::Deref;
use std::sync::Arc;

use xhash::Table;
use xhash::table::Pinned;
use xhash::table::strategy::{self, LockFree};

use super::{Access, Locking, Map, Workers, shared};

/// A strategy, chosen at run time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Strategy {
    Adaptive,
    Bucket,
    Spin,
    Mutex,
    RwLock,
    Global,
    Epoch,
    Seize,
    EpochPinned,
    SeizePinned,
    Unlocked,
}

/// The shape of a pool of locks. The default is the table's own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Layout {
    /// The number of locks.
    pub stripes: Option<usize>,
    /// Whether they share cache lines.
    pub packed: bool,
}

/// Builds the workers, with each strategy inside `$wrap`.
macro_rules! workers {
    ($strategy:expr, $layout:expr, $threads:expr, $wrap:ident) => {{
        use strategy::*;
        let (layout, threads) = ($layout, $threads);
        match $strategy {
            Self::Adaptive => per_call::<$wrap<Adaptive>>(layout, threads),
            Self::Bucket => per_call::<$wrap<BucketLock>>(layout, threads),
            Self::Spin => per_call::<$wrap<SpinPool>>(layout, threads),
            Self::Mutex => per_call::<$wrap<MutexPool>>(layout, threads),
            Self::RwLock => per_call::<$wrap<RwLockPool>>(layout, threads),
            Self::Global => per_call::<$wrap<GlobalLock>>(layout, threads),
            Self::Epoch => per_call::<$wrap<Epoch>>(layout, threads),
            Self::Seize => per_call::<$wrap<Seize>>(layout, threads),
            Self::EpochPinned => shared(build::<$wrap<Epoch>>(layout), threads, PerBatch),
            Self::SeizePinned => shared(build::<$wrap<Seize>>(layout), threads, PerBatch),
            Self::Unlocked => {
                assert_eq!(threads, 1, "an unlocked table is for one thread");
                vec![Box::new(PerCall(Box::new(build::<Unlocked>(layout))))]
            }
        }
    }};
}

impl Strategy {
    /// Every strategy, the default first.
    pub const ALL: [Self; 11] = [
        Self::Adaptive,
        Self::Bucket,
        Self::Spin,
        Self::Mutex,
        Self::RwLock,
        Self::Global,
        Self::Epoch,
        Self::Seize,
        Self::EpochPinned,
        Self::SeizePinned,
        Self::Unlocked,
    ];

    /// The name on command lines and in results.
    pub fn name(self) -> &'static str {
        match self {
            Self::Adaptive => "adaptive",
            Self::Bucket => "bucket",
            Self::Spin => "spin",
            Self::Mutex => "mutex",
            Self::RwLock => "rwlock",
            Self::Global => "global",
            Self::Epoch => "epoch",
            Self::Seize => "seize",
            Self::EpochPinned => "epoch-pinned",
            Self::SeizePinned => "seize-pinned",
            Self::Unlocked => "unlocked",
        }
    }

    /// Whether a [`Layout`] has any effect.
    pub fn has_pool(self) -> bool {
        matches!(self, Self::Spin | Self::Mutex | Self::RwLock)
    }

    /// An empty table, with a worker for each thread.
    ///
    /// # Panics
    ///
    /// If the table is unlocked and `threads` is not 1.
    pub fn workers(self, layout: Layout, threads: usize) -> Workers {
        type Plain<S> = S;
        workers!(self, layout, threads, Plain)
    }

    /// Like [`workers`](Self::workers), but the table counts its contention.
    pub fn counted_workers(self, layout: Layout, threads: usize) -> Workers {
        workers!(self, layout, threads, Counted)
    }
}

trait Pairs: strategy::Strategy<u64, u64> + 'static {}
impl<S: strategy::Strategy<u64, u64> + 'static> Pairs for S {}

fn build<S: Pairs>(Layout { stripes, packed }: Layout) -> Table<u64, u64, S> {
    let builder = Table::builder().strategy::<S>().padded(!packed);
    match stripes {
        Some(stripes) => builder.stripes(stripes).build(),
        None => builder.build(),
    }
}

fn per_call<S: Pairs + Sync>(layout: Layout, threads: usize) -> Workers {
    shared(build::<S>(layout), threads, PerCall)
}

fn locking<S: Pairs>(table: &Table<u64, u64, S>) -> Locking {
    let stats = table.stats();
    Locking {
        locks: stats.stripes.unwrap_or(stats.buckets),
        acquisitions: stats.acquisitions,
        contended: stats.contended,
    }
}

/// Each call takes its own lock or guard.
struct PerCall<P>(P);

impl<S: Pairs, P: Deref<Target = Table<u64, u64, S>> + Send + 'static> Map for PerCall<P> {
    fn access(&mut self) -> impl Access {
        &*self.0
    }

    fn locking(&self) -> Locking {
        locking(&self.0)
    }
}

impl<S: Pairs> Access for &Table<u64, u64, S> {
    #[inline(always)]
    fn get(&self, key: u64) -> Option<u64> {
        Table::get(self, &key)
    }

    #[inline(always)]
    fn insert(&mut self, key: u64, value: u64) -> bool {
        Table::insert(self, key, value).is_some()
    }

    #[inline(always)]
    fn remove(&mut self, key: u64) -> bool {
        Table::remove(self, &key).is_some()
    }
}

/// The reads of a batch share one guard.
struct PerBatch<S: Pairs>(Arc<Table<u64, u64, S>>);

impl<S: Pairs + LockFree<u64, u64> + Sync> Map for PerBatch<S> {
    fn access(&mut self) -> impl Access {
        (&*self.0, self.0.pin())
    }

    fn locking(&self) -> Locking {
        locking(&self.0)
    }
}

impl<S: Pairs + LockFree<u64, u64>> Access for (&Table<u64, u64, S>, Pinned<'_, u64, u64, S>) {
    #[inline(always)]
    fn get(&self, key: u64) -> Option<u64> {
        self.1.get(&key).copied()
    }

    #[inline(always)]
    fn insert(&mut self, key: u64, value: u64) -> bool {
        Access::insert(&mut self.0, key, value)
    }

    #[inline(always)]
    fn remove(&mut self, key: u64) -> bool {
        Access::remove(&mut self.0, key)
    }
}
