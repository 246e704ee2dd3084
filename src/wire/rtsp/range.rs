//! Normal play time ranges (RFC 2326 §3.6), in the `Range` header and in SDP.

use std::fmt;

use crate::wire::Micros;

/// Nothing that we cache lasts a month; a larger number is a wall-clock time or a mistake.
const MAX_SECONDS: f64 = 31.0 * 86_400.0;

/// A stretch of a title.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Range {
    /// It is `None` for "now", or for wherever the stream stands.
    pub start: Option<Micros>,
    pub end: Option<Micros>,
}

impl Range {
    /// What it means when no range is given.
    pub const UNSTATED: Self = Self { start: None, end: None };

    /// The range from `start` to the end of the title.
    pub fn open(start: Micros) -> Self {
        Self { start: Some(start), end: None }
    }

    /// Returns `None` for other units (`clock=`, `smpte=`), no unit, lists and `;time=`.
    pub fn parse(text: &str) -> Option<Self> {
        let (unit, times) = text.split_once('=')?;
        let (start, end) = times.split_once('-')?;
        if !unit.trim().eq_ignore_ascii_case("npt") {
            return None;
        }
        Some(Self { start: parse_bound(start)?, end: parse_bound(end)? })
    }
}

/// Reads one end of a range. The outer `None` is for a malformed one, the inner for an open one.
fn parse_bound(text: &str) -> Option<Option<Micros>> {
    match text.trim() {
        // Movistar's set-top boxes write "end".
        "" | "now" | "end" => Some(None),
        time => parse_time(time).map(Some),
    }
}

/// Reads seconds, or hours, minutes and seconds with colons between them.
fn parse_time(text: &str) -> Option<Micros> {
    let mut seconds = 0.0;
    for part in text.splitn(3, ':') {
        // Rust would also read signs, exponents and "inf".
        if !part.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.') {
            return None;
        }
        seconds = seconds * 60.0 + part.parse::<f64>().ok()?;
    }
    (seconds <= MAX_SECONDS).then(|| Micros((seconds * 1e6).round() as i64))
}

impl fmt::Display for Range {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.start {
            Some(start) => write!(f, "npt={}-", start.max(Micros::ZERO))?,
            None => write!(f, "npt=now-")?,
        }
        if let Some(end) = self.end {
            write!(f, "{end}")?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_what_devices_write() {
        for (text, meaning) in [
            ("npt=0-", "npt=0.000-"),
            ("npt= 0- 596.48", "npt=0.000-596.480"),
            ("npt=1:02:03.5-end", "npt=3723.500-"),
            ("npt=now-", "npt=now-"),
        ] {
            assert_eq!(Range::parse(text).unwrap().to_string(), meaning);
        }
    }

    #[test]
    fn refuses_to_guess() {
        for text in [
            "0.000-",
            "npt=0Z-",
            "clock=20260101T000000Z-",
            "npt=1e9-",
            "npt=1-2,3-4",
            "npt=99999999999-",
        ] {
            assert_eq!(Range::parse(text), None, "{text}");
        }
    }
}
