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
/// In all tracks: over ten hours of pictures and sound.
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
    /// When it is decoded, and how much later it is shown.
    pub time: i64,
    pub delay: i32,
    pub duration: u32,
    pub key: bool,
}

impl Sample {
    fn check(&self, file_len: u64) -> Result<(), Error> {
        match self.len {
            len if len > MAX_SAMPLE_LEN => Err(Error::TooLarge("a frame")),
            len if self.offset.saturating_add(len.into()) > file_len => Err(Error::CutShort),
            _ => Ok(()),
        }
    }
}

/// A track that RTP can carry.
#[derive(Debug)]
pub struct Track {
    id: u32,
    pub format: Format,
    timescale: u32,
    pub table: Table,
    /// The edit list shows the media from this time on, starting this late, for this long.
    from: i64,
    late: Micros,
    length: Option<Micros>,
}

/// The `moov` box.
#[derive(Debug)]
pub struct Movie {
    /// At least one, with the lead first.
    pub tracks: Vec<Track>,
    /// The number of each other track, and why.
    pub left_out: Vec<(usize, Error)>,
    /// By track id. Empty unless there may be fragments.
    defaults: Vec<(u32, fragment::Defaults)>,
    file_len: u64,
    /// Of what is in the tables.
    pub duration: Micros,
}

impl Movie {
    pub fn parse(body: &[u8], file_len: u64) -> Result<Self, Error> {
        const MAX_LOOKED_AT: usize = 64;
        let boxes = Fields::new(*b"moov", body);
        let timescale = timescale(boxes.child(b"mvhd")?)?;
        let (mut tracks, mut left_out) = (Vec::new(), Vec::new());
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
        let usual = |fields: Fields<'_>| {
            let (id, mut fields) = (fields.skip(4)?.u32()?, fields.skip(12)?);
            let (duration, size, flags) = (fields.u32()?, fields.u32()?, fields.u32()?);
            Ok((id, fragment::Defaults { duration, size, flags }))
        };
        let extends = boxes.all(b"mvex").flat_map(|boxes| boxes.all(b"trex")).take(MAX_LOOKED_AT);
        let defaults: Vec<_> = extends.map(usual).collect::<Result<_, Error>>()?;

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

    /// The track whose key frames a play starts at: the picture, if there is one.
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

    /// Takes a list that delays the track and trims its ends. A cut in the middle would need frames
    /// that are decoded and not shown, which RTP cannot ask for.
    fn edit(&mut self, mut fields: Fields<'_>, movie_timescale: u32) -> Result<(), Error> {
        const NORMAL_RATE: u32 = 1 << 16;
        let (_, len) = fields.full()?;
        for _ in 0..fields.u32()? {
            let length = span(fields.number(len)?.min(1 << 60) as i64, movie_timescale);
            let (from, rate) = (fields.number(len)?, fields.u32()?);
            let from = if len == 4 { i64::from(from as i32) } else { from as i64 };
            match self.length {
                None if from < 0 => self.late = (self.late + length).min(MAX_DURATION),
                _ if from < 0 => {}
                None if rate == NORMAL_RATE => (self.from, self.length) = (from, Some(length)),
                Some(so_far)
                    if rate == NORMAL_RATE
                        && (self.position(from) - self.late - so_far).abs() < Micros::millis(2) =>
                {
                    self.length = Some(so_far + length)
                }
                _ => return Err(Error::Unsupported("its edit list cuts or repeats it")),
            }
        }
        // The muxer of a fragmented file did not know it yet.
        self.length.take_if(|length| *length == Micros::ZERO);
        Ok(())
    }

    /// Of a time on the track's scale, on the movie's timeline.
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

    /// Whether the edit list ends before the sample and all that follow it.
    pub fn is_over_at(&self, sample: &Sample) -> bool {
        let earliest = self.position(sample.time + i64::from(sample.delay.min(0)));
        earliest >= self.length.map_or(MAX_DURATION, |length| self.late + length)
    }

    /// The latest that a play can enter the track and show all from `position` on. `None` is the start.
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
        let (mut cursor, mut bytes, mut last) = (Cursor::default(), 0, None::<Sample>);
        for _ in 0..track.table.sample_count() {
            let sample = track.table.next(&mut cursor).ok_or(Error::Tables)?;
            sample.check(file_len)?;
            bytes += u64::from(sample.len);
            let shown = |sample: &Sample| sample.time + i64::from(sample.delay);
            last = last.filter(|last| shown(last) > shown(&sample)).or(Some(sample));
        }
        if bytes > file_len {
            return Err(Error::Tables);
        }
        duration = last.iter().map(|last| track.shown_until(last)).fold(duration, Micros::max);
    }
    Ok(duration)
}

/// Takes an `mvhd` or `mdhd` box.
fn timescale(mut fields: Fields<'_>) -> Result<u32, Error> {
    let (_, time_len) = fields.full()?;
    Some(fields.skip(2 * time_len)?.u32()?).filter(|&scale| scale > 0).ok_or(fields.damaged())
}

fn span(time: i64, timescale: u32) -> Micros {
    let (seconds, rest) = (time.div_euclid(timescale.into()), time.rem_euclid(timescale.into()));
    let limit = Micros::FOREVER.0 / 2_000_000;
    Micros::secs(seconds.clamp(-limit, limit)) + Micros(rest * 1_000_000 / i64::from(timescale))
}
