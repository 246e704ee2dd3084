//! The engine's decisions, as pure functions of what is cached, where the viewer is and what the
//! upstreams are doing.
//!
//! | Module | Decides |
//! |---|---|
//! | [`play`] | whether a request to play is served from the cache or from the origin |
//! | [`grant`] | whether the origin's answer to it is the one that the cache would give |
//! | [`fetch`] | from where, and how soon, the next gap must be fetched |
//! | [`upstream`] | whether an upstream should start, stop or carry on |
//! | `preload` | how that differs when nobody is watching |
//! | [`ranges`] | which ranges the extra sessions of a preload fetch |
//! | [`missed`] | what to do when a fill has passed a gap without closing it |
//! | [`siblings`] | how much to fetch from sibling boxes |
//!
//! Nothing here reads the cache or the clock, or changes anything, so each is tested as a table.

pub(super) mod fetch;
pub(super) mod grant;
pub(super) mod missed;
pub(super) mod play;
mod preload;
pub(super) mod ranges;
pub(super) mod siblings;
pub(super) mod upstream;

pub(super) use self::fetch::Fetch;
use super::PlayRequest;
use super::origins::{Capabilities, Seeks};
use crate::config::Prefetch;
use crate::wire::Micros;

/// What lies further ahead of a viewer than this can be fetched again in time if the origin seeks,
/// so it need not be kept from eviction.
pub const CLAIM_AHEAD: Micros = Micros::secs(40);
/// A viewer of a live stream is brought to within this of the live point.
pub(super) const LIVE_LAG: Micros = Micros::secs(2);
/// Origins report a title's start as its first frame's time, which is not quite zero.
pub(super) const NEAR_START: Micros = Micros::millis(500);
/// Stopping the origin for less than this saves too little to be worth another splice.
const WORTH_A_SPLICE: Micros = Micros::secs(1);
/// Assumed for a title that is too young to have shown the length of its GOP.
const USUAL_GOP: Micros = Micros::secs(2);

/// Whom an upstream fetches for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Consumer {
    /// A viewer who gets the upstream's own packets, so that the upstream is not ours to steer.
    RelayedViewer,
    /// A viewer whom a playout serves.
    CachedViewer,
    Preload,
}

/// What every decision rests on: the title, its origin and the request that is being served.
#[derive(Clone, Copy, Debug)]
pub(super) struct Facts {
    pub request: PlayRequest,
    pub is_live: bool,
    pub duration: Option<Micros>,
    /// The origin may start this much before the position that it is asked for.
    pub gop: Micros,
    /// How far from the truth the origin's word on its position may be.
    pub uncertainty: Micros,
    pub origin: Capabilities,
    pub round_trip: Micros,
    pub prefetch: Prefetch,
    pub siblings: SiblingHelp,
}

/// What sibling boxes are doing for a viewer.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct SiblingHelp {
    /// A sibling has sent something lately, so the gap is moving away.
    pub is_delivering: bool,
    /// A sibling has all of the title, and has been asked for all the rest.
    pub has_promised_rest: bool,
}

impl Facts {
    /// Whether content has shown that the origin seeks.
    pub fn origin_seeks(&self) -> bool {
        self.origin.seeks == Seeks::Yes
    }

    /// Whether a request of the box's own can stop the origin.
    pub fn can_stop(&self) -> bool {
        self.request.can_sign && !self.origin.refuses_pause
    }

    /// Whether stopping the origin and handing over to it later is not known to fail.
    pub fn may_hand_over(&self) -> bool {
        self.can_stop() && self.origin.seeks != Seeks::No
    }

    /// Whether an untried origin that has only just begun the title, and has come to `position`,
    /// can be asked for `fetch` at once. Should it not seek, it has lost too little time to matter.
    pub fn can_try_seek(&self, position: Micros, fetch: &Fetch) -> bool {
        const JUST_BEGUN: Micros = Micros::millis(1_500);
        !self.origin_seeks()
            && self.may_hand_over()
            && !self.is_live
            && position <= JUST_BEGUN
            && fetch.from - position >= WORTH_A_SPLICE
            && fetch.slack >= Micros::ZERO
    }

    /// Whether all the rest of the title is on its way from a sibling, with the origin in reserve.
    pub fn is_promised(&self) -> bool {
        self.siblings.has_promised_rest && self.may_hand_over()
    }

    /// Whether asking for a gap can wait until the last moment. Otherwise it is asked for at once,
    /// so that an origin that turns out not to seek still reaches the gap before the viewer does.
    pub fn can_wait(&self) -> bool {
        self.origin_seeks() || self.is_promised()
    }

    /// How far ahead of a viewer to look for a gap, if its fill is `fill_lead` ahead of it.
    pub fn look_ahead_distance(&self, fill_lead: Micros) -> Micros {
        /// Enough for an origin that is known to seek and to keep up with real time.
        const HORIZON: Micros = Micros::secs(30);
        if self.origin_seeks() && self.origin.rate.is_none() {
            HORIZON + self.uncertainty + fill_lead
        } else {
            Micros::FOREVER
        }
    }

    /// How much further back to ask after the origin has started too late.
    pub fn back_off_step(&self) -> Micros {
        self.gop + Micros::secs(1)
    }
}

#[cfg(test)]
pub(super) mod examples {
    //! What the planner's tables start from.

    use super::*;
    use crate::cache::SplicePoint;
    use crate::engine::Start;
    use crate::engine::look_ahead::{Gap, LookAhead};

    /// A film of ten minutes with a key frame every 2 s, played from its start, at an origin that
    /// is known to seek.
    pub fn facts() -> Facts {
        Facts {
            request: PlayRequest::plain(Start::At(Micros::ZERO)),
            is_live: false,
            duration: Some(Micros::secs(600)),
            gop: Micros::secs(2),
            uncertainty: Micros::millis(3_500),
            origin: Capabilities { seeks: Seeks::Yes, ..Capabilities::default() },
            round_trip: Micros::millis(50),
            prefetch: Prefetch::Active,
            siblings: SiblingHelp::default(),
        }
    }

    /// A track as a viewer at 0 sees it, with a gap and the last anchor at these seconds.
    pub fn track(gap: i64, anchor: i64) -> LookAhead {
        let position = Micros::secs(gap);
        let splice_point = SplicePoint { position, ..SplicePoint::START };
        LookAhead {
            gap: Some(Gap { splice_point, runway: position, open: None }),
            anchor: Some(Micros::secs(anchor)),
            bytes: 0,
        }
    }

    /// A fetch from this second, which can be put off for `slack` seconds.
    pub fn fetch(from: i64, slack: i64) -> Fetch {
        Fetch {
            from: Micros::secs(from),
            resumes: false,
            slack: Micros::secs(slack),
            gaps: Vec::new(),
            unanchored: Vec::new(),
        }
    }
}
