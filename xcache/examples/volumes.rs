//! A volume database whose records are found by a name and by any of three ids.
//!
//! One `LookupCache` serves the names, and one the read-write, read-only and backup ids. Run it
//! with `cargo run -p xcache --example volumes`.

#[cfg(any(loom, shuttle))]
fn main() {}

#[cfg(not(any(loom, shuttle)))]
fn main() -> Result<(), xcache::lookup::BuildError> {
    database::demonstrate()
}

#[cfg(not(any(loom, shuttle)))]
mod database {
    use std::convert::Infallible;
    use std::sync::RwLock;

    use xcache::LookupCache;
    use xcache::lookup::{BuildError, Store};

    #[derive(Clone, Debug, PartialEq)]
    struct Volume {
        name: String,
        /// Read-write, read-only and backup.
        ids: [u32; 3],
    }

    /// A key that a volume can be found by.
    trait Names {
        fn names(&self, volume: &Volume) -> bool;
    }

    impl Names for str {
        fn names(&self, volume: &Volume) -> bool {
            volume.name == self
        }
    }

    impl Names for u32 {
        fn names(&self, volume: &Volume) -> bool {
            volume.ids.contains(self)
        }
    }

    /// The slow store: a search reads row after row. A deleted volume leaves an empty row.
    #[derive(Default)]
    struct Rows(RwLock<Vec<Option<Volume>>>);

    impl<Q: Names + ?Sized> Store<Q> for Rows {
        type Location = usize;
        type Record = Volume;
        type Error = Infallible;

        fn search(&self, key: &Q) -> Result<Option<(usize, Volume)>, Infallible> {
            let rows = self.0.read().unwrap();
            let mut live = (0..)
                .zip(&*rows)
                .filter_map(|(at, row)| Some((at, row.as_ref()?)));
            let found = live.find(|(_, volume)| key.names(volume));
            Ok(found.map(|(at, volume)| (at, volume.clone())))
        }

        fn read(&self, at: &usize) -> Result<Option<Volume>, Infallible> {
            Ok(self.0.read().unwrap().get(*at).cloned().flatten())
        }

        fn has_key(&self, volume: &Volume, key: &Q) -> bool {
            key.names(volume)
        }
    }

    struct Database {
        rows: Rows,
        names: LookupCache<Box<str>, usize>,
        ids: LookupCache<u32, usize>,
    }

    impl Database {
        fn new(volumes: usize) -> Result<Self, BuildError> {
            Ok(Self {
                rows: Rows::default(),
                names: LookupCache::builder(volumes).negative(100).build()?,
                ids: LookupCache::builder(3 * volumes).negative(100).build()?,
            })
        }

        fn by_name(&self, name: &str) -> Option<Volume> {
            let Ok(found) = self.names.get(&self.rows, name);
            found
        }

        fn by_id(&self, id: u32) -> Option<Volume> {
            let Ok(found) = self.ids.get(&self.rows, &id);
            found
        }

        /// The commit creates four keys, so it runs inside a write of each.
        fn create(&self, name: &str, ids: [u32; 3]) {
            let volume = Volume {
                name: name.into(),
                ids,
            };
            let commit = || self.rows.0.write().unwrap().push(Some(volume));
            self.names.write([name], || self.ids.write(&ids, commit));
        }

        /// Only the new name is created. The old one's location will fail its check.
        fn rename(&self, old: &str, new: &str) {
            self.names.write([new], || {
                let mut rows = self.rows.0.write().unwrap();
                if let Some(volume) = rows.iter_mut().flatten().find(|it| it.name == old) {
                    volume.name = new.into();
                }
            });
        }

        /// Creates no key, so the caches need not know.
        fn delete(&self, name: &str) {
            for row in self.rows.0.write().unwrap().iter_mut() {
                row.take_if(|volume| volume.name == name);
            }
        }

        /// Replaces the whole database, as a replica does when it has fallen behind.
        fn restore(&self, volumes: Vec<Option<Volume>>) {
            let swap = || *self.rows.0.write().unwrap() = volumes;
            self.names.write_all(|| self.ids.write_all(swap));
        }
    }

    pub fn demonstrate() -> Result<(), BuildError> {
        let database = Database::new(1000)?;
        for n in 0..999 {
            database.create(&format!("user.{n}"), [3 * n, 3 * n + 1, 3 * n + 2]);
        }

        // The second round is answered by the negative caches.
        for _ in 0..2 {
            assert_eq!(database.by_name("project"), None);
            assert_eq!(database.by_id(9001), None);
        }
        database.create("project", [9000, 9001, 9002]);
        let project = database.by_name("project").expect("it was just created");
        for id in project.ids.repeat(2) {
            assert_eq!(database.by_id(id).as_ref(), Some(&project));
        }
        println!("{project:?} is cached at:");
        database
            .names
            .dump()
            .for_each(|entry| println!("  {entry}"));
        database.ids.dump().for_each(|entry| println!("  {entry}"));

        database.rename("project", "archive");
        assert_eq!(database.by_name("project"), None);
        assert_eq!(database.by_id(9002), database.by_name("archive"));

        database.delete("archive");
        assert_eq!(database.by_id(9000), None);

        database.restore(vec![Some(project.clone())]);
        assert_eq!(database.by_id(9000), Some(project));

        for (index, stats) in [
            ("names", database.names.stats()),
            ("ids", database.ids.stats()),
        ] {
            println!(
                "{index}: {} hits, {} negative hits, {} searches, {} stale locations",
                stats.hits, stats.negative_hits, stats.searches, stats.stale
            );
        }
        Ok(())
    }

    #[test]
    fn the_example_runs() {
        demonstrate().unwrap();
    }
}
