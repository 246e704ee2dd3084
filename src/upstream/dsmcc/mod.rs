//! A DSM-CC server as an upstream.
//!
//! A [`Server`] is the real server's side of one viewer's session, and speaks in that viewer's name.
//! It turns the engine's commands into DSM-CC commands, and the server's acknowledgements and media
//! into events. The front end can also have it move the server for the viewer, and tells it what
//! the server does on commands that the viewer sends itself.
//!
//! | Module | Job |
//! |---|---|
//! | this one | Passes each input to its part, and each outcome to whoever is waiting for it |
//! | `control` | Sends the box's own commands, one at a time, until each is answered |
//! | `recorder` | Records plays, and knows where the server is |
//! | `receiver` | Holds a play's datagrams until the engine may have them |
//! | `clock` | Converts between positions and the server's time stamps |
//! | `inquiry` | Finds out why the server has stopped, and what it accepts |
//! | `trial` | Puts a viewer's command to a server that is fetching, without moving it |
//! | `notebook` | Shares what is known of the server with the title's other sessions |
//! | `notes` | The form in which that is stored with the title |
//! | `reply` | What the front end is told |

mod clock;
mod control;
mod inquiry;
mod notebook;
mod notes;
mod receiver;
mod recorder;
mod reply;
mod trial;

use serde::{Deserialize, Serialize};

pub(crate) use self::control::Request;
use self::control::{Controller, Outcome, Output};
use self::inquiry::{Inquirer, Occasion};
use self::notebook::Notebook;
use self::recorder::Recorder;
pub(crate) use self::reply::{Ability, Finding, Reply};
use self::trial::Trial;
use crate::clock::Instant;
use crate::engine::upstream::{self, Event};
use crate::engine::{Engine, PlayResponse, UpstreamHandle};
use crate::link::Udp;
use crate::wire::Micros;
use crate::wire::dsmcc::{Ack, Command};
use crate::wire::ip::{Datagram, Flow};

/// One refusal could be the answer to another command, so it takes this many in a row to show that
/// the server no longer lets the viewer watch.
const MAX_REFUSED_PLAYS: u8 = 2;

/// What every input to a DSM-CC session comes with.
pub type Context<'a> = crate::link::Context<'a, dyn Udp + 'a>;

/// Who is to hear how the server's next move comes out.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Requester {
    Engine,
    Viewer,
    /// The viewer, whose command has been sent to a server that is fetching for the cache.
    Trial(Trial),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Server {
    /// The way that commands take, from the viewer to the server.
    flow: Flow,
    pub control: Controller,
    pub recorder: Recorder,
    pub notebook: Notebook,
    inquirer: Inquirer,
    requester: Requester,
    /// How many of the box's plays in a row the server has refused.
    refused_plays: u8,
}

/// What the front end asks of the server.
impl Server {
    /// `forward` is the value of `direction_indicator` that means forward.
    pub fn new(upstream: UpstreamHandle, flow: Flow, media_flow: Flow, forward: bool) -> Self {
        Self {
            flow,
            control: Controller::new(forward),
            recorder: Recorder::new(upstream, media_flow),
            notebook: Notebook::new(),
            inquirer: Inquirer::default(),
            requester: Requester::Engine,
            refused_plays: 0,
        }
    }

    /// Goes on as another upstream, after the engine has forgotten the one that this was.
    pub fn rejoin(&mut self, cx: &mut Context<'_>, upstream: UpstreamHandle) {
        upstream.assume_has_played(cx.engine);
        self.recorder.upstream = upstream;
    }

    /// Takes up what an earlier play, here or at a sibling, has learned of the server. That
    /// includes its clock if the session `is_trusted` to get the cached content.
    pub fn load_notes(&mut self, engine: &Engine, is_trusted: bool) {
        self.notebook.load(engine, &mut self.recorder, is_trusted);
    }

    /// Has the server play for the cache. The viewer's command waits for the [`Reply`].
    pub fn play_for_viewer(&mut self, from: Micros) {
        self.requester = Requester::Viewer;
        self.control.play_from(from);
    }

    /// Stops the server at `position`, and sends it `setup` and then the viewer's own `request`, if
    /// there is one. The viewer waits for the [`Reply`].
    pub fn move_for_viewer(
        &mut self,
        position: Micros,
        setup: &[Command],
        request: Option<Request>,
    ) {
        self.requester = Requester::Viewer;
        self.control.move_to(position, setup, request);
    }

    /// Sends the viewer's command to a server that is fetching for the cache, without moving it, so
    /// that a refusal interrupts nothing. The server judges it in the state that `halt` leads to, if
    /// there is one. The viewer waits for the [`Reply`].
    pub fn try_in_place(&mut self, request: Request, halt: Option<Command>) {
        let trial = Trial::begin(request, halt, &mut self.control, &mut self.recorder);
        self.requester = Requester::Trial(trial);
    }

    /// Sends the viewer's command to a server that is at rest. The viewer waits for the [`Reply`].
    pub fn relay_for_viewer(&mut self, request: Request) {
        self.requester = Requester::Viewer;
        self.control.relay(request);
    }

