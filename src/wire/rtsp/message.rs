//! One request or reply, in its original bytes.

use std::fmt::{self, Display};
use std::ops::Range;

use serde::{Deserialize, Serialize};

/// A whole request or reply.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Message {
    #[serde(with = "serde_bytes")]
    bytes: Vec<u8>,
    /// The length of the start line and the headers, with the empty line after them.
    head_len: usize,
}

/// Where one header lies in the message, folded lines included.
struct Header {
    line: Range<usize>,
    name: Range<usize>,
    value: Range<usize>,
}

impl Message {
    pub(super) fn from_parts(bytes: &[u8], head_len: usize) -> Self {
        Self { bytes: bytes.to_vec(), head_len }
    }

    pub fn request(method: &str, url: &str) -> Self {
        Self::starting(format!("{method} {url} RTSP/1.0"))
    }

    pub fn reply(status: u16, reason: &str) -> Self {
        Self::starting(format!("RTSP/1.0 {status} {reason}"))
    }

    fn starting(line: String) -> Self {
        let bytes = (line + "\r\n\r\n").into_bytes();
        let head_len = bytes.len();
        Self { bytes, head_len }
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn body(&self) -> &[u8] {
        &self.bytes[self.head_len..]
    }

    /// A request's method, or `None` for a reply.
    pub fn method(&self) -> Option<&str> {
        self.word(0).filter(|word| !word.starts_with("RTSP/"))
    }

    /// A request's URL. It may hold spaces, as some players send them unescaped.
    pub fn url(&self) -> Option<&str> {
        self.method()?;
        let (_method, rest) = self.start_line().split_once(' ')?;
        let (url, _version) = rest.rsplit_once(' ')?;
        Some(url)
    }

    /// A reply's status code, or `None` for a request.
    pub fn status(&self) -> Option<u16> {
        self.word(0)?.strip_prefix("RTSP/")?;
        self.word(1)?.parse().ok()
    }

    pub fn is_success(&self) -> bool {
        matches!(self.status(), Some(200..=299))
    }

    pub fn cseq(&self) -> Option<u32> {
        self.header("CSeq")?.parse().ok()
    }

    /// The session id, without its parameters.
    pub fn session(&self) -> Option<&str> {
        self.header("Session")?.split(';').next().map(str::trim)
    }

    /// The first header of that name, trimmed. A value that is not UTF-8 reads as U+FFFD, so
    /// that it is present but means nothing.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers(name).next()
    }

