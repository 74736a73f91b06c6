//! Opening the backend that the command line names, and building the cache on it.

use std::io;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use xcached::backend::{Backend, Directory, Image, Io, Memory, Upstream};
use xcached::nbd::Export;
use xcached::{BlockCache, WritePolicy};

use super::args::{Policy, Serve};
use super::volume::Volume;
use super::{Context, Result, log};

pub(super) fn open(args: &Serve) -> Result<Export> {
    let (mut object_size, mut new_volume) = (args.object_size, None);
    let (inner, size): (Box<dyn Backend>, u64) = if let Some(path) = &args.file {
        let what = format!("cannot open {} to read and write", path.display());
        let image = Image::open(path).context(what)?;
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
        let size = if let Some(volume) = Volume::find(path, args).context(&what)? {
            object_size = Some(volume.object_size);
            volume.size
        } else {
            new_volume = Some(path);
            args.size.ok_or("a new --dir needs --size")?
        };
        (Box::new(directory), size)
    } else {
        (Box::new(Memory::new()), args.size.unwrap_or_default())
    };
    if size == 0 {
        let hint = match args.file {
            Some(_) => ": give an image its size first, as `truncate -s 1G IMAGE` does",
            None => "",
        };
        return Err(format!("the disk is empty{hint}"));
    }
    let last = Arc::default();
    let cache = build(Logged { inner, last }, object_size, args)?;
    if let Some(path) = new_volume {
        let object_size = cache.object_size();
        Volume { size, object_size }.record(path)?;
    }
    let name = args.export_name.clone().unwrap_or_default();
    Ok(Export {
        cache: Arc::new(cache),
        size,
        name,
    })
}

fn build(backend: impl Backend, object_size: Option<u64>, args: &Serve) -> Result<BlockCache> {
    let mut builder = BlockCache::builder(backend, args.total_size.unwrap_or_default())
        .write_policy(match args.write_policy {
            Policy::Writethrough => WritePolicy::WriteThrough,
            Policy::Writeback => WritePolicy::WriteBack,
        })
        .bucket_size(args.bucket_size)
        .dirty_threshold(args.dirty_threshold)
        .plugged_in(!args.plugged_out);
    if let Some(bytes) = object_size {
        builder = builder.object_size(bytes);
    }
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
