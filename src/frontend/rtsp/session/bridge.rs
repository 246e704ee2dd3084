//! Moves media between a session's two sides: from the origin to the engine, and from either of
//! them to the viewer.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::contact::{Contact, Sign};
use super::downstream::{Downstream, Forwarding};
use super::phrases;
use super::query::is_keep_alive;
use super::replies::{Replies, is_conclusive, with_pause_point};
use crate::engine::upstream::Event;
use crate::engine::{Source, Stranded, ViewerHandle};
use crate::frontend::log_play;
use crate::frontend::nat::PortMatch;
use crate::frontend::rtp::{RtpSender, wall_clock};
use crate::frontend::rtsp::{Context, to_viewer};
use crate::link::Verdict;
use crate::metrics::Bypass;
use crate::upstream::rtsp::{
    Arrival, Client, Inbound, NotCached, Pending, PendingRequests, Purpose, Received, Setup, Step,
    Track, ends_session, is_forbidden, is_session_unknown,
};
use crate::wire::ip::Flow;
use crate::wire::rtsp::{Address, Message, Pair, Path, TimeBase};

/// The number of our own requests to the viewer, which is far from those of the origin's.
const OWN_CSEQ: u32 = 900_000;

/// A session's two sides. Both have the same tracks in the same order.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Bridge {
    pub origin: Client,
    pub downstream: Downstream,
    pub replies: Replies,
    pub contact: Contact,
    /// How much had been sent and fetched when the viewer last left a title.
    logged_bytes: (u64, u64),
}

impl Bridge {
    pub fn new(origin: Client) -> Self {
        Self {
            origin,
            downstream: Downstream::default(),
            replies: Replies::default(),
            contact: Contact::default(),
            logged_bytes: (0, 0),
        }
    }

    /// The control connection, from the viewer to the origin.
    pub fn flow(&self) -> Flow {
        self.origin.presentation.flow
    }

    pub fn viewer_address(&self) -> SocketAddr {
        self.flow().from
    }

    pub fn time_base(&self) -> TimeBase {
        self.origin.presentation.selection.time_base
    }

    pub fn tracks(&self) -> &[Track] {
        &self.origin.reception.tracks
    }

    pub fn add_track(
        &mut self,
        cx: &mut Context<'_>,
        request: &Message,
        setup: &Setup,
    ) -> Result<(), Bypass> {
        let replaced = self.origin.add_track(request, setup)?;
        let clock = self.tracks().last().expect("a track has just been added").spec.clock;
        let mut sender =
            RtpSender::new(setup.path, clock, setup.ssrc, self.flow().to.ip().to_string());
        if setup.is_bare {
            sender = sender.without_rtp();
        }
        self.downstream.add_track(cx.link.udp(), sender, replaced);
        Ok(())
    }

    /// The last track has been set up over TCP in place of the viewer's `setup`, which asked for `flows`.
    pub fn convert_last_track(&mut self, cx: &mut Context<'_>, setup: Message, flows: Pair<Flow>) {
        if let Some(track) = self.origin.reception.tracks.last_mut() {
            track.convert(setup, flows);
            self.downstream.send_last_track_over_udp(cx.link.udp(), flows);
        }
    }

    /// Selects the title that a PLAY is for, and returns what the engine must know to add the viewer.
    pub fn select_title(&mut self, cx: &Context<'_>, play: &Message) -> Result<Source, Bypass> {
        self.origin.presentation.selection.follow(play);
        let unix_now = cx.engine.calendar.unix_at(cx.now);
        self.origin.presentation.viewers_source(self.tracks(), play, &cx.engine.cache, unix_now)
    }

    /// How much has been sent to the viewer, and fetched from the origin, of the present title.
    pub fn title_bytes(&self) -> (u64, u64) {
        let (sent, fetched) = self.logged_bytes;
        let sent = self.downstream.senders.bytes_sent().saturating_sub(sent);
        (sent, self.origin.reception.bytes - fetched)
    }

