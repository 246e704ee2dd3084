//! MPEG streams that travel with no RTP around them, for DSM-CC and for IPTV's RTSP.
//!
//! To the engine they are a track like any other. This module supplies what RTP would have:
//! sequence numbers that show loss, timestamps, and a mark on key frames.

mod intake;
mod outflow;

pub(super) use intake::Intake;
pub(super) use outflow::Outflow;
