//! What the cache allocates once it is warm.

use xcache::RefCache;

use crate::allocator::allocations;
use crate::support::{IDENTITY, POLICIES};

/// By entries; by weights that make one insert evict many; and by weights of 0, which no limit on
/// the ghosts' weight bounds.
#[test]
fn steady_state_allocates_nothing() {
    type Weigher = fn(u64) -> u64;

    let weighers: [Option<Weigher>; 3] = [
        None,
        Some(|key| if key % 64 == 0 { 30 } else { 1 }),
        Some(|_| 0),
    ];
    for (name, policy) in POLICIES {
        for weigher in weighers {
            let mut builder = RefCache::builder(50).policy(policy()).hasher(IDENTITY);
            if let Some(weigh) = weigher {
                builder = builder.max_weight(60, move |&key, ()| weigh(key));
            }
            let cache = builder.build().unwrap();
            let mut rng = fastrand::Rng::with_seed(1);
            let mut round = || {
                for _ in 0..2000 {
                    drop(cache.get_or_insert_with(rng.u64(..40), || ()));
                    drop(cache.insert(rng.u64(..), ()));
                    cache.invalidate(&rng.u64(..400));
                }
            };
            // Only a cache with weights has anything to grow: its ghosts, and a list of victims.
            let rounds = if weigher.is_some() { 8 } else { 1 };
            assert!((0..rounds).any(|_| allocations(&mut round) == 0), "{name}");
        }
    }
}
