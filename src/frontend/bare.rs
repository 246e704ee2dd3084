//! Starts a cached MPEG stream that has no RTP around it at the right byte.

use serde::{Deserialize, Serialize};

use crate::link::Parts;
use crate::wire::mpeg;
use crate::wire::rtp::Media;

const MAX_BATCH: usize = 64;

/// What is to be left out of the next datagrams.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Outflow {
    #[default]
    Whole,
    /// The viewer has had this many of their bytes from the origin.
    Skip(usize),
    /// After a seek, the end of the pack before the key frame's is left out.
    Align,
}

impl Outflow {
    /// Passes the datagrams to `send`, which says how many it took. Returns how many of `packets`
    /// are done with.
    pub fn send(
        &mut self,
        packets: &[Media<'_>],
        send: impl FnOnce(&[Parts<'_>]) -> usize,
    ) -> usize {
        let mut bodies = [Parts::default(); MAX_BATCH];
        let mut dropped = 0;
        let mut count = 0;
        for Media { body, .. } in packets.iter().take(MAX_BATCH) {
            let skip = match *self {
                Self::Skip(skip) if count == 0 && skip >= body.len() => {
                    *self = Self::Skip(skip - body.len());
                    dropped += 1;
                    continue;
                }
                Self::Skip(skip) if count == 0 => skip,
                Self::Align if count == 0 => mpeg::entry_point(body).unwrap_or(0),
                _ => 0,
            };
            bodies[count] = Parts::whole(&body[skip..]);
            count += 1;
        }
        let taken = if count > 0 { send(&bodies[..count]) } else { 0 };
        if taken > 0 {
            *self = Self::Whole;
        }
        dropped + taken
    }
}
