//! Keys and values that count themselves and can be made to panic, and hashers of every quality.

use std::cell::Cell;
use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::Arc;

use xhash::Table;
use xhash::table::strategy::Strategy;

thread_local! {
    /// The calls of `Hash`, `Eq`, `Clone` and `Drop` that are left before one panics.
    pub static FUSE: Cell<Option<u32>> = const { Cell::new(None) };
}

pub fn burn() {
    let left = FUSE.get();
    FUSE.set(left.and_then(|left| left.checked_sub(1)));
    if left == Some(0) {
        // This skips the panic hook, and so prints nothing.
        std::panic::resume_unwind(Box::new("the fuse ran out"));
    }
}

/// Counts the items that are alive.
#[derive(Clone, Default)]
pub struct Census(Arc<()>);

impl Census {
    pub fn item(&self, id: u64) -> Item {
        let _census = self.clone();
        Item { id, _census }
    }

    pub fn alive(&self) -> usize {
        Arc::strong_count(&self.0) - 1
    }

    /// Checks that exactly `expected` items are alive, once any deferred drops have run.
    pub fn settles_at(&self, expected: usize) {
        assert_eq!(self.settle(expected), expected);
    }

    /// Runs deferred drops until at most `expected` items are alive, and returns how many are.
    pub fn settle(&self, expected: usize) -> usize {
        use xsync::reclaim::{Epoch, Reclaim};
        // Other tests pin the process's epochs, so that can take many attempts.
        for _ in 0..60_000 {
            if self.alive() <= expected {
                break;
            }
            Epoch::default().flush();
            if self.alive() > expected {
                std::thread::sleep(std::time::Duration::from_millis(1));
            }
        }
        self.alive()
    }
}

pub struct Item {
    pub id: u64,
    _census: Census,
}

impl Hash for Item {
    fn hash<H: Hasher>(&self, state: &mut H) {
        burn();
        self.id.hash(state);
    }
}

impl PartialEq for Item {
    fn eq(&self, other: &Self) -> bool {
        burn();
        self.id == other.id
    }
}

impl Eq for Item {}

impl Clone for Item {
    fn clone(&self) -> Self {
        burn();
        self._census.item(self.id)
    }
}

impl Drop for Item {
    fn drop(&mut self) {
        burn();
    }
}

impl std::fmt::Debug for Item {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.id.fmt(f)
    }
}

/// Looks an item up without making one.
#[derive(Hash)]
pub struct Id(pub u64);

impl xhash::Equivalent<Item> for Id {
    fn equivalent(&self, item: &Item) -> bool {
        burn();
        self.0 == item.id
    }
}

/// Hashes an integer to itself under a mask.
#[derive(Clone, Copy, Debug)]
pub struct Masked(pub u64);

impl Masked {
    pub const IDENTITY: Self = Self(u64::MAX);
    pub const EIGHT_HASHES: Self = Self(7);
    pub const CONSTANT: Self = Self(0);
    pub const ALL: [Self; 3] = [Self::IDENTITY, Self::EIGHT_HASHES, Self::CONSTANT];
}

impl Default for Masked {
    fn default() -> Self {
        Self::IDENTITY
    }
}

impl BuildHasher for Masked {
    type Hasher = Self;

    fn build_hasher(&self) -> Self {
        *self
    }
}

impl Hasher for Masked {
    fn write(&mut self, bytes: &[u8]) {
        self.0 &= u64::from_ne_bytes(bytes.try_into().expect("keys are 64-bit integers"));
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

pub type Items<S> = Table<Item, Item, S, Masked>;

/// An empty table. If it has a pool, that is so small that many splits take one lock, not two.
pub fn items<S: Strategy<Item, Item>>(hasher: Masked) -> Items<S> {
    let builder = Table::builder().strategy::<S>();
    builder.hasher(hasher).stripes(4).build()
}

/// The entries in order of their keys.
pub fn contents<S: Strategy<Item, Item>>(table: &Items<S>) -> Vec<(u64, u64)> {
    let mut pairs = Vec::new();
    table.for_each(|key, value| pairs.push((key.id, value.id)));
    pairs.sort_unstable();
    pairs
}
