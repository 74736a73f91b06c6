//! Parsers for the option values that several commands take, for clap's `value_parser`.

use std::time::Duration;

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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_outside_the_limits_are_refused() {
        assert_eq!(threads(" 16"), Ok(16));
        assert_eq!(seconds("0.25"), Ok(Duration::from_millis(250)));
        for bad in ["", "0", "-1", "NaN", "inf", "1e300", "99999999999"] {
            assert!(threads(bad).is_err(), "{bad}");
            assert!(rounds(bad).is_err(), "{bad}");
            assert!(seconds(bad).is_err(), "{bad}");
        }
    }
}
