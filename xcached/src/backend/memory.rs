//! A backend in memory, which can lose what has not been synced.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::{fmt, io};

use xsync::Mutex;

use super::{Backend, Io, IoKind};

const PAGE: usize = 4096;

/// Objects in this process's memory. Clones share them.
///
/// Requests complete at once, under one lock. It remembers the state at the last sync, sharing the
/// pages that have not changed since, so that a test can cut the power:
///
/// ```
/// use xcached::{BlockCache, backend::Memory};
///
/// let store = Memory::new();
/// let cache = BlockCache::new(store.clone(), 1 << 20)?;
/// cache.write("a", 0, b"old")?;
/// cache.flush()?;
/// cache.write("a", 0, b"new")?;
/// store.drop_unsynced();
/// assert_eq!(store.contents("a").unwrap(), b"old");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Memory(Arc<Mutex<Store>>);

#[derive(Default)]
struct Store {
    objects: HashMap<String, Object>,
    /// What each object that has changed since the last sync was then.
    synced: HashMap<String, Option<Object>>,
}

#[derive(Clone, Default)]
struct Object {
    len: usize,
    pages: Vec<Option<Arc<[u8; PAGE]>>>,
}

/// Cuts a range into its pages: the page, the part of it, and how far into the range that is.
fn pages(bytes: Range<usize>) -> impl Iterator<Item = (usize, Range<usize>, usize)> {
    (bytes.start / PAGE..bytes.end.div_ceil(PAGE)).map(move |page| {
        let (start, end) = (
            bytes.start.max(page * PAGE),
            bytes.end.min((page + 1) * PAGE),
        );
        (
            page,
            start - page * PAGE..end - page * PAGE,
            start - bytes.start,
        )
    })
}

impl Object {
    /// Copies into `out`, which holds zeros.
    fn read(&self, offset: usize, out: &mut [u8]) {
        for (page, part, at) in pages(offset..offset + out.len()) {
            if let Some(Some(page)) = self.pages.get(page) {
                out[at..at + part.len()].copy_from_slice(&page[part]);
            }
        }
    }

    /// Writes `data`, or zeros if there is none.
    fn write(&mut self, bytes: Range<usize>, data: Option<&[u8]>) {
        self.len = self.len.max(bytes.end);
        self.pages.resize(self.len.div_ceil(PAGE), None);
        for (page, part, at) in pages(bytes) {
            let page = &mut self.pages[page];
            if data.is_none() && part.len() == PAGE {
                *page = None;
                continue;
            }
            let part = &mut Arc::make_mut(page.get_or_insert_with(|| Arc::new([0; PAGE])))[part];
            match data {
                Some(data) => part.copy_from_slice(&data[at..at + part.len()]),
                None => part.fill(0),
            }
        }
    }
}

impl Store {
    /// The object, made if need be, once its synced state has been put aside.
    fn change(&mut self, name: &str) -> &mut Object {
        if !self.synced.contains_key(name) {
            self.synced
                .insert(name.into(), self.objects.get(name).cloned());
        }
        self.objects.entry(name.into()).or_default()
    }

    fn run(&mut self, io: &mut Io) -> io::Result<u64> {
        let end = usize::try_from(io.end_within(io.object_size())?).map_err(io::Error::other)?;
        let bytes = io.offset() as usize..end;
        let size = self.objects.get(io.name()).map_or(0, |object| object.len);
        match io.kind() {
            IoKind::Read => {
                if let Some(object) = self.objects.get(io.name()) {
                    object.read(bytes.start, io.data_mut());
                }
            }
            IoKind::Write => self.change(io.name()).write(bytes, Some(io.data())),
            IoKind::WriteZeros => self.change(io.name()).write(bytes, None),
            IoKind::Trim if bytes.start >= size => {}
            IoKind::Trim => self
                .change(io.name())
                .write(bytes.start..end.min(size), None),
            IoKind::Sync => self.synced.clear(),
            IoKind::Delete => {
                self.change(io.name());
                self.objects.remove(io.name());
            }
            IoKind::Copy => {
                let source = self.objects.get(io.source()).cloned();
                *self.change(io.name()) = source.ok_or_else(|| {
                    io::Error::new(io::ErrorKind::NotFound, "the source does not exist")
                })?;
            }
            IoKind::Size => return Ok(size as u64),
        }
        Ok(io.len())
    }
}

impl Memory {
    /// Makes an empty store.
    pub fn new() -> Self {
        Self(Arc::new(Mutex::new(Store::default())))
    }

    /// A copy of the object, synced or not, or `None` if it is absent.
    pub fn contents(&self, name: &str) -> Option<Vec<u8>> {
        let store = self.0.lock();
        let object = store.objects.get(name)?;
        let mut bytes = vec![0; object.len];
        object.read(0, &mut bytes);
        Some(bytes)
    }

    /// Undoes every change since the last sync, as a power cut might.
    pub fn drop_unsynced(&self) {
        let store = &mut *self.0.lock();
        for (name, object) in store.synced.drain() {
            match object {
                Some(object) => store.objects.insert(name, object),
                None => store.objects.remove(&name),
            };
        }
    }
}

impl Default for Memory {
    fn default() -> Self {
        Self::new()
    }
}

impl Backend for Memory {
    fn submit(&self, mut io: Io) {
        let result = self.0.lock().run(&mut io);
        io.complete(result);
    }
}

impl fmt::Debug for Memory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Memory").finish_non_exhaustive()
    }
}
