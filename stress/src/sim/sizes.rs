//! The SIZE argument of a replay.

use std::str::FromStr;

use super::survey::WorkingSet;
use crate::args::{Decimal, Size};

/// The shares of the working set that `auto` stands for, in thousandths.
const AUTO: [u64; 8] = [1, 3, 10, 30, 100, 200, 400, 800];

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Sizes {
    Auto,
    List {
        sizes: Vec<Size>,
        /// Whether one is spelled in bytes, as `64mb` is and `64m` is not.
        in_bytes: bool,
    },
}

impl FromStr for Sizes {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if ["auto", "0", "-1"]
            .iter()
            .any(|auto| auto.eq_ignore_ascii_case(text.trim()))
        {
            return Ok(Self::Auto);
        }
        let is_thousands =
            |part: &str| matches!(part.as_bytes(), [b'0', b'0'..=b'9', b'0'..=b'9', ..]);
        if text.split(',').skip(1).any(is_thousands) {
            return Err("commas part sizes; write a number without separators".to_owned());
        }
        text.split(',')
            .map(|size| size.trim().parse())
            .collect::<Result<_, _>>()
            .map(|sizes| Self::List {
                sizes,
                in_bytes: text.contains(['b', 'B']),
            })
    }
}

impl Sizes {
    /// The capacities, unless one of them depends on the working set.
    pub fn exact(&self) -> Option<Vec<u64>> {
        let Self::List { sizes, .. } = self else {
            return None;
        };
        let exact = |size: &Size| match *size {
            Size::Exact(size) => Some(size),
            Size::Share(_) => None,
        };
        sizes.iter().map(exact).collect()
    }

    /// The capacities for a trace with this working set.
    pub fn resolve(&self, set: WorkingSet, by_bytes: bool) -> Result<Vec<u64>, String> {
        let unit = if by_bytes { "bytes" } else { "objects" };
        let of_set = |share: Decimal| match share.times(set.weight) {
            Some(0) => Err(format!(
                "a share of the working set, {} {unit}, comes to 0",
                set.weight
            )),
            Some(size) => Ok(size),
            None => Err("a share of the working set does not fit in 64 bits".to_owned()),
        };
        match self {
            Self::List { sizes, .. } => sizes
                .iter()
                .map(|size| match *size {
                    Size::Exact(size) => Ok(size),
                    Size::Share(share) => of_set(share),
                })
                .collect(),
            Self::Auto => {
                let fewest = if by_bytes { 100 } else { 5 };
                let shares = AUTO.map(Decimal::thousandths).into_iter();
                let kept: Vec<_> = shares
                    .filter(|share| share.times(set.ids.into()) >= Some(fewest))
                    .collect();
                if kept.is_empty() {
                    return Err(format!(
                        "{} distinct ids are too few for auto; give a size",
                        set.ids
                    ));
                }
                kept.into_iter().map(of_set).collect()
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn capacities(text: &str, ids: u64) -> Result<Vec<u64>, String> {
        text.parse::<Sizes>()?.resolve(
            WorkingSet {
                ids,
                weight: ids.into(),
            },
            false,
        )
    }

    #[test]
    fn a_unit_is_never_ignored_and_never_makes_a_share() {
        let found = capacities("4096, 010,10kb,10K,10KiB,64 MB,1.5gb,2t,7b", 100).unwrap();
        assert_eq!(
            found,
            [
                4096,
                10,
                10_240,
                10_240,
                10_240,
                64 << 20,
                3 << 29,
                2 << 40,
                7
            ]
        );
    }

    #[test]
    fn shares_are_exact_and_rounded_down() {
        assert_eq!(
            capacities("0.29,.015,1.0,2.5%", 100).unwrap(),
            [29, 1, 100, 2]
        );
        for auto in ["auto", "0", "-1"] {
            assert_eq!(capacities(auto, 500).unwrap(), [5, 15, 50, 100, 200, 400]);
        }
    }

    #[test]
    fn nonsense_is_refused() {
        for bad in [
            "", ".", "1,000", "1,024kb", "1,", "-5", "1e3", "10xb", "1.2.3", "0.001", "99999pb",
            "auto",
        ] {
            assert!(capacities(bad, 3).is_err(), "{bad}");
        }
    }
}
