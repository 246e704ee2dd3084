//! One session at an origin: the engine's commands become requests, and replies become its events.
//!
//! The origin's session may be torn down or lost while the cache serves its viewer. The client
//! then sets up another when it is next told to start, which has another id.

use serde::{Deserialize, Serialize};

use super::keep_alive::KeepAlive;
use super::precedent::Precedent;
use super::queue::{Activity, RequestQueue};
use super::refusal::{blames_position, is_forbidden, is_session_unknown};
use super::track::read_play_response;
use super::writer::RequestWriter;
use super::{
    Inbound, NotCached, OriginLink, Pending, PendingRequests, Presentation, Purpose, Received,
    Reception, Setup, Step, Track,
};
use crate::clock::Instant;
use crate::engine::upstream::{Command, Event};
use crate::engine::{Engine, PlayResponse};
use crate::link::Context;
use crate::metrics::Bypass;
use crate::wire::Micros;
use crate::wire::ip::Flow;
use crate::wire::rtsp::{Lane, Message, Range, url};

const NOT_IN_THIS_STATE: u16 = 455;

/// Something that the session's owner must see to.
#[derive(Debug)]
pub enum Outcome {
    /// The steps before the viewer's PLAY are done, so it can be [sent](Client::send_play).
    ViewersTurn,
    /// The origin will not play, because this step has failed. There is no `refusal` if the origin
    /// did not answer, or agreed to something that we cannot use.
    StartFailed { step: Step, refusal: Option<Message> },
}

/// One session at an origin.
///
/// The calling order, for its owner:
///
/// 1. Show it each SETUP that the origin accepts, and [`attach`](Reception::attach) its reception.
/// 2. Pass each packet to [`admit`](Self::admit) and then to [`receive`](Self::receive), each reply
///    to one of its steps to [`handle_reply`](Self::handle_reply), and each of the engine's
///    commands to [`obey`](Self::obey).
/// 3. After any of these, [`poll`](Self::poll) until that returns `None`, and receive the packets
///    that [have been released](Reception::take_released).
#[derive(Debug, Serialize, Deserialize)]
pub struct Client {
    pub presentation: Presentation,
    pub reception: Reception,
    pub(super) keep_alive: KeepAlive,
    queue: RequestQueue,
    writer: RequestWriter,
}

/// Setting up and ending.
impl Client {
    pub fn new(presentation: Presentation, session_id: &str) -> Self {
        let session_id = Some(session_id.into());
        Self {
            presentation,
            reception: Reception::default(),
            keep_alive: KeepAlive::for_viewer(),
            queue: RequestQueue::default(),
            writer: RequestWriter { session_id, ..RequestWriter::default() },
        }
    }

    /// Learns about the origin from its reply to a SETUP.
    pub fn note_setup(&mut self, reply: &Message) {
        self.keep_alive.read_timeout(reply);
        let server = reply.header("Server").unwrap_or_default();
        self.queue.recognise(server);
        // It takes "now" for zero, and may rewind a source that others share.
        self.writer.mistakes_now |= server.starts_with("ZLMediaKit");
    }

    /// Adds a track after the others. If it had been set up before, returns the place that it left.
    pub fn add_track(&mut self, request: &Message, setup: &Setup) -> Result<Option<usize>, Bypass> {
        let tracks = &mut self.reception.tracks;
        let track = self.presentation.new_track(tracks, request, setup)?;
        let replaced = tracks.iter().position(|other| other.spec == track.spec);
        if let Some(index) = replaced {
            tracks.remove(index);
        }
        tracks.push(track);
        Ok(replaced)
    }

