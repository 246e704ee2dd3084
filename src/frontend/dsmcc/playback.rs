//! Where the viewer believes that it is in a title, and its place in the engine.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::sender::NoSink;
use super::trust;
use crate::cache::{Identity, TitleKey};
use crate::config::Prefetch;
use crate::engine::{
    Engine, PlayPlan, PlayRequest, PlayResponse, Source, Start, TitleKind, TrackSpec, ViewerHandle,
};
use crate::frontend::log_play;
use crate::upstream::dsmcc::{Ability, Context, Server};
use crate::wire::codec::Codec;
use crate::wire::ip::Flow;
use crate::wire::{ClockRate, Micros};

/// An acknowledgement this near the end of a bounded play is the one that ends it.
const NEAR_BOUND: Micros = Micros::millis(500);
/// A server that is sent less far ahead of the viewer than this may land on the viewer's own key
/// frame. That saves nothing, and the viewer would wait while the new media is checked for loss.
const MIN_HEAD_START: Micros = Micros::millis(1_500);
/// The cache and the server place one key frame no further apart than this.
const SAME_KEY_FRAME: Micros = Micros::millis(250);

/// What the viewer believes the server to be doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Mode {
    Stopped,
    Playing,
    Paused,
}

/// What kind of play the viewer has asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Play {
    /// The title at normal speed, up to a bound or to its end.
    Plain { until: Option<Micros> },
    /// Trick play, or whatever else the server has agreed to that the box does not follow.
    Other,
}

impl Play {
    pub const UNBOUNDED: Self = Self::Plain { until: None };

    pub fn until(self) -> Option<Micros> {
        match self {
            Self::Plain { until } => until,
            Self::Other => None,
        }
    }
}

/// Whether the server lets the viewer play.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Admission {
    /// The server has accepted the select, but no play yet.
    Unasked,
    Granted,
    /// The server has refused the box's play, so it judges and serves the viewer's own.
    Withheld,
    /// The server has reported an error and has accepted nothing since, so it may have ended the
    /// viewer's session.
    InDoubt,
}

