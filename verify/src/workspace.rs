//! The checkout, which is only read, and the temporary copy, which is mutated.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

/// A package that has loom or shuttle tests.
#[derive(Debug)]
pub struct Package {
    pub name: String,
    /// Its folder, from the root.
    pub folder: String,
    /// Its test binaries whose names start with `loom` or `shuttle`.
    pub suites: Vec<String>,
}

/// The checkout that holds the current directory.
#[derive(Debug)]
pub struct Workspace {
    pub root: PathBuf,
    pub packages: Vec<Package>,
    /// Every file that git does not ignore, from the root.
    pub files: Vec<String>,
}

/// Runs a command to its end and returns its standard output.
pub fn output(command: &mut Command) -> Result<String> {
    let program = command.get_program().display().to_string();
    let done = command
        .output()
        .with_context(|| format!("cannot run {program}"))?;
    ensure!(
        done.status.success(),
        "{}",
        String::from_utf8_lossy(&done.stderr).trim_end()
    );
    String::from_utf8(done.stdout).with_context(|| format!("the output of {program}"))
}

/// Writes a file, creating its folder. A file that would not change keeps its time stamp.
pub fn write(path: &Path, content: &[u8]) -> Result<()> {
    if fs::read(path).is_ok_and(|old| old == content) {
        return Ok(());
    }
    path.parent()
        .map_or(Ok(()), fs::create_dir_all)
        .and_then(|()| fs::write(path, content))
        .with_context(|| format!("cannot write {}", path.display()))
}

impl Workspace {
    pub fn open() -> Result<Self> {
        let metadata =
            output(Command::new("cargo").args(["metadata", "--no-deps", "--format-version=1"]))?;
        let metadata: Value = serde_json::from_str(&metadata)?;
        let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
        let root = PathBuf::from(text(&metadata["workspace_root"]));

        let mut packages = Vec::new();
        for package in metadata["packages"].as_array().into_iter().flatten() {
            let targets = package["targets"].as_array().into_iter().flatten();
            let tests = targets
                .filter(|target| target["kind"][0] == "test")
                .map(|test| text(&test["name"]));
            let suites: Vec<_> = tests
                .filter(|name| name.starts_with("loom") || name.starts_with("shuttle"))
                .collect();
            let manifest = PathBuf::from(text(&package["manifest_path"]));
            let folder = manifest.strip_prefix(&root)?.with_file_name("");
            let folder = folder
                .to_string_lossy()
                .trim_end_matches(std::path::is_separator)
                .to_owned();
            if !suites.is_empty() {
                packages.push(Package {
                    name: text(&package["name"]),
                    folder,
                    suites,
                });
            }
        }

        let files = output(
            Command::new("git")
                .args(["ls-files", "-zco", "--exclude-standard"])
                .current_dir(&root),
        )?;
        let mut files: Vec<_> = files
            .split('\0')
            .filter(|file| root.join(file).is_file())
            .map(String::from)
            .collect();
        files.sort();
        files.dedup();
        Ok(Self {
            root,
            packages,
            files,
        })
    }

    pub fn read(&self, file: &str) -> Result<String> {
        fs::read_to_string(self.root.join(file)).with_context(|| format!("cannot read {file}"))
    }

    /// The package whose library `file` is a source of.
    pub fn owner(&self, file: &str) -> Option<&Package> {
        self.packages
            .iter()
            .find(|package| Path::new(file).starts_with(Path::new(&package.folder).join("src")))
    }

    /// The folder that holds the temporary copy and the logs.
    pub fn scratch(&self) -> PathBuf {
        self.root.join("target/mutate")
    }

    /// The temporary copy.
    pub fn copy(&self) -> PathBuf {
        self.scratch().join("copy")
    }

    /// Makes the copy equal to the checkout, but for the files in `changed`. Touches only what
    /// differs, so that cargo rebuilds only that.
    pub fn sync(&self, changed: &BTreeMap<String, String>) -> Result<()> {
        let copy = self.copy();
        let mut wanted = BTreeMap::new();
        for file in &self.files {
            wanted.insert(
                copy.join(file),
                fs::read(self.root.join(file)).with_context(|| format!("cannot read {file}"))?,
            );
        }
        wanted.extend(
            changed
                .iter()
                .map(|(file, text)| (copy.join(file), text.clone().into())),
        );
        wanted.insert(
            copy.join("Cargo.toml"),
            relabel(&self.read("Cargo.toml")?)?.into(),
        );
        remove_others(&copy, &wanted)?;
        wanted
            .iter()
            .try_for_each(|(path, content)| write(path, content))
    }
}

/// Gives the copy's packages a version of their own. They can then share the checkout's build folders,
/// and the dependencies compiled there, with no risk that cargo takes a mutant for the real code.
fn relabel(manifest: &str) -> Result<String> {
    let Some(line) = manifest
        .lines()
        .find(|line| line.starts_with("version = \""))
    else {
        bail!("Cargo.toml does not set the workspace's version");
    };
    let version = line.trim_end().trim_end_matches('"');
    Ok(manifest.replacen(&format!("\n{line}"), &format!("\n{version}+mutant\""), 1))
}

fn remove_others(folder: &Path, wanted: &BTreeMap<PathBuf, Vec<u8>>) -> Result<()> {
    for entry in fs::read_dir(folder).into_iter().flatten() {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            remove_others(&entry.path(), wanted)?;
        } else if !wanted.contains_key(&entry.path()) {
            fs::remove_file(entry.path())?;
        }
    }
    Ok(())
}
