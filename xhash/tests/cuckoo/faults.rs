//! Faults that users of other tables and caches have met.

use std::hash::{BuildHasherDefault, Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};
use std::thread;

use xhash::cuckoo::{BuildError, Inserted};
use xhash::{CuckooTable, DefaultHashBuilder};

use crate::shaped;

#[derive(Default)]
pub struct Constant;

impl Hasher for Constant {
    fn write(&mut self, _: &[u8]) {}

    fn finish(&self) -> u64 {
        7
    }
}

pub fn constant() -> BuildHasherDefault<Constant> {
    BuildHasherDefault::default()
}

fn panics<R>(call: impl FnOnce() -> R) -> bool {
    catch_unwind(AssertUnwindSafe(call)).is_err()
}

#[test]
fn n_keys_stay_in_a_table_for_n() {
    // The last sizes are the largest that fit their power of two.
    for n in (1..=240).chain([457, 928, 1870, 3754, 7522]) {
        let hasher = DefaultHashBuilder::with_seed(n as u64);
        let table = CuckooTable::builder(n).hasher(hasher).build().unwrap();
        assert!((0..n).all(|key| table.insert(key, ()) == Inserted::Stored));
        assert_eq!(table.len(), n);
    }
}

#[test]
fn impossible_sizes_are_errors() {
    let refusal = |entries| CuckooTable::<u64, u64>::new(entries).unwrap_err();
    assert_eq!(refusal(0), BuildError::NoCapacity);
    assert_eq!(refusal(1_000_000_000), BuildError::TooLarge);
    assert_eq!(refusal(usize::MAX), BuildError::TooLarge);
    // 256 TiB: more than a process can address.
    let huge = CuckooTable::<u64, [u8; 1 << 19]>::new(400_000_000).map(drop);
    assert!(matches!(huge, Err(BuildError::OutOfMemory { .. })));
}

#[test]
fn a_new_working_set_gets_in() {
    let table = shaped(8, 4, 1).build().unwrap();
    let size = table.capacity() * 3 / 4;
    let pass = |keys: std::ops::Range<usize>| {
        let hit = |key: &usize| table.get(key).is_some() || (table.insert(*key, ()), false).1;
        keys.filter(hit).count()
    };
    pass(size..4 * size);
    let hits = [(); 4].map(|()| pass(0..size));
    assert!(hits[3] * 10 > size * 9, "{hits:?} of {size}");
}

#[test]
fn colliding_keys_keep_their_own_values_in_two_buckets() {
    let table = shaped(6, 4, 0).hasher(constant()).build().unwrap();
    for key in 0..100 {
        table.insert(key, key);
        assert_eq!(table.get(&key), Some(key));
    }
    let kept: Vec<_> = (0..100).filter_map(|key| table.get(&key)).collect();
    assert_eq!(kept, (92..100).collect::<Vec<_>>());
}

#[test]
fn empty_large_and_over_aligned_types_work() {
    #[derive(Clone, Debug, PartialEq, Eq, Hash)]
    #[repr(align(256))]
    struct Page([u8; 4096]);

    let unit = CuckooTable::new(1).unwrap();
    unit.insert((), ());
    assert_eq!(unit.insert((), ()), Inserted::Replaced(()));

    let pages = shaped(2, 4, 0).build().unwrap();
    for byte in 0..50 {
        let page = Page([byte; 4096]);
        pages.insert(page.clone(), page.clone());
        let sound = |found: &Page| std::ptr::from_ref(found).is_aligned() && *found == page;
        assert_eq!(pages.read(&page, sound), Some(true));
    }
}

/// Panics in the trait that it names.
#[derive(Debug)]
struct Touchy(&'static str, Arc<()>);

impl Hash for Touchy {
    fn hash<H: Hasher>(&self, _: &mut H) {
        assert_ne!(self.0, "hash");
    }
}

impl PartialEq for Touchy {
    fn eq(&self, other: &Self) -> bool {
        assert!(self.0 != "eq" && other.0 != "eq");
        self.0 == other.0
    }
}

impl Eq for Touchy {}

impl Clone for Touchy {
    fn clone(&self) -> Self {
        assert_ne!(self.0, "clone");
        Self(self.0, self.1.clone())
    }
}

impl Drop for Touchy {
    fn drop(&mut self) {
        assert_ne!(self.0, "drop");
    }
}

#[test]
fn a_panic_in_user_code_leaves_no_lock_and_no_leak() {
    let live = Arc::new(());
    let touchy = |name| Touchy(name, live.clone());
    let table = shaped(2, 1, 0).build().unwrap();
    table.insert(touchy("a"), touchy("clone"));
    assert!(panics(|| table.insert(touchy("hash"), touchy(""))));
    assert!(panics(|| table.insert(touchy("eq"), touchy(""))));
    assert!(panics(|| table.remove(&touchy("eq"))));
    assert!(panics(|| table.get(&touchy("a"))));
    assert!(panics(|| table.dump().count()));
    assert!(panics(|| table.update(&touchy("a"), |_| panic!())));
    assert!(panics(|| table.remove_if(&touchy("a"), |_| panic!())));
    assert_eq!((table.len(), Arc::strong_count(&live)), (1, 3));

    // The first entry that `clear` meets panics; the one in the other partition goes too.
    table.insert(touchy("a"), touchy("drop"));
    table.insert(touchy("b"), touchy(""));
    assert!(panics(|| table.clear()));
    assert_eq!((table.len(), Arc::strong_count(&live)), (0, 1));
    assert_eq!(table.insert(touchy("b"), touchy("")), Inserted::Stored);
}

#[test]
fn values_are_dropped_at_once_and_outside_the_locks() {
    struct Reenters(Weak<CuckooTable<u32, Reenters>>, Arc<AtomicU64>);
    impl Drop for Reenters {
        fn drop(&mut self) {
            // Takes every lock.
            self.0.upgrade().map(|table| table.stats());
            self.1.fetch_add(1, SeqCst);
        }
    }

    let table = Arc::new(shaped(0, 2, 0).build().unwrap());
    let drops = Arc::new(AtomicU64::new(0));
    let dropped_by_insert = |key| {
        table.insert(key, Reenters(Arc::downgrade(&table), drops.clone()));
        drops.swap(0, SeqCst)
    };
    assert_eq!(
        [0, 0, 1, 2, 3, 4].map(dropped_by_insert),
        [0, 1, 0, 0, 0, 1]
    );
    table.remove(&4);
    assert_eq!(drops.swap(0, SeqCst), 1);
    table.clear();
    assert_eq!(drops.swap(0, SeqCst), 3);
    dropped_by_insert(0);
    drop(table);
    assert_eq!(drops.load(SeqCst), 1);
}

#[test]
fn nothing_older_survives_a_clear_beside_a_writer() {
    let table = shaped(3, 2, 0).build().unwrap();
    let inserted = AtomicU64::new(0);
    thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for key in 0..20_000 {
                table.insert(key, ());
                inserted.store(key + 1, SeqCst);
            }
        });
        while !writer.is_finished() {
            let before = inserted.load(SeqCst);
            table.clear();
            assert!(table.dump().all(|entry| entry.key >= before));
            thread::yield_now();
        }
    });
    assert_eq!(table.len(), table.dump().count());
}
