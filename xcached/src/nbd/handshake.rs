//! The server's side of negotiation.

use std::io::{self, Read, Write};

use super::wire::{self, MAX_STRING, Take, answer, feature, greeting, info, magic, option};
use super::{Export, MAX_PAYLOAD, violation};

/// Every connection shares the cache, so a flush on one covers the writes of all.
const FEATURES: u16 = feature::HAS_FLAGS
    | feature::FLUSH
    | feature::FUA
    | feature::TRIM
    | feature::WRITE_ZEROES
    | feature::MULTI_CONN;

/// A longer option is refused, and one over `MAX_PAYLOAD` closes the connection.
const LONGEST_OPTION: usize = 2 * MAX_STRING;
const MOST_OPTIONS: usize = 256;

/// Greets a client and answers its options. Returns whether it went on to transmission.
///
/// # Errors
///
/// If the connection fails, or has to be closed because the client broke the protocol.
pub fn negotiate(
    reader: &mut impl Read,
    writer: &mut impl Write,
    export: &Export,
) -> io::Result<bool> {
    let offered = greeting::FIXED_NEWSTYLE | greeting::NO_ZEROES;
    let hello = [
        &magic::GREETING.to_be_bytes()[..],
        &magic::OPTION.to_be_bytes(),
        &offered.to_be_bytes(),
    ];
    writer.write_all(&hello.concat())?;
    let flags = reader.u32()?;
    if flags & !u32::from(offered) != 0 {
        return Err(violation(format!("unknown client flags {flags:#x}")));
    }
    let details = [&export.size.to_be_bytes()[..], &FEATURES.to_be_bytes()].concat();

    for _ in 0..MOST_OPTIONS {
        if reader.u64()? != magic::OPTION {
            return Err(violation("an option does not start with the magic number"));
        }
        let (option, len) = (reader.u32()?, reader.u32()?);
        let mut replies = Replies { writer, option };
        if len as usize > LONGEST_OPTION {
            if len > MAX_PAYLOAD || option == option::EXPORT_NAME {
                return Err(violation(format!("an option of {len} bytes is too long")));
            }
            reader.discard(len.into())?;
            replies.send(answer::TOO_BIG, b"the option is too long")?;
            continue;
        }
        let data = reader.vec(len as usize)?;
        match option {
            option::EXPORT_NAME if export.answers_to(&data) => {
                let padding = if flags & u32::from(greeting::NO_ZEROES) == 0 {
                    124
                } else {
                    0
                };
                writer.write_all(&[details, vec![0; padding]].concat())?;
                return Ok(true);
            }
            option::EXPORT_NAME => return Err(violation("the client asked for an unknown export")),
            option::ABORT => {
                // The client need not wait for this.
                let _ = replies.send(answer::ACK, &[]);
                return Ok(false);
            }
            option::LIST if data.is_empty() => {
                replies.send(answer::SERVER, &wire::counted(export.name.as_bytes()))?;
                replies.send(answer::ACK, &[])?;
            }
            option::LIST => replies.send(answer::INVALID, b"this option takes no data")?,
            option::INFO | option::GO => {
                if replies.describe(export, &details, &data)? && option == option::GO {
                    return Ok(true);
                }
            }
            _ => replies.send(answer::UNSUPPORTED, b"the option is not supported")?,
        }
    }
    Err(violation("too many options"))
}

impl Export {
    fn answers_to(&self, name: &[u8]) -> bool {
        name.is_empty() || name == self.name.as_bytes()
    }
}

/// Splits the data of `INFO` or `GO` into the name and the information that is asked for.
fn parse_query(mut data: &[u8]) -> Option<(&[u8], &[[u8; 2]])> {
    let len = data.u32().ok()?;
    let (name, mut rest) = data.split_at_checked(len as usize)?;
    let count = rest.u16().ok()?;
    (rest.len() == 2 * usize::from(count)).then_some((name, rest.as_chunks().0))
}

/// Sends the replies to one option.
struct Replies<'a, W> {
    writer: &'a mut W,
    option: u32,
}

impl<W: Write> Replies<'_, W> {
    fn send(&mut self, kind: u32, data: &[u8]) -> io::Result<()> {
        let header = [
            &magic::OPTION_REPLY.to_be_bytes()[..],
            &self.option.to_be_bytes(),
            &kind.to_be_bytes(),
        ];
        self.writer
            .write_all(&[header.concat(), wire::counted(data)].concat())
    }

    fn inform(&mut self, item: u16, data: &[u8]) -> io::Result<()> {
        self.send(answer::INFO, &[&item.to_be_bytes(), data].concat())
    }

    /// Answers `INFO` or `GO`, and returns whether that was a success.
    fn describe(&mut self, export: &Export, details: &[u8], query: &[u8]) -> io::Result<bool> {
        let Some((name, wanted)) = parse_query(query) else {
            return self
                .send(answer::INVALID, b"the lengths do not add up")
                .map(|()| false);
        };
        if !export.answers_to(name) {
            return self
                .send(answer::UNKNOWN, b"there is no such export")
                .map(|()| false);
        }
        self.inform(info::EXPORT, details)?;
        if wanted.contains(&info::NAME.to_be_bytes()) {
            self.inform(info::NAME, export.name.as_bytes())?;
        }
        // The least, preferred and greatest size of a request.
        self.inform(
            info::BLOCK_SIZE,
            [1, 4096, MAX_PAYLOAD].map(u32::to_be_bytes).as_flattened(),
        )?;
        self.send(answer::ACK, &[]).map(|()| true)
    }
}