    /// Takes note of a SETUP that the origin has accepted after the first PLAY. A new session is given
    /// that track too.
    pub fn note_late_setup(&mut self, request: &Message, setup: Option<Setup>) {
        if let Some(tuner) = &mut self.presentation.selection.tuner
            && tuner.note_agreement(request)
            && let ([track], Some(setup)) = (&mut self.reception.tracks[..], setup)
            && track.renew(&setup)
        {
            return;
        }
        self.presentation.stop_caching(NotCached::TrackAdded);
        let is_named =
            |track: &&mut Track| url::same(track.url(), request.url().unwrap_or_default());
        let mut named = self.reception.tracks.iter_mut().find(is_named);
        if let Some(track) = &mut named {
            track.end_conversion();
        }
        if let (Some(track), Some(setup)) = (named, setup)
            && track.renew(&setup)
        {
            track.is_torn_down = false;
        } else {
            // Its packets pass unseen, and its SETUP is repeated as a parameter would be.
            self.note_parameters(request);
        }
    }

    /// The requests that the owner has set the session up and played it with.
    pub fn precedent(&self) -> Precedent<'_> {
        Precedent { tracks: &self.reception.tracks, last_play: self.last_play() }
    }

    /// Takes note of a request that [changes the session](Precedent::change_by), once the origin has agreed.
    pub fn note_parameters(&mut self, request: &Message) {
        if !self.writer.parameters.note(request) {
            self.presentation.stop_caching(NotCached::TooManyParameters);
        }
    }

    /// Reports what is left to report, and makes no more requests. The handle is not used again.
    pub fn detach(&mut self, engine: &mut Engine) {
        self.queue.steps.clear();
        self.reception.detach(engine);
    }

    /// Sends TEARDOWN at once, if there is a session to tear down.
    pub fn tear_down<L: OriginLink + ?Sized>(
        &mut self,
        cx: &mut Context<'_, L>,
        requests: &mut PendingRequests,
    ) {
        if let Some(request) = self.writer.simple("TEARDOWN") {
            self.send(cx, requests, request, Step::Teardown);
        }
    }

    /// The origin's id for the session. There is none while the session is torn down or lost.
    pub fn session_id(&self) -> Option<&str> {
        self.writer.session_id.as_deref()
    }

    /// How long the origin keeps a session that it hears nothing of.
    pub fn timeout(&self) -> Micros {
        self.keep_alive.timeout
    }

    /// Whether we can make requests in the owner's name. With Digest, that takes its password.
    pub fn can_sign(&self) -> bool {
        self.writer.can_sign()
    }

    /// Whether we could, were this the owner's last PLAY.
    pub fn can_sign_like(&self, play: &Message) -> bool {
        self.writer.can_sign_like(play)
    }

    /// Takes the account that the owner has proved in this connection, at the latest by `play`. A
    /// session keeps its first.
    pub fn note_account(&mut self, requests: &mut PendingRequests, play: &Message) {
        if self.writer.account.is_none() {
            requests.signer.examine(play);
            self.writer.account = requests.signer.proven().cloned();
        }
    }

    /// Whether we can ask the origin to play. Without the password, that takes a signature of the
    /// owner's that is still good.
    pub fn can_ask(&self, requests: &PendingRequests) -> bool {
        self.can_sign() || self.last_play().is_some_and(|play| requests.signer.is_current(play))
    }

    /// The owner's request with the origin's present session id, if there is one.
    pub fn in_session(&self, request: Message) -> Option<Message> {
        self.writer.in_session(request)
    }

    /// The track that a request is about, if that is only one of several.
    pub fn single_track(&self, request: &Message) -> Option<usize> {
        self.presentation.single_track(&self.reception.tracks, request)
    }

    /// Whether the origin sends over TCP what the owner gets over UDP.
    pub fn is_converted(&self) -> bool {
        self.reception.tracks.iter().any(Track::is_converted)
    }

    /// Ends such a session. The next one is set up as the owner has asked.
    pub fn end_conversion(&mut self) {
        for track in &mut self.reception.tracks {
            track.end_conversion();
        }
        self.queue.steps.push_front(Step::Teardown);
    }

    pub fn is_tuner(&self) -> bool {
        self.presentation.selection.tuner.is_some()
    }

    /// What the reply to a PLAY says of the packets that will follow.
    pub fn read_play_response(&self, reply: &Message) -> PlayResponse {
        read_play_response(&self.reception.tracks, self.presentation.selection.time_base, reply)
    }

    /// The origin's session is gone.
    pub fn lose(&mut self, engine: &mut Engine, now: Instant) {
        self.reception.flush(engine);
        self.writer.session_id = None;
        self.queue.activity = Activity::Idle;
        self.reception.report(engine, now, Event::Lost);
    }
}

