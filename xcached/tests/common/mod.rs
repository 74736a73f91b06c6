//! What the ordinary tests and the models share.
#![allow(dead_code, reason = "each test binary uses a part")]

pub mod flow;
pub mod history;
pub mod mock;

use std::ops::Deref;

use xcached::state::{AllocationState, BucketState, ObjectState, RequestState};
use xcached::{BlockCache, Builder, Error, Reply, Request, WritePolicy};
use xsync::{Arc, Mutex};

use self::mock::Mock;

pub const BUCKET: usize = 4096;

/// The byte offset of a bucket.
pub const fn at(bucket: usize) -> u64 {
    (bucket * BUCKET) as u64
}

/// A cache in front of a [`Mock`].
pub struct Rig {
    pub cache: BlockCache,
    pub mock: Mock,
}

impl Rig {
    /// A write-back cache of `buckets`, with objects of eight and no dirty threshold, as changed by
    /// `adjust`.
    pub fn new(buckets: usize, adjust: impl FnOnce(Builder) -> Builder) -> Self {
        let mock = Mock::new();
        let builder = BlockCache::builder(mock.clone(), at(buckets))
            .write_policy(WritePolicy::WriteBack)
            .object_size(at(8))
            .max_objects(if xsync::MODEL { 2 } else { 16 })
            .dirty_threshold(0);
        let cache = adjust(builder).build().unwrap();
        Self { cache, mock }
    }

    pub fn start(&self, request: Request<'_>) -> Ticket {
        let ticket = Ticket(Arc::new(Mutex::new(None)));
        let slot = ticket.0.clone();
        self.cache
            .submit(request, move |reply| *slot.lock() = Some(reply));
        ticket
    }

    pub fn start_read(&self, name: &str, offset: u64, len: usize) -> Ticket {
        self.start(Request::read(name, offset, vec![0xEE; len]))
    }

    pub fn start_write(&self, name: &str, offset: u64, len: usize, byte: u8) -> Ticket {
        self.start(Request::write(name, offset, vec![byte; len]))
    }

    /// Checks that nothing is pinned, dirty or in flight.
    pub fn assert_at_rest(&self) {
        let stats = self.cache.stats();
        let valid = stats.count(BucketState::Valid);
        assert_eq!(stats.count(AllocationState::Claimed), valid, "{stats:?}");
        assert_eq!(stats.count(AllocationState::Free) + valid, stats.buckets);
        for state in [
            ObjectState::Flushing,
            ObjectState::Failed,
            ObjectState::Deleting,
        ] {
            assert_eq!(stats.count(state), 0, "{state:?}");
        }
        for state in [
            RequestState::Accepted,
            RequestState::Reading,
            RequestState::Writing,
        ] {
            assert_eq!(stats.count(state), 0, "{state:?}");
        }
    }
}

impl Deref for Rig {
    type Target = BlockCache;

    fn deref(&self) -> &BlockCache {
        &self.cache
    }
}

impl Drop for Rig {
    /// Lets the cache's last flush through.
    fn drop(&mut self) {
        if !(xsync::MODEL && std::thread::panicking()) {
            self.mock.open();
        }
    }
}

/// Where a reply arrives.
pub struct Ticket(Arc<Mutex<Option<Reply>>>);

impl Ticket {
    pub fn is_waiting(&self) -> bool {
        self.0.lock().is_none()
    }

    #[track_caller]
    pub fn reply(self) -> Reply {
        self.0.lock().take().expect("the request has no reply")
    }

    /// The buffer of a request that has succeeded.
    #[track_caller]
    pub fn ok(self) -> Vec<u8> {
        let reply = self.reply();
        reply.result.unwrap();
        reply.buffer
    }

    #[track_caller]
    pub fn error(self) -> Error {
        self.reply().result.unwrap_err()
    }
}

/// Bytes as runs of equal ones, which keeps a failure readable.
pub fn runs(bytes: &[u8]) -> Vec<(u8, usize)> {
    bytes
        .chunk_by(|a, b| a == b)
        .map(|run| (run[0], run.len()))
        .collect()
}
