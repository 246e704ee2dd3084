//! A DSM-CC server as an upstream.
//!
//! A [`Server`] is the real server's side of one viewer's session, and speaks in that viewer's name.
//! It turns the engine's commands into DSM-CC commands, and the server's acknowledgements and media
//! into events. The front end can also have it move the server for the viewer, and tells it what
//! the server does on commands that the viewer sends itself.
//!
//! | Module | Job |
//! |---|---|
//! | `control` | Sends the box's own commands, one at a time, until each is answered |
//! | `receiver` | Hands the media to the engine |
//! | `inquiry` | Finds out why the server has stopped, and what it accepts |
//! | `clock` | Converts between positions and the server's time stamps |
//! | `notes` | What is stored with the title |
//! | `reply` | What the front end is told |

mod clock;
mod control;
mod inquiry;
mod notes;
mod receiver;
mod reply;

use std::time::Instant;

use self::clock::Clock;
use self::control::{Controller, Outcome, Output};
use self::inquiry::{Answer, Inquiry, Occasion};
use self::notes::Notes;
use self::receiver::Receiver;
pub(crate) use self::reply::{Ability, Finding, Reply};
use crate::engine::upstream::{self, Event};
use crate::engine::{PlayResponse, UpstreamHandle};
use crate::link::Udp;
use crate::wire::Micros;
use crate::wire::dsmcc::{Ack, Command, Pts};
use crate::wire::ip::{Datagram, Flow};

/// An error that follows the end of a title this closely may be a copy of the report of that.
const END_NOTICE_TIME: Micros = Micros::millis(500);
/// An inquiry that takes longer than this is kept from looking like a silent server.
const SLOW_INQUIRY: Micros = Micros::millis(500);
/// A server's time stamp is this close to the clock of the media that it has just sent.
const UNMOVED: Micros = Micros::secs(1);
/// A server that is playing seldom leaves longer than this between two datagrams.
const LULL: Micros = Micros::millis(200);
/// One refusal could be the answer to another command, so it takes this many in a row to show that
/// the server no longer lets the viewer watch.
const MAX_REFUSED_PLAYS: u8 = 2;

/// What every input to a DSM-CC session comes with.
pub type Context<'a> = crate::link::Context<'a, dyn Udp + 'a>;

/// Who is to hear how the server's next move comes out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Requester {
    Engine,
    Viewer,
    /// The viewer, whose command has been sent to a server that is playing for the cache.
    Trial(Command),
}

#[derive(Debug)]
pub(crate) struct Server {
    handle: UpstreamHandle,
    /// The way that commands take, from the viewer to the server.
    flow: Flow,
    /// The way that media takes, from the server to the viewer.
    media_flow: Flow,
    requester: Requester,
    clock: Clock,
    controller: Controller,
    receiver: Receiver,
    /// How long the present play had lasted when the server last said where it was.
    played_at_reading: Micros,
    /// When the server last reached the end of the title.
    ended_at: Option<Instant>,
    inquiry: Option<Inquiry>,
    /// An error has been kept from the viewer, and the server has yet to be asked about it.
    has_stray_error: bool,
    jumps: Ability,
    /// The server has accepted a pause in this title, and has refused none since.
    pauses: bool,
    /// How many of our plays in a row the server has refused.
    refused_plays: u8,
    /// The bytes of media that have come since this was last taken.
    fetched: u64,
}

impl Server {
    /// `forward` is the value of `direction_indicator` that means forward.
    pub fn new(handle: UpstreamHandle, flow: Flow, media_flow: Flow, forward: bool) -> Self {
        Self {
            handle,
            flow,
            media_flow,
            requester: Requester::Engine,
            clock: Clock::default(),
            controller: Controller::new(forward),
            receiver: Receiver::default(),
            played_at_reading: Micros::ZERO,
            ended_at: None,
            inquiry: None,
            has_stray_error: false,
            jumps: Ability::Unknown,
            pauses: false,
            refused_plays: 0,
            fetched: 0,
        }
    }

