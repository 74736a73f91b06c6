//! One request to a backend.

use std::sync::Arc;
use std::{fmt, io, mem};

/// What an [`Io`] asks for, and the number that completes it.
///
/// Fail a kind that you do not know with [`io::ErrorKind::Unsupported`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum IoKind {
    /// Fill [`Io::data_mut`], and answer with its length. Bytes past the object's end, or of an
    /// absent object, are zeros and count as read. A lesser answer is a failure.
    Read,
    /// Store [`Io::data`], creating or extending the object, and answer with its length. A lesser
    /// answer is a failure.
    Write,
    /// Store [`Io::len`] zeros, creating or extending the object. The answer is ignored, here and
    /// below.
    WriteZeros,
    /// Make the range read as zeros, and give up its space if that is possible.
    Trim,
    /// Make every completed change durable. It has no name.
    Sync,
    /// Remove the object. An absent object is not an error.
    Delete,
    /// Replace the object with a copy of [`Io::source`], or fail if that is absent.
    Copy,
    /// Answer with the object's size, or 0 if it is absent.
    Size,
}

type Completion = Box<dyn FnOnce(io::Result<u64>, Vec<u8>) + Send>;

/// A request to a [`Backend`](super::Backend), which owns it until it calls
/// [`complete`](Self::complete).
///
/// The cache makes these. Make one yourself to test or measure a backend:
///
/// ```
/// use xcached::backend::{Backend, Io, IoKind, Memory};
///
/// let store = Memory::new();
/// let io = Io::new(IoKind::Write, "a", 4096).with_offset(1).with_buffer(vec![7, 8]);
/// store.submit(io.on_completion(|result, _buffer| assert_eq!(result.unwrap(), 2)));
/// assert_eq!(store.contents("a").unwrap(), [0, 7, 8]);
/// ```
#[must_use = "dropping a request fails it"]
pub struct Io {
    kind: IoKind,
    name: Arc<str>,
    source: Option<Arc<str>>,
    object_size: u64,
    offset: u64,
    /// For a read or write, never more than the buffer's.
    len: u64,
    buffer: Vec<u8>,
    completion: Option<Completion>,
}

impl Io {
    /// Makes a request with an empty range, whose completion goes nowhere.
    pub fn new(kind: IoKind, name: impl Into<Arc<str>>, object_size: u64) -> Self {
        Self {
            kind,
            name: name.into(),
            source: None,
            object_size,
            offset: 0,
            len: 0,
            buffer: Vec::new(),
            completion: None,
        }
    }

    /// Sets where the range starts.
    pub fn with_offset(mut self, offset: u64) -> Self {
        self.offset = offset;
        self
    }

    /// Sets the buffer of a read or write, and with it the length. A read's must hold zeros.
    pub fn with_buffer(mut self, buffer: Vec<u8>) -> Self {
        self.len = buffer.len() as u64;
        self.buffer = buffer;
        self
    }

    /// Sets the length of the range. That of a read or write is cut to its buffer.
    pub fn with_len(mut self, len: u64) -> Self {
        self.len = match self.kind {
            IoKind::Read | IoKind::Write => len.min(self.buffer.len() as u64),
            _ => len,
        };
        self
    }

    /// Sets the source of a copy.
    pub fn with_source(mut self, source: impl Into<Arc<str>>) -> Self {
        self.source = Some(source.into());
        self
    }

    /// Sets what is called with the answer and the buffer.
    ///
    /// If something was set before, as it is in a request from a cache, that is told of a failure
    /// now. A backend that wraps another uses [`map_result`](Self::map_result).
    pub fn on_completion(
        mut self,
        done: impl FnOnce(io::Result<u64>, Vec<u8>) + Send + 'static,
    ) -> Self {
        if let Some(displaced) = self.completion.replace(Box::new(done)) {
            let cause = "the backend replaced the request's completion";
            displaced(Err(io::Error::other(cause)), Vec::new());
        }
        self
    }

    /// Passes the answer through `f` on its way back, for a backend that wraps another.
    pub fn map_result(
        mut self,
        f: impl FnOnce(io::Result<u64>) -> io::Result<u64> + Send + 'static,
    ) -> Self {
        let next = self.completion.take();
        self.on_completion(|result, buffer| {
            let result = f(result);
            if let Some(next) = next {
                next(result, buffer);
            }
        })
    }

    /// What is asked for.
    pub fn kind(&self) -> IoKind {
        self.kind
    }

    /// The object, which for a copy is the destination.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The source of a copy. Empty for other requests.
    pub fn source(&self) -> &str {
        self.source.as_deref().unwrap_or_default()
    }

    /// The cache's object size. No range ends past it.
    pub fn object_size(&self) -> u64 {
        self.object_size
    }

    /// Where the range starts in the object.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// The length of the range.
    pub fn len(&self) -> u64 {
        self.len
    }

    /// Whether the range is empty, as it is for a request that has none.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The bytes to write. For a read, what has been put in [`data_mut`](Self::data_mut).
    pub fn data(&self) -> &[u8] {
        self.buffer.get(..self.len as usize).unwrap_or_default()
    }

    /// Where to put the bytes that are read. It starts out as zeros.
    pub fn data_mut(&mut self) -> &mut [u8] {
        self.buffer.get_mut(..self.len as usize).unwrap_or_default()
    }

    /// Ends the request, with the answer that its [`IoKind`] describes.
    pub fn complete(mut self, result: io::Result<u64>) {
        self.finish(|| result);
    }

    fn finish(&mut self, result: impl FnOnce() -> io::Result<u64>) {
        if let Some(done) = self.completion.take() {
            done(result(), mem::take(&mut self.buffer));
        }
    }

    /// Where the range ends, if that is within `limit`.
    pub(super) fn end_within(&self, limit: u64) -> io::Result<u64> {
        let end = self
            .offset
            .checked_add(self.len)
            .filter(|end| *end <= limit);
        end.ok_or_else(|| super::invalid(format!("the range ends past byte {limit}")))
    }
}

impl Drop for Io {
    fn drop(&mut self) {
        // A checker's primitives cannot be used while its failure unwinds.
        if !(xsync::MODEL && std::thread::panicking()) {
            self.finish(|| Err(io::Error::other("the backend dropped the request")));
        }
    }
}

impl fmt::Debug for Io {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Io")
            .field("kind", &self.kind)
            .field("name", &self.name)
            .field("offset", &self.offset)
            .field("len", &self.len)
            .finish_non_exhaustive()
    }
}
