//! The answer of a `compute` closure.

/// What an atomic `compute`, such as [`Table::compute`](crate::Table::compute), does with a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Op<V> {
    /// Leave it as it is, present or absent.
    Keep,
    /// Store this value.
    Set(V),
    /// Remove it, if it is present.
    Remove,
}
