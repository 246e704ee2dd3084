//! The viewer's PLAY and PAUSE.

use std::time::Instant;

use super::{Phase, Purpose, Session, Step};
use crate::cache::Freshness;
use crate::engine::{Cue, PlayPlan, PlayRequest, PlayResponse, SIBLING_POLL, Start, TrackStart};
use crate::frontend::bare::Outflow;
use crate::frontend::rtsp::Context;
use crate::frontend::rtsp::description::{alters_media, forbids_caching};
use crate::frontend::rtsp::exchange::{Exchange, Pending, answer_locally};
use crate::frontend::rtsp::offline;
use crate::frontend::rtsp::path::Path;
use crate::metrics::Bypass;
use crate::upstream::bare::Intake;
use crate::wire::Micros;
use crate::wire::rtsp::{Message, Range, RtpInfo, url};

/// A range that ends this close to the duration is as good as open.
const NEAR_END: Micros = Micros::millis(50);

/// How far the viewer's clock moves on: at a seek, enough for an origin that starts before its
/// own mark, and where another source resumes the play, about a frame.
const STEP_AT_SEEK: Micros = Micros::secs(2);
const STEP_AT_RESUME: Micros = Micros::millis(40);

/// The longest that a viewer waits for others to stop depending on its origin.
const MAX_WAIT: Micros = Micros::secs(5);

/// A viewer's PLAY that has yet to be answered.
#[derive(Debug)]
pub(super) struct Attempt {
    pub request: Message,
    wish: PlayRequest,
    opening: PlayPlan,
    objection: Option<Bypass>,
}

/// A viewer's PLAY that has yet to be put to the origin.
#[derive(Debug)]
pub(super) struct Waiting {
    request: Message,
    /// It goes on once other viewers need the origin no more, and by this time in any case.
    latest: Instant,
    /// When to see again whether a sibling has sent enough, if that is what it waits for.
    check: Option<Instant>,
}

impl Waiting {
    pub fn deadline(&self) -> Instant {
        self.check.unwrap_or(self.latest)
    }
}

impl Session {
    pub(super) fn play(
        &mut self,
        cx: &mut Context<'_>,
        exchange: &mut Exchange<Purpose>,
        request: Message,
    ) {
        self.play_by(cx, exchange, request, cx.now + MAX_WAIT);
    }

    pub(super) fn retry_waiting_play(
        &mut self,
        cx: &mut Context<'_>,
        exchange: &mut Exchange<Purpose>,
    ) {
        let needed =
            self.viewing().is_some_and(|viewing| viewing.upstream().is_needed(cx.engine, cx.now));
        let free = self.agenda.steps.is_empty() && exchange.is_idle();
        let is_due = |it: &mut Waiting| cx.now >= it.deadline() || it.check.is_none() && !needed;
        if let Some(Waiting { request, latest, .. }) = self.waiting.take_if(|it| free && is_due(it))
        {
            self.play_by(cx, exchange, request, latest);
        }
    }

    pub fn is_about_to_play_from_cache(&self) -> bool {
        self.playing.as_ref().is_some_and(|attempt| attempt.opening != PlayPlan::FromOrigin)
    }

    fn play_by(
        &mut self,
        cx: &mut Context<'_>,
        exchange: &mut Exchange<Purpose>,
        request: Message,
        latest: Instant,
    ) {
        let (mut wish, objection) = self.wish(&request);
        wish.offline = exchange.offline;
        let (has_played, needed) = (self.last_play.is_some(), self.detach(cx));
        let Some(viewing) = self.viewing() else { return };
        if cx.now < latest && viewing.awaits_sibling(cx.engine, cx.now, wish) {
            self.waiting = Some(Waiting { request, latest, check: Some(cx.now + SIBLING_POLL) });
            return;
        }
        let mut opening = viewing.plan_play(cx.engine, cx.now, wish);
        if needed && opening != PlayPlan::Local && cx.now < latest {
            viewing.cancel_request(cx.engine);
            viewing.upstream().reclaim(cx.engine);
            self.waiting = Some(Waiting { request, latest, check: None });
            return;
        }
        let was_cached = viewing.is_cached(cx.engine);
        if opening != PlayPlan::FromOrigin && self.start_restamping(cx).is_err() {
            opening = self.viewing().map_or(opening, |viewing| viewing.decline_cache(cx.engine));
        }
        self.playing = Some(Attempt { request: request.clone(), wish, opening, objection });

        match (&self.origin_id, opening) {
            (_, PlayPlan::Local) => self.play_alone(cx, &request),
            (Some(_), _) if was_cached && self.agenda.playing => {
                self.agenda.steps.extend([Step::PauseToSeek, Step::ViewersPlay])
            }
            (Some(_), _) => self.send_play(cx, exchange),
            // The origin has already let this viewer watch what it is about to resume.
            (None, PlayPlan::FromCache { stop: true, .. })
                if has_played && wish.start == Start::Here =>
            {
                self.play_without_origin(cx, &request)
            }
            (None, _) => self.after_setting_up(Step::ViewersPlay),
        }
    }

