//! All the sets of a cache: finding the owner of a hash, splitting and merging (linear hashing).
//!
//! The sets form a grid. The lowest bits of a hash pick the column, and the next the row. The grid grows
//! a row at a time: row `r` is split from the row that is `r` without its top bit. Once a doubling
//! has begun, each insert adds a row, so the sets are nearly always even. The width is chosen so
//! that a doubling ends at the size that suits the capacity.
//!
//! The row count is only a hint. Each set knows which hashes it owns, and a thread that locks the
//! wrong one learns where to go: to the parent of a dormant set, or to the child that took its
//! hash. Heads are never freed, so that needs no guard.
//!
//! # Invariants
//!
//! - The heads of the first `Plan::heads` rows are initialised; `rows` never exceeds that.
//! - Sets in the rows from `rows` on are dormant. Those of row 0 are always live.
//! - A live set's body and links are allocated. Their addresses are read under its lock.

use std::alloc::{Layout, handle_alloc_error};
use std::marker::PhantomData;

use xhash::raw::Segments;
use xsync::atomic::Ordering::{Acquire, Relaxed, Release};
use xsync::atomic::{AtomicU64, AtomicUsize};
use xsync::{Backoff, CachePadded, MODEL, Mutex, MutexGuard};

use super::address::Address;
use super::ghosts::Ghosts;
use super::latch::Readers;
use super::page::{Columns, SLOTS, home};
use super::reentry;
use super::schedule::Schedule;
use super::set::{Head, Links, Overflow, Set};
use super::time::NEVER;

const COLUMN_BITS: u32 = 16;
/// The mean number of entries in a set past which the grid doubles.
const LOAD: usize = if MODEL { 2 } else { 25 };
const MAX_WIDTH: u64 = if MODEL { 1 } else { 32 };

type Pair<'a, K, V> = (Set<'a, K, V>, Set<'a, K, V>);

/// Where the parts of a set are.
#[derive(Clone, Copy)]
pub struct Site {
    pub number: usize,
    segment: usize,
    /// The body's distance from its segment's origin.
    offset: usize,
}

/// What only the one restructuring thread knows.
struct Plan {
    /// The rows whose heads are initialised.
    heads: usize,
    /// A key's `Hash` panicked while the last row was being split off.
    interrupted: bool,
}

pub struct Sets<K, V> {
    rows: AtomicUsize,
    /// The rows of the last even grid, shifted past the column bits.
    span: AtomicU64,
    width: usize,
    /// The number of entries past which a row is added.
    grow_at: AtomicUsize,
    heads: Segments,
    bodies: Segments,
    links: Segments,
    pub columns: Columns,
    pub readers: Readers,
    pub schedule: Schedule,
    plan: Mutex<Plan>,
    /// Emptied overflow pages, so that a set at the brink does not allocate each time.
    spares: CachePadded<Mutex<Vec<Overflow>>>,
    /// Owns entries, and is invariant in them.
    entries: PhantomData<(K, V, *mut (K, V))>,
}

// SAFETY: the sets own their entries, and move with them.
unsafe impl<K: Send, V: Send> Send for Sets<K, V> {}
// SAFETY: entries move in and out from any thread under a lock, and readers share them.
unsafe impl<K: Send + Sync, V: Send + Sync> Sync for Sets<K, V> {}

/// The bits of `hash` whose lowest pick its row.
#[inline(always)]
pub fn row_bits(hash: u64) -> u32 {
    (hash >> COLUMN_BITS) as u32
}

/// The row that `row`, which is not 0, is split from, and the depth of both after that.
fn parent_of(row: usize) -> (usize, u8) {
    (row ^ 1 << row.ilog2(), row.ilog2() as u8 + 1)
}

impl<K, V> Sets<K, V> {
    /// Creates one row of sets, which can double until it suits the capacity.
    pub fn new(capacity: u64, weighted: bool, columns: Columns) -> Self {
        let expected_sets = capacity.div_ceil(LOAD as u64).max(1);
        // A weight budget says little about the number of entries.
        let mut width = if weighted { 1 } else { expected_sets };
        while width > MAX_WIDTH {
            width = width.div_ceil(2);
        }
        let width = width as usize;
        let sets = Self {
            rows: AtomicUsize::new(1),
            span: AtomicU64::new(1 << COLUMN_BITS),
            width,
            grow_at: AtomicUsize::new(width * LOAD),
            heads: Segments::new(Layout::new::<Head>(), width),
            bodies: Segments::new(columns.first, width),
            links: Segments::new(Layout::new::<Links<K, V>>(), width),
            columns,
            readers: Readers::new(expected_sets),
            schedule: Schedule::new(),
            plan: Mutex::new(Plan {
                heads: 0,
                interrupted: false,
            }),
            spares: CachePadded::default(),
            entries: PhantomData,
        };
        if !sets.prepare(&mut sets.plan.lock(), 0) {
            handle_alloc_error(sets.columns.first);
        }
        for column in 0..width {
            // SAFETY: the row was just prepared.
            drop(unsafe { sets.wake(0, column, 0) });
        }
        sets
    }

