//! A flat range of bytes as numbered objects.

use std::io;
use std::ops::Range;

use super::workers::Store;
use super::{Io, IoKind, invalid};

/// The most bytes that a copy or a run of zeros holds in memory.
const CHUNK: usize = 256 << 10;

/// A store of fixed size. Object `n` is its bytes from `n` times the object size on.
pub(super) trait Device: Send + Sync + 'static {
    fn size(&self) -> u64;
    fn read_at(&self, offset: u64, out: &mut [u8]) -> io::Result<()>;
    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()>;
    /// Zeroes a range, giving up its space if `release` and if it can.
    fn zero(&self, bytes: Range<u64>, release: bool) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;

    /// The bytes of an object. Each has one spelling, or the cache could hold two copies of it.
    fn extent(&self, name: &str, object_size: u64) -> io::Result<Range<u64>> {
        let plain = name == "0" || name.starts_with(|c| matches!(c, '1'..='9'));
        let start = name
            .parse::<u64>()
            .ok()
            .and_then(|n| n.checked_mul(object_size));
        match start.filter(|start| plain && *start < self.size()) {
            Some(start) => Ok(start..self.size().min(start.saturating_add(object_size))),
            None => {
                let objects = self.size().div_ceil(object_size.max(1));
                Err(invalid(format!(
                    "{name:?} is not a plain decimal number below {objects}"
                )))
            }
        }
    }

    fn limit(&self, name: &str, object_size: u64) -> io::Result<u64> {
        self.extent(name, object_size)
            .map(|extent| extent.end - extent.start)
    }

    /// The bytes of a request's range.
    fn locate(&self, io: &Io) -> io::Result<Range<u64>> {
        let extent = self.extent(io.name(), io.object_size())?;
        let end = io.end_within(extent.end - extent.start)?;
        Ok(extent.start + io.offset()..extent.start + end)
    }
}

/// Cuts a range into pieces that are fit to hold in memory: the start and length of each.
fn chunks(bytes: Range<u64>) -> impl Iterator<Item = (u64, usize)> {
    let end = bytes.end;
    bytes
        .step_by(CHUNK)
        .map(move |at| (at, (end - at).min(CHUNK as u64) as usize))
}

/// Zeroes a range by ordinary writes.
pub(super) fn write_zeros(
    bytes: Range<u64>,
    write_at: impl Fn(u64, &[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let zeros = vec![0; CHUNK];
    chunks(bytes).try_for_each(|(at, len)| write_at(at, &zeros[..len]))
}

fn copy(device: &impl Device, from: Range<u64>, to: Range<u64>) -> io::Result<()> {
    let len = from.end - from.start;
    if len > to.end - to.start {
        return Err(invalid("the destination is shorter than the source"));
    }
    let mut buffer = vec![0; CHUNK];
    for (at, len) in chunks(0..len) {
        device.read_at(from.start + at, &mut buffer[..len])?;
        device.write_at(to.start + at, &buffer[..len])?;
    }
    if to.start + len < to.end {
        device.zero(to.start + len..to.end, true)?;
    }
    Ok(())
}

impl<D: Device> Store for D {
    fn run(&self, io: &mut Io) -> io::Result<u64> {
        let extent = |name| self.extent(name, io.object_size());
        match io.kind() {
            IoKind::Read => self.read_at(self.locate(io)?.start, io.data_mut())?,
            IoKind::Write => self.write_at(self.locate(io)?.start, io.data())?,
            IoKind::WriteZeros => self.zero(self.locate(io)?, false)?,
            IoKind::Trim => self.zero(self.locate(io)?, true)?,
            IoKind::Sync => self.sync()?,
            IoKind::Delete => self.zero(extent(io.name())?, true)?,
            IoKind::Copy => copy(self, extent(io.source())?, extent(io.name())?)?,
            IoKind::Size => return self.limit(io.name(), io.object_size()),
        }
        Ok(io.len())
    }
}
