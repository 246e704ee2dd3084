//! One PLAY: what it asks of the engine, and what its reply tells the viewer.

use serde::{Deserialize, Serialize};

use super::bridge::Bridge;
use crate::engine::{Engine, PlayPlan, PlayRequest, PlayResponse, Start, ViewerHandle};
use crate::frontend::rtp::{Continuity, Stamper};
use crate::frontend::rtsp::{Context, play};
use crate::metrics::Bypass;
use crate::upstream::rtsp::{Description, alters_media, changes_speed, read_rtp_info};
use crate::wire::Micros;
use crate::wire::rtsp::{Message, TimeBase, digest};

/// A PLAY that has been planned, and has yet to be answered.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Attempt {
    pub message: Message,
    pub request: PlayRequest,
    pub plan: PlayPlan,
    /// Where the origin must start, if it is to take over from the cache and has not been told.
    pub resume_at: Option<Micros>,
    /// Why the play cannot be cached, which is counted if it starts.
    pub objection: Option<Bypass>,
    /// It is for another day of an archive, or for another channel. The origin feeds the viewer, who
    /// joins that title once the origin has agreed.
    pub changes_title: bool,
    /// The origin's session has been lost once while the way for this request was being prepared.
    pub is_retried: bool,
}

/// What a session's PLAY requests may have left in force at the origin, and the engine has yet to be
/// told of.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Residue {
    #[default]
    None,
    /// Another speed, which a PLAY that names the normal one undoes.
    Speed,
    /// Something that no request is known to undo.
    Unknown,
}

impl Residue {
    /// What is left once the origin has agreed to `attempt` with `reply`.
    pub fn after(self, attempt: &Attempt, reply: &Message) -> Self {
        // The engine has been told of it with a plain request.
        let earlier = if attempt.request.plain { Self::None } else { self };
        let is_unknown =
            matches!(attempt.objection, Some(Bypass::UnknownHeader | Bypass::UnknownRange))
                || alters_media(&attempt.message.clone().without("Scale").without("Speed"))
                    .is_some();
        match changes_speed(reply).or(changes_speed(&attempt.message)) {
            _ if is_unknown || earlier == Self::Unknown => Self::Unknown,
            Some(true) => Self::Speed,
            Some(false) => Self::None,
            None => earlier,
        }
    }

    /// Whether it may still be in force for this PLAY.
    pub fn outlasts(self, play: &Message) -> bool {
        match self {
            Self::None => false,
            Self::Speed => changes_speed(play).is_none(),
            Self::Unknown => true,
        }
    }
}

impl Attempt {
    /// Readies the viewer's senders for the dates of the play that has just started.
    pub fn prepare_dates(&self, bridge: &mut Bridge, is_cached: bool) {
        let is_replay = bridge.origin.presentation.is_replay(bridge.tracks(), &self.message);
        let jumps = is_cached && self.request.start != Start::Here;
        let stamper = self.message.cseq().filter(|_| is_replay).map(|it| Stamper::new(it, jumps));
        bridge.downstream.senders.is_dated = bridge.time_base().is_dated();
        for sender in &mut bridge.downstream.senders.tracks {
            sender.stamper = stamper;
        }
    }

