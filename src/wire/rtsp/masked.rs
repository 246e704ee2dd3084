//! Messages as they may be written to a log, which an operator will attach to a bug report.
//!
//! Credentials, cookies, keys and the values in a URL's query are replaced by `***`. Where it is
//! not clear how far a secret reaches, too much is masked.

use std::fmt;
use std::net::SocketAddr;

use super::Message;

/// The target of the log records that [`trace`] makes.
pub const DIALOGUE_TARGET: &str = module_path!();

const MASK: &str = "***";
/// Room for a description with several tracks.
const MAX_SHOWN_BYTES: usize = 4096;
/// A header, attribute or parameter whose name contains one of these holds a secret.
const SECRET_NAMES: [&str; 13] = [
    "auth",
    "cookie",
    "credential",
    "crypt",
    "key",
    "login",
    "pass",
    "pin",
    "pwd",
    "secret",
    "sessionid",
    "sig",
    "token",
];
/// Query parameters that choose the content, and the fields that follow a URL in `RTP-Info`.
const HARMLESS_NAMES: [&str; 9] =
    ["channel", "endtime", "freq", "pids", "playseek", "rtptime", "seq", "starttime", "subtype"];
/// A number this short in a query is a channel or a flag, and too short for a token.
const MAX_HARMLESS_DIGITS: usize = 3;

/// Which way a message travels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    FromViewer,
    ToViewer,
    ToOrigin,
    FromOrigin,
}

/// Logs a message at the trace level. `client` is the viewer's end of the connection, or the box's
/// if there is no viewer, so the lines of one dialogue share it.
pub fn trace(direction: Direction, client: SocketAddr, message: &Message) {
    let direction = match direction {
        Direction::FromViewer => "viewer->box",
        Direction::ToViewer => "box->viewer",
        Direction::ToOrigin => "box->origin",
        Direction::FromOrigin => "origin->box",
    };
    // The macros would drop this at any other level, and bug reports need the last few.
    log::logger().log(
        &log::Record::builder()
            .level(log::Level::Trace)
            .target(DIALOGUE_TARGET)
            .args(format_args!("rtsp {client} {direction} {}", Masked(message)))
            .build(),
    );
}

/// Displays a message on one line of limited length, with no secret and no control character.
#[derive(Clone, Copy, Debug)]
pub struct Masked<'a>(pub &'a Message);

impl fmt::Display for Masked<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut shown = String::new();
        for character in masked_lines(self.0).join(" | ").chars() {
            if shown.len() >= MAX_SHOWN_BYTES {
                return write!(f, "{shown}... ({} bytes in all)", self.0.as_bytes().len());
            }
            match character {
                ' '..='~' => shown.push(character),
                _ => shown.extend(character.escape_default()),
            }
        }
        f.write_str(&shown)
    }
}

fn masked_lines(message: &Message) -> Vec<String> {
    let body = message.body();
    let head = &message.as_bytes()[..message.as_bytes().len() - body.len()];
    let head = unfold(head);
    let (start_line, headers) = head.split_once('\n').unwrap_or((&head, ""));
    let mut lines = vec![match start_line.strip_suffix(" RTSP/1.0") {
        Some(rest) => mask_urls(rest) + " RTSP/1.0",
        None => mask_urls(start_line),
    }];
    lines.extend(headers.lines().filter(|line| !line.is_empty()).map(mask_line));

    // There is no telling where the secrets are in a body of any other type.
    let content_type = message.header("Content-Type").unwrap_or_default().to_ascii_lowercase();
    if ["application/sdp", "text/parameters"].iter().any(|known| content_type.starts_with(known)) {
        lines.extend(unfold(body).lines().filter(|line| !line.is_empty()).map(mask_line));
    } else if !body.is_empty() {
        lines.push(format!("({} bytes)", body.len()));
    }
    lines
}

/// Joins each line that starts with white space to the line that it continues.
fn unfold(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).replace("\r\n", "\n").replace("\n ", " ").replace("\n\t", " ")
}

