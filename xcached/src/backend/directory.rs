//! A directory with a file for each object.

use std::collections::HashMap;
use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind};
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::{fmt, mem};

use xsync::Mutex;

use super::file::{self, Syncs};
use super::workers::{Store, Workers};
use super::{Backend, Io, IoKind, invalid};

const THREADS: usize = 16;
/// Changed files stay open until they are synced, as a system may forget a closed file's errors.
const MAX_UNSYNCED: usize = 256;
/// Names that start with this are not objects.
const RESERVED: &str = ".xcached";

/// A directory in which each object is the file of its name.
///
/// A name cannot leave the directory. It must be one path component of at most 255 bytes, with no
/// slash, backslash or NUL, and symbolic links are not followed. Names that start with `.xcached` are
/// reserved. The file system must tell apart any two names that you use, so beware one that ignores
/// case.
///
/// A file holds its object's bytes and nothing else, and may have holes. An absent file, and what
/// lies past a file's end, read as zeros. A crash during a copy can leave a file whose name starts with
/// `.xcached-copy-`, which may be removed.
///
/// It holds an advisory lock on `.xcached-lock` while it lives, and runs up to 16 threads. A copy
/// replaces its destination atomically. After a sync has failed, every read and sync fails: the system
/// may have dropped the data.
///
/// ```
/// use xcached::{BlockCache, backend::Directory};
///
/// # let folder = tempfile::tempdir()?;
/// # let path = folder.path();
/// let cache = BlockCache::new(Directory::open(path)?, 1 << 20)?;
/// cache.write("notes", 0, b"hello")?;
/// assert_eq!(std::fs::read(path.join("notes"))?, b"hello");
/// assert!(cache.write("../notes", 0, b"hello").is_err());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Directory(Workers<Folder>);

struct Folder {
    path: PathBuf,
    lock: File,
    /// The directory itself, on systems that can sync one.
    entries: Option<File>,
    /// Files that have changed since the last sync began. Each is added after its change.
    unsynced: Mutex<HashMap<String, Arc<File>>>,
    syncs: Syncs,
}

impl Directory {
    /// Opens and locks an existing directory.
    ///
    /// # Errors
    ///
    /// If it cannot be written to, or with [`io::ErrorKind::ResourceBusy`] if it is locked.
    pub fn open(path: impl AsRef<Path>) -> io::Result<Self> {
        let path = path.as_ref().canonicalize()?;
        let lock = options()
            .write(true)
            .create(true)
            .open(path.join(format!("{RESERVED}-lock")))?;
        file::lock(&lock)?;
        let folder = Folder {
            entries: cfg!(unix).then(|| File::open(&path)).transpose()?,
            path,
            lock,
            unsynced: Mutex::new(HashMap::new()),
            syncs: Syncs::default(),
        };
        Ok(Self(Workers::new(folder, THREADS)))
    }
}

fn options() -> OpenOptions {
    let mut options = File::options();
    // Without the second flag, a named pipe in the directory would hold a thread for ever.
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::custom_flags(
        &mut options,
        libc::O_NOFOLLOW | libc::O_NONBLOCK,
    );
    options.truncate(false);
    options
}

fn check_name(name: &str) -> io::Result<()> {
    let plain = Path::new(name)
        .components()
        .eq([Component::Normal(name.as_ref())]);
    if !plain || name.contains(['/', '\\', '\0']) || (cfg!(windows) && name.contains(':')) {
        Err(invalid(format!("{name:?} is not a plain file name")))
    } else if name.len() > 255 {
        Err(invalid("a file name is at most 255 bytes long"))
    } else if name.starts_with(RESERVED) {
        Err(invalid(format!(
            "names that start with {RESERVED} are reserved"
        )))
    } else {
        Ok(())
    }
}

/// Turns "not found" into `None`.
fn if_present<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// Whether `path` still names `file`.
#[cfg(unix)]
fn is_at(file: &File, path: &Path) -> io::Result<bool> {
    use std::os::unix::fs::MetadataExt;

    let identity = |metadata: fs::Metadata| (metadata.dev(), metadata.ino());
    Ok(if_present(path.symlink_metadata())?.map(identity) == Some(identity(file.metadata()?)))
}

impl Folder {
    fn path_of(&self, name: &str) -> io::Result<PathBuf> {
        check_name(name).map(|()| self.path.join(name))
    }

