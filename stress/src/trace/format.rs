//! The trace formats and their names.

use std::fmt;
use std::str::FromStr;

use super::Error;

/// The format of a trace. It parses from the names that `xstress sim` takes, in any case.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// Judged from the content, and then from the file's name.
    Auto,
    /// One id a line.
    Txt,
    /// One request a row, in columns that [`Params`](super::Params) chooses.
    Csv,
    /// The seven-column CSV of Twitter's cache traces.
    Twitter,
    /// Runs of 512-byte blocks, as in the traces of the ARC paper.
    Lis,
    /// VMware's binary SCSI records, version 1 or 2.
    Vscsi,
    /// libCacheSim's 24-byte records.
    OracleGeneral,
    /// libCacheSim's format with a header, versions 1 to 8.
    Lcs,
    /// libCacheSim's 20-byte form of Twitter's traces.
    Twr,
}

/// The first name of each format is the one that is shown.
const NAMES: [(Format, &[&str]); 9] = [
    (Format::Auto, &["auto"]),
    (Format::Txt, &["txt", "text"]),
    (Format::Csv, &["csv", "tsv"]),
    (Format::Twitter, &["twitter", "twitter-csv", "twitterCsv"]),
    (Format::Lis, &["lis", "arc"]),
    (Format::Vscsi, &["vscsi"]),
    (
        Format::OracleGeneral,
        &["oracleGeneral", "oracleGeneralBin"],
    ),
    (Format::Lcs, &["lcs"]),
    (Format::Twr, &["twr"]),
];

impl Format {
    pub(super) fn is_binary(self) -> bool {
        matches!(
            self,
            Self::Vscsi | Self::OracleGeneral | Self::Lcs | Self::Twr
        )
    }

    fn named(name: &str) -> Option<Self> {
        let known = |names: &[&str]| names.iter().any(|known| known.eq_ignore_ascii_case(name));
        NAMES
            .iter()
            .find(|(_, names)| known(names))
            .map(|&(format, _)| format)
    }

    /// The format that the last telling extension of `path` names, as in `a.oracleGeneral.bin.zst`.
    pub(super) fn of_path(path: &str) -> Option<Self> {
        let (_, extensions) = path.rsplit(['/', '\\']).next()?.split_once('.')?;
        extensions
            .rsplit('.')
            .filter_map(Self::named)
            .find(|&format| format != Self::Auto)
    }
}

impl FromStr for Format {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        Self::named(name.trim()).ok_or_else(|| {
            let known = NAMES.map(|(_, names)| names[0]).join(", ");
            Error::argument(format!(
                "unknown trace type {name:?}; the types are {known}"
            ))
        })
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let entry = NAMES.iter().find(|(format, _)| format == self);
        f.write_str(entry.map_or("", |(_, names)| names[0]))
    }
}