    /// Takes the viewer out of its title, and logs the play.
    pub fn leave_title(&mut self, cx: &mut Context<'_>, viewer: ViewerHandle) {
        log_play(cx.engine, cx.now, viewer, self.viewer_address().ip(), self.title_bytes());
        self.logged_bytes = (self.downstream.senders.bytes_sent(), self.origin.reception.bytes);
    }

    /// Forgets the tracks, whose packets then pass unseen.
    pub fn drop_tracks(&mut self, cx: &mut Context<'_>) {
        self.downstream.release_ports(cx.link.udp(), self.tracks());
        self.downstream = Downstream::default();
        self.origin.reception.tracks.clear();
    }

    /// Takes a packet from the origin. Without a `viewer`, the engine is not told of it.
    pub fn handle_packet(
        &mut self,
        cx: &mut Context<'_>,
        viewer: Option<&ViewerHandle>,
        address: Address,
        bytes: &[u8],
    ) -> Verdict {
        let passes = self.downstream.is_untouched();
        let Some(inbound) = self.origin.reception.find(address, passes) else {
            return Verdict::Pass;
        };
        if let Some(viewer) = viewer
            && self.origin.admit(cx.engine, cx.now, inbound, bytes)
        {
            self.receive(cx, viewer, inbound, bytes);
            if self.origin.reception.are_ports_reused() {
                return Verdict::Pass;
            }
        }
        if passes && self.tracks()[inbound.track].is_converted() {
            self.downstream.senders.tracks[inbound.track].send_raw(cx.link, inbound.lane, bytes);
            return Verdict::Drop;
        }
        if passes { Verdict::Pass } else { Verdict::Drop }
    }

    /// Takes the packets that were held back for a PLAY that has since been settled.
    pub fn receive_released(&mut self, cx: &mut Context<'_>, viewer: &ViewerHandle) {
        if let Some(seams) = viewer.take_seams(cx.engine) {
            self.downstream.switch_to_origin(seams);
        }
        for (inbound, bytes) in self.origin.reception.take_released() {
            self.receive(cx, viewer, inbound, &bytes);
        }
    }

    /// Takes an interleaved packet from the viewer, which is most likely a receiver report. A
    /// session that was set up again may have other channels than the viewer knows.
    pub fn handle_viewer_packet(&self, cx: &mut Context<'_>, channel: u8, frame: &[u8]) {
        let mut both = self.downstream.senders.tracks.iter().zip(self.tracks());
        let origins_channel = both.find_map(|(sender, track)| {
            let lane = sender.path.lane(Address::Channel(channel))?;
            let Path::Interleaved(channels) = track.path() else { return None };
            Some(lane.of(channels))
        });
        match origins_channel {
            Some(_) if self.origin.session_id().is_none() => {}
            Some(other) if other != channel => {
                cx.link.to_origin(&[&[b'$', other], &frame[2..]].concat());
            }
            _ => cx.link.to_origin(frame),
        }
    }

    /// Takes a datagram from a viewer to an origin. It is not `sure` to be this viewer's if it fits
    /// another session as well. New ports are tapped if the others are.
    pub fn handle_punch(&mut self, cx: &mut Context<'_>, flow: Flow, sure: bool, is_tapped: bool) {
        let Some((track, quality)) = self.downstream.match_punch(flow) else { return };
        if quality == PortMatch::Possible && !sure {
            return self.origin.presentation.stop_caching(NotCached::AmbiguousPort);
        }
        let Some(flows) = self.downstream.handle_punch(track, flow) else { return };
        log::debug!(
            "{} is behind a NAT, and gets media at {}",
            self.viewer_address(),
            flows.rtp.to
        );
        let ports = Pair { rtp: flows.rtp.to, rtcp: flows.rtcp.to };
        self.origin.reception.tracks[track].public_ports = Some(ports);
        if is_tapped {
            self.downstream.tap_late(cx.link.udp(), flows);
        }
    }

