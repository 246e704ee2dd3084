//! Feeds a viewer from its server or from the cache, and changes from one to the other.

use std::time::Instant;

use super::playback::{Mode, Playback};
use super::sender::{MediaSink, Role, Sender};
use crate::engine::{Engine, Finish, PlayRequest, PlayResponse, Start, ViewerStatus};
use crate::frontend::bare::Outflow;
use crate::link::Verdict;
use crate::upstream::dsmcc::{Context, Server};
use crate::wire::Micros;
use crate::wire::dsmcc::{Ack, Command};
use crate::wire::ip::{Datagram, Flow};

/// Keeps what the viewer believes, the engine and the real server in agreement as media starts,
/// stops and ends. It knows nothing of the viewer's commands.
#[derive(Debug)]
pub(super) struct Feed {
    /// The way that commands take, from the viewer to the server.
    pub flow: Flow,
    pub playback: Playback,
    pub sender: Sender,
    pub server: Server,
}

impl Feed {
    pub fn new(
        cx: &mut Context<'_>,
        flow: Flow,
        media_flow: Flow,
        forward: bool,
        bitstream: u32,
    ) -> Self {
        let playback = Playback::join(cx, flow.to, bitstream);
        Self {
            flow,
            server: Server::new(playback.viewer().upstream(), flow, media_flow, forward),
            playback,
            sender: Sender::new(flow.reversed()),
        }
    }

    /// Whether a sibling is still sending the title's start. It may have told of the server too.
    pub fn awaits_sibling(&mut self, cx: &mut Context<'_>) -> bool {
        let viewer = self.playback.viewer();
        self.server.load_notes(viewer.title(cx.engine).notes());
        viewer.awaits_sibling(cx.engine, cx.now, PlayRequest::plain(Start::At(Micros::ZERO)))
    }

    /// Takes a datagram of the server's media, which passes unless the box is standing in.
    pub fn handle_media(&mut self, cx: &mut Context<'_>, datagram: Datagram<'_>) -> Verdict {
        self.server.handle_media(cx, datagram);
        if self.is_standing_in() {
            return Verdict::Drop;
        }
        self.sender.count_sent(cx, datagram.payload.len() as u64);
        Verdict::Pass
    }

    pub fn start_from_server(&mut self, cx: &mut Context<'_>) {
        let response = self.server.observe_play(cx);
        self.playback.start(cx, &response, Micros::ZERO);
    }

    pub fn start_from_cache(&mut self, cx: &mut Context<'_>, response: &PlayResponse) {
        if let Start::At(start) = self.playback.next {
            self.sender.outflow =
                if start == Micros::ZERO { Outflow::Whole } else { Outflow::Align };
        }
        self.playback.start(cx, response, self.server.round_trip());
        self.accept(cx);
    }

    pub fn stop_viewer(&mut self, cx: &mut Context<'_>, mode: Mode) {
        self.playback.mode = mode;
        if self.is_standing_in() && self.playback.viewer().detach(cx.engine, cx.now) {
            self.playback.viewer().pause_alone(cx.engine, cx.now);
            return;
        }
        self.server.flush(cx);
        self.playback.pause(cx);
        if self.is_standing_in() {
            self.server.stop();
        }
    }

    /// Takes the server back from the engine, and leaves it stopped at `position`.
    pub fn move_server(&mut self, cx: &mut Context<'_>, position: Micros) {
        log::debug!("moving the server of DSM-CC viewer {} to {position}", self.flow.from);
        self.server.flush(cx);
        self.playback.pause(cx);
        self.server.move_for_viewer(position);
    }

    /// Moves the media that is due, from the server and from the cache, and acts on what the engine
    /// has decided.
    pub fn poll(&mut self, cx: &mut Context<'_>, is_command_pending: bool) {
        if self.server.has_ended_silently(cx.now) {
            self.handle_server_end(cx, false);
        }
        self.server.poll_media(cx);

        let mut sink = MediaSink::new(cx.link, self.server.media_flow(), &mut self.sender.outflow);
        let is_stranded = self.playback.viewer().poll(cx.engine, cx.now, &mut sink).is_err();
        let MediaSink { sent, finish, .. } = sink;
        self.sender.count_sent(cx, sent);
        self.server.poll_engine(cx);
        self.follow_switch_to_cache(cx, is_command_pending);
        if is_stranded {
            log::debug!("DSM-CC viewer {} is at a gap that will not be filled", self.flow.from);
            self.finish_playout(cx, true);
        }
        match finish {
            Some(Finish::Title(signals)) => {
                self.finish_playout(cx, signals.notice);
                self.playback.at_end = true;
            }
            Some(Finish::Bound) => {
                self.stop_viewer(cx, Mode::Stopped);
                self.accept(cx);
            }
            None => {}
        }
    }

