//! Records the server's plays, and keeps track of where in the title the server is.

use serde::{Deserialize, Serialize};

use super::Context;
use super::clock::{Clock, SAME_START};
use super::receiver::{LastMedia, Receiver};
use crate::clock::Instant;
use crate::engine::upstream::Event;
use crate::engine::{PlayResponse, UpstreamHandle};
use crate::wire::Micros;
use crate::wire::dsmcc::{Ack, Command, Pts};
use crate::wire::ip::{Datagram, Flow};

/// A server that is playing seldom leaves longer than this between two datagrams.
pub(super) const LULL: Micros = Micros::millis(200);
/// A server that has sent nothing for this long has ended its play or stalled.
const LONG_LULL: Micros = Micros::secs(1);
/// A server's time stamp is this close to the clock of the media that it has just sent.
const UNMOVED: Micros = Micros::secs(1);

/// Combines what the server has said of its position with the media that has come since.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Recorder {
    pub(super) upstream: UpstreamHandle,
    pub(super) clock: Clock,
    /// The way that media takes, from the server to the viewer.
    pub(super) media_flow: Flow,
    receiver: Receiver,
    /// How long the present play had lasted when the server last said where it was.
    played_at_reading: Micros,
    /// When the last recorded media came, if the recording was abandoned and the server has not said
    /// since where it is.
    abandoned_at: Option<Instant>,
    /// The engine has been told not to count the server's present silence.
    is_silence_excused: bool,
    /// The bytes of media that have come since this was last taken.
    fetched: u64,
}

impl Recorder {
    pub(super) fn new(upstream: UpstreamHandle, media_flow: Flow) -> Self {
        Self {
            upstream,
            clock: Clock::default(),
            media_flow,
            receiver: Receiver::default(),
            played_at_reading: Micros::ZERO,
            abandoned_at: None,
            is_silence_excused: false,
            fetched: 0,
        }
    }

    /// Begins to record a play that starts where the server last said that it was.
    pub(super) fn start(&mut self) -> PlayResponse {
        self.played_at_reading = Micros::ZERO;
        self.abandoned_at = None;
        self.receiver.start(self.position())
    }

    /// Gives the engine the next datagram at once, because a playout is waiting for it.
    pub(super) fn hurry(&mut self) {
        self.receiver.hurry();
    }

    pub(super) fn handle_media(&mut self, cx: &mut Context<'_>, datagram: Datagram<'_>) {
        self.media_flow = datagram.flow;
        self.is_silence_excused = false;
        let len = datagram.payload.len() as u64;
        self.fetched += len;
        cx.engine.metrics.origin_bytes.inc_by(len);
        if let Some(step) = self.receiver.push(cx, self.upstream, datagram.payload) {
            self.note_clock_jump(step);
        }
    }

    /// Takes the time stamp in an answer to a command that the viewer sent. Unless the server
    /// `was_stopped`, it may have played on since its last answer.
    pub(super) fn take_reading(&mut self, pts: Pts, was_stopped: bool) {
        // A play that is not recorded may have crossed a discontinuity unseen.
        if !self.is_recording()
            && !was_stopped
            && self.clock.reading != Some(pts)
            && let Some(last) = self.position()
        {
            self.clock.skew = self.clock.skew_on_arrival(last, pts);
        }
        self.clock.reading = Some(pts);
        self.played_at_reading = self.receiver.played();
        self.abandoned_at = None;
        // If the first acknowledgement was lost, this one comes some way into the play.
        self.clock.first_pts.get_or_insert(pts.plus(-self.receiver.played()));
    }

    /// Takes the time stamp in an answer to one of the box's questions, which move nothing.
    pub(super) fn take_answer(&mut self, question: Command, pts: Pts) {
        let Clock { first_pts, reading, .. } = self.clock;
        let is_at_start = self.last_media().is_none() && reading == first_pts;
        if is_at_start && first_pts.is_none_or(|first| pts.since(first).abs() > SAME_START) {
            self.clock = Clock::at_start(pts);
        } else if question.is_position_query() && self.is_clock_known() {
            self.clock.reading = Some(pts);
            self.abandoned_at = None;
        }
    }

    /// Keeps what comes from the engine, because it may not be the title at normal speed.
    pub(super) fn begin_quarantine(&mut self) {
        self.receiver.begin_quarantine();
    }

    /// Records what was kept from the engine, which has turned out to be the title.
    pub(super) fn end_quarantine(&mut self, cx: &mut Context<'_>) {
        for (arrival, payload) in self.receiver.end_quarantine() {
            if let Some(step) = self.receiver.record(cx, self.upstream, arrival, &payload) {
                self.note_clock_jump(step);
            }
        }
    }

