//! Compares what one viewer saw with no box (`direct`) and through the box (`boxed`).

mod media;
mod messages;
mod plays;
mod reports;
mod signals;
mod stamps;

use self::plays::Stretch;
use super::allowed;
use super::content::{Content, Version};
use super::scenario::{Action, Scenario, Script};
use super::transcript::Transcript;
use crate::world::Micros;

#[derive(Clone, Debug, PartialEq)]
pub struct Difference {
    pub at: Micros,
    /// The viewer's last request by then.
    pub action: Action,
    /// When a PLAY last moved the viewer to another place in the title.
    pub stretch_began: Micros,
    /// That PLAY needs the origin, and has come after the end of the media.
    pub is_taken_over_at_the_end: bool,
    pub kind: Kind,
}

/// What differs. An amount is the boxed run's value less the direct run's.
#[derive(Clone, Debug, PartialEq)]
pub enum Kind {
    /// The statuses of all the replies to one request.
    Status {
        direct: Vec<u16>,
        boxed: Vec<u16>,
    },
    LateReply(Micros),
    StartLine {
        direct: String,
        boxed: String,
    },
    Header {
        name: String,
        direct: Option<String>,
        boxed: Option<String>,
    },
    HeaderOrder,
    Body {
        direct: String,
        boxed: String,
    },
    Junk,

    /// A track starts at another place in the title.
    Start {
        track: usize,
        by: Micros,
    },
    /// A track's media stops by itself at another place.
    End {
        track: usize,
        by: Micros,
    },
    /// Packets are left out that the WAN would not have lost.
    Skip {
        track: usize,
        packets: usize,
    },
    /// A packet comes again, or after a later one.
    Repeat {
        track: usize,
    },
    /// The viewer has got less far in the title than it would have by now.
    Behind {
        track: usize,
        /// The most that it is behind in this stretch, beyond an earlier start.
        by: Micros,
    },
    Ahead {
        track: usize,
        /// The most that it is ahead in this stretch, beyond a fast start.
        by: Micros,
    },
    /// Media comes before a PLAY has been accepted, or after a PAUSE or TEARDOWN has.
    MediaWhileStopped,
    Version {
        direct: Vec<Version>,
        boxed: Vec<Version>,
    },
    /// Payloads that are not the title's own, such as parameter sets.
    OtherPayloads {
        direct: usize,
        boxed: usize,
    },
    /// The RTP version, padding, marker or payload type.
    Flags,
    /// A frame's date or flags, or the `CSeq` that comes with those.
    Stamp {
        direct: Vec<u8>,
        boxed: Vec<u8>,
    },
    SourcePort,
    Ssrc,
    Numbering,
    Timestamps,
    /// The position that a player works out from Range, RTP-Info and a packet's timestamp.
    Position(Micros),

    /// The viewer has had no sender report for longer than RFC 3550 §6.2 suggests.
    NoReport,
    /// A later play's packets come before its first report, so they are dated by an earlier play's.
    OutdatedReport,
    /// The date in a sender report.
    ReportDate(Micros),
    /// How the reports line up the sound with the picture.
    ReportSync(Micros),
    ReportCounts,
    Cname {
        direct: Option<String>,
        boxed: Option<String>,
    },

    /// The signal that ends the media comes, but later than the media's start explains.
    Late {
        signal: Signal,
        by: Micros,
    },
    Missing(Signal),
    Extra(Signal),
}

/// Something that the origin does of its own accord.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Signal {
    Bye {
        track: usize,
    },
    /// An RTCP packet that is neither a sender report nor a BYE.
    OtherRtcp {
        track: usize,
        bytes: Vec<u8>,
    },
    /// A packet of metadata.
    Event(String),
    Request(String),
    HangUp,
}

/// How much of the rest of a dialogue a difference makes it pointless to compare.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Reach {
    Session,
    /// Until a PLAY puts both viewers in the same place again.
    Stretch,
    Itself,
}

