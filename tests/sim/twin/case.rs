//! A difference in its circumstances, which is what a known difference is recognised by.

use std::fmt;

use super::allowed::RESOLUTION;
use super::compare::{Difference, Kind, Signal};
use super::scenario::{
    Action, FIRST_REPORT, GOP, OriginTrait, Scenario, Script, Step, ViewerTrait,
};
use crate::world::Micros;

/// The box keeps a leader's origin session for up to 5 s after the leader has left.
const HANDOVER_TIME: Micros = Micros::secs(6);

pub struct Case<'a> {
    pub scenario: &'a Scenario,
    pub viewer: usize,
    pub difference: Difference,
    /// When the box first did more for this viewer than pass things on.
    pub stood_in_since: Option<Micros>,
}

impl Case<'_> {
    pub fn kind(&self) -> &Kind {
        &self.difference.kind
    }

    /// The viewer's last request.
    pub fn action(&self) -> Action {
        self.difference.action
    }

    pub fn origin_has(&self, wanted: OriginTrait) -> bool {
        self.scenario.has(wanted)
    }

    pub fn script(&self) -> &Script {
        &self.scenario.viewers[self.viewer]
    }

    pub fn round_trip(&self) -> Micros {
        self.scenario.wan_delay * 2
    }

    /// Whether the box has had any cause to do more than relay. It has none if the viewer is alone,
    /// and its packets and messages have all been passed on as they were.
    pub fn involves_the_box(&self) -> bool {
        let has_stood_in =
            self.stood_in_since.is_some_and(|at| at <= self.difference.at + RESOLUTION);
        has_stood_in || self.company().next().is_some()
    }

    /// The other viewers who are there at the time, or have only just left this one.
    pub fn company(&self) -> impl Iterator<Item = &Script> {
        let at = self.difference.at;
        self.others().filter(move |other| {
            other.leaves() > self.script().arrives
                && (other.arrives..other.leaves() + HANDOVER_TIME).contains(&at)
        })
    }

    /// The other viewers who arrive before this one leaves.
    pub fn others(&self) -> impl Iterator<Item = &Script> {
        let all = self.scenario.viewers.iter().enumerate();
        all.filter(|&(number, other)| {
            number != self.viewer && other.arrives < self.script().leaves()
        })
        .map(|(_, other)| other)
    }

    /// Whether any viewer who is there has done more by now than play from the start with no loss.
    pub fn company_is_unsteady(&self) -> bool {
        let is_unsteady = |script: &Script| {
            let is_plain = |action| matches!(action, Action::PlayFrom(Micros::ZERO) | Action::Play);
            script.has_over_udp(ViewerTrait::LossyPath)
                || !is_plain(script.steps[0].action)
                || script.steps[1].at <= self.difference.at
        };
        self.company().next().is_some() && self.company().chain([self.script()]).any(is_unsteady)
    }

    /// Whether this viewer began to play before any play from the start had lasted to its first report.
    pub fn has_begun_before_any_report(&self) -> bool {
        let began = self.script().steps[0].at;
        !self.others().any(|other| {
            let [first, second, ..] = other.steps[..] else { return false };
            let reported = first.at + FIRST_REPORT + RESOLUTION;
            let is_from_start =
                matches!(first.action, Action::PlayFrom(Micros::ZERO) | Action::Play);
            is_from_start && reported < second.at && reported < began
        })
    }

    /// Whether this viewer has taken such a step by now.
    pub fn has_done(&self, wanted: Action) -> bool {
        self.has_done_since(Micros::ZERO, wanted)
    }

    /// Whether it has taken such a step since a PLAY last moved it to another place in the title.
    pub fn has_done_in_stretch(&self, wanted: Action) -> bool {
        self.has_done_since(self.difference.stretch_began, wanted)
    }

    /// Whether it has resumed from a pause within the last three groups of pictures.
    pub fn has_just_resumed(&self) -> bool {
        let times = self.difference.at - GOP * 3..=self.difference.at;
        let mut is_paused = false;
        for Step { at, action } in self.script().steps.iter().filter(|step| step.action.steers()) {
            if is_paused && matches!(action, Action::Play | Action::PlayNow) && times.contains(at) {
                return true;
            }
            is_paused = *action == Action::Pause;
        }
        false
    }

    fn has_done_since(&self, since: Micros, wanted: Action) -> bool {
        let times = since..=self.difference.at;
        self.script().steps.iter().any(|step| step.action == wanted && times.contains(&step.at))
    }

    /// Whether the origin has been asked by now, for any viewer, to stop short of the title's end.
    pub fn follows_a_bounded_play(&self) -> bool {
        let previews = self.origin_has(OriginTrait::GuestsGetPreview);
        self.scenario.viewers.iter().any(|script| {
            let mut taken = script.steps.iter().filter(|step| step.at <= self.difference.at);
            let is_preview = previews && script.has(ViewerTrait::Guest);
            taken.any(|step| is_preview || matches!(step.action, Action::PlayBetween(..)))
        })
    }

    pub fn is_header(&self, wanted: &str) -> bool {
        matches!(self.kind(), Kind::Header { name, .. } if name == wanted)
    }

    /// Whether the last reply through the box had this status, or with `None` that none came, while
    /// the origin's own answer was another.
    pub fn is_status(&self, wanted: Option<u16>) -> bool {
        matches!(self.kind(), Kind::Status { boxed, .. } if boxed.last().copied() == wanted)
    }

    /// Whether it lies in the answer to a question about the position.
    pub fn is_position(&self) -> bool {
        self.action() == Action::AskPosition
            && (matches!(self.kind(), Kind::Body { .. })
                || self.is_header("Content-Type")
                || self.is_header("Content-Length"))
    }

    /// Whether the media stalls, or never comes.
    pub fn is_stall(&self) -> bool {
        match self.kind() {
            Kind::End { by, .. } => *by < Micros::ZERO,
            kind => matches!(kind, Kind::Behind { .. }),
        }
    }

    /// Whether it lies in the start of the Range in a reply.
    pub fn is_range_start(&self) -> bool {
        let Kind::Header { direct: Some(direct), boxed: Some(boxed), .. } = self.kind() else {
            return false;
        };
        self.is_header("Range") && direct.split('-').next() != boxed.split('-').next()
    }

    /// Whether the viewer is at another place in the title, or is told so.
    pub fn is_misplaced(&self) -> bool {
        use Kind::{Ahead, Behind, End, Repeat, Skip, Start};
        self.is_range_start()
            || matches!(
                self.kind(),
                Start { .. }
                    | End { .. }
                    | Skip { .. }
                    | Repeat { .. }
                    | Behind { .. }
                    | Ahead { .. }
            )
    }

    /// Whether it lies in the RTP or in the BYE that ends it.
    pub fn is_in_media(&self) -> bool {
        self.is_misplaced()
            || matches!(
                self.kind(),
                Kind::Version { .. }
                    | Kind::MediaWhileStopped
                    | Kind::Ssrc
                    | Kind::Numbering
                    | Kind::Timestamps
                    | Kind::Position(_)
                    | Kind::Missing(Signal::Bye { .. })
                    | Kind::Extra(Signal::Bye { .. })
            )
    }

    /// Whether it lies in what the sender reports say of the media.
    pub fn is_in_reports(&self) -> bool {
        matches!(self.kind(), Kind::ReportDate(_) | Kind::ReportSync(_) | Kind::ReportCounts)
    }
}

impl fmt::Display for Case<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Difference { at, action, kind, .. } = &self.difference;
        write!(f, "viewer {} at {at} s, after {action:?}: {kind:?}", self.viewer)
    }
}