    /// Tells this cache from all others, while it is borrowed.
    #[inline(always)]
    pub fn id(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    #[inline(always)]
    fn site(&self, segment: usize, number: usize) -> Site {
        let offset = self.bodies.offset(number);
        Site {
            number,
            segment,
            offset,
        }
    }

    #[inline]
    fn site_at(&self, row: usize, column: usize) -> Site {
        self.site(Segments::segment_of(row), row * self.width + column)
    }

    #[inline(always)]
    pub fn body_address(&self, site: Site) -> *mut u8 {
        self.bodies.origin(site.segment).wrapping_add(site.offset)
    }

    #[inline(always)]
    pub fn links_address(&self, site: Site) -> *mut Links<K, V> {
        self.links.address_of(site.segment, site.number)
    }

    #[inline(always)]
    fn head_address(&self, site: Site) -> *mut Head {
        self.heads.address_of(site.segment, site.number)
    }

    /// # Safety
    ///
    /// The head was initialised, and that happened before this call.
    #[inline(always)]
    unsafe fn head(&self, site: Site) -> &Head {
        // SAFETY: the caller vouches for it, and heads last as long as `self`.
        unsafe { &*self.head_address(site) }
    }

    #[inline(always)]
    fn rows(&self) -> usize {
        // Acquire: pairs with the Release stores in `grow` and `shrink`; it shows the rows' heads.
        self.rows.load(Acquire)
    }

    pub fn width(&self) -> usize {
        self.width
    }

    /// The number of sets, of which those in the last row may be dormant.
    #[inline]
    pub fn count(&self) -> usize {
        self.rows() * self.width
    }

    /// Finds the owner of `hash`, unless that was split or merged since the grid was last even.
    #[inline(always)]
    pub fn address(&self, hash: u64) -> Address<'_, K, V> {
        // Acquire: pairs with the Release store in `set_level`; it shows the rows' heads.
        let span = self.span.load(Acquire);
        // The row, and below it the column as a fraction of the width.
        let position = hash & (span - 1);
        let number = ((position * self.width as u64) >> COLUMN_BITS) as usize;
        let depth = (span.trailing_zeros() - COLUMN_BITS) as u8;
        // SAFETY: the row is below a published count, and is made of `depth` bits of the hash.
        unsafe {
            let site = self.site(
                Segments::segment_of_shifted::<COLUMN_BITS>(position),
                number,
            );
            Address::new(self, self.head(site), hash, depth, site)
        }
    }

