//! Builds and runs the models of the temporary copy, one process a model.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};
use std::{fmt, thread};

use anyhow::{Context, Result, bail};
use serde_json::Value;

use crate::workspace::{Package, Workspace, output};

/// A test binary, written `PACKAGE/BINARY`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Suite {
    pub package: String,
    pub name: String,
}

impl Suite {
    /// `loom` or `shuttle`.
    pub fn checker(&self) -> &'static str {
        if self.name.starts_with("loom") {
            "loom"
        } else {
            "shuttle"
        }
    }

    /// Every suite of `package`.
    pub fn all(package: &Package) -> impl Iterator<Item = Self> {
        package.suites.iter().map(|name| Self {
            package: package.name.clone(),
            name: name.clone(),
        })
    }

    /// The suites of `package` for `checker` that belong to `file`: `loom_x` if a folder or file on
    /// its path below `src` is called `x`, then plain `loom`. If no name fits, all of them.
    pub fn of(package: &Package, checker: &str, file: &str) -> Vec<Self> {
        let mut suites: Vec<_> = Self::all(package)
            .filter(|suite| suite.checker() == checker)
            .collect();
        let fits = |suite: &Self| {
            let mut parts = file.split(['/', '.']).skip(2);
            parts.any(|part| suite.name.split('_').any(|word| word == part))
        };
        if suites.iter().any(fits) {
            suites.retain(|suite| fits(suite) || suite.name == checker);
            suites.sort_by_key(|suite| !fits(suite));
        }
        suites
    }
}

/// One test, written `PACKAGE/BINARY/TEST`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Model {
    pub suite: Suite,
    pub test: String,
}

impl Model {
    pub fn parse(text: &str) -> Option<Self> {
        let [package, name, test] = text
            .split('/')
            .map(String::from)
            .collect::<Vec<_>>()
            .try_into()
            .ok()?;
        Some(Self {
            suite: Suite { package, name },
            test,
        })
    }
}

impl fmt::Display for Model {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{}/{}/{}",
            self.suite.package, self.suite.name, self.test
        )
    }
}

/// How a run of a model ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Run {
    Passed,
    Failed,
    TimedOut,
}

/// What a model does on the unmutated code.
#[derive(Debug)]
pub struct Baseline {
    pub time: Duration,
    /// The ordering mutants whose code it runs. It cannot catch the others.
    pub reached: BTreeSet<u64>,
}

/// The models of the copy as it is now. Make a new one when the copy changes.
#[derive(Debug)]
pub struct Runner<'a> {
    workspace: &'a Workspace,
    limit: Duration,
    built: BTreeMap<Suite, (PathBuf, Vec<Model>)>,
    baselines: BTreeMap<Model, Baseline>,
}

impl<'a> Runner<'a> {
    pub fn new(workspace: &'a Workspace, limit: Duration) -> Self {
        Self {
            workspace,
            limit,
            built: BTreeMap::new(),
            baselines: BTreeMap::new(),
        }
    }

    /// Builds `suite`, if that has not been done, and lists its models.
    pub fn models(&mut self, suite: &Suite) -> Result<Vec<Model>> {
        if !self.built.contains_key(suite) {
            let binary = self
                .build(suite)
                .with_context(|| format!("{}/{} does not build", suite.package, suite.name))?;
            let list = output(Command::new(&binary).args(["--list", "--format=terse"]))?;
            let tests = list.lines().filter_map(|line| line.strip_suffix(": test"));
            let models = tests
                .map(|test| Model {
                    suite: suite.clone(),
                    test: test.into(),
                })
                .collect();
            self.built.insert(suite.clone(), (binary, models));
        }
        Ok(self.built[suite].1.clone())
    }