    /// Goes on as another upstream, after the engine has forgotten the one that this was.
    pub fn rejoin(&mut self, cx: &mut Context<'_>, handle: UpstreamHandle) {
        handle.assume_has_played(cx.engine);
        self.handle = handle;
    }

    /// Takes up what an earlier play, here or at a sibling, has learned of the server.
    pub fn load_notes(&mut self, notes: &[u8]) {
        let Some(Notes { first_pts, media_port, discontinuities, jumps, pauses }) =
            Notes::parse(notes)
        else {
            return;
        };
        self.pauses = pauses;
        if jumps && self.jumps == Ability::Unknown {
            self.jumps = Ability::Accepts;
        }
        if self.clock.first_pts.is_none() && self.last_media().is_none() {
            self.media_flow.from.set_port(media_port);
            // A server that has just been selected stands at the title's start.
            let start = Some(first_pts);
            self.clock =
                Clock { first_pts: start, reading: start, skew: Micros::ZERO, discontinuities };
        }
    }

    /// Has the server play for the cache. The viewer's command waits for the [`Reply`].
    pub fn play_for_viewer(&mut self, from: Micros) {
        self.requester = Requester::Viewer;
        self.controller.play_from(from);
    }

    /// Stops the server at `position`, and sends it `setup` and then the viewer's own `command`, if
    /// there is one. The viewer waits for the [`Reply`].
    pub fn move_for_viewer(
        &mut self,
        position: Micros,
        setup: &[Command],
        command: Option<Command>,
    ) {
        self.requester = Requester::Viewer;
        self.controller.move_to(position, setup, command);
    }

    /// Sends the viewer's command to a server that is playing for the cache, without moving it, so
    /// that a refusal interrupts nothing. The viewer waits for the [`Reply`].
    pub fn try_in_place(&mut self, command: Command) {
        self.requester = Requester::Trial(command);
        self.receiver.begin_quarantine();
        self.controller.relay(command);
    }

    /// Asks a stopped server whether it accepts jumps. The viewer waits for the [`Reply`].
    pub fn ask_about_jumps(&mut self) {
        self.inquire(Occasion::Jump, &[self.controller.position_query()]);
    }

    /// Asks a stopped server whether it lets the viewer play. The viewer waits for the [`Reply`].
    pub fn ask_about_play(&mut self) {
        self.inquire(Occasion::Play, &[self.controller.empty_play()]);
    }

    /// The server is the viewer's again, so none of our own commands is still to be sent.
    pub fn hand_back(&mut self) {
        self.controller.drop_steps();
    }

    /// The viewer no longer waits for a [`Reply`].
    pub fn forget_viewer(&mut self, cx: &mut Context<'_>) {
        if let Requester::Trial(_) = self.requester {
            self.stop_recording(cx);
            self.stop();
        }
        self.requester = Requester::Engine;
    }

    pub fn is_known_to_pause(&self) -> bool {
        self.pauses
    }

    pub fn jumps(&self) -> Ability {
        self.jumps
    }

    pub fn stop(&mut self) {
        self.controller.stop();
    }

    /// Sends a command to the server in the viewer's name.
    pub fn send(&self, cx: &mut Context<'_>, command: Command) {
        log::trace!("dsmcc {} box->origin {command}", self.flow.from);
        cx.link.punch(self.flow, &command.encode());
    }

    /// Takes an acknowledgement of one of our own commands.
    pub fn handle_ack(&mut self, cx: &mut Context<'_>, ack: Ack) -> Option<Reply> {
        let outcome = self.controller.handle_ack(cx.now, &mut self.clock, ack);
        if let Some(accepted) = self.controller.take_jump_answer() {
            self.observe_jump(cx, accepted);
        }
        self.report(cx, outcome?)
    }

