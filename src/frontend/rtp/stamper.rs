//! Makes the ONVIF header extension of a packet right for the viewer who gets it.
//!
//! A frame's date is the same in every play, and is left as it is.

use serde::{Deserialize, Serialize};

use crate::wire::onvif::Stamp;
use crate::wire::rtcp::Ntp;
use crate::wire::rtp::Media;

/// One track's part of one play.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Stamper {
    /// The low byte of the `CSeq` of the viewer's PLAY.
    cseq: u8,
    /// Whether the next frame is a discontinuity, if that is not for its source to say.
    discontinuity: Option<bool>,
    ending: Option<Ending>,
}

/// The packet that the viewer's own origin has marked as its last, and how.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Ending {
    date: Ntp,
    len: usize,
    flags: u8,
}

impl Stamper {
    /// A play that `jumps` is from the cache, and does not go on from the one before it.
    pub fn new(cseq: u32, jumps: bool) -> Self {
        Self { cseq: cseq as u8, discontinuity: jumps.then_some(true), ending: None }
    }

    /// The origin takes over. Its first frame starts a play of the box's, and not of the viewer's.
    pub(super) fn join_origin(&mut self) {
        self.discontinuity = Some(false);
    }

    /// Takes note of a packet that the origin has sent, and that the viewer will get from the cache.
    pub fn observe(&mut self, media: &Media<'_>) {
        if let Some(mut stamp) = Stamp::of(media).filter(|stamp| stamp.is_terminal()) {
            let flags = stamp.take_ending();
            self.ending = Some(Ending { date: stamp.date(), len: media.body.len(), flags });
        }
    }

    /// Returns what takes the place of a packet's extension, if it has one.
    pub(super) fn restamp(&mut self, media: &Media<'_>) -> Option<Stamp> {
        let mut stamp = Stamp::of(media)?;
        stamp.set_cseq(self.cseq);
        if let Some(is_set) = self.discontinuity.take() {
            stamp.set_discontinuity(is_set);
        }
        if let Some(Ending { date, len, flags }) = self.ending
            && date == stamp.date()
            && len == media.body.len()
        {
            stamp.put_ending(flags);
        }
        Some(stamp)
    }
}
