//! The requests to replay: a trace after `-s`, `-n`, `--ignore-obj-size` and `--warmup-sec`.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, IsTerminal, Read, Seek, Write};

use xxhash_rust::xxh3::xxh3_64;

use super::Args;
use super::sizes::Sizes;
use crate::output::{Progress, warn};
use crate::trace::Reader;
use crate::{Context, Error, Result};

const SPOOL_FAILED: &str = "cannot keep a copy of the piped trace in a temporary file";

/// A request, as far as a cache is concerned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Access {
    pub id: u64,
    pub size: u64,
}

/// Consecutive requests. Those of the warm-up come in chunks of their own.
#[derive(Clone, Copy)]
pub(super) struct Chunk<'a> {
    pub accesses: &'a [Access],
    pub counted: bool,
}

/// Takes the chunks of one pass over the trace.
pub(super) type Sink<'a> = dyn FnMut(Chunk<'_>) -> Result<()> + 'a;

/// A request, and whether it is past the warm-up.
type Item = Result<(Access, bool)>;

/// A trace that is ready to be read from its start.
pub(super) struct Source<'a> {
    args: &'a Args,
    /// Whether requests have sizes of their own. If not, every size is 1.
    pub by_bytes: bool,
    /// Seconds.
    warm_up: Option<i64>,
    /// The file under `reader`, if opening its path again gives the same bytes.
    regular: Option<File>,
    reader: Reader,
    /// The requests of a pipe, once `reader` has used it up.
    spool: Option<File>,
    /// How many of the reader's notes have been shown.
    notes_shown: usize,
}

impl<'a> Source<'a> {
    pub fn open(args: &'a Args) -> Result<Self> {
        let (reader, regular) = open(args)?;
        let mut warm_up = args.warmup_sec.filter(|&seconds| seconds >= 0);
        if !reader.has_times() && warm_up.take().is_some() {
            warn("--warmup-sec has no effect: the trace has no times");
        }
        let ignore_sizes = args.ignore_obj_size == Some(true);
        let mut source = Self {
            args,
            by_bytes: reader.has_sizes() && !ignore_sizes,
            warm_up,
            regular,
            reader,
            spool: None,
            notes_shown: 0,
        };
        source.show_notes();
        if !source.by_bytes && matches!(args.sizes, Sizes::List { in_bytes: true, .. }) {
            warn(match ignore_sizes {
                true => "the sizes count objects and not bytes, as --ignore-obj-size asks",
                false => {
                    "the sizes count objects and not bytes: the trace gives no sizes (see -t obj-size-col)"
                }
            });
        }
        Ok(source)
    }

    /// Hands the whole trace to `sink` in chunks of at most `len`, and leaves it to be read again.
    pub fn preview(&mut self, len: usize, sink: &mut Sink<'_>) -> Result<()> {
        const LABEL: &str = "surveying the trace";
        if self.regular.is_some() {
            self.read(LABEL, len, sink)?;
            (self.reader, self.regular) = open(self.args)?;
            return Ok(());
        }
        let mut spool = BufWriter::new(tempfile::tempfile().context(SPOOL_FAILED)?);
        self.read(LABEL, len, &mut |chunk| {
            for &Access { id, size } in chunk.accesses {
                // Sizes are far below 2^63.
                let flagged = size << 1 | u64::from(chunk.counted);
                let record = u128::from(id) << 64 | u128::from(flagged);
                spool
                    .write_all(&record.to_ne_bytes())
                    .context(SPOOL_FAILED)?;
            }
            sink(chunk)
        })?;
        let mut spool = spool.into_inner().context(SPOOL_FAILED)?;
        spool.rewind().context(SPOOL_FAILED)?;
        self.spool = Some(spool);
        Ok(())
    }