    /// Takes an error while the box is standing in. Returns false if nothing that the box has done
    /// explains it, so that it is the viewer's to hear.
    pub fn handle_error(&mut self, cx: &mut Context<'_>) -> bool {
        if let Some(inquiry) = &mut self.inquiry {
            if let Occasion::Jump = inquiry.occasion {
                return false;
            }
            if self.controller.handle_error(cx.now) || inquiry.play == Answer::Accepted {
                inquiry.play = Answer::Error;
                // A server that stands at the end answers any play with an error.
                self.has_stray_error |= matches!(inquiry.occasion, Occasion::Play);
                return true;
            }
        } else if self.is_receiving() {
            let can_ask = self.is_idle();
            self.handle_end(cx, true, can_ask);
            self.has_stray_error = !can_ask;
            return true;
        }
        let may_be_copy = self.ended_at.is_some_and(|at| cx.now < at + END_NOTICE_TIME);
        let is_explained = may_be_copy || self.expects_ack(cx.now);
        self.has_stray_error |= is_explained;
        is_explained
    }

    /// Asks whether the viewer still has a session, if an error has been kept from it.
    pub fn follow_up_stray_error(&mut self) {
        if self.is_idle() && std::mem::take(&mut self.has_stray_error) && self.is_at_rest() {
            self.inquire(Occasion::StrayError, &[self.controller.position_query()]);
        }
    }

    /// Takes note that media is coming, which proves that our own play command has arrived. Call
    /// this before [`Self::handle_media`], so that the engine hears of the play before its packets.
    pub fn confirm_play(&mut self, cx: &mut Context<'_>) -> Option<Reply> {
        let outcome = self.controller.handle_media(cx.now)?;
        self.report(cx, outcome)
    }

    pub fn handle_media(&mut self, cx: &mut Context<'_>, datagram: Datagram<'_>) {
        if self.last_media().is_none() || self.media_flow != datagram.flow {
            self.media_flow = datagram.flow;
            self.save_notes(cx);
        }
        let len = datagram.payload.len() as u64;
        self.fetched += len;
        cx.engine.metrics.origin_bytes.inc_by(len);
        if self.inquiry.is_some() {
            // The server has taken a play of no length for one with no limit.
            self.controller.needs_stop = true;
        }
        if let Some(step) = self.receiver.push(cx, self.handle, datagram.payload) {
            self.note_clock_jump(cx, step);
        }
    }

    /// The play that is being recorded has stopped by itself, with or without `notice`. If the box
    /// `can_ask` the server why, a [`Reply::Found`] follows.
    pub fn handle_end(&mut self, cx: &mut Context<'_>, notice: bool, can_ask: bool) {
        let Some(last) = self.receiver.stop(cx, self.handle) else { return };
        self.ended_at = Some(cx.now);
        self.observe_end();
        if can_ask {
            self.controller.settle(cx.now);
            let questions = [self.controller.empty_play(), self.controller.position_query()];
            let at = if notice { cx.now } else { self.last_media().unwrap_or(cx.now) };
            self.inquire(Occasion::Stop { at, last, notice }, &questions);
        } else {
            self.handle.report(cx.engine, cx.now, Event::Stopped);
        }
    }

    /// The server has ended a play by itself, and has not said where.
    pub fn observe_end(&mut self) {
        self.controller.needs_stop = false;
        self.clock.reading = None;
    }

    /// Learns where the server is from its answer to a command that the viewer sent.
    pub fn observe_ack(&mut self, cx: &mut Context<'_>, ack: Ack) {
        let Some(pts) = ack.position else { return };
        // A play that is not recorded may have crossed a discontinuity unseen.
        if !self.is_receiving()
            && self.controller.needs_stop
            && self.clock.reading != Some(pts)
            && let Some(last) = self.position()
        {
            self.clock.skew = self.clock.skew_on_arrival(last, pts);
        }
        self.clock.reading = Some(pts);
        self.played_at_reading = self.receiver.played();
        if self.clock.first_pts.is_none() {
            // If the first acknowledgement was lost, this one comes some way into the play.
            self.clock.first_pts = Some(pts.plus(-self.receiver.played()));
            self.save_notes(cx);
        }
    }

