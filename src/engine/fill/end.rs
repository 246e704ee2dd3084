//! Decides whether a title is complete.
//!
//! A goodbye alone does not prove it, since origins also say goodbye when a session times out,
//! and others never say it at all. An end is recorded in three cases:
//!
//! - The media has reached the title's duration.
//! - A goodbye that nothing else explains comes just short of the duration, or there is no duration.
//! - Two fills have stopped at the very same splice point.

use serde::{Deserialize, Serialize};

use super::context::Context;
use super::{Ending, Goal};
use crate::cache::{Kind, Need, SegmentMeta, Signals, SplicePoint};
use crate::clock::Instant;
use crate::wire::Micros;

/// Packets can arrive this long after the goodbye or hang-up that was sent behind them.
pub const STRAGGLERS: Micros = Micros::millis(150);
/// An origin that has sent nothing for this long may have reached the end.
const SILENCE: Micros = Micros::millis(1_500);
/// A stated duration is rounded, and may count frames that an edit list hides.
const ROUNDING: Micros = Micros::millis(250);
/// VLC drops what is in its output buffer when the file ends, which is about 1.4 s.
pub(super) const UNFLUSHED: Micros = Micros::secs(2);
/// A replayed goodbye that overtook the last packets would cost a viewer the last frames.
const MIN_GOODBYE_DELAY: Micros = Micros::millis(100);
const MAX_GOODBYE_DELAY: Micros = Micros::secs(2);
/// An origin that hangs up later than this after its last packet is not ending the title by that.
const MAX_HANG_UP_DELAY: Micros = Micros::secs(15);

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
enum State {
    /// No packet has come yet, or none since the last silence was acted on.
    Quiet,
    /// The origin is sending, and counts as silent from `since`.
    Flowing { since: Instant },
    /// The last track said goodbye at `at`, and packets may still be on their way.
    Draining { at: Instant },
    /// The origin hung up at `at` with no goodbye, and packets may still be on their way.
    HungUp { at: Instant },
    /// The goodbye that came at `at` has been acted on.
    Over { at: Instant },
}

/// What the origin has said of one track's end.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
struct Goodbye {
    ending: Option<Ending>,
    signals: Signals,
}

/// Watches a fill for the origin's goodbye or silence.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct EndDetector {
    pub goal: Goal,
    state: State,
    last_packet: Option<Instant>,
    hung_up_at: Option<Instant>,
    /// There is one for each track.
    goodbyes: Vec<Goodbye>,
}

impl EndDetector {
    pub fn new(goal: Goal, tracks: usize) -> Self {
        let goodbyes = vec![Goodbye::default(); tracks];
        Self { goal, state: State::Quiet, last_packet: None, hung_up_at: None, goodbyes }
    }

    pub fn last_packet(&self) -> Option<Instant> {
        self.last_packet
    }

    pub fn awaits_stragglers(&self) -> bool {
        matches!(self.state, State::Draining { .. } | State::HungUp { .. })
    }

    pub fn is_over(&self) -> bool {
        matches!(self.state, State::Over { .. })
    }

    pub fn note_packet(&mut self, now: Instant) {
        self.last_packet = Some(now);
        if let State::Quiet | State::Flowing { .. } = self.state {
            self.state = State::Flowing { since: now };
        }
    }

    pub fn note_goodbye(&mut self, now: Instant, track: usize, ending: Ending, signals: Signals) {
        let goodbye = &mut self.goodbyes[track];
        goodbye.ending = Some(ending);
        goodbye.signals.goodbye |= signals.goodbye;
        goodbye.signals.notice |= signals.notice;
        if let State::Quiet | State::Flowing { .. } = self.state
            && self.goodbyes.iter().all(|goodbye| goodbye.ending.is_some())
        {
            self.state = State::Draining { at: now };
        }
    }

    pub fn note_hang_up(&mut self, now: Instant) {
        if self.last_packet.is_none_or(|last| now > last + MAX_HANG_UP_DELAY) {
            return;
        }
        self.hung_up_at = Some(now);
        if let State::Quiet | State::Flowing { .. } = self.state {
            self.state = State::HungUp { at: now };
        }
    }

    /// Stops the silence and the goodbyes so far from counting as proof of the end.
    pub fn discount(&mut self, now: Instant) {
        if let State::Flowing { since } = &mut self.state {
            *since = now;
        }
        for goodbye in &mut self.goodbyes {
            if goodbye.ending == Some(Ending::Clean) {
                goodbye.ending = Some(Ending::Suspect);
            }
        }
    }

    /// When the origin is to be taken as having stopped, unless more comes first.
    pub fn deadline(&self) -> Option<Instant> {
        match self.state {
            State::Flowing { since } => Some(since + SILENCE),
            State::Draining { at } | State::HungUp { at } => Some(at + STRAGGLERS),
            State::Quiet | State::Over { .. } => None,
        }
    }

