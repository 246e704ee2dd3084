//! What a title knows of one session with its origin.

use serde::{Deserialize, Serialize};

use crate::cache::{Manner, SplicePointId};
use crate::clock::Instant;
use crate::config::Prefetch;
use crate::engine::PlayResponse;
use crate::engine::fill::Fill;
use crate::engine::lead_track;
use crate::engine::origins::OriginKey;
use crate::engine::planner::Fetch;
use crate::engine::upstream::{Command, Source, State};
use crate::wire::Micros;

/// Names an upstream within its title. Earlier upstreams compare as less.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct UpstreamId {
    pub serial: u64,
    pub slot: usize,
}

/// The slot of the viewer or preload that an upstream came with.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum DemandId {
    Viewer(usize),
    Preload(usize),
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Upstream {
    pub id: UpstreamId,
    pub owner: DemandId,
    pub origin: OriginKey,
    /// Pausing the origin and resuming it loses nothing.
    pub pauses_in_place: bool,
    pub prefetch: Prefetch,
    pub manner: Option<Manner>,
    pub standing: Standing,
    /// Where the session was last known to stand. It is `None` if the session has never played.
    pub position: Option<Micros>,
    pub round_trip: Micros,
    /// The command that it has yet to collect.
    pub command: Option<Command>,
    /// When the planner is next asked about it.
    pub replan_at: Instant,
    /// It has delivered something that the cache lacked.
    pub has_fetched: bool,
    /// The size of all the payloads that it has delivered.
    pub bytes: u64,
    /// When its fill began, the cache reached past the title's first group of pictures. A live
    /// origin that starts viewers at its last key frame would then not have started it in that one.
    pub came_after_first_gop: bool,
    /// The cache has the title's start from it.
    pub has_laid_start: bool,
    /// The origin has answered the first request as if for a live stream.
    pub began_now: bool,
    /// It is there while the upstream, should the title be live, may be sending its past.
    pub time_shift: Option<TimeShift>,
    pub seeks: SeekEvidence,
    pub handover: HandoverProgress,
    pub role: Role,
    phase: Phase,
}

/// What is known of whether an upstream would send what the cache has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Standing {
    /// Nothing, beyond what other sessions that asked in the same manner have shown.
    Newcomer,
    /// The cache has the title from this very session.
    Author,
    /// It has been seen to send what the cache has.
    Agreed,
    /// An earlier request may still be changing what it sends. Nothing of it is stored until it has
    /// been seen to agree.
    Altered,
}

/// What an upstream is doing. It has no fill while what it sends is not to be stored.
#[derive(Debug, Serialize, Deserialize)]
enum Phase {
    Idle,
    /// It was paused just where its viewer was, so its own packets can take over when both resume.
    PausedInStep,
    Starting(StartReason),
    Playing(Option<Box<Fill>>),
    Stopping(Option<Box<Fill>>),
    Lost,
}

/// Why the engine has asked an upstream to start.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum StartReason {
    /// To close these gaps.
    HandOver(Fetch),
    /// To record what it sends from this position, which a live stream does not have.
    Record { from: Option<Micros> },
    /// Only so that its session is where the viewer is. It is stopped again at once.
    Align,
    /// To feed its viewer in place of the cache.
    HandBack,
}

/// What is needed to judge whether an upstream is sending the present of a live stream.
#[derive(Debug, Serialize, Deserialize)]
pub struct TimeShift {
    /// When the origin agreed to the play, and each track's timestamp for that moment if it gave one.
    pub began: Instant,
    pub first_ticks: Vec<Option<u32>>,
    pub sample: Option<Sample>,
    pub next_sample: Instant,
    /// How many samples in a row have been found to be live.
    pub matches: u8,
    /// What it sends may not be the title, whatever the samples show.
    pub is_untrusted: bool,
}

impl TimeShift {
    pub fn new(now: Instant, response: &PlayResponse) -> Self {
        Self {
            began: now,
            first_ticks: response.tracks.iter().map(|track| track.ticks).collect(),
            sample: None,
            next_sample: now,
            matches: 0,
            is_untrusted: false,
        }
    }
}

/// One unit that an upstream has sent.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Sample {
    pub hash: u64,
    pub arrival: Instant,
}

/// What is needed to judge from an upstream's content whether it has really moved.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct SeekEvidence {
    pub last_seek: Option<Seek>,
    /// Content has shown that the origin goes back to the start when it is asked to.
    pub has_rewound: bool,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Seek {
    /// Where the session stood before.
    pub stood: Micros,
    pub asked: Micros,
}

impl Seek {
    /// Whether a session that stood at the title's start has been asked to play from there.
    pub fn is_first_from_start(self) -> bool {
        self.stood == Micros::ZERO && self.asked == Micros::ZERO
    }
}

/// How the attempts to close the next gap are going.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct HandoverProgress {
    /// A handover has been asked for, and its outcome has not been counted yet.
    pub is_open: bool,
    pub last_request: Option<Instant>,
    /// How often the request has been repeated because the origin's content did not join up.
    pub retries: u8,
    /// Since when the viewer has been waiting at the gap.
    pub stalled_since: Option<Instant>,
    /// The viewer has paused. From this time on, a gap that would stall its resume is asked for once.
    pub ahead_of_resume: Option<Instant>,
    /// The last gap whose miss was put down to eviction.
    pub blamed_on_eviction: Option<SplicePointId>,
}

