//! Finds out why a server has stopped, by asking it things that move nothing.
//!
//! The protocol reports the end of a title, a fault and the end of a session with the same error. So
//! the box asks for a play of no length, which draws another error only at the end, and then for the
//! position, which a server gives only to a viewer whose session it still has.

use serde::{Deserialize, Serialize};

use super::control::Controller;
use super::receiver::LastMedia;
use super::{Ability, Context, Finding};
use crate::cache::Signals;
use crate::clock::Instant;
use crate::engine::upstream::Event;
use crate::engine::{Ending, UpstreamHandle};
use crate::wire::Micros;
use crate::wire::dsmcc::{Ack, Command};

/// An error that follows the end of a title this closely may be a copy of the report of that.
const END_NOTICE_TIME: Micros = Micros::millis(500);
/// An inquiry that takes longer than this is kept from looking like a silent server.
const SLOW_INQUIRY: Micros = Micros::millis(500);

/// What has made the box ask.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) enum Occasion {
    /// A play has stopped by itself `at` this time, with or without `notice`.
    Stop { at: Instant, last: LastMedia, notice: bool },
    /// An error has come that may be only a copy of an earlier one.
    StrayError,
    /// The viewer's command is waiting to know whether the server accepts jumps.
    Jump,
    /// The viewer's command is waiting to know whether the server lets it play.
    Play,
}

/// What the server has made of one question.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Answer {
    Missing,
    Refused,
    Accepted,
    /// It has reported an error, as it does for a play at the end of a title.
    Error,
}

/// Runs one inquiry at a time, and accounts for the server's errors.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Inquirer {
    inquiry: Option<Inquiry>,
    /// When a play last stopped by itself.
    ended_at: Option<Instant>,
    /// An error has been kept from the viewer, and the server has yet to be asked about it.
    pub has_stray_error: bool,
}

impl Inquirer {
    /// Puts the questions that the occasion calls for. `jumps` is what is known of the server so far.
    pub fn ask(&mut self, occasion: Occasion, jumps: Ability, control: &mut Controller) {
        self.inquiry = Some(Inquiry::new(occasion, jumps == Ability::Accepts));
        match occasion {
            Occasion::Stop { .. } => control.ask(&[control.empty_play(), control.position_query()]),
            Occasion::StrayError | Occasion::Jump => control.ask(&[control.position_query()]),
            Occasion::Play => control.ask(&[control.empty_play()]),
        }
    }

    pub fn is_asking(&self) -> bool {
        self.inquiry.is_some()
    }

    /// Whether it has been asking about the end of a play for so long that the engine might take the
    /// silence for the end of the title.
    pub fn is_slow(&self, now: Instant) -> bool {
        self.is_asking() && self.ended_at.is_some_and(|at| now >= at + SLOW_INQUIRY)
    }

    pub fn note_end(&mut self, now: Instant) {
        self.ended_at = Some(now);
    }

    pub fn note_answer(&mut self, question: Command, ack: Ack) {
        if let Some(inquiry) = &mut self.inquiry {
            inquiry.note_answer(question, ack);
        }
    }

    /// Takes an error that does not end a recorded play. Returns true if the box may have caused it.
    pub fn explains_error(&mut self, now: Instant, control: &mut Controller) -> bool {
        if let Some(inquiry) = &mut self.inquiry {
            if let Occasion::Jump = inquiry.occasion {
                return false;
            }
            if control.handle_error(now) || inquiry.play == Answer::Accepted {
                inquiry.play = Answer::Error;
                // A server that stands at the end answers any play with an error.
                self.has_stray_error |= matches!(inquiry.occasion, Occasion::Play);
                return true;
            }
        }
        let may_be_copy = self.ended_at.is_some_and(|at| now < at + END_NOTICE_TIME);
        let is_explained = may_be_copy || control.expects_ack(now);
        self.has_stray_error |= is_explained;
        is_explained
    }

    pub fn take_stray_error(&mut self) -> bool {
        std::mem::take(&mut self.has_stray_error)
    }

    /// Ends the inquiry, if there is one, and returns what it has found.
    pub fn conclude(&mut self, cx: &mut Context<'_>, upstream: UpstreamHandle) -> Option<Finding> {
        Some(self.inquiry.take()?.conclude(cx, upstream))
    }
}

/// One round of questions, and the answers so far.
#[derive(Debug, Serialize, Deserialize)]
struct Inquiry {
    occasion: Occasion,
    play: Answer,
    position: Answer,
    /// The server was known to accept jumps, so it has no other reason to withhold its position.
    could_jump: bool,
}

