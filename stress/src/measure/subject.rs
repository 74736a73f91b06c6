//! One interface to every cache, with no dynamic call on the way of a request.

use std::fmt;
use std::hash::Hash;
use std::hint::black_box;
use std::sync::Arc;

/// A key type under test, with the type of its values.
pub trait Key: Hash + Eq + Clone + Send + Sync + 'static {
    /// What is cached.
    type Value: Clone + Send + Sync + 'static;
    /// The most requests to keep in memory.
    const MAX_REQUESTS: usize;
    /// The key for an id of a workload.
    fn from_id(id: u64) -> Self;
    /// Makes the value after a miss.
    fn load(&self) -> Self::Value;
}

impl Key for u64 {
    type Value = u64;
    const MAX_REQUESTS: usize = usize::MAX;

    fn from_id(id: u64) -> Self {
        id
    }

    #[inline]
    fn load(&self) -> u64 {
        *self
    }
}

impl Key for String {
    type Value = Arc<[u64; 4]>;
    const MAX_REQUESTS: usize = 1 << 22;

    fn from_id(id: u64) -> Self {
        let mut key = String::with_capacity(21);
        fmt::write(&mut key, format_args!("user:{id:016x}")).expect("a String takes any text");
        key
    }

    #[inline]
    fn load(&self) -> Self::Value {
        Arc::new([self.len() as u64; 4])
    }
}

/// A cache under test.
pub trait Subject<K>: Sync {
    /// Looks each key up and caches it on a miss. Returns the number of misses.
    fn serve(&self, keys: &[K]) -> u64;
    /// Looks a key up and inserts nothing.
    fn holds(&self, key: &K) -> bool;
}

struct Adapter<C, H, R> {
    cache: C,
    holds: H,
    misses: R,
}

impl<K, C, H, R> Subject<K> for Adapter<C, H, R>
where
    C: Sync,
    H: Fn(&C, &K) -> bool + Sync,
    R: Fn(&C, &K) -> bool + Sync,
{
    fn serve(&self, keys: &[K]) -> u64 {
        let mut misses = 0;
        for key in keys {
            misses += u64::from((self.misses)(&self.cache, key));
        }
        misses
    }

    fn holds(&self, key: &K) -> bool {
        (self.holds)(&self.cache, key)
    }
}

/// A cache that is asked with `get` and filled with `insert`. What `get` returns is kept from the
/// optimiser and dropped, so a cache of handles should read the value through its handle there.
pub fn look_aside<K: Key, C: Sync + 'static, T>(
    cache: C,
    get: impl Fn(&C, &K) -> Option<T> + Copy + Sync + 'static,
    insert: impl Fn(&C, K, K::Value) + Sync + 'static,
) -> Box<dyn Subject<K>> {
    Box::new(Adapter {
        cache,
        holds: move |cache: &C, key: &K| get(cache, key).is_some(),
        misses: move |cache: &C, key: &K| match get(cache, key) {
            Some(found) => {
                black_box(found);
                false
            }
            None => {
                insert(cache, key.clone(), key.load());
                true
            }
        },
    })
}

/// A cache that runs a loader itself. `request` sets its flag if the loader ran.
pub fn read_through<K: Key, C: Sync + 'static>(
    cache: C,
    holds: impl Fn(&C, &K) -> bool + Sync + 'static,
    request: impl Fn(&C, &K, &mut bool) -> K::Value + Sync + 'static,
) -> Box<dyn Subject<K>> {
    Box::new(Adapter {
        cache,
        holds,
        misses: move |cache: &C, key: &K| {
            let mut loaded = false;
            black_box(request(cache, key, &mut loaded));
            loaded
        },
    })
}

/// A named way to build a cache.
pub struct Contender<K> {
    /// The name in tables and for `--rivals`.
    pub name: &'static str,
    build: Box<dyn Fn(usize) -> Box<dyn Subject<K>>>,
}

impl<K> Contender<K> {
    /// `build` is given the capacity in entries.
    pub fn new(name: &'static str, build: impl Fn(usize) -> Box<dyn Subject<K>> + 'static) -> Self {
        Self {
            name,
            build: Box::new(build),
        }
    }

    /// The same contender under another name.
    pub fn named(self, name: &'static str) -> Self {
        Self { name, ..self }
    }

    /// An empty cache for `capacity` entries.
    pub fn build(&self, capacity: usize) -> Box<dyn Subject<K>> {
        (self.build)(capacity)
    }
}

impl<K> fmt::Debug for Contender<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name)
    }
}
