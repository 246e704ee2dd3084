//! Plays a transport stream as it is, at the pace of its own clock.

use std::collections::VecDeque;
use std::rc::Rc;

use super::Frame;
use super::clock::Clock;
use super::mpeg_index::{FilePosition, Index, PACKET_LEN};
use crate::upstream::web::Error;
use crate::upstream::web::reader::{PlannedRead, Reader};
use crate::wire::Micros;
use crate::wire::mpeg::Walker;

/// A group of seven packets fills a datagram. Groups are counted from the file's start, so that
/// every play has the same ones.
const GROUP_LEN: u64 = 7 * PACKET_LEN as u64;
/// Muxers put the program's tables just before a key frame.
const TABLES_LEN: u64 = 3 * PACKET_LEN as u64;
/// With no clock reference in this many groups, they go at the pace of those before.
const MAX_UNTIMED: usize = 512;

pub(super) struct Cursor {
    index: Rc<Index>,
    /// The offset of the next read, and the position of the last clock reference.
    at: FilePosition,
    walker: Walker,
    clock: Clock,
    /// The time that a group has lately taken.
    pace: Micros,
    /// The groups since the last clock reference. The next reference says when they are due.
    untimed: Vec<Vec<u8>>,
    timed: VecDeque<Frame>,
}

impl Cursor {
    pub fn new(index: Rc<Index>, FilePosition { offset, position }: FilePosition) -> Self {
        let offset = offset.saturating_sub(TABLES_LEN) / GROUP_LEN * GROUP_LEN;
        Self {
            at: FilePosition { offset, position },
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
            let mut group = reader.read(self.at.offset..self.at.offset + GROUP_LEN).await?;
            group.truncate(group.len() / PACKET_LEN * PACKET_LEN);
            if group.is_empty() {
                self.schedule(None);
                break;
            }
            self.at.offset += GROUP_LEN;
            let mut reached = None;
            for stamp in self.walker.walk(&group).clocks {
                reached = Some(self.clock.position(stamp));
            }
            self.untimed.push(group);
            if reached.is_some() || self.untimed.len() == MAX_UNTIMED {
                self.schedule(reached);
            }
        }
        Ok(self.timed.pop_front())
    }

    pub fn planned_reads(&self) -> Vec<PlannedRead> {
        self.index.planned_reads(self.at)
    }

    /// Spreads the waiting groups evenly up to the position `reached`.
    fn schedule(&mut self, reached: Option<Micros>) {
        let from = self.at.position;
        let count = self.untimed.len().max(1) as i64;
        let length = match reached {
            Some(reached) => (reached - from).max(Micros::ZERO),
            None => self.pace * count,
        };
        for (step, bytes) in (1..).zip(self.untimed.drain(..)) {
            let due = from + length * step / count;
            self.timed.push_back(Frame { track: 0, due, shown: due, bytes });
        }
        self.at.position = from + length;
        self.pace = length / count;
    }
}