    fn play_alone(&mut self, cx: &mut Context<'_>, request: &Message) {
        let mut reply = Message::reply(200, "OK");
        self.begin(cx, &PlayResponse::default(), Micros::ZERO, &mut reply);
        answer_locally(cx, request, reply);
    }

    pub(super) fn send_play(&mut self, cx: &mut Context<'_>, exchange: &mut Exchange<Purpose>) {
        let Some(Attempt { request, opening, .. }) = &self.playing else { return };
        let Some(mut edited) = self.addressed(request.clone()) else {
            return self.play_without_origin(cx, &request.clone());
        };
        if let PlayPlan::FromCache { from: Some(from), .. } = opening {
            edited.set("Range", Range::open(*from));
        }
        exchange.relay(cx, request.clone(), edited, Purpose::Play);
        // A session that is already playing would be left paused if the PLAY were refused.
        if matches!(opening, PlayPlan::FromCache { stop: true, .. })
            && self.agenda.halts_at_once()
            && !self.agenda.playing
            && let Some(pause) = self.own_request("PAUSE")
        {
            exchange.send(cx, pause, Purpose::Ours(Step::PauseAtOnce));
        }
        self.expect_media(cx);
    }

    pub(super) fn play_answered(
        &mut self,
        cx: &mut Context<'_>,
        exchange: &mut Exchange<Purpose>,
        pending: Pending<Purpose>,
        mut reply: Message,
    ) {
        let (Some(attempt), Phase::Viewing(viewing)) = (&mut self.playing, &mut self.phase) else {
            return exchange.answer(cx, &pending.request, reply);
        };
        if !reply.is_success() {
            if blames_position(&reply) && viewing.fall_back(cx.engine, cx.now) {
                attempt.opening = PlayPlan::FromOrigin;
                return self.agenda.steps.push_front(Step::ViewersPlay);
            }
            viewing.cancel_request(cx.engine);
            self.playing = None;
            exchange.answer(cx, &pending.request, reply);
            return self.release_early(cx, None);
        }

        if forbids_caching(&reply)
            && !self.policy.ignore_no_cache
            && attempt.opening == PlayPlan::FromOrigin
        {
            attempt.objection = attempt.objection.or(Some(Bypass::NoCache));
            viewing.plan_play(cx.engine, cx.now, PlayRequest { plain: false, ..attempt.wish });
        }
        if matches!(attempt.opening, PlayPlan::FromCache { stop: true, .. })
            && !exchange.awaited().any(Purpose::is_ours)
        {
            self.agenda.steps.push_front(self.agenda.halt());
        }
        let landing = self.landing(&reply);
        self.begin(cx, &landing, Micros::between(pending.sent, cx.now), &mut reply);
        exchange.answer(cx, &pending.request, reply);
        self.release_early(cx, Some(&landing));
    }

    /// Answers a PLAY that cannot be put to the origin.
    pub(super) fn play_without_origin(&mut self, cx: &mut Context<'_>, request: &Message) {
        // It has let this viewer watch the title, and cannot be asked about the rest.
        if self.last_play.is_some() && self.is_about_to_play_from_cache() {
            self.play_alone(cx, request);
            return self.lose_origin(cx);
        }
        self.refuse_play(cx, None);
    }