    /// Sends what is due from the cache, and hands the engine's next command to the origin's side. A
    /// viewer who `awaits_play` would be somewhere else by now, and is not hung up on at the title's end.
    pub fn play_out(
        &mut self,
        cx: &mut Context<'_>,
        viewer: &ViewerHandle,
        session_id: &str,
        awaits_play: bool,
    ) -> Result<(), Stranded> {
        // A viewer who does not keep up must not hold back an origin that feeds others.
        if self.downstream.forwarding() != Forwarding::Cache && cx.link.viewer_is_behind() {
            self.detach(cx, viewer);
        }
        self.origin.reception.poll(cx.engine, cx.now);
        self.downstream.senders.renew_reports(cx.engine, cx.link, cx.now, viewer);
        let mut sink = self.downstream.senders.sink(cx.link, wall_clock(cx.engine, cx.now));
        let progress = viewer.poll(cx.engine, cx.now, &mut sink);
        let end = sink.end_of_title();
        if end.notice {
            let notice = phrases::end_notice(cx, viewer, &self.origin);
            let notice = notice.with("CSeq", OWN_CSEQ).with("Session", session_id);
            to_viewer::send(cx, self.viewer_address(), &notice);
        }
        if end.hang_up && !awaits_play {
            cx.link.hang_up();
        }
        self.follow_engine(cx, viewer);
        self.downstream.senders.send_reports(cx.engine, cx.link, cx.now, viewer);
        cx.engine.metrics.viewer_bytes.inc_by(self.downstream.senders.take_new_bytes(cx.link));
        progress?;
        self.obey_engine(cx, viewer);
        Ok(())
    }

    /// Has the origin's session play where the viewer is, if the engine finds that worth doing.
    pub fn align_origin(&mut self, cx: &mut Context<'_>, viewer: &ViewerHandle) {
        let needs_session = self.origin.session_id().is_none() && self.origin.can_sign();
        viewer.align_origin(cx.engine, cx.now, needs_session);
        self.obey_engine(cx, viewer);
    }

    /// Has the origin's session play for a moment, to see whether it still has the viewer.
    pub fn verify_session(&mut self, cx: &mut Context<'_>, viewer: &ViewerHandle) {
        viewer.align_origin(cx.engine, cx.now, true);
        self.obey_engine(cx, viewer);
    }

    /// Lets a viewer whom the origin has thrown off know of that, in the way that the origin has chosen.
    pub fn dismiss(&mut self, cx: &mut Context<'_>) {
        match self.contact.sign() {
            None => cx.link.hang_up(),
            Some(Sign::Message) => {}
            Some(Sign::Goodbye) => {
                let now = wall_clock(cx.engine, cx.now);
                for sender in &mut self.downstream.senders.tracks {
                    if !sender.has_ended() {
                        sender.end(cx.link, now, true);
                    }
                }
            }
        }
    }

    /// Answers a request of the viewer's in the origin's place.
    pub fn answer(&self, cx: &mut Context<'_>, viewer: Option<&ViewerHandle>, request: &Message) {
        let reply = with_pause_point(cx, viewer, self.time_base(), self.replies.model(cx, request));
        to_viewer::answer(cx, self.viewer_address(), request, reply);
    }

    /// Takes in what a reply shows of the origin's session, whoever made the request.
    pub fn note_reply(
        &mut self,
        cx: &mut Context<'_>,
        viewer: Option<&ViewerHandle>,
        pending: &Pending,
        reply: &Message,
    ) {
        let request = &pending.request;
        self.replies.note(self.time_base(), request, reply);
        let is_change = reply.is_success() && !pending.purpose.is_step();
        let change = self.origin.precedent().change_by(request).filter(|_| is_change);
        if let Some(change) = change {
            self.origin.presentation.stop_caching(change);
            self.origin.note_parameters(request);
        }
        let Some(viewer) = viewer else { return };
        match (request.method(), self.origin.single_track(request)) {
            (Some("PAUSE"), None) if is_conclusive(reply) => {
                phrases::learn_pause_reply(cx, viewer, reply);
            }
            _ if !reply.is_success() && viewer.is_fed_from_cache(cx.engine) => {
                self.note_refusal(cx, pending, reply);
            }
            _ if !reply.is_success() => {}
            (Some("PLAY"), _) => {
                let duration = self.origin.presentation.title_range().end;
                let response = self.origin.read_play_response(reply);
                self.contact.note_play(cx.now, &response, duration);
                let is_open = response.position.is_some() && response.until.is_none();
                let asked_end = self.origin.presentation.selection.asked_end(request);
                if is_open && duration.is_some() && asked_end.is_none() {
                    phrases::learn_open_range(cx, viewer);
                }
            }
            (Some(method @ ("PAUSE" | "TEARDOWN")), Some(track)) => {
                self.stop_track(cx, viewer, track, method == "TEARDOWN");
            }
            _ if change.is_some() => viewer.step_aside(cx.engine, cx.now),
            _ => {}
        }
    }