    /// Hands the engine the media that has been held back long enough.
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) {
        self.receiver.poll(cx, self.upstream);
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.receiver.deadline()
    }

    /// Ends the recording, if there is one, and says how its media has left off.
    pub(super) fn finish(&mut self, cx: &mut Context<'_>) -> Option<LastMedia> {
        self.count_silence(cx);
        self.receiver.stop(cx, self.upstream)
    }

    /// Keeps the engine from taking a silence for a failed fetch, and starting the server again. Call
    /// this before each poll of the engine, for as long as that is wanted.
    pub fn excuse_silence(&mut self, cx: &mut Context<'_>) {
        if self.is_recording() && self.last_media().is_some_and(|last| cx.now >= last + LONG_LULL) {
            self.is_silence_excused = true;
            self.upstream.report(cx.engine, cx.now, Event::Interrupted);
        }
    }

    /// Lets the engine count all of a silence that has been excused, as a sign of the title's end.
    pub fn count_silence(&mut self, cx: &mut Context<'_>) {
        if std::mem::take(&mut self.is_silence_excused)
            && let Some(last) = self.last_media()
        {
            self.upstream.report(cx.engine, last, Event::Interrupted);
        }
    }

    /// Hands the engine what has come of the present play, and records no more of it.
    pub fn flush(&mut self, cx: &mut Context<'_>) {
        self.finish(cx);
    }

    /// Tells the engine that the present play is over, although the server may still be sending.
    pub fn abandon_play(&mut self, cx: &mut Context<'_>) {
        let played = self.played_since_reading();
        self.clock.reading = self.clock.reading.map(|reading| reading.plus(played));
        if self.is_recording() {
            self.abandoned_at = self.last_media();
        }
        self.flush(cx);
        self.upstream.report(cx.engine, cx.now, Event::Stopped);
    }

    /// The abandoned play has gone on at normal speed, so the server is further on by as long as its
    /// media has kept coming.
    pub fn count_unrecorded_media(&mut self) {
        if let (Some(since), Some(last)) = (self.abandoned_at.take(), self.last_media()) {
            let played = Micros::between(since, last);
            self.clock.reading = self.clock.reading.map(|reading| reading.plus(played));
        }
    }

    /// Where in the title the server last said that it was, unless it may have moved since.
    pub fn position(&self) -> Option<Micros> {
        self.clock.position()
    }

    /// Where the media that has come since then has brought the server.
    pub fn media_position(&self) -> Option<Micros> {
        Some(self.position()? + self.played_since_reading())
    }

    /// Whether an acknowledgement shows the server where it was thought to be.
    pub fn is_unmoved(&self, ack: Ack) -> bool {
        match (ack.position, self.media_position()) {
            (Some(pts), Some(expected)) => pts.since(self.pts_at(expected)).abs() < UNMOVED,
            _ => false,
        }
    }

    /// Whether the time stamp of the title's start is known. Until it is, the box cannot acknowledge
    /// in the server's place.
    pub fn is_clock_known(&self) -> bool {
        self.clock.first_pts.is_some()
    }

    /// The time stamp that the server would give at `position`.
    pub fn pts_at(&self, position: Micros) -> Pts {
        self.clock.pts_at(position)
    }

    pub fn is_recording(&self) -> bool {
        self.receiver.is_receiving()
    }

    /// Whether a play is being recorded, and its media shows that it has not ended in silence.
    pub fn is_media_flowing(&self, now: Instant) -> bool {
        self.is_recording() && self.last_media().is_some_and(|last| now < last + LULL)
    }

    /// Whether the title has ended with an end code and silence, and no notice has come.
    pub fn has_ended_silently(&self, now: Instant) -> bool {
        self.receiver.ends_at().is_some_and(|end| now >= end)
    }

    pub fn last_media(&self) -> Option<Instant> {
        self.receiver.last_media()
    }

    pub fn media_flow(&self) -> Flow {
        self.media_flow
    }

    /// How many bytes have come that the engine has yet to hear of.
    pub fn held_len(&self) -> usize {
        self.receiver.held_len()
    }

    pub fn fetched(&self) -> u64 {
        self.fetched
    }

    pub fn take_fetched(&mut self) -> u64 {
        std::mem::take(&mut self.fetched)
    }

    fn played_since_reading(&self) -> Micros {
        (self.receiver.played() - self.played_at_reading).max(Micros::ZERO)
    }

    fn note_clock_jump(&mut self, step: Micros) {
        log::debug!("the clock of DSM-CC server {} jumps by {step} s", self.media_flow.from);
        self.clock.note_discontinuity(self.played_since_reading(), step);
    }
}
