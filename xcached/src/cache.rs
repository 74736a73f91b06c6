//! The public cache.

use std::fmt;
use std::sync::Arc;

use crate::backend::Backend;
use crate::engine::{Engine, agenda};
use crate::request::Kind;
use crate::{BuildError, Builder, Error, Reply, Request, Stats, WritePolicy};

/// A cache of byte ranges of named objects, in front of a [`Backend`].
///
/// Share it between threads by reference or in an `Arc`.
///
/// # Guarantees
///
/// - Every request gets exactly one reply.
/// - Requests on one object are linearizable: each takes effect at one instant before its reply, so
///   a read sees every write that was acknowledged before it was submitted.
/// - When a flush succeeds, every change acknowledged before it is durable on the backend.
/// - Acknowledged data is never dropped while the cache lives. What the backend refuses is kept,
///   served and tried again, and flushes report the error meanwhile.
///
/// They hold as long as the cache is the backend's only writer while it is plugged in.
///
/// # Callbacks
///
/// A callback runs on the submitting thread, before `submit` returns, or later on any thread that
/// calls the cache or completes backend I/O. No lock is held, it may submit more requests, and a
/// chain of them takes constant stack. It must not block on the cache, as it may be on the thread
/// that has to complete the request. A panic in it is reported by the panic hook and goes no further.
///
/// # Panics
///
/// No call panics, whatever its arguments. A backend that panics fails the request at hand.
///
/// # Costs
///
/// A hit is a lookup, a few atomic updates and the copy, and writes nothing that hits on other objects
/// use. Hits on one object take turns, unless it is only being read: then threads read it at once and
/// write nothing that they share, and the next other request on it waits for the copies under way.
///
/// Beside the pool, a cache takes up to 8 bytes for each bucket of each object that it has touched
/// and not evicted, 4 bytes for each bucket of the pool, about 1.5 KiB for each of
/// [`max_objects`](Builder::max_objects) and 60 bytes for each thread that reads one, and buffers for backend I/O of up to 8 MiB plus one
/// request. It does not limit the requests that its users have in flight.
///
/// # Dropping
///
/// Dropping a cache is [`close`](Self::close) with the error ignored. In a callback it only starts
/// the flush.
///
/// # Examples
///
/// ```
/// use xcached::{BlockCache, backend::Memory};
///
/// let cache = BlockCache::new(Memory::new(), 1 << 20)?;
/// cache.write("a", 2, b"xy")?;
/// cache.copy("a", "b")?;
///
/// let mut bytes = [9; 6];
/// cache.read("b", 0, &mut bytes)?;
/// assert_eq!(&bytes, b"\0\0xy\0\0");
/// assert_eq!(cache.size("b")?, 4);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct BlockCache {
    engine: Arc<Engine>,
    closed: bool,
}

impl BlockCache {
    /// Makes a write-through cache with a pool of `total_size` bytes, a multiple of 4 KiB.
    ///
    /// # Errors
    ///
    /// As [`Builder::build`].
    pub fn new(backend: impl Backend, total_size: u64) -> Result<Self, BuildError> {
        Self::builder(backend, total_size).build()
    }

    /// Starts to set up a cache with a pool of `total_size` bytes, a multiple of 4 KiB.
    pub fn builder(backend: impl Backend, total_size: u64) -> Builder {
        Builder::new(Box::new(backend), total_size)
    }

    pub(crate) fn from_engine(engine: Arc<Engine>) -> Self {
        Self {
            engine,
            closed: false,
        }
    }

    /// Starts `request`, and calls `done` with the reply. It never waits for the backend.
    pub fn submit(&self, mut request: Request<'_>, done: impl FnOnce(Reply) + Send + 'static) {
        let hit = match request.kind {
            Kind::Read { name, offset } => self.try_read(name, offset, &mut request.buffer),
            Kind::Write { name, offset } => {
                !request.durable && self.try_write(name, offset, &request.buffer)
            }
            _ => false,
        };
        if !hit {
            return self.engine.submit(request, Box::new(done));
        }
        let buffer = request.buffer;
        let reply = Reply {
            result: Ok(buffer.len() as u64),
            buffer,
        };
        if agenda::is_open() {
            agenda::defer(move || done(reply));
        } else {
            agenda::scope(|| agenda::run(move || done(reply)));
        }
    }

    /// Starts `request`, and blocks until its reply.
    #[must_use = "the reply says whether the request failed"]
    pub fn submit_and_wait(&self, request: Request<'_>) -> Reply {
        agenda::block_on(|done| self.submit(request, done))
    }

    /// Fills `buffer` if that can be done at once, and says whether it was. If not, the buffer is
    /// untouched. It may say no for bytes that are cached, and does for a request that is in error.
    #[must_use]
    pub fn try_read(&self, name: &str, offset: u64, buffer: &mut [u8]) -> bool {
        self.engine.try_read(name, offset, buffer)
    }

    /// Writes `data` if that can be done at once, and says whether it was. If not, nothing has
    /// changed. It may say no to any write, and does under write-through.
    #[must_use]
    pub fn try_write(&self, name: &str, offset: u64, data: &[u8]) -> bool {
        self.engine.try_write(name, offset, data)
    }

