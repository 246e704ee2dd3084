//! Compares what the origin does of its own accord: BYEs, other RTCP, its requests and hang-ups.

use millpond::wire::rtcp::Notice;
use millpond::wire::rtsp::Message;

use super::messages::compare_messages;
use super::plays::Stretch;
use super::{Found, Kind, Signal, Twins};
use crate::twin::allowed::RESOLUTION;
use crate::twin::scenario::Action;
use crate::twin::scenario::EVENT;
use crate::twin::transcript::{Arrival, Transcript};
use crate::world::Micros;

struct Event<'a> {
    at: Micros,
    signal: Signal,
    request: Option<&'a Message>,
}

/// Each signal must come in both runs, as near in time as the media is. One that would come within
/// that much of a step of the viewer's may be overtaken by it in one run alone.
///
/// Returns the time from which nothing can be compared, because a hang-up was overtaken.
pub fn compare(twins: &Twins<'_>, stretches: &[Stretch], found: &mut Found) -> Micros {
    let mut comparable_until = Micros::FOREVER;
    let earliest = |at| {
        let head_start = Stretch::at(stretches, at).map_or(Micros::ZERO, |s| s.head_start);
        twins.lead().max(head_start) + RESOLUTION
    };
    let latest = |at| match Stretch::at(stretches, at) {
        // Whatever comes well after the viewer's next move belongs to that.
        Some(stretch) => (stretch.setback + stretch.delay).min(stretch.until - at) + RESOLUTION,
        None => RESOLUTION,
    };
    let mut unmatched = Vec::new();
    let mut boxed = events(twins.boxed);
    for direct in events(twins.direct) {
        let window = direct.at - earliest(direct.at)..=direct.at + latest(direct.at);
        let is_twin =
            |other: &Event<'_>| other.signal == direct.signal && window.contains(&other.at);
        let candidates = (0..boxed.len()).filter(|&index| is_twin(&boxed[index]));
        let Some(index) = candidates.min_by_key(|&index| (boxed[index].at - direct.at).abs())
        else {
            unmatched.push((direct.at, window, Kind::Missing(direct.signal)));
            continue;
        };
        let twin = boxed.remove(index);
        if let (Some(one), Some(other)) = (direct.request, twin.request) {
            for kind in compare_messages(twins.scenario, &(Micros::ZERO..=Micros::ZERO), one, other)
            {
                found.push((direct.at, kind));
            }
        }
        // A request between the two hang-ups is made in one run alone.
        if direct.signal == Signal::HangUp && direct.at != twin.at {
            comparable_until = direct.at.min(twin.at);
        }
    }
    for (at, _, kind) in unmatched.iter_mut().rev() {
        let Kind::Missing(signal @ Signal::Bye { .. }) = kind.clone() else { continue };
        let rest_of_stretch = *at..Stretch::at(stretches, *at).map_or(*at, |stretch| stretch.until);
        let is_late =
            |other: &Event<'_>| other.signal == signal && rest_of_stretch.contains(&other.at);
        if let Some(index) = boxed.iter().position(is_late) {
            *kind = Kind::Late { signal, by: boxed.remove(index).at - *at };
        }
    }
    for Event { at, signal, .. } in boxed {
        unmatched.push((at, at - latest(at)..=at + earliest(at), Kind::Extra(signal)));
    }

    for (at, window, kind) in unmatched {
        let is_hang_up =
            matches!(kind, Kind::Missing(Signal::HangUp) | Kind::Extra(Signal::HangUp));
        let is_thrown_off = twins.script().steps.iter().any(|step| {
            step.action == Action::GetThrownOff && (step.at..step.at + RESOLUTION).contains(&at)
        });
        // Being thrown off does not depend on where the media has got to, so nothing overtakes it.
        if (is_hang_up && is_thrown_off)
            || !twins.is_steered_between(*window.start(), *window.end())
        {
            found.push((at, kind));
        } else if is_hang_up {
            comparable_until = comparable_until.min(at.min(*window.start()));
        }
    }
    comparable_until
}

fn events(transcript: &Transcript) -> Vec<Event<'_>> {
    let mut events = Vec::new();
    for arrival in &transcript.rtcp {
        let (at, track) = (arrival.at, arrival.track);
        let notice = Notice::parse(&arrival.bytes);
        if notice.bye {
            events.push(Event { at, signal: Signal::Bye { track }, request: None });
        } else if notice.report.is_none() {
            let signal = Signal::OtherRtcp { track, bytes: arrival.bytes.clone() };
            events.push(Event { at, signal, request: None });
        }
    }
    for Arrival { at, bytes, .. } in &transcript.rtp {
        if let Some(event) = bytes[12..].strip_prefix(EVENT.as_bytes()) {
            let signal = Signal::Event(String::from_utf8_lossy(event).into());
            events.push(Event { at: *at, signal, request: None });
        }
    }
    for (at, request) in &transcript.requests {
        let signal = Signal::Request(request.method().unwrap().into());
        events.push(Event { at: *at, signal, request: Some(request) });
    }
    if let Some(at) = transcript.hung_up_on {
        events.push(Event { at, signal: Signal::HangUp, request: None });
    }
    events
}