    /// Builds as `cargo test-loom` and `cargo test-shuttle` do, and into their folders.
    fn build(&self, suite: &Suite) -> Result<PathBuf> {
        let checker = suite.checker();
        let mut cargo = Command::new("cargo");
        cargo
            .current_dir(self.workspace.copy())
            .env_remove("RUSTFLAGS")
            .env_remove("CARGO_ENCODED_RUSTFLAGS");
        cargo.args([
            "test",
            "--quiet",
            "--no-run",
            "--profile=model",
            "--message-format=json-render-diagnostics",
        ]);
        cargo.args(["-p", &suite.package, "--test", &suite.name]);
        cargo.args([
            "--config",
            &format!("build.rustflags=['--cfg','{checker}']"),
        ]);
        cargo
            .arg("--target-dir")
            .arg(self.workspace.root.join("target").join(checker));
        let messages = output(&mut cargo)?;
        let mut messages = messages
            .lines()
            .filter_map(|line| serde_json::from_str::<Value>(line).ok());
        let test = messages.find(|message| message["target"]["kind"][0] == "test");
        test.and_then(|test| test["executable"].as_str().map(PathBuf::from))
            .context("cargo named no binary")
    }

    /// Runs `model` unmutated, if that has not been done. It is an error if the model does not pass.
    pub fn baseline(&mut self, model: &Model) -> Result<&Baseline> {
        if !self.baselines.contains_key(model) {
            self.models(&model.suite)?;
            let list = self.workspace.scratch().join("reached");
            fs::write(&list, "")?;
            let start = Instant::now();
            match self.execute(model, None, Some(&list))? {
                Run::Passed => {}
                Run::Failed => bail!("{model} fails unmutated; see {}", self.log().display()),
                Run::TimedOut => bail!("{model} runs out of time unmutated; raise --limit"),
            }
            let reached = fs::read_to_string(&list)?
                .lines()
                .map(str::parse)
                .collect::<Result<_, _>>()?;
            self.baselines.insert(
                model.clone(),
                Baseline {
                    time: start.elapsed(),
                    reached,
                },
            );
        }
        Ok(&self.baselines[model])
    }

    /// Runs a model that `models` has listed, with the ordering mutant `mutant` in force.
    pub fn run(&self, model: &Model, mutant: Option<u64>) -> Result<Run> {
        self.execute(model, mutant, None)
    }

    fn log(&self) -> PathBuf {
        self.workspace.scratch().join("model.log")
    }

    fn execute(&self, model: &Model, mutant: Option<u64>, reached: Option<&Path>) -> Result<Run> {
        let log = File::create(self.log())?;
        let mut command = Command::new(&self.built[&model.suite].0);
        command
            .args(["--exact", &model.test, "--nocapture"])
            .current_dir(self.workspace.scratch());
        command.env("RUST_BACKTRACE", "0").env(
            "MUTANT",
            mutant.map(|id| id.to_string()).unwrap_or_default(),
        );
        command.envs(reached.map(|list| ("MUTANTS_REACHED", list)));
        let mut child = command.stderr(log.try_clone()?).stdout(log).spawn()?;
        let start = Instant::now();
        while start.elapsed() < self.limit {
            if let Some(status) = child.try_wait()? {
                return Ok(if status.success() {
                    Run::Passed
                } else {
                    Run::Failed
                });
            }
            thread::sleep(Duration::from_millis(5));
        }
        child.kill()?;
        child.wait()?;
        Ok(Run::TimedOut)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_gets_the_suites_that_are_named_after_it() {
        let suites = ["loom", "loom_cache", "loom_refcache", "shuttle_cache"]
            .map(String::from)
            .into();
        let package = Package {
            name: "p".into(),
            folder: "p".into(),
            suites,
        };
        let names = |file| {
            Suite::of(&package, "loom", file)
                .into_iter()
                .map(|suite| suite.name)
                .collect::<Vec<_>>()
        };
        assert_eq!(names("p/src/cache/set.rs"), ["loom_cache", "loom"]);
        assert_eq!(
            names("p/src/policy.rs"),
            ["loom", "loom_cache", "loom_refcache"]
        );
    }
}
