//! The rival maps, all with the hasher that `Table` has by default.

use std::sync::Arc;

use xhash::DefaultHashBuilder as Hasher;
use xstress::maps::{Access, Map, Workers, shared};

/// Defines a map's handle, and its three calls on `$map`.
macro_rules! rival {
    ($name:ident($inner:ty), |$map:ident, $key:ident, $value:ident| $get:expr, $insert:expr, $remove:expr) => {
        struct $name<P>(P);

        impl Access for $name<$inner> {
            #[inline(always)]
            fn get(&self, $key: u64) -> Option<u64> {
                let $map = &self.0;
                $get
            }

            #[inline(always)]
            fn insert(&mut self, $key: u64, $value: u64) -> bool {
                let $map = &mut self.0;
                $insert.is_some()
            }

            #[inline(always)]
            fn remove(&mut self, $key: u64) -> bool {
                let $map = &mut self.0;
                $remove.is_some()
            }
        }
    };
}

/// Makes `$name<Arc<$map>>` a map whose calls go straight to it.
macro_rules! per_call {
    ($name:ident($map:ty)) => {
        impl Map for $name<Arc<$map>> {
            fn access(&mut self) -> impl Access {
                $name(&*self.0)
            }
        }
    };
}

type DashMap = dashmap::DashMap<u64, u64, Hasher>;
per_call!(Dash(DashMap));
rival!(
    Dash(&DashMap),
    |map, key, value| map.get(&key).map(|value| *value),
    map.insert(key, value),
    map.remove(&key)
);

pub fn dashmap(threads: usize) -> Workers {
    shared(DashMap::default(), threads, Dash)
}

pub fn dashmap_wide(threads: usize) -> Workers {
    let map = DashMap::with_hasher_and_shard_amount(Hasher::new(), 1024);
    shared(map, threads, Dash)
}

type SccMap = scc::HashMap<u64, u64, Hasher>;
per_call!(Scc(SccMap));
rival!(
    Scc(&SccMap),
    |map, key, value| map.read_sync(&key, |_, value| *value),
    map.upsert_sync(key, value),
    map.remove_sync(&key)
);

pub fn scc(threads: usize) -> Workers {
    shared(SccMap::default(), threads, Scc)
}

type PapayaMap = papaya::HashMap<u64, u64, Hasher>;
per_call!(Papaya(PapayaMap));
rival!(
    Papaya(&PapayaMap),
    |map, key, value| map.pin().get(&key).copied(),
    map.pin().insert(key, value),
    map.pin().remove(&key)
);
rival!(
    PapayaPinned(papaya::HashMapRef<'_, u64, u64, Hasher, papaya::LocalGuard<'_>>),
    |map, key, value| map.get(&key).copied(),
    map.insert(key, value),
    map.remove(&key)
);

impl Map for PapayaPinned<Arc<PapayaMap>> {
    fn access(&mut self) -> impl Access {
        PapayaPinned(self.0.pin())
    }
}

/// Set for throughput: blocking resizes, and the batch size that our own `Seize` strategy has.
fn papaya_map() -> PapayaMap {
    let collector = seize::Collector::new().batch_size(512);
    let builder = papaya::HashMap::builder().hasher(Hasher::new());
    builder
        .resize_mode(papaya::ResizeMode::Blocking)
        .collector(collector)
        .build()
}

pub fn papaya(threads: usize) -> Workers {
    shared(papaya_map(), threads, Papaya)
}

pub fn papaya_pinned(threads: usize) -> Workers {
    shared(papaya_map(), threads, PapayaPinned)
}

type PlainMap = hashbrown::HashMap<u64, u64, Hasher>;
rival!(
    Plain(&mut PlainMap),
    |map, key, value| map.get(&key).copied(),
    map.insert(key, value),
    map.remove(&key)
);

impl Map for Plain<PlainMap> {
    fn access(&mut self) -> impl Access {
        Plain(&mut self.0)
    }
}

pub fn hashbrown(threads: usize) -> Workers {
    assert_eq!(threads, 1, "hashbrown is for one thread");
    vec![Box::new(Plain(PlainMap::default()))]
}
