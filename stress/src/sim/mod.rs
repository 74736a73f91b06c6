//! `xstress sim`: replays a trace through the real caches.
//!
//! The trace is decoded a chunk at a time, and each chunk goes through every cache in turn. So a
//! trace is decoded once however many caches there are, decoding is never timed, and memory does
//! not depend on the trace's length. Two things cost more: a `survey` reads the trace once
//! beforehand, and `belady` keeps all of it.

mod advisers;
mod args;
mod belady;
mod caches;
mod policy;
mod replay;
mod report;
mod settings;
mod sizes;
mod source;
mod survey;

pub use args::Args;

use advisers::{Filter, Prefetch};
use belady::Future;
use caches::{Setup, Subject};
use policy::{Policy, Tuning};
use replay::{Crew, Outcome};
use source::{Access, Chunk, Source};
use survey::Survey;

use crate::args::distinct;
use crate::output::{Output, Progress, warn};
use crate::{Error, Result};

pub fn run(args: Args, out: &mut Output) -> Result<()> {
    args.without_effect().for_each(warn);
    let policies = &args.policies.0;
    let tuning = Tuning::parse(args.eviction_params.as_deref(), policies)?;
    let mut source = Source::open(&args)?;
    let setup = Setup {
        by_bytes: source.by_bytes,
        tuning,
        filter: Filter::parse(&args, source.by_bytes)?,
        prefetch: Prefetch::parse(&args, source.by_bytes)?,
    };
    let crew = |threads| Crew {
        threads,
        shared_keys: args.shared_keys,
    };
    let crews: Vec<_> = distinct(&args.num_thread)
        .into_iter()
        .copied()
        .map(crew)
        .collect();
    let chunk_len = crews
        .iter()
        .map(|crew| crew.chunk_len())
        .fold(1, usize::max);
    if policies.contains(&Policy::Belady) {
        if setup.filter.is_some() || setup.prefetch.is_some() {
            warn("-a and -p have no effect on Belady");
        }
        if crews.iter().any(|crew| crew.threads > 1) {
            warn("--num-thread has no effect on Belady, which replays the trace once");
        }
    }

    let (capacities, survey) = size_up(&args, &setup, &mut source, chunk_len)?;
    let mut trial = Trial::default();
    for &policy in policies {
        let crews = if policy == Policy::Belady {
            &[Crew::ALONE]
        } else {
            &crews[..]
        };
        for &capacity in &capacities {
            for &crew in crews {
                trial.add(policy, capacity, crew, &setup, survey.as_ref())?;
            }
        }
    }

    source.read("replaying the trace", chunk_len, &mut |chunk| {
        trial.replay(chunk)
    })?;
    trial.finish(&Progress::new(
        "working out Belady's bound",
        capacities.len() as u64,
    ));
    source.show_notes();
    out.emit("sim", report::table(&args, &setup, &trial))
}

/// The misses of `ids` on one thread under the named policy, in a cache of `capacity` objects.
pub(crate) fn misses(ids: &[u64], policy: &str, capacity: u64) -> Result<u64> {
    let accesses: Vec<_> = ids.iter().map(|&id| Access { id, size: 1 }).collect();
    let policy = policy.parse().map_err(Error::Usage)?;
    let mut trial = Trial::default();
    trial.add(policy, capacity, Crew::ALONE, &Setup::default(), None)?;
    trial.replay(Chunk {
        accesses: &accesses,
        counted: true,
    })?;
    trial.finish(&Progress::hidden());
    Ok(trial.pairs[0].outcome.tally.misses)
}

/// Works out the capacities, with a survey of the trace if they or the caches need one.
fn size_up(
    args: &Args,
    setup: &Setup,
    source: &mut Source<'_>,
    chunk_len: usize,
) -> Result<(Vec<u64>, Option<Survey>)> {
    let exact = args.sizes.exact();
    let preallocates = args
        .policies
        .0
        .iter()
        .any(|policy| matches!(policy, Policy::Exact(_)));
    if let Some(capacities) = &exact
        && !(preallocates
            && capacities
                .iter()
                .any(|&capacity| setup.needs_survey(capacity)))
    {
        return Ok((capacities.clone(), None));
    }
    let mut survey = Survey::new(exact.is_none());
    source.preview(chunk_len, &mut |chunk| {
        survey.add(chunk.accesses);
        Ok(())
    })?;
    survey.finish();
    let capacities = args
        .sizes
        .resolve(survey.working_set, setup.by_bytes)
        .map_err(Error::Usage)?;
    Ok((capacities, Some(survey)))
}

/// One policy at one size, and the threads on it.
struct Pair {
    policy: Policy,
    capacity: u64,
    crew: Crew,
    /// Belady has none.
    cache: Option<Box<dyn Subject>>,
    outcome: Outcome,
}

/// The caches of a run.
#[derive(Default)]
struct Trial {
    pairs: Vec<Pair>,
    /// The trace so far, if Belady is among the policies.
    future: Option<Future>,
}

impl Trial {
    fn add(
        &mut self,
        policy: Policy,
        capacity: u64,
        crew: Crew,
        setup: &Setup,
        survey: Option<&Survey>,
    ) -> Result<()> {
        let cache = match policy {
            Policy::Default => Some(setup.inline(capacity)),
            Policy::Exact(exact) => Some(setup.exact(exact, capacity, crew, survey)),
            Policy::Belady => {
                self.future.get_or_insert_default();
                None
            }
        };
        let refused =
            |cause| Error::Usage(format!("{policy} with a capacity of {capacity}: {cause}"));
        let cache = cache.transpose().map_err(refused)?;
        self.pairs.push(Pair {
            policy,
            capacity,
            crew,
            cache,
            outcome: Outcome::default(),
        });
        Ok(())
    }

    fn replay(&mut self, chunk: Chunk<'_>) -> Result<()> {
        if let Some(future) = &mut self.future {
            future.extend(chunk);
        }
        for pair in &mut self.pairs {
            let Some(cache) = &pair.cache else { continue };
            let outcome = pair.crew.replay(cache.as_ref(), chunk.accesses)?;
            if cache.is_cramped() {
                return Err(Error::other(format!(
                    "{} holds more objects than the first pass over the trace allowed for; the \
                     file has probably changed since",
                    pair.policy
                )));
            }
            if chunk.counted {
                pair.outcome.tally += outcome.tally;
                pair.outcome.run += outcome.run;
            }
        }
        Ok(())
    }

    /// Replays Belady, now that the future is known.
    fn finish(&mut self, progress: &Progress) {
        let Some(future) = self.future.take() else {
            return;
        };
        for pair in self
            .pairs
            .iter_mut()
            .filter(|pair| pair.policy == Policy::Belady)
        {
            pair.outcome = Outcome::timed(|| future.replay(pair.capacity));
            progress.advance(1);
        }
    }
}
