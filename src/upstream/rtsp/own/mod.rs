//! A session that belongs to the box, with no viewer behind it.

mod failure;
mod inquiry;
mod live;
mod negotiation;
#[cfg(test)]
mod tests;

use std::io;

use serde::{Deserialize, Serialize};

pub use self::failure::Failure;
use self::inquiry::Inquiry;
pub use self::live::{Answer, LiveDescription, LiveEvent};
use self::negotiation::{Negotiation, Progress, Wanted};
use super::credentials::Credentials;
use super::{
    Arrival, Client, Inbound, OriginLink, Outcome, Pending, PendingRequests, Policy, Purpose,
    Received, Step, blames_position,
};
use crate::clock::Instant;
use crate::config::{Account, Url};
use crate::engine::upstream::{Command, Event};
use crate::engine::{Engine, Source, UpstreamHandle};
use crate::link::Context;
use crate::metrics::Bypass;
use crate::wire::Micros;
use crate::wire::ip::{Datagram, Flow};
use crate::wire::rtcp::Notice;
use crate::wire::rtp::{Media, Packet};
use crate::wire::rtsp::{Address, Direction, Frame, Framer, Lane, Message, Pair, trace, url};

/// The way to an origin, for a session whose media comes to the box's own ports.
pub trait OwnLink: OriginLink {
    /// Opens a pair of UDP ports on the address that the connection comes from.
    fn open_ports(&mut self) -> io::Result<Pair<u16>>;
}

#[derive(Debug, Serialize, Deserialize)]
enum State {
    Opening(Box<Negotiation>),
    /// Every track is set up, and the engine has yet to be told.
    Ready(Source),
    Attached(UpstreamHandle),
    /// The session plays a live stream for its owner, and the engine does not know of it.
    Live {
        events: Vec<LiveEvent>,
        inquiry: Option<Box<Inquiry>>,
    },
    /// An owner that goes into snapshots closes a session as soon as it has failed.
    #[serde(skip)]
    Failed(Failure),
    /// TEARDOWN has been sent, if there was a session.
    Closed,
}

impl State {
    /// Whether every track is set up, and the session has not ended.
    fn is_set_up(&self) -> bool {
        matches!(self, Self::Ready(_) | Self::Attached(_) | Self::Live { .. })
    }
}

/// One connection to an origin, and one session on it that plays every track of a title.
///
/// The calling order, for a driver:
///
/// 1. Connect, and call [`open`](Self::open).
/// 2. Pass on what arrives with the `handle_*` methods. After each, at the
///    [`deadline`](Self::deadline), and whenever the engine may have a command, call
///    [`poll`](Self::poll).
/// 3. Once there is a [`source`](Self::source), give it to the engine, and
///    [`attach`](Self::attach) the upstream that it gets there.
/// 4. Call [`close`](Self::close) before the handle is given back, after a failure too. Go on with
///    step 2 until the session [`is_closed`](Self::is_closed), if the origin's reply is worth the wait.
///
/// For a live stream, begin with [`open_live`](Self::open_live) instead. That session plays by itself,
/// so step 3 is to [`take_events`](Self::take_events) after each input.
#[derive(Debug, Serialize, Deserialize)]
pub struct OwnSession {
    /// From the box to the origin.
    flow: Flow,
    /// The URL as it may be shown.
    title: String,
    framer: Framer,
    requests: PendingRequests,
    /// There is one from the first SETUP that the origin accepts.
    client: Option<Client>,
    state: State,
    last_media: Option<Instant>,
}

impl OwnSession {
    /// Sends the first request. `flow` is the connection, from the box to the origin.
    pub fn open<L: OwnLink + ?Sized>(
        cx: &mut Context<'_, L>,
        flow: Flow,
        policy: Policy,
        url: &Url,
    ) -> Self {
        let from_file = policy.own_account.as_ref().map(Credentials::of);
        let credentials = url.credentials().map(Credentials::new).or(from_file);
        Self::start(cx, flow, policy, &url.without_credentials(), credentials, Wanted::AnyTitle)
    }

    /// As [`Self::open`], for a live stream that is not stored. It fails if `url` is a recording's.
    pub fn open_live<L: OwnLink + ?Sized>(
        cx: &mut Context<'_, L>,
        flow: Flow,
        url: &str,
        account: &Account,
    ) -> Self {
        let policy = Policy { ignore_no_cache: true, ..Policy::default() };
        Self::start(cx, flow, policy, url, Some(Credentials::of(account)), Wanted::LiveStream)
    }

