//! What one twin test runs: an origin, its viewers, and what each of them does and when.
//!
//! A device is a set of traits. To model a new one, add a trait here and give it its effect in the
//! model origin or viewer. The seeded dialogues then draw it along with the others.

use std::fmt;

use strum::VariantArray;

use crate::world::Micros;

/// The length of every recording.
pub const DURATION: Micros = Micros::secs(16);
/// The time from one key frame to the next.
pub const GOP: Micros = Micros::secs(2);
/// The time from one picture to the next.
pub const FRAME: Micros = Micros::millis(100);
/// The origin sends its first sender reports this long after a PLAY.
pub const FIRST_REPORT: Micros = Micros::secs(1);
/// A viewer has set up its session by this long after it arrives, and then takes its first step.
pub const SETUP_TIME: Micros = Micros::millis(500);

/// Each packet of metadata starts with this.
pub const EVENT: &str = "<event ";
/// The packets of another session have this SSRC, and a viewer discards them.
pub const FOREIGN_SSRC: u32 = 0xdead_beef;

/// A way in which an origin departs from the plain one.
///
/// The plain origin plays a recording from the key frame before the point asked for, says where that
/// is, and ends with an RTCP BYE. Its UDP sessions outlive their connections.
#[derive(Clone, Copy, Debug, PartialEq, Eq, VariantArray)]
pub enum OriginTrait {
    /// The reply to PLAY repeats the start that was asked for, as VLC's and live555's do.
    EchoesRange,
    /// It starts every session from the beginning, as GStreamer does with a transport stream.
    IgnoresRange,
    RefusesSeeks,
    /// After a seek, sound starts 0.4 s before the picture, as from live555.
    SoundLeads,
    /// The Range in its reply to PLAY has a start, and an end only if one was asked for.
    LeavesRangeOpen,
    /// A first PLAY with no Range starts 4 s into the recording.
    HasDefaultStart,
    NoRtpInfo,
    NoDuration,
    NoBye,
    /// It sends ANNOUNCE with `Notice: 2101` at the end, as IPTV servers do.
    AnnouncesEnd,
    /// It closes the connection at the end, with no BYE, as ZLMediaKit does.
    ClosesAtEnd,
    RefusesPause,
    /// It answers 455 to a PAUSE unless it is playing, as GStreamer does.
    RefusesSecondPause,
    /// Its reply to PAUSE has a Range, which says where it has stopped.
    StatesPausePoint,
    /// It throws a viewer off with an RTCP BYE, and keeps the connection.
    DismissesWithBye,
    /// It does so with `Notice: 5402` in an ANNOUNCE, as IPTV servers do.
    DismissesWithNotice,
    /// It does so without a word, and only stops sending.
    DismissesSilently,
    /// It closes the connection after a TEARDOWN, as GStreamer does.
    ClosesAfterTeardown,
    /// It answers 460 to the TEARDOWN of one track, as GStreamer does.
    KeepsTracksTogether,
    /// A PLAY with no Scale goes on at the last one's, as with live555.
    KeepsScale,
    /// A sender report comes before the first packet of each play, as from live555.
    ReportsFirst,
    /// Its replies have `Server: GStreamer RTSP server`, so the box sends it two requests at once.
    IsGStreamer,
    /// Its description names live555 as the tool. A recording that it has played to the end stays silent
    /// at any PLAY, until there has been a PAUSE.
    IsLive555,
    /// `RTP-Info` lists every track, with zeros for one that has not been set up, as live555's does.
    ListsEveryTrack,
    /// Its description ties the timestamps to a reference clock.
    HasReferenceClock,
    /// The reply to SETUP names the SSRC.
    AnnouncesSsrc,
    /// Each SETUP gets a session id of its own, and any of them controls all tracks.
    SessionPerTrack,
    /// Its sender reports date the media by a camera's clock, which is a year behind.
    CameraClock,
    /// An RTCP APP packet follows each sender report.
    SendsAppPackets,
    /// It sends the viewer a GET_PARAMETER every 5 s of play.
    PingsViewer,
    /// It sends the viewer an ANNOUNCE with a body when a play passes 7 s.
    AnnouncesChapter,
    NeverAnswersGetParameter,
    /// Parameter sets come once after each PLAY, and are not in the description.
    ParameterSetsOnce,
    /// It offers to send lost packets again, as GStreamer does with retransmission on.
    Retransmits,
    BasicAuth,
    /// Digest, with a new nonce after each refusal, as from live555.
    DigestAuth,
    /// The same, and the operator has given the box every user's password.
    DigestWithKnownPassword,
    /// The same again, with SHA-256 and a nonce count that must rise.
    CountsNonces,
    /// A guest is granted only the first 6 s.
    GuestsGetPreview,
    /// The content depends on `Accept-Language`, and `Vary` says so.
    VariesByLanguage,
    /// Guests get other content, and nothing says so.
    VariesByUser,
    /// Its session sends other content once a parameter has been set, or a PLAY has named a language.
    ObeysParameter,
    ForbidsCaching,
    /// Its replies have an `Expires` that is past, and `must-revalidate`.
    HasExpired,
    /// Over UDP, a packet and a BYE of some other session come with each play's second report.
    LeaksOtherSession,
    /// It answers 461 to a SETUP for interleaved TCP, as VLC does.
    RefusesTcp,
    /// It has a track of metadata, which sends nothing.
    HasMetadata,
    /// It has such a track, which tells of an event every 9 s.
    ReportsEvents,
    /// Unless it is live, it is played by clock time, as IPTV catch-up is.
    PlaysByClock,
    /// It is an ONVIF recorder, which is played by clock time and dates each frame.
    StampsFrames,
    /// It is such a recorder, and has recorded nothing for an hour in the middle of the title.
    RecordingHasGap,
    /// It is played by clock time and has such a gap, which its timestamps show.
    TimestampsLeap,
    /// It is a SAT>IP server. Its viewers tune to a channel where others would ask for a language.
    IsTuner,
    /// A PLAY joins the title wherever it has got to.
    Live,
    /// If it is live, it starts a viewer at its last key frame, as ZLMediaKit does.
    StartsAtLastKeyFrame,
    /// If it is live, it resumes at the pause and can seek into the past.
    TimeShift,
    /// If it is live, its description claims five hours.
    ClaimsDuration,
    /// If it is live, it answers each PLAY with `npt=0.000-`, as live555 does.
    CountsFromZero,
    /// If it is live, the Range in its reply to PLAY is a date, as ONVIF prescribes.
    RepliesWithDate,
}