/// The owner's own PLAY and PAUSE.
impl Client {
    /// The owner's last PLAY that was agreed to, on which ours are modelled.
    pub fn last_play(&self) -> Option<&Message> {
        self.writer.last_play.as_ref().map(|model| &model.play)
    }

    /// Takes a PLAY, which must later be [accepted](Self::accept_play) or
    /// [cancelled](Self::cancel_play).
    pub fn propose_play(&mut self, play: Message) {
        self.writer.propose_play(play);
    }

    pub fn is_playing(&self) -> bool {
        self.queue.is_playing()
    }

    /// Whether PAUSE is known not to stop this origin.
    pub fn is_stopped_by_teardown(&self) -> bool {
        self.queue.stop_step() == Step::Teardown
    }

    /// Queues the proposed PLAY behind a PAUSE or a new session, if it needs either.
    pub fn queue_play(&mut self) {
        self.queue_start(Step::ViewersPlay);
    }

    /// As [`Self::queue_play`], in place of the steps that were queued for a session that is gone.
    pub fn queue_play_afresh(&mut self) {
        self.queue.steps.clear();
        self.queue_play();
    }

    /// Makes the proposed PLAY the next request, for another try.
    pub fn repeat_play(&mut self) {
        self.queue.steps.push_front(Step::ViewersPlay);
    }

    /// The origin has agreed to the proposed PLAY as we had changed it, which is of no use to the
    /// owner. It is put again once the origin has been paused.
    pub fn discard_play(&mut self, response: &PlayResponse) {
        self.begin(response);
        self.reception.take_released();
        self.queue_start(Step::ViewersPlay);
    }

    /// Sends the proposed PLAY, with `range` in place of its own if there is one. With `stop`, a PAUSE follows at
    /// once if the origin takes that. Returns false if there is no session to send it in.
    pub fn send_play<L: OriginLink + ?Sized>(
        &mut self,
        cx: &mut Context<'_, L>,
        requests: &mut PendingRequests,
        range: Option<Range>,
        stop: bool,
    ) -> bool {
        let Some(model) = &mut self.writer.pending_play else { return false };
        if std::mem::replace(&mut model.was_sent, true) {
            requests.signer.expect_repeat();
        }
        let request = model.play.clone();
        let Some(mut edited) = self.in_session(request.clone()) else { return false };
        let selection = &self.presentation.selection;
        if let Some(range) = range {
            edited.set("Range", selection.time_base.write(range));
        }
        if let Some(tuner) = &selection.tuner {
            edited = tuner.restore_pids(edited);
        }
        requests.relay(cx, request, edited, Purpose::Play);
        // An archive's first picture has to be seen.
        if stop
            && !selection.time_base.is_dated()
            && self.queue.can_pause_at_once()
            && let Some(pause) = self.writer.simple("PAUSE")
        {
            self.send(cx, requests, pause, Step::PauseAtOnce);
        }
        self.expect_play();
        true
    }

    /// The proposed PLAY stands. There is no `response` if it was not put to the origin.
    pub fn accept_play(&mut self, response: Option<&PlayResponse>) {
        let model = self.writer.pending_play.take();
        if model.as_ref().is_some_and(|model| !self.presentation.selection.note_play(&model.play)) {
            self.presentation.stop_caching(NotCached::Undescribed);
        }
        // Our own requests are for all of the tracks.
        if model.as_ref().is_none_or(|model| self.single_track(&model.play).is_none()) {
            self.writer.last_play = model;
        }
        match response {
            Some(response) => self.begin(response),
            None => self.reception.drop_early(),
        }
    }