    /// Passes on the origin's reason for not setting the session up again, if it gave one.
    pub(super) fn refuse_play(&mut self, cx: &mut Context<'_>, reply: Option<&Message>) {
        self.viewing().into_iter().for_each(|viewing| viewing.cancel_request(cx.engine));
        if let Some(Attempt { request, .. }) = self.playing.take() {
            answer_locally(
                cx,
                &request,
                reply.cloned().unwrap_or_else(|| Message::reply(503, "Service Unavailable")),
            );
        }
        self.release_early(cx, None);
    }

    pub(super) fn pause(
        &mut self,
        cx: &mut Context<'_>,
        exchange: &mut Exchange<Purpose>,
        request: Message,
    ) {
        if self.pause_alone(cx) {
            return answer_locally(cx, &request, Message::reply(200, "OK"));
        }
        // An origin that we have stopped would refuse to pause again.
        if self.viewing().is_some_and(|viewing| {
            viewing.is_cached(cx.engine) && !viewing.upstream().state(cx.engine).is_active()
        }) {
            self.paused(cx);
            return answer_locally(cx, &request, Message::reply(200, "OK"));
        }
        self.relay(cx, exchange, request, Purpose::Pause);
    }

    /// What the reply to a PLAY says of the packets that will follow.
    pub(super) fn landing(&self, reply: &Message) -> PlayResponse {
        let range = reply.header("Range").and_then(Range::parse);
        let start = |(info, track): (Option<RtpInfo>, &super::Track)| match track.outlet.bare {
            Some(_) => TrackStart { seq: Some(Intake::FIRST), ..TrackStart::default() },
            None => TrackStart {
                seq: info.as_ref().and_then(|info| info.seq),
                ticks: info.and_then(|info| info.rtptime),
                lossless: matches!(track.inlet.path, Path::Interleaved(_)),
            },
        };
        PlayResponse {
            position: range.and_then(|range| range.start),
            until: range.and_then(|range| range.end).filter(|&end| end > Micros::ZERO),
            tracks: self.rtp_info(reply).into_iter().zip(&self.tracks).map(start).collect(),
        }
    }

    fn wish(&self, request: &Message) -> (PlayRequest, Option<Bypass>) {
        let range = request.header("Range").map(Range::parse);
        let objection = match range {
            _ if alters_media(request) || self.description.is_none() => Some(Bypass::TrickPlay),
            _ if !self.is_whole(request) => Some(Bypass::UnknownTitle),
            Some(None) => Some(Bypass::UnknownRange),
            _ => None,
        };
        let (start, end) = range.flatten().map_or((None, None), |range| (range.start, range.end));
        let duration =
            self.description.as_ref().and_then(|description| description.identity.duration);
        let is_start = |&at: &Micros| self.description.iter().any(|title| title.starts_at(at));
        let wish = PlayRequest {
            start: start
                .map_or(Start::Here, |at| Start::At(if is_start(&at) { Micros::ZERO } else { at })),
            until: end.filter(|&end| duration.is_none_or(|duration| end + NEAR_END < duration)),
            offline: false,
            plain: objection.is_none(),
            can_sign: can_sign(request),
        };
        (wish, objection)
    }

