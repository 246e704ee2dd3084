//! Reads a log of plays from a CSV file.

use std::collections::HashMap;
use std::io::{self, Read};

use crate::cache::policy::SLICES;
use crate::config::text;

/// The headings that a trace must have, in any order.
pub const COLUMNS: [&str; 6] = ["time", "title", "bitrate", "duration", "start", "watched"];
const MAX_BYTES: u64 = 256 << 20;
const MAX_PLAYS: usize = 1_000_000;
/// The headings must be within this many rows, which leaves room for a caption and the like.
const MAX_PREAMBLE: usize = 20;
/// A bit rate below this is surely in kilobits or megabits.
const LEAST_BITRATE: f64 = 1_000.0;

/// The plays to simulate, and the titles that they are of.
#[derive(Debug, Default)]
pub struct Trace {
    pub(super) titles: Vec<Title>,
    pub(super) plays: Vec<Play>,
    /// The number of plays that ran past their title's end, and have been cut there.
    pub overruns: usize,
    pub is_synthetic: bool,
}

/// A title, with its duration in seconds and its rate in bits a second.
#[derive(Clone, Copy, Debug)]
pub(super) struct Title {
    pub duration: f64,
    pub bitrate: f64,
}

/// One viewer's play. All times are in seconds.
#[derive(Clone, Copy, Debug)]
pub(super) struct Play {
    pub time: f64,
    pub title: usize,
    pub start: f64,
    pub watched: f64,
}

/// Why a trace cannot be read.
#[derive(Debug, thiserror::Error)]
pub enum BadTrace {
    #[error(transparent)]
    Unreadable(#[from] io::Error),
    #[error("no line has the headings {}; {}", COLUMNS.join(","), .0)]
    Headings(String),
    #[error("line {0}: {1}")]
    Line(u64, String),
    #[error("it has no plays")]
    Empty,
}

impl Title {
    pub fn bytes(&self) -> f64 {
        self.duration * self.bitrate / 8.0
    }

    pub fn slice_length(&self) -> f64 {
        self.duration / SLICES as f64
    }
}

impl Trace {
    /// Reads a trace. A title's duration is the longest that any row gives, and its bit rate is
    /// their mean over what was watched.
    pub fn read(input: impl Read) -> Result<Self, BadTrace> {
        let text = text::read_up_to(input, MAX_BYTES)?;
        let layout = Layout::find(&text).map_err(|missing| {
            BadTrace::Headings(format!("the nearest lacks {}, or has it twice", missing.join(", ")))
        })?;

        let mut trace = Self::default();
        let mut numbers = HashMap::new();
        let mut seconds_of = Vec::new();
        for row in rows(&text, layout.delimiter).skip(layout.heading_row + 1) {
            let line = row.position().map_or(0, csv::Position::line);
            let parsed = layout.parse(&row).map_err(|problem| BadTrace::Line(line, problem))?;
            let Some((name, [time, bitrate, duration, start, watched])) = parsed else { continue };
            if trace.plays.len() == MAX_PLAYS {
                return Err(BadTrace::Line(line, format!("there are over {MAX_PLAYS} plays")));
            }
            let title = *numbers.entry(name.to_owned()).or_insert_with(|| {
                trace.titles.push(Title { duration, bitrate });
                seconds_of.push(0.0);
                trace.titles.len() - 1
            });
            let known = &mut trace.titles[title];
            seconds_of[title] += watched;
            known.bitrate +=
                (bitrate - known.bitrate) * watched / f64::max(seconds_of[title], 1e-9);
            known.duration = known.duration.max(duration);
            trace.overruns += usize::from(start + watched > duration + 1.0);
            trace.plays.push(Play {
                time,
                title,
                start,
                watched: watched.min(duration - start).max(0.0),
            });
        }
        if trace.plays.is_empty() { Err(BadTrace::Empty) } else { Ok(trace) }
    }

    pub fn play_count(&self) -> usize {
        self.plays.len()
    }

    pub fn title_count(&self) -> usize {
        self.titles.len()
    }

    /// Returns the size of all the titles together, each counted whole.
    pub fn bytes(&self) -> f64 {
        self.titles.iter().map(Title::bytes).sum()
    }

    pub(super) fn slice_bytes(&self, object: usize) -> f64 {
        self.titles[object / SLICES].bytes() / SLICES as f64
    }
}

/// Where things are in a file.
struct Layout {
    delimiter: u8,
    heading_row: usize,
    places: [usize; COLUMNS.len()],
    width: usize,
}

impl Layout {
    /// Finds the headings, or else returns the columns that the most likely row lacks.
    fn find(text: &str) -> Result<Self, Vec<&'static str>> {
        let mut fewest = COLUMNS.to_vec();
        for delimiter in [b',', b';', b'\t', b'|'] {
            for (heading_row, row) in rows(text, delimiter).take(MAX_PREAMBLE).enumerate() {
                let missing: Vec<_> =
                    COLUMNS.into_iter().filter(|name| only_place(&row, name).is_none()).collect();
                if missing.is_empty() {
                    let places = COLUMNS.map(|name| only_place(&row, name).unwrap_or_default());
                    return Ok(Self { delimiter, heading_row, places, width: row.len() });
                }
                if missing.len() < fewest.len() {
                    fewest = missing;
                }
            }
        }
        Err(fewest)
    }

