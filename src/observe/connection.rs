//! One RTSP connection that is being watched.

use std::collections::VecDeque;

use super::stream::Stream;
use crate::clock::Instant;
use crate::metrics::Bypass;
use crate::upstream::rtsp::Description;
use crate::wire::rtsp::Message;

/// Players wait for each reply, or send a SETUP for each track at once.
const MAX_UNANSWERED: usize = 8;
const MAX_REQUEST_BYTES: usize = 4 << 10;

#[derive(Debug)]
pub(super) struct Connection {
    pub from_viewer: Stream,
    pub from_origin: Stream,
    unanswered: VecDeque<Message>,
    /// What the last DESCRIBE has shown, if there has been one.
    pub described: Option<Result<Description, Bypass>>,
    /// The id of the session whose media is interleaved here, if any.
    pub carries: Option<String>,
    pub last_seen: Instant,
}

impl Connection {
    pub fn new(now: Instant) -> Self {
        Self {
            from_viewer: Stream::default(),
            from_origin: Stream::default(),
            unanswered: VecDeque::new(),
            described: None,
            carries: None,
            last_seen: now,
        }
    }

    pub fn note_request(&mut self, request: Message) {
        if request.method().is_some() && request.as_bytes().len() <= MAX_REQUEST_BYTES {
            self.unanswered.truncate(MAX_UNANSWERED - 1);
            self.unanswered.push_front(request);
        }
    }

    /// Returns the request that a message from the origin agrees to, if it does.
    pub fn agreed_by(&mut self, reply: &Message) -> Option<Message> {
        reply.status()?;
        let place = self.unanswered.iter().position(|request| request.cseq() == reply.cseq())?;
        self.unanswered.remove(place).filter(|_| reply.is_success())
    }
}
