//! Whole flows on `Table` under shuttle, for every strategy that threads can share.
#![cfg(shuttle)]

mod table_models;

use table_models::{Checked, Fixture, keys_in, models, spawn};
use xsync::model::Model;

models! {
    writers_walker_and_resizer: Adaptive BucketLock SpinPool MutexPool RwLockPool GlobalLock Epoch Seize;
    clear_against_writers: Adaptive MutexPool Epoch;
    reads_and_writes_in_bursts: Adaptive;
}

fn writers_walker_and_resizer<S: Checked>() {
    let ([counter, a, b], [steady, c, d]) = (keys_in(0), keys_in(3));
    Model::new().schedules(300).check(move || {
        let t = Fixture::<S>::with(&[counter, steady]);
        let write = |kept, passing| {
            spawn(&t, move |t| {
                for key in [passing, kept] {
                    assert_eq!(t.insert(key, 1), None);
                    t.add(counter, 1);
                    assert_eq!((t.get(key), t.get(steady)), (Some(1), Some(steady)));
                }
                assert_eq!((t.remove(passing), t.get(passing)), (Some(1), None));
            })
        };
        let resize = |t: &Fixture<S>| {
            t.table.reserve(6);
            t.table.shrink_to_fit();
        };
        let threads = [write(a, c), write(d, b), spawn(&t, resize)];
        let met = t.walk();
        assert!(met.contains(&counter) && met.contains(&steady), "{met:?}");
        assert!(met.is_sorted_by(|a, b| a < b), "{met:?}");
        for thread in threads {
            thread.join().unwrap();
        }
        t.holds(&[(counter, counter + 4), (steady, steady), (a, 1), (d, 1)]);
    });
}

fn clear_against_writers<S: Checked>() {
    Model::new().schedules(300).check(|| {
        let t = Fixture::<S>::with(&[1, 2, 3, 4, 5]);
        let insert = |t: &Fixture<S>| (6..10).for_each(|key| _ = t.insert(key, key));
        let threads = [spawn(&t, insert), spawn(&t, |t| t.table.shrink_to_fit())];
        t.table.clear();
        assert!((1..=5).all(|key| t.get(key).is_none()));
        for thread in threads {
            thread.join().unwrap();
        }
        let left: Vec<_> = t.walk().into_iter().map(|key| (key, key)).collect();
        t.holds(&left);
    });
}

/// The bursts take the table through its modes, and two of the threads share a seat.
fn reads_and_writes_in_bursts<S: Checked>() {
    fn bursts<S: Checked>(t: &Fixture<S>) {
        for _ in 0..2 {
            for _ in 0..5 {
                t.table.read(&2, |value| {
                    let before = value.get();
                    xsync::thread::yield_now();
                    assert_eq!((before % 2, value.get()), (0, before));
                });
            }
            for _ in 0..2 {
                t.table.update(&2, |value| {
                    value.add(1);
                    xsync::thread::yield_now();
                    value.add(1);
                });
            }
        }
    }

    Model::new().schedules(600).check(|| {
        let t = Fixture::<S>::with(&[2]);
        let threads = [spawn(&t, bursts), spawn(&t, bursts)];
        bursts(&t);
        for thread in threads {
            thread.join().unwrap();
        }
        t.holds(&[(2, 2 + 3 * 8)]);
    });
}
