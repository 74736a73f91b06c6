//! Ids and whole numbers as traces and spreadsheets spell them.
//!
//! An error is the end of a sentence that starts with the field, as in `the size "n/a" ...`.

use encoding_rs::WINDOWS_1252;
use xxhash_rust::xxh3::xxh3_64;

use crate::trace::MAX_SIZE;
use crate::trace::stream::is_control;

pub(super) type Parsed<T> = Result<T, &'static str>;

pub(super) const SEPARATORS: &str =
    "has a mark that may separate thousands or decimals; save the numbers without separators";

/// Plain decimal digits.
pub(super) fn digits(field: &[u8]) -> Option<u64> {
    if field.is_empty() {
        return None;
    }
    field.iter().try_fold(0_u64, |number, byte| {
        let digit = byte.is_ascii_digit().then(|| u64::from(byte - b'0'))?;
        number.checked_mul(10)?.checked_add(digit)
    })
}

/// A number with a fraction or an exponent, after a point or a decimal comma.
pub(super) fn real(field: &[u8]) -> Option<f64> {
    let text = str::from_utf8(field).ok()?.replace(',', ".");
    text.parse().ok().filter(|number: &f64| number.is_finite())
}

/// Whether `field` is like `1,024` or `12.500.000`: groups of three digits after a shorter one.
pub(super) fn is_grouped(field: &[u8]) -> bool {
    let text = String::from_utf8_lossy(field);
    let mut groups = text
        .split([',', '.', ' ', '\'', '\u{a0}', '\u{202f}'])
        .map(str::as_bytes);
    let first = groups.next().unwrap_or_default();
    first.len() < field.len()
        && matches!(digits(first), Some(1..1000))
        && groups.all(|group| group.len() == 3 && digits(group).is_some())
}

/// A whole number: `10`, `010`, `+10`, `0xa`, `10.0` or `1E+01`.
fn whole(field: &[u8]) -> Parsed<u64> {
    const TOO_LARGE: &str = "does not fit in 64 bits";
    if let Some(number) = digits(field) {
        return Ok(number);
    }
    match field.strip_prefix(b"+").unwrap_or(field) {
        [] => Err("is missing; the row is cut off or incomplete"),
        [b'0', b'x' | b'X', hex @ ..] if hex.iter().all(u8::is_ascii_hexdigit) => {
            let hex = str::from_utf8(hex).unwrap_or_default();
            u64::from_str_radix(hex, 16).map_err(|_| "is not a hexadecimal number of 64 bits")
        }
        plain if plain.iter().all(u8::is_ascii_digit) => digits(plain).ok_or(TOO_LARGE),
        grouped if is_grouped(grouped) => Err(SEPARATORS),
        other => match real(other) {
            Some(number) if number < 0.0 => Err("is negative"),
            Some(number) if number.fract() != 0.0 => Err("is not a whole number"),
            Some(number) if number < (1_u64 << 53) as f64 => Ok(number as u64),
            Some(_) => Err("is too large to be exact; a spreadsheet may have rounded it"),
            None => Err("is not a number; the row is damaged, or the column is the wrong one"),
        },
    }
}

pub(super) fn size(field: &[u8]) -> Parsed<u64> {
    Some(whole(field)?)
        .filter(|&size| size <= MAX_SIZE)
        .ok_or("is over the limit of 2^48")
}

/// How many requests a row stands for.
pub(super) fn count(field: &[u8]) -> Parsed<u64> {
    u32::try_from(whole(field)?)
        .map(u64::from)
        .map_err(|_| "is over the limit of 2^32 - 1")
}

/// An id that was declared a number. A negative one counts back from 2^64.
pub(super) fn numeric_id(field: &[u8]) -> Parsed<u64> {
    if let Some(number) = digits(field) {
        return Ok(number);
    }
    if let Some(magnitude @ ..=0x8000_0000_0000_0000) = field.strip_prefix(b"-").and_then(digits) {
        return Ok(magnitude.wrapping_neg());
    }
    if real(field).is_none() && field.iter().any(u8::is_ascii_alphabetic) {
        return whole(field).map_err(|_| {
            "is not a number; the row is damaged, or the keys are text and need \
             -t obj-id-is-num=false"
        });
    }
    let number = whole(field)?;
    let mantissa = field
        .iter()
        .take_while(|byte| !byte.eq_ignore_ascii_case(&b'e'));
    if mantissa.filter(|byte| byte.is_ascii_digit()).count() < number.to_string().len() {
        return Err("may have been rounded by a spreadsheet; save the ids with all their digits");
    }
    Ok(number)
}

/// Whether `field` is like `1.23457E+17`, which a spreadsheet makes of a long number.
pub(super) fn is_scientific(field: &[u8]) -> bool {
    matches!(
        field,
        [b'1'..=b'9', b'.' | b',', .., b'E' | b'e', b'+', _, _]
    ) && real(field).is_some()
}

/// An id that is compared as text.
///
/// A plain number stands for itself, so that a trace has the same ids as text and as binary. Any
/// other key is hashed as UTF-8, with bytes that are not UTF-8 taken for Windows-1252.
pub(super) fn text_id(field: &[u8]) -> Parsed<u64> {
    match (field, digits(field)) {
        ([], _) => Err("is missing; the row is cut off, or is not a request"),
        ([b'1'..=b'9', ..] | [b'0'], Some(number)) => Ok(number),
        _ if field.iter().any(|&byte| is_control(byte)) => {
            Err("holds control characters; the file is damaged, or is not a text trace")
        }
        _ if field.is_ascii() => Ok(xxh3_64(field)),
        _ => {
            let mut key = String::new();
            for chunk in field.utf8_chunks() {
                key.push_str(chunk.valid());
                key.push_str(&WINDOWS_1252.decode_without_bom_handling(chunk.invalid()).0);
            }
            Ok(xxh3_64(key.as_bytes()))
        }
    }
}
