//! Compares what one viewer saw in the two runs, step by step.

use std::ops::RangeInclusive;

use millpond::wire::dsmcc::{Ack, Subject};

use super::allowed::{EARLIER_START, FORGETTING_TIME, MOVE_TIME, RECOVERY, RESOLUTION};
use super::network::Record;
use super::scenario::{Action, Step};
use crate::dsmcc::server::Piece;
use crate::dsmcc::title::{PACK_LEN, PACKS_PER_GOP, position_of, time_of};
use crate::world::Micros;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Bytes came that the server does not have.
    ForeignBytes,
    /// The first acknowledgement has another subject or status, or is missing.
    Answer,
    /// A later acknowledgement has, or one is missing or extra.
    Notice,
    /// An acknowledgement gives another position.
    AckPosition,
    /// The media is of another file, starts elsewhere, or has a hole or a repeat.
    Media,
    /// The step leaves the viewer elsewhere.
    Progress,
    SlowAnswer,
    Stall,
}

pub enum Verdict {
    Same,
    /// The runs agree until this step, where a close call may have parted them.
    Parted(usize),
    /// The first step that differs.
    Differs(usize, Kind),
}

pub fn compare(steps: &[Step], direct: &[Record], boxed: &[Record]) -> Verdict {
    let mut lead = Micros::ZERO;
    let mut lateness = Micros::ZERO;
    for (index, ((step, direct), boxed)) in steps.iter().zip(direct).zip(boxed).enumerate() {
        let mut twins = Twins::new(step, direct, boxed, lead);
        if index > 0 && steps[index - 1].mishap.is_some() && boxed.server.was_moved {
            // The box may still be making up for a loss at the end of the last step.
            twins.recovery = RECOVERY;
        }
        if index > 0 && steps[index - 1].wait >= FORGETTING_TIME {
            twins.allow_for_forgetting();
        }
        lateness = match (step.action, direct.seen.delay, boxed.seen.delay) {
            (Action::Select(_), ..) => Micros::ZERO,
            (_, Some(direct), Some(boxed)) => lateness + boxed - direct,
            _ => lateness,
        };
        if direct.server.was_cut_off || boxed.server.was_cut_off {
            twins.allow_for_lateness(lateness);
        }
        let next_mishap = steps.get(index + 1).and_then(|next| next.mishap);
        let reach = *twins.lead.end().max(&-*twins.lead.start())
            + next_mishap.map_or(Micros::ZERO, |_| RECOVERY);
        let is_close_call = direct.server.margin <= reach;
        match twins.difference() {
            Some(Kind::Notice | Kind::AckPosition | Kind::Progress) | None if is_close_call => {
                return Verdict::Parted(index);
            }
            Some(kind) => return Verdict::Differs(index, kind),
            None => lead = boxed.seen.position - direct.seen.position,
        }
    }
    Verdict::Same
}

/// One step in both runs.
struct Twins<'a> {
    step: &'a Step,
    direct: &'a Record,
    boxed: &'a Record,
    /// How far ahead in the title the box may have the viewer.
    lead: RangeInclusive<Micros>,
    recovery: Micros,
    was_forgotten: bool,
}

impl<'a> Twins<'a> {
    /// `lead` is how far ahead the box had the viewer before this step.
    fn new(step: &'a Step, direct: &'a Record, boxed: &'a Record, lead: Micros) -> Self {
        let recovery = step.mishap.map_or(Micros::ZERO, |_| RECOVERY);
        let mut least = lead.min(Micros::ZERO) - RESOLUTION - recovery;
        let mut most = lead.max(Micros::ZERO) + RESOLUTION + recovery;
        if boxed.server.was_moved {
            most += boxed.seen.delay.unwrap_or_default().min(MOVE_TIME);
            if boxed.server.heard_viewer
                && !matches!(step.action, Action::Play | Action::PlayFor(_))
            {
                least = least - EARLIER_START;
            }
        }
        Self { step, direct, boxed, lead: least..=most, recovery, was_forgotten: false }
    }

    /// Access expires by the clock. A viewer whose answers since its select have taken `lateness`
    /// longer in all has played that much less by then.
    fn allow_for_lateness(&mut self, lateness: Micros) {
        let least = *self.lead.start() - lateness.max(Micros::ZERO);
        self.lead = least..=*self.lead.end() - lateness.min(Micros::ZERO);
    }

    fn allow_for_forgetting(&mut self) {
        self.lead = *self.lead.start() - EARLIER_START..=*self.lead.end();
        self.was_forgotten = true;
    }

