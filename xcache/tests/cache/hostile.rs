//! Poor hashers, odd types, and users' code that panics or calls back.

use std::cell::Cell;
use std::hash::{Hash, Hasher};

use xcache::Cache;
use xcache::cache::Op;

use crate::support::{Masked, panic_of, seconds, seeded};

#[test]
fn poor_hashers_give_right_results() {
    for mask in [0, 3, u64::MAX] {
        let cache = Cache::builder(300).hasher(Masked(mask)).build();
        (0..300u64).for_each(|key| _ = cache.insert(key, !key));
        assert!((0..300).all(|key| cache.get(&key) == Some(!key)));
        for key in 300..1500 {
            assert_eq!(cache.get(&key), None);
            cache.insert(key, !key);
            assert_eq!((cache.get(&key), cache.len()), (Some(!key), 300));
        }
        assert_eq!(cache.drain().filter(|&(k, v)| v == !k).count(), 300);
    }
}

#[test]
fn zero_sized_large_and_over_aligned_types_work() {
    #[derive(Clone, PartialEq, Eq, Hash)]
    #[repr(align(4096))]
    struct Aligned(u64);

    fn exercise<T: Clone + Hash + Eq>(make: impl Fn(u64) -> T, distinct: usize) {
        for builder in [seeded(60), seeded(60).weigher(|_, _| 1).expiring()] {
            let cache = builder.build();
            for key in (0..200).map(&make) {
                cache.insert(key.clone(), key.clone());
                let right = |value: &T| std::ptr::from_ref(value).is_aligned() && *value == key;
                assert_eq!(cache.read(&key, right), Some(true));
            }
            assert_eq!(cache.len(), distinct.min(60));
            cache.set_capacity(1);
            assert_eq!(cache.iter().count(), 1);
        }
    }

    // Even unoptimised, a quarter of the usual stack is enough.
    let thread = std::thread::Builder::new().stack_size(512 << 10);
    let all = thread.spawn(|| {
        exercise(|_| (), 1);
        exercise(|n| n as u8, 200);
        exercise(|n| [n; 512], 200);
    });
    all.unwrap().join().unwrap();
    exercise(Aligned, 200);
}

thread_local! {
    /// The calls of users' code that are left until one panics.
    static FUSE: Cell<u32> = const { Cell::new(0) };
    static ALIVE: Cell<i64> = const { Cell::new(0) };
}

fn burn() {
    let left = FUSE.get();
    FUSE.set(left.saturating_sub(1));
    if left == 1 {
        std::panic::resume_unwind(Box::new("the fuse"));
    }
}

/// Panics in any of its traits when the fuse runs out. The box makes a second drop a crash.
struct Touchy(Box<u64>);

impl Touchy {
    fn new(id: u64) -> Self {
        ALIVE.set(ALIVE.get() + 1);
        Self(Box::new(id))
    }
}

impl Hash for Touchy {
    fn hash<H: Hasher>(&self, state: &mut H) {
        burn();
        self.0.hash(state);
    }
}

impl PartialEq for Touchy {
    fn eq(&self, other: &Self) -> bool {
        burn();
        self.0 == other.0
    }
}

impl Eq for Touchy {}

impl Clone for Touchy {
    fn clone(&self) -> Self {
        burn();
        Self::new(*self.0)
    }
}

impl Drop for Touchy {
    fn drop(&mut self) {
        ALIVE.set(ALIVE.get() - 1);
        burn();
    }
}

fn any_call(cache: &Cache<Touchy, Touchy>, rng: &mut fastrand::Rng) {
    let id = rng.u64(..1500);
    let (key, value) = (Touchy::new(id), || Touchy::new(id));
    let burnt = || {
        burn();
        value()
    };
    match rng.u32(..1000) {
        0 => cache.retain(|key, _| *burnt().0 != *key.0),
        1 => cache.set_capacity(rng.u64(100..1200)),
        2 => _ = cache.iter().count(),
        3 if id < 300 => cache.clear(),
        4 if id < 300 => drop(cache.drain().take(3).count()),
        5..100 => drop(cache.get(&key)),
        100..150 => _ = cache.remove(&key),
        150..200 => _ = cache.update(&key, |old| *old = burnt()),
        200..300 => _ = cache.compute(key, |_| Op::Set(burnt())),
        300..400 => _ = cache.get_or_insert_with(key, burnt),
        _ => _ = cache.insert(key, value()),
    }
}

