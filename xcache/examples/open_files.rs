//! A cache of open files that never closes one in use, and never has one open twice.
//!
//! Eight threads append to twelve logs through a cache of four. Run it with
//! `cargo run -p xcache --example open_files`.
//!
//! - A handle keeps its entry alive, so eviction never closes a file under its user.
//! - An entry is made empty and opened under its own lock, so threads that miss together open once.
//! - The file is closed in `on_finalize`, while its entry can still be found. A thread that wants it
//!   just then revives that entry and waits for the close, rather than opening a second one.

#[cfg(not(any(loom, shuttle)))]
mod example {
    use std::collections::HashSet;
    use std::error::Error;
    use std::fs::{self, File};
    use std::io::{self, Write};
    use std::path::{Path, PathBuf};
    use std::sync::{Arc, Mutex};
    use std::thread;

    use xcache::RefCache;
    use xcache::refcache::policy::Lru;
    use xcache::refcache::{BuildError, Entry, Handle, Hooks, Reason};

    type Slot = Mutex<Option<Arc<File>>>;

    /// Closes files, and keeps the record that shows the promises being kept.
    #[derive(Default)]
    struct Ledger {
        open: Mutex<HashSet<PathBuf>>,
        /// The number of files open after each opening.
        history: Mutex<Vec<usize>>,
    }

    impl Ledger {
        fn open(&self, path: &Path) -> io::Result<File> {
            let file = File::options().create(true).append(true).open(path)?;
            let mut open = self.open.lock().unwrap();
            assert!(open.insert(path.to_owned()), "{path:?} is open twice");
            self.history.lock().unwrap().push(open.len());
            Ok(file)
        }
    }

    impl Hooks<PathBuf, Slot> for Ledger {
        fn on_finalize(&self, entry: Entry<'_, PathBuf, Slot>) {
            let mut slot = entry.value().lock().unwrap();
            // Another thread may have revived the entry since the count reached 0. If it has the
            // file already, leave it open: this hook runs again when that thread is done.
            if let Some(file) = slot.take_if(|file| Arc::strong_count(file) == 1) {
                drop(file);
                self.open.lock().unwrap().remove(entry.key());
            }
        }
    }

    /// A file in use. The fields drop in order, so the file is let go before the entry is.
    struct OpenFile {
        file: Arc<File>,
        _entry: Handle<PathBuf, Slot>,
    }

    struct OpenFiles {
        cache: RefCache<PathBuf, Slot>,
        ledger: Arc<Ledger>,
    }

    impl OpenFiles {
        /// Keeps `capacity` files open, and has twice as many open at the very most.
        fn new(capacity: usize, ledger: Arc<Ledger>) -> Result<Self, BuildError> {
            let builder = RefCache::builder(capacity).policy(Lru::new());
            Ok(Self {
                cache: builder.hooks(ledger.clone()).build()?,
                ledger,
            })
        }

        fn get(&self, path: &Path) -> io::Result<OpenFile> {
            let entry = loop {
                match self
                    .cache
                    .get_or_insert_with(path.to_owned(), Slot::default)
                {
                    Ok(entry) => break entry,
                    Err(full) if full.reason == Reason::Full => self.cache.wait_for_node(),
                    Err(other) => return Err(io::Error::other(other.reason)),
                }
            };
            let file = match &mut *entry.lock().unwrap() {
                Some(file) => file.clone(),
                closed => closed.insert(Arc::new(self.ledger.open(path)?)).clone(),
            };
            Ok(OpenFile {
                file,
                _entry: entry,
            })
        }
    }

    pub fn run() -> Result<(), Box<dyn Error>> {
        const THREADS: u64 = 8;
        const LINES: u64 = 500;

        let folder = tempfile::tempdir()?;
        let logs: Vec<_> = (0..12)
            .map(|n| folder.path().join(format!("{n}.log")))
            .collect();
        let ledger = Arc::new(Ledger::default());
        let files = OpenFiles::new(4, ledger.clone())?;
        let write = |writer| -> io::Result<()> {
            let mut rng = fastrand::Rng::with_seed(writer);
            for line in 0..LINES {
                let popular = rng.usize(..logs.len()).min(rng.usize(..logs.len()));
                let log = files.get(&logs[popular])?;
                (&*log.file).write_all(format!("{writer} {line}\n").as_bytes())?;
            }
            Ok(())
        };
        thread::scope(|scope| {
            let writers: Vec<_> = (0..THREADS)
                .map(|n| scope.spawn(move || write(n)))
                .collect();
            writers
                .into_iter()
                .try_for_each(|writer| writer.join().unwrap())
        })?;
        drop(files);

        let mut lines = 0;
        for log in &logs {
            lines += fs::read_to_string(log)?.lines().count() as u64;
        }
        let history = ledger.history.lock().unwrap();
        let most = history.iter().copied().max().unwrap_or(0);
        assert!(lines == THREADS * LINES && most <= 8 && ledger.open.lock().unwrap().is_empty());
        println!(
            "{lines} lines written with {} opens, and at most {most} files open",
            history.len()
        );
        Ok(())
    }

    #[test]
    fn keeps_its_promises() {
        run().unwrap();
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    #[cfg(not(any(loom, shuttle)))]
    example::run()?;
    Ok(())
}
