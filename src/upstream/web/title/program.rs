//! Plays a program stream as one track for each of its streams.

use std::collections::VecDeque;
use std::rc::Rc;

use super::Frame;
use super::clock::Clock;
use super::mpeg_index::{Index, Place};
use crate::upstream::web::Error;
use crate::upstream::web::reader::{Reader, Want};
use crate::wire::Micros;
use crate::wire::mpeg::Demuxer;

const READ_LEN: u64 = 4 << 10;
/// A stream that has nothing while the others have this much is not waited for.
const MAX_SKEW: Micros = Micros::millis(1_500);
const MAX_QUEUED_BYTES: usize = 2 << 20;

pub(super) struct Cursor {
    index: Rc<Index>,
    /// Of the next read, and of the frame that was last taken.
    place: Place,
    demuxer: Demuxer,
    /// `None` for a track that was not chosen.
    lanes: Vec<Option<Lane>>,
    queued_bytes: usize,
    ended: bool,
}

struct Lane {
    clock: Clock,
    latest_shown: Option<Micros>,
    queue: VecDeque<Frame>,
}

impl Cursor {
    pub fn new(index: Rc<Index>, place: Place, chosen: &[bool]) -> Self {
        let clock = Clock::new(index.zero, place.position);
        let lane = |&chosen: &bool| {
            chosen.then(|| Lane { clock, latest_shown: None, queue: VecDeque::new() })
        };
        let lanes = chosen.iter().map(lane).collect();
        Self { index, place, demuxer: Demuxer::default(), lanes, queued_bytes: 0, ended: false }
    }

    /// Of the earliest frame to come.
    pub async fn position(&mut self, reader: &mut Reader) -> Result<Micros, Error> {
        self.refill(reader).await?;
        let queued = self.lanes.iter().flatten().flat_map(|lane| &lane.queue);
        Ok(queued.map(|frame| frame.shown).min().unwrap_or(self.index.duration))
    }

    pub async fn next(&mut self, reader: &mut Reader) -> Result<Option<Frame>, Error> {
        self.refill(reader).await?;
        let queues = self.lanes.iter_mut().flatten().map(|lane| &mut lane.queue);
        let earliest = queues.filter(|queue| !queue.is_empty()).min_by_key(|queue| queue[0].due);
        Ok(earliest.and_then(VecDeque::pop_front).inspect(|frame| {
            self.queued_bytes -= frame.bytes.len();
            self.place.position = frame.due;
        }))
    }

    pub fn wants(&self) -> Vec<Want> {
        self.index.wants(self.place)
    }

    async fn refill(&mut self, reader: &mut Reader) -> Result<(), Error> {
        while !self.ended && self.is_waiting() {
            let bytes = reader.read(self.place.offset..self.place.offset + READ_LEN).await?;
            (self.place.offset, self.ended) = (self.place.offset + READ_LEN, bytes.is_empty());
            if self.ended {
                self.demuxer.finish()
            } else {
                self.demuxer.push(&bytes)
            }
            for frame in self.demuxer.frames.drain(..) {
                let Some(track) = self.index.streams.iter().position(|&id| id == frame.stream)
                else {
                    continue;
                };
                let Some(lane) = &mut self.lanes[track] else { continue };
                // A picture that others refer to is sent when the one before it is shown.
                let shown = lane.clock.position(frame.shown);
                let due = lane.latest_shown.map_or(shown, |latest| latest.min(shown));
                lane.latest_shown = lane.latest_shown.max(Some(shown));
                self.queued_bytes += frame.bytes.len();
                lane.queue.push_back(Frame { track, due, shown, bytes: frame.bytes });
            }
        }
        Ok(())
    }

    fn is_waiting(&self) -> bool {
        let lengths = self
            .lanes
            .iter()
            .flatten()
            .map(|lane| Some(lane.queue.back()?.due - lane.queue[0].due));
        lengths.clone().any(|length| length.is_none())
            && lengths.flatten().all(|length| length < MAX_SKEW)
            && self.queued_bytes < MAX_QUEUED_BYTES
    }
}