    pub fn cancel_play(&mut self) {
        self.writer.pending_play = None;
        self.reception.cancel_play();
    }

    /// Makes stopping the origin the next step.
    pub fn stop_first(&mut self) {
        self.queue.steps.push_front(self.queue.stop_step());
    }

    /// The owner has paused the session, which calls off any PLAY of ours that was waiting its turn.
    pub fn note_pause(&mut self, engine: &mut Engine) {
        self.queue.steps.retain(|step| !matches!(step, Step::PlayFrom(_)));
        self.reception.flush(engine);
        if self.queue.is_playing() {
            self.queue.activity = Activity::Idle;
        }
    }
}

/// The client's own requests.
impl Client {
    pub fn obey(&mut self, command: Command) {
        match command {
            Command::Start { from, until } => {
                // An end that the origin has set by itself is left to the origin again.
                self.writer.until = until.and(self.presentation.selection.range_end());
                self.queue_start(Step::PlayFrom(from));
            }
            Command::Stop | Command::Close => self.queue.steps.push_back(self.queue.stop_step()),
        }
    }

    /// Whether a request is waiting its turn.
    pub fn is_busy(&self) -> bool {
        !self.queue.steps.is_empty()
    }

    /// When an origin that we steer must next hear from us. A viewer whose media flows may see no
    /// need to speak, but an idle origin's patience runs out.
    pub fn keep_alive_due(&self, requests: &PendingRequests) -> Option<Instant> {
        let is_free = !self.is_busy() && requests.is_idle();
        if self.session_id().is_none() || !self.can_sign() || !is_free {
            return None;
        }
        Some(requests.last_sent()? + self.keep_alive.interval())
    }

    /// Queues a request if one [is due](Self::keep_alive_due).
    pub fn keep_alive(&mut self, now: Instant, requests: &PendingRequests) {
        if self.keep_alive_due(requests).is_some_and(|due| now >= due) {
            self.queue.steps.push_back(Step::KeepAlive);
        }
    }

    /// Queues a keep-alive now, to see whether the origin still accepts it.
    pub fn check_session(&mut self) {
        self.queue.steps.push_back(Step::KeepAlive);
    }

    /// Sends the next request, once all before it have been answered.
    pub fn poll<L: OriginLink + ?Sized>(
        &mut self,
        cx: &mut Context<'_, L>,
        requests: &mut PendingRequests,
    ) -> Option<Outcome> {
        self.keep_alive.last_request = requests.last_sent();
        while requests.is_idle() {
            let step = self.queue.steps.pop_front()?;
            if step == Step::ViewersPlay {
                return Some(Outcome::ViewersTurn);
            }
            let request = match step {
                Step::KeepAlive => self.writer.simple(&self.keep_alive.method),
                _ => self.writer.write(step, &self.presentation, &self.reception.tracks),
            };
            let Some(request) = request else {
                match self.handle_failure(cx.engine, cx.now, step, None) {
                    Some(outcome) => return Some(outcome),
                    None => continue,
                }
            };
            self.send(cx, requests, request, step);
            if let Step::PlayFrom(_) = step {
                self.expect_play();
            }
            if let Step::PlayFrom(_) | Step::KeepAlive = step {
                self.punch(cx.link);
            }
        }
        None
    }

    /// Opens the way for every track's media.
    pub fn punch<L: OriginLink + ?Sized>(&self, link: &mut L) {
        for track in &self.reception.tracks {
            track.punch(link, self.presentation.flow.to);
        }
    }