    /// The server has begun to play on the viewer's own command. Only a plain play is recorded.
    pub fn observe_play(&mut self, cx: &mut Context<'_>, is_plain: bool) -> PlayResponse {
        self.flush(cx);
        self.controller.needs_stop = true;
        if is_plain {
            self.start_receiving()
        } else {
            PlayResponse { position: self.position(), ..PlayResponse::default() }
        }
    }

    /// The server has accepted or refused a jump while it was stopped.
    pub fn observe_jump(&mut self, cx: &mut Context<'_>, accepted: bool) {
        self.jumps = if accepted { Ability::Accepts } else { Ability::Refuses };
        self.change_notes(cx, |notes| notes.jumps = accepted);
    }

    /// The server has accepted or refused a pause during a play.
    pub fn observe_answer_to_pause(&mut self, cx: &mut Context<'_>, accepted: bool) {
        self.pauses = accepted;
        self.change_notes(cx, |notes| notes.pauses = accepted);
    }

    /// The server has paused on the viewer's own command.
    pub fn observe_pause(&mut self) {
        self.controller.needs_stop = true;
    }

    /// The server has stopped without our bidding, or is no longer ours to stop.
    pub fn observe_stop(&mut self) {
        self.controller.needs_stop = false;
    }

    /// Hands the engine what has come of the present play, and records no more of it.
    pub fn flush(&mut self, cx: &mut Context<'_>) {
        self.receiver.stop(cx, self.handle);
    }

    /// Tells the engine that the present play is over, although the server may still be sending.
    pub fn stop_recording(&mut self, cx: &mut Context<'_>) {
        let played = self.played_since_reading();
        self.clock.reading = self.clock.reading.map(|reading| reading.plus(played));
        self.flush(cx);
        self.handle.report(cx.engine, cx.now, Event::Stopped);
    }

    /// Hands the engine the media that has been held back long enough.
    pub fn poll_media(&mut self, cx: &mut Context<'_>) {
        self.receiver.poll(cx, self.handle);
        if self.inquiry.is_some() && self.ended_at.is_some_and(|at| cx.now >= at + SLOW_INQUIRY) {
            self.handle.report(cx.engine, cx.now, Event::Interrupted);
        }
    }

    /// Takes up the engine's next command.
    pub fn poll_engine(&mut self, cx: &mut Context<'_>) {
        if self.inquiry.is_some() {
            return;
        }
        match self.handle.poll_command(cx.engine) {
            Some(upstream::Command::Start { from, .. }) => {
                self.controller.play_from(from.unwrap_or_default());
            }
            Some(_) => self.controller.stop(),
            None => {}
        }
    }