    /// Starts the play, and makes `reply` tell of what the viewer will really get.
    fn begin(
        &mut self,
        cx: &mut Context<'_>,
        landing: &PlayResponse,
        round_trip: Micros,
        reply: &mut Message,
    ) {
        let (Some(attempt), Phase::Viewing(viewing)) = (self.playing.take(), &mut self.phase)
        else {
            return;
        };
        let was_cached = viewing.is_cached(cx.engine);
        viewing.start_play(cx.engine, cx.now, landing, round_trip);
        let (cue, title) = (viewing.cue(cx.engine), viewing.title(cx.engine));
        let (live, end) =
            (title.freshness() == Freshness::Live, attempt.wish.until.or(title.identity.duration));
        let step = match attempt.wish.start {
            Start::Here if self.last_play.is_some() && !live => {
                (was_cached != cue.is_some()).then_some(STEP_AT_RESUME)
            }
            _ => Some(STEP_AT_SEEK),
        };
        attempt
            .objection
            .into_iter()
            .for_each(|reason| self.count_bypass(cx, reason, &attempt.request));
        self.keep_for_offline(cx, &attempt.request);
        self.last_play = Some(attempt.request);
        self.media.cached = cue.is_some();
        if let Some(Cue { position, .. }) = cue.as_ref().filter(|_| step == Some(STEP_AT_SEEK)) {
            let outflow = if *position > Micros::ZERO { Outflow::Align } else { Outflow::Whole };
            self.tracks
                .iter_mut()
                .filter_map(|track| track.outlet.bare.as_mut())
                .for_each(|bare| *bare = outflow);
        }
        self.restart_reports();
        if !self.is_restamping() {
            return;
        }

        let mut list = Vec::new();
        for (index, info) in self.rtp_info(reply).into_iter().enumerate() {
            let start = match &cue {
                Some(cue) => TrackStart { ticks: Some(cue.ticks[index]), ..TrackStart::default() },
                None => landing.tracks.get(index).copied().unwrap_or_default(),
            };
            let track = &mut self.tracks[index];
            let TrackStart { seq, ticks, .. } = track.outlet.begin(start, step);
            if step != Some(STEP_AT_SEEK) {
                track.outlet.carry_on(track.inlet.resumes_at);
            }
            let url =
                info.map_or_else(|| track.setup.url().unwrap_or_default().into(), |info| info.url);
            list.extend(
                track
                    .outlet
                    .bare
                    .is_none()
                    .then(|| RtpInfo { url, seq, rtptime: ticks }.to_string()),
            );
        }
        if !list.is_empty() {
            reply.set("RTP-Info", list.join(","));
        }
        if let Some(Cue { position, .. }) = cue.filter(|_| !live) {
            reply.set("Range", Range { start: Some(position), end });
        }
    }

    /// Stores the description, unless any viewer has ever needed credentials for the title.
    fn keep_for_offline(&self, cx: &mut Context<'_>, play: &Message) {
        let (Phase::Viewing(viewing), Some(description), true) =
            (&self.phase, &self.description, self.policy.serve_offline)
        else {
            return;
        };
        let mut requests =
            self.tracks.iter().map(|track| &track.setup).chain(&description.request).chain([play]);
        if requests.any(|request| request.header("Authorization").is_some()) {
            cx.engine.cache.set_notes(viewing.title_id(cx.engine), offline::PROTECTED);
        } else if viewing.title(cx.engine).notes().is_empty() {
            cx.engine
                .cache
                .set_notes(viewing.title_id(cx.engine), &offline::keepsake(&description.body));
        }
    }

    /// Each track's entry. Origins name a track by its whole URL, by the end of it, or wrongly.
    fn rtp_info(&self, reply: &Message) -> Vec<Option<RtpInfo>> {
        let list: Vec<_> = reply.headers("RTP-Info").flat_map(RtpInfo::parse_list).collect();
        let last_part =
            |url: &str| url.trim_end_matches('/').rsplit('/').next().unwrap_or_default().to_owned();
        let named = |track: &super::Track| {
            let own = track.setup.url().unwrap_or_default();
            let mut alike = list.iter().filter(|info| last_part(&info.url) == last_part(own));
            let only = alike.next().filter(|_| alike.next().is_none());
            list.iter().find(|info| url::same(&info.url, own)).or(only).cloned()
        };
        let found: Vec<_> = self.tracks.iter().map(named).collect();
        match found.iter().all(Option::is_none) && list.len() == found.len() {
            true => list.iter().cloned().map(Some).collect(),
            false => found,
        }
    }
}

/// Whether a refusal may be of the range that we asked for, rather than of the viewer.
pub(super) fn blames_position(reply: &Message) -> bool {
    !matches!(reply.status(), Some(300..=399 | 401..=404 | 407 | 453 | 454 | 503))
}

/// Whether the request's credentials, if any, would do for other requests too.
pub(super) fn can_sign(request: &Message) -> bool {
    let scheme =
        request.header("Authorization").and_then(|credentials| credentials.split(' ').next());
    scheme.is_none_or(|scheme| !scheme.eq_ignore_ascii_case("Digest"))
}