impl Inquiry {
    fn new(occasion: Occasion, could_jump: bool) -> Self {
        Self { occasion, play: Answer::Missing, position: Answer::Missing, could_jump }
    }

    fn note_answer(&mut self, question: Command, ack: Ack) {
        let answer = if ack.accepted { Answer::Accepted } else { Answer::Refused };
        match question {
            Command::Play { .. } => self.play = answer,
            Command::Jump { .. } => self.position = answer,
            _ => {}
        }
    }

    /// Tells the engine what the answers say about the title, and returns what they mean for the viewer.
    fn conclude(self, cx: &mut Context<'_>, upstream: UpstreamHandle) -> Finding {
        let (at, last, notice) = match self.occasion {
            Occasion::Jump if self.position != Answer::Missing => return Finding::JumpAbility,
            Occasion::Play if self.play != Answer::Missing => {
                return Finding::Permission { is_granted: self.play != Answer::Refused };
            }
            Occasion::StrayError if self.is_thrown_off() => return Finding::ThrownOff,
            Occasion::Jump | Occasion::Play | Occasion::StrayError => return Finding::Nothing,
            Occasion::Stop { at, last, notice } => (at, last, notice),
        };
        let mut ending = self.ending(last);
        if ending == Ending::Fault && self.position == Answer::Refused {
            // A server that ends two sessions at the same byte may be doing so at the end of the
            // title. Nothing is cached as the end, but the viewer must get all that leads up to it.
            let title = upstream.title_id(cx.engine);
            let may_be_end =
                last.is_between_packets && cx.engine.cache.note_break(title, last.tail);
            if self.is_thrown_off() && !may_be_end {
                upstream.report(cx.engine, cx.now, Event::Stopped);
                return Finding::ThrownOff;
            }
        }
        // A server that ends titles in silence may have ended this session just afterwards. Its error
        // is repeated to other viewers only if a second session has ended in the same way.
        let has_lost_session = self.play == Answer::Refused && self.position == Answer::Refused;
        if ending == Ending::Clean && notice && last.ends_in_lull && has_lost_session {
            let title = upstream.title_id(cx.engine);
            if !cx.engine.cache.note_break(title, last.tail) {
                ending = Ending::Fault;
            }
        }
        let signals =
            Signals { notice: notice || self.play == Answer::Error, ..Signals::default() };
        upstream.report(cx.engine, at, Event::Ended { track: 0, ending, signals });
        match ending {
            Ending::Clean | Ending::Truncated => Finding::End,
            Ending::Suspect | Ending::Fault => Finding::Fault,
        }
    }

    /// Whether the server has ended the viewer's session.
    fn is_thrown_off(&self) -> bool {
        self.position == Answer::Refused && self.could_jump
    }

    /// What the answers say about the title, whose play has stopped after `last`.
    fn ending(&self, last: LastMedia) -> Ending {
        match (self.play, self.position) {
            // A silent server gives no error, and one that has ended the session gives no answer.
            _ if last.has_end_code => Ending::Clean,
            (Answer::Error, Answer::Accepted) if last.is_between_packets => Ending::Clean,
            // The engine has counted the silence before the error as one stop at this place already.
            _ if last.has_stalled => Ending::Fault,
            (Answer::Error, Answer::Accepted) => Ending::Truncated,
            // A server may end a play of no length before it looks at the title.
            (Answer::Accepted, Answer::Accepted) => Ending::Suspect,
            _ => Ending::Fault,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Answer::*;
    use super::*;

    #[test]
    fn an_error_is_the_end_only_if_the_server_repeats_it_and_keeps_the_session() {
        let plain = LastMedia {
            has_end_code: false,
            is_between_packets: true,
            has_stalled: false,
            ends_in_lull: false,
            tail: 0,
        };
        let table = [
            (plain, Error, Accepted, Ending::Clean),
            (LastMedia { is_between_packets: false, ..plain }, Error, Accepted, Ending::Truncated),
            (LastMedia { has_end_code: true, ..plain }, Refused, Refused, Ending::Clean),
            (plain, Accepted, Accepted, Ending::Suspect),
            (LastMedia { has_stalled: true, ..plain }, Accepted, Accepted, Ending::Fault),
            (plain, Refused, Accepted, Ending::Fault),
            (plain, Refused, Refused, Ending::Fault),
            (plain, Error, Refused, Ending::Fault),
            (plain, Missing, Missing, Ending::Fault),
        ];
        for (last, play, position, ending) in table {
            let occasion = Occasion::Stop { at: Instant::now(), last, notice: true };
            let inquiry = Inquiry { play, position, ..Inquiry::new(occasion, true) };
            assert_eq!(inquiry.ending(last), ending, "{inquiry:?}");
        }
    }
}
