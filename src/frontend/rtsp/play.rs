//! Reads a PLAY request for the engine, and writes the engine's answer into the reply.

use crate::engine::{PlayRequest, Start, TrackStart};
use crate::wire::Micros;
use crate::wire::rtcp::Ntp;
use crate::wire::rtsp::{Message, Range, RtpInfo, TimeBase, write_date};

/// A range that ends this close to the duration is as good as open.
const NEAR_END: Micros = Micros::millis(50);
/// Players round the start that a description states.
const NEAR_START: Micros = Micros::millis(1);

/// This starts a `Range` that is given in dates (RFC 2326 §3.7).
const CLOCK: &str = "clock=";

/// The `Range` header is in a unit or a form that we do not read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UnknownRange;

/// Reads the stretch that a PLAY asks for, as a request for the title as it is. `title` is the
/// range that the title's description states.
pub fn parse_request(
    request: &Message,
    time_base: TimeBase,
    title: Range,
) -> Result<PlayRequest, UnknownRange> {
    let range = match request.header("Range") {
        Some(text) => time_base.parse(text).ok_or(UnknownRange)?,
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

/// What `RTP-Info` is to say of a track that a viewer gets as RTP.
pub struct TrackEntry<'a> {
    pub url: &'a str,
    /// The reply's own entry for it, if there is one.
    pub stated: Option<RtpInfo>,
    pub start: TrackStart,
}

/// Makes a reply to PLAY say where each track starts. The reply's entries keep their order, and one
/// for a track that the viewer has not set up stays as it is: live555's server lists every track, and
/// its client goes by their order.
pub fn write_rtp_info(reply: &mut Message, mut tracks: Vec<TrackEntry<'_>>) {
    let entry = |url, start: TrackStart| RtpInfo { url, seq: start.seq, rtptime: start.ticks };
    // An entry that fits no track may be a misnamed one's, and would then give it wrong numbers.
    let keeps_others = tracks.iter().all(|track| track.stated.is_some());
    let mut entries = Vec::new();
    for stated in reply.headers("RTP-Info").flat_map(RtpInfo::parse_list) {
        match tracks.iter().position(|track| track.stated.as_ref() == Some(&stated)) {
            Some(index) => entries.push(entry(stated.url, tracks.remove(index).start)),
            None if keeps_others => entries.push(stated),
            None => {}
        }
    }
    for track in tracks {
        entries.push(entry(track.url.into(), track.start));
    }
    if !entries.is_empty() {
        let entries: Vec<_> = entries.iter().map(RtpInfo::to_string).collect();
        reply.set("RTP-Info", entries.join(","));
    } else if reply.header("RTP-Info") == Some("") {
        *reply = reply.clone().without("RTP-Info");
    }
}

/// Makes a reply's `Range` start at `date` if it is given in dates, as an ONVIF camera's is. The
/// timestamps in `RTP-Info` stand for that date.
pub fn correct_date(reply: &mut Message, date: Ntp) {
    let stated = reply.header("Range").and_then(|text| text.strip_prefix(CLOCK)?.split_once('-'));
    let Some((_, end)) = stated else { return };
    let unix = date.to_system_time().duration_since(std::time::UNIX_EPOCH).unwrap_or_default();
    let text = format!("{CLOCK}{}-{end}", write_date(unix.into()));
    reply.set("Range", text);
}

/// Makes the `Range` in an origin's reply start at `start`, and end at `end` if there is one. What
/// is right already keeps the origin's spelling, and a reply with no `Range` gets none.
pub fn correct_range(reply: &mut Message, time_base: TimeBase, start: Micros, end: Option<Micros>) {
    let has_same_unit = |text: &&str| text.starts_with(CLOCK) == time_base.is_dated();
    let Some(text) = reply.header("Range").filter(has_same_unit) else { return };
    let ours = time_base.write(Range { start: Some(start), end });
    let (Some(stated), Some(theirs), Some(ours)) =
        (time_base.parse(text), text.split_once('-'), ours.split_once('-'))
    else {
        return reply.set("Range", ours);
    };
    let is_start_right = stated.start.is_some_and(|stated| (stated - start).abs() < NEAR_START);
    let start = if is_start_right { theirs.0 } else { ours.0 };
    let end = if end.is_none() || end == stated.end { theirs.1 } else { ours.1 };
    let text = format!("{start}-{end}");
    reply.set("Range", text);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_keeps_the_origins_spelling_where_that_is_right() {
        for (stated, start, end, expected) in [
            ("npt=0-", 0, None, "npt=0-"),
            ("npt=0:00:10-59.96", 10, None, "npt=0:00:10-59.96"),
            ("npt=20-59.96", 0, None, "npt=0.000-59.96"),
            ("npt=20-59.96", 0, Some(5), "npt=0.000-5.000"),
            ("smpte=0:00:20-", 1, None, "npt=1.000-"),
        ] {
            let mut reply = Message::reply(200, "OK").with("Range", stated);
            correct_range(&mut reply, TimeBase::Npt, Micros::secs(start), end.map(Micros::secs));
            assert_eq!(reply.header("Range"), Some(expected));
        }
    }
}