/// Masks a header, an SDP line or a line of parameters.
fn mask_line(line: &str) -> String {
    // RFC 8866 §5.12.
    if line.starts_with("k=") {
        return format!("k={MASK}");
    }
    let Some((name, value)) = line.split_once(':') else { return mask_urls(line) };
    // A challenge holds no secret, and says which schemes an origin takes.
    let is_challenge = name.to_ascii_lowercase().ends_with("-authenticate");
    if is_secret_name(name) && !is_challenge {
        let name = mask_urls(name);
        return match value.trim_start().split_once(' ') {
            Some((scheme @ ("Basic" | "Digest" | "Bearer"), _)) => {
                format!("{name}: {scheme} {MASK}")
            }
            _ => format!("{name}: {MASK}"),
        };
    }
    if name.eq_ignore_ascii_case("RTP-Info") {
        let entries: Vec<_> =
            line.replace(", url=", ",url=").split(",url=").map(mask_urls).collect();
        return entries.join(",url=");
    }
    mask_urls(line)
}

/// Masks credentials and parameters in any URL, whole or relative, that the text holds.
fn mask_urls(text: &str) -> String {
    let mut hidden = vec![false; text.len()];
    // A password may hold any character unescaped, so it is taken to reach the last `@`.
    if let (Some(scheme_end), Some(at)) = (text.find("://"), text.rfind('@'))
        && scheme_end < at
    {
        hidden[scheme_end + "://".len()..at].fill(true);
    }
    let query_start = text.find('?').unwrap_or(text.len());
    let (path, query) = text.split_at(query_start);
    let mut offset = 0;
    for parameter in path.split(['&', ';']) {
        if let Some(start) = start_of_named_secret(parameter) {
            hidden[offset + start..offset + parameter.len()].fill(true);
        }
        offset += parameter.len() + 1;
    }
    for parameter in query.get(1..).unwrap_or_default().split(['&', ';']) {
        let parameter_len = parameter.len();
        let parameter = without_track_name(parameter);
        if let Some(start) = start_of_query_secret(parameter) {
            hidden[offset + start..offset + parameter.len()].fill(true);
        }
        offset += parameter_len + 1;
    }

    let mut shown = String::new();
    for (index, character) in text.char_indices() {
        if !hidden[index] {
            shown.push(character);
        } else if index == 0 || !hidden[index - 1] {
            shown.push_str(MASK);
        }
    }
    shown
}

/// Some cameras take `/user=admin_password=...`, and some CDNs `/token=.../`, as the path.
fn start_of_named_secret(text: &str) -> Option<usize> {
    let mut end = 0;
    for piece in text.split_inclusive('=') {
        end += piece.len();
        let name = piece.strip_suffix('=')?.rsplit(['/', ' ']).next()?;
        if is_secret_name(name) {
            return Some(end);
        }
    }
    None
}

/// A token can go by any name or none, so a value is a secret unless it is known not to be.
fn start_of_query_secret(parameter: &str) -> Option<usize> {
    let (name, value) = match parameter.split_once('=') {
        Some((name, value)) if !value.trim_matches('=').is_empty() => (name, value),
        _ if parameter.is_empty() => return None,
        // It has no name, and any `=` is the padding of Base64.
        _ => return Some(0),
    };
    let is_numeric =
        value.bytes().all(|byte| byte.is_ascii_digit() || b"TZtz-_.,:/".contains(&byte));
    let is_harmless = HARMLESS_NAMES.iter().any(|known| name.eq_ignore_ascii_case(known))
        || (value.len() <= MAX_HARMLESS_DIGITS && !is_secret_name(name));
    if is_numeric && is_harmless { None } else { Some(name.len() + 1) }
}

/// Many players put a track's name after the query, as in `?token=abc/trackID=1`.
fn without_track_name(parameter: &str) -> &str {
    const TRACK_NAMES: [&str; 5] = ["track", "track=", "trackid=", "stream=", "streamid="];
    let Some((before, last)) = parameter.rsplit_once('/') else { return parameter };
    let name = last.trim_end_matches(|character: char| character.is_ascii_digit());
    let is_track = TRACK_NAMES.iter().any(|known| name.eq_ignore_ascii_case(known));
    if is_track { before } else { parameter }
}

