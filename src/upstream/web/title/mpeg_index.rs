//! A transport or program stream has no index. Its ends give its duration, and a position is found
//! by looking at the clock in a few places.

use super::HORIZON;
use super::clock::Clock;
use crate::upstream::web::Error;
use crate::upstream::web::file::File;
use crate::upstream::web::reader::{Reader, Want};
use crate::wire::mpeg::{Demuxer, Walker};
use crate::wire::payload::Format;
use crate::wire::{ClockRate, Micros};

pub(super) const PACKET_LEN: usize = 188;
/// Short enough to hold one key frame at most.
const STEP: usize = 16 * PACKET_LEN;
const FIRST_LOOK: u64 = 16 * STEP as u64;
const LONGEST_LOOK: u64 = 64 * FIRST_LOOK;
const MAX_STREAMS: usize = 8;
const MAX_PROBES: usize = 8;

pub(super) struct Index {
    /// Of a program stream, with the picture first. A transport stream is sent as it is.
    pub streams: Vec<u8>,
    pub leaves_something_out: bool,
    /// The stamp at position zero.
    pub zero: u32,
    pub duration: Micros,
    first_clock: u32,
    /// False if its clock jumps, so that only the distance into the file says where a place is.
    is_steady: bool,
    len: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Place {
    pub offset: u64,
    pub position: Micros,
}

impl Index {
    pub async fn read(file: &File) -> Result<Self, Error> {
        const UNKNOWN: Error = Error::Unplayable("it is not MP4, MOV, MPEG-TS or MPEG-PS");
        let mut head = file.read(0..FIRST_LOOK).await?;
        let is_program = head.starts_with(&[0, 0, 1, 0xba]);
        if !is_program && !head.iter().step_by(PACKET_LEN).take(8).all(|&byte| byte == 0x47) {
            return Err(UNKNOWN);
        }
        // A second shows every stream of a program, and gives a bit rate.
        let length = |clocks: &[(u64, u32)]| {
            Some(ClockRate::MPEG.between(clocks.first()?.1, clocks.last()?.1))
        };
        while length(&clocks(&head)) < Some(Micros::secs(1))
            && (head.len() as u64) < LONGEST_LOOK.min(file.len())
        {
            head.extend(file.read(head.len() as u64..2 * head.len() as u64).await?);
        }
        let early = clocks(&head);
        let &(_, first_clock) = early.first().ok_or(Error::Unplayable("it has no clock"))?;
        let (covered, took) = (early[early.len() - 1].0.max(1), length(&early).unwrap_or_default());
        let guess = took.scaled(file.len() as f64 / covered as f64).max(Micros::ZERO);

        let mut index = Self {
            streams: Vec::new(),
            leaves_something_out: false,
            zero: first_clock,
            duration: guess,
            first_clock,
            is_steady: false,
            len: file.len(),
        };
        let tail = tail(file).await?;
        let mut last = clocks(&tail).last().map(|&(_, clock)| clock);
        if is_program {
            index.find_streams(&head)?;
            let stamps = demultiplex(&tail).frames.into_iter().map(|frame| frame.shown);
            last = stamps.chain(last).max_by_key(|stamp| stamp.wrapping_sub(first_clock));
        }
        let stated = last.map(|last| ClockRate::MPEG.span(last.wrapping_sub(index.zero).into()));
        if let Some(stated) =
            stated.filter(|&it| guess == Micros::ZERO || (guess / 20..guess * 20).contains(&it))
        {
            (index.duration, index.is_steady) = (stated, true);
        }
        Ok(index)
    }

    pub fn formats(&self) -> Vec<Format> {
        let format = |&id: &u8| if id >= 0xe0 { Format::MpegVideo } else { Format::MpegAudio };
        if self.streams.is_empty() {
            vec![Format::Mp2t]
        } else {
            self.streams.iter().map(format).collect()
        }
    }

    /// The key frame at or before `target`, or for want of one, a place a little before it.
    pub async fn find(&self, reader: &mut Reader, target: Option<Micros>) -> Result<Place, Error> {
        // A program's pictures are shown up to a second after their packs.
        let Some(target) =
            target.map(|it| if self.streams.is_empty() { it } else { it - Micros::secs(1) })
        else {
            return Ok(Place::default());
        };
        let (mut until, mut nearest) = (target, None);
        for back in [1, 4, 12].map(Micros::secs) {
            let from = self.locate(reader.file(), target - back).await?;
            let key_frame = self.last_key_frame(reader, from, until).await?;
            if let Some(place) = key_frame.or((from.offset == 0).then_some(from)) {
                return Ok(place);
            }
            until = from.position + Micros::millis(200);
            nearest.get_or_insert(from);
        }
        Ok(nearest.unwrap_or_default())
    }