impl Kind {
    fn reach(&self) -> Reach {
        match self {
            Self::Status { direct, boxed } if direct.last() != boxed.last() => Reach::Session,
            Self::Missing(Signal::HangUp) | Self::Extra(Signal::HangUp) => Reach::Session,
            Self::LateReply(by) if *by > allowed::RESOLUTION => Reach::Session,
            Self::Start { .. }
            | Self::End { .. }
            | Self::Skip { .. }
            | Self::Repeat { .. }
            | Self::Behind { .. }
            | Self::Late { .. }
            | Self::Ahead { .. }
            | Self::MediaWhileStopped => Reach::Stretch,
            _ => Reach::Itself,
        }
    }
}

/// One viewer's two transcripts.
#[derive(Clone, Copy)]
pub struct Twins<'a> {
    pub scenario: &'a Scenario,
    pub content: &'a Content,
    pub viewer: usize,
    pub direct: &'a Transcript,
    pub boxed: &'a Transcript,
}

/// The differences so far, each after its time.
type Found = Vec<(Micros, Kind)>;

impl Twins<'_> {
    /// Every difference that is not allowed, in order, but for those that follow from an earlier one.
    pub fn differences(&self) -> Vec<Difference> {
        // Most viewers are only relayed, and a search spends much of its time on them.
        if self.direct == self.boxed {
            return Vec::new();
        }
        let mut found = Found::new();
        let stretches = plays::stretches(self);
        let setback = stretches.iter().map(|stretch| stretch.setback).max().unwrap_or_default();
        messages::compare(self, setback, &mut found);
        media::compare(self, &stretches, &mut found);
        reports::compare(self, &stretches, &mut found);
        let comparable_until = signals::compare(self, &stretches, &mut found);
        found.sort_by_key(|(at, kind)| (*at, kind.reach()));

        let mut differences = Vec::new();
        let mut muted_until = Micros::ZERO;
        for (at, kind) in found {
            if at < muted_until || at >= comparable_until {
                continue;
            }
            let stretch = Stretch::at(&stretches, at);
            let exchange = self.direct.exchanges.iter().rfind(|exchange| exchange.sent <= at);
            let action = exchange.unwrap().action;
            // At twice the speed, a late start leaves the viewer twice as far behind.
            let reach = match (action, &kind) {
                (Action::FastForward, Kind::LateReply(by)) => Kind::LateReply(*by * 2).reach(),
                _ => kind.reach(),
            };
            muted_until = match reach {
                Reach::Session => Micros::FOREVER,
                Reach::Stretch => {
                    let next = stretches.iter().find(|next| next.from > at && !next.carries_on);
                    stretch.map_or(at, |_| next.map_or(Micros::FOREVER, |next| next.from))
                }
                Reach::Itself => at,
            };
            differences.push(Difference {
                at,
                action,
                stretch_began: stretch.map_or(at, |stretch| stretch.from),
                is_taken_over_at_the_end: stretch.is_some_and(|stretch| stretch.is_at_the_end),
                kind,
            });
        }
        differences
    }

    fn script(&self) -> &Script {
        &self.scenario.viewers[self.viewer]
    }

    fn lead(&self) -> Micros {
        allowed::lead(self.scenario, self.script())
    }

    /// Whether the origin has agreed by this time to stop the sound.
    fn has_dropped_sound(&self, by: Micros) -> bool {
        let mut accepted = self.direct.exchanges.iter().filter(|each| each.acceptance().is_some());
        accepted.any(|exchange| exchange.action == Action::DropSound && exchange.sent <= by)
    }

    /// Whether a step of the script starts, moves or stops the media between these times.
    fn is_steered_between(&self, from: Micros, to: Micros) -> bool {
        let steps = &self.script().steps;
        let steers = |action: Action| action.steers() || action == Action::DropSound;
        steps.iter().any(|step| steers(step.action) && (from..=to).contains(&step.at))
    }
}