    /// Returns a row's title and numbers, or `None` if it is empty or has the headings again.
    fn parse<'a>(&self, row: &'a csv::StringRecord) -> Result<Option<(&'a str, [f64; 5])>, String> {
        let cells = self.places.map(|at| clean(row.get(at).unwrap_or_default()));
        let is_heading =
            cells.iter().zip(COLUMNS).all(|(cell, name)| cell.eq_ignore_ascii_case(name));
        if is_heading || row.iter().all(|cell| clean(cell).is_empty()) {
            return Ok(None);
        }
        if row.iter().skip(self.width).any(|cell| !clean(cell).is_empty()) {
            return Err("it has more values than there are headings; put quotes around one that holds the separator".into());
        }
        if cells[1].is_empty() {
            return Err("it has no title".into());
        }
        if cells[1].contains('\n') {
            return Err("its title runs over several lines; is a quote not closed?".into());
        }
        let number = |at: usize| self.number(COLUMNS[at], cells[at]);
        let numbers @ [_, bitrate, duration, ..] =
            [number(0)?, number(2)?, number(3)?, number(4)?, number(5)?];
        if bitrate < LEAST_BITRATE {
            return Err(format!(
                "the bitrate is {bitrate}; give it in bits a second, with no separators"
            ));
        }
        if duration < 0.001 {
            return Err("the duration is 0".into());
        }
        Ok(Some((cells[1], numbers)))
    }

    fn number(&self, column: &str, cell: &str) -> Result<f64, String> {
        // Where semicolons separate, a comma is the decimal point, unless it could group thousands.
        let could_group = |mark| {
            cell.rsplit_once(mark).is_some_and(|(whole, rest)| {
                rest.len() == 3 && (1..=3).contains(&whole.len()) && whole != "0"
            })
        };
        let has_commas = self.delimiter != b',' && cell.contains(',');
        let is_unclear =
            (has_commas && could_group(',')) || (self.delimiter == b';' && could_group('.'));
        let number = if has_commas { cell.replace(',', ".").parse() } else { cell.parse() };
        number.ok().filter(|number| (0.0..1e12).contains(number) && !is_unclear).ok_or_else(|| {
            let unit = if column == "bitrate" { "bits a second" } else { "seconds" };
            let shown: String = cell.chars().take(40).collect();
            format!("{column} is {shown:?}; give it in {unit} as a plain number such as 1234.5")
        })
    }
}

fn rows(text: &str, delimiter: u8) -> impl Iterator<Item = csv::StringRecord> {
    let mut reader = csv::ReaderBuilder::new();
    reader.delimiter(delimiter).has_headers(false).flexible(true);
    // With text that is known to be UTF-8 and rows of any length, nothing can go wrong.
    reader.from_reader(text.as_bytes()).into_records().flatten()
}

/// Returns the place of a heading in a row that has it exactly once.
fn only_place(row: &csv::StringRecord, name: &str) -> Option<usize> {
    let mut places = (0..row.len()).filter(|&at| clean(&row[at]).eq_ignore_ascii_case(name));
    let first = places.next()?;
    places.next().is_none().then_some(first)
}

fn clean(cell: &str) -> &str {
    cell.trim_matches(|c: char| c.is_whitespace() || text::is_invisible(c))
}

#[cfg(test)]
mod tests {
    use super::*;

    const HEADINGS: &str = "time,title,bitrate,duration,start,watched\n";

    #[test]
    fn a_spreadsheets_way_of_saving_reads_the_same() {
        let text = "\u{feff}Plays\r\n\r\nTitle;Room;Time;Bitrate;Duration;Start;Watched;\r\n\"a;b\";1; 2,5 ;8E+06;60;0;70;\r\n;;;\r\n";
        let trace = Trace::read(text.as_bytes()).unwrap();
        let [Play { time, watched, .. }] = trace.plays[..] else { panic!("{trace:?}") };
        assert_eq!((time, watched, trace.bytes(), trace.overruns), (2.5, 60.0, 6e7, 1));
    }

    #[test]
    fn what_could_be_misread_is_refused_with_its_line() {
        for (row, problem) in [
            ("0,a,b,8000,60,0,60", "more values"),
            ("0,a,\"8,000\",60,0,60", "bitrate is \"8,000\""),
            ("0,a,4.5,60,0,60", "bits a second"),
            ("12:00,a,8000,60,0,60", "time is \"12:00\""),
            ("0,a,8000,60,-1,60", "start is"),
            ("0,a,8000,NaN,0,60", "duration is"),
            ("0,a,8000,60,0", "watched is \"\""),
            ("0,,8000,60,0,60", "no title"),
        ] {
            let said = Trace::read(format!("{HEADINGS}{row}").as_bytes()).unwrap_err().to_string();
            assert!(said.starts_with("line 2: ") && said.contains(problem), "{said}");
        }
        let said = Trace::read(HEADINGS.replace("start", "from").as_bytes()).unwrap_err();
        assert!(said.to_string().contains("lacks start"), "{said}");
    }
}