#[test]
fn a_panic_anywhere_leaves_the_cache_whole() {
    for featured in [false, true] {
        let mut builder = seeded(1000);
        if featured {
            builder = builder
                .weigher(|key: &Touchy, _| (burn(), *key.0 % 3).1)
                .listener(|_| burn())
                .clock(|| (burn(), seconds(0)).1);
        }
        let (cache, mut rng, mut panics) = (builder.build(), fastrand::Rng::with_seed(1), 0);
        for _ in 0..20_000 {
            let longest = [8, 8, 8, 400][rng.usize(..4)];
            FUSE.set(rng.u32(..longest));
            if let Some(message) = panic_of(|| any_call(&cache, &mut rng)) {
                assert_eq!(message, "the fuse");
                panics += 1;
            }
            FUSE.set(0);
            assert!(cache.weight() <= cache.capacity());
        }
        assert!(panics > 2000);
        let entries: Vec<_> = cache.iter().map(|(key, _)| *key.0).collect();
        let weigh = |id: &u64| if featured { (id % 3).max(1) } else { 1 };
        assert_eq!(cache.len(), entries.len());
        assert_eq!(cache.weight(), entries.iter().map(weigh).sum::<u64>());
        for id in entries {
            assert_eq!(cache.read(&Touchy::new(id), |value| *value.0), Some(id));
        }

        // A panic while the cache is dropped does not keep it from dropping the rest.
        FUSE.set(5);
        assert!(panic_of(|| drop(cache)).is_some());
        assert_eq!(ALIVE.get(), 0);
    }
}

#[test]
fn a_closure_that_calls_its_cache_panics_and_does_not_hang() {
    let cache = Cache::new(10);
    cache.insert(1, 1);
    let other = Cache::new(10);
    other.insert(1, 1);
    let calls: [&dyn Fn(); 6] = [
        &|| _ = cache.update(&1, |_| other.read(&1, |_| cache.get(&1))),
        &|| _ = cache.read(&1, |_| cache.get_or_insert_with(2, || 2)),
        &|| _ = cache.read(&1, |_| cache.get(&1)),
        &|| _ = cache.update(&1, |_| cache.set_capacity(cache.capacity() - 1)),
        &|| _ = cache.remove_if(&1, |_| cache.remove(&1).is_some()),
        &|| cache.retain(|key, _| cache.contains_key(key)),
    ];
    // The second time round, enough hits come first for the set to be read without its lock.
    for (hits, call) in [0, 2000]
        .into_iter()
        .flat_map(|hits| calls.map(|call| (hits, call)))
    {
        (0..hits).for_each(|_| assert_eq!(cache.get(&1), Some(1)));
        assert!(panic_of(call).unwrap().contains("called the same cache"));
        assert_eq!((cache.get(&1), cache.capacity()), (Some(1), 10));
    }
}

#[test]
fn a_split_after_a_panic_in_retain_keeps_every_key_in_reach() {
    // A key's low 16 bits are its hash, so keys can be sent to a row of choice.
    let keys_in = |row: u64, count: u64| {
        let hash = (0..).find(|&hash| xhash::raw::spread(hash) >> 16 & 0xff == row);
        (0..count).map(move |n| n << 16 | hash.unwrap())
    };
    let cache = Cache::builder(1).hasher(Masked(0xffff)).build();
    cache.set_capacity(10_000);
    // One set of four pages, of which the last moves out when there are 16 rows.
    let keys: Vec<_> = keys_in(0, 96).chain(keys_in(8, 32)).collect();
    keys.iter().for_each(|&key| _ = cache.insert(key, ()));
    let keep = |key: &u64, _: &()| {
        assert_ne!(*key, keys[64]);
        !keys[32..64].contains(key)
    };
    assert!(panic_of(|| cache.retain(keep)).is_some());
    keys_in(1, 150).for_each(|key| _ = cache.insert(key, ()));
    assert!(keys[64..].iter().all(|key| cache.contains_key(key)));
}
