//! Where the viewer believes that it is in a title, and its place in the engine.

use std::net::{IpAddr, SocketAddr};

use super::sender::NoSink;
use crate::cache::{Identity, TitleKey};
use crate::config::Prefetch;
use crate::engine::{PlayPlan, PlayRequest, PlayResponse, Source, Start, TrackSpec, ViewerHandle};
use crate::frontend::log_play;
use crate::upstream::dsmcc::Context;
use crate::wire::codec::Codec;
use crate::wire::{ClockRate, Micros};

/// An acknowledgement this near the end of a bounded play is the one that ends it.
const NEAR_BOUND: Micros = Micros::millis(500);

/// What the viewer believes the server to be doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mode {
    Stopped,
    Playing,
    Paused,
}

#[derive(Debug)]
pub(super) struct Playback {
    source: Source,
    /// This is `None` only between [`Self::leave`] and [`Self::rejoin`].
    viewer: Option<ViewerHandle>,
    pub mode: Mode,
    /// Where the next play starts.
    pub next: Start,
    /// Where the present play ends, if it is bounded.
    pub until: Option<Micros>,
    /// The cache has played the title out, and the viewer has not moved since.
    pub at_end: bool,
}

impl Playback {
    /// Joins the title that `server` has under this bitstream id.
    pub fn join(cx: &mut Context<'_>, server: SocketAddr, bitstream: u32) -> Self {
        let name = format!("dsmcc://{server}/{bitstream}");
        let key = TitleKey::new(server, &name);
        let source = Source {
            server,
            identity: Identity { key, name, fingerprint: 0, duration: None, recorded: true },
            tracks: vec![TrackSpec { number: 0, codec: Codec::Bare, clock: ClockRate::MPEG }],
            over_udp: true,
            pauses_in_place: false,
            prefetch: Prefetch::Active,
            lifetime: None,
        };
        Self {
            viewer: Some(ViewerHandle::join(cx.engine, cx.now, source.clone())),
            source,
            mode: Mode::Stopped,
            next: Start::At(Micros::ZERO),
            until: None,
            at_end: false,
        }
    }

    pub fn viewer(&self) -> &ViewerHandle {
        self.viewer.as_ref().expect("a viewer that has left is rejoined or dropped at once")
    }

    pub fn title_name(&self) -> &str {
        &self.source.identity.name
    }

    /// Asks the engine how to serve a play at normal speed from where the viewer is.
    pub fn plan_play(&self, cx: &mut Context<'_>, is_clock_known: bool) -> PlayPlan {
        // Without the server's word for where the title starts, our acknowledgements would be wrong.
        let plain = is_clock_known || self.viewer().title(cx.engine).segment_count() == 0;
        let request = PlayRequest { until: self.until, plain, ..PlayRequest::plain(self.next) };
        self.viewer().plan_play(cx.engine, cx.now, request)
    }

    /// Tells the engine that what the server sends next is not the title at normal speed.
    pub fn plan_uncached_play(&self, cx: &mut Context<'_>) {
        let request = PlayRequest { plain: false, ..PlayRequest::plain(Start::Here) };
        self.viewer().plan_play(cx.engine, cx.now, request);
    }

    /// Starts the play that was planned.
    pub fn start(&mut self, cx: &mut Context<'_>, response: &PlayResponse, round_trip: Micros) {
        self.viewer().start_play(cx.engine, cx.now, response, round_trip);
        self.mode = Mode::Playing;
        self.next = Start::Here;
    }

    /// Tells the engine that neither the viewer nor its server is playing.
    pub fn pause(&self, cx: &mut Context<'_>) {
        self.viewer().pause(cx.engine, cx.now, &mut NoSink);
    }

    /// Has the next play start at `position`, or wherever the server is if that is unknown.
    pub fn move_to(&mut self, position: Option<Micros>) {
        self.next = position.map_or(Start::Here, Start::At);
    }

    /// Whether a bounded play is under way, and is over at `position`.
    pub fn ends_at(&self, position: Micros) -> bool {
        self.mode == Mode::Playing && self.until.is_some_and(|until| position + NEAR_BOUND >= until)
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
        self.move_to(position);
    }
}
