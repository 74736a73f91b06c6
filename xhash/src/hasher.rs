//! The default hasher.

use std::fmt;
use std::hash::{BuildHasher, Hasher};

use foldhash::SharedSeed;
use foldhash::fast::{FoldHasher, SeedableRandomState};

/// The default hasher of the tables and caches: fast, and seeded afresh for each instance.
///
/// It is not cryptographic. An attacker who can time many requests may find keys that collide,
/// which costs speed but never correctness; where that matters, use
/// [`std::hash::RandomState`]. The algorithm may change between releases, so do not store hashes.
///
/// ```
/// use std::hash::BuildHasher;
/// use xhash::DefaultHashBuilder;
///
/// let [a, b] = [7, 7].map(DefaultHashBuilder::with_seed);
/// assert_eq!(a.hash_one("key"), b.hash_one("key"));
/// ```
#[derive(Clone)]
pub struct DefaultHashBuilder(SeedableRandomState);

impl DefaultHashBuilder {
    /// Creates a hasher with a random seed. Under loom and shuttle the seed is fixed.
    pub fn new() -> Self {
        if xsync::MODEL {
            return Self::with_seed(0);
        }
        Self(SeedableRandomState::random())
    }

    /// Creates a hasher that gives the same hashes in every run of one build.
    pub fn with_seed(seed: u64) -> Self {
        // Scrambled, as a seed is combined with integer keys by xor: seeds that are close would
        // only exchange the hashes of keys that are close.
        let seed = crate::raw::spread(!seed);
        Self(SeedableRandomState::with_seed(
            seed,
            SharedSeed::global_fixed(),
        ))
    }
}

impl Default for DefaultHashBuilder {
    fn default() -> Self {
        Self::new()
    }
}

impl BuildHasher for DefaultHashBuilder {
    type Hasher = DefaultHasher;

    #[inline(always)]
    fn build_hasher(&self) -> DefaultHasher {
        DefaultHasher(self.0.build_hasher())
    }
}

impl fmt::Debug for DefaultHashBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DefaultHashBuilder").finish_non_exhaustive()
    }
}

/// The hasher that a [`DefaultHashBuilder`] builds.
#[derive(Clone)]
pub struct DefaultHasher(FoldHasher<'static>);

macro_rules! forward {
    ($($method:ident($input:ty)),*) => {$(
        #[inline(always)]
        fn $method(&mut self, input: $input) {
            self.0.$method(input);
        }
    )*};
}

impl Hasher for DefaultHasher {
    forward!(
        write(&[u8]),
        write_u8(u8),
        write_u16(u16),
        write_u32(u32),
        write_u64(u64),
        write_u128(u128),
        write_usize(usize)
    );

    #[inline(always)]
    fn finish(&self) -> u64 {
        self.0.finish()
    }
}

impl fmt::Debug for DefaultHasher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DefaultHasher").finish_non_exhaustive()
    }
}
