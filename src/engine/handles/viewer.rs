//! What a front end holds of one viewer.

use serde::{Deserialize, Serialize};

use super::{UpstreamHandle, add_upstream, borrow_viewer, remove_upstream};
use crate::cache::{Freshness, Manner, Signals, Title, TitleId};
use crate::clock::Instant;
use crate::engine::delivery::{aligning, archive, dating, grant, play, trust, watching};
use crate::engine::fill::Fill;
use crate::engine::playout::Playout;
use crate::engine::title::{
    Demand, DemandId, HandBack, PendingPlay, Standing, TitleSlot, Upstream, UpstreamId, Viewer,
};
use crate::engine::{
    Cue, Dateline, Engine, PlayPlan, PlayRequest, PlayResponse, Sink, Source, Stranded, TrackSeam,
    end_signals,
};
use crate::metrics::{Feed, PlayResult};
use crate::wire::Micros;
use crate::wire::rtp::Media;

/// How often a request that [must wait](ViewerHandle::must_wait) should be tried.
pub const WAITING_POLL: Micros = Micros::millis(2);

/// A viewer at this moment, as the operator sees it.
#[derive(Clone, Debug)]
pub struct ViewerStatus {
    /// The title's name, which is safe to show.
    pub title: String,
    pub feed: Feed,
    pub paused: bool,
    pub position: Option<Micros>,
    pub duration: Option<Micros>,
    pub sent: u64,
    pub fetched: u64,
}

/// One viewer of one title. Give it back with [`Self::leave`].
///
/// The calling order, for a front end:
///
/// 1. When the viewer asks to play, wait while it [`must_wait`](Self::must_wait). Then
///    call [`plan_play`](Self::plan_play), and put the [`PlayPlan`] to the origin.
/// 2. If the origin agrees, call [`start_play`](Self::start_play). No cached packet is sent before.
/// 3. Report what the origin does to the viewer's [`upstream`](Self::upstream), and forward the
///    origin's packets unless the viewer [`is_fed_from_cache`](Self::is_fed_from_cache).
/// 4. After any of these, and at the [`deadline`](Self::deadline), call [`poll`](Self::poll) and
///    carry out the upstream's [next command](UpstreamHandle::poll_command).
#[derive(Debug, Serialize, Deserialize)]
pub struct ViewerHandle {
    title: TitleSlot,
    slot: usize,
    upstream: UpstreamId,
}

impl ViewerHandle {
    /// Adds a viewer to a title, with its own session at the origin as an upstream.
    pub fn join(engine: &mut Engine, now: Instant, source: Source) -> Self {
        let (title, hold, upstream) = add_upstream(engine, now, &source, |title| {
            DemandId::Viewer(title.viewers.vacant_key())
        });
        let slot = engine.titles[title].viewers.insert(Viewer::new(hold, upstream));
        Self { title, slot, upstream }
    }

    /// The viewer's own session with the origin, which it lends to the title.
    pub fn upstream(&self) -> UpstreamHandle {
        UpstreamHandle::of_origin(self.title, self.upstream)
    }

