//! A difference in its circumstances, which is what a listed difference is recognised by.

use std::fmt;

use super::allowed::RESOLUTION;
use super::compare::{Difference, Kind, Signal};
use super::scenario::{
    Action, DURATION, Format, GOP, OriginTrait, Scenario, Script, Step, ViewerTrait,
};
use super::transcript::Transcript;
use crate::world::Micros;

pub struct Case<'a> {
    pub scenario: &'a Scenario,
    pub viewer: usize,
    pub difference: Difference,
    /// What the viewer saw through the box.
    pub seen: &'a Transcript,
    /// With no box, when the origin first agreed to a PLAY of this viewer's and stayed silent.
    pub first_ignored_play: Option<Micros>,
    /// For each viewer, when the origin first played the title to its end through the box.
    pub ends_sent: &'a [Option<Micros>],
    /// When the box first did more for this viewer than pass things on.
    pub stood_in_since: Option<Micros>,
    /// For each viewer, when the origin has sent it the last packet through the box.
    pub last_sent: &'a [Micros],
    /// When the origin first announced a chapter through the box.
    pub first_chapter: Option<Micros>,
    /// When the origin threw off a viewer whose session, through the box, was at the title's end.
    pub near_end_throw_offs: &'a [Micros],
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
        // A difference in version is dated by the play's start, wherever in it that lies.
        let is_of_whole_play = matches!(self.kind(), Kind::Version { .. });
        let has_stood_in = self
            .stood_in_since
            .is_some_and(|at| is_of_whole_play || at <= self.difference.at + RESOLUTION);
        // It keeps a tuner's session when the connection closes, for others who may come to share it.
        let keeps_session =
            self.origin_has(OriginTrait::IsTuner) && *self.kind() == Kind::Missing(Signal::HangUp);
        has_stood_in || keeps_session || self.company().next().is_some()
    }

    /// The other viewers who are there at the time, or whose sessions at the origin have played so
    /// lately that this one may still be waiting for its own to take over.
    pub fn company(&self) -> impl Iterator<Item = &Script> {
        let all = self.scenario.viewers.iter().zip(self.last_sent).enumerate();
        all.filter_map(move |(number, (other, &last_sent))| {
            let until = other.leaves().max(last_sent + self.longest_wait());
            let has_met = number != self.viewer
                && other.arrives < self.script().leaves()
                && other.leaves() > self.script().arrives;
            (has_met && (other.arrives..until).contains(&self.difference.at)).then_some(other)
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

    /// Whether this viewer has taken such a step by now.
    pub fn has_done(&self, wanted: Action) -> bool {
        let steps = &self.script().steps;
        steps.iter().any(|step| step.action == wanted && step.at <= self.difference.at)
    }

    /// When the origin has thrown this viewer off, if it has by now.
    fn thrown_off_at(&self) -> Option<Micros> {
        let step = self.script().steps.iter().find(|step| step.action == Action::GetThrownOff)?;
        Some(step.at).filter(|&at| at <= self.difference.at)
    }

    /// Whether the viewer gets media, an agreement or a title's end after it has been thrown off, or is
    /// not told of that.
    pub fn is_served_although_thrown_off(&self) -> bool {
        let is_served = match self.kind() {
            Kind::Ahead { .. } | Kind::Missing(_) | Kind::Extra(_) | Kind::Late { .. } => true,
            Kind::Status { direct, .. } => direct == &[403],
            _ => false,
        };
        is_served && self.thrown_off_at().is_some()
    }

    pub fn stops_after_throw_off_within(&self, span: Micros) -> bool {
        let last = self.seen.rtp.last().map_or(Micros::ZERO, |rtp| rtp.at);
        self.thrown_off_at().is_some_and(|at| last <= at + span)
    }

    /// Whether the origin had stopped sending to it no longer than this before it was thrown off.
    pub fn is_thrown_off_after_a_stop_within(&self, span: Micros) -> bool {
        self.thrown_off_at().is_some_and(|at| at <= self.last_sent[self.viewer] + span)
    }

    /// Whether the origin had yet to show how it ends the title when this viewer began to play.
    pub fn is_first_to_see_the_end(&self) -> bool {
        self.ends_sent.iter().flatten().all(|&end| end > self.script().steps[0].at)
    }

    /// Whether the reply to the request that was sent at this time has taken more than a round trip.
    pub fn has_late_reply(&self) -> bool {
        let exchange = self.seen.exchanges.iter().find(|each| each.sent == self.difference.at);
        let acceptance = exchange.and_then(|exchange| exchange.acceptance());
        acceptance.is_some_and(|&(at, _)| at > self.difference.at + self.round_trip())
    }

    /// Whether it sends its later requests over another connection than the one that it began on.
    pub fn has_changed_connection(&self) -> bool {
        let ways = [ViewerTrait::SecondConnection, ViewerTrait::ConnectionPerRequest];
        ways.into_iter().any(|way| self.script().has_over_udp(way))
    }

    /// Whether the media stops within this time of the first refusal that the viewer gets, if any.
    pub fn stops_after_refusal_within(&self, span: Micros) -> bool {
        let mut replies = self.seen.exchanges.iter().flat_map(|exchange| &exchange.replies);
        let refusal = replies.find(|(_, reply)| reply.status() == Some(403));
        refusal.zip(self.seen.rtp.last()).is_none_or(|(&(at, _), last)| last.at <= at + span)
    }

    /// Whether it leaves or is thrown off within this time.
    pub fn is_gone_within(&self, span: Micros) -> bool {
        let times = self.difference.at..=self.difference.at + span;
        let ends = |action| matches!(action, Action::Leave | Action::GetThrownOff);
        self.script().steps.iter().any(|step| ends(step.action) && times.contains(&step.at))
    }

    /// Whether it takes such a step before its next PLAY.
    pub fn is_followed_by(&self, wanted: Action) -> bool {
        let later = self.script().steps.iter().filter(|step| step.at > self.difference.at);
        later.take_while(|step| !step.action.is_play()).any(|step| step.action == wanted)
    }

    /// Whether it has by now asked for anything but the whole title from its start.
    pub fn has_needed_the_origin(&self) -> bool {
        let mut later =
            self.script().steps[1..].iter().filter(|step| step.at <= self.difference.at);
        let starts_midway = self.script().steps[0].action.start() > Some(Micros::ZERO);
        let is_limited =
            self.origin_has(OriginTrait::GuestsGetPreview) && self.script().has(ViewerTrait::Guest);
        // The origin sends the end of every range of clock times.
        starts_midway
            || is_limited
            || self.scenario.is_dated()
            || later.any(|step| {
                step.action.start().is_some()
                    || matches!(
                        step.action,
                        Action::FastForward
                            | Action::PlayDubbed
                            | Action::ReportBuffer
                            | Action::DropSound
                    )
            })
    }

    /// Whether it has resumed from a pause within the last three groups of pictures.
    pub fn has_just_resumed(&self) -> bool {
        self.has_resumed_within(GOP * 3)
    }

    /// Whether its last PLAY with a range has named an end, and it has played on with none since.
    pub fn has_resumed_a_closed_range(&self) -> bool {
        let past = self.script().steps.iter().filter(|step| step.at <= self.difference.at);
        let plays: Vec<_> = past.map(|step| step.action).filter(|it| it.is_play()).collect();
        let last_range = plays.iter().rposition(|action| action.start().is_some());
        last_range.is_some_and(|at| {
            matches!(plays[at], Action::PlayBetween(..)) && plays[at..].contains(&Action::Play)
        })
    }

    pub fn has_resumed_within(&self, span: Micros) -> bool {
        let times = self.difference.at - span..=self.difference.at;
        let mut is_paused = false;
        for Step { at, action } in self.script().steps.iter().filter(|step| step.action.steers()) {
            if is_paused && matches!(action, Action::Play | Action::PlayNow) && times.contains(at) {
                return true;
            }
            is_paused = *action == Action::Pause;
        }
        false
    }

    /// Whether the origin has by now hung up on any viewer as it got to the title's end for that one.
    pub fn follows_a_throw_off_near_the_end(&self) -> bool {
        self.near_end_throw_offs.iter().any(|&at| at <= self.difference.at)
    }

    /// Whether the viewer has by now made a PLAY that would have brought it nothing with no box.
    pub fn follows_an_ignored_play(&self) -> bool {
        self.first_ignored_play.is_some_and(|at| at <= self.difference.at + self.round_trip())
    }

    /// Whether the viewer began to play before the box could have heard the origin announce a chapter.
    pub fn began_before_first_chapter(&self) -> bool {
        self.first_chapter.is_none_or(|at| self.script().steps[0].at <= at + self.round_trip())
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

    /// Whether its last PLAY has named an end less than 50 ms before the title's.
    pub fn has_asked_for_nearly_all(&self) -> bool {
        let mut steps = self.script().steps.iter();
        let last_play = steps.rfind(|step| step.action.is_play() && step.at <= self.difference.at);
        let nearly_all = DURATION - Micros::millis(50)..DURATION;
        last_play.is_some_and(
            |step| matches!(step.action, Action::PlayBetween(_, end) if nearly_all.contains(&end)),
        )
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
        self.is_stall_of_at_most(Micros::FOREVER)
    }

    pub fn is_stall_of_at_most(&self, most: Micros) -> bool {
        match *self.kind() {
            Kind::End { by, .. } => (-most..Micros::ZERO).contains(&by),
            Kind::Behind { by, .. } => by <= most,
            Kind::Late { by, .. } => by <= most,
            _ => false,
        }
    }

    /// Whether it is a stall that is no longer than an origin takes to reach a gap. The report that
    /// comes with a late BYE shows that too, since it has the date of the last packet.
    pub fn is_wait_at_a_gap(&self) -> bool {
        match self.kind() {
            Kind::ReportDate(by) => (-self.longest_wait()..Micros::ZERO).contains(by),
            _ => self.is_stall_of_at_most(self.longest_wait()),
        }
    }

    /// Whether no more than a group of pictures is left out.
    pub fn is_short_skip(&self) -> bool {
        matches!(self.kind(), Kind::Skip { packets: ..=50, .. })
    }

    /// The longest that an origin takes to reach a gap. It starts up to a GOP before where it is
    /// asked, which may be two before the gap. The box assumes 6 s for a GOP that it cannot see.
    pub fn longest_wait(&self) -> Micros {
        let gop = if self.scenario.format == Format::Opaque { Micros::secs(6) } else { GOP };
        gop * 3 + Micros::secs(1)
    }

    /// How much later the Range in a reply starts, if that is the difference.
    pub fn range_shift(&self) -> Option<Micros> {
        let Kind::Header { name, direct, boxed } = self.kind() else { return None };
        let start = |text: &Option<String>| {
            super::calendar::read_range(self.scenario, text.as_ref()?)?.start
        };
        Some(start(boxed)? - start(direct)?).filter(|&by| name == "Range" && by != Micros::ZERO)
    }

    /// How much later the position in an answer is, if that is the difference.
    pub fn position_shift(&self) -> Option<Micros> {
        let Kind::Body { direct, boxed } = self.kind() else { return None };
        let seconds = |body: &str| body.strip_prefix("position: ")?.trim_end().parse::<f64>().ok();
        Some(crate::world::secs(seconds(boxed)? - seconds(direct)?))
    }

    /// Whether the viewer is at another place in the title, or is told so.
    pub fn is_misplaced(&self) -> bool {
        use Kind::{Ahead, Behind, End, Repeat, Skip, Start};
        self.range_shift().is_some()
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

    /// Whether it is misplaced, or shows that in a stated position, a date or the time of the BYE.
    pub fn is_out_of_place(&self) -> bool {
        self.is_misplaced()
            || matches!(
                self.kind(),
                Kind::Position(_)
                    | Kind::ReportDate(_)
                    | Kind::Late { .. }
                    | Kind::Missing(Signal::Bye { .. })
                    | Kind::Extra(Signal::Bye { .. })
            )
    }
}

impl fmt::Display for Case<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Difference { at, action, kind, .. } = &self.difference;
        write!(f, "viewer {} at {at} s, after {action:?}: {kind:?}", self.viewer)
    }
}
