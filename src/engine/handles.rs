//! What front ends and upstreams hold of the engine. The state itself stays in the engine.

use std::time::Instant;

use super::upstream::{Command, Event, State};
use super::viewing::{Order, Viewing};
use super::{Cue, Engine, PlayPlan, PlayRequest, PlayResponse, Sink, Source, ViewerStatus};
use crate::cache::{Title, TitleId};
use crate::metrics::PlayResult;
use crate::wire::Micros;

#[derive(Debug)]
pub(super) struct Slot {
    viewing: Option<Box<Viewing>>,
    command: Option<Command>,
}

/// One viewer of one title. Give it back with [`Self::leave`].
///
/// The calling order, for a front end:
///
/// 1. When the viewer asks to play, wait while it [`awaits_sibling`](Self::awaits_sibling). Then
///    call [`plan_play`](Self::plan_play), and put the [`PlayPlan`] to the origin.
/// 2. If the origin agrees, call [`start_play`](Self::start_play). No cached packet is sent before.
/// 3. Report what the origin does to the viewer's [`upstream`](Self::upstream), and forward the
///    origin's packets unless the viewer [`is_cached`](Self::is_cached).
/// 4. After any of these, and at the [`deadline`](Self::deadline), call [`poll`](Self::poll) and
///    carry out the upstream's [next command](UpstreamHandle::poll_command).
#[derive(Debug)]
pub struct ViewerHandle(usize);

/// One way to fetch a title. It is valid for as long as the viewer that it came with.
#[derive(Clone, Copy, Debug)]
pub struct UpstreamHandle(usize);

/// The viewer is at a gap that its upstream will not close. End its session, so that its player
/// can start another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stranded;

fn get(engine: &Engine, slot: usize) -> &Viewing {
    engine.slots[slot].viewing.as_ref().expect("it is put back after each use")
}

fn with<T>(
    engine: &mut Engine,
    slot: usize,
    work: impl FnOnce(&mut Viewing, &mut Engine) -> T,
) -> T {
    let mut viewing = engine.slots[slot].viewing.take().expect("it is put back after each use");
    let result = work(&mut viewing, engine);
    engine.slots[slot].viewing = Some(viewing);
    result
}

impl ViewerHandle {
    /// Adds a viewer to a title, with its own session at the origin as an upstream.
    pub fn join(engine: &mut Engine, now: Instant, source: Source) -> Self {
        let viewing = Some(Box::new(Viewing::new(engine, now, source)));
        Self(engine.slots.insert(Slot { viewing, command: None }))
    }

    /// The viewer's own session with the origin, which it lends to the title.
    pub fn upstream(&self) -> UpstreamHandle {
        UpstreamHandle(self.0)
    }