    pub fn deadline(&self, engine: &Engine) -> Option<Instant> {
        let deadlines = [self.playback.viewer().deadline(engine), self.server.deadline()];
        deadlines.into_iter().flatten().min()
    }

    /// If other viewers need this one's server, serves this one from the cache and returns true.
    pub fn detach(&mut self, cx: &mut Context<'_>, is_command_pending: bool) -> bool {
        let is_needed = self.playback.viewer().detach(cx.engine, cx.now);
        self.follow_switch_to_cache(cx, is_command_pending);
        is_needed
    }

    /// The server has reached the end of the title, and has or has not given `notice` of it.
    pub fn handle_server_end(&mut self, cx: &mut Context<'_>, notice: bool) {
        let was_feeding_viewer = self.sender.is_relaying() && self.server.is_receiving();
        self.server.handle_end(cx, notice);
        if was_feeding_viewer {
            self.restart(cx, None);
        }
    }

    /// Returns false if the server's datagrams cannot be kept from the viewer.
    pub fn stand_in(&mut self, cx: &mut Context<'_>) -> bool {
        self.sender.stand_in(cx, self.server.media_flow())
    }

    pub fn is_standing_in(&self) -> bool {
        !self.sender.is_relaying()
    }

    /// Where in the title the viewer believes that it is.
    pub fn position(&self, engine: &Engine) -> Option<Micros> {
        match (self.playback.next, self.sender.role) {
            (Start::At(position), _) => Some(position),
            (Start::Here, Role::Relaying) => self.server.position(),
            (Start::Here, Role::StandingIn) => self.playback.viewer().position(engine),
        }
    }

    pub fn acceptance(&self, engine: &Engine) -> Ack {
        Ack::at(self.server.pts_at(self.position(engine).unwrap_or_default()))
    }

    pub fn accept(&self, cx: &mut Context<'_>) -> Verdict {
        self.answer(cx, self.acceptance(cx.engine))
    }

    /// Answers a command as the server, which then must not see it.
    pub fn answer(&self, cx: &mut Context<'_>, ack: Ack) -> Verdict {
        self.sender.acknowledge(cx, ack);
        Verdict::Drop
    }

    pub fn status(&self, engine: &Engine) -> Option<ViewerStatus> {
        if self.playback.mode == Mode::Stopped {
            return None;
        }
        self.playback.viewer().status(engine, self.sender.sent, self.server.fetched())
    }

    /// When the viewer last had media, if it is playing.
    pub fn last_played(&self, now: Instant) -> Option<Instant> {
        match (self.playback.mode, self.sender.role) {
            (Mode::Playing, Role::Relaying) => self.server.last_media(),
            (Mode::Playing, Role::StandingIn) => Some(now),
            _ => None,
        }
    }

    /// Ends the play. A server that the box has started is told once to stop.
    pub fn close(&mut self, cx: &mut Context<'_>) {
        if self.is_standing_in() && !self.server.is_at_rest() {
            self.server.send(cx, Command::Stop);
        }
        self.end_play(cx);
    }

    /// Stands in, if the engine has moved the viewer from the server's datagrams to the cache. That
    /// has to wait while the server owes the viewer an answer.
    fn follow_switch_to_cache(&mut self, cx: &mut Context<'_>, is_command_pending: bool) {
        if self.sender.is_relaying()
            && self.playback.mode == Mode::Playing
            && !is_command_pending
            && self.playback.viewer().is_fed_from_cache(cx.engine)
        {
            self.sender.outflow = Outflow::Skip(self.server.held_len());
            // Even if the firewall fails us, the server's datagrams are dropped as we see them, and
            // only an overload would let some through.
            self.stand_in(cx);
            self.sender.role = Role::StandingIn;
        }
    }

    /// The cache has sent all that it will. The viewer gets a `notice` of that or not.
    fn finish_playout(&mut self, cx: &mut Context<'_>, notice: bool) {
        if notice {
            self.sender.acknowledge(cx, Ack::END);
        }
        self.server.stop();
        self.restart(cx, self.position(cx.engine));
    }

    /// Ends the play, and leaves the viewer stopped at `position`, ready for another.
    fn restart(&mut self, cx: &mut Context<'_>, position: Option<Micros>) {
        self.end_play(cx);
        self.playback.rejoin(cx, position);
        self.server.rejoin(cx, self.playback.viewer().upstream());
    }

    fn end_play(&mut self, cx: &mut Context<'_>) {
        self.server.flush(cx);
        let sent = std::mem::take(&mut self.sender.sent);
        self.playback.leave(cx, self.flow.from.ip(), sent, self.server.take_fetched());
    }
}
