//! Why a cache could not be built, and why an entry was not stored.

use std::collections::TryReserveError;
use std::error::Error;
use std::fmt;

/// The error with which [`Hooks::on_node_init`](super::Hooks::on_node_init) stops a build.
pub type HookError = Box<dyn Error + Send + Sync>;

/// Why a cache, or a part of one, could not be built.
#[derive(Debug)]
#[non_exhaustive]
pub enum BuildError {
    /// The capacity and the spare nodes come to more than 2^31 - 1.
    TooLarge,
    /// The allocator refused the memory.
    OutOfMemory,
    /// A setting is out of range. The text names it and gives the range.
    Parameter(String),
    /// [`Hooks::on_node_init`](super::Hooks::on_node_init) failed.
    Hook(HookError),
}

impl BuildError {
    /// Fails with `rule` unless it `holds`.
    pub(super) fn require(holds: bool, rule: &str) -> Result<(), Self> {
        if holds {
            Ok(())
        } else {
            Err(Self::Parameter(rule.to_owned()))
        }
    }
}

impl fmt::Display for BuildError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TooLarge => {
                let most = super::raw::MAX_NODES;
                write!(
                    f,
                    "the capacity and the spare nodes come to more than {most} nodes"
                )
            }
            Self::OutOfMemory => f.write_str("not enough memory to preallocate the cache"),
            Self::Parameter(rule) => f.write_str(rule),
            Self::Hook(_) => f.write_str("a node's payload could not be built"),
        }
    }
}

impl Error for BuildError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        match self {
            Self::Hook(source) => Some(&**source),
            _ => None,
        }
    }
}

impl From<TryReserveError> for BuildError {
    fn from(_: TryReserveError) -> Self {
        Self::OutOfMemory
    }
}

/// Why an entry was not stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Reason {
    /// Every node is in use. Drop a handle, or [wait](super::RefCache::wait_for_node) for another
    /// thread to, and try again.
    Full,
    /// The cache's capacity is 0.
    NoCapacity,
    /// The entry weighs more than the whole budget.
    TooHeavy,
    /// The admission filter turned the key away.
    Admission,
    /// The policy turned the entry away, or named no victim to make room.
    Policy,
    /// [`Hooks::on_init`](super::Hooks::on_init) turned the entry away.
    Hook,
    /// [`alloc`](super::RefCache::alloc) needs a payload, and
    /// [`Hooks::on_node_init`](super::Hooks::on_node_init) built none.
    NoPayload,
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Full => "every node of the cache is in use",
            Self::NoCapacity => "the cache's capacity is 0",
            Self::TooHeavy => "the entry weighs more than the cache's whole budget",
            Self::Admission => "the admission filter refused the key",
            Self::Policy => "the eviction policy refused the entry",
            Self::Hook => "the on_init hook refused the entry",
            Self::NoPayload => "the on_node_init hook built no payload to reuse",
        })
    }
}

impl Error for Reason {}

/// An entry that was not stored, given back with the reason.
///
/// As an error it shows only the reason, so that any key and value will do.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Refused<K, V> {
    /// Why it was not stored.
    pub reason: Reason,
    /// The key that was offered.
    pub key: K,
    /// The value that was offered.
    pub value: V,
}

impl<K, V> fmt::Debug for Refused<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Refused")
            .field("reason", &self.reason)
            .finish_non_exhaustive()
    }
}

impl<K, V> fmt::Display for Refused<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.reason.fmt(f)
    }
}

impl<K, V> Error for Refused<K, V> {}

impl<K, V> From<Refused<K, V>> for Reason {
    fn from(refused: Refused<K, V>) -> Self {
        refused.reason
    }
}