    /// Readies the viewer's senders for the play that has just started, and makes `reply` tell of what
    /// they will send. `was_cached` says whether the cache fed the viewer until now.
    pub fn announce(
        &self,
        cx: &mut Context<'_>,
        viewer: &ViewerHandle,
        bridge: &mut Bridge,
        was_cached: bool,
        response: &PlayResponse,
        reply: &mut Message,
    ) {
        let dateline = viewer.dateline(cx.engine, cx.now);
        let engine = &*cx.engine;
        let cue = viewer.cue(engine);
        let is_live = viewer.is_live(engine);
        let resumes = self.request.start == Start::Here
            && self.resume_at.is_none()
            && bridge.origin.last_play().is_some()
            && (!is_live || was_cached && cue.is_some());
        let continuity = if !resumes {
            Continuity::Seek
        } else if was_cached == cue.is_some() {
            Continuity::Resume
        } else {
            Continuity::ResumeFromOtherSource
        };
        let senders = &mut bridge.downstream.senders;
        senders.ends_silently = viewer.end_signals(engine).is_some_and(|end| !end.goodbye);
        let starts = match &cue {
            Some(cue) => senders.begin_at(cue, continuity),
            None => senders.begin(&response.tracks, continuity),
        };
        let tracks = &bridge.origin.reception.tracks;
        let mut entries = Vec::new();
        for (index, info) in read_rtp_info(tracks, reply).into_iter().enumerate() {
            let track = &tracks[index];
            if resumes {
                senders.tracks[index].resume_at(track.resumes_at());
            }
            if !track.is_bare && !track.is_torn_down {
                entries.push(play::TrackEntry {
                    url: track.url(),
                    stated: info,
                    start: starts[index],
                });
            }
        }
        if reply.header("RTP-Info").is_some() {
            play::write_rtp_info(reply, entries);
        }
        let selection = &bridge.origin.presentation.selection;
        if let (Some(cue), Some(dateline), TimeBase::Npt) = (&cue, dateline, selection.time_base) {
            let ahead = tracks[0].spec.clock.between(dateline.ticks[0], cue.ticks[0]);
            play::correct_date(reply, dateline.date.plus(ahead));
        }
        if let (Some(cue), false) = (cue, is_live) {
            // An origin that was asked for the viewer's own range has said where that ends.
            let has_said = response.until.is_some()
                && matches!(self.plan, PlayPlan::FromCache { from: None, .. });
            let is_open = selection.range_of(reply).is_none_or(|range| range.end.is_none());
            let end = self.request.until.or(selection.asked_end(&self.message).filter(|_| is_open));
            let end = end.filter(|_| !has_said);
            play::correct_range(reply, selection.time_base, cue.position, end);
        }
    }
}

/// Reads a PLAY for the engine, and says why it cannot be cached if it cannot.
pub(super) fn read_request(
    engine: &Engine,
    viewer: &ViewerHandle,
    bridge: &Bridge,
    message: &Message,
) -> (PlayRequest, Option<Bypass>) {
    let presentation = &bridge.origin.presentation;
    let selection = &presentation.selection;
    let parsed = play::parse_request(message, selection.time_base, presentation.title_range());
    let can_sign = bridge.origin.can_sign_like(message);
    let objection = if let Some(reason) = alters_media(message) {
        Some(reason)
    } else if let Err(reason) = presentation.check_play(bridge.tracks(), message) {
        Some(reason)
    } else if parsed.is_err() {
        Some(Bypass::UnknownRange)
    } else if bridge.origin.last_play().is_some()
        && bridge.origin.precedent().has_new_header(message)
        || presentation.is_replay(bridge.tracks(), message)
            && !presentation.can_keep_dates(bridge.tracks())
    {
        Some(Bypass::UnknownHeader)
    } else if !can_sign && needs_password(engine, viewer, bridge, message) {
        Some(Bypass::DigestAuth)
    } else {
        None
    };
    let mut request = parsed.unwrap_or(PlayRequest::plain(Start::Here));
    if selection.time_base.is_dated() {
        request.until = selection.asked_end(message);
    }
    request.plain = objection.is_none();
    request.may_be_altered = bridge.origin.precedent().drops_header(message);
    request.can_sign = can_sign;
    request.can_be_handed_back = true;
    request.hears_end = true;
    let is_seek = matches!(request.start, Start::At(position) if position > Micros::ZERO);
    request.lacks_parameter_sets =
        presentation.description().is_ok_and(Description::lacks_parameter_sets)
            || is_seek && drops_first_packet(message);
    (request, objection)
}

/// Whether the cache could serve a Digest viewer only if we knew its password. Without that, the
/// origin is left to play to the title's end, and all that we can do is repeat the viewer's PLAY. Its
/// signature covers the method and the URL, and not the `Range`.
fn needs_password(engine: &Engine, viewer: &ViewerHandle, bridge: &Bridge, play: &Message) -> bool {
    let description = bridge.origin.presentation.description();
    // After its end, such an origin could not take the viewer back.
    let is_spent_at_end = description.is_ok_and(Description::needs_pause_after_end)
        || viewer.end_signals(engine).is_some_and(|end| end.hang_up);
    // An archive has no end to be left to play to.
    let is_archive = bridge.origin.presentation.selection.time_base.is_dated();
    digest::is_counted(play) || is_archive || is_spent_at_end && !viewer.is_fed_from_cache(engine)
}

/// Android's media3 discards the first packet after a seek (`RtpExtractor.read`). That does no harm
/// only if it is a parameter set, as it is from most origins.
fn drops_first_packet(request: &Message) -> bool {
    let agent = request.header("User-Agent").unwrap_or_default();
    agent.contains("AndroidXMedia3") || agent.contains("ExoPlayerLib")
}
