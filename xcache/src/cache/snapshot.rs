//! Saving a cache's contents, for a warm start.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::marker::PhantomData;
use std::time::SystemTime;

use serde::de::{Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::Cache;
use super::raw::{Cursor, Expiry};

const VERSION: u32 = 1;

/// A copy of a cache's entries that serde can write and read. It needs the feature `serde`.
///
/// ```
/// use xcache::Cache;
///
/// let old = Cache::new(100);
/// old.insert("answer".to_owned(), 42);
/// let saved = serde_json::to_string(&old.snapshot())?;
///
/// let new = Cache::<String, u32>::new(100);
/// new.restore(serde_json::from_str(&saved)?);
/// assert_eq!(new.get("answer"), Some(42));
/// # Ok::<(), serde_json::Error>(())
/// ```
///
/// # Format
///
/// A tuple of the version (1, a `u32`), the time of the snapshot (nanoseconds since 1970, a `u64`)
/// and a sequence of entries. An entry is a tuple of key, value and the nanoseconds that it had
/// left to live (an `Option<u64>`). Later releases read it; an unknown version is an error.
#[derive(Clone, Debug)]
pub struct Snapshot<K, V> {
    taken_at: u64,
    entries: Vec<(K, V, Option<u64>)>,
}

fn wall_time() -> u64 {
    Expiry::nanos(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
}

impl<K: Hash + Eq, V, S: BuildHasher> Cache<K, V, S> {
    /// Copies the entries, as [`iter`](Self::iter) meets them, with the time that each has left to
    /// live. It needs the feature `serde`.
    pub fn snapshot(&self) -> Snapshot<K, V>
    where
        K: Clone,
        V: Clone,
    {
        let (taken_at, mut entries) = (wall_time(), Vec::with_capacity(self.len()));
        let mut cursor = Cursor::default();
        while let Some(step) = self.core.step(&mut cursor) {
            step.visit(self.rehash(), |key, value, left| {
                entries.push((key.clone(), value.clone(), left))
            });
        }
        Snapshot { taken_at, entries }
    }

    /// Inserts the entries of `snapshot`, and returns how many were stored. It needs the feature
    /// `serde`.
    ///
    /// An entry that had a lifetime keeps what is left of it, going by the system's wall clock for
    /// the time since the snapshot; it is skipped if that is nothing, or if this cache has no
    /// expiry. The others get this cache's time to live. Times to idle start afresh. A key that
    /// already has a value keeps it.
    pub fn restore(&self, snapshot: Snapshot<K, V>) -> usize {
        let age = || wall_time().saturating_sub(snapshot.taken_at);
        let mut stored = 0;
        for (key, value, left) in snapshot.entries {
            let lifetime = left.map(|left| left.saturating_sub(age()));
            stored += usize::from(self.store_if_absent(key, value, lifetime).is_ok());
        }
        stored
    }
}

impl<K: Serialize, V: Serialize> Serialize for Snapshot<K, V> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (VERSION, self.taken_at, &self.entries).serialize(serializer)
    }
}

impl<'de, K: Deserialize<'de>, V: Deserialize<'de>> Deserialize<'de> for Snapshot<K, V> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_tuple(3, Reader(PhantomData))
    }
}

struct Reader<K, V>(PhantomData<(K, V)>);

impl<'de, K: Deserialize<'de>, V: Deserialize<'de>> Visitor<'de> for Reader<K, V> {
    type Value = Snapshot<K, V>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a cache snapshot: a version, a time and entries")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut parts: A) -> Result<Self::Value, A::Error> {
        let missing = |index| A::Error::invalid_length(index, &self);
        let version: u32 = parts.next_element()?.ok_or_else(|| missing(0))?;
        if version != VERSION {
            return Err(A::Error::custom(format_args!(
                "the cache snapshot has version {version}, and this release reads version {VERSION}"
            )));
        }
        Ok(Snapshot {
            taken_at: parts.next_element()?.ok_or_else(|| missing(1))?,
            entries: parts.next_element()?.ok_or_else(|| missing(2))?,
        })
    }
}