fn is_secret_name(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    SECRET_NAMES.iter().any(|secret| name.contains(secret))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(message: &Message) -> String {
        Masked(message).to_string()
    }

    #[test]
    fn a_message_with_no_secret_is_shown_whole() {
        let request = Message::request("SETUP", "rtsp://cam/live?channel=1&subtype=0/trackID=1")
            .with("CSeq", 3)
            .with("Transport", "RTP/AVP;unicast;client_port=5000-5001");
        assert_eq!(
            shown(&request),
            "SETUP rtsp://cam/live?channel=1&subtype=0/trackID=1 RTSP/1.0 | CSeq: 3 | \
             Transport: RTP/AVP;unicast;client_port=5000-5001"
        );
    }

    #[test]
    fn urls_lose_their_credentials_and_tokens() {
        for (url, expected) in [
            ("rtsp://ann:p@ss/w@host/a.mp4", "rtsp://***@host/a.mp4"),
            ("rtsp://host/a?hdnts=st=1~hmac=ff&n=2&pin=12", "rtsp://host/a?hdnts=***&n=2&pin=***"),
            ("rtsp://host/a?t=ab/cd/track1", "rtsp://host/a?t=***/track1"),
            ("rtsp://host/a?c2VjcmV0cw==", "rtsp://host/a?***"),
            ("rtsp://host/a b?x=open sesame", "rtsp://host/a b?x=***"),
            ("rtsp://host/user=a&Password=b&c=1", "rtsp://host/user=a&Password=***&c=1"),
            ("rtsp://host/user=a_password=b_c=1", "rtsp://host/user=a_password=***"),
        ] {
            assert_eq!(shown(&Message::request("PLAY", url)), format!("PLAY {expected} RTSP/1.0"));
        }
    }

    #[test]
    fn headers_lose_their_secrets() {
        for (name, value, expected) in [
            ("Authorization", "Digest username=\"a\",\r\n response=\"b\"", "Digest ***"),
            ("proxy-authorization", "c2VjcmV0 x", "***"),
            ("Set-Cookie", "id=1", "***"),
            ("KeyMgmt", "prot=mikey; data=\"AQAF\"", "***"),
            ("WWW-Authenticate", "Basic realm=\"cam\"", "Basic realm=\"cam\""),
            ("Content-Base", "rtsp://u:p@host/a?t=abc/", "rtsp://***@host/a?t=***"),
            (
                "RTP-Info",
                "url=a?t=abc/track1;seq=1000;rtptime=5, url=rtsp://u:p@host/b;seq=2",
                "url=a?t=***/track1;seq=1000;rtptime=5,url=rtsp://***@host/b;seq=2",
            ),
        ] {
            let reply = Message::reply(200, "OK").with(name, value);
            assert_eq!(shown(&reply), format!("RTSP/1.0 200 OK | {name}: {expected}"));
        }
    }

    #[test]
    fn a_description_loses_its_keys_and_any_other_body_is_left_out() {
        let sdp = b"v=0\r\nk=clear:sesame\r\nm=video 0 RTP/SAVP 96\r\na=control:t?token=sesame\r\n\
                    a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:sesame\r\na=key-mgmt:mikey sesame\r\n";
        let reply = Message::reply(200, "OK").with_body(sdp);
        assert!(shown(&reply).ends_with(&format!("| ({} bytes)", sdp.len())));
        assert!(shown(&reply.with("Content-Type", "application/sdp")).ends_with(
            "v=0 | k=*** | m=video 0 RTP/SAVP 96 | a=control:t?token=*** | a=crypto: *** | \
             a=key-mgmt: ***"
        ));
    }

    #[test]
    fn a_message_cannot_forge_or_flood_the_log() {
        let reply = Message::reply(200, "O\x1b[2J\rK\u{202e}");
        assert_eq!(shown(&reply), r"RTSP/1.0 200 O\u{1b}[2J\rK\u{202e}");
        let long = shown(&reply.with("Server", "\x01".repeat(10_000)));
        assert!(long.len() < MAX_SHOWN_BYTES + 40 && long.ends_with("bytes in all)"), "{long}");
    }
}
