//! MP4 and QuickTime files (ISO/IEC 14496-12): which tracks there are, and where each sample is.
//!
//! The boxes are read in place and only where they are needed, so that one odd box costs at most
//! its track, and no count is believed before the bytes that it counts have been seen.

mod boxes;
mod entry;
mod fragment;
mod table;

use self::boxes::Fields;
pub use self::boxes::Header;
pub use self::fragment::Signpost;
pub use self::table::{Cursor, Table};
use super::Micros;
use super::payload::Format;

const MAX_TRACKS: usize = 8;
/// The most samples in all tracks together, which is over ten hours of video and audio.
const MAX_SAMPLES: u64 = 4 << 20;
const MAX_SAMPLE_LEN: u32 = 8 << 20;
const MAX_DURATION: Micros = Micros::secs(31 * 86_400);
/// A decoder needs the sound just before a point to get that point right: 80 ms for Opus.
const PRE_ROLL: Micros = Micros::millis(80);

/// Why a file or a track cannot be played.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("it has no `{}` box", .0.escape_ascii())]
    Missing(boxes::Name),
    #[error("its `{}` box is damaged or cut short", .0.escape_ascii())]
    Damaged(boxes::Name),
    #[error("its sample tables contradict each other")]
    Tables,
    #[error("it is cut short: its index names bytes past its end")]
    CutShort,
    #[error("{0} in it is too large")]
    TooLarge(&'static str),
    #[error("we cannot carry its codec, `{}`", .0.escape_ascii())]
    Codec(boxes::Name),
    #[error("{0}")]
    Unsupported(&'static str),
}

/// One frame. Its times are on its track's scale.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sample {
    pub offset: u64,
    pub len: u32,
    /// When the frame is decoded.
    pub time: i64,
    /// How much later the frame is shown.
    pub delay: i32,
    pub duration: u32,
    pub key: bool,
}

impl Sample {
    fn check(&self, file_len: u64) -> Result<(), Error> {
        if self.len > MAX_SAMPLE_LEN {
            return Err(Error::TooLarge("a frame"));
        }
        if self.offset.saturating_add(self.len.into()) > file_len {
            return Err(Error::CutShort);
        }
        Ok(())
    }
}

/// A track that RTP can carry.
#[derive(Debug)]
pub struct Track {
    id: u32,
    pub format: Format,
    timescale: u32,
    pub table: Table,
    /// The media time from which the edit list shows the track.
    from: i64,
    /// How late in the movie the edit list starts the track.
    late: Micros,
    /// For how long the edit list shows the track, if it says.
    length: Option<Micros>,
}

/// The `moov` box.
#[derive(Debug)]
pub struct Movie {
    /// The tracks that can be played. There is at least one, and the [lead](Self::lead) is first.
    pub tracks: Vec<Track>,
    /// The number of each other track, and why it cannot be played.
    pub left_out: Vec<(usize, Error)>,
    /// The defaults for fragments, by track id. It is empty unless there may be fragments.
    defaults: Vec<(u32, fragment::Defaults)>,
    file_len: u64,
    /// The duration of what is in the sample tables, which leaves out fragments.
    pub duration: Micros,
}

impl Movie {
    pub fn parse(body: &[u8], file_len: u64) -> Result<Self, Error> {
        const MAX_LOOKED_AT: usize = 64;
        let boxes = Fields::new(*b"moov", body);
        let timescale = timescale(boxes.child(b"mvhd")?)?;
        let mut tracks = Vec::new();
        let mut left_out = Vec::new();
        for (number, fields) in (1..=MAX_LOOKED_AT).zip(boxes.all(b"trak")) {
            let tables = fields.child(b"mdia")?.child(b"minf")?.child(b"stbl")?;
            match Track::parse(fields, tables, timescale) {
                // A bad table is no reason to show a film without its picture.
                Ok(track) if tracks.len() < MAX_TRACKS => {
                    tracks.push(Track { table: Table::parse(tables)?, ..track })
                }
                Ok(_) => left_out.push((number, Error::Unsupported("there are too many tracks"))),
                Err(error) => left_out.push((number, error)),
            }
        }
        let mut defaults = Vec::new();
        for trex in boxes.all(b"mvex").flat_map(|boxes| boxes.all(b"trex")).take(MAX_LOOKED_AT) {
            let id = trex.skip(4)?.u32()?;
            let mut fields = trex.skip(12)?;
            let duration = fields.u32()?;
            let size = fields.u32()?;
            let flags = fields.u32()?;
            defaults.push((id, fragment::Defaults { duration, size, flags }));
        }

        tracks.retain(|track| track.table.sample_count() > 0 || !defaults.is_empty());
        tracks.sort_by_key(|track| track.format.is_sound());
        if tracks.is_empty() {
            return Err(left_out.first().map_or(Error::Missing(*b"trak"), |&(_, error)| error));
        }
        let duration = check(&tracks, file_len)?;
        Ok(Self { tracks, left_out, defaults, file_len, duration })
    }

    pub fn may_have_fragments(&self) -> bool {
        !self.defaults.is_empty()
    }

    /// Returns the track whose key frames a play starts at, which is the video if there is any.
    pub fn lead(&self) -> &Track {
        &self.tracks[0]
    }
}

