//! Parsers for the option values that several commands take, for clap's `value_parser`.

mod size;

use std::time::Duration;

pub use size::{Decimal, Size};

use crate::measure::MAX_THREADS;

const MAX_ROUNDS: usize = 1_000;
const MAX_SECONDS: f64 = 30.0 * 86_400.0;

/// A thread count, from 1 to [`MAX_THREADS`].
pub fn threads(text: &str) -> Result<usize, String> {
    count(text, MAX_THREADS)
}

/// A number of rounds, from 1 to 1,000.
pub fn rounds(text: &str) -> Result<usize, String> {
    count(text, MAX_ROUNDS)
}

/// A positive number of seconds, fractions allowed, up to 30 days.
pub fn seconds(text: &str) -> Result<Duration, String> {
    match text.trim().parse::<f64>() {
        Ok(seconds) if seconds > 0.0 && seconds <= MAX_SECONDS => {
            Ok(Duration::from_secs_f64(seconds))
        }
        _ => Err(format!(
            "expected a number of seconds above 0 and at most {MAX_SECONDS}"
        )),
    }
}

/// A whole number from 1 to `max`.
pub fn count(text: &str, max: usize) -> Result<usize, String> {
    match text.trim().parse() {
        Ok(count) if (1..=max).contains(&count) => Ok(count),
        _ => Err(format!("expected a whole number from 1 to {max}")),
    }
}

/// A Zipf exponent, from 0 to 10.
pub fn skew(text: &str) -> Result<f64, &'static str> {
    let skew = text.trim().parse().ok();
    (skew.filter(|skew| (0.0..=10.0).contains(skew))).ok_or("expected a number from 0 to 10")
}

/// A number of bytes such as `4000` or `64M`, from `min` to `max`, which are spelled likewise.
pub fn bytes(text: &str, min: &str, max: &str) -> Result<usize, String> {
    let exact = |text: &str| match text.trim().parse() {
        Ok(Size::Exact(size)) => Some(size),
        _ => None,
    };
    (exact(text).filter(|&size| (exact(min)..=exact(max)).contains(&Some(size))))
        .and_then(|size| size.try_into().ok())
        .ok_or_else(|| format!("expected a size from {min} to {max}; a bare number is bytes"))
}

/// The items in their order, each once.
pub fn distinct<T: PartialEq>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut kept = Vec::new();
    for item in items {
        if !kept.contains(&item) {
            kept.push(item);
        }
    }
    kept
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_outside_the_limits_are_refused() {
        assert_eq!(threads(" 16"), Ok(16));
        assert_eq!(seconds("0.25"), Ok(Duration::from_millis(250)));
        assert_eq!(bytes("1.5 KiB", "1K", "2K"), Ok(1536));
        assert!(
            ["16", "3K", "0.5"]
                .iter()
                .all(|bad| bytes(bad, "1K", "2K").is_err())
        );
        for bad in ["", "0", "-1", "NaN", "inf", "1e300", "99999999999"] {
            assert!(threads(bad).is_err(), "{bad}");
            assert!(rounds(bad).is_err(), "{bad}");
            assert!(seconds(bad).is_err(), "{bad}");
        }
    }
}