    /// Replaces the box's play with `play`, from where the server is. A [`Reply`] follows.
    pub fn restate_play(&mut self, play: Command) {
        self.requester = Requester::Viewer;
        self.control.restate(play);
    }

    /// Asks a stopped server whether it accepts jumps. The viewer waits for the [`Reply`].
    pub fn ask_about_jumps(&mut self) {
        self.inquire(Occasion::Jump);
    }

    /// Asks a stopped server whether it lets the viewer play. The viewer waits for the [`Reply`].
    pub fn ask_about_play(&mut self) {
        self.inquire(Occasion::Play);
    }

    /// Asks whether the viewer still has a session, if an error has been kept from it.
    pub fn follow_up_stray_error(&mut self) {
        if self.control.is_idle() && self.inquirer.take_stray_error() && self.control.is_at_rest() {
            self.inquire(Occasion::StrayError);
        }
    }

    /// The viewer no longer waits for a [`Reply`].
    pub fn forget_viewer(&mut self, cx: &mut Context<'_>) {
        if let Requester::Trial(_) = self.requester {
            self.recorder.abandon_play(cx);
            self.control.stop();
        }
        self.requester = Requester::Engine;
    }

    /// Sends a command to the server in the viewer's name.
    pub fn send(&self, cx: &mut Context<'_>, command: Command) {
        log::trace!("dsmcc {} box->origin {command}", self.flow.from);
        cx.link.punch(self.flow, &command.encode());
    }

    /// Sends a datagram of the viewer's that is no command that the box knows.
    pub fn send_unknown(&self, cx: &mut Context<'_>, datagram: &[u8]) {
        log::trace!("dsmcc {} box->origin unknown length={}", self.flow.from, datagram.len());
        cx.link.punch(self.flow, datagram);
    }

    pub fn is_being_asked(&self) -> bool {
        self.inquirer.is_asking()
    }

    /// Returns true, once, when the server has shown that it will not play for this viewer.
    pub fn take_ban(&mut self) -> bool {
        let is_barred = self.refused_plays >= MAX_REFUSED_PLAYS;
        if is_barred {
            self.refused_plays = 0;
        }
        is_barred
    }

    fn inquire(&mut self, occasion: Occasion) {
        self.inquirer.ask(occasion, self.notebook.jumps, &mut self.control);
    }
}

/// What the server does on commands that the viewer sends itself.
impl Server {
    /// Learns where the server is from its answer.
    pub fn observe_ack(&mut self, ack: Ack) {
        if let Some(pts) = ack.position {
            self.recorder.take_reading(pts, !self.control.needs_stop);
        }
    }

    /// The server has begun to play. Only a plain play is recorded.
    pub fn observe_play(&mut self, cx: &mut Context<'_>, is_plain: bool) -> PlayResponse {
        self.recorder.flush(cx);
        self.control.note_started();
        if is_plain {
            self.start_recording()
        } else {
            PlayResponse { position: self.recorder.position(), ..PlayResponse::default() }
        }
    }

    /// The server has accepted or refused a jump while it was stopped.
    pub fn observe_answer_to_jump(&mut self, cx: &mut Context<'_>, accepted: bool) {
        let title = self.recorder.upstream.title_id(cx.engine);
        self.notebook.note_jump(&mut cx.engine.cache, title, accepted);
    }

    /// The server has accepted or refused a pause during a play.
    pub fn observe_answer_to_pause(&mut self, cx: &mut Context<'_>, accepted: bool) {
        let title = self.recorder.upstream.title_id(cx.engine);
        self.notebook.note_pause(&mut cx.engine.cache, title, accepted);
    }

    /// The server has ended a play by itself, and has not said where.
    pub fn observe_end(&mut self) {
        self.control.note_stopped();
        self.recorder.clock.reading = None;
    }
}

/// What comes from the server, the engine and the clock.
impl Server {
    /// Takes an acknowledgement of one of the box's own commands.
    pub fn handle_ack(&mut self, cx: &mut Context<'_>, ack: Ack) -> Option<Reply> {
        let outcome = self.control.handle_ack(cx.now, &mut self.recorder.clock, ack);
        if let Some(accepted) = self.control.take_jump_answer() {
            self.observe_answer_to_jump(cx, accepted);
        }
        self.report(cx, outcome?)
    }

    /// Takes an error while the box is standing in. Returns false if nothing that the box has done
    /// explains it, so that it is the viewer's to hear.
    pub fn handle_error(&mut self, cx: &mut Context<'_>) -> bool {
        if self.inquirer.is_asking() || !self.recorder.is_recording() {
            return self.inquirer.explains_error(cx.now, &mut self.control);
        }
        let can_ask = self.control.is_idle();
        self.handle_end(cx, true, can_ask);
        self.inquirer.has_stray_error = !can_ask;
        true
    }

    /// Takes note that media is coming, which proves that the box's play command has arrived. Call
    /// this before [`Self::handle_media`], so that the engine hears of the play before its packets.
    pub fn confirm_play(&mut self, cx: &mut Context<'_>) -> Option<Reply> {
        let outcome = self.control.handle_media(cx.now)?;
        self.report(cx, outcome)
    }

