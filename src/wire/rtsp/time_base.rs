//! Reads and writes a `Range` that is given in seconds of a title, or in dates (RFC 2326 §3.7).
//!
//! The rest of the box knows only positions. A recording that is played by clock time is therefore
//! cut into days, and a date becomes a position by counting from its day's midnight.

use jiff::SignedDuration;
use jiff::civil::DateTime;
use serde::{Deserialize, Serialize};

use super::Range;
use crate::wire::Micros;

const DAY: Micros = Micros::secs(86_400);
/// A play that starts this soon after midnight belongs to the day before. So no position is near
/// zero, which stands for the start of a title.
const FIRST_MINUTE: Micros = Micros::secs(60);
/// A range may end far in the future, but a date beyond this is a mistake.
const REACH: Micros = Micros::secs(100 * 365 * 86_400);
const UNIX_EPOCH: DateTime = DateTime::constant(1970, 1, 1, 0, 0, 0, 0);

/// What the positions in a session's ranges are counted from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum TimeBase {
    /// Ranges are in normal play time (`npt=`), from the start of the title.
    #[default]
    Npt,
    /// Ranges are in dates (`clock=`), and positions count from this Unix time.
    Clock { midnight: Micros },
}

impl TimeBase {
    /// The time base that a `Range` calls for, if it can be read in any.
    pub fn of(range: &str) -> Option<Self> {
        if Range::parse(range).is_some() {
            return Some(Self::Npt);
        }
        let (start, _) = parse_dates(range)?;
        let days = (start - FIRST_MINUTE).0.div_euclid(DAY.0);
        Some(Self::Clock { midnight: DAY * days })
    }

    pub fn is_dated(self) -> bool {
        self != Self::Npt
    }

    /// Returns `None` for a range in another unit, and for one that runs backwards or for centuries.
    pub fn parse(self, range: &str) -> Option<Range> {
        let Self::Clock { midnight } = self else { return Range::parse(range) };
        let (start, end) = parse_dates(range)?;
        let (start, end) = (start - midnight, end.map(|end| end - midnight));
        let is_within_reach = |position: Micros| position.abs() <= REACH;
        (is_within_reach(start) && end.is_none_or(is_within_reach))
            .then_some(Range { start: Some(start), end })
    }

    pub fn write(self, range: Range) -> String {
        match (self, range.start) {
            (Self::Clock { midnight }, Some(start)) => {
                let end = range.end.map(|end| write_date(midnight + end)).unwrap_or_default();
                format!("clock={}-{end}", write_date(midnight + start))
            }
            _ => range.to_string(),
        }
    }
}

/// Writes a Unix time as a `Range` has it, to the millisecond.
pub fn write_date(unix: Micros) -> String {
    let date = UNIX_EPOCH.saturating_add(SignedDuration::from_micros(unix.0));
    date.strftime("%Y%m%dT%H%M%S%.3fZ").to_string()
}

/// Returns the start and the end of a `clock=` range, as Unix times.
fn parse_dates(range: &str) -> Option<(Micros, Option<Micros>)> {
    let (unit, dates) = range.split_once('=')?;
    let (start, end) = dates.split_once('-')?;
    if !unit.trim().eq_ignore_ascii_case("clock") {
        return None;
    }
    let start = parse_date(start)?;
    if end.trim().is_empty() {
        return Some((start, None));
    }
    let end = parse_date(end)?;
    (start <= end).then_some((start, Some(end)))
}

/// A date with no `Z` is in the origin's own time zone, which we could not write a request in.
fn parse_date(text: &str) -> Option<Micros> {
    let date = DateTime::strptime("%Y%m%dT%H%M%S%.fZ", text.trim()).ok()?;
    Some(Micros(date.duration_since(UNIX_EPOCH).as_micros().try_into().ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Option<(i64, Option<i64>)> {
        let range = TimeBase::of(text)?.parse(text)?;
        Some((range.start?.0 / 1_000, range.end.map(|end| end.0 / 1_000)))
    }

    #[test]
    fn a_date_is_counted_from_midnight() {
        assert_eq!(read("clock=20090615T010203.44Z-"), Some((3_723_440, None)));
        assert_eq!(
            read("clock=20270108T230000Z-20270109T010000Z"),
            Some((23 * 3_600_000, Some(25 * 3_600_000)))
        );
        assert_eq!(read("clock=20270108T000005Z-"), Some((86_405_000, None)));
    }

    #[test]
    fn a_range_is_written_as_it_was_read() {
        for text in [
            "clock=20270108T120000.250Z-",
            "clock=19000101T000005.000Z-19000101T000010.000Z",
            "clock=20280229T235959.999Z-20280301T000000.000Z",
            "npt=1.500-",
        ] {
            let base = TimeBase::of(text).unwrap();
            assert_eq!(base.write(base.parse(text).unwrap()), text);
        }
    }

    #[test]
    fn what_is_not_a_forward_range_of_dates_is_not_read() {
        for text in [
            "clock=now-",
            "clock=-20270108T120000Z",
            "clock=20270108T120000-",
            "clock=20270230T120000Z-",
            "clock=20270108T120000Z",
            "clock=20270108T120000Z-20270108T110000Z",
            "smpte=0:00:20-",
        ] {
            assert_eq!(TimeBase::of(text), None, "{text}");
        }
        assert_eq!(TimeBase::Clock { midnight: DAY }.parse("npt=0-"), None);
        assert_eq!(read("clock=20270108T120000Z-99991231T000000Z"), None);
    }
}
