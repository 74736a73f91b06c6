//! What the cache needs from the user's store.

/// A store of records that can be searched, slowly, by keys of type `Q`, and read quickly by
/// location. A store with several indexes implements this once for each type of key.
///
/// At most one live record may have a given key. See [`LookupCache`](super::LookupCache) for an
/// example.
pub trait Store<Q: ?Sized> {
    /// Where a record is: a file offset, say, or a row number.
    type Location;
    /// What a lookup returns.
    type Record;
    /// Why a search or a read failed.
    type Error;

    /// Finds the live record that has `key`, through the store's own index.
    ///
    /// It must see every commit that finished before it was called. A search in an older snapshot
    /// could report a key as absent after its creation, and that would be cached.
    ///
    /// # Errors
    ///
    /// If the store cannot tell. The cache passes the error on and remembers nothing.
    #[allow(clippy::type_complexity, reason = "an alias would hide the contract")]
    fn search(&self, key: &Q) -> Result<Option<(Self::Location, Self::Record)>, Self::Error>;

    /// Reads the record at `location`, or returns `None` if no live record is there.
    ///
    /// The location came from an earlier [`search`](Self::search). Since then the record may have
    /// been deleted or moved, its place reused, or the store truncated or replaced.
    ///
    /// # Errors
    ///
    /// If the store cannot tell. The cache passes the error on and forgets the location.
    fn read(&self, location: &Self::Location) -> Result<Option<Self::Record>, Self::Error>;

    /// Whether a search for `key` should find `record`.
    fn has_key(&self, record: &Self::Record, key: &Q) -> bool;
}
