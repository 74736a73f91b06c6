//! NBD URIs, without TLS.

use std::path::PathBuf;
use std::str::FromStr;

use super::wire::{DEFAULT_PORT, MAX_STRING};

#[derive(Debug, PartialEq)]
pub(crate) struct Uri {
    pub(super) address: Address,
    pub(super) export: String,
}

#[derive(Debug, PartialEq)]
pub(super) enum Address {
    Tcp(String, u16),
    Unix(PathBuf),
}

/// Undoes percent-encoding.
fn decode(text: &str) -> Result<String, String> {
    let mut parts = text.split('%');
    let mut bytes = Vec::from(parts.next().unwrap_or_default());
    for part in parts {
        let digits = part
            .get(..2)
            .filter(|two| two.bytes().all(|b| b.is_ascii_hexdigit()));
        let byte = digits.and_then(|digits| u8::from_str_radix(digits, 16).ok());
        bytes.push(byte.ok_or("in a URI, % must be followed by two hexadecimal digits")?);
        bytes.extend(&part.as_bytes()[2..]);
    }
    String::from_utf8(bytes).map_err(|_| "the URI does not decode to UTF-8".into())
}

fn host_and_port(authority: &str) -> Result<Address, String> {
    let (host, port) = match authority.rsplit_once(':') {
        Some((host, port)) if !port.ends_with(']') => (
            host,
            port.parse()
                .map_err(|_| format!("{port:?} is not a port"))?,
        ),
        _ => (authority, DEFAULT_PORT),
    };
    match host.trim_matches(['[', ']']) {
        "" => Err("the URI has no host".into()),
        host => Ok(Address::Tcp(host.into(), port)),
    }
}

impl FromStr for Uri {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (scheme, rest) = text.split_once("://").unwrap_or_default();
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, export) = rest.split_once('/').unwrap_or((rest, ""));
        let address = match scheme {
            "nbd" => host_and_port(authority)?,
            "nbd+unix" => {
                let socket = query
                    .split('&')
                    .find_map(|pair| pair.strip_prefix("socket="));
                Address::Unix(decode(socket.ok_or("the URI has no ?socket=PATH")?)?.into())
            }
            "nbds" | "nbds+unix" => return Err("TLS is not supported".into()),
            _ => {
                let forms = "nbd://HOST[:PORT][/EXPORT] or nbd+unix:///[EXPORT]?socket=PATH";
                return Err(format!("the URI must be {forms}"));
            }
        };
        let export = decode(export)?;
        if export.len() > MAX_STRING {
            return Err(format!(
                "an export's name is at most {MAX_STRING} bytes long"
            ));
        }
        Ok(Self { address, export })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_forms_parse() {
        let parse = |text: &str| text.parse::<Uri>().map(|uri| (uri.address, uri.export));
        let tcp = |host: &str, port| Address::Tcp(host.into(), port);
        assert_eq!(
            parse("nbd://localhost"),
            Ok((tcp("localhost", 10809), "".into()))
        );
        assert_eq!(
            parse("nbd://[::1]/a%20b"),
            Ok((tcp("::1", 10809), "a b".into()))
        );
        assert_eq!(parse("nbd://[::1]:9//a"), Ok((tcp("::1", 9), "/a".into())));
        let unix = Address::Unix("/a&b".into());
        assert_eq!(
            parse("nbd+unix:///d?x=1&socket=/a%26b"),
            Ok((unix, "d".into()))
        );
        for bad in [
            "",
            "/a",
            "nbds://h",
            "nbd://",
            "nbd://h:x",
            "nbd+unix:///",
            "nbd://h/%é",
        ] {
            assert!(parse(bad).is_err(), "{bad}");
        }
    }
}