/// A way in which a viewer departs from the plain one, which takes every track over UDP and keeps
/// one connection open.
#[derive(Clone, Copy, Debug, PartialEq, Eq, VariantArray)]
pub enum ViewerTrait {
    Tcp,
    VideoOnly,
    Guest,
    French,
    /// Its Range ends at the title's duration instead of being open, as rtspsrc's does.
    NamesTheEnd,
    /// Over UDP, its path from the origin loses one RTP packet in 53.
    LossyPath,
    /// Over UDP, it closes its connection once it is playing, and opens one for each later request.
    ConnectionPerRequest,
    /// If it does that, it does so from its very first request on.
    ReconnectsFromTheStart,
    /// Over UDP, it sends the requests after its first PLAY on a second connection.
    SecondConnection,
    /// It gives its name as Android's media3 does, which discards the first packet after a seek.
    IsMedia3,
    /// Its SET_PARAMETER has the parameter in a header and no body, as RealPlayer's has.
    SetsByHeader,
    /// Its keep-alive has a blank line as its body, as some versions of live555's client have.
    SendsBlankLine,
    /// It sets a parameter by a method of its vendor's own.
    SetsByOwnMethod,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, VariantArray)]
pub enum Format {
    /// H.264 and AAC.
    Film,
    /// A video codec in which the box cannot find key frames, and AAC.
    Opaque,
    TransportStream,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Options,
    Describe,
    Setup(usize),
    PlayFrom(Micros),
    PlayBetween(Micros, Micros),
    /// A PLAY with no Range.
    Play,
    /// A PLAY with `Range: npt=now-`, as set-top boxes send.
    PlayNow,
    /// A PLAY with `Scale: 2` and no Range, as VLC sends.
    FastForward,
    /// A PLAY with `Scale: 1.000000` and no Range, as live555's client sends after another speed.
    NormalSpeed,
    /// A PLAY with no Range, and a header of its vendor's own that names a language.
    PlayDubbed,
    Pause,
    /// A GET_PARAMETER with no body.
    KeepAlive,
    /// A GET_PARAMETER with the body `position`.
    AskPosition,
    /// A SET_PARAMETER with a body.
    ReportBuffer,
    /// A TEARDOWN of the sound alone, as VLC sends when that is turned off.
    DropSound,
    /// A PLAY of the sound alone, as VLC sends when that is turned on again and has been set up.
    PlaySound,
    Teardown,
    /// The viewer closes its connections and stops listening.
    Leave,
    /// The origin ends this viewer's session and refuses it from then on. The plain one hangs up too.
    GetThrownOff,
}