    /// Locks the owner of `hash`, wherever it is.
    #[cold]
    pub fn lock_owner(&self, hash: u64) -> Set<'_, K, V> {
        let column = (hash as usize % (1 << COLUMN_BITS) * self.width) >> COLUMN_BITS;
        self.lock_in_column(column, row_bits(hash))
    }

    /// Locks the set of `column` that owns the hashes with these [`row_bits`].
    pub fn lock_in_column(&self, column: usize, bits: u32) -> Set<'_, K, V> {
        assert!(column < self.width);
        let rows = self.rows();
        let mut row = bits as usize & (rows.next_power_of_two() - 1);
        if row >= rows {
            row = parent_of(row).0;
        }
        loop {
            let site = self.site_at(row, column);
            // SAFETY: the row is below a published count, or above one as the child of a set that
            // was split, whose lock ordered that before us. We hold the lock that we rely on.
            unsafe {
                let head = self.head(site);
                self.wait_for(head, site.number);
                row = match head.owns(row, bits) {
                    Some(true) => return Set::new(self, head, site),
                    Some(false) => row | 1 << (bits as usize ^ row).trailing_zeros(),
                    None => parent_of(row).0,
                };
                head.lock.unlock();
            }
        }
    }

    fn wait_for(&self, head: &Head, number: usize) {
        if !head.lock.try_lock(&self.readers, number) {
            reentry::before_waiting(self.id());
            self.lock_surely(head, number);
        }
    }

    fn lock_surely(&self, head: &Head, number: usize) {
        let mut backoff = Backoff::new();
        while head.lock.is_locked() || !head.lock.try_lock(&self.readers, number) {
            backoff.snooze();
        }
    }

    /// Locks set `number`, unless it is dormant.
    pub fn lock_number(&self, number: usize) -> Option<Set<'_, K, V>> {
        self.acquire_number(number, |head| {
            self.wait_for(head, number);
            true
        })
    }

    /// Locks set `number`, unless it is dormant or locked.
    pub fn try_lock_number(&self, number: usize) -> Option<Set<'_, K, V>> {
        self.acquire_number(number, |head| head.lock.try_lock(&self.readers, number))
    }

    #[inline]
    fn acquire_number(
        &self,
        number: usize,
        lock: impl FnOnce(&Head) -> bool,
    ) -> Option<Set<'_, K, V>> {
        let row = number / self.width;
        if row >= self.rows() {
            return None;
        }
        let site = self.site(Segments::segment_of(row), number);
        // SAFETY: the row is below a published count, and both callers' `lock` says truly whether
        // it took the lock.
        unsafe {
            let head = self.head(site);
            if !lock(head) {
                return None;
            }
            if head.owns(row, 0).is_some() {
                return Some(Set::new(self, head, site));
            }
            head.lock.unlock();
        }
        None
    }

    /// Allocates `row`, which is at most one past those that exist. `false` if that is refused.
    fn prepare(&self, plan: &mut Plan, row: usize) -> bool {
        let parts = [&self.heads, &self.bodies, &self.links];
        if !parts.iter().all(|part| part.reserve(row)) {
            return false;
        }
        if row == plan.heads {
            for column in 0..self.width {
                let head = self.head_address(self.site_at(row, column));
                // SAFETY: the row is reserved, and nothing leads another thread to it yet.
                unsafe { head.write(Head::dormant()) };
            }
            plan.heads += 1;
        }
        true
    }

    /// Locks a dormant set and makes it live and empty.
    ///
    /// # Safety
    ///
    /// The set is dormant, and its row was prepared since the last release of memory.
    unsafe fn wake(&self, row: usize, column: usize, depth: u8) -> Set<'_, K, V> {
        let site = self.site_at(row, column);
        let body = self.body_address(site);
        // SAFETY: all three parts are allocated. Nobody touches the body or links of a dormant
        // set, and they are initialised here before the lock is let go.
        unsafe {
            let head = self.head(site);
            self.lock_surely(head, site.number);
            head.wake(depth);
            let ghosts = body.add(self.columns.ghosts);
            ghosts.cast::<Ghosts>().write(Ghosts::NONE);
            if let Some(offset) = self.columns.earliest {
                body.add(offset).cast::<u64>().write(NEVER);
            }
            self.links_address(site).write(Links::NONE);
            Set::new(self, head, site)
        }
    }

    /// Whether `len` entries call for another row.
    #[inline(always)]
    pub fn are_crowded(&self, len: usize) -> bool {
        len > self.grow_at.load(Relaxed)
    }

    /// Whether `len` entries would fit in a grid that is `factor` times smaller.
    pub fn are_sparse(&self, len: usize, factor: usize) -> bool {
        let rows = self.rows();
        rows > 1 && len.saturating_mul(factor) <= rows.next_power_of_two() * self.width * LOAD
    }

    /// Sets what follows from the last even grid of at most `rows` rows.
    fn set_level(&self, rows: usize) {
        let even = 1 << rows.ilog2();
        let entries = (self.width * LOAD).saturating_mul(even);
        self.grow_at.store(entries, Relaxed);
        // Release: pairs with the Acquire in `address`.
        self.span.store((even as u64) << COLUMN_BITS, Release);
    }

    /// Adds a row, unless another thread is restructuring. If the allocator refuses, the sets
    /// overflow instead.
    #[cold]
    pub fn grow(&self, len: usize, rehash: impl Fn(&K) -> u64) {
        let Some(mut plan) = self.plan.try_lock() else {
            return;
        };
        let row = self.rows() - usize::from(plan.interrupted);
        if !self.are_crowded(len) || !self.prepare(&mut plan, row) {
            return;
        }
        plan.interrupted = true;
        // Release: pairs with the Acquire in `rows`. It comes before the splits, so that a walk
        // by number never overlooks a live set.
        self.rows.store(row + 1, Release);
        let (parent, depth) = parent_of(row);
        let leaves = |hash| row_bits(hash) >> (depth - 1) & 1 == 1;
        for column in 0..self.width {
            if let Some(mut old) = self.lock_number(parent * self.width + column)
                && *old.depth() < depth
            {
                // All hashing comes first, so that a panic leaves the set as it was.
                let mut moves = Choices::default();
                old.for_each(|entry, _| moves.push(leaves(rehash(&entry.0))));
                // SAFETY: the row is prepared, and a child is dormant until its parent is split.
                let mut new = unsafe { self.wake(row, column, depth) };
                *new.ghosts() = *old.ghosts();
                Self::transfer(&mut old, &mut new, moves.into_iter(), leaves);
                old.compact(home::<K, V>);
                *old.depth() = depth;
            }
        }
        plan.interrupted = false;
        self.set_level(row + 1);
    }

    /// Moves the entries that `entries` picks, and the loads whose hashes `loads` picks.
    fn transfer(
        from: &mut Set<'_, K, V>,
        to: &mut Set<'_, K, V>,
        mut entries: impl Iterator<Item = bool>,
        loads: impl Fn(u64) -> bool,
    ) {
        from.extract(
            |_, _| entries.next() == Some(true),
            |item| {
                let start = home::<K, V>(item.tag);
                to.put(item, start);
            },
        );
        if from.is_loading() {
            from.with_loads(|from| to.with_loads(|to| from.transfer(to, loads)));
        }
    }

    fn lock_plan(&self) -> MutexGuard<'_, Plan> {
        reentry::before_waiting(self.id());
        self.plan.lock()
    }

    /// Merges the last row back if `wanted` still says so, and frees the memory that is then
    /// unused. Returns whether it did.
    pub fn shrink(&self, wanted: impl FnOnce() -> bool) -> bool {
        let mut plan = self.lock_plan();
        wanted() && self.merge_last_row(&mut plan)
    }

    /// Merges a few rows back, unless another thread is restructuring.
    #[cold]
    pub fn shrink_a_little(&self, wanted: impl Fn() -> bool) {
        if let Some(mut plan) = self.plan.try_lock() {
            (0..16).all(|_| wanted() && self.merge_last_row(&mut plan));
        }
    }

    /// Locks a set, unless it is dormant, and its parent. It never waits for one while it has the
    /// other, as the holder of either may be waiting for room from the other.
    fn lock_pair(&self, row: usize, parent: usize, column: usize) -> Option<Pair<'_, K, V>> {
        let mut backoff = Backoff::new();
        loop {
            let child = self.lock_number(row * self.width + column)?;
            if let Some(parent) = self.try_lock_number(parent * self.width + column) {
                return Some((child, parent));
            }
            drop(child);
            reentry::before_waiting(self.id());
            backoff.snooze();
        }
    }

    fn merge_last_row(&self, plan: &mut Plan) -> bool {
        let row = self.rows() - 1;
        if row == 0 {
            return false;
        }
        let (parent, depth) = parent_of(row);
        for column in 0..self.width {
            if let Some((mut child, mut kept)) = self.lock_pair(row, parent, column) {
                Self::transfer(&mut child, &mut kept, std::iter::repeat(true), |_| true);
                *kept.depth() = depth - 1;
                child.retire();
            }
        }
        // Release: pairs with the Acquire in `rows`, and passes on what `grow` published.
        self.rows.store(row, Release);
        plan.interrupted = false;
        self.set_level(row);
        if row.is_power_of_two() {
            self.bodies.release_after(row);
            self.links.release_after(row);
            self.schedule.truncate(row * self.width);
            self.spares.lock().clear();
        }
        true
    }

    /// Runs `change` and, if that says so, waits until every thread that held a set's lock has let
    /// it go. Such calls take turns.
    pub fn barrier_if(&self, change: impl FnOnce() -> bool) -> bool {
        let _plan = self.lock_plan();
        let needed = change();
        if needed {
            (0..self.count()).for_each(|number| drop(self.lock_number(number)));
        }
        needed
    }

    pub fn take_spare(&self) -> Overflow {
        self.spares.lock().pop().unwrap_or_default()
    }

    pub fn give_spare(&self, spare: Overflow) {
        let mut spares = self.spares.lock();
        if spares.len() < 8 + self.count() / 32 {
            spares.push(spare);
        }
    }
}

/// Entries are not dropped here: the cache has taken out all that need it.
impl<K, V> Drop for Sets<K, V> {
    fn drop(&mut self) {
        for number in 0..self.plan.get_mut().heads * self.width {
            if let Some(set) = self.lock_number(number) {
                set.retire();
            }
            let head = self.head_address(self.site_at(number / self.width, number % self.width));
            // SAFETY: the head is initialised, and is not used again.
            unsafe { head.drop_in_place() };
        }
    }
}

/// A yes or no for each entry of a set, which allocates only for a set that overflows by far.
#[derive(Default)]
struct Choices {
    first: u64,
    len: usize,
    rest: Vec<bool>,
}

impl Choices {
    const INLINE: usize = 2 * SLOTS;

    #[inline]
    fn push(&mut self, choice: bool) {
        if self.len < Self::INLINE {
            self.first |= u64::from(choice) << self.len;
            self.len += 1;
        } else {
            self.rest.push(choice);
        }
    }

    fn into_iter(self) -> impl Iterator<Item = bool> {
        let first = (0..self.len).map(move |i| self.first >> i & 1 == 1);
        first.chain(self.rest)
    }
}
