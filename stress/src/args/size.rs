//! Sizes as users write them.

use std::str::FromStr;

const SPELLINGS: &str =
    "write a count (4096), a size (64mb, 1.5GiB), a share of the working set (0.1, 10%), or auto";

/// A decimal number, kept exact so that 0.29 of 100 is 29.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Decimal {
    digits: u64,
    places: u32,
}

impl Decimal {
    /// So many thousandths.
    pub fn thousandths(digits: u64) -> Self {
        Self { digits, places: 3 }
    }

    fn parse(text: &str) -> Option<Self> {
        let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
        let digits = [whole, fraction].concat().parse().ok()?;
        (fraction.len() < 20).then_some(Self {
            digits,
            places: fraction.len() as u32,
        })
    }

    /// The product, rounded down.
    pub fn times(self, factor: u128) -> Option<u64> {
        (factor.checked_mul(self.digits.into())? / 10_u128.pow(self.places))
            .try_into()
            .ok()
    }
}

/// A number with or without a unit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Size {
    /// Bytes or objects.
    Exact(u64),
    /// A share of some whole.
    Share(Decimal),
}

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let unit = text.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
        let number = &text[..text.len() - unit.len()];
        let unknown = || format!("{text:?} is not a size of at most 64 bits; {SPELLINGS}");
        let mut decimal = Decimal::parse(number).ok_or_else(unknown)?;
        let power = match unit.trim().to_ascii_lowercase().as_str() {
            "" if number.contains('.') => return Ok(Self::Share(decimal)),
            "%" => {
                decimal.places += 2;
                return Ok(Self::Share(decimal));
            }
            "" | "b" => 0,
            "k" | "kb" | "kib" => 1,
            "m" | "mb" | "mib" => 2,
            "g" | "gb" | "gib" => 3,
            "t" | "tb" | "tib" => 4,
            "p" | "pb" | "pib" => 5,
            _ => return Err(unknown()),
        };
        match decimal.times(1 << (10 * power)).ok_or_else(unknown)? {
            0 => Err(format!("a cache of {text} holds nothing; {SPELLINGS}")),
            size => Ok(Self::Exact(size)),
        }
    }
}