/// An upstream's part in feeding other viewers.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Role {
    /// The gaps that the other viewers know its fill to be pushing away.
    pub edges: Vec<SplicePointId>,
    /// Its fill goes on only for the sake of others.
    pub is_leaving: bool,
    /// Its viewer has left, or is waiting to put a request of its own to the origin.
    pub is_reclaimed: bool,
    /// How many of its takeovers in a row did not get far enough ahead of the leader.
    pub failed_takeovers: u8,
}

impl Upstream {
    pub fn new(id: UpstreamId, owner: DemandId, source: &Source, now: Instant) -> Self {
        let origin = OriginKey {
            server: source.server,
            kind: source.kind,
            tracks: source.tracks.clone(),
            over_udp: source.over_udp,
        };
        Self {
            id,
            owner,
            origin,
            pauses_in_place: source.pauses_in_place,
            prefetch: source.prefetch,
            manner: source.manner,
            standing: Standing::Newcomer,
            position: None,
            round_trip: Micros::ZERO,
            command: None,
            replan_at: now,
            has_fetched: false,
            bytes: 0,
            came_after_first_gop: false,
            has_laid_start: false,
            began_now: false,
            time_shift: None,
            seeks: SeekEvidence::default(),
            handover: HandoverProgress::default(),
            role: Role::default(),
            phase: Phase::Idle,
        }
    }

    pub fn state(&self) -> State {
        match self.phase {
            Phase::Idle | Phase::PausedInStep => State::Idle,
            Phase::Starting(_) => State::Starting,
            Phase::Playing(_) => State::Playing,
            Phase::Stopping(_) => State::Stopping,
            Phase::Lost => State::Lost,
        }
    }

    /// Whether it is sending for a fill, and has not been told to stop.
    pub fn is_filling(&self) -> bool {
        matches!(self.phase, Phase::Playing(Some(_)))
    }

    /// Whether it has been asked to start for the sake of its viewer's position, and not of a gap.
    pub fn is_aligning(&self) -> bool {
        matches!(self.phase, Phase::Starting(StartReason::Align | StartReason::HandBack))
    }

    pub fn is_taking_back(&self) -> bool {
        matches!(self.phase, Phase::Starting(StartReason::HandBack))
    }

    pub fn is_paused_in_step(&self) -> bool {
        matches!(self.phase, Phase::PausedInStep)
    }

    pub fn fill(&self) -> Option<&Fill> {
        match &self.phase {
            Phase::Playing(fill) | Phase::Stopping(fill) => fill.as_deref(),
            _ => None,
        }
    }

    pub fn fill_mut(&mut self) -> Option<&mut Fill> {
        match &mut self.phase {
            Phase::Playing(fill) | Phase::Stopping(fill) => fill.as_deref_mut(),
            _ => None,
        }
    }

    /// How far its fill has come, on the track that says most about that.
    pub fn fill_position(&self) -> Option<Micros> {
        Some(self.fill()?.position(lead_track(&self.origin.tracks)))
    }

    /// The caller closes the fill. The upstream itself goes on as it was.
    pub fn take_fill(&mut self) -> Option<Box<Fill>> {
        match &mut self.phase {
            Phase::Playing(fill) | Phase::Stopping(fill) => fill.take(),
            _ => None,
        }
    }

    /// A viewer's own request has been accepted. If it `has_moved` the upstream, earlier attempts no
    /// longer count.
    pub fn begin_new_play(&mut self, now: Instant, has_moved: bool) {
        self.replan_at = now;
        if has_moved {
            self.seeks = SeekEvidence::default();
            self.handover = HandoverProgress::default();
        }
        self.handover.stalled_since = None;
        self.handover.ahead_of_resume = None;
        self.role.is_reclaimed = false;
    }

    /// Gives the command to start. Any fill has been closed.
    pub fn start(&mut self, from: Option<Micros>, reason: StartReason) {
        self.command = Some(Command::Start { from, until: None });
        self.phase = Phase::Starting(reason);
    }

    /// Gives the command to feed its viewer in place of the cache. Any fill has been closed.
    pub fn take_back(&mut self, from: Micros, until: Option<Micros>) {
        self.command = Some(Command::Start { from: Some(from), until });
        self.phase = Phase::Starting(StartReason::HandBack);
    }

    /// Gives the command to stop.
    pub fn stop(&mut self) {
        self.command = Some(Command::Stop);
        self.set_stopping();
    }

    /// It is sending. Returns why, if that is the answer to a command of ours.
    pub fn set_playing(&mut self) -> Option<StartReason> {
        let fill = self.take_fill();
        match std::mem::replace(&mut self.phase, Phase::Playing(fill)) {
            Phase::Starting(reason) => Some(reason),
            _ => None,
        }
    }

    /// It is sending, and this fill records that. Any other fill has been closed.
    pub fn set_filling(&mut self, fill: Fill) {
        self.phase = Phase::Playing(Some(Box::new(fill)));
    }

    /// It has been asked to stop. Its fill goes on until it has.
    pub fn set_stopping(&mut self) {
        self.phase = Phase::Stopping(self.take_fill());
    }

    /// It is not sending. Any fill has been closed.
    pub fn set_idle(&mut self) {
        self.phase = Phase::Idle;
    }

    pub fn set_paused_in_step(&mut self) {
        self.phase = Phase::PausedInStep;
    }

    pub fn set_lost(&mut self) {
        self.phase = Phase::Lost;
        self.position = None;
    }
}