    /// Sends the commands that are due. Call this until it returns `None`.
    pub fn poll_control(&mut self, cx: &mut Context<'_>) -> Option<Reply> {
        loop {
            match self.controller.poll(cx.now, &mut self.clock)? {
                Output::Send(command) => self.send(cx, command),
                Output::Report(outcome) => {
                    if let Some(reply) = self.report(cx, outcome) {
                        return Some(reply);
                    }
                }
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        [self.receiver.deadline(), self.controller.deadline()].into_iter().flatten().min()
    }

    /// Returns true, once, when the server has shown that it will not play for this viewer.
    pub fn take_has_barred_viewer(&mut self) -> bool {
        let is_barred = self.refused_plays >= MAX_REFUSED_PLAYS;
        if is_barred {
            self.refused_plays = 0;
        }
        is_barred
    }

    /// Whether the title has ended with an end code and silence, and no notice has come.
    pub fn has_ended_silently(&self, now: Instant) -> bool {
        self.receiver.ends_at().is_some_and(|end| now >= end)
    }

    /// Where in the title the server last said that it was, unless it may have moved since.
    pub fn position(&self) -> Option<Micros> {
        self.clock.position()
    }

    /// Where the media that has come since then has brought the server.
    pub fn media_position(&self) -> Option<Micros> {
        Some(self.position()? + self.played_since_reading())
    }

    /// Whether an acknowledgement that comes now could be for one of the box's own commands.
    pub fn expects_ack(&self, now: Instant) -> bool {
        self.controller.expects_ack(now)
    }

    /// Whether the server has said what time stamp the title starts at. Until it has, we cannot
    /// acknowledge in its place.
    pub fn is_clock_known(&self) -> bool {
        self.clock.first_pts.is_some()
    }

    /// The time stamp that the server would give at `position`.
    pub fn pts_at(&self, position: Micros) -> Pts {
        self.clock.pts_at(position)
    }

    pub fn media_flow(&self) -> Flow {
        self.media_flow
    }

    pub fn round_trip(&self) -> Micros {
        self.controller.round_trip()
    }

    /// Whether none of our own commands is under way.
    pub fn is_idle(&self) -> bool {
        self.controller.is_idle()
    }

    pub fn is_being_asked(&self) -> bool {
        self.inquiry.is_some()
    }

    /// Whether this answer to a command that the box has not seen shows the server where the box
    /// has left it.
    pub fn is_unmoved(&self, ack: Ack) -> bool {
        match (ack.position, self.media_position()) {
            (Some(pts), Some(expected)) => pts.since(self.pts_at(expected)).abs() < UNMOVED,
            _ => false,
        }
    }

    /// Whether the server is stopped, and none of our own commands is under way.
    pub fn is_at_rest(&self) -> bool {
        self.controller.is_idle() && !self.controller.needs_stop
    }

    /// Whether a play is being recorded.
    pub fn is_receiving(&self) -> bool {
        self.receiver.is_receiving()
    }

    /// Whether a play is being recorded, and its media shows that it has not ended in silence.
    pub fn is_sending(&self, now: Instant) -> bool {
        self.is_receiving() && self.last_media().is_some_and(|last| now < last + LULL)
    }

    pub fn last_media(&self) -> Option<Instant> {
        self.receiver.last_media()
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

    fn start_receiving(&mut self) -> PlayResponse {
        self.refused_plays = 0;
        self.played_at_reading = Micros::ZERO;
        self.receiver.start(self.position())
    }

    fn played_since_reading(&self) -> Micros {
        (self.receiver.played() - self.played_at_reading).max(Micros::ZERO)
    }

    fn note_clock_jump(&mut self, cx: &mut Context<'_>, step: Micros) {
        log::debug!("the clock of DSM-CC server {} jumps by {step} s", self.flow.to);
        self.clock.note_discontinuity(self.played_since_reading(), step);
        self.save_notes(cx);
    }

    fn inquire(&mut self, occasion: Occasion, questions: &[Command]) {
        self.inquiry = Some(Inquiry::new(occasion, self.jumps == Ability::Accepts));
        self.controller.ask(questions);
    }

    /// Goes on recording if the viewer's command has changed nothing, and otherwise stops. Only media
    /// that follows the answer shows that the server has judged the command during a play.
    fn follow_trial(
        &mut self,
        cx: &mut Context<'_>,
        command: Command,
        outcome: Outcome,
    ) -> Option<Reply> {
        let reply = match outcome {
            Outcome::Answered(ack)
                if self.is_receiving() && (!ack.accepted || command.is_position_query()) =>
            {
                self.controller.await_media(cx.now + LULL, ack);
                return None;
            }
            // A pause and a resume lose nothing, so the fetch goes on, unless the pause has lasted
            // long enough to show in the schedule that later viewers get.
            Outcome::Answered(ack) if self.is_sending(cx.now) && command == Command::Pause => {
                self.record_quarantined(cx);
                self.controller.resume();
                Reply::Undisturbed(ack)
            }
            Outcome::PlaysOn(ack) if self.is_receiving() => {
                self.record_quarantined(cx);
                Reply::Undisturbed(ack)
            }
            Outcome::Silent(ack) => {
                self.record_quarantined(cx);
                self.stop_recording(cx);
                Reply::Disturbed(ack)
            }
            Outcome::Answered(ack) | Outcome::PlaysOn(ack) => {
                self.stop_recording(cx);
                Reply::Disturbed(ack)
            }
            _ => {
                self.stop_recording(cx);
                Reply::NoAnswer
            }
        };
        self.requester = Requester::Engine;
        Some(reply)
    }

    fn record_quarantined(&mut self, cx: &mut Context<'_>) {
        for (arrival, payload) in self.receiver.end_quarantine() {
            if let Some(step) = self.receiver.record(cx, self.handle, arrival, &payload) {
                self.note_clock_jump(cx, step);
            }
        }
    }

    /// Tells the engine of an outcome, or returns it if the viewer is waiting for it.
    fn report(&mut self, cx: &mut Context<'_>, outcome: Outcome) -> Option<Reply> {
        if let Requester::Trial(command) = self.requester {
            return self.follow_trial(cx, command, outcome);
        }
        let reply = match outcome {
            Outcome::PlaysOn(_) | Outcome::Silent(_) => return None,
            Outcome::Stopped => {
                self.flush(cx);
                // A stop that only prepares for a jump is no news to the engine.
                if self.controller.is_idle() {
                    self.handle.report(cx.engine, cx.now, Event::Stopped);
                }
                return None;
            }
            Outcome::Playing => {
                if self.requester == Requester::Viewer {
                    self.receiver.hurry();
                }
                Reply::Playing(self.start_receiving())
            }
            Outcome::Told(question, ack) => {
                if question.is_position_query() && ack.accepted && self.is_clock_known() {
                    self.clock.reading = ack.position;
                }
                self.inquiry.as_mut()?.note_answer(question, ack);
                return None;
            }
            Outcome::Asked => {
                let inquiry = self.inquiry.take()?;
                let finding = inquiry.conclude(cx, self.handle);
                log::debug!("asking DSM-CC server {} has found: {finding:?}", self.flow.to);
                return Some(Reply::Found(finding));
            }
            Outcome::Answered(ack) => Reply::Answered(ack),
            Outcome::InPosition => Reply::InPosition,
            Outcome::Refused | Outcome::PlayRefused => {
                if outcome == Outcome::PlayRefused {
                    self.refused_plays = self.refused_plays.saturating_add(1);
                }
                log::debug!("DSM-CC server {} will not move or play for the box", self.flow.to);
                Reply::Refused
            }
            Outcome::Unmoved => {
                log::debug!("no jump of the box's has moved DSM-CC server {}", self.flow.to);
                Reply::Unmoved
            }
            Outcome::NoAnswer => {
                log::debug!("DSM-CC server {} does not answer the box", self.flow.to);
                Reply::NoAnswer
            }
        };
        if std::mem::replace(&mut self.requester, Requester::Engine) == Requester::Viewer {
            return Some(reply);
        }
        let event = match &reply {
            Reply::Playing(response) => Event::Started { response, round_trip: self.round_trip() },
            Reply::Refused | Reply::Unmoved => Event::Refused { blames_position: true },
            Reply::NoAnswer => Event::Refused { blames_position: false },
            _ => return None,
        };
        self.handle.report(cx.engine, cx.now, event);
        None
    }

    fn change_notes(&self, cx: &mut Context<'_>, change: impl FnOnce(&mut Notes)) {
        let title = self.handle.title_id(cx.engine);
        if let Some(mut notes) = Notes::parse(cx.engine.cache.title(title).notes()) {
            change(&mut notes);
            cx.engine.cache.set_notes(title, &notes.encode());
        }
    }

    fn save_notes(&self, cx: &mut Context<'_>) {
        let Some(first_pts) = self.clock.first_pts else { return };
        let title = self.handle.title_id(cx.engine);
        let stored = Notes::parse(cx.engine.cache.title(title).notes());
        let notes = Notes {
            first_pts,
            media_port: self.media_flow.from.port(),
            discontinuities: self.clock.discontinuities.clone(),
            jumps: stored.as_ref().map_or(self.jumps == Ability::Accepts, |stored| stored.jumps),
            pauses: stored.map_or(self.pauses, |stored| stored.pauses),
        };
        cx.engine.cache.set_notes(title, &notes.encode());
    }
}
