//! The `key=value` lists of `-e`, `--admission-params` and `--prefetch-params`.

use std::str::FromStr;

use crate::args::Size;
use crate::{Error, Result};

/// A name without the differences that cachesim's spellings have: case, `-` and `_`.
pub(super) fn plain(name: &str) -> String {
    name.trim().to_ascii_lowercase().replace(['-', '_'], "")
}

/// A list from which the known keys are taken one by one.
pub(super) struct Settings<'a> {
    option: &'static str,
    pairs: Vec<(&'a str, &'a str)>,
    known: Vec<&'static str>,
}

impl<'a> Settings<'a> {
    pub fn parse(option: &'static str, list: Option<&'a str>) -> Result<Self> {
        let pairs = list
            .unwrap_or("")
            .split([',', ';'])
            .filter(|pair| !pair.trim().is_empty());
        let pairs = pairs.map(|pair| {
            let (key, value) = pair
                .split_once('=')
                .ok_or_else(|| Error::Usage(format!("{option} {pair:?}: expected key=value")))?;
            Ok((key.trim(), value.trim()))
        });
        Ok(Self {
            option,
            pairs: pairs.collect::<Result<_>>()?,
            known: Vec::new(),
        })
    }

    /// Removes `key`, and gives its last value.
    pub fn take<T: FromStr>(&mut self, key: &'static str) -> Result<Option<T>> {
        self.known.push(key);
        let found = self
            .pairs
            .extract_if(.., |(name, _)| plain(name) == plain(key))
            .last();
        found
            .map(|(_, value)| value.parse().map_err(|_| self.invalid(key, value)))
            .transpose()
    }

    /// Like [`take`](Self::take), for a number that may have a unit.
    pub fn take_size(&mut self, key: &'static str) -> Result<Option<u64>> {
        let size = |text: String| match text.parse() {
            Ok(Size::Exact(size)) => Ok(size),
            _ => Err(text),
        };
        self.take(key)?
            .map(size)
            .transpose()
            .map_err(|text| self.invalid(key, &text))
    }

    fn invalid(&self, key: &str, value: &str) -> Error {
        Error::Usage(format!(
            "{} {key}: {value:?} is not a valid number for it",
            self.option
        ))
    }

    /// Refuses any key that was not taken.
    pub fn finish(self) -> Result<()> {
        match self.pairs.first() {
            None => Ok(()),
            Some((key, _)) => Err(Error::Usage(format!(
                "{} {key:?}: unknown parameter; the parameters are {}",
                self.option,
                self.known.join(", ")
            ))),
        }
    }
}
