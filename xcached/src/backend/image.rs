//! A raw image file or block device.

use std::fmt;
use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::ops::Range;
use std::path::Path;

use super::device::Device;
use super::file::{self, Syncs};
use super::workers::Workers;
use super::{Backend, Io, IoKind};

const THREADS: usize = 16;

/// A raw image file or block device, cut into objects named `"0"`, `"1"` and so on.
///
/// Its size is fixed, so the last object may be short, and deleting an object zeroes it. It holds an
/// advisory lock on the file while it lives, and runs up to 16 threads. After a sync has failed, every
/// read and sync fails: the system may have dropped the data.
///
/// ```
/// use xcached::{BlockCache, backend::Image};
///
/// # let file = tempfile::NamedTempFile::new()?;
/// # file.as_file().set_len(8 << 20)?;
/// # let path = file.path();
/// let cache = BlockCache::new(Image::open(path)?, 1 << 20)?;
/// cache.write("1", 0, b"second")?;
/// assert!(Image::open(path).is_err());
/// cache.close()?;
/// assert_eq!(&std::fs::read(path)?[4 << 20..][..6], b"second");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Image(Workers<Disk>);

struct Disk {
    file: File,
    size: u64,
    syncs: Syncs,
}

impl Image {
    /// Opens and locks an existing file or device.
    ///
    /// # Errors
    ///
    /// If it cannot be opened for writing, or with [`io::ErrorKind::ResourceBusy`] if it is locked.
    pub fn open(path: impl AsRef<Path>) -> io::Result<Self> {
        let mut file = File::options().read(true).write(true).open(path)?;
        file::lock(&file)?;
        // A device's metadata does not have its size.
        let size = file.seek(SeekFrom::End(0))?;
        let syncs = Syncs::default();
        Ok(Self(Workers::new(Disk { file, size, syncs }, THREADS)))
    }

    /// Its size in bytes.
    pub fn size(&self) -> u64 {
        self.0.store().size
    }
}

impl Device for Disk {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        if file::read_at(&self.file, offset, out)? < out.len() {
            return Err(io::Error::new(
                io::ErrorKind::UnexpectedEof,
                "the image has shrunk",
            ));
        }
        self.syncs.check()
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        file::write_at(&self.file, offset, data)
    }

    fn zero(&self, bytes: Range<u64>, release: bool) -> io::Result<()> {
        file::zero(&self.file, bytes, release)
    }

    fn sync(&self) -> io::Result<()> {
        self.syncs.run(|| self.file.sync_data())
    }
}

impl Backend for Image {
    fn submit(&self, mut io: Io) {
        let disk = self.0.store();
        if io.kind() == IoKind::Read
            && let Ok(bytes) = disk.locate(&io)
            && file::read_if_resident(&disk.file, bytes.start, io.data_mut())
        {
            let result = disk.syncs.check().map(|()| io.len());
            return io.complete(result);
        }
        self.0.submit(io);
    }

    fn limit(&self, name: &str, object_size: u64) -> io::Result<u64> {
        self.0.store().limit(name, object_size)
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        // Closing would not do while a child process, between fork and exec, shares the file.
        let _ = self.file.unlock();
    }
}

impl fmt::Debug for Image {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Image")
            .field("size", &self.size())
            .finish_non_exhaustive()
    }
}