    fn start<L: OwnLink + ?Sized>(
        cx: &mut Context<'_, L>,
        flow: Flow,
        policy: Policy,
        url: &str,
        credentials: Option<Credentials>,
        wanted: Wanted,
    ) -> Self {
        let (negotiation, first) = Negotiation::start(flow, policy, url.into(), wanted);
        let mut requests = PendingRequests::for_box(flow.from, credentials);
        requests.send(cx, first, Purpose::Other);
        Self {
            flow,
            title: url::redacted(url),
            framer: Framer::default(),
            requests,
            client: None,
            state: State::Opening(Box::new(negotiation)),
            last_media: None,
        }
    }

    /// The title and its tracks, from when they are all set up until the session is attached.
    pub fn source(&self) -> Option<&Source> {
        match &self.state {
            State::Ready(source) => Some(source),
            _ => None,
        }
    }

    /// From now on the session obeys the engine's commands, and reports its events.
    pub fn attach(&mut self, upstream: UpstreamHandle) {
        if let State::Ready(_) = self.state
            && let Some(client) = &mut self.client
        {
            client.reception.attach(upstream);
            self.state = State::Attached(upstream);
        }
    }

    /// Takes what a live stream's origin has sent since the last call.
    pub fn take_events(&mut self) -> Vec<LiveEvent> {
        match &mut self.state {
            State::Live { events, .. } => std::mem::take(events),
            _ => Vec::new(),
        }
    }

    /// Asks the origin whether `account` may watch the live stream, which leads to
    /// [`LiveEvent::Answered`]. It does nothing while another request awaits its reply.
    pub fn ask_about<L: OwnLink + ?Sized>(&mut self, cx: &mut Context<'_, L>, account: &Account) {
        if let State::Live { inquiry: inquiry @ None, .. } = &mut self.state
            && self.requests.is_idle()
            && let Some(client) = self.client.as_ref().filter(|client| client.is_playing())
            && let Ok(description) = client.presentation.description()
            && let Some(request) = description.request.clone()
        {
            *inquiry = Some(Box::new(Inquiry::new(account.clone(), request.clone())));
            self.send_as_it_is(cx, request);
        }
    }

    /// The account that the origin is being asked about.
    pub fn asked_about(&self) -> Option<&Account> {
        match &self.state {
            State::Live { inquiry: Some(inquiry), .. } => Some(&inquiry.account),
            _ => None,
        }
    }

    /// The media that the origin has sent. No viewer is sent it, so the metrics have it as preloaded.
    pub fn bytes_fetched(&self) -> u64 {
        self.client.as_ref().map_or(0, |client| client.reception.bytes)
    }

    /// The SSRC that the origin has named for the first track.
    pub fn stated_ssrc(&self) -> Option<u32> {
        self.client.as_ref()?.reception.tracks.first()?.stated_ssrc
    }

    /// When the origin last sent media. Its reports do not count.
    pub fn last_media(&self) -> Option<Instant> {
        self.last_media
    }

    /// Takes bytes from the connection.
    pub fn handle_bytes<L: OwnLink + ?Sized>(&mut self, cx: &mut Context<'_, L>, bytes: &[u8]) {
        let mut framer = std::mem::take(&mut self.framer);
        framer.push(bytes);
        while let Some(frame) = framer.pop() {
            match frame {
                Frame::Message(message) => self.handle_message(cx, &message),
                Frame::Interleaved { channel, bytes } => {
                    self.handle_packet(cx.engine, cx.now, Address::Channel(channel), &bytes[4..]);
                }
                Frame::Junk(_) if matches!(self.state, State::Opening(_)) => {
                    self.fail(cx.engine, cx.now, Failure::Bypassed(Bypass::NotRtsp));
                }
                // Later on, the framer looks for the next frame.
                Frame::Junk(_) | Frame::Blank(_) => {}
            }
        }
        self.framer = framer;
    }

    /// Takes a datagram that has come to one of the [ports](OwnLink::open_ports).
    pub fn handle_datagram(&mut self, engine: &mut Engine, now: Instant, datagram: Datagram<'_>) {
        // These ports are open to anyone, and a stranger must not plant media.
        if datagram.flow.from.ip() == self.flow.to.ip() {
            self.handle_packet(engine, now, Address::Udp(datagram.flow), datagram.payload);
        }
    }

    /// The origin has hung up, which ends the session.
    pub fn handle_hang_up(&mut self, engine: &mut Engine, now: Instant) {
        self.requests.abandon();
        if let Some(client) = &mut self.client {
            client.reception.report(engine, now, Event::Interrupted);
            client.lose(engine, now);
        }
        self.fail(engine, now, Failure::HungUp);
    }

