//! The disk under test, and what each of its pages should hold.
//!
//! A page is a fixed filling between two stamps, which name the page and the run that last wrote it.
//! Timed reads check the stamps. After each run that writes, every byte of the store is checked.

use std::sync::Arc;
use std::time::Duration;

use xcached::backend::{Backend, Faults, Faulty, Io, IoKind, Memory};

use crate::{Error, Result};

pub(super) const PAGE: usize = 4096;
pub(super) const OBJECT: usize = 4 << 20;
pub(super) const FILLING: u8 = 0xA5;
const STAMP: usize = 8;

fn stamp_of(page: usize, run: u32) -> [u8; STAMP] {
    ((page as u64) << 32 | u64::from(run)).to_le_bytes()
}

/// Stamps pages that hold the filling, as those at `offset` written by `run`.
#[inline]
pub(super) fn stamp(buffer: &mut [u8], offset: usize, run: u32) {
    for (page, bytes) in (offset / PAGE..).zip(buffer.as_chunks_mut::<PAGE>().0) {
        bytes[..STAMP].copy_from_slice(&stamp_of(page, run));
        bytes[PAGE - STAMP..].copy_from_slice(&stamp_of(page, run));
    }
}

pub(super) struct Disk {
    pub(super) store: Arc<Faulty<Memory>>,
    pub(super) names: Vec<Arc<str>>,
    /// The run that last wrote each page.
    pub(super) written_by: Vec<u32>,
    /// The number of the latest run.
    pub(super) run: u32,
}

impl Disk {
    pub(super) fn new(objects: usize, latency: Duration) -> Self {
        let names: Vec<Arc<str>> = (0..objects).map(|n| n.to_string().into()).collect();
        let memory = Memory::new();
        for (number, name) in names.iter().enumerate() {
            let mut bytes = vec![FILLING; OBJECT];
            stamp(&mut bytes, number * OBJECT, 0);
            memory.submit(Io::new(IoKind::Write, name.clone(), OBJECT as u64).with_buffer(bytes));
        }
        Self {
            store: Arc::new(Faulty::new(memory, Faults::new().delay(latency))),
            names,
            written_by: vec![0; objects * OBJECT / PAGE],
            run: 0,
        }
    }

    pub(super) fn size(&self) -> usize {
        self.names.len() * OBJECT
    }

    /// Checks the stamps of pages that were read at `offset`.
    #[inline]
    pub(super) fn check(&self, buffer: &[u8], offset: usize) -> Result<()> {
        for (page, bytes) in (offset / PAGE..).zip(buffer.as_chunks::<PAGE>().0) {
            let expected = stamp_of(page, self.written_by[page]);
            if bytes[..STAMP] != expected || bytes[PAGE - STAMP..] != expected {
                return Err(Error::Failed(format!(
                    "page {page} does not hold what was last written"
                )));
            }
        }
        Ok(())
    }

    /// Checks every byte of the store.
    pub(super) fn check_store(&self) -> Result<()> {
        for (number, name) in self.names.iter().enumerate() {
            let bytes = self.store.inner().contents(name).unwrap_or_default();
            let filled = |page: &[u8]| page[STAMP..PAGE - STAMP] == [FILLING; PAGE - 2 * STAMP];
            if bytes.len() != OBJECT || !bytes.chunks(PAGE).all(filled) {
                return Err(Error::Failed(format!("object {name} is damaged")));
            }
            self.check(&bytes, number * OBJECT)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lost_write_and_a_changed_byte_are_noticed() {
        let mut disk = Disk::new(1, Duration::ZERO);
        disk.check_store().unwrap();
        disk.written_by[5] = 1;
        assert!(disk.check_store().is_err());
        disk.written_by[5] = 0;
        let io = Io::new(IoKind::Write, "0", OBJECT as u64).with_offset(100);
        disk.store.submit(io.with_buffer(vec![0]));
        assert!(disk.check_store().is_err());
    }
}
