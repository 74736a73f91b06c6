//! The stores that a cache can front, and the trait for your own.
//!
//! | backend | an object is | durable when |
//! |---|---|---|
//! | [`Image`] | a numbered piece of a file or block device | `fdatasync` returns |
//! | [`Directory`] | a file | it and the directory are synced |
//! | [`Upstream`] | a numbered piece of another NBD server's export | each write returns |
//! | [`Memory`] | pages in this process | a sync completes, for [`Memory::drop_unsynced`] |
//! | [`Faulty`] | whatever it wraps, delayed and failing to order | |

mod io;
mod memory;

use std::sync::Arc;

pub use self::io::{Io, IoKind};
pub use self::memory::Memory;

/// Items that need real threads and files, which a model has not.
macro_rules! outside_models {
    ($($item:item)*) => { $(#[cfg(not(any(loom, shuttle)))] $item)* };
}

outside_models! {
    mod device;
    mod directory;
    mod faulty;
    mod file;
    mod image;
    mod upstream;
    mod workers;

    pub use self::directory::Directory;
    pub use self::faulty::{Faults, Faulty};
    pub use self::image::Image;
    pub use self::upstream::Upstream;
}

/// A store of named objects.
///
/// # The contract
///
/// - Each [`Io`] is completed once, on any thread and in any order, before `submit` returns or after.
///   Dropping one fails it. [`IoKind`] says what each asks for.
/// - A request sees the effects of those that completed before it was submitted. The cache never has
///   two requests for one byte in flight unless both are reads.
/// - A request that has completed, even with an error, has no further effect.
/// - A sync that succeeds has made every earlier change durable. A backend that may have lost a
///   change that it had completed must fail every sync from then on.
///
/// `submit` should not block: the thread that calls it may have other clients' replies to send.
/// Completing an `Io` runs the cache's code and its users' callbacks, and may call `submit`, so hold
/// no lock then.
///
/// # Examples
///
/// A store that forgets everything:
///
/// ```
/// use xcached::BlockCache;
/// use xcached::backend::{Backend, Io};
///
/// struct Null;
///
/// impl Backend for Null {
///     fn submit(&self, io: Io) {
///         // A read's buffer starts out as zeros.
///         let moved = io.len();
///         io.complete(Ok(moved));
///     }
/// }
///
/// let cache = BlockCache::new(Null, 1 << 20)?;
/// cache.write("a", 0, &[1; 4096])?;
/// assert_eq!(cache.stats().backend_bytes_written, 4096);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub trait Backend: Send + Sync + 'static {
    /// Starts a request.
    fn submit(&self, io: Io);

    /// The most bytes that the object `name` can hold, in a cache whose objects hold `object_size`.
    ///
    /// The cache asks before it takes any request for an object, so that it never acknowledges a
    /// write that has nowhere to go. The answer must not change, or wait for I/O.
    ///
    /// # Errors
    ///
    /// If this backend can have no object of that name.
    fn limit(&self, name: &str, object_size: u64) -> std::io::Result<u64> {
        let _ = name;
        Ok(object_size)
    }
}

macro_rules! through_pointer {
    ($($pointer:ty),*) => {$(
        impl<B: Backend + ?Sized> Backend for $pointer {
            fn submit(&self, io: Io) {
                (**self).submit(io);
            }

            fn limit(&self, name: &str, object_size: u64) -> std::io::Result<u64> {
                (**self).limit(name, object_size)
            }
        }
    )*};
}
through_pointer!(Arc<B>, Box<B>, &'static B);

/// An error for a request or a setting that can never work.
fn invalid(message: impl Into<String>) -> std::io::Error {
    std::io::Error::new(std::io::ErrorKind::InvalidInput, message.into())
}
