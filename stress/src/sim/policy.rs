//! The policies that can be replayed, their names, and their settings.

use std::fmt;
use std::str::FromStr;

use xcache::refcache::policy::{self, Mq, S3Fifo, TwoQ};

use super::settings::{Settings, plain};
use crate::output::warn;
use crate::{Error, Result};

/// What a trace is replayed through.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Policy {
    /// `xcache::Cache`.
    Default,
    /// `xcache::RefCache` under an exact policy.
    Exact(Exact),
    /// The offline bound.
    Belady,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Exact {
    Fifo,
    Lru,
    Clock,
    Sieve,
    Lfu,
    S3Fifo,
    Arc,
    TwoQ,
    Mq,
}

/// The names are cachesim's.
const POLICIES: [(Policy, &str); 11] = [
    (Policy::Default, "default"),
    (Policy::Exact(Exact::Fifo), "FIFO"),
    (Policy::Exact(Exact::Lru), "LRU"),
    (Policy::Exact(Exact::Clock), "Clock"),
    (Policy::Exact(Exact::Sieve), "Sieve"),
    (Policy::Exact(Exact::Lfu), "LFU"),
    (Policy::Exact(Exact::S3Fifo), "S3FIFO"),
    (Policy::Exact(Exact::Arc), "ARC"),
    (Policy::Exact(Exact::TwoQ), "TwoQ"),
    (Policy::Exact(Exact::Mq), "MQ"),
    (Policy::Belady, "Belady"),
];

impl FromStr for Policy {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let wanted = plain(name);
        let wanted = match wanted.as_str() {
            "2q" => "twoq",
            "secondchance" | "fiforeinsertion" => "clock",
            other => other,
        };
        let found = POLICIES.iter().find(|(_, name)| plain(name) == wanted);
        found.map(|&(policy, _)| policy).ok_or_else(|| {
            let known = POLICIES.map(|(_, name)| name).join(", ");
            format!("there is no policy {name:?} here; the policies are {known}")
        })
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let found = POLICIES.iter().find(|(policy, _)| policy == self);
        f.write_str(found.map_or("", |(_, name)| name))
    }
}

/// The POLICY argument.
#[derive(Clone, Debug)]
pub(super) struct Policies(pub Vec<Policy>);

impl FromStr for Policies {
    type Err = String;

    fn from_str(list: &str) -> Result<Self, String> {
        if plain(list) == "all" {
            return Ok(Self(POLICIES.map(|(policy, _)| policy).to_vec()));
        }
        list.split(',')
            .map(str::parse)
            .collect::<Result<_, _>>()
            .map(Self)
    }
}

/// The settings of `-e`. What is absent keeps the policy's default, which is also cachesim's.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Tuning {
    small_ratio: Option<f64>,
    ghost_ratio: Option<f64>,
    promote_after: Option<u32>,
    in_ratio: Option<f64>,
    out_ratio: Option<f64>,
    queues: Option<usize>,
    lifetime: Option<u64>,
    mq_ghost_ratio: Option<f64>,
}

impl Tuning {
    /// Parses `list`, and warns of keys that belong to none of `policies`.
    pub fn parse(list: Option<&str>, policies: &[Policy]) -> Result<Self> {
        let mut settings = Settings::parse("-e", list)?;
        let mut keys = Keys {
            settings: &mut settings,
            policies,
        };
        let tuning = Self {
            small_ratio: keys.of(Exact::S3Fifo, "small-size-ratio")?,
            ghost_ratio: keys.of(Exact::S3Fifo, "ghost-size-ratio")?,
            promote_after: keys.of(Exact::S3Fifo, "move-to-main-threshold")?,
            in_ratio: keys.of(Exact::TwoQ, "Ain-size-ratio")?,
            out_ratio: keys.of(Exact::TwoQ, "Aout-size-ratio")?,
            queues: keys.of(Exact::Mq, "n-queue")?,
            lifetime: keys.of(Exact::Mq, "lifetime")?,
            mq_ghost_ratio: keys.of(Exact::Mq, "Qout-size-ratio")?,
        };
        if keys
            .of(Exact::Clock, "n-bit-counter")?
            .is_some_and(|bits: u32| bits != 1)
        {
            return Err(Error::Usage(
                "-e n-bit-counter: Clock has one bit an entry here".into(),
            ));
        }
        settings.finish().map(|()| tuning)
    }

    pub fn build(&self, exact: Exact) -> Box<dyn policy::Policy> {
        fn set<P, T>(policy: P, value: Option<T>, setter: fn(P, T) -> P) -> P {
            value.into_iter().fold(policy, setter)
        }
        match exact {
            Exact::Fifo => Box::new(policy::Fifo::new()),
            Exact::Lru => Box::new(policy::Lru::new()),
            Exact::Clock => Box::new(policy::Clock::new()),
            Exact::Sieve => Box::new(policy::Sieve::new()),
            Exact::Lfu => Box::new(policy::Lfu::new()),
            Exact::Arc => Box::new(policy::AdaptiveReplacement::new()),
            Exact::S3Fifo => {
                let policy = set(S3Fifo::new(), self.small_ratio, S3Fifo::small_ratio);
                let policy = set(policy, self.ghost_ratio, S3Fifo::ghost_ratio);
                Box::new(set(policy, self.promote_after, S3Fifo::promote_after))
            }
            Exact::TwoQ => {
                let policy = set(TwoQ::new(), self.in_ratio, TwoQ::in_ratio);
                Box::new(set(policy, self.out_ratio, TwoQ::out_ratio))
            }
            Exact::Mq => {
                let policy = set(Mq::new(), self.queues, Mq::queues);
                let policy = set(policy, self.lifetime, Mq::lifetime);
                Box::new(set(policy, self.mq_ghost_ratio, Mq::ghost_ratio))
            }
        }
    }
}

/// The keys of `-e`, each of which belongs to one policy.
struct Keys<'a, 'b> {
    settings: &'a mut Settings<'b>,
    policies: &'a [Policy],
}

impl Keys<'_, '_> {
    fn of<T: FromStr>(&mut self, owner: Exact, key: &'static str) -> Result<Option<T>> {
        let (value, owner) = (self.settings.take(key)?, Policy::Exact(owner));
        if value.is_some() && !self.policies.contains(&owner) {
            warn(format_args!(
                "-e {key} has no effect: it is a setting of {owner}"
            ));
        }
        Ok(value)
    }
}
