//! Looks for a model that catches a mutant, the likeliest first, and stops at the first that does.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use anyhow::Result;

use crate::faults::Fault;
use crate::models::{Model, Run, Runner, Suite};
use crate::results::Outcome;

/// The models that may catch a mutant.
#[derive(Debug)]
pub struct Candidates {
    /// The one that caught it last time.
    pub last: Option<Model>,
    /// Where to look after that, in order. Each is built only if it is needed.
    pub suites: Vec<Suite>,
}

impl Candidates {
    /// Tries the models that `rank` keeps, in the order that it gives them.
    fn search(
        &self,
        runner: &mut Runner,
        mutant: Option<u64>,
        mut rank: impl FnMut(&mut Runner, Vec<Model>) -> Result<Vec<Model>>,
    ) -> Result<Outcome> {
        let mut outcome = Outcome::Unreached;
        let last = self.last.iter().map(|last| (&last.suite, true));
        for (suite, only_last) in last.chain(self.suites.iter().map(|suite| (suite, false))) {
            let mut models = runner.models(suite)?;
            models.retain(|model| (self.last.as_ref() == Some(model)) == only_last);
            for model in rank(runner, models)? {
                match runner.run(&model, mutant)? {
                    Run::Failed => return Ok(Outcome::Caught(model)),
                    Run::TimedOut => outcome = Outcome::TimedOut,
                    Run::Passed if outcome == Outcome::Unreached => outcome = Outcome::Survived,
                    Run::Passed => {}
                }
            }
        }
        Ok(outcome)
    }

    /// Tries an ordering mutant on the models that reach it: the quick ones first, and those with
    /// many `catches` so far.
    pub fn try_ordering(
        &self,
        runner: &mut Runner,
        id: u64,
        catches: &mut BTreeMap<Model, u32>,
    ) -> Result<Outcome> {
        let outcome = self.search(runner, Some(id), |runner, models| {
            let mut ranked = Vec::new();
            for model in models {
                let baseline = runner.baseline(&model)?;
                if baseline.reached.contains(&id) {
                    ranked.push((
                        baseline.time / (1 + catches.get(&model).unwrap_or(&0)),
                        model,
                    ));
                }
            }
            ranked.sort();
            Ok(ranked.into_iter().map(|(_, model)| model).collect())
        })?;
        if let Outcome::Caught(model) = &outcome {
            *catches.entry(model.clone()).or_default() += 1;
        }
        Ok(outcome)
    }

    /// Tries the fault that is in the copy: first on the models whose names share most words with it.
    /// The caller has yet to show that the model which fails passes without the fault.
    pub fn try_fault(&self, runner: &mut Runner, fault: &Fault) -> Result<Outcome> {
        let about = format!("{} {}", fault.key(), fault.description).to_lowercase();
        self.search(runner, None, |_, mut models| {
            models.sort_by_key(|model| {
                let words = model.test.split(['_', ':']).filter(|word| word.len() > 3);
                Reverse(words.filter(|word| about.contains(word)).count())
            });
            Ok(models)
        })
    }
}