impl Track {
    fn parse(boxes: Fields<'_>, tables: Fields<'_>, movie_timescale: u32) -> Result<Self, Error> {
        let mut header = boxes.child(b"tkhd")?;
        let (_, time_len) = header.full()?;
        let mut track = Self {
            id: header.skip(2 * time_len)?.u32()?,
            format: entry::format(tables.child(b"stsd")?)?,
            timescale: timescale(boxes.child(b"mdia")?.child(b"mdhd")?)?,
            table: Table::default(),
            from: 0,
            late: Micros::ZERO,
            length: None,
        };
        if let Ok(edits) = boxes.child(b"edts").and_then(|boxes| boxes.child(b"elst")) {
            track.edit(edits, movie_timescale)?;
        }
        Ok(track)
    }

    /// Reads an edit list that delays the track and trims its ends. A cut in the middle would need
    /// frames that are decoded and not shown, which RTP cannot ask for.
    fn edit(&mut self, mut fields: Fields<'_>, movie_timescale: u32) -> Result<(), Error> {
        const NORMAL_RATE: u32 = 1 << 16;
        let (_, len) = fields.full()?;
        for _ in 0..fields.u32()? {
            let length = span(fields.number(len)?.min(1 << 60) as i64, movie_timescale);
            let from = fields.number(len)?;
            let rate = fields.u32()?;
            let from = if len == 4 { i64::from(from as i32) } else { from as i64 };
            match self.length {
                None if from < 0 => self.late = (self.late + length).min(MAX_DURATION),
                _ if from < 0 => {}
                None if rate == NORMAL_RATE => {
                    self.from = from;
                    self.length = Some(length);
                }
                Some(so_far)
                    if rate == NORMAL_RATE
                        && (self.position(from) - self.late - so_far).abs() < Micros::millis(2) =>
                {
                    self.length = Some(so_far + length)
                }
                _ => return Err(Error::Unsupported("its edit list cuts or repeats it")),
            }
        }
        // The muxer of a fragmented file writes zero, since it did not know the length yet.
        self.length.take_if(|length| *length == Micros::ZERO);
        Ok(())
    }

    /// Converts a time on the track's scale to a position in the movie.
    pub fn position(&self, time: i64) -> Micros {
        span(time.saturating_sub(self.from), self.timescale) + self.late
    }

    pub fn shown_at(&self, sample: &Sample) -> Micros {
        self.position(sample.time + i64::from(sample.delay))
    }

    pub fn shown_until(&self, sample: &Sample) -> Micros {
        let end = self.shown_at(sample) + span(sample.duration.into(), self.timescale);
        end.min(self.length.map_or(MAX_DURATION, |length| self.late + length))
    }

    /// Says whether the edit list ends before the sample and all that follow it.
    pub fn is_over_at(&self, sample: &Sample) -> bool {
        let earliest = self.position(sample.time + i64::from(sample.delay.min(0)));
        earliest >= self.length.map_or(MAX_DURATION, |length| self.late + length)
    }

    /// Returns the latest point at which a play can enter the track and show all from `position`
    /// on. `None` stands for the start.
    pub fn entry_for(&self, position: Option<Micros>) -> Micros {
        match position.filter(|&position| position > self.late) {
            None if self.format.is_sound() => self.late - PRE_ROLL,
            position => position.unwrap_or(self.late),
        }
    }
}

/// Walks every table, and returns the duration.
fn check(tracks: &[Track], file_len: u64) -> Result<Micros, Error> {
    if tracks.iter().map(|track| u64::from(track.table.sample_count())).sum::<u64>() > MAX_SAMPLES {
        return Err(Error::TooLarge("the number of frames"));
    }
    let mut duration = Micros::ZERO;
    for track in tracks {
        let mut cursor = Cursor::default();
        let mut bytes = 0;
        let mut last: Option<Sample> = None;
        for _ in 0..track.table.sample_count() {
            let sample = track.table.next(&mut cursor).ok_or(Error::Tables)?;
            sample.check(file_len)?;
            bytes += u64::from(sample.len);
            let shown = |sample: &Sample| sample.time + i64::from(sample.delay);
            if last.is_none_or(|last| shown(&sample) >= shown(&last)) {
                last = Some(sample);
            }
        }
        if bytes > file_len {
            return Err(Error::Tables);
        }
        if let Some(last) = last {
            duration = duration.max(track.shown_until(&last));
        }
    }
    Ok(duration)
}

/// Reads the timescale from an `mvhd` or `mdhd` box.
fn timescale(mut fields: Fields<'_>) -> Result<u32, Error> {
    let (_, time_len) = fields.full()?;
    match fields.skip(2 * time_len)?.u32()? {
        0 => Err(fields.damaged()),
        scale => Ok(scale),
    }
}

fn span(time: i64, timescale: u32) -> Micros {
    let seconds = time.div_euclid(timescale.into());
    let rest = time.rem_euclid(timescale.into());
    let limit = Micros::FOREVER.0 / 2_000_000;
    Micros::secs(seconds.clamp(-limit, limit)) + Micros(rest * 1_000_000 / i64::from(timescale))
}
