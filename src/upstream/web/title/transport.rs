//! Plays a transport stream as it is, at the pace of its own clock.

use std::collections::VecDeque;
use std::rc::Rc;

use super::Frame;
use super::clock::Clock;
use super::mpeg_index::{Index, PACKET_LEN, Place};
use crate::upstream::web::Error;
use crate::upstream::web::reader::{Reader, Want};
use crate::wire::Micros;
use crate::wire::mpeg::Walker;

/// What fills a datagram. Groups are counted from the file's start, so every play has the same.
const GROUP_LEN: u64 = 7 * PACKET_LEN as u64;
/// Muxers put the program's tables just before a key frame.
const TABLES_LEN: u64 = 3 * PACKET_LEN as u64;
/// With no clock reference in this many groups, they go at the pace of those before.
const MAX_UNTIMED: usize = 512;

pub(super) struct Cursor {
    index: Rc<Index>,
    /// Of the next read, and of the last clock reference.
    place: Place,
    walker: Walker,
    clock: Clock,
    /// The time that a group has lately taken.
    pace: Micros,
    /// Those since the last clock reference, which the next will time.
    untimed: Vec<Vec<u8>>,
    timed: VecDeque<Frame>,
}

impl Cursor {
    pub fn new(index: Rc<Index>, Place { offset, position }: Place) -> Self {
        let offset = offset.saturating_sub(TABLES_LEN) / GROUP_LEN * GROUP_LEN;
        Self {
            place: Place { offset, position },
            walker: Walker::new(false),
            clock: Clock::new(index.zero, position),
            pace: Micros::millis(1),
            untimed: Vec::new(),
            timed: VecDeque::new(),
            index,
        }
    }

    pub async fn next(&mut self, reader: &mut Reader) -> Result<Option<Frame>, Error> {
        while self.timed.is_empty() {
            let mut group = reader.read(self.place.offset..self.place.offset + GROUP_LEN).await?;
            group.truncate(group.len() / PACKET_LEN * PACKET_LEN);
            if group.is_empty() {
                self.time(None);
                break;
            }
            self.place.offset += GROUP_LEN;
            let stamps = self.walker.walk(&group).clocks.into_iter();
            let reached = stamps.map(|stamp| self.clock.position(stamp)).last();
            self.untimed.push(group);
            if reached.is_some() || self.untimed.len() == MAX_UNTIMED {
                self.time(reached);
            }
        }
        Ok(self.timed.pop_front())
    }

    pub fn wants(&self) -> Vec<Want> {
        self.index.wants(self.place)
    }

    /// Spreads the waiting groups evenly up to the position `reached`.
    fn time(&mut self, reached: Option<Micros>) {
        let (from, count) = (self.place.position, self.untimed.len().max(1) as i64);
        let length =
            reached.map_or(self.pace * count, |reached| (reached - from).max(Micros::ZERO));
        for (step, bytes) in (1..).zip(self.untimed.drain(..)) {
            let due = from + length * step / count;
            self.timed.push_back(Frame { track: 0, due, shown: due, bytes });
        }
        (self.place.position, self.pace) = (from + length, length / count);
    }
}
