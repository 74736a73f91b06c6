//! A file or block device: the checks before it is taken, and its handles.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use super::Device;
use super::label::{self, Label};
use crate::buffer::{Buffer, PAGE};
use crate::tier::MAX_SLABS;
use crate::{BuildError, sys};

/// The calls that some file systems refuse.
#[derive(Clone, Copy)]
pub(super) struct System {
    pub(super) open_direct: fn(&Path) -> Option<File>,
    pub(super) reserve: fn(&File, u64, u64) -> io::Result<()>,
}

impl System {
    pub(super) const REAL: Self = Self {
        open_direct: sys::open_direct,
        reserve: sys::reserve,
    };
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
    pub(crate) fn new(path: PathBuf) -> Self {
        Self {
            path,
            size: None,
            part: 0,
            parts: 1,
            force: false,
            direct: true,
        }
    }

    /// The file or block device, and whether it was created just now.
    fn open(&self) -> io::Result<(File, bool)> {
        let mut options = OpenOptions::new();
        options.read(true).write(true);
        match fs::metadata(&self.path) {
            Ok(found) if found.is_file() => {}
            Ok(found) if sys::is_block_device(&found) => {
                // Parts cannot keep the device to themselves, but must not overwrite one in use.
                if self.parts == 1 {
                    sys::refuse_if_mounted(&mut options);
                } else if self.force {
                    sys::refuse_if_mounted(&mut options.clone()).open(&self.path)?;
                }
            }
            Ok(_) => {
                let cause = "it is neither a regular file nor a block device";
                return Err(io::Error::new(ErrorKind::InvalidInput, cause));
            }
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
            Err(_) if self.size.is_none() => {
                let cause = "it does not exist, and no device size was given to create it with";
                return Err(io::Error::new(ErrorKind::NotFound, cause));
            }
            Err(_) => match sys::private(options.clone().create_new(true)).open(&self.path) {
                // The cache for another part got there first.
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                created => return Ok((created?, true)),
            },
        }
        Ok((options.open(&self.path)?, false))
    }

    fn failed(&self, source: io::Error) -> BuildError {
        let path = self.path.clone();
        match source.kind() {
            ErrorKind::WouldBlock | ErrorKind::ResourceBusy => BuildError::DeviceInUse { path },
            _ => BuildError::Open { path, source },
        }
    }

    /// The start and length of our part of a device of `total` bytes.
    fn extent(&self, total: u64, slab_size: usize) -> Result<(u64, u64), BuildError> {
        let (part, parts, page) = (u64::from(self.part), u64::from(self.parts), PAGE as u64);
        if part >= parts {
            return Err(BuildError::parameter(format!(
                "there is no part {part} of {parts}: parts are counted from 0"
            )));
        }
        let len = total.saturating_sub(label::LEN) / parts / page * page;
        match len / slab_size as u64 {
            0 => Err(BuildError::parameter(format!(
                "a device of {total} bytes is too small: it needs {} for its label and slabs",
                label::LEN + parts * slab_size as u64
            ))),
            1..=MAX_SLABS => Ok((label::LEN + part * len, len)),
            _ => Err(BuildError::parameter(format!(
                "a device of {total} bytes is more than {MAX_SLABS} slabs: use less, or larger slabs"
            ))),
        }
    }
}

/// A file that we have locked.
struct Locked(File);

impl Drop for Locked {
    fn drop(&mut self) {
        // Closing would not do while a child process, between fork and exec, shares the file.
        let _ = sys::unlock(&self.0);
    }
}

pub(crate) struct FileDevice {
    /// Does the I/O unless there is a `direct` handle.
    locked: Locked,
    direct: Option<(File, usize)>,
    start: u64,
    len: u64,
}

impl FileDevice {
    pub(crate) fn open(place: &Placement, slab_size: usize) -> Result<Self, BuildError> {
        Self::open_on(System::REAL, place, slab_size)
    }

    pub(super) fn open_on(
        system: System,
        place: &Placement,
        slab_size: usize,
    ) -> Result<Self, BuildError> {
        if let Some(size) = place.size {
            place.extent(size, slab_size)?;
        }
        let (file, created) = place.open().map_err(|error| place.failed(error))?;
        Self::claim(system, file, place, slab_size).inspect_err(|error| {
            if created && !matches!(error, BuildError::DeviceInUse { .. }) {
                // The error that brought us here is the one to report.
                let _ = fs::remove_file(&place.path);
            }
        })
    }

    /// Checks that we may have `file`, and only then locks, sizes and labels it.
    fn claim(
        system: System,
        mut file: File,
        place: &Placement,
        slab_size: usize,
    ) -> Result<Self, BuildError> {
        let failed = |error| place.failed(error);
        let regular = file.metadata().map_err(failed)?.is_file();
        let found = file.seek(SeekFrom::End(0)).map_err(failed)?;
        let label = label::read(&file, found).map_err(failed)?;
        let path = place.path.clone();
        let taken_over = match label {
            Label::Missing | Label::Ours => false,
            _ if place.force => true,
            Label::OtherVersion(version) => return Err(BuildError::LabelVersion { path, version }),
            Label::Foreign => return Err(BuildError::ForeignDevice { path }),
        };
        let total = place.size.unwrap_or(found);
        if !regular && total > found {
            return Err(BuildError::parameter(format!(
                "{} has {found} bytes, fewer than the device size of {total}",
                path.display()
            )));
        }
        let (start, len) = place.extent(total, slab_size)?;
        sys::lock(&file, start, len, place.parts == 1).map_err(failed)?;
        let locked = Locked(file);
        let file = &locked.0;

        let grow = || {
            // The cache for another part must never find the file grown and without a label.
            if label == Label::Missing {
                label::write(file)?;
            }
            if total > found {
                file.set_len(total)?;
            }
            (system.reserve)(file, start, len)
        };
        if regular && let Err(error) = grow() {
            // The file system keeps the blocks that it did find, which may be all that it had.
            // Under a lock on the whole file, no other cache uses what this cuts off.
            if total > found && sys::lock(file, 0, 0, true).is_ok() {
                let _ = file.set_len(found);
            }
            return Err(failed(error));
        }
        // What cannot be undone comes last.
        if taken_over {
            label::write(file).map_err(failed)?;
        }
        if regular && total < found && place.parts == 1 {
            file.set_len(total).map_err(failed)?;
        }
        let direct = place.direct.then(|| (system.open_direct)(&path)).flatten();
        Ok(Self {
            direct: direct.and_then(|direct| probe(direct, file)),
            locked,
            start,
            len,
        })
    }

    fn handle(&self) -> &File {
        self.direct
            .as_ref()
            .map_or(&self.locked.0, |(file, _)| file)
    }
}

/// A handle that bypasses the page cache, if it works, and the alignment that it needs, found by
/// reading the label through it.
fn probe(file: File, claimed: &File) -> Option<(File, usize)> {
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
