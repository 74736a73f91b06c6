//! Interleaved rounds, so that a machine's drifting speed treats all contenders alike.

use crate::Result;

/// Measures each of `contenders` once a round, starting one further along each round.
///
/// `measure` is given the contender's index. Returns each contender's results in round order.
pub fn interleave<T>(
    contenders: usize,
    rounds: usize,
    mut measure: impl FnMut(usize) -> Result<T>,
) -> Result<Vec<Vec<T>>> {
    let mut results: Vec<Vec<T>> = (0..contenders).map(|_| Vec::new()).collect();
    for round in 0..rounds {
        for turn in 0..contenders {
            let contender = (round + turn) % contenders;
            results[contender].push(measure(contender)?);
        }
    }
    Ok(results)
}

/// The median and range of a figure over rounds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Summary {
    /// The middle figure.
    pub median: f64,
    /// The lowest figure.
    pub min: f64,
    /// The highest figure.
    pub max: f64,
}

impl Summary {
    /// Summarises the figures. With none, every field is NaN, which prints as an empty cell.
    pub fn of(figures: impl IntoIterator<Item = f64>) -> Self {
        let mut sorted: Vec<f64> = figures.into_iter().collect();
        if sorted.is_empty() {
            sorted.push(f64::NAN);
        }
        sorted.sort_by(f64::total_cmp);
        let last = sorted.len() - 1;
        Self {
            median: sorted[last / 2].midpoint(sorted[last.div_ceil(2)]),
            min: sorted[0],
            max: sorted[last],
        }
    }

    /// The range as a share of the median.
    pub fn spread(&self) -> f64 {
        (self.max - self.min) / self.median
    }

    /// Whether every round here was higher than every round of `other`.
    pub fn is_clearly_above(&self, other: &Self) -> bool {
        self.min > other.max
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_round_starts_with_the_next_contender() {
        let mut clock = 0..;
        let turns = interleave(3, 2, |_| Ok(clock.next().unwrap())).unwrap();
        assert_eq!(turns, [[0, 5], [1, 3], [2, 4]]);
    }

    #[test]
    fn median_and_spread() {
        let odd = Summary::of([9.0, 1.0, 4.0]);
        assert_eq!((odd.median, odd.spread()), (4.0, 2.0));
        assert_eq!(Summary::of([4.0, 1.0, 2.0, 9.0]).median, 3.0);
        assert!(Summary::of([]).median.is_nan());
        assert!(Summary::of([10.0, 11.0]).is_clearly_above(&odd));
        assert!(!Summary::of([8.0, 99.0]).is_clearly_above(&odd));
    }
}
