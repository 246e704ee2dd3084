//! A transport or program stream has no index. Its ends give its duration, and a position is found
//! by looking at the clock in a few places.

use super::HORIZON;
use super::clock::Clock;
use crate::upstream::web::Error;
use crate::upstream::web::file::File;
use crate::upstream::web::reader::{PlannedRead, Reader};
use crate::wire::mpeg::{Demuxer, Walker};
use crate::wire::payload::Format;
use crate::wire::{ClockRate, Micros};

pub(super) const PACKET_LEN: usize = 188;
/// A search goes in steps that are short enough to hold one key frame at most.
const STEP: usize = 16 * PACKET_LEN;
const MIN_PROBE_LEN: u64 = 16 * STEP as u64;
const MAX_PROBE_LEN: u64 = 64 * MIN_PROBE_LEN;
const MAX_STREAMS: usize = 8;
const MAX_PROBES: usize = 8;

pub(super) struct Index {
    /// The ids of a program stream's streams, with the picture first. A transport stream has none
    /// here, because it is sent as it is.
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

/// An offset in the file, and the position in the title that goes with it.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct FilePosition {
    pub offset: u64,
    pub position: Micros,
}

impl Index {
    pub async fn read(file: &File) -> Result<Self, Error> {
        const UNKNOWN: Error = Error::Unplayable("it is not MP4, MOV, MPEG-TS or MPEG-PS");
        let mut head = file.read(0..MIN_PROBE_LEN).await?;
        let is_program = head.starts_with(&[0, 0, 1, 0xba]);
        if !is_program && !head.iter().step_by(PACKET_LEN).take(8).all(|&byte| byte == 0x47) {
            return Err(UNKNOWN);
        }
        // A second shows every stream of a program, and gives a bit rate.
        let length = |clocks: &[(u64, u32)]| {
            Some(ClockRate::MPEG.between(clocks.first()?.1, clocks.last()?.1))
        };
        while length(&clocks(&head)) < Some(Micros::secs(1))
            && (head.len() as u64) < MAX_PROBE_LEN.min(file.len())
        {
            head.extend(file.read(head.len() as u64..2 * head.len() as u64).await?);
        }
        let early = clocks(&head);
        let &(_, first_clock) = early.first().ok_or(Error::Unplayable("it has no clock"))?;
        let covered = early[early.len() - 1].0.max(1);
        let took = length(&early).unwrap_or_default();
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
        if let Some(last) = last {
            // A duration far from what the bit rate suggests shows that the clock has jumped.
            let stated = ClockRate::MPEG.span(last.wrapping_sub(index.zero).into());
            if guess == Micros::ZERO || (guess / 20..guess * 20).contains(&stated) {
                index.duration = stated;
                index.is_steady = true;
            }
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

    /// Finds the key frame at or before `target`, or for want of one, a place a little before it.
    pub async fn find(
        &self,
        reader: &mut Reader,
        target: Option<Micros>,
    ) -> Result<FilePosition, Error> {
        let Some(mut target) = target else { return Ok(FilePosition::default()) };
        if !self.streams.is_empty() {
            // A program's pictures are shown up to a second after their packs.
            target = target - Micros::secs(1);
        }
        let mut until = target;
        let mut nearest = None;
        for back in [1, 4, 12].map(Micros::secs) {
            let from = self.locate(reader.file(), target - back).await?;
            if let Some(key_frame) = self.last_key_frame(reader, from, until).await? {
                return Ok(key_frame);
            }
            if from.offset == 0 {
                return Ok(from);
            }
            until = from.position + Micros::millis(200);
            nearest.get_or_insert(from);
        }
        Ok(nearest.unwrap_or_default())
    }

    /// Estimates what a play from `from` will read next, going by the mean bit rate.
    pub fn planned_reads(&self, from: FilePosition) -> Vec<PlannedRead> {
        const EVERY: Micros = Micros::millis(100);
        let len = (self.len as f64 * EVERY.as_secs_f64() / self.duration.max(EVERY).as_secs_f64())
            as u64
            + 1;
        let read = |step: i64| {
            let start = from.offset + step as u64 * len;
            PlannedRead { range: start..start + len, due: from.position + EVERY * step }
        };
        (0..HORIZON.0 / EVERY.0).map(read).collect()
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

    /// Finds a place at `position`, or up to a second before it, by interpolation search.
    async fn locate(&self, file: &File, position: Micros) -> Result<FilePosition, Error> {
        const NEAR: Micros = Micros::secs(1);
        let mut low = FilePosition::default();
        let mut high = FilePosition { offset: self.len, position: self.duration };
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
                return Ok(FilePosition { offset, position: aim });
            }
            let bytes = probe(file, |len| offset..offset + len).await?;
            let found = clocks(&bytes).first().map_or(self.duration, |&(_, clock)| {
                ClockRate::MPEG.span(clock.wrapping_sub(self.first_clock).into())
                    + ClockRate::MPEG.between(self.zero, self.first_clock)
            });
            if found <= position {
                low = FilePosition { offset, position: found };
            } else {
                high = FilePosition { offset, position: found };
            }
        }
        Ok(low)
    }

    async fn last_key_frame(
        &self,
        reader: &mut Reader,
        from: FilePosition,
        until: Micros,
    ) -> Result<Option<FilePosition>, Error> {
        /// This covers half a minute at 20 Mbit/s.
        const MAX_STEPS: u64 = 25_000;
        let mut walker = Walker::new(false);
        let mut clock = Clock::new(self.zero, from.position);
        let mut position = from.position;
        let mut found = None;
        for offset in (0..MAX_STEPS).map(|step| from.offset + step * STEP as u64) {
            let findings = walker.walk(&reader.read(offset..offset + STEP as u64).await?);
            let before = position;
            for &stamp in &findings.clocks {
                position = clock.position(stamp);
            }
            if position > until + Micros::millis(1) || offset >= self.len {
                break;
            }
            if let Some(at) = findings.key_frame {
                found = Some(FilePosition { offset: from.offset + at, position: before });
            }
        }
        Ok(found)
    }
}

/// Reads more and more at one place, until that shows the clock. `range` gives the range for a
/// length.
async fn probe(file: &File, range: impl Fn(u64) -> std::ops::Range<u64>) -> Result<Vec<u8>, Error> {
    let mut len = MIN_PROBE_LEN;
    loop {
        let bytes = file.read(range(len)).await?;
        if !clocks(&bytes).is_empty() || (bytes.len() as u64) < len || len >= MAX_PROBE_LEN {
            return Ok(bytes);
        }
        len *= 4;
    }
}

async fn tail(file: &File) -> Result<Vec<u8>, Error> {
    let start = |len: u64| file.len().saturating_sub(len) / PACKET_LEN as u64 * PACKET_LEN as u64;
    probe(file, |len| start(len)..file.len()).await
}

/// Returns each clock reference, after its approximate offset.
fn clocks(bytes: &[u8]) -> Vec<(u64, u32)> {
    let mut walker = Walker::new(false);
    let mut found = Vec::new();
    for step in bytes.chunks(STEP) {
        for clock in walker.walk(step).clocks {
            found.push((walker.offset(), clock));
        }
    }
    found
}

fn demultiplex(bytes: &[u8]) -> Demuxer {
    let mut demuxer = Demuxer::default();
    demuxer.push(bytes);
    demuxer.finish();
    demuxer
}