/// How the viewer stands to the place where its media from the cache runs out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum End {
    NotReached,
    /// The server has stopped ahead of the viewer, at what may not be the end of the title.
    FaultAhead,
    /// The cache has played the title out, and the viewer has not moved since. The server does or
    /// does not give `notice` of that end.
    Reached {
        notice: bool,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Playback {
    source: Source,
    /// This is `None` only between [`Self::leave`] and [`Self::rejoin`].
    viewer: Option<ViewerHandle>,
    /// A play has started since the select.
    has_played: bool,
    pub mode: Mode,
    /// Where the next play starts.
    pub next: Start,
    /// Where the jump that led to `next` was aimed, if the cache chose the key frame. A server that
    /// was sent to the key frame's own position might land on the one before.
    pub jump_target: Option<Micros>,
    /// The present play, which a resume goes on with.
    pub play: Play,
    /// The play that [`Self::start`] will begin.
    pub planned: Play,
    pub admission: Admission,
    pub end: End,
}

impl Playback {
    /// Joins the title that has this bitstream id at the server to which the commands `flow`.
    pub fn join(cx: &mut Context<'_>, flow: Flow, bitstream: u32) -> Self {
        let server = flow.to;
        let name = format!("dsmcc://{server}/{bitstream}");
        let key = TitleKey::new(server, &name);
        let source = Source {
            server,
            identity: Identity { key, name, fingerprint: 0, duration: None, recorded: true },
            kind: TitleKind::Ordinary,
            tracks: vec![TrackSpec { number: 0, codec: Codec::Bare, clock: ClockRate::MPEG }],
            over_udp: true,
            pauses_in_place: false,
            prefetch: Prefetch::Active,
            lifetime: None,
            manner: Some(trust::manner_of(flow.from.ip())),
        };
        Self {
            viewer: Some(ViewerHandle::join(cx.engine, cx.now, source.clone())),
            source,
            has_played: false,
            mode: Mode::Stopped,
            next: Start::At(Micros::ZERO),
            jump_target: None,
            play: Play::UNBOUNDED,
            planned: Play::UNBOUNDED,
            admission: Admission::Unasked,
            end: End::NotReached,
        }
    }

    pub fn viewer(&self) -> &ViewerHandle {
        self.viewer.as_ref().expect("a viewer that has left is rejoined or dropped at once")
    }

    pub fn title_name(&self) -> &str {
        &self.source.identity.name
    }

    /// Whether a second play at the viewer's address has agreed with the cache. That the cache has
    /// the title from this very session is not enough, since a live feed would not send it again.
    pub fn is_trusted(&self, engine: &Engine) -> bool {
        self.source.manner.is_some_and(|manner| self.viewer().title(engine).trust.covers(manner))
    }

    /// Has every viewer's next play of the title compared with the server.
    pub fn withdraw_trust(&self, engine: &mut Engine) {
        let title = self.viewer().title_id(engine);
        engine.cache.trust_mut(title).withdraw();
    }

    /// Where a play from `target` would really start, if the cache could serve it.
    pub fn cached_start(&self, cx: &mut Context<'_>, target: Micros) -> Option<Micros> {
        if !self.is_trusted(cx.engine) {
            return None;
        }
        self.viewer().cached_start(cx.engine, cx.now, target)
    }

    /// Asks the engine how to serve a play at normal speed from where the viewer is.
    pub fn plan_play(
        &mut self,
        cx: &mut Context<'_>,
        until: Option<Micros>,
        server: &Server,
    ) -> PlayPlan {
        self.planned = Play::Plain { until };
        // Without the server's word for where the title starts, our acknowledgements would be wrong.
        let may_enter_cache = self.is_trusted(cx.engine) && server.recorder.is_clock_known();
        let request = PlayRequest {
            until,
            stays_with_origin: server.notebook.jumps != Ability::Accepts,
            // A viewer's fast play or select takes its server from the cache at once.
            needs_own_slack: true,
            ..PlayRequest::plain(self.next)
        };
        let would_go_back = self.would_cache_go_back(cx);
        match (self.viewer().plan_play(cx.engine, cx.now, request), self.next) {
            _ if self.admission == Admission::Withheld => self.viewer().decline_cache(cx.engine),
            (_, Start::At(_)) if !may_enter_cache => self.viewer().decline_cache(cx.engine),
            // A server that cannot be moved could never take over from the cache.
            _ if would_go_back || server.notebook.jumps == Ability::Refuses => {
                self.viewer().decline_cache(cx.engine)
            }
            (PlayPlan::FromCache { from: Some(from), stop: false }, Start::At(start))
                if from < start + MIN_HEAD_START =>
            {
                self.viewer().decline_cache(cx.engine)
            }
            (plan, _) => plan,
        }
    }

    /// Whether the cache would start at an earlier key frame than the one that the server has
    /// brought the viewer to.
    fn would_cache_go_back(&self, cx: &mut Context<'_>) -> bool {
        let Start::At(start) = self.next else { return false };
        start > Micros::ZERO
            && self.jump_target.is_none()
            && self.cached_start(cx, start).is_some_and(|at| at + SAME_KEY_FRAME < start)
    }

    /// Tells the engine that what the server sends next may not be the title at normal speed. Until
    /// the play starts or the request is cancelled, the engine leaves the server alone.
    pub fn plan_uncached_play(&mut self, cx: &mut Context<'_>) {
        self.planned = Play::Other;
        let request = PlayRequest { plain: false, ..PlayRequest::plain(Start::Here) };
        self.viewer().plan_play(cx.engine, cx.now, request);
    }

    /// Starts the play that was planned.
    pub fn start(&mut self, cx: &mut Context<'_>, response: &PlayResponse, round_trip: Micros) {
        if std::mem::replace(&mut self.has_played, true) && !self.is_trusted(cx.engine) {
            let unix_now = cx.engine.calendar.unix_at(cx.now);
            self.source.manner = self.source.manner.map(|it| trust::private_manner(it, unix_now));
            self.viewer().set_manner(cx.engine, self.source.manner);
        }
        self.viewer().start_play(cx.engine, cx.now, response, round_trip);
        self.mode = Mode::Playing;
        self.play = self.planned;
        if self.is_at_end() {
            self.end = End::NotReached;
        }
        self.move_to(None);
    }

    /// Tells the engine that neither the viewer nor its server is playing.
    pub fn pause(&self, cx: &mut Context<'_>) {
        self.viewer().pause(cx.engine, cx.now, &mut NoSink);
    }

    /// Has the next play start at `position`, or wherever the server is if that is unknown.
    pub fn move_to(&mut self, position: Option<Micros>) {
        self.next = position.map_or(Start::Here, Start::At);
        self.jump_target = None;
    }

    pub fn is_at_end(&self) -> bool {
        matches!(self.end, End::Reached { .. })
    }

    /// Whether a bounded play is under way, and is over at `position`.
    pub fn ends_at(&self, position: Micros) -> bool {
        self.mode == Mode::Playing
            && self.play.until().is_some_and(|until| position + NEAR_BOUND >= until)
    }

    /// Leaves the engine, and counts and logs what the viewer at `address` has played.
    pub fn leave(&mut self, cx: &mut Context<'_>, address: IpAddr, sent: u64, fetched: u64) {
        if let Some(viewer) = self.viewer.take() {
            log_play(cx.engine, cx.now, viewer, address, (sent, fetched));
        }
    }

    /// Joins the title again after [`Self::leave`], so that a further play is counted by itself.
    pub fn rejoin(&mut self, cx: &mut Context<'_>, position: Option<Micros>) {
        self.viewer = Some(ViewerHandle::join(cx.engine, cx.now, self.source.clone()));
        self.mode = Mode::Stopped;
        self.play = Play::UNBOUNDED;
        self.move_to(position);
    }
}
