//! What only the lock-free strategies do.

use std::thread;

use xhash::table::strategy::LockFree;

use crate::support::{Census, Id, Item, Masked, items};

pub fn a_stalled_reader_keeps_its_value_and_then_lets_garbage_go<S: LockFree<Item, Item> + Sync>() {
    let (table, census) = (items::<S>(Masked::IDENTITY), Census::default());
    table.insert(census.item(0), census.item(7));
    let view = table.pin();
    let (key, value) = view.get_key_value(&Id(0)).unwrap();
    thread::scope(|scope| {
        scope.spawn(|| {
            (&table).extend((0..2000).map(|k| (census.item(k), census.item(k))));
            table.clear();
            table.shrink_to_fit();
            table.flush();
        });
    });
    assert_eq!((key.id, value.id), (0, 7));
    assert!(!view.contains_key(&Id(0)));
    assert_eq!(census.alive(), 2 * 2001);
    drop(view);
    census.settles_at(0);
}

pub fn a_read_does_not_wait_for_a_writer<S: LockFree<Item, Item> + Sync>() {
    let (table, census) = (items::<S>(Masked::IDENTITY), Census::default());
    table.insert(census.item(0), census.item(1));
    let read = || table.get(&Id(0)).unwrap().id;
    let meanwhile = table.update(&Id(0), |value| {
        value.id = 2;
        thread::scope(|scope| scope.spawn(read).join().unwrap())
    });
    assert_eq!((meanwhile, read()), (Some(1), 2));
}

/// The thread-local is touched before the table is, so its destructor runs after seize's.
#[test]
fn a_thread_that_is_ending_can_hold_a_view_and_use_the_table() {
    use std::cell::RefCell;
    use std::sync::LazyLock;

    use xhash::Table;
    use xhash::table::{Pinned, strategy::Seize};

    static TABLE: LazyLock<Table<u32, String, Seize>> = LazyLock::new(Table::default);

    struct Last(RefCell<Option<Pinned<'static, u32, String, Seize>>>);

    impl Drop for Last {
        fn drop(&mut self) {
            let view = self.0.take().unwrap();
            let held = view.get(&0).unwrap();
            let churn = || {
                (0..2000).for_each(|_| _ = TABLE.insert(0, "other".into()));
                TABLE.flush();
            };
            thread::spawn(churn).join().unwrap();
            TABLE.insert(1, format!("{held}, then {}", TABLE.get(&0).unwrap()));
        }
    }

    thread_local!(static LAST: Last = const { Last(RefCell::new(None)) });
    let ending = thread::spawn(|| {
        LAST.with(|last| {
            TABLE.insert(0, "first".into());
            last.0.replace(Some(TABLE.pin()));
        });
    });
    ending.join().unwrap();
    assert_eq!(TABLE.get(&1).unwrap(), "first, then other");
}
