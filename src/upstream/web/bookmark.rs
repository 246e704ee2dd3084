//! How far a play has got, in terms that hold for any file and outlast a restart in place.
//!
//! The new program opens the file again, seeks to a little before that place, and leaves out the
//! frames that have been delivered.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::title::Frame;
use super::{Packets, Selection};
use crate::clock::Instant;
use crate::wire::Micros;
use crate::wire::rtp::SeqNo;

/// A seek this far back passes every frame that is still to come.
const REWIND: Micros = Micros::millis(500);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Bookmark {
    pub selection: Selection,
    /// The position that the play's seek was for.
    pub sought: Micros,
    pub position: Micros,
    pub until: Option<Micros>,
    pub is_playing: bool,
    /// When position zero was due, once a frame has been delivered.
    pub epoch: Option<Instant>,
    /// There is one of each for every selected track.
    pub next_seqs: Vec<SeqNo>,
    pub last_frames: Vec<Option<FrameMark>>,
}

/// Tells a frame from the others of its track.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct FrameMark {
    pub(super) due: Micros,
    shown: Micros,
    hash: u64,
}

/// Recognises the frames that were delivered before the restart.
pub(super) struct Delivered {
    /// Where the seek has gone.
    start: Micros,
    /// There is one for each selected track.
    tracks: Vec<Catching>,
}

/// Where the frames that a track has yet to deliver begin.
#[derive(Clone, Copy)]
enum Catching {
    After(FrameMark),
    /// The track has had no frame, and any that is due before this position lies before the play.
    From(Micros),
    Done,
}

/// What a frame is to a play that goes on from a bookmark.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Novelty {
    Delivered,
    New,
    /// The track's last frame has not been found, so others may be missing before this one. In a
    /// file whose clock jumps, a seek goes by a guess.
    AfterLoss,
}

impl FrameMark {
    pub(super) fn of(frame: &Frame) -> Self {
        Self { due: frame.due, shown: frame.shown, hash: xxh3_64(&frame.bytes) }
    }
}

impl Bookmark {
    pub fn new(selection: Selection, sought: Micros, position: Micros) -> Self {
        Self {
            sought,
            position,
            until: None,
            is_playing: false,
            epoch: None,
            next_seqs: vec![SeqNo::default(); selection.tracks.len()],
            last_frames: vec![None; selection.tracks.len()],
            selection,
        }
    }

    /// Notes a frame that has been delivered, or is in reserve.
    pub fn advance(&mut self, packets: &Packets) {
        self.position = packets.position;
        self.epoch = Some(packets.due + -packets.position);
        self.next_seqs[packets.track] = packets.first_seq.plus(packets.payloads.len() as u16);
        self.last_frames[packets.track] = Some(packets.frame);
    }

    /// Returns the position to seek to.
    pub fn target(&self) -> Micros {
        self.sought.max(self.position - REWIND)
    }

    /// `start` is where the seek to the target has gone.
    pub fn delivered(&self, start: Micros) -> Delivered {
        let is_same_seek = self.target() == self.sought;
        let unplayed = if is_same_seek { Catching::Done } else { Catching::From(self.position) };
        let tracks = self.last_frames.iter().map(|last| last.map_or(unplayed, Catching::After));
        Delivered { start, tracks: tracks.collect() }
    }
}

impl Delivered {
    /// Judges the next frame of the selected track at this place.
    pub fn judge(&mut self, track: usize, frame: &Frame) -> Novelty {
        let novelty = match self.tracks[track] {
            Catching::After(last)
                if frame.shown == last.shown && FrameMark::of(frame).hash == last.hash =>
            {
                Novelty::Delivered
            }
            Catching::After(last) if frame.due <= last.due => return Novelty::Delivered,
            Catching::From(first_due) if frame.due < first_due => return Novelty::Delivered,
            // A track that has been silent for a while had its last frame before the seek's start.
            Catching::After(last) if last.shown >= self.start => Novelty::AfterLoss,
            _ => Novelty::New,
        };
        self.tracks[track] = Catching::Done;
        novelty
    }
}