    /// Makes the requests that are due. Once the session has failed, every call says why, until it
    /// is closed. A refusal to play from the middle of a title is no failure: only the engine hears
    /// of it.
    pub fn poll<L: OwnLink + ?Sized>(&mut self, cx: &mut Context<'_, L>) -> Result<(), Failure> {
        while let Some(&Pending { purpose, .. }) = self.requests.expire(cx.now) {
            self.handle_silence(cx.engine, cx.now, purpose);
        }
        if let State::Attached(upstream) = self.state
            && let Some(client) = &mut self.client
        {
            client.reception.poll(cx.engine, cx.now);
            if let Some(command) = upstream.poll_command(cx.engine) {
                client.obey(command);
            }
        }
        if self.state.is_set_up()
            && let Some(client) = &mut self.client
        {
            client.keep_alive(cx.now, &self.requests);
            let outcome = client.poll(cx, &mut self.requests);
            self.follow_up(cx.engine, cx.now, outcome, Failure::Unusable);
        }
        match &self.state {
            State::Failed(failure) => Err(failure.clone()),
            _ => Ok(()),
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        match (&self.state, &self.client) {
            (state, Some(client)) if state.is_set_up() => {
                let keep_alive = client.keep_alive_due(&self.requests);
                let deadlines = [self.requests.deadline(), keep_alive, client.reception.deadline()];
                deadlines.into_iter().flatten().min()
            }
            _ => self.requests.deadline(),
        }
    }

    /// Says TEARDOWN, and lets go of the engine.
    pub fn close<L: OwnLink + ?Sized>(&mut self, cx: &mut Context<'_, L>) {
        self.state = State::Closed;
        let is_tearing_down = self.is_tearing_down();
        let Some(client) = &mut self.client else { return };
        if !is_tearing_down {
            client.tear_down(cx, &mut self.requests);
        }
        client.detach(cx.engine);
        client.lose(cx.engine, cx.now);
    }

    /// Whether the session has been closed, and the origin has no more to say.
    pub fn is_closed(&self) -> bool {
        matches!(self.state, State::Closed) && !self.is_tearing_down()
    }

    fn is_tearing_down(&self) -> bool {
        self.requests.awaited().any(|purpose| purpose == Purpose::Step(Step::Teardown))
    }

    fn handle_message<L: OwnLink + ?Sized>(&mut self, cx: &mut Context<'_, L>, message: &Message) {
        trace(Direction::FromOrigin, self.flow.from, message);
        if message.method().is_some() {
            if let Some(client) = &mut self.client
                && client.is_concerned_by(message)
            {
                client.reception.handle_request(cx.engine, cx.now, message);
            }
            return self.requests.acknowledge(cx.link, message);
        }
        let Some(pending) = self.requests.resolve(cx.now, message) else { return };
        if matches!(self.state, State::Live { .. }) && pending.purpose == Purpose::Other {
            // The inquiry that an overdue reply belongs to is over, and another may have begun.
            if !pending.is_overdue {
                self.continue_inquiry(cx, message);
            }
            return;
        }
        if self.requests.answer_challenge(cx, &pending, message) {
            return;
        }
        match (&mut self.state, &mut self.client) {
            (State::Opening(negotiation), client) => {
                match negotiation.handle_reply(cx.link, client, &pending.request, message) {
                    Ok(Progress::Ask(request)) => self.requests.send(cx, request, Purpose::Other),
                    Ok(Progress::Done(source)) => {
                        // An origin that looks for a NAT needs to hear from us before it plays.
                        let Some(client) = client else { return };
                        client.punch(cx.link);
                        self.state = match negotiation.wanted {
                            Wanted::AnyTitle => State::Ready(source),
                            Wanted::LiveStream => {
                                client.obey(Command::Start { from: None, until: None });
                                State::Live { events: Vec::new(), inquiry: None }
                            }
                        };
                    }
                    Err(failure) => self.fail(cx.engine, cx.now, failure),
                }
            }
            (state, Some(client)) if state.is_set_up() => {
                let is_play = matches!(pending.purpose, Purpose::Step(Step::PlayFrom(_)));
                let is_forbidden = client.presentation.policy.forbids_caching(message);
                if is_play && message.is_success() && is_forbidden {
                    return self.fail(cx.engine, cx.now, Failure::Bypassed(Bypass::NoCache));
                }
                if is_play
                    && message.is_success()
                    && let State::Live { events, .. } = state
                    && let Ok(description) = client.presentation.description()
                {
                    let tracks = &client.reception.tracks;
                    if client.read_play_response(message).until.is_some() {
                        return self.fail(cx.engine, cx.now, Failure::Recording);
                    }
                    let specs = tracks.iter().map(|track| track.spec).collect();
                    let description = LiveDescription::new(description.clone(), specs);
                    events.push(LiveEvent::Playing(Box::new(description)));
                }
                let outcome = client.handle_reply(cx.engine, cx.now, &pending, message, true);
                self.follow_up(cx.engine, cx.now, outcome, Failure::Unusable);
            }
            _ => {}
        }
    }

    fn handle_packet(&mut self, engine: &mut Engine, now: Instant, address: Address, bytes: &[u8]) {
        let (State::Attached(_) | State::Live { .. }) = self.state else { return };
        let Some(client) = &mut self.client else { return };
        let Some(inbound) = client.reception.find(address, false) else { return };
        if inbound.lane == Lane::Rtp {
            self.last_media = Some(now);
            if let State::Attached(_) = self.state {
                engine.metrics.preloaded_bytes.inc_by(bytes.len() as u64);
            }
        }
        if client.admit(engine, now, inbound, bytes) {
            self.receive(engine, now, inbound, bytes);
        }
    }

    /// Gives a packet to the engine, or that of a live stream to the owner.
    fn receive(&mut self, engine: &mut Engine, now: Instant, inbound: Inbound, bytes: &[u8]) {
        let Some(client) = &mut self.client else { return };
        let received = client.receive(engine, now, inbound, bytes);
        let State::Live { events, .. } = &mut self.state else { return };
        let track = inbound.track;
        match received {
            Received::Rtp(Packet { seq, media, .. }, Arrival::Current) => {
                let Media { flags, ticks, body } = media;
                events.push(LiveEvent::Packet { track, seq, flags, ticks, body: body.into() });
            }
            Received::Rtp(_, Arrival::OtherStream) => self.fail(engine, now, Failure::OtherStream),
            Received::Control(Notice { bye: true, .. }) => events.push(LiveEvent::Goodbye),
            Received::Control(Notice { report: Some(report), cname, .. }) => {
                events.push(LiveEvent::Report { track, report, cname });
            }
            _ => {}
        }
    }

    /// Sends a request without the session's own credentials.
    fn send_as_it_is<L: OwnLink + ?Sized>(&mut self, cx: &mut Context<'_, L>, request: Message) {
        let own = self.requests.credentials.take();
        self.requests.send(cx, request, Purpose::Other);
        self.requests.credentials = own;
    }

    fn continue_inquiry<L: OwnLink + ?Sized>(&mut self, cx: &mut Context<'_, L>, reply: &Message) {
        let State::Live { inquiry: Some(inquiry), .. } = &mut self.state else { return };
        let credentials = self.requests.credentials.as_ref();
        match inquiry.handle_reply(reply, credentials.is_some_and(Credentials::have_been_asked_for))
        {
            inquiry::Progress::Ask(request) => self.send_as_it_is(cx, request),
            inquiry::Progress::Done(answer) => self.end_inquiry(answer),
        }
    }

    fn end_inquiry(&mut self, answer: Answer) {
        if let State::Live { events, inquiry } = &mut self.state
            && let Some(inquiry) = inquiry.take()
        {
            events.push(LiveEvent::Answered(inquiry.account, answer));
        }
    }

    /// The origin has not answered a request in time.
    fn handle_silence(&mut self, engine: &mut Engine, now: Instant, purpose: Purpose) {
        match (&self.state, &mut self.client, purpose) {
            (State::Opening(negotiation), ..) => {
                self.fail(engine, now, Failure::Unanswered(negotiation.method()));
            }
            (State::Live { .. }, _, Purpose::Other) => self.end_inquiry(Answer::Unclear),
            (state, Some(client), Purpose::Step(step)) if state.is_set_up() => {
                let outcome = client.handle_failure(engine, now, step, None);
                self.follow_up(engine, now, outcome, Failure::Unanswered);
            }
            _ => {}
        }
    }

    /// Sees to what a step has led to. `without_refusal` names a failure that is not a refusal.
    fn follow_up(
        &mut self,
        engine: &mut Engine,
        now: Instant,
        outcome: Option<Outcome>,
        without_refusal: fn(&'static str) -> Failure,
    ) {
        let released = self.client.as_mut().map(|client| client.reception.take_released());
        for (inbound, bytes) in released.unwrap_or_default() {
            self.receive(engine, now, inbound, &bytes);
        }
        let Some(Outcome::StartFailed { step, refusal }) = outcome else { return };
        let is_seek = matches!(step, Step::PlayFrom(Some(from)) if from > Micros::ZERO);
        match refusal {
            Some(reply) if is_seek && blames_position(&reply) => {}
            Some(reply) => {
                let failure = match Failure::from_refusal(step.method(), &reply) {
                    Failure::Refused(_, status) if is_seek => Failure::SeekRefused(status),
                    failure => failure,
                };
                self.fail(engine, now, failure);
            }
            None => self.fail(engine, now, without_refusal(step.method())),
        }
    }

    /// The first failure is the one that is kept.
    fn fail(&mut self, engine: &mut Engine, now: Instant, failure: Failure) {
        if let State::Failed(_) | State::Closed = self.state {
            return;
        }
        log::debug!("our own session for {} has failed: {failure}", self.title);
        if let Failure::Bypassed(reason) = failure {
            engine.metrics.bypass(now, reason, self.flow, Some(self.title.clone()));
        }
        self.state = State::Failed(failure);
    }
}
