//! Whole flows through `RefCache`, under every policy.
//!
//! Each ends with [`Rig::finish`]: hooks came in a legal order, each entry had one `on_put`, no key
//! has two entries, and every node is free.

#![cfg(shuttle)]

#[path = "refcache/support.rs"]
mod support;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use support::{CLOCK, CONSTANT, FIFO, POLICIES, Rig};
use xcache::refcache::{Handle, Reason};
use xsync::model::Model;
use xsync::thread;

fn on_three_threads(rig: Rig, flow: impl Fn(&Rig, u64) + Copy + Send + 'static) -> Arc<Rig> {
    let rig = Arc::new(rig);
    let threads = [0, 1, 2].map(|number| {
        let rig = rig.clone();
        thread::spawn(move || flow(&rig, number))
    });
    threads
        .into_iter()
        .for_each(|thread| thread.join().unwrap());
    rig
}

/// Random calls, with or without hooks, weights and colliding keys.
#[test]
fn mixed_calls() {
    for (_, policy) in POLICIES {
        // Each schedule has calls of its own, drawn by the checker so that it can replay them.
        Model::new().schedules(2000).check(move || {
            let seed: u64 = shuttle::rand::Rng::r#gen(&mut shuttle::rand::thread_rng());
            let mut builder = Rig::builder(2, policy).spare_nodes(3);
            let heaviest = if seed & 1 == 0 { 1 } else { 12 };
            if heaviest > 1 {
                builder = builder.max_weight(20, |_, probe| probe.weight);
            }
            if seed & 2 == 0 {
                builder = builder.hasher(CONSTANT);
            }
            let flow = move |rig: &Rig, number| {
                let (mut rng, mut held) = (fastrand::Rng::with_seed(seed ^ number), Vec::new());
                (0..10).for_each(|_| rig.step(&mut rng, 4, &mut held, heaviest));
            };
            on_three_threads(Rig::build(builder, seed & 12 != 0), flow).finish();
        });
    }
}

/// While one thread holds a key's entry, every insert of that key gives that entry, wherever
/// eviction has put it. Nodes are scarce, so threads also wait for them.
#[test]
fn a_held_key_never_gets_a_second_entry() {
    fn add(rig: &Rig, key: u64) -> Handle<u64, support::Probe> {
        loop {
            match rig.cache.insert_if_absent(key, rig.audit.probe(key)) {
                Ok(inserted) => return inserted.handle,
                Err(refused) => assert_eq!(refused.reason, Reason::Full),
            }
            rig.cache.wait_for_node();
        }
    }

    for (_, policy) in POLICIES {
        Model::new().schedules(600).check(move || {
            let rig = Rig::build(Rig::builder(1, policy).spare_nodes(2), true);
            let held = add(&rig, 0);
            let id = held.id;
            let rig = on_three_threads(rig, move |rig, number| {
                for round in 0..2 {
                    add(rig, 1 + (number + round) % 2);
                    assert_eq!(add(rig, 0).id, id);
                    assert_eq!(
                        rig.cache.iter().filter(|entry| *entry.key() == 0).count(),
                        1
                    );
                }
            });
            drop(held);
            rig.finish();
        });
    }
}

#[test]
fn nothing_inserted_before_a_clear_is_seen_after_it() {
    for (_, policy) in POLICIES {
        Model::new().schedules(400).check(move || {
            let rig = Arc::new(Rig::build(Rig::builder(3, policy), true));
            let inserted = Arc::new(AtomicU64::new(0));
            let (theirs, progress) = (rig.clone(), inserted.clone());
            let writer = thread::spawn(move || {
                for key in 0..5 {
                    drop(theirs.add(key));
                    progress.store(key + 1, Relaxed);
                }
            });
            thread::yield_now();
            let before = inserted.load(Relaxed);
            rig.cache.clear();
            assert!((0..before).all(|key| rig.cache.find(&key).is_none()));
            writer.join().unwrap();
            rig.finish();
        });
    }
}

/// Removals fill the ring with dead tickets, so it is cycled again and again beside pops and peeks.
#[test]
fn the_ring_loses_no_entry_while_it_is_compacted() {
    for policy in [FIFO, CLOCK] {
        Model::new().schedules(2000).check(move || {
            let rig = Rig::build(Rig::builder(3, policy).spare_nodes(6), false);
            let churn = |rig: &Rig, number| {
                for round in 0..8 {
                    let entry = rig.add(number * 10 + round).handle;
                    match round {
                        0 | 5 => drop(rig.cache.get(entry.key())),
                        3 => drop(rig.cache.peek_victim()),
                        _ => _ = rig.cache.remove_entry(&entry),
                    }
                }
            };
            on_three_threads(rig, churn).finish();
        });
    }
}
