//! Awkward types, and user code that panics or calls back.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use xhash::table::strategy::Strategy;
use xhash::{Op, Table};

use crate::support::{Census, FUSE, Id, Item, Items, Masked, burn, contents, items};

#[derive(Clone, PartialEq, Eq, Hash)]
#[repr(align(4096))]
pub struct Page([u8; 4096]);

pub fn odd_sizes_and_alignments_work<S: Strategy<(), ()> + Strategy<Page, Page>>() {
    let nothing = Table::<(), (), S>::default();
    nothing.reserve(100);
    assert_eq!([(), ()].map(|()| nothing.insert((), ())), [None, Some(())]);
    nothing.shrink_to_fit();
    assert_eq!((nothing.remove(&()), nothing.len()), (Some(()), 0));

    let pages = || {
        let table = Table::<Page, Page, S>::default();
        for byte in 0..100 {
            table.insert(Page([byte; 4096]), Page([!byte; 4096]));
        }
        for byte in 0..100 {
            let aligned = |page: &Page| (std::ptr::from_ref(page).is_aligned(), page.0[4095]);
            assert_eq!(
                table.read(&Page([byte; 4096]), aligned),
                Some((true, !byte))
            );
        }
    };
    // One group of these slots would fill this stack.
    let small_stack = std::thread::Builder::new().stack_size(32 * 8192);
    std::thread::scope(|scope| small_stack.spawn_scoped(scope, pages).unwrap().join()).unwrap();
}

/// Calls of every kind. The first insertion overflows the one bucket, and so splits it.
fn exercise<S: Strategy<Item, Item>>(table: &Items<S>, census: &Census) {
    let item = |id| census.item(id);
    let make = |id| move || (burn(), item(id)).1;
    table.insert(item(100), item(100));
    table.insert(item(1), item(1));
    drop(table.insert_if_absent(item(2), item(2)));
    table.get(&Id(3));
    table.read(&Id(3), |_| burn());
    table.get_or_insert_with(item(101), make(101));
    table.update(&Id(4), |_| burn());
    table.update_or_insert_with(item(102), |_| (), make(102));
    table.compute(item(5), |_| Op::Set(make(5)()));
    table.remove_if(&Id(20), |_| (burn(), true).1);
    table.retain(|key, _| (burn(), key.id < 26).1);
    table.shrink_to_fit();
    table.iter().next();
}

pub fn a_panic_at_any_point_leaves_the_table_whole<S: Strategy<Item, Item>>() {
    for (hasher, stride) in [(Masked::IDENTITY, 1), (Masked::CONSTANT, 7)] {
        for fuse in (0..).step_by(stride) {
            let (table, census) = (items::<S>(hasher), Census::default());
            (&table).extend((0..32).map(|k| (census.item(k), census.item(k))));
            // A double drop shows as a count below this.
            let margin = [0; 8].map(|id| census.item(id));
            FUSE.set(Some(fuse));
            let _ = catch_unwind(AssertUnwindSafe(|| exercise(&table, &census)));
            let left = FUSE.take();

            let entries = contents(&table);
            assert_eq!(entries.len(), table.len(), "fuse {fuse}");
            assert!(
                (0..20).all(|k| entries[k as usize] == (k, k)),
                "fuse {fuse}"
            );
            let is_found = |&(k, v): &(u64, u64)| table.update(&Id(k), |v| v.id) == Some(v);
            assert!(entries.iter().all(is_found), "fuse {fuse}");
            table.reserve(100);

            FUSE.set(Some(fuse % 40));
            let _ = catch_unwind(AssertUnwindSafe(|| drop(table)));
            FUSE.set(None);
            // Rust leaks a function's result if the destructor of one of its arguments panics.
            let alive = census.settle(margin.len() + 1);
            assert!(
                matches!(alive.checked_sub(margin.len()), Some(0 | 1)),
                "fuse {fuse}"
            );
            if left.is_some() {
                break;
            }
        }
    }
}

/// Runs a closure when it is dropped.
#[derive(Clone)]
pub struct OnDrop(Arc<dyn Fn() + Send + Sync>);

impl Drop for OnDrop {
    fn drop(&mut self) {
        (self.0)();
    }
}

pub fn a_destructor_may_call_the_table<S: Strategy<u64, OnDrop> + 'static>() {
    use std::cell::RefCell;
    use std::rc::Rc;
    thread_local!(static CALL: RefCell<Option<Rc<dyn Fn()>>> = const { RefCell::new(None) });

    let builder = Table::builder().strategy::<S>();
    let table = Rc::new(builder.hasher(Masked::CONSTANT).build());
    let (same, calls) = (table.clone(), Arc::new(AtomicUsize::new(0)));
    CALL.set(Some(Rc::new(move || _ = same.update(&u64::MAX, |_| ()))));
    let counter = calls.clone();
    let callback: Arc<dyn Fn() + Send + Sync> = Arc::new(move || {
        // Deferred drops can also run on other threads, where there is nothing to call.
        if let Ok(Some(call)) = CALL.try_with(|call| call.borrow().clone()) {
            call();
            counter.fetch_add(1, Relaxed);
        }
    });
    let value = || OnDrop(callback.clone());

    for round in 0..8 {
        (&*table).extend((0..100).map(|key| (key % 70, value())));
        drop(table.insert_if_absent(1, value()));
        table.compute(2, |_| Op::Remove);
        table.compute(3, |_| Op::Set(value()));
        table.remove(&4);
        table.retain(|key, _| *key < round);
        table.shrink_to_fit();
        table.clear();
    }
    CALL.take();
    assert!(calls.load(Relaxed) >= 8 * 34);
}

pub fn a_closure_that_calls_the_table_panics_and_does_not_hang<S: Strategy<Item, Item>>() {
    let (table, census) = (items::<S>(Masked::IDENTITY), Census::default());
    let (other, item) = (table.clone(), |id| census.item(id));
    table.insert(item(1), item(1));
    let call_back = || drop(table.remove(&Id(2)));
    let callers: [&dyn Fn(); 6] = [
        &|| _ = table.read(&Id(1), |_| call_back()),
        &|| _ = table.update(&Id(1), |_| call_back()),
        &|| _ = table.update(&Id(1), |_| table.reserve(100)),
        &|| _ = table.get_or_insert_with(item(2), || (call_back(), item(2)).1),
        &|| table.for_each(|_, _| call_back()),
        &|| table.retain(|_, _| (call_back(), false).1),
    ];
    for caller in callers {
        let panic = catch_unwind(AssertUnwindSafe(caller)).unwrap_err();
        assert!(panic.downcast_ref::<&str>().unwrap().contains("same table"));
    }
    table.for_each(|key, value| drop(other.insert(key.clone(), value.clone())));
    assert_eq!([&table, &other].map(contents), [[(1, 1)]; 2]);
}
