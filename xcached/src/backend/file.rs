//! What the image and the directory share: positioned I/O, holes, locks and honest syncs.

use std::fs::{File, TryLockError};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::OnceLock;

use xsync::Mutex;

use super::device::write_zeros;

#[cfg(unix)]
use std::os::unix::fs::FileExt;
#[cfg(windows)]
use std::os::windows::fs::FileExt;

/// Repeats `step`, given the bytes done so far, until `len` are done or it does none.
fn repeat(len: usize, mut step: impl FnMut(usize) -> io::Result<usize>) -> io::Result<usize> {
    let mut done = 0;
    while done < len {
        match step(done) {
            Ok(0) => break,
            Ok(moved) => done += moved,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(done)
}

/// Reads until `out` is full or the file ends, and returns the count.
pub(super) fn read_at(file: &File, offset: u64, out: &mut [u8]) -> io::Result<usize> {
    repeat(out.len(), |done| {
        let (rest, at) = (&mut out[done..], offset + done as u64);
        cfg_select! {
            unix => { file.read_at(rest, at) }
            windows => { file.seek_read(rest, at) }
            _ => { Err(ErrorKind::Unsupported.into()) }
        }
    })
}

pub(super) fn write_at(file: &File, offset: u64, data: &[u8]) -> io::Result<()> {
    let written = repeat(data.len(), |done| {
        let (rest, at) = (&data[done..], offset + done as u64);
        cfg_select! {
            unix => { file.write_at(rest, at) }
            windows => { file.seek_write(rest, at) }
            _ => { Err(ErrorKind::Unsupported.into()) }
        }
    })?;
    if written < data.len() {
        Err(ErrorKind::WriteZero.into())
    } else {
        Ok(())
    }
}

/// Fills `out` if the system has the bytes in memory, which saves two thread switches.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
pub(super) fn read_if_resident(file: &File, offset: u64, out: &mut [u8]) -> bool {
    use std::os::fd::AsRawFd;

    let Ok(offset) = offset.try_into() else {
        return false;
    };
    let vector = libc::iovec {
        iov_base: out.as_mut_ptr().cast(),
        iov_len: out.len(),
    };
    // SAFETY: the descriptor is open, and the one vector describes `out`, which is ours to write.
    let read = unsafe { libc::preadv2(file.as_raw_fd(), &vector, 1, offset, libc::RWF_NOWAIT) };
    usize::try_from(read) == Ok(out.len())
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
pub(super) fn read_if_resident(_: &File, _: u64, _: &mut [u8]) -> bool {
    false
}

/// Zeroes a range, by a hole if `release`. Only without that does it make the file longer.
pub(super) fn zero(file: &File, bytes: Range<u64>, release: bool) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    if let (Ok(start), Ok(len)) = (bytes.start.try_into(), (bytes.end - bytes.start).try_into()) {
        use std::os::fd::AsRawFd;

        let punch = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE;
        let mode = if release {
            punch
        } else {
            libc::FALLOC_FL_ZERO_RANGE
        };
        // SAFETY: the descriptor is open, and the call touches none of our memory.
        if unsafe { libc::fallocate(file.as_raw_fd(), mode, start, len) } == 0 {
            return Ok(());
        }
    }
    // A real fault shows again in the writes.
    let metadata = file.metadata()?;
    let end = if release && metadata.is_file() {
        bytes.end.min(metadata.len())
    } else {
        bytes.end
    };
    write_zeros(bytes.start..end, |at, zeros| write_at(file, at, zeros))
}

/// Takes the advisory lock, which lasts until the file is closed or the process dies.
pub(super) fn lock(file: &File) -> io::Result<()> {
    file.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => io::Error::new(
            ErrorKind::ResourceBusy,
            "it is locked: another cache is using it",
        ),
        TryLockError::Error(error) => error,
    })
}

/// Runs syncs one at a time, lets one serve all who were waiting, and remembers a failure for good.
///
/// A system may report a failed write-back once, and then drop the pages. A later sync would succeed
/// and a later read would find old bytes, so after a failure neither is allowed.
#[derive(Default)]
pub(super) struct Syncs {
    turn: Mutex<()>,
    /// The syncs that have begun. One that begins after a caller has read this covers its writes.
    begun: Mutex<u64>,
    failure: OnceLock<(ErrorKind, String)>,
}

impl Syncs {
    pub(super) fn check(&self) -> io::Result<()> {
        match self.failure.get() {
            None => Ok(()),
            Some((kind, cause)) => {
                let message = format!("a sync failed, so earlier writes may be lost: {cause}");
                Err(io::Error::new(*kind, message))
            }
        }
    }

    pub(super) fn run(&self, sync: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let arrival = *self.begun.lock();
        let _turn = self.turn.lock();
        if *self.begun.lock() == arrival {
            *self.begun.lock() += 1;
            if let Err(error) = sync() {
                self.failure
                    .get_or_init(|| (error.kind(), error.to_string()));
            }
        }
        self.check()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_sync_is_never_forgotten() {
        let syncs = Syncs::default();
        syncs.run(|| Ok(())).unwrap();
        assert!(syncs.run(|| Err(ErrorKind::StorageFull.into())).is_err());
        assert_eq!(
            syncs.run(|| Ok(())).unwrap_err().kind(),
            ErrorKind::StorageFull
        );
        assert!(syncs.check().is_err());
    }
}
