//! The committed results: a tab-separated table for each source file, in `verify/results/`.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};

use crate::models::Model;
use crate::workspace::{Workspace, write};

const HEADER: &str = "mutant\toutcome\tmodel, or why none can catch it\n";

/// What became of a mutant.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// This model fails with the mutant and passes without it.
    Caught(Model),
    /// Models run its code, and pass.
    Survived,
    /// No model runs its code.
    Unreached,
    /// No model failed, and one ran out of time.
    TimedOut,
    /// The patch does not apply, or its result does not compile.
    Broken,
}

impl Outcome {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Caught(_) => "caught",
            Self::Survived => "survived",
            Self::Unreached => "unreached",
            Self::TimedOut => "timed-out",
            Self::Broken => "broken",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Row {
    pub outcome: Outcome,
    /// A person's account of why no model catches it.
    pub reason: String,
}

impl Row {
    pub fn is_caught(&self) -> bool {
        matches!(self.outcome, Outcome::Caught(_))
    }

    /// Whether nothing is left to do. An ordering may be explained; a logic fault must be caught.
    pub fn is_settled(&self, key: &str) -> bool {
        self.is_caught() || !(self.reason.is_empty() || is_fault(key))
    }
}

pub fn is_fault(key: &str) -> bool {
    key.starts_with("fault: ")
}

/// The rows of one source file, by key.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Table(pub BTreeMap<String, Row>);

impl Table {
    pub fn path(file: &str) -> PathBuf {
        PathBuf::from("verify/results")
            .join(file.replacen("/src/", "/", 1))
            .with_extension("tsv")
    }

    pub fn load(workspace: &Workspace, file: &str) -> Result<Self> {
        let path = workspace.root.join(Self::path(file));
        if !path.exists() {
            return Ok(Self::default());
        }
        Self::parse(&fs::read_to_string(&path)?).with_context(|| path.display().to_string())
    }

    pub fn save(&self, workspace: &Workspace, file: &str) -> Result<()> {
        write(
            &workspace.root.join(Self::path(file)),
            self.render().as_bytes(),
        )
    }

    /// Sets a mutant's outcome. Its reason stays for as long as it is not caught.
    pub fn record(&mut self, key: &str, outcome: Outcome) {
        let old = self
            .0
            .remove(key)
            .filter(|_| !matches!(outcome, Outcome::Caught(_)));
        self.0.insert(
            key.into(),
            Row {
                outcome,
                reason: old.map(|old| old.reason).unwrap_or_default(),
            },
        );
    }

    fn parse(text: &str) -> Result<Self> {
        let row = |line: &str| {
            let mut fields = line.splitn(3, '\t').map(str::trim);
            let (key, name, note) = (
                fields.next()?,
                fields.next()?,
                fields.next().unwrap_or_default(),
            );
            let uncaught = [
                Outcome::Survived,
                Outcome::Unreached,
                Outcome::TimedOut,
                Outcome::Broken,
            ];
            let row = match name {
                "caught" => Row {
                    outcome: Outcome::Caught(Model::parse(note)?),
                    reason: String::new(),
                },
                _ => Row {
                    outcome: uncaught
                        .into_iter()
                        .find(|outcome| outcome.name() == name)?,
                    reason: note.into(),
                },
            };
            Some((key.to_owned(), row))
        };
        let lines = text
            .lines()
            .zip(1..)
            .skip(1)
            .filter(|(line, _)| !line.trim().is_empty());
        let rows = lines.map(|(line, number)| {
            row(line).with_context(|| {
                format!(
                    "line {number}: expected a mutant, an outcome and a note, with tabs between"
                )
            })
        });
        rows.collect::<Result<_>>().map(Self)
    }

    fn render(&self) -> String {
        let line = |(key, row): (&String, &Row)| match &row.outcome {
            Outcome::Caught(model) => format!("{key}\tcaught\t{model}\n"),
            outcome => format!("{key}\t{}\t{}\n", outcome.name(), row.reason),
        };
        HEADER.to_owned() + &self.0.iter().map(line).collect::<String>()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reason_lasts_until_the_mutant_is_caught() {
        let mut table =
            Table::parse("header\na\tsurvived\tloom cannot see it\nb\tunreached\n").unwrap();
        table.record("a", Outcome::Unreached);
        assert!(table.0["a"].is_settled("a") && !table.0["b"].is_settled("b"));
        assert!(!table.0["a"].is_settled("fault: a"));
        assert_eq!(Table::parse(&table.render()).unwrap(), table);

        table.record("a", Outcome::Caught(Model::parse("p/loom/m::t").unwrap()));
        assert_eq!(Table::parse(&table.render()).unwrap(), table);
        table.record("a", Outcome::Survived);
        assert!(!table.0["a"].is_settled("a"));
    }

    #[test]
    fn a_malformed_row_is_named() {
        let error = Table::parse("header\na survived why\n").unwrap_err();
        assert!(error.to_string().starts_with("line 2"));
    }
}
