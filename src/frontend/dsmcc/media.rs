//! The stream's datagrams, from the server and from the cache, and its ending.

use std::time::Instant;

use super::server::Step;
use super::{Context, Mode, Stream};
use crate::cache::Signals;
use crate::engine::Engine;
use crate::engine::upstream::{self, Event};
use crate::engine::{Ending, Finish, Sink, Start, ViewerHandle};
use crate::frontend::bare::Outflow;
use crate::link::{Udp, Verdict};
use crate::upstream::bare::Intake;
use crate::wire::Micros;
use crate::wire::dsmcc::{Ack, Command};
use crate::wire::ip::{Datagram, Flow};
use crate::wire::rtp::Media;

/// An end code counts once nothing has followed it for this long: files get joined end to end.
const AFTER_END_CODE: Micros = Micros::secs(1);

impl Stream {
    pub(super) fn media(&mut self, cx: &mut Context<'_>, datagram: Datagram<'_>) -> Verdict {
        let len = datagram.payload.len() as u64;
        if !self.in_step {
            let outcome = self.server.handle_media(cx.now);
            self.follow_up(cx, outcome);
        } else if self.mode != Mode::Playing
            && matches!(self.pending, Some(Command::Play { .. } | Command::Resume))
        {
            self.start_from_server(cx);
        }
        if self.last_media.replace(cx.now).is_none() || self.media_flow != datagram.flow {
            self.media_flow = datagram.flow;
            self.save_notes(cx);
        }
        self.fetched += len;
        cx.engine.metrics.origin_bytes.inc_by(len);
        if let Some((intake, viewing)) = self.intake.as_mut().zip(self.viewing.as_mut()) {
            intake.push(cx.engine, viewing.upstream(), cx.now, datagram.payload);
            if let Some(by) = intake.take_clock_jump() {
                let elapsed = intake.elapsed();
                let at = self.server_position().map(|started| started + elapsed);
                self.server.handle_clock_jump(at, by);
                self.save_notes(cx);
            }
        }
        if !self.in_step {
            return Verdict::Drop;
        }
        self.count_sent(cx, len);
        Verdict::Pass
    }

    pub(super) fn poll(&mut self, cx: &mut Context<'_>) {
        if self.end_code_due().is_some_and(|due| cx.now >= due) {
            self.server_ended(cx, false);
        }
        let Some(viewing) = &mut self.viewing else { return };
        self.intake
            .iter_mut()
            .for_each(|intake| intake.poll(cx.engine, viewing.upstream(), cx.now));
        let mut sink = Outlet {
            udp: cx.link,
            flow: self.media_flow,
            outflow: &mut self.outflow,
            sent: 0,
            finish: None,
        };
        let progress = viewing.poll(cx.engine, cx.now, &mut sink);
        let command = viewing.upstream().poll_command(cx.engine);
        let Outlet { sent, finish, .. } = sink;
        self.count_sent(cx, sent);
        self.notice_cache(cx);

        if progress.is_err() {
            self.finish(cx, Signals { notice: true, ..Signals::default() });
        }
        match command {
            Some(upstream::Command::Stop) => self.server.plan([]),
            Some(upstream::Command::Start { from }) => {
                self.server.plan([Step::GoTo(from.unwrap_or_default()), Step::Play])
            }

            None => {}
        }
        match finish {
            Some(Finish::Title(signals)) => {
                self.finish(cx, signals);
                self.at_end = true;
            }
            Some(Finish::Bound) => {
                self.stop_viewer(cx, Mode::Stopped);
                self.answer(cx, self.acceptance(cx.engine));
            }
            None => {}
        }
        while let outcome @ Some(_) = self.server.poll(cx, &mut self.first_pts) {
            self.follow_up(cx, outcome);
        }
        if let Some(command) = self.deferred.take() {
            if self.command(cx, command) == Verdict::Pass {
                cx.link.punch(self.flow, &command.encode());
            }
            if self.deferred.is_none() {
                self.poll(cx);
            }
        }
    }

    pub(super) fn deadline(&self, engine: &Engine) -> Option<Instant> {
        let (viewing, intake) = (
            self.viewing.as_ref().and_then(|viewing| viewing.deadline(engine)),
            self.intake.as_ref().and_then(Intake::deadline),
        );
        [viewing, intake, self.server.deadline(), self.end_code_due()].into_iter().flatten().min()
    }

    /// If other viewers need this one's server, serves this one from the cache and returns true.
    pub(super) fn detach(&mut self, cx: &mut Context<'_>) -> bool {
        let needed = self.viewing().detach(cx.engine, cx.now);
        self.notice_cache(cx);
        needed
    }

