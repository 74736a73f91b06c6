//! The file or block device under the cache.
//!
//! Its first 4 KiB are a label: the 16 bytes of `MAGIC`, a little-endian `u32` format version, and
//! zeros. The rest is cut into equal parts, and each part into slabs. Only the label means
//! anything after a restart.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::path::PathBuf;

use crate::buffer::{Buffer, PAGE};
use crate::tier::MAX_SLABS;
use crate::{BuildError, sys};

const MAGIC: &[u8; 16] = b"xslab device\r\n\x1a\0";
const FORMAT: u32 = 1;

/// Storage for slabs. Offsets, lengths and buffers are multiples of its alignment.
pub trait Device: Send + Sync {
    /// The bytes that slabs may use.
    fn size(&self) -> u64;

    /// A power of two up to 4,096. It is 1 unless the page cache is bypassed.
    fn alignment(&self) -> usize;

    /// Fills `buffer`, or fails.
    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;

    /// Writes all of `bytes`, or fails.
    fn write(&self, bytes: &[u8], offset: u64) -> io::Result<()>;

    /// The file behind the device and where in it offset 0 lies, for asynchronous reads.
    fn file(&self) -> Option<(&File, u64)> {
        None
    }
}

/// Where the user wants the slabs.
#[derive(Clone, Debug)]
pub(crate) struct Placement {
    pub(crate) path: PathBuf,
    pub(crate) size: Option<u64>,
    pub(crate) part: u32,
    pub(crate) parts: u32,
    pub(crate) force: bool,
    pub(crate) direct: bool,
}

impl Placement {
    fn failed(&self, source: io::Error) -> BuildError {
        let path = self.path.clone();
        match source.kind() {
            ErrorKind::WouldBlock => BuildError::DeviceInUse(path),
            _ => BuildError::Open { path, source },
        }
    }

    /// The start and length of our part of a device of `total` bytes.
    fn extent(&self, total: u64, slab_size: usize) -> Result<(u64, u64), BuildError> {
        let (part, parts, page) = (u64::from(self.part), u64::from(self.parts), PAGE as u64);
        if part >= parts {
            return Err(BuildError::Config(format!(
                "there is no part {part} of {parts}: parts are counted from 0"
            )));
        }
        let len = total.saturating_sub(page) / parts / page * page;
        match len / slab_size as u64 {
            0 => Err(BuildError::Config(format!(
                "a device of {total} bytes is too small: it needs {} for its label and slabs",
                page + parts * slab_size as u64
            ))),
            1..=MAX_SLABS => Ok((page + part * len, len)),
            _ => Err(BuildError::Config(format!(
                "a device of {total} bytes is more than {MAX_SLABS} slabs: use less, or larger slabs"
            ))),
        }
    }
}

pub(crate) struct FileDevice {
    /// Holds the lock, and does the I/O unless there is a `direct` handle.
    file: File,
    direct: Option<(File, usize)>,
    start: u64,
    len: u64,
}

impl FileDevice {
    pub(crate) fn open(place: &Placement, slab_size: usize) -> Result<Self, BuildError> {
        if let Some(size) = place.size {
            place.extent(size, slab_size)?;
        }
        let mut options = OpenOptions::new();
        options.read(true).write(true);
        match fs::metadata(&place.path) {
            Ok(found) if found.is_file() => {}
            Ok(found) if sys::is_block_device(&found) => {
                if place.parts == 1 {
                    sys::refuse_if_mounted(&mut options);
                }
            }
            Ok(_) => {
                let cause = "it is neither a regular file nor a block device";
                return Err(place.failed(io::Error::new(ErrorKind::InvalidInput, cause)));
            }
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(place.failed(error)),
            Err(_) if place.size.is_none() => {
                let cause = "it does not exist, and no device size was given to create it with";
                return Err(place.failed(io::Error::new(ErrorKind::NotFound, cause)));
            }
            Err(_) => match sys::private(options.clone().create_new(true)).open(&place.path) {
                Ok(file) => {
                    return Self::claim(file, place, slab_size).inspect_err(|error| {
                        if !matches!(error, BuildError::DeviceInUse(_)) {
                            // The error that brought us here is the one to report.
                            let _ = fs::remove_file(&place.path);
                        }
                    });
                }
                // The cache for another part got there first.
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                Err(error) => return Err(place.failed(error)),
            },
        }
        let file = options.open(&place.path).map_err(|e| place.failed(e))?;
        Self::claim(file, place, slab_size)
    }