impl Action {
    pub fn is_play(self) -> bool {
        self.start().is_some()
            || matches!(self, Self::Play | Self::PlayNow | Self::FastForward | Self::NormalSpeed)
            || self == Self::PlayDubbed
    }

    /// Whether it starts, moves or stops the media.
    pub fn steers(self) -> bool {
        self.is_play()
            || matches!(self, Self::Pause | Self::Teardown | Self::Leave | Self::GetThrownOff)
    }

    /// The position that a PLAY names.
    pub fn start(self) -> Option<Micros> {
        match self {
            Self::PlayFrom(start) | Self::PlayBetween(start, _) => Some(start),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Step {
    /// Counted from the start of the scenario. It does not wait for earlier replies, so that both
    /// runs keep to the same timetable.
    pub at: Micros,
    pub action: Action,
}

/// One viewer's part in a scenario.
#[derive(Clone, Debug)]
pub struct Script {
    pub traits: Vec<ViewerTrait>,
    pub arrives: Micros,
    pub steps: Vec<Step>,
}

impl Script {
    /// Each action is followed by a wait of so many milliseconds. Then the viewer leaves.
    pub fn new(traits: &[ViewerTrait], arrives: Micros, actions: &[(Action, i64)]) -> Self {
        let mut steps = Vec::new();
        let mut at = arrives + SETUP_TIME;
        for &(action, wait) in actions {
            steps.push(Step { at, action });
            at += Micros::millis(wait);
        }
        steps.push(Step { at, action: Action::Leave });
        Self { traits: traits.to_vec(), arrives, steps }
    }

    pub fn has(&self, wanted: ViewerTrait) -> bool {
        self.traits.contains(&wanted)
    }

    /// Whether it has a trait that takes effect only over UDP, and uses UDP.
    pub fn has_over_udp(&self, wanted: ViewerTrait) -> bool {
        self.has(wanted) && !self.has(ViewerTrait::Tcp)
    }

    pub fn leaves(&self) -> Micros {
        self.steps.last().unwrap().at
    }
}

#[derive(Clone, Debug)]
pub struct Scenario {
    pub format: Format,
    pub origin: Vec<OriginTrait>,
    /// One way, between the box and the origin.
    pub wan_delay: Micros,
    /// Whether the box has its default fast start, or none.
    pub fast_start: bool,
    /// No viewer arrives before this.
    pub start: Micros,
    /// From this viewer on, the origin has other content under the same description.
    pub replaced_for: Option<usize>,
    pub viewers: Vec<Script>,
}

impl Scenario {
    /// A film with no viewers yet.
    pub fn new(origin: &[OriginTrait]) -> Self {
        let is_tuner = origin.contains(&OriginTrait::IsTuner);
        Self {
            format: if is_tuner { Format::TransportStream } else { Format::Film },
            origin: origin.to_vec(),
            wan_delay: Micros::millis(10),
            fast_start: false,
            start: Micros::ZERO,
            replaced_for: None,
            viewers: Vec::new(),
        }
    }

    pub fn over_wan(self, delay_millis: i64) -> Self {
        Self { wan_delay: Micros::millis(delay_millis), ..self }
    }

    /// Makes the first viewer arrive so many milliseconds after a live title has begun.
    pub fn starting_at(self, millis: i64) -> Self {
        Self { start: Micros::millis(millis), ..self }
    }

    /// Gives other content to the viewers who are added after this.
    pub fn replaced(self) -> Self {
        Self { replaced_for: Some(self.viewers.len()), ..self }
    }

    /// Adds a viewer who stays just long enough for the box to compare the title with the origin.
    pub fn confirmed_by(self, traits: &[ViewerTrait]) -> Self {
        self.then(traits, &[(Action::PlayFrom(Micros::ZERO), 1_200), (Action::Teardown, 500)])
    }

    /// Adds a viewer who arrives once all the others have left.
    pub fn then(mut self, traits: &[ViewerTrait], actions: &[(Action, i64)]) -> Self {
        let arrives = self.start.max(self.end() + Micros::secs(1));
        self.viewers.push(Script::new(traits, arrives, actions));
        self
    }

    /// Adds a viewer who arrives so many milliseconds after the last one did.
    pub fn beside(mut self, lag: i64, traits: &[ViewerTrait], actions: &[(Action, i64)]) -> Self {
        let arrives = self.viewers.last().unwrap().arrives + Micros::millis(lag);
        self.viewers.push(Script::new(traits, arrives, actions));
        self
    }

    /// Adds a plain viewer who watches from the start for so many milliseconds.
    pub fn watched_for(self, span: i64) -> Self {
        self.then(&[], &[(Action::PlayFrom(Micros::ZERO), span), (Action::Teardown, 500)])
    }

    /// Adds a plain viewer who stays until the box can be sure that the title has ended.
    pub fn watched(self) -> Self {
        self.watched_for(DURATION.0 / 1_000 + 4_000)
    }

    pub fn has(&self, wanted: OriginTrait) -> bool {
        self.origin.contains(&wanted)
    }

    /// Whether the origin has a trait that takes effect only on a live title, and is live.
    pub fn has_live(&self, wanted: OriginTrait) -> bool {
        self.has(wanted) && self.has(OriginTrait::Live)
    }

    /// Whether the title is a recording that is played by clock time.
    pub fn is_dated(&self) -> bool {
        self.has_dated(OriginTrait::PlaysByClock) || self.has_stamps() || self.has_gap()
    }

    /// Whether the origin has a trait that takes effect only on a recording, and has one.
    pub fn has_dated(&self, wanted: OriginTrait) -> bool {
        self.has(wanted) && !self.has(OriginTrait::Live)
    }

    pub fn has_stamps(&self) -> bool {
        self.has_dated(OriginTrait::StampsFrames) || self.has_dated(OriginTrait::RecordingHasGap)
    }

    pub fn has_gap(&self) -> bool {
        self.has_dated(OriginTrait::RecordingHasGap) || self.has_dated(OriginTrait::TimestampsLeap)
    }

    pub fn has_metadata(&self) -> bool {
        self.has(OriginTrait::HasMetadata) || self.has(OriginTrait::ReportsEvents)
    }

    /// Whether the origin asks for Digest, and the box has the password. If it does so in more than one
    /// way, [`OriginTrait::DigestAuth`] prevails.
    pub fn has_known_password(&self) -> bool {
        use OriginTrait::{CountsNonces, DigestAuth, DigestWithKnownPassword};
        (self.has(DigestWithKnownPassword) || self.has(CountsNonces)) && !self.has(DigestAuth)
    }

    /// Whether the origin hangs up on a viewer whom it throws off.
    pub fn dismisses_by_hang_up(&self) -> bool {
        use OriginTrait::{DismissesSilently, DismissesWithBye, DismissesWithNotice};
        ![DismissesSilently, DismissesWithBye, DismissesWithNotice].iter().any(|&way| self.has(way))
    }

    /// When the last viewer leaves.
    pub fn end(&self) -> Micros {
        self.viewers.iter().map(Script::leaves).max().unwrap_or_default()
    }

    /// Whether the WAN loses this packet of a track on its way to this viewer. It goes by the packet's
    /// place in the title, so that both runs lose the same ones.
    pub fn loses(&self, viewer: usize, index: usize) -> bool {
        self.viewers[viewer].has_over_udp(ViewerTrait::LossyPath) && (index + 7 * viewer) % 53 == 30
    }
}

impl fmt::Display for Scenario {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { format, origin, wan_delay, fast_start, .. } = self;
        write!(f, "{format:?} {origin:?}, {wan_delay} s away, fast start: {fast_start}")?;
        for (number, Script { traits, steps, .. }) in self.viewers.iter().enumerate() {
            write!(f, "\n  viewer {number} {traits:?}:")?;
            for Step { at, action } in steps {
                write!(f, " {at} {action:?},")?;
            }
        }
        Ok(())
    }
}