    fn open(&self, name: &str, options: &OpenOptions) -> io::Result<Option<File>> {
        let file = if_present(options.open(self.path_of(name)?))?;
        if file.is_none() {
            // An object is absent only if the directory is still there.
            self.path.join(format!("{RESERVED}-lock")).metadata()?;
        }
        Ok(file)
    }

    /// Changes a file, and has the next sync include it.
    fn change(
        &self,
        name: &str,
        create: bool,
        change: impl FnOnce(&File) -> io::Result<()>,
    ) -> io::Result<()> {
        #[cfg_attr(not(unix), expect(unused_mut))]
        let mut known = self.unsynced.lock().get(name).cloned();
        // Another writer may have removed, renamed or replaced the file while the cache was plugged out.
        #[cfg(unix)]
        if let Some(file) = &known
            && !is_at(file, &self.path_of(name)?)?
        {
            self.unsynced.lock().remove(name);
            known = None;
        }
        let file = match known {
            Some(file) => file,
            None => match self.open(name, options().write(true).create(create))? {
                Some(file) => Arc::new(file),
                None if create => return Err(ErrorKind::NotFound.into()),
                None => return Ok(()),
            },
        };
        let result = change(&file);
        let mut unsynced = self.unsynced.lock();
        unsynced.entry(name.into()).or_insert(file);
        let crowded = unsynced.len() > MAX_UNSYNCED;
        drop(unsynced);
        if crowded {
            result.and(self.sync())
        } else {
            result
        }
    }

    fn sync(&self) -> io::Result<()> {
        self.syncs.run(|| {
            let files = mem::take(&mut *self.unsynced.lock());
            files.values().try_for_each(|file| file.sync_data())?;
            self.entries.as_ref().map_or(Ok(()), File::sync_all)
        })
    }

    fn copy(&self, source: &str, name: &str) -> io::Result<()> {
        let destination = self.path_of(name)?;
        let mut source = options().read(true).open(self.path_of(source)?)?;
        // A thread makes one copy at a time.
        let temporary = self
            .path
            .join(format!("{RESERVED}-copy-{}", xsync::thread_index()));
        let mut copy = options()
            .write(true)
            .create(true)
            .truncate(true)
            .open(&temporary)?;
        let result = io::copy(&mut source, &mut copy)
            .and_then(|_| copy.sync_data())
            .and_then(|()| fs::rename(&temporary, destination));
        match result {
            Ok(()) => drop(self.unsynced.lock().remove(name)),
            Err(_) => drop(fs::remove_file(temporary)),
        }
        result
    }
}

impl Store for Folder {
    fn run(&self, io: &mut Io) -> io::Result<u64> {
        let bytes = io.offset()..io.end_within(io.object_size())?;
        let name = io.name();
        match io.kind() {
            IoKind::Read => {
                if let Some(file) = self.open(name, options().read(true))? {
                    file::read_at(&file, bytes.start, io.data_mut())?;
                }
                self.syncs.check()?;
            }
            IoKind::Write => {
                self.change(name, true, |f| file::write_at(f, bytes.start, io.data()))?
            }
            IoKind::WriteZeros => self.change(name, true, |f| file::zero(f, bytes, false))?,
            IoKind::Trim => self.change(name, false, |f| file::zero(f, bytes, true))?,
            IoKind::Sync => self.sync()?,
            IoKind::Delete => {
                if_present(fs::remove_file(self.path_of(name)?))?;
                self.unsynced.lock().remove(name);
            }
            IoKind::Copy => self.copy(io.source(), name)?,
            IoKind::Size => {
                let file = self.open(name, options().read(true))?;
                return file.map_or(Ok(0), |file| Ok(file.metadata()?.len()));
            }
        }
        Ok(io.len())
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        // Closing would not do while a child process, between fork and exec, shares the file.
        let _ = self.lock.unlock();
    }
}

impl Backend for Directory {
    fn submit(&self, io: Io) {
        self.0.submit(io);
    }

    fn limit(&self, name: &str, object_size: u64) -> io::Result<u64> {
        check_name(name).map(|()| object_size)
    }
}

impl fmt::Debug for Directory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Directory")
            .field(&self.0.store().path)
            .finish()
    }
}
