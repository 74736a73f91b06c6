//! Opening the backend that the command line names, and building the cache on it.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use xcached::backend::{Backend, Directory, Image, Io, Memory, Upstream};
use xcached::nbd::Export;
use xcached::{BlockCache, WritePolicy};

use super::args::{Policy, Serve};
use super::{Context, Result, log};

pub(super) fn open(args: &Serve) -> Result<Export> {
    let mut new_volume = None;
    let (inner, size): (Box<dyn Backend>, u64) = if let Some(path) = &args.file {
        let image = Image::open(path).context(format_args!("cannot open {}", path.display()))?;
        let size = image.size();
        (Box::new(image), size)
    } else if let Some(uri) = &args.upstream {
        let timeout = Duration::from_secs(args.upstream_timeout.into());
        let upstream = Upstream::connect_with_timeout(uri, timeout);
        let upstream = upstream.context(format_args!("cannot connect to {uri}"))?;
        let size = upstream.size();
        (Box::new(upstream), size)
    } else if let Some(path) = &args.dir {
        let what = format!("cannot open {}", path.display());
        let directory = Directory::open(path).context(&what)?;
        let recorded = recorded_size(path, args).context(&what)?;
        new_volume = recorded.is_none().then_some(path);
        let size = recorded.or(args.size).ok_or("a new --dir needs --size")?;
        (Box::new(directory), size)
    } else {
        (Box::new(Memory::new()), args.size.unwrap_or_default())
    };
    if size == 0 {
        return Err(
            "the disk is empty: give an image its size first, as `truncate -s 1G IMAGE` does"
                .into(),
        );
    }
    let cache = build(
        Logged {
            inner,
            last: Arc::default(),
        },
        args,
    )?;
    if let Some(path) = new_volume {
        let what = format!("cannot write {VOLUME_FILE} in {}", path.display());
        record_volume(path, size, args.object_size).context(what)?;
    }
    let name = args.export_name.clone().unwrap_or_default();
    Ok(Export {
        cache: Arc::new(cache),
        size,
        name,
    })
}

fn build(backend: impl Backend, args: &Serve) -> Result<BlockCache> {
    let mut builder = BlockCache::builder(backend, args.total_size.unwrap_or_default())
        .write_policy(match args.write_policy {
            Policy::Writethrough => WritePolicy::WriteThrough,
            Policy::Writeback => WritePolicy::WriteBack,
        })
        .object_size(args.object_size)
        .bucket_size(args.bucket_size)
        .dirty_threshold(args.dirty_threshold)
        .plugged_in(!args.plugged_out);
    if let Some(bytes) = args.max_request_size {
        builder = builder.max_request_size(bytes);
    }
    if let Some(objects) = args.max_objects {
        builder = builder.max_objects(objects);
    }
    if let Some(requests) = args.max_in_flight {
        builder = builder.max_in_flight(requests);
    }
    builder.build().map_err(|error| error.to_string())
}

/// Records how a directory's files make up a disk. Another object size would scramble it.
const VOLUME_FILE: &str = ".xcached-volume";
const VOLUME_VERSION: u64 = 1;

/// The size of the disk that is in a directory, if there is one and `args` agree with it.
fn recorded_size(directory: &Path, args: &Serve) -> Result<Option<u64>> {
    let text = match fs::read(directory.join(VOLUME_FILE)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        other => other.context(VOLUME_FILE)?,
    };
    let volume: serde_json::Value = serde_json::from_slice(&text).context(VOLUME_FILE)?;
    let field = |name| {
        volume[name]
            .as_u64()
            .ok_or(format!("{VOLUME_FILE} has no {name}"))
    };
    if field("version")? != VOLUME_VERSION {
        return Err(format!(
            "{VOLUME_FILE} is of a version that this server does not know"
        ));
    }
    let (size, object_size) = (field("size")?, field("object_size")?);
    if object_size != args.object_size || args.size.is_some_and(|given| given != size) {
        return Err(format!(
            "its disk was made with --size {size} --object-size {object_size}"
        ));
    }
    Ok(Some(size))
}

fn record_volume(directory: &Path, size: u64, object_size: u64) -> io::Result<()> {
    let volume =
        serde_json::json!({"version": VOLUME_VERSION, "size": size, "object_size": object_size});
    let temporary = directory.join(format!("{VOLUME_FILE}-new"));
    let mut file = File::create(&temporary)?;
    writeln!(file, "{volume}")?;
    file.sync_all()?;
    fs::rename(temporary, directory.join(VOLUME_FILE))?;
    File::open(directory)?.sync_all()
}

/// Tells the operator of the backend's failures, once a second at most. A client sees only a
/// number, and a failed background flush has no client.
struct Logged {
    inner: Box<dyn Backend>,
    last: Arc<Mutex<Option<Instant>>>,
}

impl Backend for Logged {
    fn submit(&self, io: Io) {
        let (last, kind) = (self.last.clone(), io.kind());
        self.inner.submit(io.map_result(move |result| {
            if let Err(error) = &result
                && let Ok(mut last) = last.try_lock()
                && last.is_none_or(|last| last.elapsed() >= Duration::from_secs(1))
            {
                *last = Some(Instant::now());
                log(format_args!("a backend request ({kind:?}) failed: {error}"));
            }
            result
        }));
    }

    fn limit(&self, name: &str, object_size: u64) -> io::Result<u64> {
        self.inner.limit(name, object_size)
    }
}
