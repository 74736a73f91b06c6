//! An entry's life: tables, references and hooks.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use xcache::RefCache;
use xcache::refcache::{BuildError, Entry, Handle, HookError, Hooks, Outcome, Reason, Status};

use crate::support::Event::*;
use crate::support::{CLOCK, LRU, POLICIES, Rig};

#[test]
fn hooks_follow_an_entry_through_eviction_and_reinsertion() {
    for policy in [CLOCK, LRU] {
        let rig = Rig::build(Rig::builder(1, policy).spare_nodes(2), true);
        let first = rig.add(1).handle;
        assert_eq!(
            (Handle::ref_count(&first), Handle::status(&first)),
            (2, Status::Active)
        );
        drop(rig.add(2));
        assert_eq!(
            (Handle::ref_count(&first), Handle::status(&first)),
            (1, Status::Evicted)
        );
        assert_eq!(
            rig.audit.take_log(),
            [(Init, 1), (Init, 2), (PostEvict, 1), (Evict, 1)]
        );
        assert!(rig.cache.get(&1).is_none() && rig.cache.peek(&1).is_none());
        assert_eq!(
            Handle::status(&rig.cache.find(&1).unwrap()),
            Status::Evicted
        );
        assert_eq!(rig.cache.iter().count(), 2);

        let again = rig.add(1);
        assert_eq!(
            (again.outcome, Handle::ref_count(&first)),
            (Outcome::Reinserted, 3)
        );
        assert!(Handle::ptr_eq(&first, &again.handle));
        let discarded = [(Init, 3), (Free, 0)];
        let victim = [
            (PostEvict, 2),
            (Evict, 2),
            (Finalize, 2),
            (Put, 2),
            (Free, 0),
        ];
        assert_eq!(
            rig.audit.take_log(),
            [&discarded[..], &victim, &[(Reinsert, 1)]].concat()
        );

        assert_eq!(rig.add(1).outcome, Outcome::Existing);
        assert_eq!(rig.audit.take_log(), [(Init, 4), (Free, 0)]);
    }
}

#[test]
fn remove_matches_by_identity_and_frees_the_node() {
    for (_, policy) in POLICIES {
        let (rig, other) = (Rig::new(2, policy), Rig::new(2, policy));
        let old = rig.add(1).handle;
        assert!(!rig.cache.remove_entry(&other.add(1).handle));
        assert!(rig.cache.remove_entry(&old));
        assert_eq!(
            (Handle::ref_count(&old), Handle::status(&old)),
            (1, Status::Detached)
        );
        let new = rig.add(1);
        assert_eq!(new.outcome, Outcome::New);
        assert!(!rig.cache.remove_entry(&old) && !rig.cache.invalidate_entry(&old));
        assert!(!rig.cache.evict_entry(&old) && rig.cache.contains_key(&1));
        drop(old);
        let log = rig.audit.take_log();
        assert_eq!(
            log,
            [(Init, 1), (Init, 2), (Finalize, 1), (Put, 1), (Free, 0)]
        );
        assert_eq!(rig.cache.stats().free, 3);
    }
}

#[test]
fn invalidation_reaches_the_evicted_table_and_remove_does_not() {
    for by_key in [true, false] {
        let rig = Rig::new(2, CLOCK);
        let entry = rig.add(1).handle;
        assert!(rig.cache.evict_entry(&entry) && !rig.cache.remove_entry(&entry));
        let invalidate = || match by_key {
            true => rig.cache.invalidate(&1),
            false => rig.cache.invalidate_entry(&entry),
        };
        assert!(invalidate() && !invalidate());
        assert!(rig.cache.get_or_reinsert(&1).is_none());
        entry.check(1);
        drop(entry);
        rig.finish();
    }
}

#[test]
fn remove_by_key_gives_the_active_entry() {
    for policy in [CLOCK, LRU] {
        let rig = Rig::new(1, policy);
        let evicted = rig.add(1);
        drop(rig.add(2));
        assert!(rig.cache.remove(&1).is_none() && rig.cache.find(&1).is_some());
        let removed = rig.cache.remove(&2).unwrap();
        assert_eq!(
            (Handle::ref_count(&removed), Handle::status(&removed)),
            (1, Status::Detached)
        );
        assert!(rig.cache.remove(&2).is_none());
        drop((evicted, removed));
        rig.finish();
    }
}

