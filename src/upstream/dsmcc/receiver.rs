//! Hands the server's media to the engine, and notices where it ends.

use std::time::Instant;

use super::Context;
use crate::cache::Signals;
use crate::engine::upstream::Event;
use crate::engine::{Ending, PlayResponse, TrackStart, UpstreamHandle};
use crate::upstream::bare::Intake;
use crate::wire::Micros;

/// An end code counts once nothing has followed it for this long, because files get joined end to
/// end.
const AFTER_END_CODE: Micros = Micros::secs(1);

/// The receiving end of a server's one track.
#[derive(Debug, Default)]
pub(super) struct Receiver {
    /// The present play. Media that comes between plays is not recorded.
    intake: Option<Intake>,
    last_media: Option<Instant>,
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
        let intake = self.intake.as_mut()?;
        intake.push(cx.engine, upstream, cx.now, payload);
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

    /// Ends the play. There are `signals` if the server has reached the end of the title.
    pub fn stop(
        &mut self,
        cx: &mut Context<'_>,
        upstream: UpstreamHandle,
        signals: Option<Signals>,
    ) {
        let Some(mut intake) = self.intake.take() else { return };
        intake.flush(cx.engine, upstream);
        if signals.is_none() && !intake.walker().has_ended() {
            return;
        }
        let ending =
            if intake.walker().is_between_packets() { Ending::Clean } else { Ending::Truncated };
        let event = Event::Ended { track: 0, ending, signals: signals.unwrap_or_default() };
        upstream.report(cx.engine, cx.now, event);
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
