//! Chooses the mutants, runs them, and reports.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::faults::Fault;
use crate::hunt::Candidates;
use crate::models::{Runner, Suite};
use crate::orderings::{self, Mutant};
use crate::results::{Outcome, Table, is_fault};
use crate::workspace::{Package, Workspace};
use crate::{Args, Kind};

/// A source file that has mutants.
#[derive(Debug)]
struct Source<'a> {
    file: &'a str,
    package: &'a Package,
    text: String,
    /// The chosen ordering mutants: all of the file's, or none.
    orderings: Vec<Mutant>,
    /// The chosen faults that start in this file.
    faults: Vec<Fault>,
    table: Table,
}

impl Source<'_> {
    /// The key of each chosen mutant, and where to find it.
    fn mutants(&self) -> impl Iterator<Item = (String, String)> {
        let orderings = self
            .orderings
            .iter()
            .map(|mutant| (mutant.key.clone(), format!("{}:{}", self.file, mutant.line)));
        orderings.chain(
            self.faults
                .iter()
                .map(|fault| (fault.key(), fault.path.clone())),
        )
    }

    fn is_settled(&self, key: &str) -> bool {
        self.table.0.get(key).is_some_and(|row| row.is_settled(key))
    }
}

/// The mutants that the command line asks for.
#[derive(Debug)]
pub struct Plan<'a> {
    workspace: &'a Workspace,
    sources: Vec<Source<'a>>,
    also: Vec<Suite>,
    pending: bool,
}

impl<'a> Plan<'a> {
    pub fn new(workspace: &'a Workspace, args: &Args) -> Result<Self> {
        let under =
            |file: &str, path: &str| Path::new(file).starts_with(path.trim_start_matches("./"));
        for path in &args.paths {
            ensure!(
                workspace.files.iter().any(|file| under(file, path)),
                "{path}: no such file or folder below the workspace root"
            );
        }
        let chosen = |file: &str, kind| {
            args.only.is_none_or(|only| only == kind)
                && (args.paths.is_empty() || args.paths.iter().any(|path| under(file, path)))
        };

        let mut all_faults = Fault::all(workspace)?;
        let mut sources = Vec::new();
        for file in workspace
            .files
            .iter()
            .filter(|file| file.ends_with(".rs") && !file.ends_with("/tests.rs"))
        {
            let Some(package) = workspace.owner(file) else {
                continue;
            };
            let text = workspace.read(file)?;
            let mut orderings = orderings::find(file, &text)?;
            let mut faults: Vec<_> = all_faults
                .extract_if(.., |fault| fault.files[0] == *file)
                .collect();
            let mut table = Table::load(workspace, file)?;
            let recorded = table.0.len();
            table.0.retain(|key, _| {
                orderings.iter().any(|mutant| mutant.key == *key)
                    || faults.iter().any(|fault| fault.key() == *key)
            });
            let has_stale_rows = table.0.len() < recorded && chosen(file, Kind::Orderings);

            orderings.retain(|_| chosen(file, Kind::Orderings));
            faults.retain(|fault| {
                fault
                    .files
                    .iter()
                    .chain([&fault.path])
                    .any(|file| chosen(file, Kind::Faults))
            });
            if has_stale_rows || !orderings.is_empty() || !faults.is_empty() {
                sources.push(Source {
                    file,
                    package,
                    text,
                    orderings,
                    faults,
                    table,
                });
            }
        }
        for fault in all_faults {
            ensure!(
                !chosen(&fault.path, Kind::Faults),
                "{}: {} is not a source of a package with models",
                fault.path,
                fault.files[0]
            );
        }

        let mut also = Vec::new();
        for name in &args.also {
            let (package, binary) = name.split_once('/').unwrap_or((name, ""));
            let suites = find_package(workspace, package)
                .into_iter()
                .flat_map(Suite::all);
            let before = also.len();
            also.extend(suites.filter(|suite| binary.is_empty() || suite.name == binary));
            ensure!(
                also.len() > before,
                "--also {name}: no such package or test binary has models"
            );
        }
        Ok(Self {
            workspace,
            sources,
            also,
            pending: args.pending,
        })
    }

    /// Runs the mutants, saving each result as it comes.
    pub fn run(&mut self, limit: Duration) -> Result<()> {
        let workspace = self.workspace;
        fs::create_dir_all(workspace.scratch())?;
        let lock = File::create(workspace.scratch().join("lock"))?;
        lock.try_lock()
            .context("another mutation run is using this checkout")?;

        let faulted = self.run_faults(limit)?;

        workspace.sync(&self.switches()?)?;
        let mut runner = Runner::new(workspace, limit);
        for (source, key, outcome) in faulted {
            if let Outcome::Caught(model) = &outcome {
                runner.baseline(model)?;
            }
            self.sources[source].table.record(&key, outcome);
        }
        for source in &self.sources {
            source.table.save(workspace, source.file)?;
        }
        self.run_orderings(&mut runner)
    }

