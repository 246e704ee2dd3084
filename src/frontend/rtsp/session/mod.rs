//! One RTSP session: the tracks that the viewer set up, and the engine's [`ViewerHandle`] of them.
//!
//! The viewer's session outlives the origin's, which may be torn down or lost during a hit and set
//! up again later under another id.

mod agenda;
mod ending;
mod media;
mod nat;
mod play;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Instant;

pub(super) use self::agenda::Step;
pub use self::nat::Claim;
use super::Policy;
use super::description::Description;
use super::exchange::{Exchange, Pending, answer_locally};
use super::inlet::Inlet;
use super::outlet::Outlet;
use super::path::{Path, Settled};
use crate::engine::upstream::Event;
use crate::engine::{Engine, Source, TrackSpec, ViewerHandle, ViewerStatus};
use crate::frontend::rtsp::Context;
use crate::metrics::Bypass;
use crate::upstream::bare::Intake;
use crate::wire::Micros;
use crate::wire::ip::Flow;
use crate::wire::rtsp::{Message, Pair, Profile, url};

/// Each costs two sockets. Discs with every language and subtitle stay under this.
const MAX_TRACKS: usize = 64;
/// RFC 2326 §12.37.
const DEFAULT_TIMEOUT: Micros = Micros::secs(60);

/// Why a request was sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Purpose {
    /// The viewer's, with a reply that is the viewer's business alone.
    Relay,
    Play,
    Pause,
    Teardown,
    Ours(Step),
}

impl Purpose {
    pub fn is_ours(self) -> bool {
        matches!(self, Self::Ours(_))
    }
}

#[derive(Debug)]
struct Track {
    spec: TrackSpec,
    setup: Message,
    inlet: Inlet,
    /// For a bare stream, while the origin is playing.
    intake: Option<Intake>,
    outlet: Outlet,
    /// The viewer's ports as they appear from here, once it has sent from them.
    heard_from: Pair<Option<SocketAddr>>,
}

#[derive(Debug)]
enum Phase {
    SettingUp,
    /// Everything is relayed. The reason has yet to be counted, if it is there.
    Bypassed(Option<Bypass>),
    Viewing(ViewerHandle),
    /// The viewer has sent TEARDOWN.
    Ending,
}

#[derive(Debug)]
pub(super) struct Session {
    flow: Flow,
    policy: Policy,
    id: String,
    /// `None` while there is no session with the origin.
    origin_id: Option<String>,
    timeout: Micros,
    description: Option<Description>,
    tracks: Vec<Track>,
    phase: Phase,
    /// The viewer's last PLAY, on which ours are modelled.
    last_play: Option<Message>,
    playing: Option<play::Attempt>,
    waiting: Option<play::Waiting>,
    /// The viewer has left.
    lingering: bool,
    agenda: agenda::Agenda,
    media: media::State,
}

impl Session {
    pub fn new(
        flow: Flow,
        policy: Policy,
        id: &str,
        description: Result<Description, Bypass>,
    ) -> Self {
        Self {
            flow,
            policy,
            id: id.into(),
            origin_id: Some(id.into()),
            timeout: DEFAULT_TIMEOUT,
            phase: description
                .as_ref()
                .map_or_else(|&reason| Phase::Bypassed(Some(reason)), |_| Phase::SettingUp),
            description: description.ok(),
            tracks: Vec::new(),
            last_play: None,
            playing: None,
            waiting: None,
            lingering: false,
            agenda: agenda::Agenda::default(),
            media: media::State::default(),
        }
    }

    /// Takes note of a SETUP that the origin has accepted.
    pub fn set_up(
        &mut self,
        cx: &mut Context<'_>,
        request: &Message,
        reply: &Message,
        objection: Option<Bypass>,
    ) {
        if reply.session().is_some_and(|id| id != self.id) {
            return;
        }
        let timeout = reply
            .header("Session")
            .and_then(|value| value.split_once("timeout=")?.1.trim().parse().ok());
        self.timeout = timeout.map_or(self.timeout, |secs: u16| Micros::secs(secs.max(2).into()));
        self.agenda.recognise(reply.header("Server").unwrap_or_default());

        let path = Path::settle(self.flow, request, reply);
        match (&self.phase, path) {
            // The transport says more of why than a missing description does.
            (Phase::Bypassed(Some(Bypass::UnknownTitle)), Err(reason)) => {
                self.phase = Phase::Bypassed(Some(reason))
            }
            (Phase::SettingUp, _) => {
                match objection.map_or(path, Err).and_then(|path| self.track(request, path)) {
                    Ok(track) => {
                        self.tracks.retain(|other| other.spec != track.spec);
                        track
                            .outlet
                            .path
                            .flows()
                            .for_each(|flow| cx.link.udp().watch(flow.from, true));
                        self.tracks.push(track);
                    }
                    Err(reason) => self.phase = Phase::Bypassed(Some(reason)),
                }
            }
            // A track added later is not ours, and needs an origin that plays for the viewer.
            (Phase::Viewing(_), _) => self.description = None,
            _ => {}
        }
    }

