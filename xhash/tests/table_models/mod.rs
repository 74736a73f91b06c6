//! What the loom and shuttle models of `Table` share.
//!
//! In a model a group has two slots, so a third key overflows a bucket. A table has two buckets
//! from its third key on, and three from its fifth.

use std::hash::{BuildHasherDefault, Hasher};

use xhash::Table;
use xhash::table::strategy::Strategy;
use xsync::cell::UnsafeCell;
use xsync::{Arc, thread};

#[derive(Default)]
pub struct Identity(u64);

impl Hasher for Identity {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = u64::from_ne_bytes(bytes.try_into().unwrap());
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

/// The first `N` keys that fall in `bucket` of a table of four.
pub fn keys_in<const N: usize>(bucket: u64) -> [u64; N] {
    let mut keys = (1..).filter(|&key| xhash::raw::spread(key) % 4 == bucket);
    std::array::from_fn(|_| keys.next().unwrap())
}

/// A number whose every access loom checks for races, and which counts its live copies.
pub struct Value {
    number: UnsafeCell<u64>,
    copies: std::sync::Arc<()>,
}

// SAFETY: a shared value is only read.
unsafe impl Sync for Value {}

impl Value {
    pub fn get(&self) -> u64 {
        // SAFETY: only `add` and `drop` write, and they have the value to themselves.
        let number = self.number.with(|number| unsafe { *number });
        assert!(number < 1 << 32, "read a value that was freed");
        number
    }

    pub fn add(&mut self, more: u64) {
        *self.number.get_mut() += more;
    }
}

impl Clone for Value {
    fn clone(&self) -> Self {
        Self {
            number: UnsafeCell::new(self.get()),
            copies: self.copies.clone(),
        }
    }
}

impl Drop for Value {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            *self.number.get_mut() = u64::MAX;
        }
    }
}

pub trait Checked: Strategy<u64, Value> + Sync + 'static {}
impl<S: Strategy<u64, Value> + Sync + 'static> Checked for S {}

/// A table, with calls in plain numbers.
pub struct Fixture<S: Checked> {
    pub table: Table<u64, Value, S, BuildHasherDefault<Identity>>,
    copies: std::sync::Arc<()>,
}

impl<S: Checked> Fixture<S> {
    /// A table that maps each of `keys` to itself.
    pub fn with(keys: &[u64]) -> Arc<Self> {
        let fixture = Self {
            table: Table::default(),
            copies: std::sync::Arc::default(),
        };
        keys.iter().for_each(|&key| _ = fixture.insert(key, key));
        Arc::new(fixture)
    }

    pub fn value(&self, number: u64) -> Value {
        Value {
            number: UnsafeCell::new(number),
            copies: self.copies.clone(),
        }
    }

    pub fn get(&self, key: u64) -> Option<u64> {
        self.table.read(&key, Value::get)
    }

    pub fn insert(&self, key: u64, number: u64) -> Option<u64> {
        let old = self.table.insert(key, self.value(number));
        old.as_ref().map(Value::get)
    }

    pub fn remove(&self, key: u64) -> Option<u64> {
        self.table.remove(&key).as_ref().map(Value::get)
    }

    pub fn add(&self, key: u64, more: u64) {
        assert!(self.table.update(&key, |value| value.add(more)).is_some());
    }

    /// The keys that a walk meets, in order.
    pub fn walk(&self) -> Vec<u64> {
        let mut keys = Vec::new();
        self.table.for_each(|&key, _| keys.push(key));
        keys.sort_unstable();
        keys
    }

    /// Checks that the table has exactly these entries, and that every other value was freed.
    pub fn holds(&self, entries: &[(u64, u64)]) {
        let mut keys: Vec<_> = entries.iter().map(|&(key, _)| key).collect();
        keys.sort_unstable();
        assert_eq!((self.walk(), self.table.len()), (keys, entries.len()));
        for &(key, number) in entries {
            assert_eq!(self.get(key), Some(number));
        }
        let alive = std::sync::Arc::strong_count(&self.copies) - 1;
        assert_eq!(alive, entries.len());
    }
}

pub fn spawn<S: Checked>(
    fixture: &Arc<Fixture<S>>,
    work: impl FnOnce(&Fixture<S>) + Send + 'static,
) -> thread::JoinHandle<()> {
    let fixture = fixture.clone();
    thread::spawn(move || work(&fixture))
}

/// Makes a module for a generic model, with a test for each strategy.
macro_rules! models {
    ($($model:ident: $($strategy:ident)*;)*) => {$(
        #[allow(non_snake_case)]
        mod $model {
            $(#[test]
            fn $strategy() {
                super::$model::<xhash::table::strategy::$strategy>();
            })*
        }
    )*};
}
pub(crate) use models;
