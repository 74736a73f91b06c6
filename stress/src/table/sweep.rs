//! Measures every choice on every thread count, and names the winners.

use std::time::Duration;

use crate::maps::{Layout, Load, Plan, Strategy, Trial};
use crate::measure::{Summary, interleave};
use crate::output::{Chart, Column, Progress, Table};
use crate::{Result, row};

/// A strategy, with the shape of its pool if it has one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Choice {
    pub strategy: Strategy,
    pub layout: Layout,
}

impl Choice {
    fn spacing(self) -> Option<&'static str> {
        let spacing = ["padded", "packed"][usize::from(self.layout.packed)];
        self.strategy.has_pool().then_some(spacing)
    }

    fn label(self) -> String {
        match self.layout.stripes.zip(self.spacing()) {
            Some((stripes, spacing)) => format!("{} ({stripes} {spacing})", self.strategy.name()),
            None => self.strategy.name().into(),
        }
    }

    /// Whether this is the unlocked table, which sets the scale and cannot win.
    fn is_reference(self) -> bool {
        self.strategy == Strategy::Unlocked
    }
}

pub struct Sweep {
    pub choices: Vec<Choice>,
    pub threads: Vec<usize>,
    pub keys: usize,
    pub rounds: usize,
    /// The length of one measurement.
    pub slice: Duration,
}

/// The figures of one choice on one thread count.
struct Outcome {
    choice: Choice,
    mops: Summary,
    p99_ns: Option<u64>,
    locks: usize,
    /// Not a number if no lock was taken.
    contended: f64,
}

impl Sweep {
    fn choices_on(&self, threads: usize) -> impl Iterator<Item = Choice> {
        let runs = move |choice: &Choice| threads == 1 || !choice.is_reference();
        self.choices.iter().copied().filter(runs)
    }

    /// The choice of each row of a table.
    pub fn rows(&self) -> impl Iterator<Item = Choice> {
        (self.threads.iter()).flat_map(|&threads| self.choices_on(threads))
    }

    pub fn run(&self, load: Load) -> Result<Table> {
        let title = format!("Table strategies: {}", load.describe(self.keys));
        let steps = self.rows().count() * (self.rounds + 1);
        let progress = Progress::new(&load.name(), steps as u64);
        let plan = Plan::new(load, self.keys)?;
        let mut table = Table::new(title, columns());
        for &threads in &self.threads {
            let outcomes = self.measure(&plan, threads, &progress)?;
            let ranking = ranking(&outcomes);
            for outcome in &outcomes {
                let choice = outcome.choice;
                table.push(row![
                    choice.strategy.name(),
                    if choice.is_reference() {
                        0
                    } else {
                        outcome.locks
                    },
                    choice.spacing(),
                    threads,
                    load.name(),
                    load.skew(),
                    self.keys,
                    outcome.mops.median,
                    outcome.mops.spread(),
                    outcome.p99_ns,
                    outcome.contended,
                    ranking.first().is_some_and(|best| best.choice == choice),
                    choice.label(),
                ]);
            }
            if let [best, next, ..] = ranking[..] {
                table.note(verdict(threads, self.rounds, best, next));
            }
        }
        if self.threads.len() > 1 {
            table.chart(Chart::lines("Throughput by threads", "threads", &["mops"]).by("choice"));
        }
        let by_stripes = Chart::lines("Throughput by number of locks", "stripes", &["mops"]);
        table.chart(by_stripes.by("strategy").by("layout").per("threads"));
        table.chart(
            Chart::bars("p99 of a call", "choice", &["p99_ns"])
                .per("threads")
                .log_y(),
        );
        Ok(table)
    }

