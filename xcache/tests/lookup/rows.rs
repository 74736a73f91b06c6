//! A store for the tests and the models.

use xcache::lookup::Store;
use xsync::Mutex;

/// Rows that each hold just a key. The lowest free row is reused first.
#[derive(Default)]
pub struct Rows(Mutex<Vec<Option<u64>>>);

impl Rows {
    pub fn create(&self, key: u64) {
        let mut rows = self.0.lock();
        match rows.iter().position(Option::is_none) {
            Some(free) => rows[free] = Some(key),
            None => rows.push(Some(key)),
        }
    }

    pub fn delete(&self, key: u64) {
        for row in self.0.lock().iter_mut() {
            row.take_if(|found| *found == key);
        }
    }

    pub fn replace(&self, keys: &[u64]) {
        *self.0.lock() = keys.iter().copied().map(Some).collect();
    }
}

impl Store<u64> for Rows {
    type Location = usize;
    type Record = u64;
    type Error = &'static str;

    fn search(&self, key: &u64) -> Result<Option<(usize, u64)>, Self::Error> {
        let found = self.0.lock().iter().position(|row| *row == Some(*key));
        Ok(found.map(|row| (row, *key)))
    }

    fn read(&self, row: &usize) -> Result<Option<u64>, Self::Error> {
        Ok(self.0.lock().get(*row).copied().flatten())
    }

    fn has_key(&self, record: &u64, key: &u64) -> bool {
        record == key
    }
}