    /// Looks for a sign, in the refusal of a request, that the origin has thrown off a viewer whom the
    /// cache feeds. The refusal of a PLAY of ours needs no further look.
    fn note_refusal(&mut self, cx: &Context<'_>, pending: &Pending, refusal: &Message) {
        let can_sign = self.origin.can_sign();
        match pending.purpose {
            Purpose::Step(step) if step != Step::KeepAlive => {}
            Purpose::Teardown => {}
            _ if is_forbidden(refusal) && is_keep_alive(&pending.request) => {
                self.contact.note_sign(cx.now, Sign::Message, &self.origin);
            }
            Purpose::Step(_) => {}
            // It may forbid only this one thing, such as a seek past an advertisement.
            _ if is_forbidden(refusal) && can_sign => self.origin.check_session(),
            _ if is_forbidden(refusal) => self.contact.note_doubt(cx.now, Sign::Message),
            _ if is_session_unknown(refusal) && can_sign => {
                self.contact.note_sign(cx.now, Sign::Message, &self.origin);
            }
            _ => {}
        }
    }

    /// Takes a request of the origin's, and returns it if it is for the viewer.
    pub fn handle_origin_request(
        &mut self,
        cx: &mut Context<'_>,
        viewer: Option<&ViewerHandle>,
        requests: &PendingRequests,
        request: Message,
    ) -> Option<Message> {
        let is_concerned = self.origin.is_concerned_by(&request);
        if is_concerned && ends_session(&request) {
            if viewer.is_some_and(|viewer| viewer.is_fed_from_cache(cx.engine)) {
                self.contact.note_sign(cx.now, Sign::Message, &self.origin);
            } else {
                // With no fill, the viewer cannot move to the cache, and nobody follows it.
                self.origin.reception.report(cx.engine, cx.now, Event::Untrusted);
            }
        }
        let is_end =
            is_concerned && self.origin.reception.handle_request(cx.engine, cx.now, &request);
        let (Some(viewer), true) = (viewer, is_end) else { return Some(request) };
        phrases::learn_end_notice(cx, viewer, &self.origin, &request);
        // A viewer whom the cache feeds is told when it gets to the end itself.
        if viewer.is_fed_from_cache(cx.engine) {
            requests.acknowledge(cx.link, &request);
            return None;
        }
        Some(request)
    }

    fn obey_engine(&mut self, cx: &mut Context<'_>, viewer: &ViewerHandle) {
        if let Some(command) = viewer.upstream().poll_command(cx.engine) {
            self.origin.obey(command);
        }
    }

    /// If other viewers need this one's origin, serves this one from the cache and returns true.
    pub fn detach(&mut self, cx: &mut Context<'_>, viewer: &ViewerHandle) -> bool {
        let is_needed = viewer.detach(cx.engine, cx.now);
        self.follow_engine(cx, viewer);
        is_needed
    }

    /// If other viewers need this one's origin, stops only this one's media and returns true.
    pub fn pause_alone(&mut self, cx: &mut Context<'_>, viewer: &ViewerHandle) -> bool {
        let is_needed = self.detach(cx, viewer);
        if is_needed {
            viewer.pause_alone(cx.engine, cx.now);
            self.downstream.senders.stop();
        }
        is_needed
    }

