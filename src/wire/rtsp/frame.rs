//! Cuts one direction of a connection into messages and interleaved packets (RFC 2326 §10.12).

use serde::{Deserialize, Serialize};

use super::Message;

/// A longer head is junk. Real ones stay under 2 KiB.
pub const MAX_HEAD_BYTES: usize = 16 * 1024;
/// A message with a longer body is junk. Real SDP stays under 8 KiB.
pub const MAX_BODY_BYTES: usize = 64 * 1024;
const MAX_METHOD_BYTES: usize = 32;

/// The next piece of the stream. Laid end to end, the pieces are exactly the bytes that came in.
#[derive(Debug, PartialEq, Eq)]
pub enum Frame<'a> {
    Message(Message),
    /// A packet on a channel. `bytes` includes the four bytes that [`interleave`] makes.
    Interleaved {
        channel: u8,
        bytes: &'a [u8],
    },
    /// Line ends between messages, which some players send to keep a connection alive.
    Blank(&'a [u8]),
    /// Bytes that are not RTSP 1.0, or a message that is over a limit.
    Junk(&'a [u8]),
}

/// The prefix of an interleaved packet.
pub fn interleave(channel: u8, len: u16) -> [u8; 4] {
    let [high, low] = len.to_be_bytes();
    [b'$', channel, high, low]
}

/// Cuts a byte stream into frames. It holds at most one unfinished frame, provided that it is
/// drained after each push.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Framer {
    #[serde(with = "serde_bytes")]
    buffer: Vec<u8>,
    /// Where the next frame starts in the buffer.
    start: usize,
    /// How much of the unfinished frame is known not to end it. Without this, a message that
    /// arrives a byte at a time would cost O(n²).
    searched: usize,
    /// A `$` opens a packet only once the peer has shown that it speaks RTSP.
    established: bool,
}

/// What the bytes at the start of a frame amount to, if they are not a packet or a blank.
enum Cut {
    Incomplete,
    Junk,
    Message { head_len: usize, len: usize },
}

impl Framer {
    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer.drain(..self.start);
        self.start = 0;
        self.buffer.extend_from_slice(bytes);
    }

    /// The bytes not yet returned in a frame.
    pub fn pending(&self) -> &[u8] {
        &self.buffer[self.start..]
    }

    /// Whether a whole message has come.
    pub fn is_established(&self) -> bool {
        self.established
    }

    /// Returns `None` until another frame is whole.
    pub fn pop(&mut self) -> Option<Frame<'_>> {
        let rest = &self.buffer[self.start..];
        let (frame, len) = match *rest {
            [] => return None,
            [b'$', ..] if self.established => {
                let [_, channel, high, low] = *rest.first_chunk()?;
                let bytes = rest.get(..4 + usize::from(u16::from_be_bytes([high, low])))?;
                (Frame::Interleaved { channel, bytes }, bytes.len())
            }
            [b'\r' | b'\n', ..] => {
                let len = rest.iter().take_while(|byte| b"\r\n".contains(byte)).count();
                (Frame::Blank(&rest[..len]), len)
            }
            _ => match cut(rest, &mut self.searched) {
                Cut::Incomplete => return None,
                Cut::Message { head_len, len } => {
                    self.established = true;
                    (Frame::Message(Message::from_parts(&rest[..len], head_len)), len)
                }
                Cut::Junk => {
                    let len = if self.established { junk_len(rest) } else { rest.len() };
                    (Frame::Junk(&rest[..len]), len)
                }
            },
        };
        self.start += len;
        self.searched = 0;
        Some(frame)
    }
}

/// Junk reaches to the next byte that could start a packet, a line or a reply.
fn junk_len(bytes: &[u8]) -> usize {
    let resumes = |&at: &usize| b"$\n".contains(&bytes[at]) || bytes[at..].starts_with(b"RTSP/");
    (1..bytes.len()).find(resumes).unwrap_or(bytes.len())
}