    fn measure(&self, plan: &Plan, threads: usize, progress: &Progress) -> Result<Vec<Outcome>> {
        let choices: Vec<_> = self.choices_on(threads).collect();
        let builder = |&Choice { strategy, layout }: &_| move |n| strategy.workers(layout, n);
        let builders: Vec<_> = choices.iter().map(builder).collect();
        let trial = |build| Trial::new(plan, build, threads);
        let mut trials: Vec<_> = builders.iter().map(|build| trial(build as _)).collect();
        let rounds = interleave(trials.len(), self.rounds, |index| {
            progress.advance(1);
            Ok(trials[index].measure(self.slice)?.run.mops())
        })?;

        let finish = |((choice, mut trial), mops): ((Choice, Trial<'_>), Vec<f64>)| {
            progress.advance(1);
            let latency = trial.measure_latency(self.slice)?.latency;
            drop(trial);
            let counted = |threads| choice.strategy.counted_workers(choice.layout, threads);
            let locking = Trial::new(plan, &counted, threads)
                .measure(self.slice)?
                .locking;
            Ok(Outcome {
                choice,
                mops: Summary::of(mops),
                p99_ns: latency.map(|latency| latency.nanos(99.0)),
                locks: locking.locks,
                contended: locking.contended as f64 / locking.acquisitions as f64,
            })
        };
        choices
            .into_iter()
            .zip(trials)
            .zip(rounds)
            .map(finish)
            .collect()
    }
}

fn columns() -> [Column; 13] {
    [
        Column::text("strategy"),
        Column::int("stripes"),
        Column::text("layout"),
        Column::int("threads"),
        Column::text("workload").hidden(),
        Column::float("skew", 2).hidden(),
        Column::int("keys").hidden(),
        Column::mops(),
        Column::percent("spread", 0),
        Column::int("p99_ns").heading("p99 ns"),
        Column::percent("contended", 2),
        Column::text("best").hidden(),
        Column::text("choice").hidden().for_people(),
    ]
}

/// The choices that can win, the fastest first.
fn ranking(outcomes: &[Outcome]) -> Vec<&Outcome> {
    let can_win = |outcome: &&Outcome| !outcome.choice.is_reference();
    let mut ranking: Vec<_> = outcomes.iter().filter(can_win).collect();
    ranking.sort_by(|a, b| b.mops.median.total_cmp(&a.mops.median));
    ranking
}

fn verdict(threads: usize, rounds: usize, best: &Outcome, next: &Outcome) -> String {
    let noise = if rounds < 3 {
        "too few rounds to tell that from noise"
    } else if best.mops.is_clearly_above(&next.mops) {
        "beyond the noise, as its slowest round beat the other's fastest"
    } else {
        "within the noise, as their rounds overlap"
    };
    format!(
        "{threads} thread{}: {} won, {:.0}% ahead of {}; {noise}.",
        if threads == 1 { "" } else { "s" },
        best.choice.label(),
        (best.mops.median / next.mops.median - 1.0) * 100.0,
        next.choice.label(),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    fn outcome(strategy: Strategy, rounds: [f64; 3]) -> Outcome {
        let layout = Layout::default();
        Outcome {
            choice: Choice { strategy, layout },
            mops: Summary::of(rounds),
            p99_ns: None,
            locks: 1,
            contended: 0.0,
        }
    }

    #[test]
    fn the_verdict_passes_over_the_reference_and_weighs_the_noise() {
        let outcomes = [
            outcome(Strategy::Global, [1.0, 2.0, 9.5]),
            outcome(Strategy::Unlocked, [50.0; 3]),
            outcome(Strategy::Bucket, [9.0, 10.0, 11.0]),
            outcome(Strategy::Adaptive, [12.0, 15.0, 16.0]),
        ];
        let [first, second, third] = ranking(&outcomes)[..] else {
            panic!("three can win");
        };
        let clear = "2 threads: adaptive won, 50% ahead of bucket; beyond the noise";
        assert!(verdict(2, 3, first, second).starts_with(clear));
        assert!(verdict(2, 3, second, third).contains("within the noise"));
        assert!(verdict(2, 1, first, second).contains("too few rounds"));
    }
}
