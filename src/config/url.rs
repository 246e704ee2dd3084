//! URLs that an operator types, alone or in a list. No error repeats a URL, since it may hold a
//! password.

use std::fmt;
use std::io::Read;
use std::net::Ipv6Addr;

use percent_encoding::percent_decode_str;

use super::text;
use crate::wire::rtsp::url;

const MAX_BYTES: usize = 2048;
const DEFAULT_PORT: u16 = 554;

/// An `rtsp://` URL. It prints without its password and query.
#[derive(Clone, PartialEq, Eq)]
pub struct Url {
    text: String,
    pub host: String,
    pub port: u16,
}

/// Why some text is not a [`Url`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum UrlError {
    #[error("it does not start with rtsp://")]
    Scheme,
    #[error("it is in quotes; remove them")]
    Quoted,
    #[error("it has a space or a tab; give one URL alone, and write a space in it as %20")]
    Space,
    #[error("it has the invisible character U+{0:04X}; type it again")]
    Invisible(u32),
    #[error(
        "its `{0}` looks like the start of a second column; give the URL alone, or if that is part of it, as an argument"
    )]
    Column(char),
    #[error("its host or port is malformed; in a password, write / as %2F and ? as %3F")]
    Host,
    #[error("it is over {MAX_BYTES} bytes long")]
    TooLong,
}

/// Why a list cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum ListError {
    #[error(transparent)]
    Unreadable(#[from] std::io::Error),
    #[error("line {0}: {1}")]
    Line(usize, UrlError),
    #[error("there is no URL in it")]
    Empty,
}

impl Url {
    pub fn parse(text: &str) -> Result<Self, UrlError> {
        let text = text.trim_matches(|c: char| c.is_whitespace() || text::is_invisible(c));
        let rest = match text.split_once("://") {
            _ if text.len() > MAX_BYTES => return Err(UrlError::TooLong),
            _ if text.starts_with(['"', '\'', '“', '‘', '„']) => {
                return Err(UrlError::Quoted);
            }
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("rtsp") => rest,
            _ => return Err(UrlError::Scheme),
        };
        if rest.contains([' ', '\t']) {
            return Err(UrlError::Space);
        }
        if let Some(odd) = rest.chars().find(|&c| c.is_control() || text::is_invisible(c)) {
            return Err(UrlError::Invisible(odd.into()));
        }
        let (host, port) = host_and_port(authority(rest).1).ok_or(UrlError::Host)?;
        Ok(Self { text: format!("rtsp://{rest}"), host: host.into(), port })
    }

    /// Reads a list with one URL a line. Empty lines and those that start with `#` are skipped, so
    /// that an M3U playlist will do. A URL that is repeated counts once.
    pub fn read_list(input: impl Read) -> Result<Vec<Self>, ListError> {
        let mut list = Vec::new();
        let mut seen = std::collections::HashSet::new();
        for (index, line) in text::read(input)?.lines().enumerate() {
            let line =
                line.trim_start_matches(|c: char| c.is_whitespace() || text::is_invisible(c));
            if !line.is_empty() && !line.starts_with('#') {
                let url =
                    Self::parse_row(line).map_err(|error| ListError::Line(index + 1, error))?;
                if seen.insert(url.text.clone()) {
                    list.push(url);
                }
            }
        }
        if list.is_empty() { Err(ListError::Empty) } else { Ok(list) }
    }

    /// Reads a line as a spreadsheet with one column saves it.
    fn parse_row(line: &str) -> Result<Self, UrlError> {
        let unquoted = line.trim_end().strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
        let text = unquoted.filter(|text| !text.contains('"')).unwrap_or(line);
        if text.contains(',') {
            Self::parse(text).and(Err(UrlError::Column(',')))
        } else if text.split(';').skip(1).any(|parameter| !parameter.contains('=')) {
            Self::parse(text).and(Err(UrlError::Column(';')))
        } else {
            Self::parse(text)
        }
    }

    /// Returns the URL with its password and query.
    pub fn reveal(&self) -> &str {
        &self.text
    }

    /// Returns the URL as a player would put it in a request.
    pub fn without_credentials(&self) -> String {
        url::without_credentials(&self.text)
    }

    /// Returns the user's name and password.
    pub fn credentials(&self) -> Option<[String; 2]> {
        let credentials = authority(self.text.strip_prefix("rtsp://")?).0?;
        let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
        Some([user, password].map(|part| percent_decode_str(part).decode_utf8_lossy().into()))
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&url::redacted(&self.text))
    }
}

impl fmt::Debug for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Splits the credentials, and the host with its port, from what follows a URL's scheme.
fn authority(rest: &str) -> (Option<&str>, &str) {
    let authority = rest.split(['/', '?']).next().unwrap_or_default();
    authority.rsplit_once('@').map_or((None, authority), |(user, host)| (Some(user), host))
}

fn host_and_port(text: &str) -> Option<(&str, u16)> {
    let (host, port) = match text.rsplit_once(':') {
        Some((host, port)) if !text.ends_with(']') => {
            (host, port.parse().ok().filter(|&port| port != 0)?)
        }
        _ => (text, DEFAULT_PORT),
    };
    match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
        Some(address) => address.parse::<Ipv6Addr>().is_ok().then_some((address, port)),
        None => super::values::is_host_name(host).then_some((host, port)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_is_taken_apart_and_shown_without_its_secrets() {
        let url = Url::parse(" RTSP://me:p%40ss@[2001:db8::1]:8554/a?token=1\u{a0}").unwrap();
        assert_eq!((url.host.as_str(), url.port), ("2001:db8::1", 8554));
        assert_eq!(url.credentials(), Some(["me".into(), "p@ss".into()]));
        assert_eq!(url.without_credentials(), "rtsp://[2001:db8::1]:8554/a?token=1");
        assert_eq!(format!("{url:?}"), "rtsp://[2001:db8::1]:8554/a?...");
        assert_eq!(Url::parse("rtsp://tv.example").unwrap().port, 554);
    }

    #[test]
    fn each_refusal_names_its_cause() {
        for (text, error) in [
            ("http://h/a", UrlError::Scheme),
            ("“rtsp://h/a”", UrlError::Quoted),
            ("rtsp://h/a 30", UrlError::Space),
            ("rtsp://h/a\r\nX:y", UrlError::Invisible(13)),
            ("rtsp://h/\u{200b}a", UrlError::Invisible(0x200b)),
            ("rtsp://h/a;;", UrlError::Column(';')),
            ("rtsp://h/a?b=c,Remarks", UrlError::Column(',')),
            ("rtsp://me:pa/ss@h/a", UrlError::Host),
            ("rtsp://h:65536/a", UrlError::Host),
            ("rtsp:///a", UrlError::Host),
        ] {
            assert_eq!(Url::parse_row(text), Err(error), "{text}");
        }
    }

    #[test]
    fn a_list_may_be_a_playlist_saved_on_windows() {
        let list = "\u{feff}#EXTM3U\r\n\r\nrtsp://h/a \r\n  # b\r\n\"rtsp://h/b;c=d\"\r\nrtsp://h/a\r\n\x1a";
        let urls = Url::read_list(list.as_bytes()).unwrap();
        assert_eq!(
            urls.iter().map(Url::reveal).collect::<Vec<_>>(),
            ["rtsp://h/a", "rtsp://h/b;c=d"]
        );
        let said = |list: &str| Url::read_list(list.as_bytes()).unwrap_err().to_string();
        assert_eq!(said("rtsp://h/a\n\nh/b"), "line 3: it does not start with rtsp://");
        assert_eq!(said("# nothing\n"), "there is no URL in it");
    }
}
