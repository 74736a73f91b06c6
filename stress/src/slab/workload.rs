//! Skewed requests whose popular keys shift, with every value checked as it is read.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::{Distribution, Zipf};
use xslab::SlabCache;

use crate::measure::{Latency, key_of};
use crate::{Error, Result};

/// A prime above any number of keys, so that multiplying by it shuffles them. Without that the
/// popular keys would start out together in a few slabs, which flatters choices made by slab.
const SHUFFLE: u128 = 0x9e37_79b9_7f4a_7c55;

/// The keys `0..keys`, and how popular they are.
pub(super) struct Data {
    keys: u64,
    item_size: usize,
    ranks: Zipf<f64>,
}

impl Data {
    pub(super) fn new(keys: u64, item_size: usize, skew: f64) -> Result<Self> {
        let ranks = Zipf::new(keys as f64, skew)
            .ok()
            .filter(|_| skew.is_finite());
        let refusal = || {
            Error::Usage(format!(
                "the skew must be finite and not negative, not {skew}"
            ))
        };
        Ok(Self {
            keys,
            item_size,
            ranks: ranks.ok_or_else(refusal)?,
        })
    }

    pub(super) fn keys(&self) -> u64 {
        self.keys
    }

    /// Stores `count` items, going round the keys.
    pub(super) fn fill(&self, cache: &SlabCache, count: u64) -> Result<()> {
        let mut value = vec![0; self.item_size];
        (0..count).try_for_each(|n| store(cache, n % self.keys, &mut value))
    }

    /// Clients whose popular keys change after every `phase` requests of them all, and who stop
    /// after `limit`.
    pub(super) fn clients(
        &self,
        threads: usize,
        set_share: f64,
        phase: u64,
        limit: u64,
    ) -> Vec<Client<'_>> {
        let made = Arc::new(AtomicU64::new(0));
        let client = |seed| Client {
            data: self,
            rng: Xoshiro256PlusPlus::seed_from_u64(seed),
            set_share,
            phase,
            limit,
            made: made.clone(),
            value: vec![0x5a; self.item_size],
            sets: Latency::new(),
            failure: None,
        };
        (0..threads as u64).map(client).collect()
    }
}

/// Stores a value that starts with its key.
fn store(cache: &SlabCache, key: u64, value: &mut [u8]) -> Result<()> {
    value[..8].copy_from_slice(&key.to_le_bytes());
    cache.insert(key.to_le_bytes(), value).map_err(Error::other)
}

/// One thread's requests.
pub(super) struct Client<'a> {
    data: &'a Data,
    rng: Xoshiro256PlusPlus,
    set_share: f64,
    phase: u64,
    limit: u64,
    made: Arc<AtomicU64>,
    value: Vec<u8>,
    sets: Latency,
    failure: Option<Error>,
}

impl Client<'_> {
    /// Makes one request and returns 1, or 0 if it failed or none is left.
    pub(super) fn request(&mut self, cache: &SlabCache) -> u64 {
        let number = self.made.fetch_add(1, Relaxed);
        if number >= self.limit {
            return 0;
        }
        self.failure = self.try_request(cache, number / self.phase).err();
        u64::from(self.failure.is_none())
    }

    fn try_request(&mut self, cache: &SlabCache, phase: u64) -> Result<()> {
        let rank = self.data.ranks.sample(&mut self.rng) as u128;
        let shift = u128::from(key_of(phase));
        let key = ((rank * SHUFFLE + shift) % u128::from(self.data.keys)) as u64;
        if !self.rng.random_bool(self.set_share) {
            let name = key.to_le_bytes();
            match cache
                .read(name, |value| value.starts_with(&name))
                .map_err(Error::other)?
            {
                Some(true) => return Ok(()),
                Some(false) => return Err(Error::Failed(format!("key {key} has a wrong value"))),
                None => {}
            }
        }
        self.sets.time(|| store(cache, key, &mut self.value))
    }

    /// The latencies of all sets since the last call, or a client's failure.
    pub(super) fn collect(clients: &mut [Self]) -> Result<Latency> {
        let mut sets = Latency::new();
        for client in clients {
            client.failure.take().map_or(Ok(()), Err)?;
            sets.merge(&std::mem::take(&mut client.sets));
        }
        Ok(sets)
    }
}
