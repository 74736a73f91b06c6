//! The file that says how a directory's objects make up a disk. Another object size would scramble it.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use super::args::Serve;
use super::{Context, Result};

const FILE: &str = ".xcached-volume";
const VERSION: u64 = 1;

pub(super) struct Volume {
    pub(super) size: u64,
    pub(super) object_size: u64,
}

impl Volume {
    /// The disk that is in `directory`, which `args` must agree with, or `None` if one can be made.
    pub(super) fn find(directory: &Path, args: &Serve) -> Result<Option<Self>> {
        let text = match fs::read(directory.join(FILE)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return check_unused(directory).map(|()| None);
            }
            other => other.context(FILE)?,
        };
        let volume: serde_json::Value = serde_json::from_slice(&text).context(FILE)?;
        let field = |name| volume[name].as_u64().ok_or(format!("{FILE} has no {name}"));
        if field("version")? != VERSION {
            return Err(format!(
                "{FILE} is of a version that this server does not know"
            ));
        }
        let (size, object_size) = (field("size")?, field("object_size")?);
        let differs = |given: Option<u64>, recorded| given.is_some_and(|given| given != recorded);
        if differs(args.size, size) || differs(args.object_size, object_size) {
            return Err(format!(
                "its disk was made with --size {size} --object-size {object_size}"
            ));
        }
        Ok(Some(Self { size, object_size }))
    }

    pub(super) fn record(&self, directory: &Path) -> Result<()> {
        let Self { size, object_size } = self;
        let line = format!(r#"{{"version":{VERSION},"size":{size},"object_size":{object_size}}}"#);
        let write = || {
            let temporary = directory.join(format!("{FILE}-new"));
            let mut file = File::create(&temporary)?;
            writeln!(file, "{line}")?;
            file.sync_all()?;
            fs::rename(temporary, directory.join(FILE))?;
            File::open(directory)?.sync_all()
        };
        write().context(format_args!(
            "cannot write {FILE} in {}",
            directory.display()
        ))
    }
}

/// Refuses a directory with numbered files. They are somebody else's, or a disk's whose object size
/// is no longer known, and a new disk would write over them.
fn check_unused(directory: &Path) -> Result<()> {
    for entry in fs::read_dir(directory).context("cannot list it")? {
        let name = entry.context("cannot list it")?.file_name();
        if name.as_encoded_bytes().iter().all(u8::is_ascii_digit) {
            return Err(format!(
                "it has no {FILE}, and a new disk would write over its file {}",
                name.display()
            ));
        }
    }
    Ok(())
}