#[test]
fn insert_replaces_and_holders_keep_the_old_value() {
    let cache = RefCache::builder(2).build().unwrap();
    let old = cache.insert("key".to_owned(), 1).unwrap();
    cache.insert("key".to_owned(), 2).unwrap();
    assert_eq!((*old, Handle::status(&old)), (1, Status::Detached));
    assert_eq!((*cache.get("key").unwrap(), cache.len()), (2, 1));
    assert_eq!(
        *cache
            .get_or_insert_with("key".to_owned(), || unreachable!())
            .unwrap(),
        2
    );
}

#[test]
fn the_evicted_table_has_room_for_every_node() {
    let rig = Rig::new(8, LRU);
    let held: Vec<_> = (0..16).map(|key| rig.add(key)).collect();
    while rig.cache.evict() {}
    assert_eq!(rig.cache.stats().evicted, 16);
    assert!((0..16).all(|key| rig.cache.find(&key).is_some()));
    drop(held);
    rig.finish();
}

#[test]
fn retain_reaches_both_tables() {
    let rig = Rig::new(4, LRU);
    let held: Vec<_> = (0..6).map(|key| rig.add(key).handle).collect();
    rig.cache.retain(|key, _| key % 2 == 0);
    let statuses: Vec<_> = held.iter().map(Handle::status).collect();
    assert_eq!(statuses[..2], [Status::Evicted, Status::Detached]);
    assert_eq!(statuses[2..], [Status::Active, Status::Detached].repeat(2));
    drop(held);
    rig.finish();
}

#[test]
fn reinsertion_needs_no_free_node() {
    let rig = Rig::new(1, CLOCK);
    let _held = [rig.add(1), rig.add(2)];
    assert!(!rig.cache.has_free_node());
    assert_eq!(rig.add(1).outcome, Outcome::Reinserted);
    assert_eq!(rig.add(1).outcome, Outcome::Existing);
    assert_eq!(
        Handle::status(&rig.cache.get_or_reinsert(&2).unwrap()),
        Status::Active
    );
}

#[test]
fn a_node_is_not_reused_under_a_handle() {
    let rig = Rig::new(2, CLOCK);
    let held = rig.add(0).handle;
    (1..100).for_each(|key| drop(rig.add(key)));
    held.check(0);
    assert_eq!(*held.key(), 0);
}

#[test]
fn long_keys_are_kept_whole() {
    let cache = RefCache::builder(2).build().unwrap();
    let key = |end| "x".repeat(1000) + end;
    cache.insert(key("a"), 1).unwrap();
    cache.insert(key("b"), 2).unwrap();
    assert_eq!(
        [key("a"), key("b")].map(|key| *cache.get(&key).unwrap()),
        [1, 2]
    );
}

#[test]
fn a_handle_outlives_its_cache() {
    let Rig { cache, audit } = Rig::new(4, CLOCK);
    let held = cache.insert(1, audit.probe(1)).unwrap();
    cache.insert(2, audit.probe(2)).unwrap();
    drop(cache);
    assert_eq!(
        (audit.alive(), Handle::status(&held)),
        (1, Status::Detached)
    );
    held.clone().check(1);
    assert_eq!(Arc::strong_count(&audit), 2);
    drop(held);
    assert_eq!(Arc::strong_count(&audit), 1);
    audit.check_lives();
}

#[test]
fn post_evict_can_keep_a_victim_out_of_the_evicted_table() {
    struct TrackOdd;

    impl Hooks<u64, ()> for TrackOdd {
        fn post_evict(&self, entry: Entry<'_, u64, ()>) -> bool {
            entry.key() % 2 == 1
        }
    }

    let cache = RefCache::builder(2).hooks(TrackOdd).build().unwrap();
    let held = [1, 2].map(|key| cache.insert(key, ()).unwrap());
    while cache.evict() {}
    assert_eq!(
        held.each_ref().map(Handle::status),
        [Status::Evicted, Status::Detached]
    );
    assert_eq!(cache.insert_if_absent(2, ()).unwrap().outcome, Outcome::New);
}

/// Takes a reference in as many calls of `on_finalize` as `revivals` says.
#[derive(Default)]
struct Reviver {
    revivals: AtomicUsize,
    keep: bool,
    kept: Mutex<Option<Handle<u64, ()>>>,
    inside: AtomicBool,
    calls: AtomicUsize,
}

