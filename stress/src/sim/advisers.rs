//! The admission filter of `-a` and the prefetcher of `-p`. Each cache gets its own.

use xcache::refcache::BuildError;
use xcache::refcache::admission::{Admission, MaxWeight, Probability, SecondHit};
use xcache::refcache::prefetch::Sequential;

use super::Args;
use super::caches::Key;
use super::settings::{Settings, plain};
use crate::output::warn;
use crate::{Error, Result};

#[derive(Clone, Copy, Debug)]
pub(super) enum Filter {
    SecondHit {
        window: usize,
    },
    Probability(f64),
    /// Admits objects that are smaller than this.
    Below(u64),
}

impl Filter {
    pub fn parse(args: &Args, by_bytes: bool) -> Result<Option<Self>> {
        let Some(name) = &args.admission else {
            return Ok(None);
        };
        let mut settings = Settings::parse("--admission-params", args.admission_params.as_deref())?;
        let filter = match plain(name).as_str() {
            "bloomfilter" | "bloom" | "secondhit" => Self::SecondHit {
                window: settings.take("window")?.unwrap_or(1 << 20),
            },
            "prob" | "probability" => Self::Probability(settings.take("prob")?.unwrap_or(0.5)),
            "size" => {
                let limit = settings.take_size("size")?;
                if limit.is_none() {
                    warn("-a size has no effect without --admission-params size=BYTES");
                } else if !by_bytes && limit > Some(1) {
                    warn("-a size has no effect: every size is 1");
                }
                Self::Below(limit.unwrap_or(u64::MAX))
            }
            _ => {
                return Err(Error::Usage(format!(
                    "there is no admission filter {name:?} here; the filters are bloom-filter, \
                     prob and size"
                )));
            }
        };
        settings.finish().map(|()| Some(filter))
    }

    pub fn build(self) -> Result<Box<dyn Admission<Key>>, BuildError> {
        Ok(match self {
            Self::SecondHit { window } => Box::new(SecondHit::new(window)?),
            Self::Probability(share) => Box::new(Probability::new(share)?),
            Self::Below(limit) => Box::new(MaxWeight::new(limit.saturating_sub(1))),
        })
    }
}

/// One block ahead of each sequential run.
#[derive(Clone, Copy, Debug)]
pub(super) struct Prefetch {
    /// The weight of a prefetched block.
    pub block_size: u64,
    /// How many consecutive ids make a run.
    run: u16,
}

impl Prefetch {
    pub fn parse(args: &Args, by_bytes: bool) -> Result<Option<Self>> {
        let Some(name) = &args.prefetch else {
            return Ok(None);
        };
        if !["obl", "sequential"].contains(&plain(name).as_str()) {
            return Err(Error::Usage(format!(
                "there is no prefetcher {name:?} here; the only one is OBL"
            )));
        }
        let mut settings = Settings::parse("--prefetch-params", args.prefetch_params.as_deref())?;
        let block_size = settings.take_size("block-size")?;
        let run = settings.take("sequential-confidence-k")?.unwrap_or(4);
        if block_size.is_some() && !by_bytes {
            warn("--prefetch-params block-size has no effect: every size is 1");
        }
        let block_size = if by_bytes {
            block_size.unwrap_or(512)
        } else {
            1
        };
        settings.finish().map(|()| Some(Self { block_size, run }))
    }

    pub fn build(self) -> Sequential<Key> {
        let successor = |key: &Key| {
            Some(Key {
                id: key.id.checked_add(1)?,
                ..*key
            })
        };
        Sequential::with_successor(successor).after(self.run)
    }
}
