//! Reads a PLAY request for the engine, and writes the engine's answer into the reply.

use crate::engine::{PlayRequest, Start, TrackStart};
use crate::wire::Micros;
use crate::wire::rtsp::{Message, Range, RtpInfo};

/// A range that ends this close to the duration is as good as open.
const NEAR_END: Micros = Micros::millis(50);
/// Players round the start that a description states.
const NEAR_START: Micros = Micros::millis(1);

/// The `Range` header is in a unit or a form that we do not read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UnknownRange;

/// Reads the stretch that a PLAY asks for, as a request for the title as it is. `title` is the
/// range that the title's description states.
pub fn parse_request(request: &Message, title: Range) -> Result<PlayRequest, UnknownRange> {
    let range = match request.header("Range") {
        Some(text) => Range::parse(text).ok_or(UnknownRange)?,
        None => Range::UNSTATED,
    };
    let start = match (range.start, title.start) {
        (None, _) => Start::Here,
        (Some(position), Some(first)) if position <= first + NEAR_START => Start::At(Micros::ZERO),
        (Some(position), _) => Start::At(position),
    };
    let until = match (range.end, title.end) {
        (Some(end), Some(duration)) if end + NEAR_END >= duration => None,
        (end, _) => end,
    };
    Ok(PlayRequest { until, ..PlayRequest::plain(start) })
}

/// Makes a reply to PLAY say where the play starts. `tracks` gives the URL and the start of each
/// track that has RTP. A header for which there is nothing to say stays as it is.
pub fn write_response(
    reply: &mut Message,
    tracks: impl IntoIterator<Item = (String, TrackStart)>,
    range: Option<Range>,
) {
    let mut entries = Vec::new();
    for (url, start) in tracks {
        entries.push(RtpInfo { url, seq: start.seq, rtptime: start.ticks }.to_string());
    }
    if !entries.is_empty() {
        reply.set("RTP-Info", entries.join(","));
    }
    if let Some(range) = range {
        reply.set("Range", range);
    }
}
