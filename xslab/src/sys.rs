//! The file operations that differ between systems.

pub(crate) use extras::*;
pub(crate) use family::*;

#[cfg(unix)]
mod family {
    use std::fs::{File, Metadata, OpenOptions};
    use std::io;
    use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};

    pub(crate) fn read_at(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        file.read_exact_at(buffer, offset)
    }

    pub(crate) fn write_at(file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
        file.write_all_at(bytes, offset)
    }

    pub(crate) fn is_block_device(metadata: &Metadata) -> bool {
        metadata.file_type().is_block_device()
    }

    /// Keeps other users from reading the cached values in a new file.
    pub(crate) fn private(options: &mut OpenOptions) -> &mut OpenOptions {
        options.mode(0o600)
    }
}

#[cfg(windows)]
mod family {
    use std::fs::{File, Metadata, OpenOptions};
    use std::io::{self, ErrorKind};
    use std::os::windows::fs::FileExt;

    pub(crate) fn read_at(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let whole = file.seek_read(buffer, offset)? == buffer.len();
        whole.then_some(()).ok_or(ErrorKind::UnexpectedEof.into())
    }

    pub(crate) fn write_at(file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
        let whole = file.seek_write(bytes, offset)? == bytes.len();
        whole.then_some(()).ok_or(ErrorKind::WriteZero.into())
    }

    pub(crate) fn is_block_device(_: &Metadata) -> bool {
        false
    }

    pub(crate) fn private(options: &mut OpenOptions) -> &mut OpenOptions {
        options
    }
}

#[cfg(all(target_os = "linux", target_pointer_width = "64"))]
#[allow(unsafe_code)]
mod extras {
    use std::fs::{File, OpenOptions};
    use std::io;
    use std::os::fd::AsRawFd;
    use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
    use std::path::Path;

    pub(crate) fn open_direct(path: &Path) -> Option<File> {
        let mut options = OpenOptions::new();
        options.read(true).write(true).custom_flags(libc::O_DIRECT);
        options.open(path).ok()
    }

    pub(crate) fn refuse_if_mounted(options: &mut OpenOptions) -> &mut OpenOptions {
        options.custom_flags(libc::O_EXCL)
    }

    /// Locks a range, or the whole file. Fails with `WouldBlock` if any of it is taken. A file
    /// system without locks is not an error.
    pub(crate) fn lock(file: &File, start: u64, len: u64, whole: bool) -> io::Result<()> {
        let (start, len) = if whole { (0, 0) } else { (start, len) };
        set_lock(file, libc::F_WRLCK, start, len)
    }

    pub(crate) fn unlock(file: &File) -> io::Result<()> {
        set_lock(file, libc::F_UNLCK, 0, 0)
    }

    /// A `len` of 0 reaches to the end, however far that moves.
    fn set_lock(file: &File, kind: libc::c_int, start: u64, len: u64) -> io::Result<()> {
        // SAFETY: `flock` is a struct of integers, so all zeros is a value of it.
        let mut range: libc::flock = unsafe { std::mem::zeroed() };
        range.l_type = kind as _;
        range.l_whence = libc::SEEK_SET as _;
        (range.l_start, range.l_len) = (start as _, len as _);
        // SAFETY: the descriptor is open, and this command only reads the `flock` behind the pointer.
        if unsafe { libc::fcntl(file.as_raw_fd(), libc::F_OFD_SETLK, &raw const range) } == 0 {
            return Ok(());
        }
        match io::Error::last_os_error().raw_os_error() {
            Some(libc::EAGAIN | libc::EACCES) => Err(io::ErrorKind::WouldBlock.into()),
            _ => Ok(()),
        }
    }

    /// The free bytes of the file's file system, less root's reserve, if it has a size.
    fn free_space(file: &File) -> Option<u64> {
        // SAFETY: `statvfs` is a struct of integers, so all zeros is a value of it.
        let mut found: libc::statvfs = unsafe { std::mem::zeroed() };
        // SAFETY: the descriptor is open, and the pointer is to a live `statvfs`, which the call fills.
        let known = unsafe { libc::fstatvfs(file.as_raw_fd(), &raw mut found) } == 0;
        (known && found.f_blocks > 0).then(|| found.f_bavail.saturating_mul(found.f_frsize))
    }

    /// Allocates a range, so that a lack of space shows now. A file system that cannot is not an
    /// error.
    pub(crate) fn reserve(file: &File, start: u64, len: u64) -> io::Result<()> {
        // Trying would fill the file system, for every program on it, before it failed.
        let needed = len.saturating_sub(file.metadata()?.blocks().saturating_mul(512));
        if let Some(free) = free_space(file).filter(|&free| free < needed) {
            let cause =
                format!("it needs {needed} more bytes, and its file system has {free} free");
            return Err(io::Error::new(io::ErrorKind::StorageFull, cause));
        }
        // SAFETY: the descriptor is open, and the call takes no pointers.
        if unsafe { libc::fallocate(file.as_raw_fd(), 0, start as _, len as _) } == 0 {
            return Ok(());
        }
        let error = io::Error::last_os_error();
        match error.raw_os_error() {
            Some(libc::ENOSPC | libc::EDQUOT | libc::EFBIG) => Err(error),
            _ => Ok(()),
        }
    }
}

#[cfg(not(all(target_os = "linux", target_pointer_width = "64")))]
mod extras {
    use std::fs::{File, OpenOptions, TryLockError};
    use std::io;
    use std::path::Path;

    pub(crate) fn open_direct(_: &Path) -> Option<File> {
        None
    }

    pub(crate) fn refuse_if_mounted(options: &mut OpenOptions) -> &mut OpenOptions {
        options
    }

    /// Locks only a file that is not shared, as there is no portable lock on a range.
    pub(crate) fn lock(file: &File, _: u64, _: u64, whole: bool) -> io::Result<()> {
        match whole.then(|| file.try_lock()) {
            Some(Err(TryLockError::WouldBlock)) => Err(io::ErrorKind::WouldBlock.into()),
            _ => Ok(()),
        }
    }

    pub(crate) fn unlock(file: &File) -> io::Result<()> {
        file.unlock()
    }

    pub(crate) fn reserve(_: &File, _: u64, _: u64) -> io::Result<()> {
        Ok(())
    }
}
