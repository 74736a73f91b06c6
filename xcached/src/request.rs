//! Requests and their replies.

use std::fmt;

use crate::Error;

/// Something for [`BlockCache::submit`](crate::BlockCache::submit) to do.
///
/// A request borrows its names and owns its buffer, which comes back in the [`Reply`].
///
/// ```
/// use xcached::Request;
///
/// let request = Request::write("journal", 4096, b"commit".to_vec()).durable(true);
/// ```
#[must_use = "a request does nothing until it is submitted"]
pub struct Request<'a> {
    pub(crate) kind: Kind<&'a str>,
    pub(crate) buffer: Vec<u8>,
    pub(crate) durable: bool,
}

/// What a request does, with names of type `N`.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Kind<N> {
    Read {
        name: N,
        offset: u64,
    },
    Write {
        name: N,
        offset: u64,
    },
    Zero {
        name: N,
        offset: u64,
        len: u64,
        release: bool,
    },
    Flush(Option<N>),
    Size(N),
    /// A copy, or with no source a delete.
    Replace {
        name: N,
        source: Option<N>,
    },
}

impl<N> Kind<N> {
    pub(crate) fn try_map<M, E>(self, f: impl Fn(N) -> Result<M, E>) -> Result<Kind<M>, E> {
        Ok(match self {
            Self::Read { name, offset } => Kind::Read {
                name: f(name)?,
                offset,
            },
            Self::Write { name, offset } => Kind::Write {
                name: f(name)?,
                offset,
            },
            Self::Zero {
                name,
                offset,
                len,
                release,
            } => Kind::Zero {
                name: f(name)?,
                offset,
                len,
                release,
            },
            Self::Flush(name) => Kind::Flush(name.map(f).transpose()?),
            Self::Size(name) => Kind::Size(f(name)?),
            Self::Replace { name, source } => Kind::Replace {
                name: f(name)?,
                source: source.map(f).transpose()?,
            },
        })
    }
}

impl<'a> Request<'a> {
    fn new(kind: Kind<&'a str>, buffer: Vec<u8>) -> Self {
        Self {
            kind,
            buffer,
            durable: false,
        }
    }

    /// Fills all of `buffer` from `offset` on. Bytes that were never written read as zeros.
    pub fn read(name: &'a str, offset: u64, buffer: Vec<u8>) -> Self {
        Self::new(Kind::Read { name, offset }, buffer)
    }

    /// Writes `data` at `offset`, creating the object if need be. An empty write does nothing.
    ///
    /// Write-back stores whole buckets, so it pads the object with zeros to the end of one.
    pub fn write(name: &'a str, offset: u64, data: Vec<u8>) -> Self {
        Self::new(Kind::Write { name, offset }, data)
    }

    /// Writes `len` zeros at `offset`. It goes to the backend under either write policy.
    pub fn write_zeros(name: &'a str, offset: u64, len: u64) -> Self {
        let release = false;
        Self::new(
            Kind::Zero {
                name,
                offset,
                len,
                release,
            },
            Vec::new(),
        )
    }

    /// As [`write_zeros`](Self::write_zeros), but the backend may give up the range's space, and
    /// need not make the object longer.
    pub fn trim(name: &'a str, offset: u64, len: u64) -> Self {
        let release = true;
        Self::new(
            Kind::Zero {
                name,
                offset,
                len,
                release,
            },
            Vec::new(),
        )
    }

    /// Makes durable every change that was acknowledged before this is submitted.
    pub fn flush() -> Self {
        Self::new(Kind::Flush(None), Vec::new())
    }

    /// As [`flush`](Self::flush), for one object.
    pub fn flush_object(name: &'a str) -> Self {
        Self::new(Kind::Flush(Some(name)), Vec::new())
    }

    /// Asks for the object's size, which is 0 if it is absent. Write-back writes whole buckets, so
    /// it rounds the size up to the end of one.
    pub fn size(name: &'a str) -> Self {
        Self::new(Kind::Size(name), Vec::new())
    }

    /// Deletes the object, unflushed writes included. An absent object is not an error.
    pub fn delete(name: &'a str) -> Self {
        Self::new(Kind::Replace { name, source: None }, Vec::new())
    }

    /// Replaces `destination` with a copy of `source`, which must exist. Requests on both wait
    /// meanwhile. A copy of an object onto itself succeeds, and does nothing.
    pub fn copy(source: &'a str, destination: &'a str) -> Self {
        let (name, source) = (destination, Some(source));
        Self::new(Kind::Replace { name, source }, Vec::new())
    }

    /// Holds back the reply to a change until it is durable, as the FUA flag of a disk does. It
    /// costs a [`flush_object`](Self::flush_object). Other requests ignore it.
    pub fn durable(mut self, durable: bool) -> Self {
        self.durable = durable;
        self
    }
}

impl fmt::Debug for Request<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Request")
            .field("kind", &self.kind)
            .field("bytes", &self.buffer.len())
            .field("durable", &self.durable)
            .finish()
    }
}

/// The answer to a [`Request`].
#[derive(Debug)]
#[non_exhaustive]
pub struct Reply {
    /// The length of the range for a request that has one, the size for [`Request::size`], and
    /// otherwise 0.
    pub result: Result<u64, Error>,
    /// The request's buffer, whatever the result. Empty if it had none.
    pub buffer: Vec<u8>,
}

impl Reply {
    /// A reply with no buffer.
    pub(crate) fn bare(result: Result<u64, Error>) -> Self {
        Self {
            result,
            buffer: Vec::new(),
        }
    }
}

/// Where a reply goes.
pub(crate) type Done = Box<dyn FnOnce(Reply) + Send>;
