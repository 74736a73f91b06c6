//! What the tests share.

use std::hash::{BuildHasher, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use xcache::cache::{Builder, Cause};
use xcache::{Cache, DefaultHashBuilder};

pub fn seeded<K, V>(capacity: usize) -> Builder<K, V> {
    Cache::builder(capacity).hasher(DefaultHashBuilder::with_seed(1))
}

pub fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// A clock that counts seconds and moves only by hand.
#[derive(Clone, Default)]
pub struct Time(Arc<AtomicU64>);

impl Time {
    pub fn now(&self) -> u64 {
        self.0.load(SeqCst)
    }

    pub fn pass(&self, seconds: u64) {
        self.0.fetch_add(seconds, SeqCst);
    }

    pub fn clock(&self) -> impl Fn() -> Duration + use<> {
        let time = self.clone();
        move || seconds(time.now())
    }
}

/// Key, value, cause, and whether the listener got to own them.
pub type Notice = (u64, u64, Cause, bool);

/// What a listener has heard.
#[derive(Clone, Default)]
pub struct Heard(Arc<Mutex<Vec<Notice>>>);

impl Heard {
    pub fn attach<S>(&self, builder: Builder<u64, u64, S>) -> Builder<u64, u64, S> {
        let log = self.0.clone();
        builder.listener(move |gone| {
            let (key, value, cause) = (*gone.key(), *gone.value(), gone.cause());
            let owned = gone.into_owned().is_some();
            log.lock().unwrap().push((key, value, cause, owned));
        })
    }

    pub fn take(&self) -> Vec<Notice> {
        std::mem::take(&mut self.0.lock().unwrap())
    }
}

/// Hashes an integer to its bits under a mask: a constant, the identity, or anything between.
#[derive(Clone, Copy)]
pub struct Masked(pub u64);

impl BuildHasher for Masked {
    type Hasher = Self;

    fn build_hasher(&self) -> Self {
        *self
    }
}

impl Hasher for Masked {
    fn write(&mut self, _: &[u8]) {
        unreachable!("the keys are `u64`");
    }

    fn write_u64(&mut self, key: u64) {
        self.0 &= key;
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

/// Looks `key` up, inserts it on a miss, and says whether it hit.
pub fn request(cache: &Cache<u64, u64>, key: u64) -> bool {
    let hit = cache.get(&key).is_some();
    if !hit {
        cache.insert(key, key);
    }
    hit
}

/// The message with which `call` panics, if it does.
pub fn panic_of<R>(call: impl FnOnce() -> R) -> Option<String> {
    let payload = catch_unwind(AssertUnwindSafe(call)).err()?;
    let text = payload.downcast_ref::<&str>().map(|text| text.to_string());
    let text = text.or_else(|| payload.downcast_ref::<String>().cloned());
    Some(text.unwrap_or_default())
}

/// Runs `work` on `count` threads, each with its number.
pub fn on_threads(count: u64, work: impl Fn(u64) + Sync) {
    std::thread::scope(|scope| {
        for number in 0..count {
            let work = &work;
            scope.spawn(move || work(number));
        }
    });
}