    /// Takes the reply to a step. A session that the origin no longer knows is given up only if
    /// the owner `can_lose` it. A viewer whom the origin feeds must hear of that from the origin.
    pub fn handle_reply(
        &mut self,
        engine: &mut Engine,
        now: Instant,
        pending: &Pending,
        reply: &Message,
        can_lose: bool,
    ) -> Option<Outcome> {
        let Purpose::Step(step) = pending.purpose else { return None };
        if pending.is_overdue && step != Step::KeepAlive {
            return None;
        }
        if !reply.is_success() {
            let is_disowned = step == Step::Teardown && is_forbidden(reply);
            if can_lose && (is_session_unknown(reply) || is_disowned) {
                self.lose(engine, now);
            }
            return self.handle_failure(engine, now, step, Some(reply));
        }
        match step {
            Step::Pause | Step::PauseAtOnce | Step::PauseToSeek => {
                self.reception.flush(engine);
                self.queue.activity = Activity::Paused(now);
                self.reception.report(engine, now, Event::Stopped);
            }
            Step::Teardown => self.lose(engine, now),
            Step::Greet => self.writer.session_id = reply.session().map(Into::into),
            Step::Describe => {
                self.writer.new_description = self.presentation.confirm(&pending.request, reply);
                if self.writer.new_description.is_none() {
                    return self.handle_failure(engine, now, step, None);
                }
            }
            Step::Setup(track) => {
                let setup = Setup::read(self.presentation.flow, &pending.request, reply);
                let is_usable = setup.is_ok_and(|setup| self.reception.tracks[track].renew(&setup));
                if let Some(id) = reply.session() {
                    self.writer.session_id = Some(id.into());
                }
                if !is_usable || self.session_id().is_none() {
                    return self.handle_failure(engine, now, step, None);
                }
            }
            Step::PlayFrom(_) => {
                let response = &self.read_play_response(reply);
                let round_trip = Micros::between(pending.sent, now);
                self.reception.report(engine, now, Event::Started { response, round_trip });
                self.begin(response);
            }
            Step::SetParameter(_) | Step::ViewersPlay | Step::KeepAlive => {}
        }
        None
    }

    /// A step has not worked. `refusal` is the origin's reply, if it refused.
    pub fn handle_failure(
        &mut self,
        engine: &mut Engine,
        now: Instant,
        step: Step,
        refusal: Option<&Message>,
    ) -> Option<Outcome> {
        let Flow { from: owner, to: origin } = self.presentation.flow;
        let method = step.method();
        match refusal.and_then(Message::status) {
            Some(status) => log::debug!("{origin} answers our {method} for {owner} with {status}"),
            None => log::debug!("our {method} to {origin} for {owner} has failed"),
        }
        match step {
            Step::Pause | Step::PauseAtOnce | Step::Teardown if self.session_id().is_none() => {}
            // The PLAY before it was refused too.
            Step::PauseAtOnce if !self.queue.is_playing() => {}
            Step::Pause | Step::PauseAtOnce if !self.is_tuner() => self.queue.give_up_on_pause(),
            Step::Pause | Step::PauseAtOnce | Step::Teardown => {
                self.reception.report(engine, now, Event::StopRefused)
            }
            Step::PauseToSeek | Step::KeepAlive => {}
            Step::SetParameter(_) if self.queue.is_playing() => {}
            // The origin takes this parameter only while it plays.
            Step::SetParameter(_)
                if refusal.and_then(Message::status) == Some(NOT_IN_THIS_STATE)
                    && self.is_play_queued() =>
            {
                self.queue.steps.push_back(step);
            }
            Step::PlayFrom(None)
                if !self.writer.mistakes_now && refusal.is_some_and(blames_position) =>
            {
                self.writer.mistakes_now = true;
                self.queue.steps.push_front(step);
            }
            Step::Greet
            | Step::Describe
            | Step::Setup(_)
            | Step::SetParameter(_)
            | Step::PlayFrom(_)
            | Step::ViewersPlay => {
                self.queue.steps.clear();
                match step {
                    Step::Describe | Step::Setup(_) => self.writer.session_id = None,
                    Step::SetParameter(_) => self.queue.steps.push_back(Step::Teardown),
                    _ => {}
                }
                // If the viewer asked for this start, it is the viewer who is refused.
                if self.writer.pending_play.is_none() {
                    let is_play = matches!(step, Step::PlayFrom(_));
                    let blames_position = is_play && refusal.is_some_and(blames_position);
                    self.reception.report(engine, now, Event::Refused { blames_position });
                    self.reception.cancel_play();
                }
                return Some(Outcome::StartFailed { step, refusal: refusal.cloned() });
            }
        }
        None
    }

