//! Divides a dialogue into the parts that can be compared, and finds each packet in the title.

use millpond::wire::rtp::Packet;

use super::Twins;
use crate::twin::allowed::RESOLUTION;
use crate::twin::content::Place;
use crate::twin::scenario::{Action, OriginTrait};
use crate::twin::transcript::{Arrival, Transcript};
use crate::world::Micros;

/// An unbroken passage of the title. It starts with a PLAY that moves the viewer, or for which the box
/// must bring the origin to a key frame, and runs on through pauses until the next such.
pub struct Stretch {
    /// The exchanges of its PLAYs.
    pub plays: Vec<usize>,
    /// When its first PLAY was sent, and when the next stretch's was.
    pub from: Micros,
    pub until: Micros,
    /// How much earlier in the title the boxed run starts it.
    pub setback: Micros,
    /// How much later in the title it does so.
    pub head_start: Micros,
    /// How much later the boxed run's replies to its PLAYs have come. That is a difference of its own.
    pub delay: Micros,
    /// How far behind the viewer already was in the stretch before it.
    pub earlier_setback: Micros,
    /// It goes on from where the last one had got to, in a way that only the origin can play.
    pub carries_on: bool,
    /// It does so at the end of the media, or so near it that a fast start has reached it.
    pub is_at_the_end: bool,
}

impl Stretch {
    pub fn at(stretches: &[Self], time: Micros) -> Option<&Self> {
        stretches.iter().find(|stretch| (stretch.from..stretch.until).contains(&time))
    }
}

/// A packet of the title.
pub struct TitlePacket<'a> {
    pub arrival: &'a Arrival,
    pub packet: Packet<'a>,
    pub place: Place,
}

/// What came of one track after any of these PLAYs.
pub fn arrivals<'a>(all: &'a [Arrival], track: usize, plays: &[usize]) -> Vec<&'a Arrival> {
    let is_wanted = |arrival: &&Arrival| {
        arrival.track == track && arrival.after.is_some_and(|play| plays.contains(&play))
    };
    all.iter().filter(is_wanted).collect()
}

/// Those of the arrivals that are packets of this track of the title.
pub fn title_packets<'a>(
    twins: &Twins<'_>,
    transcript: &'a Transcript,
    track: usize,
    plays: &[usize],
) -> Vec<TitlePacket<'a>> {
    let mut title_packets = Vec::new();
    for arrival in arrivals(&transcript.rtp, track, plays) {
        if let Some(packet) = Packet::parse(&arrival.bytes)
            && let Some(place) = twins.content.find(packet.media.payload())
            && place.track == track
        {
            title_packets.push(TitlePacket { arrival, packet, place });
        }
    }
    title_packets
}

/// Only the PLAYs that were accepted in the direct run count.
pub fn stretches(twins: &Twins<'_>) -> Vec<Stretch> {
    let mut stretches: Vec<Stretch> = Vec::new();
    let mut is_paused = false;
    for (index, exchange) in twins.direct.exchanges.iter().enumerate() {
        if exchange.acceptance().is_none() || !exchange.action.steers() {
            continue;
        }
        let was_paused = std::mem::replace(&mut is_paused, !exchange.action.is_play());
        if is_paused {
            continue;
        }
        let moves = moves(twins, exchange.action, was_paused);
        let carries_on = !moves && !stretches.is_empty() && needs_the_origin(twins, index);
        match stretches.last_mut() {
            Some(stretch) if !moves && !carries_on => stretch.plays.push(index),
            previous => {
                if let Some(previous) = previous {
                    previous.until = exchange.sent;
                }
                let (from, until) = (exchange.sent, Micros::FOREVER);
                stretches.push(Stretch {
                    plays: vec![index],
                    from,
                    until,
                    setback: Micros::ZERO,
                    head_start: Micros::ZERO,
                    delay: Micros::ZERO,
                    earlier_setback: Micros::ZERO,
                    carries_on,
                    is_at_the_end: false,
                });
            }
        }
    }
    let mut earlier_setback = Micros::ZERO;
    for stretch in &mut stretches {
        let start = |transcript| {
            let first = title_packets(twins, transcript, 0, &stretch.plays).first()?.place.index;
            Some(twins.content.due(0, first))
        };
        let end = twins.content.title().duration - twins.lead() - RESOLUTION;
        stretch.is_at_the_end =
            stretch.carries_on && start(twins.direct).is_none_or(|at| at >= end);
        if let (Some(direct), Some(boxed)) = (start(twins.direct), start(twins.boxed)) {
            stretch.setback = Micros::ZERO.max(direct - boxed);
            stretch.head_start = Micros::ZERO.max(boxed - direct);
        }
        for &play in &stretch.plays {
            let accepted =
                |transcript: &Transcript| Some(transcript.exchanges.get(play)?.acceptance()?.0);
            if let (Some(direct), Some(boxed)) = (accepted(twins.direct), accepted(twins.boxed)) {
                stretch.delay += (boxed - direct).clamp(Micros::ZERO, RESOLUTION);
            }
        }
        stretch.earlier_setback = std::mem::replace(&mut earlier_setback, stretch.setback);
    }
    stretches
}

/// Whether a PLAY that is not the first puts the viewer at a place that does not depend on where it was.
fn moves(twins: &Twins<'_>, action: Action, was_paused: bool) -> bool {
    let scenario = twins.scenario;
    if scenario.has(OriginTrait::IsTuner) {
        // These tune it to something else.
        use Action::{FastForward, NormalSpeed, PlayBetween, PlayDubbed};
        return matches!(action, FastForward | NormalSpeed | PlayBetween(..) | PlayDubbed);
    }
    if scenario.has_live(OriginTrait::TimeShift) {
        return action.start().is_some() || action == Action::PlayNow;
    }
    if scenario.has(OriginTrait::Live) {
        return was_paused;
    }
    action.start().is_some() && !scenario.has(OriginTrait::IgnoresRange)
}

/// Whether a PLAY of a recording asks for another speed, differs from the last in its language, or
/// follows a change to the session.
fn needs_the_origin(twins: &Twins<'_>, play: usize) -> bool {
    let exchanges = &twins.direct.exchanges[..=play];
    let has_changed = exchanges.iter().any(|each| {
        each.acceptance().is_some()
            && matches!(each.action, Action::ReportBuffer | Action::DropSound)
    });
    let last_play =
        exchanges[..play].iter().rfind(|each| each.action.is_play() && each.acceptance().is_some());
    !twins.scenario.has(OriginTrait::Live)
        && (matches!(exchanges[play].action, Action::FastForward | Action::PlayDubbed)
            || last_play.is_some_and(|last| last.action == Action::PlayDubbed)
            || has_changed)
}