    pub(super) fn stop_viewer(&mut self, cx: &mut Context<'_>, mode: Mode) {
        self.mode = mode;
        if !self.in_step && self.detach(cx) {
            return self.viewing().pause_alone(cx.engine, cx.now);
        }
        self.end_intake(cx, None);
        self.viewing().pause(cx.engine, cx.now, &mut Nowhere);
        if !self.in_step {
            self.server.plan([]);
        }
    }

    /// The server has reached the end of the stream, and has or has not said so.
    pub(super) fn server_ended(&mut self, cx: &mut Context<'_>, notice: bool) {
        let was_sending = self.intake.is_some();
        self.end_intake(cx, Some(Signals { notice, ..Signals::default() }));
        if was_sending {
            (self.server.playing, self.server.position) = (false, None);
        }
        if self.in_step && was_sending {
            self.restart(cx, Start::Here);
        }
    }

    /// The server has stopped sending, with these `signals` if that is for good.
    pub(super) fn end_intake(&mut self, cx: &mut Context<'_>, signals: Option<Signals>) {
        let Some((mut intake, viewing)) = self.intake.take().zip(self.viewing.as_mut()) else {
            return;
        };
        intake.flush(cx.engine, viewing.upstream());
        if let Some(signals) = signals.or(intake.walker().has_ended().then(Signals::default)) {
            let ending = if intake.walker().is_between_packets() {
                Ending::Clean
            } else {
                Ending::Truncated
            };
            viewing.upstream().report(
                cx.engine,
                cx.now,
                Event::Ended { track: 0, ending, signals },
            );
        }
    }

    /// The viewer has gone.
    pub(super) fn abandon(&mut self, cx: &mut Context<'_>) {
        if !self.leaving {
            self.detach(cx);
            self.take_over(cx);
            (self.pending, self.deferred, self.leaving) = (None, None, true);
            self.stop_viewer(cx, Mode::Stopped);
        }
    }

    /// Leaves the server where the viewer takes it to be, so that we can forget them both.
    pub(super) fn step_aside(&mut self, cx: &mut Context<'_>) {
        if std::mem::replace(&mut self.leaving, true) {
            return;
        }
        match self.in_step {
            true => self.server.playing = false,
            false => self.release_server(cx, self.position(cx.engine).unwrap_or_default()),
        }
        self.poll(cx);
    }

    /// The engine may have moved the viewer from the server's datagrams to the cache.
    fn notice_cache(&mut self, cx: &mut Context<'_>) {
        if self.in_step
            && self.mode == Mode::Playing
            && self.pending.is_none()
            && self.viewing().is_cached(cx.engine)
        {
            self.outflow = Outflow::Skip(self.intake.as_ref().map_or(0, Intake::held_len));
            // Should the firewall fail us, only an overload would show.
            self.take_over(cx);
            self.in_step = false;
        }
    }

    /// The cache has sent all that it will.
    fn finish(&mut self, cx: &mut Context<'_>, signals: Signals) {
        if signals.notice {
            self.answer(cx, Ack::END);
        }
        self.server.plan([]);
        self.restart(cx, self.position(cx.engine).map_or(Start::Here, Start::At));
    }

    fn restart(&mut self, cx: &mut Context<'_>, next: Start) {
        self.end_play(cx);
        let viewing = ViewerHandle::join(cx.engine, cx.now, self.source.clone());
        viewing.upstream().assume_has_played(cx.engine);
        (self.viewing, self.mode, self.next) = (Some(viewing), Mode::Stopped, next);
    }

    fn end_code_due(&self) -> Option<Instant> {
        let ended = self.intake.as_ref().is_some_and(|intake| intake.walker().has_ended());
        self.last_media.filter(|_| ended).map(|last| last + AFTER_END_CODE)
    }

    fn count_sent(&mut self, cx: &mut Context<'_>, bytes: u64) {
        self.sent += bytes;
        cx.engine.metrics.viewer_bytes.inc_by(bytes);
    }
}

struct Outlet<'a> {
    udp: &'a mut dyn Udp,
    flow: Flow,
    outflow: &'a mut Outflow,
    sent: u64,
    finish: Option<Finish>,
}

impl Sink for Outlet<'_> {
    fn send(&mut self, _: usize, packets: &[Media<'_>]) -> usize {
        self.outflow.send(packets, |parts| {
            let taken = self.udp.send(self.flow, parts);
            self.sent += parts[..taken].iter().map(|parts| parts.size() as u64).sum::<u64>();
            taken
        })
    }

    fn skip(&mut self, _: usize, _: u16) {}

    fn end(&mut self, _: usize, finish: Finish) {
        self.finish = Some(finish);
    }
}

/// For a pause, which sends nothing here: this server is stopped and not paused in place.
pub(super) struct Nowhere;

impl Sink for Nowhere {
    fn send(&mut self, _: usize, _: &[Media<'_>]) -> usize {
        0
    }

    fn skip(&mut self, _: usize, _: u16) {}
    fn end(&mut self, _: usize, _: Finish) {}
}