impl Hooks<u64, ()> for Reviver {
    fn on_finalize(&self, entry: Entry<'_, u64, ()>) {
        assert!(!self.inside.swap(true, Relaxed), "nested");
        if self.calls.fetch_add(1, Relaxed) < self.revivals.load(Relaxed) {
            *self.kept.lock().unwrap() = Some(entry.handle()).filter(|_| self.keep);
        }
        self.inside.store(false, Relaxed);
    }
}

#[test]
fn a_reference_taken_in_on_finalize_cancels_the_free() {
    let hooks = Arc::new(Reviver {
        revivals: 1.into(),
        keep: true,
        ..Reviver::default()
    });
    let cache = RefCache::builder(1).hooks(hooks.clone()).build().unwrap();
    cache.insert(1, ()).unwrap();
    cache.evict();
    assert!(cache.get_or_reinsert(&1).is_some());
    let kept = hooks.kept.lock().unwrap().take();
    drop(kept);
    assert_eq!(hooks.calls.load(Relaxed), 1);
    cache.evict();
    assert_eq!((hooks.calls.load(Relaxed), cache.stats().free), (2, 2));
}

#[test]
fn reaching_zero_inside_on_finalize_runs_it_again_afterwards() {
    let hooks = Arc::new(Reviver {
        revivals: 3.into(),
        ..Reviver::default()
    });
    let cache = RefCache::builder(1).hooks(hooks.clone()).build().unwrap();
    cache.insert(1, ()).unwrap();
    cache.clear();
    assert_eq!((hooks.calls.load(Relaxed), cache.stats().free), (4, 2));
}

/// Gives each node its number, up to `nodes`, and refuses key 0.
struct Numbered {
    nodes: usize,
    owners: Arc<()>,
}

type Payload = (usize, Arc<()>);

impl Hooks<u64, Payload> for Numbered {
    fn on_node_init(&self, node: usize) -> Result<Option<Payload>, HookError> {
        match node < self.nodes {
            true => Ok(Some((node, self.owners.clone()))),
            false => Err("out of buffers".into()),
        }
    }

    fn on_init(&self, key: &u64, _: &mut Payload) -> bool {
        *key != 0
    }
}

#[test]
fn payloads_are_built_once_and_reused() {
    let owners = Arc::new(());
    let hooks = Numbered {
        nodes: 4,
        owners: owners.clone(),
    };
    let cache = RefCache::builder(2).hooks(hooks).build().unwrap();
    for key in 1..50 {
        let reserved = cache.alloc(key).unwrap();
        assert!(reserved.0 < 4 && *reserved.key() == key && !cache.contains_key(&key));
        assert_eq!(reserved.publish().unwrap().outcome, Outcome::New);
    }
    assert_eq!(
        cache.alloc(49).unwrap().publish().unwrap().outcome,
        Outcome::Existing
    );
    assert_eq!(cache.alloc(0).unwrap_err(), Reason::Hook);
    // A refused value comes back, and the payload that it displaced stays.
    let refused = cache.insert(0, (99, Arc::default())).unwrap_err();
    assert_eq!((refused.reason, refused.value.0), (Reason::Hook, 99));
    let spare = [cache.alloc(1).unwrap(), cache.alloc(2).unwrap()];
    assert_eq!(
        (cache.alloc(3).unwrap_err(), cache.len()),
        (Reason::Full, 2)
    );
    drop(spare);
    assert_eq!(Arc::strong_count(&owners), 6);
    drop(cache);
    assert_eq!(Arc::strong_count(&owners), 1);
}

#[test]
fn a_failing_on_node_init_stops_the_build() {
    let owners = Arc::new(());
    let hooks = Numbered {
        nodes: 3,
        owners: owners.clone(),
    };
    let built = RefCache::builder(2).hooks(hooks).build();
    assert!(matches!(built, Err(BuildError::Hook(cause)) if cause.to_string() == "out of buffers"));
    assert_eq!(Arc::strong_count(&owners), 1);
}

#[test]
fn alloc_needs_a_payload() {
    let cache = RefCache::<u64, u64>::new(1).unwrap();
    assert_eq!(cache.alloc(1).unwrap_err(), Reason::NoPayload);
    assert_eq!(cache.stats().free, 2);
}