    pub fn owns(&self, request: &Message) -> bool {
        request.session() == Some(&self.id)
    }

    /// Whether a request is waiting its turn.
    pub fn is_busy(&self) -> bool {
        !self.agenda.steps.is_empty() || self.waiting.is_some()
    }

    pub fn status(&self, engine: &Engine) -> Option<ViewerStatus> {
        match &self.phase {
            Phase::Viewing(viewing) if !self.lingering => {
                viewing.status(engine, self.bytes_sent(), self.media.origin_bytes)
            }
            _ => None,
        }
    }

    pub fn can_outlive_origin(&self, engine: &Engine) -> bool {
        matches!(&self.phase, Phase::Viewing(viewing) if viewing.is_cached(engine))
    }

    pub fn request(
        &mut self,
        cx: &mut Context<'_>,
        exchange: &mut Exchange<Purpose>,
        request: Message,
    ) {
        if matches!(request.method(), Some("PLAY" | "RECORD")) {
            self.start_viewing(cx, &request);
        }
        let purpose = match (request.method(), &mut self.phase) {
            (Some("PLAY"), Phase::Viewing(_)) => return self.play(cx, exchange, request),
            (Some("PAUSE"), Phase::Viewing(_)) => return self.pause(cx, exchange, request),
            (Some("TEARDOWN"), _) => {
                if self.linger(cx) {
                    return answer_locally(cx, &request, Message::reply(200, "OK"));
                }
                self.finish(cx);
                Purpose::Teardown
            }
            (Some("SET_PARAMETER"), Phase::SettingUp | Phase::Viewing(_))
                if !request.body().is_empty() =>
            {
                // It may change what the origin sends, in ways that we cannot know.
                self.description = None;
                self.viewing().into_iter().for_each(|viewing| {
                    viewing.upstream().report(cx.engine, cx.now, Event::Untrusted)
                });
                Purpose::Relay
            }
            _ => Purpose::Relay,
        };
        self.relay(cx, exchange, request, purpose);
    }

    pub fn reply(
        &mut self,
        cx: &mut Context<'_>,
        exchange: &mut Exchange<Purpose>,
        pending: Pending<Purpose>,
        mut reply: Message,
    ) {
        if !pending.purpose.is_ours()
            && reply
                .session()
                .is_some_and(|id| id != self.id && Some(id) == self.origin_id.as_deref())
        {
            reply.set("Session", &self.id);
        }
        match pending.purpose {
            Purpose::Ours(_) if pending.overdue => {}
            Purpose::Ours(step) => self.step_answered(cx, step, &pending, &reply),
            Purpose::Play => self.play_answered(cx, exchange, pending, reply),
            purpose => {
                if purpose == Purpose::Pause && reply.is_success() {
                    self.paused(cx);
                }
                exchange.answer(cx, &pending.request, reply);
            }
        }
    }

    /// The origin has not answered in time.
    pub fn unanswered(&mut self, cx: &mut Context<'_>, purpose: Purpose) {
        if let Purpose::Ours(step) = purpose {
            self.step_failed(cx, step, None);
        }
    }

    pub fn origin_closed(&mut self, cx: &mut Context<'_>, unanswered: VecDeque<Pending<Purpose>>) {
        self.discount_ending(cx);
        self.lose_origin(cx);
        for Pending { request, purpose, overdue, .. } in unanswered {
            match purpose {
                Purpose::Ours(_) if overdue => {}
                Purpose::Ours(step) => self.step_failed(cx, step, None),
                Purpose::Play => self.play_without_origin(cx, &request),
                _ => {
                    if purpose == Purpose::Pause {
                        self.paused(cx);
                    }
                    answer_locally(cx, &request, Message::reply(200, "OK"));
                }
            }
        }
    }

    pub fn poll(&mut self, cx: &mut Context<'_>, exchange: &mut Exchange<Purpose>) {
        self.media.last_request = exchange.last_sent;
        self.play_out(cx);
        self.retry_waiting_play(cx, exchange);
        self.work_through_agenda(cx, exchange);
    }

    pub fn deadline(&self, engine: &Engine, exchange: &Exchange<Purpose>) -> Option<Instant> {
        let Phase::Viewing(viewing) = &self.phase else {
            return None;
        };
        let intakes =
            self.tracks.iter().map(|track| track.intake.as_ref().and_then(Intake::deadline));
        let waiting =
            self.waiting.as_ref().filter(|_| exchange.is_idle()).map(play::Waiting::deadline);
        [viewing.deadline(engine), self.media.next_report, self.keep_alive_due(exchange), waiting]
            .into_iter()
            .chain(intakes)
            .flatten()
            .min()
    }

