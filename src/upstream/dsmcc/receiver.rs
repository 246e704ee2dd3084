//! Hands the server's media to the engine, and notices where it ends.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::Context;
use super::recorder::LULL;
use crate::clock::Instant;
use crate::engine::{PlayResponse, TrackStart, UpstreamHandle};
use crate::upstream::bare::Intake;
use crate::wire::Micros;

/// An end code counts once nothing has followed it for this long, because files get joined end to
/// end.
const AFTER_END_CODE: Micros = Micros::secs(1);
/// A server that has sent nothing for this long before it stops has stalled.
const STALL: Micros = Micros::secs(1);
/// This many of a play's last bytes tell the place where it has stopped from any other.
const TAIL_LEN: usize = 32;
/// No more than this is kept back while the server judges a command.
const MAX_QUARANTINED_BYTES: usize = 1 << 20;
const MAX_QUARANTINED_DATAGRAMS: usize = 1024;

/// How the media of a play has left off.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct LastMedia {
    pub has_end_code: bool,
    pub is_between_packets: bool,
    pub has_stalled: bool,
    /// The server was silent for a moment before it stopped, if not for as long as in a stall.
    pub ends_in_lull: bool,
    /// A hash of the last bytes.
    pub tail: u64,
}

/// What has come since the server was sent a command that may have changed what it sends.
#[derive(Debug, Default, Serialize, Deserialize)]
struct Quarantine {
    datagrams: Vec<(Instant, Vec<u8>)>,
    bytes: usize,
}

/// The receiving end of a server's one track.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Receiver {
    /// The present play. Media that comes between plays is not recorded.
    intake: Option<Intake>,
    quarantine: Option<Quarantine>,
    last_media: Option<Instant>,
    tail: u64,
    /// The next datagram goes to the engine at once.
    is_awaited: bool,
}

impl Receiver {
    /// Begins a play, and returns what an RTSP origin would have said of it.
    pub fn start(&mut self, position: Option<Micros>) -> PlayResponse {
        let from_start = position.is_none_or(|position| position == Micros::ZERO);
        self.intake = Some(Intake::new(0, from_start));
        let track = TrackStart { seq: Some(Intake::FIRST), ..TrackStart::default() };
        PlayResponse { position, until: None, starts_now: false, tracks: vec![track] }
    }

    /// Does not hold the play's first datagram back, because a playout waits for it to start. A loss
    /// cannot lie before that datagram, so it needs no check.
    pub fn hurry(&mut self) {
        self.is_awaited = true;
    }

    /// Takes a datagram. Returns how far the stream's clock jumps in it, if it does.
    pub fn push(
        &mut self,
        cx: &mut Context<'_>,
        upstream: UpstreamHandle,
        payload: &[u8],
    ) -> Option<Micros> {
        self.last_media = Some(cx.now);
        let Some(quarantine) = &mut self.quarantine else {
            return self.record(cx, upstream, cx.now, payload);
        };
        quarantine.bytes += payload.len();
        quarantine.datagrams.push((cx.now, payload.into()));
        if quarantine.bytes > MAX_QUARANTINED_BYTES
            || quarantine.datagrams.len() > MAX_QUARANTINED_DATAGRAMS
        {
            self.stop(cx, upstream);
        }
        None
    }

    /// Keeps what comes from the engine, until [`Self::end_quarantine`] or the end of the play.
    pub fn begin_quarantine(&mut self) {
        self.quarantine = Some(Quarantine::default());
    }

    /// Returns the datagrams that were kept back, with their arrival times, for [`Self::record`].
    pub fn end_quarantine(&mut self) -> Vec<(Instant, Vec<u8>)> {
        self.quarantine.take().map(|quarantine| quarantine.datagrams).unwrap_or_default()
    }

    /// Records a datagram. Returns how far the stream's clock jumps in it, if it does.
    pub fn record(
        &mut self,
        cx: &mut Context<'_>,
        upstream: UpstreamHandle,
        arrival: Instant,
        payload: &[u8],
    ) -> Option<Micros> {
        let intake = self.intake.as_mut()?;
        self.tail = xxh3_64(&payload[payload.len().saturating_sub(TAIL_LEN)..]);
        intake.push(cx.engine, upstream, arrival, payload);
        if std::mem::take(&mut self.is_awaited) {
            intake.flush(cx.engine, upstream);
        }
        intake.take_clock_jump()
    }

    pub fn poll(&mut self, cx: &mut Context<'_>, upstream: UpstreamHandle) {
        if let Some(intake) = &mut self.intake {
            intake.poll(cx.engine, upstream, cx.now);
        }
    }

    /// Ends the play, if there is one, and says how its media has left off.
    pub fn stop(&mut self, cx: &mut Context<'_>, upstream: UpstreamHandle) -> Option<LastMedia> {
        self.quarantine = None;
        let mut intake = self.intake.take()?;
        intake.flush(cx.engine, upstream);
        Some(LastMedia {
            has_end_code: intake.walker().has_ended(),
            is_between_packets: intake.walker().is_between_packets(),
            has_stalled: self.last_media.is_none_or(|last| cx.now >= last + STALL),
            ends_in_lull: self.last_media.is_none_or(|last| cx.now >= last + LULL),
            tail: self.tail,
        })
    }

    pub fn deadline(&self) -> Option<Instant> {
        let release = self.intake.as_ref()?.deadline();
        [release, self.ends_at()].into_iter().flatten().min()
    }

    /// When the title will count as over, if the last thing that came was an end code.
    pub fn ends_at(&self) -> Option<Instant> {
        if self.intake.as_ref()?.walker().has_ended() {
            Some(self.last_media? + AFTER_END_CODE)
        } else {
            None
        }
    }

    pub fn is_receiving(&self) -> bool {
        self.intake.is_some()
    }

    pub fn last_media(&self) -> Option<Instant> {
        self.last_media
    }

    /// How long the present play has lasted, by the stream's clock.
    pub fn played(&self) -> Micros {
        self.intake.as_ref().map_or(Micros::ZERO, Intake::elapsed)
    }

    /// How many bytes have come that the engine has yet to hear of.
    pub fn held_len(&self) -> usize {
        self.intake.as_ref().map_or(0, Intake::held_len)
    }
}