    pub fn title<'a>(&self, engine: &'a Engine) -> &'a Title {
        get(engine, self.0).title(engine)
    }

    pub fn title_id(&self, engine: &Engine) -> TitleId {
        get(engine, self.0).title_id()
    }

    /// Nobody is watching, so it counts as no play and is not timed.
    pub fn mark_as_preload(&self, engine: &mut Engine) {
        with(engine, self.0, |viewing, _| viewing.mark_as_preload())
    }

    /// Whether to put off [`Self::plan_play`] for a moment, because a sibling is sending the start.
    pub fn awaits_sibling(&self, engine: &mut Engine, now: Instant, request: PlayRequest) -> bool {
        with(engine, self.0, |viewing, engine| viewing.awaits_loan(engine, now, request))
    }

    /// Decides how to serve a request. The viewer sees no change yet: the origin may still refuse.
    pub fn plan_play(&self, engine: &mut Engine, now: Instant, request: PlayRequest) -> PlayPlan {
        with(engine, self.0, |viewing, engine| viewing.propose(engine, now, request))
    }

    /// Where a play from `target` would really start, if the cache could serve it.
    pub fn cached_start(
        &self,
        engine: &mut Engine,
        now: Instant,
        target: Micros,
    ) -> Option<Micros> {
        with(engine, self.0, |viewing, engine| viewing.landing_place(engine, now, target))
    }

    /// The origin has refused the position that the plan moved the request to. Returns true if the
    /// viewer's own request is worth a try, which is then the plan.
    pub fn fall_back(&self, engine: &mut Engine, now: Instant) -> bool {
        with(engine, self.0, |viewing, engine| viewing.fall_back(engine, now))
    }

    /// The front end cannot serve from the cache after all, so the plan is to play from the origin.
    pub fn decline_cache(&self, engine: &mut Engine) -> PlayPlan {
        with(engine, self.0, |viewing, _| viewing.decline())
    }

    /// Drops the plan, because the origin has refused the viewer or the request has to wait.
    pub fn cancel_request(&self, engine: &mut Engine) {
        with(engine, self.0, |viewing, _| viewing.withdraw())
    }

    /// The origin has agreed to the plan.
    pub fn start_play(
        &self,
        engine: &mut Engine,
        now: Instant,
        response: &PlayResponse,
        round_trip: Micros,
    ) {
        with(engine, self.0, |viewing, engine| viewing.accept(engine, now, response, round_trip))
    }

    /// Sends what is due, and decides what the viewer's upstream should do next.
    pub fn poll(
        &self,
        engine: &mut Engine,
        now: Instant,
        sink: &mut impl Sink,
    ) -> Result<(), Stranded> {
        match with(engine, self.0, |viewing, engine| viewing.poll(engine, now, sink)) {
            Some(Order::GiveUp) => return Err(Stranded),
            Some(Order::Halt) => engine.slots[self.0].command = Some(Command::Stop),
            Some(Order::PlayFrom(from)) => {
                engine.slots[self.0].command = Some(Command::Start { from })
            }
            None => {}
        }
        Ok(())
    }

    pub fn deadline(&self, engine: &Engine) -> Option<Instant> {
        get(engine, self.0).deadline()
    }

    /// Whether the viewer is being served from the cache.
    pub fn is_cached(&self, engine: &Engine) -> bool {
        get(engine, self.0).is_cached()
    }

    /// Where the viewer is, if the cache is serving it.
    pub fn position(&self, engine: &Engine) -> Option<Micros> {
        get(engine, self.0).position()
    }

    /// From where the viewer's next packets come, if the cache is serving it.
    pub fn cue(&self, engine: &Engine) -> Option<Cue> {
        get(engine, self.0).cue()
    }

    /// Returns `None` until the viewer has played. The front end counts the bytes.
    pub fn status(&self, engine: &Engine, sent: u64, fetched: u64) -> Option<ViewerStatus> {
        get(engine, self.0).status(engine, sent, fetched)
    }

    /// The viewer has paused, and so has its upstream.
    pub fn pause(&self, engine: &mut Engine, now: Instant, sink: &mut impl Sink) {
        with(engine, self.0, |viewing, engine| viewing.pause(engine, now, sink))
    }

    /// If other viewers need this one's upstream, serves this one from the cache too, so that it
    /// can fall behind or go its own way. Returns true if they do.
    pub fn detach(&self, engine: &mut Engine, now: Instant) -> bool {
        with(engine, self.0, |viewing, engine| viewing.detach(engine, now))
    }

    /// After [`Self::detach`]: stops the viewer's media, and leaves its upstream playing until a
    /// [`Command::Stop`].
    pub fn pause_alone(&self, engine: &mut Engine, now: Instant) {
        with(engine, self.0, |viewing, engine| viewing.pause_alone(engine, now))
    }

    /// Removes the viewer and its upstream. Says how it was served, unless it never played in a
    /// way that could be cached.
    pub fn leave(self, engine: &mut Engine, now: Instant) -> Option<PlayResult> {
        engine.slots.remove(self.0).viewing?.close(engine, now)
    }
}

impl UpstreamHandle {
    pub fn report(self, engine: &mut Engine, now: Instant, event: Event<'_>) {
        with(engine, self.0, |viewing, engine| match event {
            Event::Started { response, round_trip } => {
                viewing.started(engine, now, response, round_trip)
            }
            Event::Refused { blames_position } => viewing.refused(engine, now, blames_position),
            Event::Packet { track, packet } => viewing.handle_packet(engine, now, track, packet),
            Event::Ended { track, ending, signals } => {
                viewing.handle_goodbye(now, track, ending, signals)
            }
            Event::Stopped => viewing.halted(engine, now, true),
            Event::StopRefused => viewing.halted(engine, now, false),
            Event::Lost => viewing.lose_origin(engine, now),
            Event::Interrupted => viewing.discount_ending(now),
            Event::Untrusted => viewing.distrust(engine, now),
            Event::WrongContent => viewing.disown(engine, now),
        })
    }

    /// Takes the command that the upstream has yet to carry out.
    pub fn poll_command(self, engine: &mut Engine) -> Option<Command> {
        engine.slots[self.0].command.take()
    }

    pub fn state(self, engine: &Engine) -> State {
        if get(engine, self.0).origin_is_playing() { State::Playing } else { State::Idle }
    }

    pub fn title_id(self, engine: &Engine) -> TitleId {
        get(engine, self.0).title_id()
    }

    /// Whether other viewers would stall if this upstream stopped now.
    pub fn is_needed(self, engine: &Engine, now: Instant) -> bool {
        get(engine, self.0).is_needed(engine, now)
    }

    /// Asks the other viewers to stop needing this upstream, because its own viewer wants it back.
    pub fn reclaim(self, engine: &mut Engine) {
        with(engine, self.0, |viewing, engine| viewing.reclaim_origin(engine))
    }

    /// The session behind this upstream has played before, so it does not stand at the start.
    pub fn assume_has_played(self, engine: &mut Engine) {
        with(engine, self.0, |viewing, _| viewing.assume_origin_has_played())
    }
}
