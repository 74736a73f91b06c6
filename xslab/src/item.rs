//! The types that go into a write and come out of a read.

use std::time::Duration;

/// A copy of a value, with what was stored beside it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Item {
    /// The value.
    pub value: Vec<u8>,
    /// The number given to [`Put::flags`].
    pub flags: u32,
    /// A number that no other write to this cache has had, for [`Put::if_version`]. It is never 0,
    /// and says nothing about the order of writes.
    pub version: u64,
}

/// The options of [`SlabCache::put`](crate::SlabCache::put).
///
/// Of the three conditions, the last one set counts. [`SlabCache`](crate::SlabCache) has an example.
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct Put {
    pub(crate) flags: u32,
    pub(crate) lifetime: Lifetime,
    pub(crate) condition: Condition,
}

impl Put {
    /// Stores whether or not the key has a value, with flags 0 and no expiry.
    pub fn new() -> Self {
        Self::default()
    }

    /// Stores a number beside the value, which the cache does not interpret.
    pub fn flags(mut self, flags: u32) -> Self {
        self.flags = flags;
        self
    }

    /// Makes the item expire after `ttl`, or up to a millisecond sooner. With zero it is never
    /// returned, and with [`Duration::MAX`] it never expires.
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.lifetime = Lifetime::For(ttl);
        self
    }

    /// Stores only if the key has no value.
    pub fn if_absent(mut self) -> Self {
        self.condition = Condition::Absent;
        self
    }

    /// Stores only if the key has a value.
    pub fn if_present(mut self) -> Self {
        self.condition = Condition::Present;
        self
    }

    /// Stores only if the key still holds the item of this [`Item::version`].
    pub fn if_version(mut self, version: u64) -> Self {
        self.condition = Condition::Version(version);
        self
    }
}

/// What [`SlabCache::put`](crate::SlabCache::put) did.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Outcome {
    /// The value was stored.
    Stored,
    /// Nothing was stored: the key has a value, or one of another version.
    Exists,
    /// Nothing was stored: the key has no value.
    NotFound,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) enum Lifetime {
    #[default]
    Forever,
    For(Duration),
    /// That of the item being replaced.
    Inherit,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Condition {
    #[default]
    Always,
    Absent,
    Present,
    Version(u64),
}

impl Condition {
    /// What a write does when it meets the item of this version, or none.
    pub(crate) fn against(self, current: Option<u64>) -> Outcome {
        match (self, current) {
            (Self::Present | Self::Version(_), None) => Outcome::NotFound,
            (Self::Absent, Some(_)) => Outcome::Exists,
            (Self::Version(wanted), Some(found)) if wanted != found => Outcome::Exists,
            _ => Outcome::Stored,
        }
    }
}

/// Reads a number made of decimal digits alone.
pub(crate) fn decimal(digits: &[u8]) -> Option<u64> {
    if digits.is_empty() {
        return None;
    }
    digits.iter().try_fold(0u64, |number, &byte| {
        let digit = char::from(byte).to_digit(10)?;
        number.checked_mul(10)?.checked_add(digit.into())
    })
}

/// Replaces the decimal number in `value` by what `step` makes of it. Spaces may surround it.
pub(crate) fn step_number(
    value: &mut Vec<u8>,
    step: impl FnOnce(u64) -> u64,
) -> Result<u64, crate::Error> {
    let number = step(decimal(value.trim_ascii()).ok_or(crate::Error::NotANumber)?);
    *value = number.to_string().into_bytes();
    Ok(number)
}
