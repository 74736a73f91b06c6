//! The ways in which a [`Table`](super::Table) can keep its threads apart.
//!
//! | strategy | a read | a write | suits |
//! |---|---|---|---|
//! | [`Adaptive`], the default | locks its bucket, unless writes are rare | locks its bucket | most uses |
//! | [`BucketLock`] | locks its bucket | the same | tables that are mostly written |
//! | [`SpinPool`] | takes one of a pool of spin locks | the same | |
//! | [`MutexPool`] | takes one of a pool of mutexes | the same | closures that block |
//! | [`RwLockPool`] | shares one of a pool of locks | takes it alone | long reads |
//! | [`GlobalLock`] | takes the one mutex | the same | a baseline |
//! | `Epoch`, `Seize` | takes no lock | locks its bucket and allocates | reads that must never wait |
//! | [`Unlocked`] | takes no lock | takes no lock | one thread |
//!
//! `Epoch` and `Seize` need the Cargo features `epoch` and `seize`. The command `xstress table`
//! measures all of them on your machine.
//!
//! ```
//! use xhash::Table;
//! use xhash::table::strategy::RwLockPool;
//!
//! let table = Table::builder().strategy::<RwLockPool>().stripes(64).build();
//! table.insert("answer", 42);
//! assert_eq!(table.stats().stripes, Some(64));
//! ```

use std::cell::Cell;
use std::marker::PhantomData;

use xsync::{Mutex, RawSpinLock, RwLock};

use super::buckets::Parts;
use super::locks::{AdaptiveLocks, BorrowFlag, InBucket, Pool};
use super::store::Inline;

/// A way to lock a table from `K` to `V`. This trait is sealed.
///
/// The strategies whose readers lock take any `K` and `V`. The [`LockFree`] ones need both to be
/// `Clone + Send + Sync + 'static`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a locking strategy for a table from `{K}` to `{V}`",
    note = "the hasher is the fourth parameter: `Table<K, V, Adaptive, Hasher>`",
    note = "`Epoch` and `Seize` need keys and values that are `Clone + Send + Sync + 'static`"
)]
pub trait Strategy<K, V>: Parts<K, V> {}

/// A strategy whose readers take no lock, so that its tables can be [pinned](super::Table::pin).
/// This trait is sealed.
///
/// Each entry is a box that never changes. A write makes a new box, and what it returns is a clone
/// of the old value. The old box is dropped later, on any thread, once no reader can be using it;
/// a panic in that destructor is reported by the panic hook and goes no further.
///
/// While a reader is stalled, that garbage grows without a bound. Each writing thread also holds
/// back a part-filled batch, until it calls [`Table::flush`](super::Table::flush).
pub trait LockFree<K, V>: Strategy<K, V> + sealed::Guarded {}

mod sealed {
    /// With no type parameter, so that no other crate can implement it for its own keys.
    pub trait Guarded {}
}

macro_rules! inline_strategies {
    ($($(#[$doc:meta])* $name:ident $(($marker:ty))? => $locks:ty;)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default)]
        #[non_exhaustive]
        pub struct $name $((PhantomData<$marker>))?;

        impl<K, V> Parts<K, V> for $name {
            type Store = Inline<K, V>;
            type Locks = $locks;
        }

        impl<K, V> Strategy<K, V> for $name {}
    )*};
}

inline_strategies! {
    /// A lock in each bucket, which readers stop taking while writes are rare.
    ///
    /// A reader then names its bucket in a cache line of its own, so that a popular key costs no
    /// traffic between cores, and a writer waits for the readers of its bucket. The table switches
    /// by itself, both ways, within some thousands of calls. Waiters spin, then yield, then sleep.
    Adaptive => AdaptiveLocks;

    /// A lock in each bucket, in the cache line of its tags. Waiters spin, then yield, then sleep.
    BucketLock => InBucket<RawSpinLock>;

    /// A pool of one-byte locks. Waiters spin, then yield, then sleep.
    SpinPool => Pool<RawSpinLock>;

    /// A pool of [`std::sync::Mutex`]es. Waiters sleep until they are woken.
    MutexPool => Pool<Mutex<()>>;

    /// A pool of [`std::sync::RwLock`]s. Readers of a stripe run side by side.
    RwLockPool => Pool<RwLock<()>>;

    /// One [`std::sync::Mutex`] for the whole table.
    GlobalLock => Pool<Mutex<()>, true>;

    /// No locking, for one thread: the table is not `Sync`. It shows what the others cost.
    ///
    /// ```compile_fail,E0277
    /// use xhash::{Table, table::strategy::Unlocked};
    ///
    /// let table = Table::<u8, u8, Unlocked>::default();
    /// std::thread::scope(|scope| drop(scope.spawn(|| table.insert(1, 1))));
    /// ```
    Unlocked(Cell<()>) => InBucket<BorrowFlag>;
}

macro_rules! lock_free_strategies {
    ($($(#[$doc:meta])* $name:ident if $feature:literal;)*) => {$(
        $(#[$doc])*
        #[cfg(feature = $feature)]
        #[derive(Clone, Copy, Debug, Default)]
        #[non_exhaustive]
        pub struct $name;

        #[cfg(feature = $feature)]
        impl<K, V> Parts<K, V> for $name
        where
            K: Clone + Send + Sync + 'static,
            V: Clone + Send + Sync + 'static,
        {
            type Store = super::boxed::Boxed<K, V, xsync::reclaim::$name>;
            type Locks = InBucket<RawSpinLock>;
        }

        #[cfg(feature = $feature)]
        impl<K, V> Strategy<K, V> for $name where Self: Parts<K, V> {}

        #[cfg(feature = $feature)]
        impl sealed::Guarded for $name {}

        #[cfg(feature = $feature)]
        impl<K, V> LockFree<K, V> for $name where Self: Parts<K, V> {}
    )*};
}

lock_free_strategies! {
    /// [`LockFree`] reads, with garbage in the process-wide collector of crossbeam-epoch. Garbage
    /// can outlive the table. Needs the Cargo feature `epoch`.
    Epoch if "epoch";

    /// [`LockFree`] reads, with garbage in a seize collector of the table's own. Dropping the
    /// table frees all of it. Needs the Cargo feature `seize`.
    Seize if "seize";
}

/// The strategy `S`, counting how often its locks are taken and how often they are busy.
///
/// The counts are in [`Table::stats`](super::Table::stats). Other tables hold no code for them.
///
/// ```
/// use xhash::Table;
/// use xhash::table::strategy::{Counted, MutexPool};
///
/// let table = Table::<u8, u8, Counted<MutexPool>>::default();
/// table.insert(1, 1);
/// assert_eq!((table.stats().acquisitions, table.stats().contended), (1, 0));
/// ```
#[derive(Clone, Copy, Debug, Default)]
pub struct Counted<S>(PhantomData<S>);

impl<K, V, S: Strategy<K, V>> Parts<K, V> for Counted<S> {
    type Store = S::Store;
    type Locks = S::Locks;
    const COUNTED: bool = true;
}

impl<K, V, S: Strategy<K, V>> Strategy<K, V> for Counted<S> {}
impl<S: sealed::Guarded> sealed::Guarded for Counted<S> {}
impl<K, V, S: LockFree<K, V>> LockFree<K, V> for Counted<S> {}