    /// Hands the whole trace to `sink` in chunks of at most `len`, for the last time.
    pub fn read(&mut self, label: &str, len: usize, sink: &mut Sink<'_>) -> Result<()> {
        // The end is known for a file that is read whole. Otherwise requests are counted.
        let whole = self.regular.as_ref().filter(|_| self.limit().is_none());
        let file = whole.or(self.spool.as_ref());
        let mut file = file.and_then(|file| file.try_clone().ok());
        let size = file
            .as_ref()
            .and_then(|file| Some(file.metadata().ok()?.len()));
        let progress = Progress::new(label, size);
        let sink = &mut |chunk: Chunk<'_>| {
            sink(chunk)?;
            match file.as_mut().and_then(|file| file.stream_position().ok()) {
                Some(offset) => progress.reach(offset),
                None => progress.advance(chunk.accesses.len() as u64),
            }
            Ok(())
        };
        let (all, counted) = match self.spool.take() {
            Some(spool) => in_chunks(spooled(spool), len, sink)?,
            None => in_chunks(self.selected(), len, sink)?,
        };
        drop(progress);
        let cause = match (all, counted) {
            (_, 1..) => return Ok(()),
            (0, _) if self.args.sample_ratio < 1.0 => "no request is left in the sample of -s",
            (0, _) => "the trace holds no requests",
            _ => "every request lies within --warmup-sec; shorten it, or check -t time-unit",
        };
        self.show_notes();
        Err(Error::other(format!("{}: {cause}", self.args.trace_name())))
    }

    /// Tells the user what the reader has noted since the last call.
    pub fn show_notes(&mut self) {
        for note in self.reader.notes().iter().skip(self.notes_shown) {
            warn(format_args!("{}: {note}", self.args.trace_name()));
            self.notes_shown += 1;
        }
    }

    /// The most requests that `-n` allows.
    fn limit(&self) -> Option<usize> {
        self.args.num_req?.try_into().ok().filter(|&n| n > 0)
    }

    fn selected(&mut self) -> impl Iterator<Item = Item> {
        let (args, by_bytes, warm_up) = (self.args, self.by_bytes, self.warm_up);
        let limit = self.limit();
        // The cast saturates, so a ratio of 1 keeps every id.
        let highest = (args.sample_ratio * 2_f64.powi(64)) as u64;
        let sampled = move |id: u64| highest == u64::MAX || xxh3_64(&id.to_le_bytes()) <= highest;
        let (mut start, mut counted) = (None, false);
        (self.reader.by_ref())
            .filter(move |request| request.as_ref().map_or(true, |request| sampled(request.id)))
            .take(limit.unwrap_or(usize::MAX))
            .map(move |request| {
                let request = request.map_err(Error::other)?;
                let elapsed = request
                    .time
                    .saturating_sub(*start.get_or_insert(request.time));
                counted |= warm_up.is_none_or(|seconds| elapsed > seconds);
                let size = if by_bytes { request.size } else { 1 };
                Ok((
                    Access {
                        id: request.id,
                        size,
                    },
                    counted,
                ))
            })
    }
}

/// Starts a reader. If its input is a regular file, also gives a handle that shares its offset.
fn open(args: &Args) -> Result<(Reader, Option<File>)> {
    let params = args.params()?;
    let name = args.trace_name();
    let (reader, regular) = if args.trace.as_os_str() == "-" {
        if io::stdin().is_terminal() {
            warn("reading the trace from the terminal");
        }
        (Reader::new(&name, io::stdin(), args.format, &params), None)
    } else {
        let context = || format!("cannot open {name}");
        let file = File::open(&args.trace).context(context())?;
        let kind = file.metadata().context(context())?.file_type();
        if kind.is_dir() {
            return Err(io::Error::from(io::ErrorKind::IsADirectory)).context(context());
        }
        // On some systems /dev/stdin and /dev/fd/N share the offset of the file behind them.
        let regular = kind.is_file() && !args.trace.starts_with("/dev");
        let regular = regular
            .then(|| file.try_clone())
            .transpose()
            .context(context())?;
        (Reader::new(&name, file, args.format, &params), regular)
    };
    Ok((reader.map_err(Error::other)?, regular))
}

fn spooled(spool: File) -> impl Iterator<Item = Item> {
    let mut spool = BufReader::new(spool);
    std::iter::from_fn(move || {
        let mut record = [0; 16];
        match spool.read_exact(&mut record) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => None,
            read => Some(read.context(SPOOL_FAILED).map(|()| {
                let record = u128::from_ne_bytes(record);
                let (id, flagged) = ((record >> 64) as u64, record as u64);
                (
                    Access {
                        id,
                        size: flagged >> 1,
                    },
                    flagged & 1 == 1,
                )
            })),
        }
    })
}

/// Returns the number of requests, and of those that count.
fn in_chunks(
    items: impl Iterator<Item = Item>,
    len: usize,
    sink: &mut Sink<'_>,
) -> Result<(u64, u64)> {
    let (mut accesses, mut counted) = (Vec::with_capacity(len), false);
    let mut totals = (0, 0);
    for item in items {
        let (access, counts) = item?;
        if accesses.len() == len || (counts != counted && !accesses.is_empty()) {
            sink(Chunk {
                accesses: &accesses,
                counted,
            })?;
            accesses.clear();
        }
        accesses.push(access);
        counted = counts;
        totals = (totals.0 + 1, totals.1 + u64::from(counts));
    }
    if counted {
        sink(Chunk {
            accesses: &accesses,
            counted,
        })?;
    }
    Ok(totals)
}