    pub fn handle_media(&mut self, cx: &mut Context<'_>, datagram: Datagram<'_>) {
        if self.inquirer.is_asking() {
            // The server has taken a play of no length for one with no limit.
            self.control.note_started();
        }
        self.recorder.handle_media(cx, datagram);
    }

    /// The play that is being recorded has stopped by itself, with or without `notice`. If the box
    /// `can_ask` the server why, a [`Reply::Found`] follows.
    pub fn handle_end(&mut self, cx: &mut Context<'_>, notice: bool, can_ask: bool) {
        let Some(last) = self.recorder.finish(cx) else { return };
        self.inquirer.note_end(cx.now);
        self.observe_end();
        if can_ask {
            self.control.settle(cx.now);
            let at = if notice { cx.now } else { self.recorder.last_media().unwrap_or(cx.now) };
            self.inquire(Occasion::Stop { at, last, notice });
        } else {
            self.recorder.upstream.report(cx.engine, cx.now, Event::Stopped);
        }
    }

    /// Hands the engine the media that has been held back long enough, and the notes that go with it.
    pub fn poll_media(&mut self, cx: &mut Context<'_>) {
        self.recorder.poll(cx);
        self.notebook.reconcile(cx.engine, &mut self.recorder);
        if self.inquirer.is_slow(cx.now) {
            self.recorder.upstream.report(cx.engine, cx.now, Event::Interrupted);
        }
    }

    /// Takes up the engine's next command.
    pub fn poll_engine(&mut self, cx: &mut Context<'_>) {
        if self.inquirer.is_asking() {
            return;
        }
        match self.recorder.upstream.poll_command(cx.engine) {
            Some(upstream::Command::Start { from, .. }) => {
                self.control.play_from(from.unwrap_or_default());
            }
            Some(_) => self.control.stop(),
            None => {}
        }
    }

    /// Sends the commands that are due. Call this until it returns `None`.
    pub fn poll_control(&mut self, cx: &mut Context<'_>) -> Option<Reply> {
        loop {
            match self.control.poll(cx.now, &mut self.recorder.clock)? {
                Output::Send(Request::Known(command)) => self.send(cx, command),
                Output::Send(Request::Unknown(datagram)) => self.send_unknown(cx, &datagram),
                Output::Report(outcome) => {
                    if let Some(reply) = self.report(cx, outcome) {
                        return Some(reply);
                    }
                }
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        [self.recorder.deadline(), self.control.deadline()].into_iter().flatten().min()
    }

    fn start_recording(&mut self) -> PlayResponse {
        self.refused_plays = 0;
        self.recorder.start()
    }

    /// Tells the engine of an outcome, or returns it if the viewer is waiting for it.
    fn report(&mut self, cx: &mut Context<'_>, outcome: Outcome) -> Option<Reply> {
        if let Requester::Trial(trial) = &mut self.requester {
            let reply = trial.handle_outcome(cx, outcome, &mut self.control, &mut self.recorder)?;
            self.requester = Requester::Engine;
            return Some(reply);
        }
        let reply = self.follow(cx, outcome)?;
        if matches!(reply, Reply::Found(_))
            || std::mem::replace(&mut self.requester, Requester::Engine) == Requester::Viewer
        {
            return Some(reply);
        }
        let round_trip = self.control.round_trip();
        let event = match &reply {
            Reply::Playing(response) => Event::Started { response, round_trip },
            Reply::Refused | Reply::Unmoved => Event::Refused { blames_position: true },
            Reply::NoAnswer => Event::Refused { blames_position: false },
            _ => return None,
        };
        self.recorder.upstream.report(cx.engine, cx.now, event);
        None
    }

    /// Acts on an outcome. Returns a reply if that has finished what was asked for.
    fn follow(&mut self, cx: &mut Context<'_>, outcome: Outcome) -> Option<Reply> {
        Some(match outcome {
            Outcome::PlaysOn(_) | Outcome::Silent(_) => return None,
            Outcome::Stopped => {
                self.recorder.flush(cx);
                // A stop that only prepares for a jump is no news to the engine.
                if self.control.is_idle() {
                    self.recorder.upstream.report(cx.engine, cx.now, Event::Stopped);
                }
                return None;
            }
            Outcome::Playing => {
                if self.requester == Requester::Viewer {
                    self.recorder.hurry();
                }
                Reply::Playing(self.start_recording())
            }
            Outcome::Told(question, ack) => {
                if let Some(pts) = ack.position {
                    self.recorder.take_answer(question, pts);
                }
                self.inquirer.note_answer(question, ack);
                return None;
            }
            Outcome::Asked => {
                let finding = self.inquirer.conclude(cx, self.recorder.upstream)?;
                log::debug!("asking DSM-CC server {} has found: {finding:?}", self.flow.to);
                Reply::Found(finding)
            }
            Outcome::Answered(ack) => Reply::Answered(ack),
            Outcome::Ignored => Reply::Ignored,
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
        })
    }
}