    /// Every header of that name, in order.
    pub fn headers<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        self.find(name)
            .map(|header| str::from_utf8(&self.bytes[header.value]).unwrap_or("\u{fffd}"))
    }

    /// The name and the value of every header, in order.
    pub fn all_headers(&self) -> impl Iterator<Item = (&str, &str)> {
        let text = |range: Range<usize>| str::from_utf8(&self.bytes[range]).unwrap_or("\u{fffd}");
        scan(&self.bytes[..self.head_len])
            .map(move |header| (text(header.name), text(header.value)))
    }

    /// Replaces the header's value where it stands, or adds the header at the end.
    pub fn set(&mut self, name: &str, value: impl Display) {
        let existing = self.find(name).next();
        if let Some(header) = existing {
            return self.splice(header.value, value.to_string().as_bytes());
        }
        let crlf = self.bytes[..self.head_len].ends_with(b"\r\n");
        let newline = if crlf { "\r\n" } else { "\n" };
        let end = self.head_len - newline.len();
        self.splice(end..end, format!("{name}: {value}{newline}").as_bytes());
    }

    pub fn with(mut self, name: &str, value: impl Display) -> Self {
        self.set(name, value);
        self
    }

    pub fn with_body(mut self, body: &[u8]) -> Self {
        self.set("Content-Length", body.len());
        self.bytes.truncate(self.head_len);
        self.bytes.extend_from_slice(body);
        self
    }

    /// Replaces a request's URL. A reply is left as it is.
    pub fn with_url(mut self, url: &str) -> Self {
        if let Some(method) = self.method()
            && let Some(old) = self.url()
        {
            let start = method.len() + 1;
            self.splice(start..start + old.len(), url.as_bytes());
        }
        self
    }

    /// Adds `text` to the end of each header of that name whose value is `chosen`.
    pub fn append(&mut self, name: &str, text: &str, chosen: impl Fn(&[u8]) -> bool) {
        let values: Vec<_> = self.find(name).map(|header| header.value).collect();
        for value in values.into_iter().rev() {
            if chosen(&self.bytes[value.clone()]) {
                self.splice(value.end..value.end, text.as_bytes());
            }
        }
    }

    /// Removes every header of that name.
    pub fn without(mut self, name: &str) -> Self {
        let lines: Vec<_> = self.find(name).map(|header| header.line).collect();
        for line in lines.into_iter().rev() {
            self.splice(line, b"");
        }
        self
    }

    /// Replaces a range of the head.
    fn splice(&mut self, range: Range<usize>, text: &[u8]) {
        self.head_len = self.head_len - range.len() + text.len();
        self.bytes.splice(range, text.iter().copied());
    }

    /// The first line, as far as it is UTF-8.
    fn start_line(&self) -> &str {
        let line = self.bytes.split(|&byte| byte == b'\n').next();
        let valid = line.and_then(|line| line.utf8_chunks().next());
        valid.map_or("", |chunk| chunk.valid().trim_end())
    }

    fn word(&self, index: usize) -> Option<&str> {
        self.start_line().split_ascii_whitespace().nth(index)
    }

    fn find(&self, name: &str) -> impl Iterator<Item = Header> {
        let head = &self.bytes[..self.head_len];
        scan(head)
            .filter(move |header| head[header.name.clone()].eq_ignore_ascii_case(name.as_bytes()))
    }
}

/// Finds the headers. A line with no colon is skipped, and one that starts with white space
/// continues the line before it.
fn scan(head: &[u8]) -> impl Iterator<Item = Header> {
    let line_end = |from: usize| {
        let newline = head[from..].iter().position(|&byte| byte == b'\n');
        newline.map_or(head.len(), |at| from + at + 1)
    };
    let trim = |range: Range<usize>| {
        let text = head[range.clone()].trim_ascii_end();
        let end = range.start + text.len();
        end - text.trim_ascii_start().len()..end
    };
    let mut next = line_end(0);
    std::iter::from_fn(move || {
        while next < head.len() {
            let start = next;
            next = line_end(start);
            while matches!(head.get(next), Some(b' ' | b'\t')) {
                next = line_end(next);
            }
            if let Some(colon) = head[start..next].iter().position(|&byte| byte == b':') {
                return Some(Header {
                    line: start..next,
                    name: trim(start..start + colon),
                    value: trim(start + colon + 1..next),
                });
            }
        }
        None
    })
}

impl fmt::Debug for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", self.bytes.escape_ascii())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn message(head: &[u8]) -> Message {
        Message::from_parts(head, head.len())
    }

    #[test]
    fn reads_a_sloppy_reply() {
        let reply = message(b"RTSP/1.0 200\nCseq : 3 \nSession: ab ;timeout=9\nServer: \xff\n\n");
        assert_eq!((reply.status(), reply.method()), (Some(200), None));
        assert_eq!((reply.cseq(), reply.session()), (Some(3), Some("ab")));
        assert_eq!(reply.header("server"), Some("\u{fffd}"));
    }

    #[test]
    fn an_edit_leaves_every_other_byte_alone() {
        let mut request = message(b"PLAY /a b RTSP/1.0\nZ: 1\ncseq:  4 \nA: x\n y\nA: 2\n\n");
        assert_eq!(request.url(), Some("/a b"));
        assert_eq!(request.headers("a").collect::<Vec<_>>(), ["x\n y", "2"]);
        request.set("CSeq", 10);
        let request = request.without("A").with("Range", "npt=1.000-").with_url("/c");
        let expected = b"PLAY /c RTSP/1.0\nZ: 1\ncseq:  10 \nRange: npt=1.000-\n\n";
        assert_eq!(request, message(expected));
    }
}