    /// Pauses the viewer and returns true, if its origin must not or need not be asked.
    pub fn pause_without_origin(&mut self, cx: &mut Context<'_>, viewer: &ViewerHandle) -> bool {
        // If nobody knows yet whether the origin pauses, no follower's session has been stopped.
        let may_answer = self.replies.has_accepted_pause() || self.origin.is_stopped_by_teardown();
        if may_answer && self.pause_alone(cx, viewer) {
            return true;
        }
        if self.replies.has_accepted_pause() && viewer.should_fill_on(cx.engine, cx.now) {
            viewer.pause_alone(cx.engine, cx.now);
            self.downstream.senders.stop();
            return true;
        }
        // An origin that we have stopped may refuse to pause again, as it would a viewer who has paused.
        let is_stopped = !viewer.is_paused(cx.engine)
            && viewer.is_fed_from_cache(cx.engine)
            && !viewer.upstream().state(cx.engine).is_active();
        if is_stopped {
            self.pause(cx, viewer);
        }
        is_stopped
    }

    /// The viewer has paused, and its origin is not playing either.
    pub fn pause(&mut self, cx: &mut Context<'_>, viewer: &ViewerHandle) {
        self.origin.note_pause(cx.engine);
        let mut sink = self.downstream.senders.sink(cx.link, wall_clock(cx.engine, cx.now));
        viewer.pause(cx.engine, cx.now, &mut sink);
        viewer.prepare_resume(cx.engine, cx.now);
        self.downstream.senders.stop();
    }

    /// The origin has agreed to pause one of the viewer's tracks, or to tear it down.
    fn stop_track(
        &mut self,
        cx: &mut Context<'_>,
        viewer: &ViewerHandle,
        track: usize,
        is_torn_down: bool,
    ) {
        self.origin.presentation.stop_caching(NotCached::TrackRemoved);
        self.origin.reception.tracks[track].is_torn_down |= is_torn_down;
        self.downstream.senders.tracks[track].stop();
        viewer.drop_track(cx.engine, track);
        // A fill would take the track's silence for its end.
        self.origin.reception.report(cx.engine, cx.now, Event::Untrusted);
        viewer.step_aside(cx.engine, cx.now);
    }

    /// Whether a viewer's reply is to our own announcement of the end.
    pub fn is_reply_to_us(&self, reply: &Message) -> bool {
        !self.downstream.is_untouched() && reply.cseq() == Some(OWN_CSEQ)
    }

    fn receive(
        &mut self,
        cx: &mut Context<'_>,
        viewer: &ViewerHandle,
        inbound: Inbound,
        bytes: &[u8],
    ) {
        let received = self.origin.receive(cx.engine, cx.now, inbound, bytes);
        let is_fed_from_cache = viewer.is_fed_from_cache(cx.engine);
        // What an origin sends after we have stopped it reaches neither the viewer nor the cache.
        if let Received::Rtp(_, Arrival::Current) = received
            && (!is_fed_from_cache || viewer.upstream().state(cx.engine).is_active())
        {
            self.origin.reception.tracks[inbound.track].mark_used();
            self.contact.note_media(cx.now);
        }
        if let Received::Control(notice) = &received
            && notice.bye
            && is_fed_from_cache
            && !self.tracks()[inbound.track].is_torn_down
        {
            self.contact.note_goodbye(cx.now, inbound.track, &self.origin);
        }
        if let (Received::Control(_), Some(tuner)) =
            (&received, &self.origin.presentation.selection.tuner)
            && is_fed_from_cache
        {
            self.downstream.forward_signal_status(cx.link, inbound.track, bytes, tuner.pids());
        }
        self.downstream.forward(cx, inbound, received, bytes, is_fed_from_cache);
    }

    /// The engine may have moved the viewer from the origin's packets to the cache.
    fn follow_engine(&mut self, cx: &mut Context<'_>, viewer: &ViewerHandle) {
        if self.downstream.forwarding() != Forwarding::Cache && viewer.is_fed_from_cache(cx.engine)
        {
            self.downstream.switch_to_cache(cx.link.udp(), &self.origin.reception.tracks);
        }
    }
}
