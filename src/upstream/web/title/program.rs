//! Plays a program stream as one track for each of its streams.

use std::collections::VecDeque;
use std::rc::Rc;

use super::Frame;
use super::clock::Clock;
use super::mpeg_index::{FilePosition, Index};
use crate::upstream::web::Error;
use crate::upstream::web::reader::{PlannedRead, Reader};
use crate::wire::Micros;
use crate::wire::mpeg::Demuxer;

const READ_LEN: u64 = 4 << 10;
/// A stream that has nothing while the others have this much is not waited for.
const MAX_SKEW: Micros = Micros::millis(1_500);
const MAX_QUEUED_BYTES: usize = 2 << 20;

pub(super) struct Cursor {
    index: Rc<Index>,
    /// The offset of the next read, and the position of the frame that was last taken.
    at: FilePosition,
    demuxer: Demuxer,
    /// There is a queue for each track that was chosen.
    tracks: Vec<Option<TrackQueue>>,
    queued_bytes: usize,
    ended: bool,
}

struct TrackQueue {
    clock: Clock,
    latest_shown: Option<Micros>,
    queue: VecDeque<Frame>,
}

impl Cursor {
    pub fn new(index: Rc<Index>, at: FilePosition, chosen: &[bool]) -> Self {
        let clock = Clock::new(index.zero, at.position);
        let track = |&chosen: &bool| {
            chosen.then(|| TrackQueue { clock, latest_shown: None, queue: VecDeque::new() })
        };
        let tracks = chosen.iter().map(track).collect();
        Self { index, at, demuxer: Demuxer::default(), tracks, queued_bytes: 0, ended: false }
    }

    /// Returns the presentation time of the earliest frame to come.
    pub async fn position(&mut self, reader: &mut Reader) -> Result<Micros, Error> {
        self.refill(reader).await?;
        let queued = self.tracks.iter().flatten().flat_map(|track| &track.queue);
        Ok(queued.map(|frame| frame.shown).min().unwrap_or(self.index.duration))
    }

    pub async fn next(&mut self, reader: &mut Reader) -> Result<Option<Frame>, Error> {
        self.refill(reader).await?;
        let queues = self.tracks.iter_mut().flatten().map(|track| &mut track.queue);
        let earliest = queues.filter(|queue| !queue.is_empty()).min_by_key(|queue| queue[0].due);
        let Some(frame) = earliest.and_then(VecDeque::pop_front) else { return Ok(None) };
        self.queued_bytes -= frame.bytes.len();
        self.at.position = frame.due;
        Ok(Some(frame))
    }

    pub fn planned_reads(&self) -> Vec<PlannedRead> {
        self.index.planned_reads(self.at)
    }

    async fn refill(&mut self, reader: &mut Reader) -> Result<(), Error> {
        while !self.ended && self.is_waiting() {
            let bytes = reader.read(self.at.offset..self.at.offset + READ_LEN).await?;
            self.at.offset += READ_LEN;
            self.ended = bytes.is_empty();
            if self.ended {
                self.demuxer.finish()
            } else {
                self.demuxer.push(&bytes)
            }
            for frame in self.demuxer.frames.drain(..) {
                let Some(number) = self.index.streams.iter().position(|&id| id == frame.stream)
                else {
                    continue;
                };
                let Some(track) = &mut self.tracks[number] else { continue };
                // A picture that others refer to is sent when the one before it is shown.
                let shown = track.clock.position(frame.shown);
                let due = track.latest_shown.map_or(shown, |latest| latest.min(shown));
                track.latest_shown = track.latest_shown.max(Some(shown));
                self.queued_bytes += frame.bytes.len();
                track.queue.push_back(Frame { track: number, due, shown, bytes: frame.bytes });
            }
        }
        Ok(())
    }

    /// Whether a track has no frame queued, and is still worth waiting for.
    fn is_waiting(&self) -> bool {
        let mut one_is_empty = false;
        for track in self.tracks.iter().flatten() {
            match track.queue.front().zip(track.queue.back()) {
                Some((first, last)) if last.due - first.due >= MAX_SKEW => return false,
                Some(_) => {}
                None => one_is_empty = true,
            }
        }
        one_is_empty && self.queued_bytes < MAX_QUEUED_BYTES
    }
}