    /// Blocks for a [`Request::read`].
    ///
    /// # Errors
    ///
    /// If the name or the range is refused, the backend fails, or the cache is [full](Error::Full).
    pub fn read(&self, name: &str, offset: u64, buffer: &mut [u8]) -> Result<(), Error> {
        if !self.try_read(name, offset, buffer) {
            let reply = self.wait_for_miss(Request::read(name, offset, vec![0; buffer.len()]));
            reply.result?;
            buffer.copy_from_slice(&reply.buffer);
        }
        Ok(())
    }

    /// Blocks for a [`Request::write`].
    ///
    /// # Errors
    ///
    /// As [`read`](Self::read).
    pub fn write(&self, name: &str, offset: u64, data: &[u8]) -> Result<(), Error> {
        if !self.try_write(name, offset, data) {
            self.wait_for_miss(Request::write(name, offset, data.to_vec()))
                .result?;
        }
        Ok(())
    }

    fn wait_for_miss(&self, request: Request<'_>) -> Reply {
        agenda::block_on(|done| self.engine.submit(request, done))
    }

    /// Blocks for a [`Request::flush`].
    ///
    /// # Errors
    ///
    /// If the backend fails. The data is kept, and tried again.
    pub fn flush(&self) -> Result<(), Error> {
        self.submit_and_wait(Request::flush()).result.map(drop)
    }

    /// Blocks for a [`Request::flush_object`].
    ///
    /// # Errors
    ///
    /// As [`flush`](Self::flush), or if the name is empty or too long.
    pub fn flush_object(&self, name: &str) -> Result<(), Error> {
        self.submit_and_wait(Request::flush_object(name))
            .result
            .map(drop)
    }

    /// Blocks for a [`Request::delete`].
    ///
    /// # Errors
    ///
    /// If the name is refused, the backend fails, or the cache is [full](Error::Full).
    pub fn delete(&self, name: &str) -> Result<(), Error> {
        self.submit_and_wait(Request::delete(name)).result.map(drop)
    }

    /// Blocks for a [`Request::copy`].
    ///
    /// # Errors
    ///
    /// As [`delete`](Self::delete). An absent source is a failure of the backend.
    pub fn copy(&self, source: &str, destination: &str) -> Result<(), Error> {
        self.submit_and_wait(Request::copy(source, destination))
            .result
            .map(drop)
    }

    /// Blocks for a [`Request::size`].
    ///
    /// # Errors
    ///
    /// As [`delete`](Self::delete).
    pub fn size(&self, name: &str) -> Result<u64, Error> {
        self.submit_and_wait(Request::size(name)).result
    }

    /// Starts caching, with an empty cache. New requests wait while those in flight finish.
    pub fn plug_in(&self) {
        self.engine.plug_in();
    }

    /// Flushes, empties the cache, and from then on passes every request to the backend, which
    /// others may then write too. New requests wait during the last part of the flush.
    ///
    /// # Errors
    ///
    /// If the flush fails. The cache stays plugged in, with its data.
    pub fn plug_out(&self) -> Result<(), Error> {
        self.engine.plug_out()
    }

    /// Whether requests are being cached.
    pub fn is_plugged_in(&self) -> bool {
        self.engine.is_plugged_in()
    }

    /// Reads the counters. It disturbs no request.
    pub fn stats(&self) -> Stats {
        self.engine.stats()
    }

    /// The size of the pool in bytes: the total size, rounded down to whole buckets.
    pub fn capacity(&self) -> u64 {
        (self.engine.config.buckets * self.engine.config.bucket_size) as u64
    }

    /// The most bytes that an object holds.
    pub fn object_size(&self) -> u64 {
        self.engine.config.object_size as u64
    }

    /// The bytes in a bucket.
    pub fn bucket_size(&self) -> u64 {
        self.engine.config.bucket_size as u64
    }

    /// How many objects are cached at once.
    pub fn max_objects(&self) -> usize {
        self.engine.config.max_objects
    }

    /// The write policy.
    pub fn write_policy(&self) -> WritePolicy {
        self.engine.config.policy
    }

    /// The objects that a flush would have to visit.
    #[cfg(not(any(loom, shuttle)))]
    pub(crate) fn unwritten_objects(&self) -> usize {
        self.engine.unwritten_objects()
    }

    /// Waits for the requests in flight, flushes, and drops the backend.
    ///
    /// # Errors
    ///
    /// If the flush fails, in which case the unwritten data is lost. To try for longer, call
    /// [`flush`](Self::flush) until it succeeds.
    pub fn close(mut self) -> Result<(), Error> {
        self.shut_down()
    }

    fn shut_down(&mut self) -> Result<(), Error> {
        self.closed = true;
        let reply: Reply = agenda::block_on(|done| self.engine.close(done));
        // The thread that sent the last reply may still be on its way out. Outlast it, so that the
        // backend, and any lock that it has, is gone when we return.
        let mut backoff = xsync::Backoff::new();
        while !xsync::MODEL && !agenda::is_open() && Arc::strong_count(&self.engine) > 1 {
            backoff.snooze();
        }
        reply.result.map(drop)
    }
}

impl Drop for BlockCache {
    fn drop(&mut self) {
        if self.closed || (xsync::MODEL && std::thread::panicking()) {
            return;
        }
        if agenda::is_open() {
            self.engine.close(Box::new(drop));
        } else {
            let _ = self.shut_down();
        }
    }
}

impl fmt::Debug for BlockCache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BlockCache")
            .field("config", &self.engine.config)
            .finish_non_exhaustive()
    }
}
