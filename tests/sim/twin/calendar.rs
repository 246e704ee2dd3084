//! The dates of a recording that is played by clock time. They are read and written here, so that a
//! fault in the box's own code for that hides nothing.

use std::time::{Duration, UNIX_EPOCH};

use millpond::wire::rtsp::Range;

use super::UNIX_START;
use super::scenario::{OriginTrait, Scenario};
use crate::world::Micros;

/// When the recording began, which was 20 hours before the scenario does.
pub const RECORDED: Micros = Micros(UNIX_START.0 - Micros::secs(20 * 3_600).0);
/// If the recording has a gap, it lies before this key frame, and lasts this long.
pub const GAP_AT: Micros = Micros::secs(8);
pub const GAP: Micros = Micros::secs(3_600);

/// When a position in the title was recorded.
pub fn date_of(scenario: &Scenario, position: Micros) -> Micros {
    let is_after_gap = scenario.has_gap() && position >= GAP_AT;
    RECORDED + position + if is_after_gap { GAP } else { Micros::ZERO }
}

/// The position that was recorded at a date, or else next after it.
fn position_of(date: Micros, has_gap: bool) -> Micros {
    match date - RECORDED {
        since if !has_gap || since < GAP_AT => since,
        since => (since - GAP).max(GAP_AT),
    }
}

/// Writes a range of positions in the unit that the origin uses.
pub fn write_range(scenario: &Scenario, range: Range) -> String {
    let write = |position| write_date(date_of(scenario, position));
    match range.start.filter(|_| scenario.is_dated()) {
        Some(start) => {
            format!("clock={}-{}", write(start), range.end.map(write).unwrap_or_default())
        }
        None => range.to_string(),
    }
}

/// Reads a range in either unit as positions. The dates of a live stream are none.
pub fn read_range(scenario: &Scenario, text: &str) -> Option<Range> {
    if !scenario.is_dated() {
        return Range::parse(text);
    }
    let Some((start, end)) = dates_in(text) else { return Range::parse(text) };
    let position = |date| position_of(date, scenario.has_gap());
    Some(Range { start: Some(position(start)), end: end.map(position) })
}

/// How far the origin's timestamps have come at the start of a range.
pub fn clock_at_start(scenario: &Scenario, text: &str) -> Option<Micros> {
    match dates_in(text) {
        Some((start, _)) if scenario.has_dated(OriginTrait::TimestampsLeap) => {
            Some(start - RECORDED)
        }
        _ => read_range(scenario, text)?.start,
    }
}

pub fn write_date(date: Micros) -> String {
    let time = UNIX_EPOCH + Duration::from_micros(date.0 as u64);
    humantime::format_rfc3339_millis(time).to_string().replace(['-', ':'], "")
}

/// The start and the end of a `clock=` range, as times since 1970.
pub fn dates_in(range: &str) -> Option<(Micros, Option<Micros>)> {
    let (start, end) = range.strip_prefix("clock=")?.split_once('-')?;
    Some((read_date(start), (!end.is_empty()).then(|| read_date(end))))
}

fn read_date(date: &str) -> Micros {
    let (year, month, day, hour) = (&date[..4], &date[4..6], &date[6..8], &date[8..11]);
    let text = format!("{year}-{month}-{day}{hour}:{}:{}", &date[11..13], &date[13..]);
    humantime::parse_rfc3339(&text).unwrap().duration_since(UNIX_EPOCH).unwrap().into()
}