/// Looks for the end of the message that `bytes` start with, from `searched` on.
fn cut(bytes: &[u8], searched: &mut usize) -> Cut {
    let window = &bytes[..bytes.len().min(MAX_HEAD_BYTES)];
    if !may_start_message(window) {
        return Cut::Junk;
    }
    let ends_head =
        |&end: &usize| window[..end].ends_with(b"\n\n") || window[..end].ends_with(b"\n\r\n");
    let Some(head_len) = (*searched..=window.len()).find(ends_head) else {
        *searched = window.len();
        return if window.len() < MAX_HEAD_BYTES { Cut::Incomplete } else { Cut::Junk };
    };
    *searched = head_len;
    let head = Message::from_parts(&window[..head_len], head_len);
    match body_len(&head) {
        None => Cut::Junk,
        Some(len) if bytes.len() < head_len + len => Cut::Incomplete,
        Some(len) => Cut::Message { head_len, len: head_len + len },
    }
}

/// Returns `None` for a length that is malformed or over the limit. Two lengths that disagree are
/// malformed, because they would let the peers see different messages than we do.
fn body_len(head: &Message) -> Option<usize> {
    let mut lengths = head.headers("Content-Length").map(|text| text.parse().ok());
    let len = lengths.next().unwrap_or(Some(0))?;
    let all_agree = lengths.all(|other| other == Some(len));
    (all_agree && len <= MAX_BODY_BYTES).then_some(len)
}

/// Whether `bytes` could be the start of a message. The answer is no at the first byte that rules
/// it out, so that another protocol is not kept waiting.
fn may_start_message(bytes: &[u8]) -> bool {
    const VERSION: &[u8] = b"RTSP/1.0";
    if bytes.starts_with(VERSION) || VERSION.starts_with(bytes) {
        return true;
    }
    let in_method = |byte: &&u8| byte.is_ascii_uppercase() || b"_-".contains(byte);
    let method_len = bytes.iter().take_while(in_method).count();
    if !(1..=MAX_METHOD_BYTES).contains(&method_len)
        || bytes.get(method_len).is_some_and(|&byte| byte != b' ')
    {
        return false;
    }
    match bytes.iter().position(|byte| byte.is_ascii_control() && !b"\r\t".contains(byte)) {
        Some(end) => bytes[end] == b'\n' && bytes[..end].trim_ascii_end().ends_with(VERSION),
        None => true,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const REPLY: &[u8] = b"RTSP/1.0 200 OK\r\nContent-Length: 2\r\n\r\nhi";

    #[test]
    fn finds_its_way_back_after_junk() {
        let mut framer = Framer::default();
        framer.push(&[REPLY, b"\r\n\x01\x02$\x03\x00\x01x"].concat());
        assert!(matches!(framer.pop(), Some(Frame::Message(reply)) if reply.body() == b"hi"));
        assert_eq!(framer.pop(), Some(Frame::Blank(b"\r\n")));
        assert_eq!(framer.pop(), Some(Frame::Junk(b"\x01\x02")));
        let bytes = b"$\x03\x00\x01x";
        assert_eq!(framer.pop(), Some(Frame::Interleaved { channel: 3, bytes }));
        assert_eq!(framer.pop(), None);
    }

    #[test]
    fn other_protocols_and_oversized_messages_are_junk_at_once() {
        let endless = [b"PLAY / RTSP/1.0\r\nA: ", &[b'a'; MAX_HEAD_BYTES][..]].concat();
        for bytes in [
            &b"hello"[..],
            b"$1",
            b"SSH-2.0",
            b"\x16\x03\x01",
            b"GET / HTTP/1.0\r\n",
            b"OPTIONS * RTSP/2.0\r\n",
            b"RTSP/1.0 200 OK\r\nContent-Length: 99999999999\r\n\r\n",
            b"RTSP/1.0 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\n",
            &endless,
        ] {
            let mut framer = Framer::default();
            framer.push(bytes);
            assert_eq!(framer.pop(), Some(Frame::Junk(bytes)));
        }
    }
}