    pub fn title<'a>(&self, engine: &'a Engine) -> &'a Title {
        engine.cache.title(self.title_id(engine))
    }

    pub fn title_id(&self, engine: &Engine) -> TitleId {
        self.viewer(engine).hold.reader.title()
    }

    /// Changes the manner for which the session's agreement with the cache counts from now on.
    pub fn set_manner(&self, engine: &mut Engine, manner: Option<Manner>) {
        engine.titles[self.title].upstreams[self.upstream.slot].manner = manner;
    }

    /// Whether to put off [`Self::plan_play`] for a moment, because the start is on its way from the
    /// disk or from a sibling.
    pub fn must_wait(&self, engine: &mut Engine, now: Instant, request: PlayRequest) -> bool {
        let (mut cx, mut delivery) = borrow_viewer(engine, now, self.title, self.slot);
        play::must_wait(&mut cx, &mut delivery, request)
    }

    /// Decides how to serve a request. The viewer sees no change yet: the origin may still refuse.
    pub fn plan_play(&self, engine: &mut Engine, now: Instant, request: PlayRequest) -> PlayPlan {
        let (mut cx, mut delivery) = borrow_viewer(engine, now, self.title, self.slot);
        play::plan(&mut cx, &mut delivery, request)
    }

    /// Where a play from `target` would really start, if the cache could serve it.
    pub fn cached_start(
        &self,
        engine: &mut Engine,
        now: Instant,
        target: Micros,
    ) -> Option<Micros> {
        let (mut cx, mut delivery) = borrow_viewer(engine, now, self.title, self.slot);
        play::cached_start(&mut cx, &mut delivery, target)
    }

    /// The origin has refused the position that the plan moved the request to. Returns the new plan
    /// if the viewer's own request is worth a try.
    pub fn fall_back(&self, engine: &mut Engine, now: Instant) -> Option<PlayPlan> {
        let (mut cx, mut delivery) = borrow_viewer(engine, now, self.title, self.slot);
        play::fall_back(&mut cx, &mut delivery)
    }

    /// The front end cannot serve from the cache after all, so the plan is to play from the origin.
    pub fn decline_cache(&self, engine: &mut Engine) -> PlayPlan {
        if let Some(pending) = &mut self.viewer_mut(engine).pending {
            *pending = PendingPlay::from_origin(pending.request);
        }
        PlayPlan::FromOrigin
    }

    /// Drops the plan, because the origin has refused the viewer or the request has to wait.
    pub fn cancel_request(&self, engine: &mut Engine) {
        let viewer = self.viewer_mut(engine);
        viewer.pending = None;
        viewer.meter.asked_at = None;
    }

    /// Shows the engine the packets that have come since the origin was asked to play, each with its
    /// track. Returns true if it would like to see more before [`Self::review_grant`].
    pub fn check_opening<'a>(
        &self,
        engine: &mut Engine,
        now: Instant,
        packets: impl Iterator<Item = (usize, Media<'a>)>,
    ) -> bool {
        let (mut cx, mut delivery) = borrow_viewer(engine, now, self.title, self.slot);
        if delivery.is_archive() {
            return archive::check_entry(&cx, &mut delivery, packets);
        }
        for (track, media) in packets {
            trust::check_opening(&mut cx, &mut delivery, track, &media);
        }
        trust::awaits_opening(&cx, &delivery)
    }

    /// Shows the engine where an origin has started for a viewer whom the cache serves. If it has not
    /// moved, the viewer does not either, and this returns the plan for a resume.
    pub fn carry_on_if_unmoved(
        &self,
        engine: &mut Engine,
        now: Instant,
        response: &PlayResponse,
    ) -> Option<PlayPlan> {
        let (mut cx, mut delivery) = borrow_viewer(engine, now, self.title, self.slot);
        grant::carry_on_if_unmoved(&mut cx, &mut delivery, response)
    }

    /// Shows the engine what the origin has agreed to, before [`Self::start_play`]. Returns false if
    /// the cache must not serve that. The plan is then to play from the origin.
    pub fn review_grant(&self, engine: &mut Engine, now: Instant, response: &PlayResponse) -> bool {
        let (mut cx, mut delivery) = borrow_viewer(engine, now, self.title, self.slot);
        grant::review(&mut cx, &mut delivery, response)
    }

    /// Has the upstream start where the cache has brought the viewer, if it can. The upstream is
    /// stopped again at the next poll. A session that `is_lost` is started in any case.
    pub fn align_origin(&self, engine: &mut Engine, now: Instant, is_lost: bool) {
        let (mut cx, mut delivery) = borrow_viewer(engine, now, self.title, self.slot);
        aligning::align(&mut cx, &mut delivery, is_lost);
    }

    /// The origin may no longer send what is cached. It is started at the viewer's next key frame,
    /// if it can be, and then feeds the viewer.
    pub fn step_aside(&self, engine: &mut Engine, now: Instant) {
        watching::step_aside(&mut borrow_viewer(engine, now, self.title, self.slot).1);
    }

    /// How the origin's tracks join the cache's, once after it has taken the viewer back.
    pub fn take_seams(&self, engine: &mut Engine) -> Option<Vec<TrackSeam>> {
        let hand_back = &mut self.viewer_mut(engine).hand_back;
        let HandBack::Done(seams) = hand_back else { return None };
        let seams = std::mem::take(seams);
        *hand_back = HandBack::No;
        Some(seams)
    }

    /// Where an origin that is to take over from the cache must start, unless it stands there.
    pub fn resume_position(&self, engine: &mut Engine, now: Instant) -> Option<Micros> {
        let (cx, delivery) = borrow_viewer(engine, now, self.title, self.slot);
        aligning::resume_position(&cx, &delivery)
    }

    /// What to ask the origin for, so that it starts no later than the
    /// [`resume_position`](Self::resume_position) although the cache may be wrong about that.
    pub fn takeover_position(&self, engine: &mut Engine, now: Instant) -> Option<Micros> {
        let (cx, delivery) = borrow_viewer(engine, now, self.title, self.slot);
        aligning::takeover_position(&cx, &delivery)
    }

    /// The origin has agreed to the plan.
    pub fn start_play(
        &self,
        engine: &mut Engine,
        now: Instant,
        response: &PlayResponse,
        round_trip: Micros,
    ) {
        let (mut cx, mut delivery) = borrow_viewer(engine, now, self.title, self.slot);
        play::start(&mut cx, &mut delivery, response, round_trip);
    }

    /// Sends what is due, and decides what the viewer's upstream should do next.
    pub fn poll(
        &self,
        engine: &mut Engine,
        now: Instant,
        sink: &mut impl Sink,
    ) -> Result<(), Stranded> {
        let (mut cx, mut delivery) = borrow_viewer(engine, now, self.title, self.slot);
        watching::poll(&mut cx, &mut delivery, sink)
    }

    /// When [`Self::poll`] next has something to do.
    pub fn deadline(&self, engine: &Engine) -> Option<Instant> {
        let viewer = self.viewer(engine);
        let upstream = self.upstream_state(engine);
        let fill = upstream.fill();
        let is_busy =
            viewer.is_active() || fill.is_some() || upstream.handover.ahead_of_resume.is_some();
        let replan = is_busy.then(|| engine.at_leisure(upstream.replan_at));
        let playout = viewer.playout().and_then(Playout::deadline);
        [playout, fill.and_then(Fill::deadline), replan].into_iter().flatten().min()
    }

    /// Whether the viewer is being served from the cache.
    pub fn is_fed_from_cache(&self, engine: &Engine) -> bool {
        self.viewer(engine).is_fed_from_cache()
    }

    pub fn is_paused(&self, engine: &Engine) -> bool {
        !self.viewer(engine).is_active()
    }

    /// Whether the origin feeds the viewer only until it has been seen to send what is cached.
    pub fn is_being_compared(&self, engine: &Engine) -> bool {
        let upstream = self.upstream_state(engine);
        upstream.standing != Standing::Author && upstream.is_filling() && !upstream.has_fetched
    }

    /// Whether the title is known to be a live stream.
    pub fn is_live(&self, engine: &Engine) -> bool {
        self.title(engine).freshness() == Freshness::Live
    }

    /// How the origin ends the title, if the cache has its end.
    pub fn end_signals(&self, engine: &Engine) -> Option<Signals> {
        end_signals(&engine.cache, self.title_id(engine))
    }

    /// Where the origin has last said that it would stop this viewer, short of the title's end.
    pub fn granted_until(&self, engine: &Engine) -> Option<Micros> {
        self.viewer(engine).granted_until
    }

    /// The cache sends the viewer no more of one track in this play.
    pub fn drop_track(&self, engine: &mut Engine, track: usize) {
        if let Some(playout) = self.viewer_mut(engine).playout_mut() {
            playout.drop_track(track);
        }
    }

    /// How the origin's sender reports would date the viewer's place in the title, and name their sender.
    pub fn dateline(&self, engine: &mut Engine, now: Instant) -> Option<Dateline> {
        let (cx, delivery) = borrow_viewer(engine, now, self.title, self.slot);
        dating::dateline(&cx, &delivery)
    }

    /// Where the viewer is, if the cache is serving it.
    pub fn position(&self, engine: &Engine) -> Option<Micros> {
        self.viewer(engine).playout().map(Playout::position)
    }

    /// From where the viewer's next packets come, if the cache is serving it.
    pub fn cue(&self, engine: &Engine) -> Option<Cue> {
        self.viewer(engine).playout().map(Playout::cue)
    }

    /// Returns `None` until the viewer has played. The front end counts the bytes.
    pub fn status(&self, engine: &Engine, sent: u64, fetched: u64) -> Option<ViewerStatus> {
        let viewer = self.viewer(engine);
        viewer.request()?;
        let upstream = self.upstream_state(engine);
        let title = self.title(engine);
        let position = self.position(engine).or(upstream.fill_position()).or(upstream.position);
        Some(ViewerStatus {
            title: viewer.hold.identity.name.clone(),
            feed: if viewer.is_fed_from_cache() { Feed::Cache } else { Feed::Origin },
            paused: !viewer.is_active(),
            position: if title.freshness() == Freshness::Live { None } else { position },
            duration: title.identity.duration,
            sent,
            fetched,
        })
    }

    /// The viewer has paused, and so has its upstream.
    pub fn pause(&self, engine: &mut Engine, now: Instant, sink: &mut impl Sink) {
        let (mut cx, mut delivery) = borrow_viewer(engine, now, self.title, self.slot);
        watching::pause(&mut cx, &mut delivery, sink);
    }

    /// If other viewers need this one's upstream, serves this one from the cache too, so that it
    /// can fall behind or go its own way. Returns true if they do.
    pub fn detach(&self, engine: &mut Engine, now: Instant) -> bool {
        let (mut cx, mut delivery) = borrow_viewer(engine, now, self.title, self.slot);
        watching::detach(&mut cx, &mut delivery)
    }

    /// If the cache has sent the viewer all that its own upstream has delivered, the upstream's
    /// packets are the viewer's from now on. Returns true if so.
    pub fn return_to_origin(&self, engine: &mut Engine, now: Instant) -> bool {
        let (mut cx, mut delivery) = borrow_viewer(engine, now, self.title, self.slot);
        watching::return_to_origin(&mut cx, &mut delivery)
    }

    /// Whether a pause should be taken with [`Self::pause_alone`], because the viewer is so close
    /// behind its own fill that it would stall at a resume.
    pub fn should_fill_on(&self, engine: &mut Engine, now: Instant) -> bool {
        let (cx, delivery) = borrow_viewer(engine, now, self.title, self.slot);
        watching::should_fill_on(&cx, &delivery)
    }

    /// Stops the media of a viewer whom the cache serves, and leaves its upstream playing until it
    /// is told to stop.
    pub fn pause_alone(&self, engine: &mut Engine, now: Instant) {
        let (mut cx, mut delivery) = borrow_viewer(engine, now, self.title, self.slot);
        watching::pause_alone(&mut cx, &mut delivery);
    }

    /// Lets the engine use the viewer's pause to close a gap that would stall its resume.
    pub fn prepare_resume(&self, engine: &mut Engine, now: Instant) {
        /// Many players pause only to seek, which they do sooner than this.
        const BEFORE_A_SEEK: Micros = Micros::millis(200);
        let is_worth_it =
            self.is_fed_from_cache(engine) && !self.upstream_state(engine).is_paused_in_step();
        let handover = &mut engine.titles[self.title].upstreams[self.upstream.slot].handover;
        handover.ahead_of_resume = is_worth_it.then_some(now + BEFORE_A_SEEK);
    }

    /// Removes the viewer and its upstream. Says how it was served, unless it never played in a
    /// way that could be cached.
    pub fn leave(self, engine: &mut Engine, now: Instant) -> Option<PlayResult> {
        let (mut cx, mut delivery) = borrow_viewer(engine, now, self.title, self.slot);
        let result = watching::finish(&mut cx, &mut delivery);
        let viewer = engine.titles[self.title].viewers.remove(self.slot);
        remove_upstream(engine, self.title, viewer.hold, self.upstream);
        result
    }

    fn viewer<'a>(&self, engine: &'a Engine) -> &'a Viewer {
        &engine.titles[self.title].viewers[self.slot]
    }

    fn viewer_mut<'a>(&self, engine: &'a mut Engine) -> &'a mut Viewer {
        &mut engine.titles[self.title].viewers[self.slot]
    }

    fn upstream_state<'a>(&self, engine: &'a Engine) -> &'a Upstream {
        &engine.titles[self.title].upstreams[self.upstream.slot]
    }
}