    /// What reading on from `place` will want, going by the mean bit rate.
    pub fn wants(&self, place: Place) -> Vec<Want> {
        const EVERY: Micros = Micros::millis(100);
        let len = (self.len as f64 * EVERY.as_secs_f64() / self.duration.max(EVERY).as_secs_f64())
            as u64
            + 1;
        let want = |step: i64| {
            let start = place.offset + step as u64 * len;
            Want { range: start..start + len, due: place.position + EVERY * step }
        };
        (0..HORIZON.0 / EVERY.0).map(want).collect()
    }

    fn find_streams(&mut self, head: &[u8]) -> Result<(), Error> {
        let demuxer = demultiplex(head);
        let has_frames = |id: &u8| demuxer.frames.iter().any(|frame| frame.stream == *id);
        self.streams = demuxer.streams().filter(has_frames).collect();
        self.streams.sort_by_key(|&id| (id < 0xe0, id));
        self.streams.truncate(MAX_STREAMS);
        self.leaves_something_out =
            demuxer.has_private_stream || demuxer.streams().count() > self.streams.len();
        let stamps = demuxer.frames.iter().map(|frame| frame.shown);
        let earliest = stamps.min_by_key(|&stamp| ClockRate::MPEG.between(self.first_clock, stamp));
        self.zero = earliest.ok_or(Error::Unplayable("none of its streams is MPEG-1 or MPEG-2"))?;
        Ok(())
    }

    /// A place at `position`, or up to a second before it.
    async fn locate(&self, file: &File, position: Micros) -> Result<Place, Error> {
        const NEAR: Micros = Micros::secs(1);
        let (mut low, mut high) =
            (Place::default(), Place { offset: self.len, position: self.duration });
        for _ in 0..MAX_PROBES {
            if position - low.position <= NEAR || high.position <= low.position {
                break;
            }
            let aim = position - NEAR / 2;
            let share =
                (aim - low.position).as_secs_f64() / (high.position - low.position).as_secs_f64();
            let offset =
                low.offset + ((high.offset - low.offset) as f64 * share.clamp(0.02, 0.98)) as u64;
            let offset = offset - offset % PACKET_LEN as u64;
            if !self.is_steady {
                return Ok(Place { offset, position: aim });
            }
            let bytes = look(file, |len| offset..offset + len).await?;
            let found = clocks(&bytes).first().map_or(self.duration, |&(_, clock)| {
                ClockRate::MPEG.span(clock.wrapping_sub(self.first_clock).into())
                    + ClockRate::MPEG.between(self.zero, self.first_clock)
            });
            *(if found <= position { &mut low } else { &mut high }) =
                Place { offset, position: found };
        }
        Ok(low)
    }

    async fn last_key_frame(
        &self,
        reader: &mut Reader,
        from: Place,
        until: Micros,
    ) -> Result<Option<Place>, Error> {
        /// Half a minute at 20 Mbit/s.
        const MAX_STEPS: u64 = 25_000;
        let (mut walker, mut clock) = (Walker::new(false), Clock::new(self.zero, from.position));
        let (mut position, mut found) = (from.position, None);
        for offset in (0..MAX_STEPS).map(|step| from.offset + step * STEP as u64) {
            let findings = walker.walk(&reader.read(offset..offset + STEP as u64).await?);
            let before = position;
            findings.clocks.iter().for_each(|&stamp| position = clock.position(stamp));
            if position > until + Micros::millis(1) || offset >= self.len {
                break;
            }
            found = findings
                .key_frame
                .map(|at| Place { offset: from.offset + at, position: before })
                .or(found);
        }
        Ok(found)
    }
}

/// Reads more and more at a place, until that shows the clock.
async fn look(file: &File, range: impl Fn(u64) -> std::ops::Range<u64>) -> Result<Vec<u8>, Error> {
    let mut len = FIRST_LOOK;
    loop {
        let bytes = file.read(range(len)).await?;
        if !clocks(&bytes).is_empty() || (bytes.len() as u64) < len || len >= LONGEST_LOOK {
            return Ok(bytes);
        }
        len *= 4;
    }
}

async fn tail(file: &File) -> Result<Vec<u8>, Error> {
    let start = |len: u64| file.len().saturating_sub(len) / PACKET_LEN as u64 * PACKET_LEN as u64;
    look(file, |len| start(len)..file.len()).await
}

/// Each clock reference, and about where it is.
fn clocks(bytes: &[u8]) -> Vec<(u64, u32)> {
    let mut walker = Walker::new(false);
    let in_step = |step| {
        let (clocks, offset) = (walker.walk(step).clocks, walker.offset());
        clocks.into_iter().map(move |clock| (offset, clock))
    };
    bytes.chunks(STEP).flat_map(in_step).collect()
}

fn demultiplex(bytes: &[u8]) -> Demuxer {
    let mut demuxer = Demuxer::default();
    demuxer.push(bytes);
    demuxer.finish();
    demuxer
}
