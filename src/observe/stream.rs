//! Finds the RTSP messages in copies of one direction's TCP segments.
//!
//! Nothing is put in order. After a gap, reading goes on with the next message that can be told from
//! the media around it, so a lost segment costs at most the message that it was in.

use crate::wire::capture::Segment;
use crate::wire::rtsp::{Frame, Framer, Message};

/// A longer message or packet is passed over like a gap. Real ones are under 8 KiB.
const MAX_PENDING_BYTES: usize = 16 << 10;
const REPLY_START: &[u8] = b"RTSP/1.0 ";

#[derive(Debug, Default)]
pub(super) struct Stream {
    /// The sequence number of the first byte that has not been seen.
    next: Option<u32>,
    /// There is none while the place in the stream is lost.
    framer: Option<Framer>,
}

/// What one segment has added.
#[derive(Debug, Default)]
pub(super) struct Progress {
    pub messages: Vec<Message>,
    /// How many bytes the stream has advanced by that are not those messages.
    pub other_bytes: usize,
    /// The stream's start, if that is not RTSP.
    pub foreign_start: Option<Vec<u8>>,
}

impl Stream {
    pub fn read(&mut self, segment: &Segment<'_>) -> Progress {
        let mut progress = Progress::default();
        if segment.opens {
            *self =
                Self { next: Some(segment.seq.wrapping_add(1)), framer: Some(Framer::default()) };
            return progress;
        }
        let Some(next) = self.next else { return progress };
        let end = segment.seq.wrapping_add(segment.payload.len() as u32);
        // Sequence numbers wrap, so one that is less than half their range ahead is later.
        let advance = usize::try_from(end.wrapping_sub(next) as i32).unwrap_or(0);
        if advance == 0 || segment.payload.is_empty() {
            return progress;
        }
        self.next = Some(end);
        if advance > segment.payload.len() {
            self.framer = None;
        }
        let mut fresh = &segment.payload[segment.payload.len().saturating_sub(advance)..];
        let is_from_start = self.framer.as_ref().is_some_and(|it| !it.is_established());
        if self.framer.is_none() {
            // A request starts its segment, but a reply may follow interleaved media.
            fresh = &fresh[memchr::memmem::find(fresh, REPLY_START).unwrap_or(0)..];
        }

        let framer = self.framer.get_or_insert_default();
        framer.push(fresh);
        let mut is_lost = false;
        while let Some(frame) = framer.pop() {
            match frame {
                Frame::Message(message) => progress.messages.push(message),
                Frame::Junk(bytes) if is_from_start && progress.messages.is_empty() => {
                    progress.foreign_start = Some(bytes.into());
                    is_lost = true;
                }
                Frame::Junk(_) => is_lost = true,
                Frame::Interleaved { .. } | Frame::Blank(_) => {}
            }
        }
        let is_adrift = !is_from_start && !framer.is_established();
        if is_lost || is_adrift || framer.pending().len() > MAX_PENDING_BYTES {
            self.framer = None;
        }
        let message_bytes = progress.messages.iter().map(|it| it.as_bytes().len()).sum();
        progress.other_bytes = advance.saturating_sub(message_bytes);
        progress
    }
}