    /// Checks that we may have `file`, and only then locks, labels and sizes it.
    fn claim(mut file: File, place: &Placement, slab_size: usize) -> Result<Self, BuildError> {
        let failed = |error| place.failed(error);
        let regular = file.metadata().map_err(failed)?.is_file();
        let found = file.seek(SeekFrom::End(0)).map_err(failed)?;
        let mut label = [0; PAGE];
        if found >= PAGE as u64 {
            sys::read_at(&file, &mut label, 0).map_err(failed)?;
        }
        let mut ours = [0; PAGE];
        ours[..16].copy_from_slice(MAGIC);
        ours[16..20].copy_from_slice(&FORMAT.to_le_bytes());
        // The whole page, as a partitioning tool may leave a disk's first bytes as they were.
        if found > 0 && label != ours && !place.force {
            return Err(BuildError::ForeignDevice(place.path.clone()));
        }
        let total = place.size.unwrap_or(found);
        if !regular && total > found {
            return Err(BuildError::Config(format!(
                "{} has {found} bytes, fewer than the device size of {total}",
                place.path.display()
            )));
        }
        let (start, len) = place.extent(total, slab_size)?;
        sys::lock(&file, start, len, place.parts == 1).map_err(failed)?;

        sys::write_at(&file, &ours, 0).map_err(failed)?;
        if regular {
            // Shrinking a shared file would cut into another cache's part.
            if total > found || (total < found && place.parts == 1) {
                file.set_len(total).map_err(failed)?;
            }
            if let Err(error) = sys::reserve(&file, start, len) {
                // The file system keeps the blocks that it did find, which may be all that it had.
                if total > found && place.parts == 1 {
                    let _ = file.set_len(found.max(PAGE as u64));
                }
                return Err(failed(error));
            }
        }
        let direct = place.direct.then(|| open_direct(place, &file)).flatten();
        Ok(Self {
            file,
            direct,
            start,
            len,
        })
    }

    fn handle(&self) -> &File {
        self.direct.as_ref().map_or(&self.file, |(file, _)| file)
    }
}

/// A handle that bypasses the page cache and the alignment that it needs, found by reading the
/// label through it.
fn open_direct(place: &Placement, claimed: &File) -> Option<(File, usize)> {
    let file = sys::open_direct(&place.path)?;
    if !is_same_file(&file, claimed)? {
        return None;
    }
    let mut probe = Buffer::new(PAGE, PAGE).ok()?;
    let alignment = [512, PAGE].into_iter().find(|&alignment| {
        let at = PAGE - alignment;
        sys::read_at(&file, &mut probe[at..], at as u64).is_ok()
    })?;
    Some((file, alignment))
}

/// The path may lead elsewhere by the time it is opened again. `None` if there is no telling.
fn is_same_file(one: &File, other: &File) -> Option<bool> {
    let (one, other) = (one.metadata().ok()?, other.metadata().ok()?);
    #[cfg(unix)]
    {
        use std::os::unix::fs::MetadataExt;
        Some((one.dev(), one.ino()) == (other.dev(), other.ino()))
    }
    #[cfg(not(unix))]
    Some(one.created().ok()? == other.created().ok()?)
}

impl Device for FileDevice {
    fn size(&self) -> u64 {
        self.len
    }

    fn alignment(&self) -> usize {
        self.direct.as_ref().map_or(1, |&(_, alignment)| alignment)
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        sys::read_at(self.handle(), buffer, self.start + offset)
    }

    fn write(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        sys::write_at(self.handle(), bytes, self.start + offset)
    }

    fn file(&self) -> Option<(&File, u64)> {
        Some((self.handle(), self.start))
    }
}
