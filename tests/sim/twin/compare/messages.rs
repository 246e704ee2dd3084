//! Compares RTSP messages: statuses, delays, headers and bodies.

use crate::twin::calendar;
use crate::twin::scenario::Scenario;
use millpond::wire::rtsp::Message;

use super::{Found, Kind, Twins};
use crate::twin::allowed::{EARLIER_START, RESOLUTION, RESUME_MARGIN};
use crate::world::Micros;

type Shifts = std::ops::RangeInclusive<Micros>;

/// `setback` is the most by which any of the viewer's plays has started earlier.
pub fn compare(twins: &Twins<'_>, setback: Micros, found: &mut Found) {
    let shifts =
        &(-EARLIER_START.max(setback) - RESUME_MARGIN - RESOLUTION..=twins.lead() + RESOLUTION);
    // A viewer stops asking only after a hang-up or a refusal, which are differences of their own.
    for (direct, boxed) in twins.direct.exchanges.iter().zip(&twins.boxed.exchanges) {
        let at = direct.sent;
        if direct.statuses() != boxed.statuses() {
            found.push((at, Kind::Status { direct: direct.statuses(), boxed: boxed.statuses() }));
            if direct.statuses().last() != boxed.statuses().last() {
                continue;
            }
        }
        // They are paired from the last, since only one of the two may have been challenged first.
        for ((direct_at, direct_reply), (boxed_at, boxed_reply)) in
            direct.replies.iter().rev().zip(boxed.replies.iter().rev())
        {
            let late = (*boxed_at - boxed.sent) - (*direct_at - direct.sent);
            if late > Micros::ZERO {
                found.push((at, Kind::LateReply(late)));
            }
            for kind in compare_messages(twins.scenario, shifts, direct_reply, boxed_reply) {
                found.push((at, kind));
            }
        }
    }
    let (direct, boxed) = (&twins.direct.junk, &twins.boxed.junk);
    if !direct.iter().map(|(_, bytes)| bytes).eq(boxed.iter().map(|(_, bytes)| bytes)) {
        found.push((boxed.iter().chain(direct).next().unwrap().0, Kind::Junk));
    }
}

/// A position in the title may differ by any of these `shifts`.
pub fn compare_messages(
    scenario: &Scenario,
    shifts: &Shifts,
    direct: &Message,
    boxed: &Message,
) -> Vec<Kind> {
    let is_request = direct.method().is_some();
    let (direct, boxed) = (Text::of(direct), Text::of(boxed));
    let mut kinds = Vec::new();
    if direct.start_line != boxed.start_line {
        let (direct, boxed) = (direct.start_line.into(), boxed.start_line.into());
        kinds.push(Kind::StartLine { direct, boxed });
    }
    let bodies_agree = agree_in_position(shifts, direct.body, boxed.body);
    if !bodies_agree {
        kinds.push(Kind::Body { direct: direct.body.into(), boxed: boxed.body.into() });
    }

    let mut names = direct.names();
    names.extend(boxed.names().into_iter().filter(|name| direct.value(name).is_none()));
    if direct.names() != boxed.names()
        && names.iter().all(|name| direct.has(name) && boxed.has(name))
    {
        kinds.push(Kind::HeaderOrder);
    }
    for name in names {
        let (direct, boxed) = (direct.value(name), boxed.value(name));
        let agree = match (name, direct, boxed) {
            // The framer has checked it against the body.
            ("Content-Length", Some(_), Some(_)) => true,
            // The origin numbers its own requests from the start of a session that may be the box's.
            ("CSeq", Some(_), Some(_)) if is_request => true,
            ("RTP-Info", Some(direct), Some(boxed)) => {
                without_offsets(direct) == without_offsets(boxed)
            }
            ("Range", Some(direct), Some(boxed)) => agree_in_range(scenario, shifts, direct, boxed),
            _ => direct == boxed,
        };
        if !agree {
            let (direct, boxed) = (direct.map(String::from), boxed.map(String::from));
            kinds.push(Kind::Header { name: name.into(), direct, boxed });
        }
    }
    kinds
}

/// A message as it was written. It is read here, so that a fault in the box's parser hides nothing.
struct Text<'a> {
    start_line: &'a str,
    headers: Vec<(&'a str, &'a str)>,
    body: &'a str,
}

impl<'a> Text<'a> {
    fn of(message: &'a Message) -> Self {
        let text = str::from_utf8(message.as_bytes()).unwrap();
        let (head, body) = text.split_once("\r\n\r\n").unwrap();
        let mut lines = head.split("\r\n");
        let start_line = lines.next().unwrap();
        let headers = lines.map(|line| line.split_once(": ").unwrap()).collect();
        Self { start_line, headers, body }
    }

    fn names(&self) -> Vec<&'a str> {
        self.headers.iter().map(|&(name, _)| name).collect()
    }

    fn value(&self, wanted: &str) -> Option<&'a str> {
        self.headers.iter().find(|&&(name, _)| name == wanted).map(|&(_, value)| value)
    }

    fn has(&self, name: &str) -> bool {
        self.value(name).is_some()
    }
}

/// RTP-Info with its numbers left out. They are compared with the packets that they announce.
fn without_offsets(rtp_info: &str) -> Vec<&str> {
    let mut fields = Vec::new();
    for field in rtp_info.split_inclusive([';', ',']) {
        match field.split_once('=') {
            Some((name @ ("seq" | "rtptime"), _)) => fields.push(name),
            _ => fields.push(field),
        }
    }
    fields
}

/// The start may be earlier by a key frame or later by a fast start. The rest must be the same text.
fn agree_in_range(scenario: &Scenario, shifts: &Shifts, direct: &str, boxed: &str) -> bool {
    let start = |text| {
        let position = calendar::read_range(scenario, text).and_then(|range| range.start);
        position.or(calendar::dates_in(text).map(|(start, _)| start))
    };
    let end = |text: &str| text.split_once('-').map(|(_, end)| end.to_owned());
    match (start(direct), start(boxed)) {
        (Some(direct_start), Some(boxed_start)) if direct_start != boxed_start => {
            shifts.contains(&(boxed_start - direct_start)) && end(direct) == end(boxed)
        }
        _ => direct == boxed,
    }
}

/// Bodies must be the same, but for a position that is shifted as the media may be.
fn agree_in_position(shifts: &Shifts, direct: &str, boxed: &str) -> bool {
    let position = |body: &str| body.strip_prefix("position: ")?.trim_end().parse::<f64>().ok();
    match (position(direct), position(boxed)) {
        (Some(direct), Some(boxed)) => shifts.contains(&crate::world::secs(boxed - direct)),
        _ => direct == boxed,
    }
}