    /// Builds each fault in turn. Returns the index of its source, its key and its outcome.
    fn run_faults(&self, limit: Duration) -> Result<Vec<(usize, String, Outcome)>> {
        let mut outcomes = Vec::new();
        for (index, source) in self.sources.iter().enumerate() {
            for fault in &source.faults {
                let key = fault.key();
                if self.pending && source.is_settled(&key) {
                    continue;
                }
                self.workspace.sync(&BTreeMap::new())?;
                let package =
                    find_package(self.workspace, fault.package()).unwrap_or(source.package);
                let candidates = self.candidates(source, &key, package, &["loom", "shuttle"]);
                let mut runner = Runner::new(self.workspace, limit);
                let outcome = fault
                    .apply(self.workspace)
                    .and_then(|()| candidates.try_fault(&mut runner, fault));
                let outcome = outcome.unwrap_or_else(|error| {
                    eprintln!("{error:#}");
                    Outcome::Broken
                });
                println!("{:<9} {}", outcome.name(), fault.path);
                outcomes.push((index, key, outcome));
            }
        }
        Ok(outcomes)
    }

    fn run_orderings(&mut self, runner: &mut Runner) -> Result<()> {
        let mut catches = BTreeMap::new();
        for index in 0..self.sources.len() {
            for at in 0..self.sources[index].orderings.len() {
                let source = &self.sources[index];
                let Mutant { key, id, line, .. } = &source.orderings[at];
                if self.pending && source.is_settled(key) {
                    continue;
                }
                let candidates = self.candidates(source, key, source.package, &["loom"]);
                let outcome = candidates.try_ordering(runner, *id, &mut catches)?;
                println!("{:<9} {}:{line} {key}", outcome.name(), source.file);
                let source = &mut self.sources[index];
                source.table.record(&source.orderings[at].key, outcome);
                source.table.save(self.workspace, source.file)?;
            }
        }
        Ok(())
    }

    /// The files that differ in a copy which has every chosen ordering behind a switch.
    fn switches(&self) -> Result<BTreeMap<String, String>> {
        let switched = self
            .sources
            .iter()
            .filter(|source| !source.orderings.is_empty());
        let mut changed: BTreeMap<_, _> = switched
            .map(|source| {
                (
                    source.file.to_owned(),
                    orderings::instrument(&source.text, &source.orderings),
                )
            })
            .collect();
        if !changed.is_empty() {
            let front = "xsync/src/lib.rs";
            let text = changed
                .entry(front.into())
                .or_insert(self.workspace.read(front)?);
            *text +=
                "\n#[allow(unused_extern_crates)]\nextern crate self as xsync;\npub mod switch;\n";
            changed.insert(
                "xsync/src/switch.rs".into(),
                include_str!("switch.rs").into(),
            );
        }
        Ok(changed)
    }

    fn candidates(
        &self,
        source: &Source,
        key: &str,
        package: &Package,
        checkers: &[&str],
    ) -> Candidates {
        let own = checkers
            .iter()
            .flat_map(|checker| Suite::of(package, checker, source.file));
        let mut suites: Vec<_> = own.collect();
        for suite in &self.also {
            if checkers.contains(&suite.checker()) && !suites.contains(suite) {
                suites.push(suite.clone());
            }
        }
        let exists = |suite: &Suite| {
            self.workspace
                .packages
                .iter()
                .flat_map(Suite::all)
                .any(|other| other == *suite)
        };
        let last = match source.table.0.get(key).map(|row| &row.outcome) {
            Some(Outcome::Caught(model)) if exists(&model.suite) => Some(model.clone()),
            _ => None,
        };
        Candidates { last, suites }
    }

    /// Lists the mutants that are not settled, prints the totals, and returns how many it listed.
    pub fn report(&self) -> usize {
        let mut open = 0;
        let mut totals: BTreeMap<&str, Totals> = BTreeMap::new();
        let mut all = Totals::default();
        for source in &self.sources {
            for (key, place) in source.mutants() {
                let row = source.table.0.get(&key);
                let (caught, settled) = (
                    row.is_some_and(|row| row.is_caught()),
                    source.is_settled(&key),
                );
                totals
                    .entry(&source.package.folder)
                    .or_default()
                    .count(&key, caught, settled);
                all.count(&key, caught, settled);
                if !settled {
                    open += 1;
                    let outcome = row.map_or("not run", |row| row.outcome.name());
                    println!(
                        "open: {place} {key}: {outcome} ({})",
                        Table::path(source.file).display()
                    );
                }
            }
        }
        println!("\n| crate | ordering mutants | caught | explained | logic faults | caught |");
        println!("|---|---|---|---|---|---|");
        for (name, totals) in totals.into_iter().chain([("all", all)]) {
            let Totals {
                orderings,
                orderings_caught,
                explained,
                faults,
                faults_caught,
            } = totals;
            println!(
                "| {name} | {orderings} | {orderings_caught} | {explained} | {faults} | {faults_caught} |"
            );
        }
        open
    }
}

fn find_package<'a>(workspace: &'a Workspace, name: &str) -> Option<&'a Package> {
    workspace
        .packages
        .iter()
        .find(|package| package.name == name || package.folder == name)
}

#[derive(Debug, Default)]
struct Totals {
    orderings: usize,
    orderings_caught: usize,
    explained: usize,
    faults: usize,
    faults_caught: usize,
}

impl Totals {
    fn count(&mut self, key: &str, caught: bool, settled: bool) {
        if is_fault(key) {
            self.faults += 1;
            self.faults_caught += usize::from(caught);
        } else {
            self.orderings += 1;
            self.orderings_caught += usize::from(caught);
            self.explained += usize::from(settled && !caught);
        }
    }
}