    fn track(&self, setup: &Message, settled: Settled) -> Result<Track, Bypass> {
        let path = settled.path;
        let description = self.description.as_ref().ok_or(Bypass::TrickPlay)?;
        let spec =
            description.track(setup.url().unwrap_or_default(), settled.profile == Profile::Bare)?;
        if self.tracks.len() == MAX_TRACKS {
            return Err(Bypass::AtCapacity);
        }
        // Two tracks on one port or channel could not be told apart.
        if self.tracks.iter().any(|other| other.spec != spec && other.inlet.path.overlaps(&path)) {
            return Err(Bypass::UnknownTransport);
        }
        let outlet = Outlet::new(settled, spec.clock, self.flow.to.ip().to_string());
        Ok(Track {
            spec,
            setup: setup.clone(),
            inlet: Inlet::new(path, spec.clock),
            intake: None,
            outlet,
            heard_from: Pair { rtp: None, rtcp: None },
        })
    }

    /// At the first PLAY: decides whether the session is ours at all.
    fn start_viewing(&mut self, cx: &mut Context<'_>, play: &Message) {
        if let Phase::SettingUp = self.phase {
            self.phase = self
                .attach(cx, play)
                .map_or_else(|reason| Phase::Bypassed(Some(reason)), Phase::Viewing);
            if cx.link.is_preload() {
                self.viewing().into_iter().for_each(|viewing| viewing.mark_as_preload(cx.engine));
            }
        }
        if let Phase::Bypassed(reason) = &mut self.phase
            && let Some(reason) = reason.take()
        {
            self.release_ports(cx);
            self.tracks.clear();
            self.count_bypass(cx, reason, play);
        }
    }

    fn attach(&self, cx: &mut Context<'_>, play: &Message) -> Result<ViewerHandle, Bypass> {
        let identity = self.description.as_ref().ok_or(Bypass::TrickPlay)?.identity.clone();
        if !self.is_whole(play) {
            return Err(Bypass::UnknownTitle);
        }
        self.flows()
            .try_for_each(|flow| cx.link.udp().tap(flow))
            .map_err(|_| Bypass::LocalError)?;
        let (tracks, over_udp) =
            (self.tracks.iter().map(|track| track.spec).collect(), self.flows().next().is_some());
        Ok(ViewerHandle::join(
            cx.engine,
            cx.now,
            Source {
                server: self.flow.to,
                identity,
                tracks,
                over_udp,
                pauses_in_place: true,
                prefetch: self.policy.prefetch,
            },
        ))
    }

    /// Whether a request is about all that has been set up, and nothing else.
    fn is_whole(&self, request: &Message) -> bool {
        let asked = request.url().unwrap_or_default();
        let only_track = matches!(&self.tracks[..], [only] if only.setup.url().is_some_and(|own| url::same(own, asked)));
        self.description
            .as_ref()
            .is_some_and(|description| only_track || description.is_whole(asked))
    }

    fn count_bypass(&self, cx: &mut Context<'_>, reason: Bypass, request: &Message) {
        let title = url::redacted(request.url().unwrap_or_default());
        cx.engine.metrics.bypass(cx.now, reason, self.flow, Some(title.clone()));
        log::info!(
            "play result=bypass reason={reason} viewer={} title={title}",
            self.flow.from.ip()
        );
    }

    /// Passes the viewer's request on, or answers it if the origin has no session to ask.
    fn relay(
        &self,
        cx: &mut Context<'_>,
        exchange: &mut Exchange<Purpose>,
        request: Message,
        purpose: Purpose,
    ) {
        match self.addressed(request.clone()) {
            Some(edited) => exchange.relay(cx, request, edited, purpose),
            None => answer_locally(cx, &request, Message::reply(200, "OK")),
        }
    }

    /// The request with the origin's present session id.
    fn addressed(&self, request: Message) -> Option<Message> {
        let id = self.origin_id.as_ref()?;
        Some(if request.session() == Some(id) { request } else { request.with("Session", id) })
    }

    fn viewing(&mut self) -> Option<&mut ViewerHandle> {
        match &mut self.phase {
            Phase::Viewing(viewing) => Some(viewing),
            _ => None,
        }
    }

    fn flows(&self) -> impl Iterator<Item = Flow> {
        // They differ for a viewer behind a NAT, and the origin may send to either.
        self.tracks
            .iter()
            .flat_map(|track| track.outlet.path.flows().chain(track.inlet.path.flows()))
    }
}