    /// Notes that the fill has acted on the stop.
    pub fn conclude(&mut self) {
        self.state = match self.state {
            State::Quiet | State::Flowing { .. } | State::HungUp { .. } => State::Quiet,
            State::Draining { at } | State::Over { at } => State::Over { at },
        };
    }

    /// What the stop means for one track. The fill's longest track has `reached` this position,
    /// which rests on the origin's word unless it `is_exact`.
    pub fn verdict(
        &self,
        track: usize,
        reached: Option<Micros>,
        is_exact: bool,
        is_mid_frame: bool,
    ) -> Verdict {
        let shortfall = match self.goal {
            Goal::End(Some(duration)) => {
                Some(reached.map_or(Micros::FOREVER, |reached| duration - reached))
            }
            Goal::End(None) | Goal::Short | Goal::Endless => None,
        };
        let has_reached_duration = shortfall.is_some_and(|shortfall| shortfall <= ROUNDING);
        let is_clean = self
            .goodbyes
            .iter()
            .all(|goodbye| matches!(goodbye.ending, Some(Ending::Clean | Ending::Truncated)));
        let Goodbye { ending, mut signals } = self.goodbyes[track];
        // A goodbye lets a viewer go by itself, and a hang-up after it may have another cause.
        signals.hang_up = self.hung_up_at.is_some() && !signals.goodbye;
        let is_complete = if ending == Some(Ending::Truncated) {
            false
        } else if has_reached_duration {
            !is_mid_frame
        } else {
            // An origin that stops short stops anywhere, even within a frame.
            is_clean && shortfall.is_none_or(|shortfall| shortfall <= UNFLUSHED)
        };
        let evidence = match self.goal {
            Goal::Short | Goal::Endless => Evidence::None,
            Goal::End(_) if ending == Some(Ending::Fault) => Evidence::None,
            // The viewer may have been thrown off just before the end.
            Goal::End(_) if is_complete && signals.hang_up && !is_exact => Evidence::Hint,
            Goal::End(_) if is_complete => Evidence::Proof,
            // Two fills can lose the same last packet.
            Goal::End(_) if ending == Some(Ending::Truncated) && is_mid_frame => Evidence::None,
            // An origin may throw all its guests off at the same place.
            Goal::End(_) if signals.hang_up && shortfall > Some(UNFLUSHED) => Evidence::None,
            Goal::End(_) => Evidence::Hint,
        };
        let delay = match (self.last_packet, self.state, self.hung_up_at) {
            (Some(last), State::Over { at }, _) => Micros::between(last, at).min(MAX_GOODBYE_DELAY),
            (Some(last), _, Some(at)) => Micros::between(last, at),
            _ => Micros::ZERO,
        };
        Verdict {
            is_over: self.is_over(),
            has_reached_duration,
            signals,
            evidence,
            goodbye_delay: delay.max(MIN_GOODBYE_DELAY),
        }
    }
}

/// How much a stop says about where the title ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Evidence {
    None,
    /// It counts if another fill stops at the same place.
    Hint,
    Proof,
}

/// What an origin's stop means for one track.
#[derive(Clone, Copy, Debug)]
pub(super) struct Verdict {
    /// The origin has said goodbye on every track.
    pub is_over: bool,
    pub has_reached_duration: bool,
    pub signals: Signals,
    evidence: Evidence,
    goodbye_delay: Micros,
}

impl Verdict {
    /// Marks the track in the cache as ending at `stop`, if there is evidence enough.
    pub fn record(&self, cx: &mut Context<'_>, stop: SplicePoint) {
        if self.evidence == Evidence::None {
            return;
        }
        if let Some((id, next)) = cx.segment_after(stop.id) {
            // A hang-up or a notice may follow the silence for which the end has been recorded.
            let is_signalled = self.signals.hang_up || self.signals.notice;
            if !is_signalled || next.meta.kind != Kind::End(Signals::default()) {
                return;
            }
            cx.cache.remove(id);
        }
        let has_stopped_here_before = cx.cache.note_stop(cx.title, cx.track, stop.id);
        if self.evidence == Evidence::Hint && !has_stopped_here_before {
            log::debug!("{cx}: the origin stopped at {}, which may not be the end", stop.position);
            return;
        }
        log::debug!("{cx}: the title ends at {}", stop.position);
        let marker = SegmentMeta {
            sent: self.goodbye_delay,
            ..SegmentMeta::empty(cx.track, Kind::End(self.signals), stop)
        };
        if let Ok(marker) = cx.cache.begin(cx.title, marker, Need::Vital) {
            cx.cache.seal(marker.id());
        }
    }
}
