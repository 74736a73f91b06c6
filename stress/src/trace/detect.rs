//! Telling text from binary, and the binary formats from one another.

use encoding_rs::{UTF_16BE, UTF_16LE};

use super::binary::{self, Layout};
use super::error::Fault;
use super::stream::{Stream, is_control};
use super::{Format, Params};

/// The binary format to read `stream` as, or `None` for text.
///
/// `asked` is trusted unless the content is clearly something else.
pub(super) fn binary(
    name: &str,
    stream: &Stream,
    asked: Format,
    params: &Params,
    notes: &mut Vec<String>,
) -> Result<Option<Format>, Fault> {
    let head = &stream.head()[..stream.head().len().min(4096)];
    let matches = matching_formats(head);
    let controls = head.iter().filter(|&&byte| is_control(byte)).count();
    let text = controls < 3 || controls * 32 < head.len();
    let wrong_type = |found: &str, advice: &str| {
        let cause = format!("this looks like {found}, not {asked}; the type is wrong: {advice}");
        Err(Fault::at_offset(0, cause))
    };

    // A binary record can start with the bytes of a byte-order mark.
    let declared = [Some(UTF_16LE), Some(UTF_16BE)].contains(&params.encoding);
    let text = text || ((declared || stream.encoding().is_some()) && matches.is_empty());
    let found = match (asked, &matches[..]) {
        _ if text && !asked.is_binary() => Ok(None),
        (Format::Auto, _) => {
            let named = Format::of_path(name).filter(|format| format.is_binary());
            match (named, &matches[..]) {
                (Some(named), _) if matches.is_empty() || matches.contains(&named) => {
                    Ok(Some(named))
                }
                (_, &[only] | &[only @ (Format::Lcs | Format::Vscsi), ..]) => Ok(Some(only)),
                _ => Err(Fault::at_offset(
                    0,
                    "cannot tell the type of this binary data; name it: vscsi, oracleGeneral, \
                     lcs or twr",
                )),
            }
        }
        _ if matches.contains(&asked) => Ok(Some(asked)),
        _ if text && head.len() >= 8 => wrong_type("text", "try txt, csv or auto"),
        // A few records can fit another format by chance.
        (_, [found, ..]) if head.len() >= 96 || !asked.is_binary() => wrong_type(
            &format!("a trace of type {found}"),
            &format!("try {found} or auto"),
        ),
        _ if asked.is_binary() => Ok(Some(asked)),
        _ => wrong_type("binary data", "try vscsi, oracleGeneral, lcs or twr"),
    }?;
    // These have no mark of their own, so nearly any bytes can be read as them.
    if let Some(format @ (Format::OracleGeneral | Format::Twr)) = found
        && !matches.contains(&format)
    {
        notes.push(format!(
            "the first records are unusual for {format}; the type may be wrong, or the start of \
             the file lost"
        ));
    }
    Ok(found)
}

/// The formats whose records `head` is typical of, those with the surest signs first.
fn matching_formats(head: &[u8]) -> Vec<Format> {
    if head.starts_with(&binary::LCS_MAGIC) {
        return vec![Format::Lcs];
    }
    [
        (Format::Vscsi, Layout::Vscsi1),
        (Format::Vscsi, Layout::Vscsi2),
        (Format::OracleGeneral, Layout::Oracle),
        (Format::Twr, Layout::Twr),
    ]
    .into_iter()
    .filter(|(_, layout)| layout.is_typical(head))
    .map(|(format, _)| format)
    .collect()
}