    fn send<L: OriginLink + ?Sized>(
        &mut self,
        cx: &mut Context<'_, L>,
        requests: &mut PendingRequests,
        mut request: Message,
        step: Step,
    ) {
        if let Some(tuner) = &mut self.presentation.selection.tuner {
            request = tuner.translate(step, request);
        }
        requests.signer.speak_as(self.writer.account.as_ref());
        requests.send(cx, request, Purpose::Step(step));
    }

    fn is_play_queued(&self) -> bool {
        self.queue.steps.iter().any(|step| step.method() == "PLAY")
    }

    /// Queues `play` behind a new session or a PAUSE, if it needs either.
    fn queue_start(&mut self, play: Step) {
        if self.session_id().is_none() {
            let flow = self.presentation.flow;
            log::debug!("setting up a new session at {} for {}", flow.to, flow.from);
            let description = self.presentation.description_to_renew();
            self.queue.push_new_session(description, &self.reception.tracks);
            let parameters = 0..self.writer.parameters.requests().len();
            self.queue.steps.extend(parameters.map(Step::SetParameter));
            self.writer.new_description = description.cloned();
        } else if self.queue.is_playing() && self.can_sign() {
            self.queue.steps.push_back(Step::PauseToSeek);
        }
        self.queue.steps.push_back(play);
    }

    /// A PLAY has been sent. Its media may come before its reply, and says nothing against a PAUSE.
    fn expect_play(&mut self) {
        self.reception.expect_play(self.queue.is_playing());
        if let Activity::Paused(_) = self.queue.activity {
            self.queue.activity = Activity::Idle;
        }
    }

    fn begin(&mut self, response: &PlayResponse) {
        self.queue.activity = Activity::Playing;
        self.reception.begin(response);
    }
}

/// What the origin sends of its own accord.
impl Client {
    /// Counts a packet that has just arrived. Returns false if it is held back for the reply to a
    /// PLAY, and true if it can be [received](Self::receive) now.
    pub fn admit(
        &mut self,
        engine: &mut Engine,
        now: Instant,
        inbound: Inbound,
        bytes: &[u8],
    ) -> bool {
        if inbound.lane == Lane::Rtp {
            self.reception.bytes += bytes.len() as u64;
            engine.metrics.origin_bytes.inc_by(bytes.len() as u64);
            // A tuner that is asked for nothing sends empty packets.
            if !self.is_tuner() {
                self.queue.handle_media(now);
            }
        }
        !self.reception.hold(inbound, bytes)
    }

    /// Reports a packet to the engine, and says what it is.
    pub fn receive<'a>(
        &mut self,
        engine: &mut Engine,
        now: Instant,
        inbound: Inbound,
        bytes: &'a [u8],
    ) -> Received<'a> {
        let received = self.reception.classify(inbound, bytes);
        if let Received::Rtp(packet, _) = &received
            && self.presentation.stops_caching_at(&engine.metrics, now, &packet.media)
        {
            self.reception.report(engine, now, Event::Untrusted);
        }
        let selection = &self.presentation.selection;
        self.reception.report_packet(engine, now, selection, inbound.track, &received, bytes);
        // This is repeated after each straggler, which may complete a track that seemed truncated.
        self.reception.report_goodbye(engine, now, inbound.track, self.keep_alive.has_lapsed(now));
        received
    }

    /// Whether a request of the origin's is about this session, or about none in particular.
    pub fn is_concerned_by(&self, request: &Message) -> bool {
        request.session().is_none_or(|id| Some(id) == self.session_id())
    }
}