    fn difference(&self) -> Option<Kind> {
        let direct = &self.direct.seen;
        let boxed = &self.boxed.seen;
        let direct_acks = self.distinct(&direct.acks);
        let boxed_acks = self.distinct(&boxed.acks);
        let status = |ack: &Ack| (ack.subject, ack.accepted);
        let is_placed = |(direct, boxed): (&Ack, &Ack)| match (direct.position, boxed.position) {
            (Some(direct), Some(boxed)) => self.is_near(position_of(direct), position_of(boxed)),
            (direct, boxed) => direct == boxed,
        };
        let move_time = if self.boxed.server.was_moved { MOVE_TIME } else { Micros::ZERO };
        let latest_answer = direct.delay.map(|delay| delay + move_time + self.recovery);
        // An unknown command may get no answer, and a report of the end is none.
        let answer = |acks: &[Ack]| {
            let first = acks.first().map(status);
            first.filter(|&(it, _)| it != Subject::Error || self.step.action != Action::Unknown)
        };
        let checks = [
            (Kind::ForeignBytes, boxed.foreign == 0),
            (Kind::Answer, answer(&direct_acks) == answer(&boxed_acks)),
            (Kind::Media, self.has_same_media()),
            (Kind::Stall, boxed.longest_wait <= direct.longest_wait + RESOLUTION + self.recovery),
            (Kind::Notice, direct_acks.iter().map(status).eq(boxed_acks.iter().map(status))),
            (Kind::AckPosition, direct_acks.iter().zip(&boxed_acks).all(is_placed)),
            (Kind::Progress, self.is_near(direct.position, boxed.position)),
            (Kind::SlowAnswer, boxed.delay <= latest_answer),
        ];
        checks.into_iter().find(|(_, holds)| !holds).map(|(kind, _)| kind)
    }

    fn is_near(&self, direct: Micros, boxed: Micros) -> bool {
        self.lead.contains(&(boxed - direct))
    }

    fn has_same_media(&self) -> bool {
        match (&self.direct.seen.starts[..], &self.boxed.seen.starts[..], self.step.action) {
            // An earlier start may leave nothing to play backwards.
            ([direct], [], Action::Reverse) => self.is_near(time_of(direct.start), Micros::ZERO),
            ([], [boxed], Action::Resume | Action::Play) if self.was_forgotten => {
                self.starts_at_answer(*boxed)
            }
            // A stopped server that accepts a resume does so from the key frame that it was moved to.
            ([], [boxed], Action::Resume) if self.boxed.server.heard_viewer => {
                self.boxed.server.was_moved && self.starts_at_answer(*boxed)
            }
            (direct, boxed, _) => {
                direct.len() == boxed.len()
                    && direct
                        .iter()
                        .zip(boxed)
                        .all(|(&direct, &boxed)| self.starts_alike(direct, boxed))
            }
        }
    }

    /// Whether normal play starts near the position that the server answers with when there is no box.
    fn starts_at_answer(&self, boxed: Piece) -> bool {
        let answer = self.direct.seen.acks.first().and_then(|ack| ack.position);
        let is_near = |pts| self.is_near(position_of(pts), time_of(boxed.start));
        !boxed.is_trick && answer.is_some_and(is_near)
    }

    fn starts_alike(&self, direct: Piece, boxed: Piece) -> bool {
        let is_key_frame = |piece: Piece| piece.start.is_multiple_of(PACK_LEN * PACKS_PER_GOP);
        direct.file() == boxed.file()
            && self.is_near(time_of(direct.start), time_of(boxed.start))
            && (is_key_frame(boxed) || !is_key_frame(direct) || self.boxed.server.heard_viewer)
    }

    /// The acknowledgements, without the copies that a mishap has caused.
    fn distinct(&self, acks: &[Ack]) -> Vec<Ack> {
        let mut distinct: Vec<Ack> = Vec::new();
        for &ack in acks {
            let is_copy_of = |earlier: &Ack| match (earlier.position, ack.position) {
                (Some(earlier), Some(later)) => later.since(earlier).abs() <= RECOVERY + RESOLUTION,
                _ => *earlier == ack,
            };
            if self.step.mishap.is_none() || !distinct.iter().any(is_copy_of) {
                distinct.push(ack);
            }
        }
        if self.step.mishap.is_some() {
            // An error can overtake an answer that has to be asked for again.
            distinct.sort_by_key(|ack| ack.subject == Subject::Error);
        }
        distinct
    }
}
