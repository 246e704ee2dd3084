//! Whether an origin's answer to a request to play is the one that the cache would give.

use super::{Facts, NEAR_START};
use crate::engine::origins::Seeks;
use crate::engine::{PlayRequest, PlayResponse, Start};
use crate::wire::Micros;

/// Origins round a title's length differently in its description and in their answers.
const ROUNDING: Micros = Micros::millis(500);

/// A request that the origin has agreed to.
#[derive(Clone, Copy, Debug)]
pub struct Situation {
    pub request: PlayRequest,
    /// The origin was asked for this position instead of the viewer's, to close a gap or to end soon.
    pub moved_to: Option<Micros>,
    /// The cache was to serve the request, and has turned out to have other content than the origin.
    pub is_replaced: bool,
    /// Where the cache would start the viewer, if it was to start it anew.
    pub cached_start: Option<Micros>,
    /// The title's length, as far as the cache knows it.
    pub duration: Option<Micros>,
    /// That length is from an earlier answer, since the description has none.
    pub is_duration_learned: bool,
    pub uncertainty: Micros,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Grant {
    AsAsked,
    /// The origin will stop this viewer short of what it has asked for.
    Until(Micros),
    /// The origin has something else in mind for this viewer, so the cache cannot stand in for it.
    Other,
    /// The origin has other content than the cache.
    OtherTitle,
    /// The title is longer than an earlier answer said, so that one was only a viewer's limit.
    LongerTitle,
    /// The title is played as a live stream, although it has been given a duration.
    LiveTitle,
}

/// Whether a play that stops at `until` stops before the end of the title.
pub fn is_short(until: Micros, duration: Option<Micros>) -> bool {
    duration.is_none_or(|duration| until + ROUNDING < duration)
}

/// Whether an origin that `stood` in a recording and was `asked` for another place has only gone on,
/// since it says that it plays from `stated`.
pub fn is_unmoved(facts: &Facts, stood: Micros, asked: Micros, stated: Micros) -> bool {
    /// It plays for a moment before the box can stop it.
    const DRIFT: Micros = Micros::millis(1_500);
    // At zero, it may start the title again at every request.
    let has_gone_on =
        stated > Micros::ZERO && (stood - NEAR_START..stood + DRIFT).contains(&stated);
    let is_far = (stated - asked).abs() > facts.uncertainty;
    let is_elsewhere = match facts.origin.seeks {
        Seeks::Yes => false,
        Seeks::No => is_far || stated != asked && stated > stood,
        Seeks::Unknown | Seeks::Reportedly => is_far,
    };
    has_gone_on && is_elsewhere && facts.can_stop() && !facts.is_live
}

pub fn judge(situation: &Situation, response: &PlayResponse) -> Grant {
    let Situation { request, moved_to, duration, .. } = *situation;
    let is_moved = moved_to.is_some();
    if situation.is_replaced && request.start != Start::Here {
        return Grant::OtherTitle;
    }
    if request.start != Start::Here && response.starts_now && duration.is_some() {
        return Grant::LiveTitle;
    }
    if let Some(duration) = duration
        && situation.is_duration_learned
        && request.start != Start::Here
        && request.until.is_none()
        && response.position.is_some()
        && response.until.is_none_or(|until| until > duration + ROUNDING)
    {
        return Grant::LongerTitle;
    }

    if let (Start::At(asked), Some(position), false) = (request.start, response.position, is_moved)
    {
        let tolerance = if asked == Micros::ZERO { NEAR_START } else { situation.uncertainty };
        let starts_earlier =
            situation.cached_start.is_some_and(|start| position + NEAR_START < start);
        if (position - asked).abs() > tolerance || starts_earlier {
            return Grant::Other;
        }
    }
    // An origin that has not gone where it was asked would not have gone to the viewer's place either.
    if let (Some(asked), Some(position)) = (moved_to, response.position)
        && situation.cached_start > Some(NEAR_START)
        && (position - asked).abs() > situation.uncertainty
    {
        return Grant::Other;
    }
    // An origin that plays from the start and names a later end may not have read the range at all.
    // Only it knows where it will stop.
    if let (Some(asked), Some(until)) = (request.until, response.until)
        && situation.cached_start.is_some_and(|start| start < NEAR_START)
        && !is_moved
        && is_short(asked, Some(until))
    {
        return Grant::Other;
    }
    // An archive has no length to compare with, so the end that is stated holds wherever it starts.
    let is_moved = is_moved && !request.ends_at_origin;
    let asked_until = if is_moved { duration } else { request.until.or(duration) };
    match response.until {
        Some(until) if !is_short(until, asked_until) => Grant::AsAsked,
        // The limit may depend on the position, which was not the viewer's.
        Some(_) if is_moved => Grant::Other,
        Some(until) => Grant::Until(until),
        None => Grant::AsAsked,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_answer_has_its_grant() {
        let secs = Micros::secs;
        let from = |start| PlayRequest::plain(Start::At(secs(start)));
        let plain = Situation {
            request: from(0),
            moved_to: None,
            is_replaced: false,
            cached_start: None,
            duration: Some(secs(60)),
            is_duration_learned: false,
            uncertainty: secs(3),
        };
        let seek = Situation { request: from(30), ..plain };
        let moved = Situation { moved_to: Some(Micros::secs(50)), ..plain };
        let bounded =
            Situation { request: PlayRequest { until: Some(secs(9)), ..from(0) }, ..plain };
        let learned = Situation { is_duration_learned: true, ..plain };
        let range = |start, end: Option<i64>| PlayResponse {
            position: Some(secs(start)),
            until: end.map(secs),
            ..PlayResponse::default()
        };
        let now = PlayResponse { starts_now: true, ..PlayResponse::default() };
        let table = [
            ("the whole title", plain, range(0, Some(60)), Grant::AsAsked),
            ("no range", learned, PlayResponse::default(), Grant::AsAsked),
            ("a preview", plain, range(0, Some(2)), Grant::Until(secs(2))),
            ("the part asked for", bounded, range(0, Some(9)), Grant::AsAsked),
            (
                "more than was asked for, from the start",
                Situation { cached_start: Some(secs(0)), ..bounded },
                range(0, Some(60)),
                Grant::Other,
            ),
            ("a start of its own", plain, range(4, None), Grant::Other),
            ("the key frame before", seek, range(28, None), Grant::AsAsked),
            (
                "an earlier key frame than ours",
                Situation { cached_start: Some(secs(30)), ..seek },
                range(28, None),
                Grant::Other,
            ),
            ("a seek that is ignored", seek, range(0, None), Grant::Other),
            (
                "replaced",
                Situation { is_replaced: true, ..plain },
                range(0, None),
                Grant::OtherTitle,
            ),
            ("a handover", moved, range(20, Some(60)), Grant::AsAsked),
            ("a handover past a preview", moved, range(20, Some(20)), Grant::Other),
            ("more than was known", learned, range(0, Some(90)), Grant::LongerTitle),
            ("no end this time", learned, range(0, None), Grant::LongerTitle),
            ("live", plain, now.clone(), Grant::LiveTitle),
            ("live, at a seek", seek, now.clone(), Grant::LiveTitle),
            ("live, as expected", Situation { duration: None, ..plain }, now, Grant::AsAsked),
        ];
        for (name, situation, response, expected) in table {
            assert_eq!(judge(&situation, &response), expected, "{name}");
        }
    }
}
